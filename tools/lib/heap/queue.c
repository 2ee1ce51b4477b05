// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Queues and their consumers. */
#include <karena/queue.h>
#include <limits.h>
#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "core/heap/queue.h"
#include "internal.h"

/*
 * A forked child shares the file that holds the consumer's seat, and either process may go on
 * with it. So each call takes a mutex that they share, and that a death in the call releases.
 */
struct karena_consumer {
	struct karena_structure *queue;
	pthread_mutex_t *turn;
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
	u64 length = queue_length(&queue->base.core);

	return lease_has_held(&queue->base.lease) ? length : 0;
}

int karena_queue__search(const struct karena_queue *queue, __u64 key, __u64 *value)
{
	return unless_removed(&queue->base, queue_search(&queue->base.core, key, value));
}

int karena_queue__each(const struct karena_queue *queue, karena_queue_visit_fn visit, void *arg)
{
	u64 item[KARENA_ALLOC_MAX / sizeof(u64)];
	struct cursor cursor = {};

	for (;;) {
		int ret = queue_walk_next(&queue->base.core, &cursor, item, sizeof(item));

		if (!lease_has_held(&queue->base.lease))
			return fail_removed(&queue->base);
		if (ret < 0)
			return ret == -ENOENT ? 0 : ret;
		ret = visit(arg, item, ret);
		if (ret < 0)
			return ret;
	}
}

static int make_turn(struct karena_consumer *consumer)
{
	void *page = mmap(NULL, sizeof(pthread_mutex_t), PROT_READ | PROT_WRITE,
			  MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	pthread_mutexattr_t how;
	int err;

	if (page == MAP_FAILED)
		return fail(-errno, "cannot prepare for fork(): %m");
	consumer->turn = page;
	pthread_mutexattr_init(&how);
	pthread_mutexattr_setpshared(&how, PTHREAD_PROCESS_SHARED);
	pthread_mutexattr_setrobust(&how, PTHREAD_MUTEX_ROBUST);
	err = pthread_mutex_init(consumer->turn, &how);
	pthread_mutexattr_destroy(&how);
	return err ? fail(-err, "cannot prepare for fork(): %m") : 0;
}

static __always_inline int take_turn(struct karena_consumer *consumer)
{
	int err = pthread_mutex_trylock(consumer->turn);

	/* A consumer may die at any step, and leaves the queue fit for the next. */
	if (unlikely(err == EOWNERDEAD))
		err = pthread_mutex_consistent(consumer->turn);
	if (likely(!err))
		return 0;
	return fail(
		-EBUSY,
		"another thread, or a process that shares it through fork(), is in a call on the consumer of queue \"%s\"",
		consumer->queue->info.name);
}

/* WITH_STRUCTURE() for the one caller that may pop. */
#define AS_CONSUMER(consumer, call)                                      \
	({                                                               \
		int __ret = take_turn(consumer);                         \
		if (likely(!__ret)) {                                    \
			__ret = WITH_STRUCTURE((consumer)->queue, call); \
			pthread_mutex_unlock((consumer)->turn);          \
		}                                                        \
		__ret;                                                   \
	})

static int take_seat(struct karena_consumer *consumer)
{
	struct karena_structure *s = consumer->queue;
	struct karena_heap_index arg = structure_index(s);
	int err;

	consumer->fd = device_open();
	if (consumer->fd < 0)
		return consumer->fd;
	arg.heap_fd = s->heap->fd;
	err = device_ioctl(consumer->fd, KARENA_IOC_QUEUE_CONSUME, &arg);
	if (err == -ENOENT)
		return fail_removed(s);
	if (err)
		return fail(err, "cannot consume queue \"%s\": %s", s->info.name,
			    err == -EBUSY ? "it has a consumer; close that one first" :
					    strerror(-err));
	return make_turn(consumer);
}

struct karena_consumer *karena_consumer__open(struct karena_queue *queue)
{
	struct karena_consumer *consumer = malloc(sizeof(*consumer));
	int err;

	if (!consumer)
		return fail_null(-ENOMEM, "out of memory");
	*consumer = (struct karena_consumer){ .queue = &queue->base, .fd = -1 };
	err = take_seat(consumer);
	if (!err)
		return consumer;
	karena_consumer__close(consumer);
	errno = -err;
	return NULL;
}

void karena_consumer__close(struct karena_consumer *consumer)
{
	if (!consumer)
		return;
	if (consumer->fd >= 0)
		close(consumer->fd);
	if (consumer->turn)
		munmap(consumer->turn, sizeof(pthread_mutex_t));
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
	if (wanted.revents & POLLHUP)
		return fail_removed(consumer->queue);
	return ready ? 0 : -ETIMEDOUT;
}

int karena_consumer__pop_batch(struct karena_consumer *consumer, struct karena_pair *pairs,
			       size_t most)
{
	struct karena_structure *s = consumer->queue;

	return AS_CONSUMER(consumer,
			   queue_pop_pairs(&s->core, ctx, pairs, min_t(size_t, most, INT_MAX)));
}

int karena_consumer__pop(struct karena_consumer *consumer, struct karena_pair *pair)
{
	struct karena_structure *s = consumer->queue;

	return min_t(int, AS_CONSUMER(consumer, queue_pop_pairs(&s->core, ctx, pair, 1)), 0);
}

int karena_consumer__pop_bytes(struct karena_consumer *consumer, void *buffer, size_t size)
{
	struct karena_structure *s = consumer->queue;

	return AS_CONSUMER(consumer, queue_pop(&s->core, ctx, buffer, size));
}

int karena_consumer__peek(struct karena_consumer *consumer, void *buffer, size_t size)
{
	return AS_CONSUMER(consumer, queue_peek(&consumer->queue->core, buffer, size));
}
