/* SPDX-License-Identifier: GPL-2.0 */
/* Setting up the flow table, short of attaching it. */
#ifndef KARENA_FLOWS_TABLE_H
#define KARENA_FLOWS_TABLE_H

#include <bpf/bpf.h>
#include <karena.h>
#include <linux/perf_event.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "flows.h"

struct flows_table {
	struct flows_bpf *bpf;
	struct karena_heap *heap;
	struct karena_tree128 *flows, *by_age, *blocked;
	struct karena_queue *commands, *expired;
	struct karena_consumer *reports;
};

static inline bool flows_structures_open(struct flows_table *t)
{
	t->flows = karena_tree128__open(t->heap, "flows", NULL);
	t->by_age = karena_tree128__open(t->heap, "by_age", NULL);
	t->blocked = karena_tree128__open(t->heap, "blocked", NULL);
	t->commands = karena_queue__open(t->heap, "commands", NULL);
	t->expired = karena_queue__open(t->heap, "expired", NULL);
	if (!t->flows || !t->by_age || !t->blocked || !t->commands || !t->expired)
		return false;
	t->reports = karena_consumer__open(t->expired);
	return t->reports;
}

/* Include flows.skel.h first. Returns NULL, or what went wrong. */
static inline const char *flows_table_open(struct flows_table *t, const char *name, __u64 idle_ns)
{
	KARENA_OPTS(karena_heap_opts, opts, .flags = KARENA_F_EXCL);
	struct perf_event_attr clock = {
		.type = PERF_TYPE_SOFTWARE,
		.size = sizeof(clock),
		.config = PERF_COUNT_SW_CPU_CLOCK,
		.sample_period = 2000000, /* ns */
	};

	t->bpf = flows_bpf__open();
	if (!t->bpf)
		return "cannot open the BPF object";
	t->heap = karena_heap__open_for(t->bpf->obj, name, &opts);
	if (!t->heap || !flows_structures_open(t))
		return karena_last_error();

	t->bpf->bss->heap = karena_heap__handle(t->heap);
	t->bpf->bss->flows = karena_tree128__handle(t->flows);
	t->bpf->bss->by_age = karena_tree128__handle(t->by_age);
	t->bpf->bss->blocked = karena_tree128__handle(t->blocked);
	t->bpf->bss->commands = karena_queue__handle(t->commands);
	t->bpf->bss->expired = karena_queue__handle(t->expired);
	t->bpf->bss->idle_ns = idle_ns;
	if (flows_bpf__load(t->bpf))
		return "cannot load the BPF programs: try \"karena doctor\"";
	t->bpf->links.tick = bpf_program__attach_perf_event(
		t->bpf->progs.tick, syscall(SYS_perf_event_open, &clock, -1, 0, -1, 0));
	if (!t->bpf->links.tick)
		return "cannot start the timer";
	return NULL;
}

#endif /* KARENA_FLOWS_TABLE_H */
