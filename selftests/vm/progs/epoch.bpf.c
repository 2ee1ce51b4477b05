// SPDX-License-Identifier: GPL-2.0
/* A structure of the program's own, a Treiber stack; and misuses that must not load. */
#include "vmlinux.h"
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

KARENA_HEAP(1 << 20);

struct cell {
	__u64 next;
	__u64 value;
};

__u64 heap, top, pushed, popped, failures;
__u64 guards_taken;

/* Without reclamation, a node that is freed and pushed again would fool the CAS in pop(). */
__noinline int push(__u64 value)
{
	__s64 address = bpf_karena_heap_alloc(heap, sizeof(struct cell));
	struct cell __arena *node = karena_pointer(address);

	if (address < 0)
		return 1;
	node->value = value;
	bpf_repeat(1000) {
		__u64 seen = *(volatile __u64 *)&top;

		node->next = seen;
		if (__sync_val_compare_and_swap(&top, seen, address) == seen) {
			__sync_fetch_and_add(&pushed, value);
			return 0;
		}
	}
	return 1;
}

__noinline int pop(void)
{
	struct bpf_karena_guard *guard = bpf_karena_epoch_enter(heap);
	int failed = 1;

	if (!guard)
		return 1;
	bpf_repeat(1000) {
		struct cell __arena *node;
		__u64 address;

		if (karena_epoch_read(guard, address, top))
			continue;
		if (!address)
			break;
		node = karena_pointer(address);
		if (__sync_val_compare_and_swap(&top, address, node->next) == address) {
			failed = bpf_karena_epoch_retire(heap, address) != 0;
			/* Give it every chance to be freed too early. */
			bpf_karena_epoch_poll(heap);
			__sync_fetch_and_add(&popped, node->value);
			break;
		}
	}
	bpf_karena_epoch_exit(guard);
	return failed;
}

static long push_and_pop(__u32 index, void *ctx)
{
	if (push(bpf_get_prandom_u32()) || pop())
		__sync_fetch_and_add(&failures, 1);
	return 0;
}

SEC("syscall")
int churn(void *ctx)
{
	bpf_loop(20000, push_and_pop, NULL, 0);
	return 0;
}

/* Sleeps in a section for as long as the page at @address is missing. */
SEC("syscall")
int sleep_in_section(__u64 *address)
{
	struct bpf_karena_guard *guard = bpf_karena_epoch_enter(heap);
	char byte;

	if (!guard)
		return 1;
	__sync_fetch_and_add(&guards_taken, 1);
	bpf_copy_from_user(&byte, 1, (void *)*address);
	bpf_karena_epoch_exit(guard);
	return 0;
}

SEC("?syscall")
int leaks_guard(void *ctx)
{
	bpf_karena_epoch_enter(heap);
	return 0;
}

SEC("?syscall")
int uses_guard_after_exit(void *ctx)
{
	struct bpf_karena_guard *guard = bpf_karena_epoch_enter(heap);

	if (!guard)
		return 0;
	bpf_karena_epoch_exit(guard);
	return bpf_karena_epoch_protect(guard);
}

SEC("?syscall")
int passes_null_result(void *ctx)
{
	return bpf_karena_intern(heap, &top, sizeof(top), NULL);
}

SEC("?xdp")
int verifies_without_sleeping(void *ctx)
{
	return bpf_karena_structure_verify(heap);
}

SEC("?lsm.s/file_open")
int stages_from_a_hook(void *ctx)
{
	bpf_karena_heap_stage(&karena_arena, 0, 0, 0);
	return 0;
}
