/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * Heaps, and what all their structures have in common.
 *
 * A thread's first call that works on a heap takes one of the heap's slots, or
 * fails with -EUSERS. The slot goes back when the thread or its process ends. No
 * call is safe in a signal handler. After fork(), the child can use the parent's
 * heaps, and takes slots of its own. Any call that reads the heap can return
 * -EUCLEAN if someone has scribbled on it.
 */
#ifndef KARENA_HEAP_H
#define KARENA_HEAP_H

#include <karena/common.h>
#include <karena/heap_abi.h>

#ifdef __cplusplus
extern "C" {
#endif

struct bpf_object;
struct karena_heap;
/* A queue, tree or intern store. It belongs to its heap, and goes when that is closed. */
struct karena_structure;

/**
 * struct karena_heap_opts - options for creating a heap
 * @size: of this structure
 * @flags: KARENA_F_PERSIST, KARENA_F_GID; KARENA_F_EXCL to refuse a heap that exists
 * @bytes: its size, 64 KiB to 4 GiB; by default what the BPF object declares
 * @mode: 0600 by default, or with KARENA_MODE_EXACT; opening takes read and write rights
 * @gid: the group, with KARENA_F_GID
 * @max_threads: 256 by default
 * @max_structures: 16 by default
 * @retire_threshold: retired blocks at which a thread or CPU starts to poll; 64 by default
 * @poll_budget: the most blocks that one poll frees; 32 by default
 * @stall_threshold: epochs after which a reader counts as stalled; 100 by default
 * @reserved: zero
 */
struct karena_heap_opts {
	__u32 size;
	__u32 flags;
	__u64 bytes;
	__u32 mode;
	__u32 gid;
	__u32 max_threads;
	__u32 max_structures;
	__u32 retire_threshold;
	__u32 poll_budget;
	__u32 stall_threshold;
	__u32 reserved;
};

/**
 * struct karena_structure_opts - options for opening a queue, tree or intern store
 * @size: of this structure
 * @flags: KARENA_F_CREATE, KARENA_F_EXCL; without options, KARENA_F_CREATE
 * @max_bytes: heap memory that it may take, 64 KiB or more; 0 for no limit
 */
struct karena_structure_opts {
	__u32 size;
	__u32 flags;
	__u64 max_bytes;
};

/**
 * karena_heap__open_for() - create or reopen a heap for a BPF object
 * @object: opened and not yet loaded, with KARENA_ARENA() in its source
 * @name: of the heap
 * @opts: may be NULL
 *
 * This is karena_heap__open_or_create() followed by karena_heap__share_arena(), with a
 * new arena made to suit @object. A heap that exists keeps its size, whatever the
 * object declares.
 *
 * Context: Any thread.
 * Return: the heap; NULL with an error of those two calls.
 */
KARENA_API struct karena_heap *karena_heap__open_for(struct bpf_object *object, const char *name,
						     const struct karena_heap_opts *opts);

/**
 * karena_heap__open_or_create() - create or reopen a heap, with no BPF object
 * @name: of the heap
 * @opts: with @bytes set, unless the heap exists
 *
 * A new heap gets an arena of its own, which takes CAP_BPF but not libbpf. It lasts
 * until its last user closes it or, with KARENA_F_PERSIST, until it is unlinked as well.
 * A heap that exists keeps its mode and group, and must match the other options that
 * are set.
 *
 * Context: Any thread.
 * Return: the heap; NULL with EINVAL for a mismatch, EEXIST, EACCES, EPERM or ENOMEM.
 */
KARENA_API struct karena_heap *karena_heap__open_or_create(const char *name,
							   const struct karena_heap_opts *opts);

/**
 * karena_heap__share_arena() - give a BPF object the heap's arena
 * @heap: an open heap
 * @object: if it is already loaded, it is only checked; if it has no arena, it needs none
 *
 * Context: Any thread.
 * Return: 0; or -EXDEV if @object has or will find another arena, or has __arena globals
 * other than those of the object that the heap was created for.
 */
KARENA_API int karena_heap__share_arena(const struct karena_heap *heap, struct bpf_object *object);

/**
 * karena_heap__arena_fd() - get the heap's arena, for any BPF loader
 * @heap: an open heap
 *
 * Nothing checks the object that gets it. Its __arena globals would overwrite the heap,
 * unless the heap was created for an object with the same globals.
 *
 * Context: Any thread.
 * Return: a new close-on-exec file descriptor of the map, for the caller to close; or
 * -EPERM if the arena is larger than the heap, and the caller is not its owner and lacks
 * CAP_SYS_ADMIN.
 */
KARENA_API int karena_heap__arena_fd(const struct karena_heap *heap);

/**
 * karena_heap__arena_info() - get the ID and size of the heap's arena
 * @heap: an open heap
 * @info: out, with its size set
 *
 * Context: Any thread.
 * Return: 0.
 */
KARENA_API int karena_heap__arena_info(const struct karena_heap *heap,
				       struct karena_arena_info *info);

/**
 * karena_heap__create() - make a heap in the arena of a BPF object that is loaded
 * @object: loaded by this process, with KARENA_HEAP() in its source
 * @name: that no other heap has
 * @opts: may be NULL; @bytes defaults to what the object's __arena globals leave
 *
 * Prefer karena_heap__open_for(), which can also reopen the heap for a later version
 * of the program.
 *
 * Context: Any thread.
 * Return: the heap; NULL with EEXIST if the name is taken.
 */
KARENA_API struct karena_heap *karena_heap__create(struct bpf_object *object, const char *name,
						   const struct karena_heap_opts *opts);

/**
 * karena_heap__open() - attach to a heap
 * @name: of the heap
 *
 * This gives no BPF object the heap's arena: a loader calls karena_heap__open_for().
 *
 * Context: Any thread.
 * Return: the heap; NULL with ENOENT or EACCES.
 */
KARENA_API struct karena_heap *karena_heap__open(const char *name);

/**
 * karena_heap__close() - let go of a heap and its structures
 * @heap: may be NULL
 *
 * Context: When no other thread uses the heap, and its consumers are closed.
 */
KARENA_API void karena_heap__close(struct karena_heap *heap);

/**
 * karena_heap__unlink() - remove a heap's name; its users keep it
 * @name: of the heap
 *
 * Context: Any thread.
 * Return: 0, -ENOENT, or -EPERM if the caller is not its owner.
 */
KARENA_API int karena_heap__unlink(const char *name);

/**
 * karena_heap__handle() - get the handle by which BPF programs name it
 * @heap: an open heap
 *
 * Context: Any thread.
 * Return: the handle.
 */
KARENA_API __u64 karena_heap__handle(const struct karena_heap *heap);

/**
 * karena_heap__info() - get its name, owner and size
 * @heap: an open heap
 * @info: out, with its size set
 *
 * Context: Any thread.
 * Return: 0.
 */
KARENA_API int karena_heap__info(const struct karena_heap *heap, struct karena_object_info *info);

/**
 * karena_heap__geometry() - get its limits and settings
 * @heap: an open heap
 *
 * Context: Any thread.
 * Return: a structure that lasts as long as @heap.
 */
KARENA_API const struct karena_heap_geometry *karena_heap__geometry(const struct karena_heap *heap);

/**
 * karena_heap__stats() - report memory and reclamation
 * @heap: an open heap
 * @stats: out, with its size set
 *
 * Context: Any thread.
 * Return: 0.
 */
KARENA_API int karena_heap__stats(const struct karena_heap *heap, struct karena_heap_stats *stats);

/**
 * karena_heap__trim() - free what can be freed, and merge free blocks
 * @heap: an open heap
 *
 * It covers all CPUs, and all threads that are not in a call at that moment. A call
 * that runs out of memory does this by itself.
 *
 * Context: Any thread.
 * Return: 0.
 */
KARENA_API int karena_heap__trim(struct karena_heap *heap);

/**
 * karena_heap__alloc() - allocate a block for a structure of your own
 * @heap: an open heap
 * @size: 1 to KARENA_ALLOC_MAX bytes; they are aligned to 16, and not cleared
 *
 * Context: Any thread.
 * Return: the block; NULL with ENOMEM, EMSGSIZE or EINVAL.
 */
KARENA_API void *karena_heap__alloc(struct karena_heap *heap, size_t size);

/**
 * karena_heap__free() - free a block that nobody else can be using
 * @heap: an open heap
 * @block: from a thread or a BPF program
 *
 * Context: Any thread.
 * Return: 0, or -EINVAL if that is not an allocated block.
 */
KARENA_API int karena_heap__free(struct karena_heap *heap, void *block);

/**
 * karena_heap__address() - turn a pointer into what BPF programs and other processes use
 * @heap: an open heap
 * @pointer: into a block, or NULL
 *
 * Context: Any thread.
 * Return: its address in the creator's arena; 0 if it is not in the heap.
 */
KARENA_API __u64 karena_heap__address(const struct karena_heap *heap, const void *pointer);

/**
 * karena_heap__pointer() - turn an arena address into a pointer
 * @heap: an open heap
 * @address: in the creator's arena, or 0
 * @len: how many bytes you will use there
 *
 * Context: Any thread.
 * Return: the pointer; NULL unless all those bytes are in the heap.
 */
KARENA_API void *karena_heap__pointer(const struct karena_heap *heap, __u64 address, size_t len);

/**
 * karena_heap__structure() - step through a heap's structures
 * @heap: an open heap
 * @index: from 0, in the order of their creation; a removal moves the later ones down
 *
 * Context: Any thread.
 * Return: the structure; NULL with ENOENT after the last.
 */
KARENA_API struct karena_structure *karena_heap__structure(struct karena_heap *heap, __u32 index);

/**
 * karena_structure__info() - get its kind, name and handle
 * @structure: any
 *
 * Context: Any thread.
 * Return: a structure that lasts as long as the heap.
 */
KARENA_API const struct karena_structure_info *karena_structure__info(
	const struct karena_structure *structure);

/**
 * karena_structure__stats() - report its counters
 * @structure: any
 * @stats: out, with its size set
 *
 * Context: Any thread.
 * Return: 0.
 */
KARENA_API int karena_structure__stats(const struct karena_structure *structure,
				       struct karena_stats *stats);

/**
 * karena_structure__reset_stats() - start its counters from zero
 * @structure: any
 *
 * Context: Any thread.
 */
KARENA_API void karena_structure__reset_stats(struct karena_structure *structure);

/**
 * karena_structure__verify() - check all of it, while others use it
 * @structure: any
 *
 * Context: Any thread.
 * Return: 0 or -EUCLEAN.
 */
KARENA_API int karena_structure__verify(struct karena_structure *structure);

/**
 * karena_structure__remove() - remove it from its heap, while others may be using it
 * @structure: any
 *
 * Its contents are discarded, and its name is free at once. From then on each call on
 * it, by any process or BPF program, fails with -ENOENT or counts 0 items; the pointer
 * stays valid until the heap is closed. This waits for running BPF programs. The memory
 * is free on return or, if a thread was in a call on it, soon after that has ended.
 *
 * Context: Any thread.
 * Return: 0; -ENOENT if it has been removed before; -EBUSY while a program that is
 * statically linked with karena 0.1 has it open.
 */
KARENA_API int karena_structure__remove(struct karena_structure *structure);

#ifdef __cplusplus
}
#endif

#endif /* KARENA_HEAP_H */
