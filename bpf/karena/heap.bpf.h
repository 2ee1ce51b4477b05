/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Heaps, and what all their structures have in common. */
#ifndef KARENA_HEAP_BPF_H
#define KARENA_HEAP_BPF_H

#include <karena/base.bpf.h>
#include <karena/heap_abi.h>

#ifndef __arena
#define __arena __attribute__((address_space(1)))
#endif

/* BPF_MAP_TYPE_ARENA and BPF_F_MMAPABLE, which a short stand-in for vmlinux.h lacks. */
#define __KARENA_MAP_TYPE 33
#define __KARENA_MMAPABLE (1U << 10)

/* In units of 4 KiB, whatever the page size: the loader turns it back into bytes. */
#define __karena_entries(bytes) (((bytes) + 4095ULL) / 4096)

/* karena_pointer() has the two kinds. Each arena's macro says which it gives by default. */
#if defined(KARENA_WHOLE_POINTERS) && defined(KARENA_CAST_POINTERS)
#error "define only one of KARENA_WHOLE_POINTERS and KARENA_CAST_POINTERS"
#elif defined(KARENA_WHOLE_POINTERS)
#define __karena_choose_whole(by_default) ((by_default) | 1)
#elif defined(KARENA_CAST_POINTERS)
#define __karena_choose_whole(by_default) ((by_default) & 0)
#else
#define __karena_choose_whole(by_default) (by_default)
#endif

#define __karena_use_arena(arena, whole)                                                     \
	static __always_inline __attribute__((unused)) void *__karena_arena(void)            \
	{                                                                                    \
		return &(arena);                                                             \
	}                                                                                    \
	static __always_inline __attribute__((unused)) int __karena_has_whole_pointers(void) \
	{                                                                                    \
		return __karena_choose_whole(whole);                                         \
	}                                                                                    \
	_Static_assert(1, "for the caller's semicolon")

/**
 * KARENA_ARENA() - declare a place for a heap's arena
 * @bytes: the size of the heap if it has to be created, from 64 KiB to 4 GiB
 *
 * karena_heap__open_for() puts the heap's arena in this place. The map,
 * karena_heap_required, cannot be created by itself, so an object that has not been
 * given a heap's arena does not load.
 */
#define KARENA_ARENA(bytes)                                   \
	struct {                                              \
		__uint(type, __KARENA_MAP_TYPE);              \
		__uint(max_entries, __karena_entries(bytes)); \
	} karena_heap_required SEC(".maps");                  \
	__karena_use_arena(karena_heap_required, 0)

/* The suffix keeps these apart from the program's own declarations. */
extern void *bpf_arena_alloc_pages___karena(void *map, void *address, __u32 pages, int node,
					    __u64 flags) __ksym;
extern void bpf_arena_free_pages___karena(void *map, void *address, __u32 pages) __ksym;
/* For KARENA_HEAP_IN() alone. */
extern int bpf_karena_heap_stage(void *arena, int stage_fd, __u64 address, __u64 bytes) __ksym;

static __always_inline int __karena_heap_setup(void *arena, struct karena_heap_setup *setup)
{
	void *first;

#ifdef karena_is_loaded
	setup->error = -19; /* ENODEV */
	if (!karena_is_loaded())
		return 0;
#endif
	first = bpf_arena_alloc_pages___karena(arena, NULL, setup->pages, -1, 0);
	setup->error = -12; /* ENOMEM */
	if (!first)
		return 0;
	setup->error = bpf_karena_heap_stage(arena, setup->stage_fd, (__u64)first, setup->bytes);
	if (setup->error)
		bpf_arena_free_pages___karena(arena, first, setup->pages);
	return 0;
}

/**
 * KARENA_HEAP_IN() - use an arena that you have declared yourself for a heap
 * @arena: the BPF_MAP_TYPE_ARENA map
 *
 * It adds a set-up program, karena_heap_setup, for karena_heap__create().
 */
#define KARENA_HEAP_IN(arena)                                  \
	SEC("syscall")                                         \
	int karena_heap_setup(struct karena_heap_setup *setup) \
	{                                                      \
		return __karena_heap_setup(&(arena), setup);   \
	}                                                      \
	__karena_use_arena(arena, 1)

/**
 * KARENA_HEAP() - declare an arena, karena_arena, that loads without a heap
 * @bytes: its size, from 64 KiB to 4 GiB
 *
 * For karena_heap__create(), which makes a heap after the load; prefer KARENA_ARENA().
 * Where pages are larger than 4 KiB, the map is too large to load by itself once
 * @bytes times the page size exceeds 16 TiB. karena_heap__open_for() has no such limit.
 */
#define KARENA_HEAP(bytes)                                    \
	struct {                                              \
		__uint(type, __KARENA_MAP_TYPE);              \
		__uint(map_flags, __KARENA_MMAPABLE);         \
		__uint(max_entries, __karena_entries(bytes)); \
	} karena_arena SEC(".maps");                          \
	KARENA_HEAP_IN(karena_arena)

/*
 * The compiler casts an __arena pointer for the verifier at each load and store, but
 * clang 19 does not when it clears or copies several fields at once. So it is cast here,
 * which drops the high half. The assumption has the compiler go back to the address for
 * "(__u64)pointer", so that this is still whole, and a scalar that kfuncs take.
 */
static __always_inline void __arena *__karena_pointer(__u64 address, int whole)
{
	void __arena *pointer;

	if (whole)
		return (void __arena *)address;
	asm volatile("%0 = addr_space_cast(%1, 0, 1)" : "=r"(pointer) : "r"(address));
	__builtin_assume((__u64)pointer == address);
	return pointer;
}

/**
 * karena_pointer() - make an __arena pointer
 * @address: from bpf_karena_heap_alloc() or bpf_karena_intern_resolve()
 *
 * It also ties the program to the arena, as the verifier demands. The program's arena
 * must be the heap's.
 *
 * With KARENA_ARENA() the pointer is cast for the verifier at once. Stored in memory, it has
 * the low 32 bits of @address, which are all that BPF programs and karena_heap__pointer() need;
 * karena_address() gives all 64. With KARENA_HEAP() and KARENA_HEAP_IN() it is whole, but the
 * verifier refuses clang 19's code for clearing adjacent fields through it. To choose otherwise,
 * define KARENA_WHOLE_POINTERS or KARENA_CAST_POINTERS before you include this file.
 */
#define karena_pointer(address)                                                    \
	({                                                                         \
		asm volatile("" : : "r"(__karena_arena()));                        \
		__karena_pointer((__u64)(address), __karena_has_whole_pointers()); \
	})

/**
 * karena_address() - turn any __arena pointer into an address, as kfuncs take it
 * @pointer: into a heap, or NULL
 */
#define karena_address(pointer)                                                        \
	({                                                                             \
		__u64 __karena_whole = (__u64)(pointer);                               \
		asm volatile("" : : "r"(__karena_arena()));                            \
		asm volatile("%0 = addr_space_cast(%0, 1, 0)" : "+r"(__karena_whole)); \
		__karena_whole;                                                        \
	})

/**
 * bpf_karena_heap_check_arena() - say whether a heap lies in an arena
 * @heap: handle
 * @arena: a map
 *
 * Return: 0, or -EXDEV.
 */
extern int bpf_karena_heap_check_arena(__u64 heap, void *arena) __ksym;

/**
 * karena_heap_check() - say whether this program's __arena pointers reach a heap
 * @heap: handle
 *
 * Return: 0, or -EXDEV.
 */
#define karena_heap_check(heap) bpf_karena_heap_check_arena(heap, __karena_arena())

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
 * It counts the chunks that have come free one by one, up to 65,536 for each GiB of the
 * heap, so call it from a timer or a syscall program and not for each event.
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
