// SPDX-License-Identifier: GPL-2.0
/* An arena of the program's own, with globals in it, and things to do to its pages. */
#include "vmlinux.h"
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

struct {
	__uint(type, BPF_MAP_TYPE_ARENA);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 77);
} own_arena SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} not_an_arena SEC(".maps");

KARENA_HEAP_IN(own_arena);

__u64 __arena globals[1000];

__u64 address, bytes, word, page_size;
int stage_fd;
__s64 found[6];

SEC("syscall")
int fill_globals(void *ctx)
{
	int i;

	bpf_for(i, 0, 1000)
		globals[i] = i;
	return 0;
}

SEC("syscall")
int count_good_globals(void *ctx)
{
	int i;

	bpf_for(i, 0, 1000)
		word += globals[i] == i;
	return 0;
}

SEC("syscall")
int swap_word(void *ctx)
{
	word = __sync_lock_test_and_set((__u64 __arena *)karena_pointer(address), word);
	return 0;
}

SEC("syscall")
int alloc_pages(void *ctx)
{
	address = (__u64)bpf_arena_alloc_pages___karena(&own_arena, (void *)address,
							bytes / page_size, -1, 0);
	return 0;
}

SEC("syscall")
int free_pages(void *ctx)
{
	bpf_arena_free_pages___karena(&own_arena, (void *)address, bytes / page_size);
	return 0;
}

SEC("syscall")
int stage_arena(void *ctx)
{
	return bpf_karena_heap_stage(&own_arena, stage_fd, address, bytes);
}

SEC("syscall")
int stage_array(void *ctx)
{
	return bpf_karena_heap_stage(&not_an_arena, stage_fd, address, bytes);
}

SEC("syscall")
int find_by_name(void *ctx)
{
	found[0] = bpf_karena_heap_find("own");
	found[1] = bpf_karena_structure_find(found[0], "tree");
	found[2] = bpf_karena_kind(found[1]);
	found[3] = bpf_karena_heap_find("ow");
	found[4] = bpf_karena_structure_find(found[0], "trees");
	found[5] = bpf_karena_kind(0);
	return 0;
}
