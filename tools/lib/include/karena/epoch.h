/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Safe freeing of the nodes of your own structures, for threads and BPF programs alike. */
#ifndef KARENA_EPOCH_H
#define KARENA_EPOCH_H

#include <karena/heap.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Stands for one section. It lives on your stack, and its contents are the library's. */
struct karena_guard {
	void *reader;
	__u64 bound;
};

/**
 * karena_epoch__register() - take a slot for the calling thread now, not at first use
 * @heap: an open heap
 *
 * Context: Any thread.
 * Return: 0, also if it has one; -EUSERS, -EMFILE or -ENOMEM.
 */
KARENA_API int karena_epoch__register(struct karena_heap *heap);

/**
 * karena_epoch__unregister() - give back the calling thread's slot before the thread ends
 * @heap: an open heap
 *
 * Context: Any thread.
 * Return: 0, also if it has none; -EBUSY inside a section.
 */
KARENA_API int karena_epoch__unregister(struct karena_heap *heap);

/**
 * karena_epoch__enter() - begin a section in which blocks are not freed under you
 * @heap: an open heap
 * @guard: out
 *
 * Sections nest, each with a guard of its own.
 *
 * Context: Any thread.
 * Return: 0 or -EUSERS.
 */
KARENA_API int karena_epoch__enter(struct karena_heap *heap, struct karena_guard *guard);

/**
 * karena_epoch__exit() - end a section
 * @guard: of the section
 *
 * Context: The thread that entered.
 */
KARENA_API void karena_epoch__exit(struct karena_guard *guard);

/**
 * karena_epoch__protect() - ask whether the links just read may be followed
 * @guard: of the section
 *
 * Also call it before you publish a block of your own that you will go on using.
 *
 * Context: The thread that entered.
 * Return: 0 if so. After -EAGAIN, start again from the root of your structure:
 * the blocks that you hold stay valid, but the links in them may not be. After
 * -ESTALE, use none of them and exit the section: it was entered before fork(),
 * and this is the child.
 */
KARENA_API int karena_epoch__protect(struct karena_guard *guard);

/**
 * karena_epoch__retire() - free a block once no section can hold it
 * @heap: an open heap
 * @block: that you have unlinked
 *
 * Context: Any thread.
 * Return: 0, or -EINVAL if that is not an allocated block.
 */
KARENA_API int karena_epoch__retire(struct karena_heap *heap, void *block);

/* Frees an object that was given to karena_epoch__retire_own(). It may call the library. */
typedef void (*karena_free_fn)(void *object);

/**
 * karena_epoch__retire_own() - call a function on an object once no section can hold it
 * @heap: an open heap, whose sections protect the object
 * @object: any memory or resource of this process, that you have unlinked
 * @free_fn: called once, by any thread that retires, polls or trims later, perhaps in this
 *           very call; at the latest by karena_heap__close()
 * @birth: karena_epoch__current() from before the object was published, or 0
 *
 * With 0, readers need not call karena_epoch__protect() for the object, but one that
 * stalls holds back every object that is retired after it entered. With a birth it holds
 * back only those that were alive then. A forked child frees its own copies.
 *
 * Context: Any thread.
 * Return: 0, -EINVAL, -ENOMEM or -EUSERS. After an error the object is still yours.
 */
KARENA_API int karena_epoch__retire_own(struct karena_heap *heap, void *object,
					karena_free_fn free_fn, __u64 birth);

/**
 * karena_epoch__poll() - free some of what has been retired
 * @heap: an open heap
 *
 * That is up to poll_budget of the calling thread's blocks, and all of the process's own
 * objects that no section holds. Retiring does this when it is due.
 *
 * Context: Any thread.
 * Return: how many blocks and objects it freed.
 */
KARENA_API int karena_epoch__poll(struct karena_heap *heap);

/**
 * karena_epoch__current() - read the epoch
 * @heap: an open heap
 *
 * Context: Any thread.
 * Return: the epoch, which polls and allocations advance.
 */
KARENA_API __u64 karena_epoch__current(const struct karena_heap *heap);

/**
 * karena_epoch__pending() - count what waits to be freed
 * @heap: an open heap
 *
 * Context: Any thread.
 * Return: how many blocks, and own objects of this process, are retired and not yet freed.
 */
KARENA_API __u64 karena_epoch__pending(const struct karena_heap *heap);

/**
 * karena_epoch__stall() - find a reader that has stayed in its section for long
 * @heap: an open heap
 * @from: 0, or the result of the last call
 * @stall: out
 *
 * Context: Any thread.
 * Return: where to go on from, or -ENOENT if there is no more.
 */
KARENA_API int karena_epoch__stall(const struct karena_heap *heap, __u32 from,
				   struct karena_stall *stall);

#ifdef __cplusplus
}
#endif

#endif /* KARENA_EPOCH_H */
