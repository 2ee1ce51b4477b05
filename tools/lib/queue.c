// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Queues and their consumers. */
#include <karena/queue.h>
#include <limits.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "core/queue.h"
#include "heap_internal.h"

struct karena_consumer {
	struct karena_structure *queue;
	int fd;
};

struct karena_queue {
	struct karena_structure base;
};

struct karena_queue *karena_queue__open(struct karena_heap *heap, const char *name,
					const struct karena_structure_opts *opts)
{
	return (struct karena_queue *)structure_open(heap, name, KARENA_KIND_QUEUE, opts);
}

__u64 karena_queue__handle(const struct karena_queue *queue)
{
	return queue->base.info.handle;
}

struct karena_structure *karena_queue__structure(struct karena_queue *queue)
{
	return &queue->base;
}

/* The module clears the request: if we did, and were then stopped, nobody would act on it. */
static __always_inline int wake_if_asked(const struct karena_structure *queue, int pushed)
{
	if (likely(pushed <= 0))
		return pushed;
	heap_ioctl(queue->heap->fd, KARENA_IOC_QUEUE_WAKE, queue->core.index, 0);
	return 0;
}

int karena_queue__push(struct karena_queue *queue, __u64 key, __u64 value)
{
	struct karena_structure *s = &queue->base;

	return wake_if_asked(s, STORE_WITH_CTX(s, queue_push(&s->core, ctx, key, value)));
}

int karena_queue__push_bytes(struct karena_queue *queue, const void *bytes, size_t len)
{
	struct karena_structure *s = &queue->base;

	return wake_if_asked(s, STORE_WITH_CTX(s, queue_push_bytes(&s->core, ctx, bytes, len)));
}

__u64 karena_queue__length(const struct karena_queue *queue)
{
	return queue_length(&queue->base.core);
}

int karena_queue__search(const struct karena_queue *queue, __u64 key, __u64 *value)
{
	return queue_search(&queue->base.core, key, value);
}

int karena_queue__each(const struct karena_queue *queue, karena_queue_visit_fn visit, void *arg)
{
	u64 item[KARENA_ALLOC_MAX / sizeof(u64)];
	struct cursor cursor = {};

	for (;;) {
		int ret = queue_walk_next(&queue->base.core, &cursor, item, sizeof(item));

		if (ret < 0)
			return ret == -ENOENT ? 0 : ret;
		ret = visit(arg, item, ret);
		if (ret < 0)
			return ret;
	}
}

struct karena_consumer *karena_consumer__open(struct karena_queue *queue)
{
	struct karena_structure *s = &queue->base;
	struct karena_heap_index arg = { sizeof(arg), 0, s->core.index, s->heap->fd };
	struct karena_consumer *consumer;
	int fd = device_open(), err;

	if (fd < 0)
		return NULL;
	consumer = malloc(sizeof(*consumer));
	err = consumer ? device_ioctl(fd, KARENA_IOC_QUEUE_CONSUME, &arg) : -ENOMEM;
	if (!err) {
		*consumer = (struct karena_consumer){ s, fd };
		return consumer;
	}
	free(consumer);
	close(fd);
	return fail_null(err, "cannot consume queue \"%s\": %s", s->info.name,
			 err == -EBUSY ? "it has a consumer; close that one first" :
					 strerror(-err));
}

void karena_consumer__close(struct karena_consumer *consumer)
{
	if (consumer)
		close(consumer->fd);
	free(consumer);
}

int karena_consumer__fd(const struct karena_consumer *consumer)
{
	return consumer->fd;
}

int karena_consumer__wait(struct karena_consumer *consumer, int timeout_ms)
{
	struct pollfd wanted = { .fd = consumer->fd, .events = POLLIN };
	int ready = poll(&wanted, 1, timeout_ms);

	if (ready < 0)
		return -errno;
	return ready ? 0 : -ETIMEDOUT;
}

int karena_consumer__pop_batch(struct karena_consumer *consumer, struct karena_pair *pairs,
			       size_t most)
{
	struct karena_structure *s = consumer->queue;

	return WITH_CTX(s->heap,
			queue_pop_pairs(&s->core, ctx, pairs, min_t(size_t, most, INT_MAX)));
}

int karena_consumer__pop(struct karena_consumer *consumer, struct karena_pair *pair)
{
	struct karena_structure *s = consumer->queue;

	return min_t(int, WITH_CTX(s->heap, queue_pop_pairs(&s->core, ctx, pair, 1)), 0);
}

int karena_consumer__pop_bytes(struct karena_consumer *consumer, void *buffer, size_t size)
{
	struct karena_structure *s = consumer->queue;

	return WITH_CTX(s->heap, queue_pop(&s->core, ctx, buffer, size));
}

int karena_consumer__peek(struct karena_consumer *consumer, void *buffer, size_t size)
{
	return queue_peek(&consumer->queue->core, buffer, size);
}
