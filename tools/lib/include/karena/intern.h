/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Intern stores: one id for each distinct string of bytes. */
#ifndef KARENA_INTERN_H
#define KARENA_INTERN_H

#include <karena/epoch.h>
#include <sys/uio.h>

#ifdef __cplusplus
extern "C" {
#endif

struct karena_intern;

/* Return 0 to go on, or a negative value to stop. */
typedef int (*karena_intern_visit_fn)(void *arg, __u64 id, const void *bytes, size_t len);

/**
 * karena_intern__open() - find or create an intern store
 * @heap: an open heap
 * @name: within the heap
 * @opts: NULL to create it if it is not there
 *
 * Context: Any thread.
 * Return: the intern store, which lasts until the heap is closed; NULL with ENOENT,
 * EEXIST, ENOSPC, ENOMEM, or EINVAL if the name is of another kind.
 */
KARENA_API struct karena_intern *karena_intern__open(struct karena_heap *heap, const char *name,
						     const struct karena_structure_opts *opts);

/**
 * karena_intern__handle() - get the handle by which BPF programs name it
 * @store: an open intern store
 *
 * Context: Any thread.
 * Return: the handle.
 */
KARENA_API __u64 karena_intern__handle(const struct karena_intern *store);

/**
 * karena_intern__structure() - get it as a structure, for stats and verify
 * @store: an open intern store
 *
 * Context: Any thread.
 * Return: the structure.
 */
KARENA_API struct karena_structure *karena_intern__structure(struct karena_intern *store);

/**
 * karena_intern__intern() - get the id of some bytes, storing them if they are new
 * @store: an open intern store
 * @bytes: any
 * @len: 0 to KARENA_INTERN_MAX
 * @id: out; never 0
 *
 * Context: Any thread.
 * Return: 1 for the first sighting, 0 for a later one; -ENOMEM or -EMSGSIZE.
 */
KARENA_API int karena_intern__intern(struct karena_intern *store, const void *bytes, size_t len,
				     __u64 *id);

/**
 * karena_intern__internv() - the same for pieces, as if joined
 * @store: an open intern store
 * @pieces: any
 * @count: 0 to KARENA_INTERN_MAX_PIECES
 * @id: out; never 0
 *
 * Context: Any thread.
 * Return: as karena_intern__intern(), or -EINVAL for too many pieces.
 */
KARENA_API int karena_intern__internv(struct karena_intern *store, const struct iovec *pieces,
				      size_t count, __u64 *id);

/**
 * karena_intern__find() - get the id of some bytes, without storing them
 * @store: an open intern store
 * @bytes: any
 * @len: 0 to KARENA_INTERN_MAX
 * @id: out; never 0
 *
 * Context: Any thread.
 * Return: 0, -ENOENT or -EMSGSIZE.
 */
KARENA_API int karena_intern__find(struct karena_intern *store, const void *bytes, size_t len,
				   __u64 *id);

/**
 * karena_intern__resolve() - get the bytes of an id, without a copy
 * @store: an open intern store
 * @guard: of a section in the store's heap; the bytes last as long
 * @id: from this store
 * @bytes: out
 *
 * Context: The thread that entered.
 * Return: their length, or -ENOENT.
 */
KARENA_API int karena_intern__resolve(struct karena_intern *store, struct karena_guard *guard,
				      __u64 id, const void **bytes);

/**
 * karena_intern__read() - copy the bytes of an id
 * @store: an open intern store
 * @id: from this store
 * @buffer: out
 * @size: of the buffer
 *
 * Context: Any thread.
 * Return: their length, -ENOENT, or -EMSGSIZE if they do not fit.
 */
KARENA_API int karena_intern__read(struct karena_intern *store, __u64 id, void *buffer,
				   size_t size);

/**
 * karena_intern__each() - look at the items, in no order
 * @store: an open intern store
 * @visit: gets each
 * @arg: for @visit
 *
 * It may skip what is added meanwhile, and ends at a reset.
 *
 * Context: Any thread.
 * Return: the first result of @visit that is below 0, else 0.
 */
KARENA_API int karena_intern__each(struct karena_intern *store, karena_intern_visit_fn visit,
				   void *arg);

/**
 * karena_intern__reset() - empty the store, while others use it
 * @store: an open intern store
 *
 * Ids from before it give -ENOENT from now on. The memory returns once no
 * section holds it.
 *
 * Context: Any thread.
 * Return: 0.
 */
KARENA_API int karena_intern__reset(struct karena_intern *store);

#ifdef __cplusplus
}
#endif

#endif /* KARENA_INTERN_H */
