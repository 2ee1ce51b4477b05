// SPDX-License-Identifier: GPL-2.0
/* The file that holds a queue's consumer's place, and its wake-ups. */
#include <linux/slab.h>

#include "core/queue.h"
#include "heap.h"

#define RECHECK_PERIOD msecs_to_jiffies(10)

struct consumer {
	struct karena_role role;
	struct karena_structure *queue;
};

void karena_queue_wake(struct karena_structure *queue)
{
	queue_disarm(&queue->core);
	/* With no key, or io_uring would not poll again, and so not arm again. */
	wake_up_interruptible(&queue->readable);
}

void karena_queues_wake_late(const struct karena_heap *heap)
{
	struct karena_structure *queue;

	list_for_each_entry(queue, &heap->directory, listed)
		if (queue->core.kind == KARENA_KIND_QUEUE &&
		    READ_ONCE(queue->core.root->queue.waiting) && queue_length(&queue->core))
			karena_queue_wake(queue);
}

static void wake_work(struct karena_deferred *work)
{
	karena_queue_wake(container_of(work, struct karena_structure, wake));
}

static void recheck(struct timer_list *timer)
{
	karena_queue_wake(container_of(timer, struct karena_structure, recheck));
}

void karena_queue_init(struct karena_structure *queue)
{
	init_waitqueue_head(&queue->readable);
	karena_deferred_init(&queue->wake, wake_work);
	timer_setup(&queue->recheck, recheck, 0);
}

/* It arms even if there are items: edge-triggered epoll asks only once per wake-up. */
static __poll_t consumer_poll(struct karena_role *role, struct file *file, poll_table *wait)
{
	struct karena_structure *queue = container_of(role, struct consumer, role)->queue;
	int err;

	poll_wait(file, &queue->readable, wait);
	err = queue_arm(&queue->core);
	/* After the barrier in queue_arm(), so that we see this or the removal's wake-up. */
	if (READ_ONCE(queue->state) != KARENA_STRUCTURE_LIVE)
		return EPOLLIN | EPOLLRDNORM | EPOLLHUP;
	/*
	 * A push has no barrier between its link and its look at the flag, so one that
	 * is in progress, here or further on, may miss the flag while we miss the link.
	 */
	if (err != -EAGAIN)
		timer_reduce(&queue->recheck, jiffies + RECHECK_PERIOD);
	return err ? 0 : EPOLLIN | EPOLLRDNORM;
}

static void consumer_release(struct karena_role *role)
{
	struct consumer *consumer = container_of(role, struct consumer, role);

	queue_disarm(&consumer->queue->core);
	clear_bit_unlock(0, &consumer->queue->consumer);
	karena_structure_put(consumer->queue);
	karena_object_put(role->object);
	kfree(consumer);
}

static const struct karena_role_ops consumer_ops = {
	.poll = consumer_poll,
	.release = consumer_release,
};

static struct karena_role *take_place(struct karena_structure *queue)
{
	struct consumer *consumer;

	if (queue->core.kind != KARENA_KIND_QUEUE)
		return ERR_PTR(-EINVAL);
	consumer = kzalloc(sizeof(*consumer), GFP_KERNEL_ACCOUNT);
	if (!consumer)
		return ERR_PTR(-ENOMEM);
	if (test_and_set_bit_lock(0, &queue->consumer)) {
		kfree(consumer);
		return ERR_PTR(-EBUSY);
	}
	*consumer = (struct consumer){ { &consumer_ops, &queue->heap->object }, queue };
	return &consumer->role;
}

static struct karena_role *consume(struct karena_heap *heap, const struct karena_heap_index *which)
{
	struct karena_structure *queue = karena_structure_get(heap, which);
	struct karena_role *role;

	if (IS_ERR(queue))
		return ERR_CAST(queue);
	role = take_place(queue);
	if (IS_ERR(role))
		karena_structure_put(queue);
	return role;
}

struct karena_role *karena_consumer_open(void __user *arg)
{
	struct karena_heap_index index;
	struct karena_heap *heap;
	struct karena_role *role;
	int err = karena_arg_in(&index, heap_fd, arg);

	if (err || index.flags)
		return ERR_PTR(err ?: -EINVAL);
	heap = karena_heap_of_fd(index.heap_fd);
	if (IS_ERR(heap))
		return ERR_CAST(heap);
	role = consume(heap, &index);
	if (IS_ERR(role))
		karena_object_put(&heap->object);
	return role;
}
