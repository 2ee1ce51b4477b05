// SPDX-License-Identifier: GPL-2.0
/* A heap's arena with a global in it, and the things that programs do with pointers. */
#include "vmlinux.h"
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

KARENA_ARENA(1 << 20);

struct cell {
	__u64 a, b, c;
	struct cell __arena *next;
};

__u64 __arena counter = 41;
__u64 heap, address, whole;

SEC("syscall")
int count(void *ctx)
{
	return ++counter;
}

SEC("syscall")
int clear_two_fields(void *ctx)
{
	struct cell __arena *cell = karena_pointer(address);

	cell->a = 0;
	cell->b = 0;
	return 0;
}

SEC("syscall")
int clear_all(void *ctx)
{
	*(struct cell __arena *)karena_pointer(address) = (struct cell){};
	return 0;
}

SEC("syscall")
int link_to_itself(void *ctx)
{
	struct cell __arena *volatile cell = karena_pointer(address);

	cell->next = cell;
	whole = karena_address(cell->next);
	return karena_address(NULL) != 0;
}

SEC("syscall")
int free_by_pointer(void *ctx)
{
	struct cell __arena *cell = karena_pointer(address);

	cell->a = 1;
	whole = (__u64)cell;
	return bpf_karena_heap_free(heap, (__u64)cell);
}

SEC("syscall")
int release_stored_pointer(__u32 *retire)
{
	struct cell __arena *cell = karena_pointer(address);
	__u64 stored = (__u64)cell->next;

	return *retire ? bpf_karena_epoch_retire(heap, stored) : bpf_karena_heap_free(heap, stored);
}
