/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * Queues: BPF programs and threads push, one thread pops.
 *
 * An item is a string of bytes; a pair is an item of exactly 16. The consumer's
 * calls return -EAGAIN if the queue is empty, -EBUSY if the next item's producer
 * is between its two steps, and -EMSGSIZE, leaving the item, if it does not fit.
 */
#ifndef KARENA_QUEUE_H
#define KARENA_QUEUE_H

#include <karena/heap.h>

#ifdef __cplusplus
extern "C" {
#endif

struct karena_queue;
struct karena_consumer;

/* Return 0 to go on, or a negative value to stop. */
typedef int (*karena_queue_visit_fn)(void *arg, const void *bytes, size_t len);

/**
 * karena_queue__open() - find or create a queue
 * @heap: an open heap
 * @name: within the heap
 * @opts: NULL to create it if it is not there
 *
 * Context: Any thread.
 * Return: the queue, which lasts until the heap is closed; NULL with ENOENT,
 * EEXIST, ENOSPC, ENOMEM, or EINVAL if the name is of another kind.
 */
KARENA_API struct karena_queue *karena_queue__open(struct karena_heap *heap, const char *name,
						   const struct karena_structure_opts *opts);

/**
 * karena_queue__handle() - get the handle by which BPF programs name it
 * @queue: an open queue
 *
 * Context: Any thread.
 * Return: the handle.
 */
KARENA_API __u64 karena_queue__handle(const struct karena_queue *queue);

/**
 * karena_queue__structure() - get it as a structure, for stats and verify
 * @queue: an open queue
 *
 * Context: Any thread.
 * Return: the structure.
 */
KARENA_API struct karena_structure *karena_queue__structure(struct karena_queue *queue);

/**
 * karena_queue__push() - add a pair
 * @queue: an open queue
 * @key: any value
 * @value: any value
 *
 * Context: Any thread.
 * Return: 0, or -ENOMEM if the heap is full. Each failure is counted.
 */
KARENA_API int karena_queue__push(struct karena_queue *queue, __u64 key, __u64 value);

/**
 * karena_queue__push_bytes() - add a copy of some bytes
 * @queue: an open queue
 * @bytes: any
 * @len: 0 to KARENA_ALLOC_MAX
 *
 * Context: Any thread.
 * Return: 0, -ENOMEM or -EMSGSIZE. Each failure is counted.
 */
KARENA_API int karena_queue__push_bytes(struct karena_queue *queue, const void *bytes, size_t len);

/**
 * karena_queue__length() - count the items
 * @queue: an open queue
 *
 * Context: Any thread.
 * Return: how many there are; exact while nobody pushes or pops.
 */
KARENA_API __u64 karena_queue__length(const struct karena_queue *queue);

/**
 * karena_queue__search() - find the oldest pair with a key, and leave it there
 * @queue: an open queue
 * @key: any value
 * @value: out
 *
 * Context: Any thread.
 * Return: 0, -ENOENT, or -EBUSY if a producer between its two steps hides the rest.
 */
KARENA_API int karena_queue__search(const struct karena_queue *queue, __u64 key, __u64 *value);

/**
 * karena_queue__each() - look at the items, oldest first, and leave them there
 * @queue: an open queue
 * @visit: gets a copy of each
 * @arg: for @visit
 *
 * It skips what the consumer takes meanwhile.
 *
 * Context: Any thread.
 * Return: the first result of @visit that is below 0; -EBUSY as for a search; else 0.
 */
KARENA_API int karena_queue__each(const struct karena_queue *queue, karena_queue_visit_fn visit,
				  void *arg);

/**
 * karena_consumer__open() - take the one consumer's place
 * @queue: an open queue
 *
 * The place is free again when the last copy of its fd is closed. After fork(), parent
 * and child can both use the consumer. If two pop or peek at once, one gets -EBUSY.
 *
 * Context: Any thread.
 * Return: the consumer; NULL with EBUSY if the place is taken.
 */
KARENA_API struct karena_consumer *karena_consumer__open(struct karena_queue *queue);

/**
 * karena_consumer__close() - give up the place
 * @consumer: may be NULL
 *
 * Context: One thread at a time.
 */
KARENA_API void karena_consumer__close(struct karena_consumer *consumer);

/**
 * karena_consumer__fd() - get an fd for epoll, level or edge
 * @consumer: an open consumer
 *
 * Context: Any thread.
 * Return: an fd that is readable when a pop is worth trying, and has EPOLLHUP once
 * the queue is removed. Do not close it.
 */
KARENA_API int karena_consumer__fd(const struct karena_consumer *consumer);

/**
 * karena_consumer__wait() - sleep until a pop is worth trying
 * @consumer: an open consumer
 * @timeout_ms: negative for no limit
 *
 * Context: One thread at a time.
 * Return: 0, -ETIMEDOUT, -EINTR, or -ENOENT if the queue has been removed.
 */
KARENA_API int karena_consumer__wait(struct karena_consumer *consumer, int timeout_ms);

/**
 * karena_consumer__pop() - take the oldest item, a pair
 * @consumer: an open consumer
 * @pair: out
 *
 * Context: One thread at a time.
 * Return: 0, -EAGAIN, -EBUSY, or -EMSGSIZE if it is no pair.
 */
KARENA_API int karena_consumer__pop(struct karena_consumer *consumer, struct karena_pair *pair);

/**
 * karena_consumer__pop_batch() - take the oldest items, as long as they are pairs
 * @consumer: an open consumer
 * @pairs: out
 * @most: at least 1
 *
 * Context: One thread at a time.
 * Return: how many; if none, as karena_consumer__pop().
 */
KARENA_API int karena_consumer__pop_batch(struct karena_consumer *consumer,
					  struct karena_pair *pairs, size_t most);

/**
 * karena_consumer__pop_bytes() - take the oldest item
 * @consumer: an open consumer
 * @buffer: out
 * @size: of the buffer
 *
 * Context: One thread at a time.
 * Return: its length, -EAGAIN, -EBUSY or -EMSGSIZE.
 */
KARENA_API int karena_consumer__pop_bytes(struct karena_consumer *consumer, void *buffer,
					  size_t size);

/**
 * karena_consumer__peek() - copy the oldest item, and leave it there
 * @consumer: an open consumer
 * @buffer: out
 * @size: of the buffer
 *
 * Context: One thread at a time.
 * Return: as karena_consumer__pop_bytes().
 */
KARENA_API int karena_consumer__peek(struct karena_consumer *consumer, void *buffer, size_t size);

#ifdef __cplusplus
}
#endif

#endif /* KARENA_QUEUE_H */
