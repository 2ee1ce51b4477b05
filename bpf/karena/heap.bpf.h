/* SPDX-License-Identifier: GPL-2.0 */
/* Heaps, and what all their structures have in common. */
#ifndef KARENA_HEAP_BPF_H
#define KARENA_HEAP_BPF_H

#include <bpf/bpf_helpers.h>
#include <karena/heap_abi.h>

#ifndef __arena
#define __arena __attribute__((address_space(1)))
#endif

/* The suffix keeps these apart from the program's own declarations. */
extern void *bpf_arena_alloc_pages___karena(void *map, void *address, __u32 pages, int node,
					    __u64 flags) __ksym;
extern void bpf_arena_free_pages___karena(void *map, void *address, __u32 pages) __ksym;
/* For KARENA_HEAP_IN() alone. */
extern int bpf_karena_heap_stage(void *arena, int stage_fd, __u64 address, __u64 bytes) __ksym;

static __always_inline int __karena_heap_setup(void *arena, struct karena_heap_setup *setup)
{
	void *first = bpf_arena_alloc_pages___karena(arena, NULL, setup->pages, -1, 0);

	setup->error = -12; /* ENOMEM */
	if (!first)
		return 0;
	setup->error = bpf_karena_heap_stage(arena, setup->stage_fd, (__u64)first, setup->bytes);
	if (setup->error)
		bpf_arena_free_pages___karena(arena, first, setup->pages);
	return 0;
}

/**
 * KARENA_HEAP_IN() - let karena_heap__create() make a heap in an arena of your own
 * @arena: the BPF_MAP_TYPE_ARENA map
 */
#define KARENA_HEAP_IN(arena)                                                     \
	static __always_inline __attribute__((unused)) void *__karena_arena(void) \
	{                                                                         \
		return &(arena);                                                  \
	}                                                                         \
	SEC("syscall")                                                            \
	int karena_heap_setup(struct karena_heap_setup *setup)                    \
	{                                                                         \
		return __karena_heap_setup(&(arena), setup);                      \
	}                                                                         \
	_Static_assert(1, "for the caller's semicolon")

/**
 * KARENA_HEAP() - declare an arena, karena_arena, for karena_heap__create()
 * @bytes: its size, from 64 KiB to 4 GiB
 */
#define KARENA_HEAP(bytes)                                       \
	struct {                                                 \
		__uint(type, BPF_MAP_TYPE_ARENA);                \
		__uint(map_flags, BPF_F_MMAPABLE);               \
		__uint(max_entries, ((bytes) + 4095ULL) / 4096); \
	} karena_arena SEC(".maps");                             \
	KARENA_HEAP_IN(karena_arena)

/**
 * karena_pointer() - make an __arena pointer
 * @address: from bpf_karena_heap_alloc() or bpf_karena_intern_resolve()
 *
 * It also ties the program to the arena, as the verifier demands. The heap must
 * have been made in this program's arena.
 */
#define karena_pointer(address)                             \
	({                                                  \
		asm volatile("" : : "r"(__karena_arena())); \
		(void __arena *)(__u64)(address);           \
	})

/**
 * bpf_karena_heap_find() - find a heap by name
 * @name: a constant string
 *
 * It compares the names one by one, so keep the result.
 *
 * Return: its handle, or -ENOENT.
 */
extern __s64 bpf_karena_heap_find(const char *name) __ksym;

/**
 * bpf_karena_heap_alloc() - allocate a block for a structure of your own
 * @heap: handle
 * @size: 1 to KARENA_ALLOC_MAX bytes; they are aligned to 16, and not cleared
 *
 * Return: its address, for karena_pointer(); or -ENOMEM, -EMSGSIZE, -EINVAL.
 */
extern __s64 bpf_karena_heap_alloc(__u64 heap, __u32 size) __ksym;

/**
 * bpf_karena_heap_free() - free a block that nobody else can be using
 * @heap: handle
 * @address: of the block
 *
 * Return: 0, or -EINVAL if that is not an allocated block.
 */
extern int bpf_karena_heap_free(__u64 heap, __u64 address) __ksym;

/**
 * bpf_karena_heap_stats() - report memory and reclamation
 * @heap: handle
 * @stats: a struct karena_heap_stats
 * @size: of that
 *
 * Return: 0.
 */
extern int bpf_karena_heap_stats(__u64 heap, void *stats, __u32 size) __ksym;

/**
 * bpf_karena_kind() - say what a handle names
 * @handle: of anything
 *
 * Return: an enum karena_kind, or -ENOENT.
 */
extern int bpf_karena_kind(__u64 handle) __ksym;

/**
 * bpf_karena_structure_find() - find a queue, tree or intern store by name
 * @heap: handle
 * @name: a constant string
 *
 * Return: its handle, or -ENOENT.
 */
extern __s64 bpf_karena_structure_find(__u64 heap, const char *name) __ksym;

/**
 * bpf_karena_structure_stats() - report a structure's counters
 * @structure: handle of a queue, tree or intern store
 * @stats: a struct karena_stats
 * @size: of that
 *
 * Return: 0.
 */
extern int bpf_karena_structure_stats(__u64 structure, void *stats, __u32 size) __ksym;

/**
 * bpf_karena_structure_reset_stats() - start a structure's counters from zero
 * @structure: handle of a queue, tree or intern store
 *
 * Return: 0.
 */
extern int bpf_karena_structure_reset_stats(__u64 structure) __ksym;

/**
 * bpf_karena_structure_verify() - check a whole structure, while others use it
 * @structure: handle of a queue, tree or intern store
 *
 * Context: Sleepable programs only.
 * Return: 0, -EUCLEAN, or -EINTR if the task is killed.
 */
extern int bpf_karena_structure_verify(__u64 structure) __ksym;

#endif /* KARENA_HEAP_BPF_H */
