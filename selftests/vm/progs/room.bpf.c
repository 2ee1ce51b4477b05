// SPDX-License-Identifier: GPL-2.0
/* An agent's two kinds of hook: one reads counters in a task, and one counts in an interrupt. */
#include "vmlinux.h"
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

__u64 tree, counters, burst;
__u64 refused, interrupted_reads;
bool is_reading;

struct karena_pair pairs[256];

/* A long range, so that most interrupts come in the middle of the kfunc. */
static long read_counter(__u32 index, void *unused)
{
	is_reading = true;
	bpf_karena_tree_range(tree, index % 512, -1, pairs, sizeof(pairs));
	is_reading = false;
	return 0;
}

SEC("syscall")
int read_counters(void *ctx)
{
	bpf_loop(100, read_counter, NULL, 0);
	return 0;
}

static long count(__u32 index, void *unused)
{
	if (bpf_karena_tree_add(tree, bpf_get_prandom_u32() % counters, 1, NULL) < 0)
		refused++;
	return 0;
}

SEC("perf_event")
int on_timer(void *ctx)
{
	bpf_loop(burst, count, NULL, 0);
	interrupted_reads += is_reading;
	return 0;
}

/* The recipe for expiry in Documentation/tree.rst, with a clock that the test sets. */

__u64 seen, by_age, idle_ns, now, id;

SEC("syscall")
int use(void *ctx)
{
	struct karena_key128 entry = { now, id };

	if (bpf_karena_tree_update(seen, id, now, KARENA_TREE_EXIST) == -2 /* ENOENT */ &&
	    !bpf_karena_tree_insert(seen, id, now) && bpf_karena_tree128_insert(by_age, &entry, 0))
		bpf_karena_tree_delete(seen, id, NULL);
	return 0;
}

SEC("syscall")
int expire(void *ctx)
{
	struct karena_key128 bound = { .high = now > idle_ns ? now - idle_ns : 0 };
	struct karena_pair128 old[8];
	int count = bpf_karena_tree128_pop_below(by_age, &bound, old, sizeof(old));

	for (int i = 0; i < 8 && i < count; i++) {
		struct karena_key128 entry = old[i].key;

		if (bpf_karena_tree_lookup(seen, entry.low, &entry.high) == -2)
			continue;
		if (entry.high < bound.high &&
		    !bpf_karena_tree_delete_if(seen, entry.low, entry.high))
			continue;
		if (bpf_karena_tree128_insert(by_age, &entry, 0))
			bpf_karena_tree_delete(seen, entry.low, NULL);
	}
	return 0;
}
