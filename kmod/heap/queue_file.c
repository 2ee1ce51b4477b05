// SPDX-License-Identifier: GPL-2.0
/* The file that holds the consumer's seat for a process, and the queue's wake-ups. */
#include <karena/run_abi.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>

#include "core/heap/queue.h"
#include "queue_fetch.h"

#define RECHECK_PERIOD msecs_to_jiffies(10)

struct consumer {
	struct karena_role role;
	struct karena_structure *queue;
	struct karena_fetcher fetcher;
};

void karena_queue_wake(struct karena_structure *queue)
{
	queue_disarm(&queue->core);
	/* With no key, or io_uring would not poll again, and so not arm again. */
	wake_up_interruptible(&queue->readable);
}

/* A program goes one stride towards a dead thread's break in each pop, and may seldom run. */
static void finish_mending(struct karena_structure *queue)
{
	struct queue_seat *seat = &queue->consumer.seat;
	int err = -EINPROGRESS;

	while (err == -EINPROGRESS && READ_ONCE(seat->mend.at) && queue_seat_enter(seat)) {
		err = queue_take(&queue->core, NULL, &seat->mend, QUEUE_PEEK, NULL, 0);
		queue_seat_leave(seat);
		cond_resched();
	}
}

void karena_queues_wake_late(const struct karena_heap *heap)
{
	struct karena_structure *queue;

	list_for_each_entry(queue, &heap->directory, listed) {
		if (queue->core.kind != KARENA_KIND_QUEUE)
			continue;
		finish_mending(queue);
		if (READ_ONCE(queue->core.root->queue.waiting) && !queue_is_empty(&queue->core))
			karena_queue_wake(queue);
	}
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
	queue->consumer.queue = queue;
	init_waitqueue_head(&queue->readable);
	karena_deferred_init(&queue->wake, wake_work);
	timer_setup(&queue->recheck, recheck, 0);
}

/* This arms even if there are items: edge-triggered epoll asks only once per wake-up. */
static __poll_t consumer_poll(struct karena_role *role, struct file *file, poll_table *wait)
{
	struct karena_structure *queue = container_of(role, struct consumer, role)->queue;
	int err;

	poll_wait(file, &queue->readable, wait);
	err = queue_arm(&queue->core);
	/* After the barrier in queue_arm(), so that we see this or the removal's wake-up. */
	if (!karena_structure_is_live(queue))
		return EPOLLIN | EPOLLRDNORM | EPOLLHUP;
	/*
	 * A push has no barrier between its link and its look at the flag, so one that
	 * is in progress, here or further on, may miss the flag while we miss the link.
	 */
	if (err != -EAGAIN)
		timer_reduce(&queue->recheck, jiffies + RECHECK_PERIOD);
	return err ? 0 : EPOLLIN | EPOLLRDNORM;
}

static long consumer_ioctl(struct karena_role *role, unsigned int cmd, void __user *arg)
{
	struct consumer *consumer = container_of(role, struct consumer, role);

	if (cmd != KARENA_IOC_QUEUE_FETCH)
		return -ENOTTY;
	return karena_fetch_ioctl(&consumer->fetcher, consumer->queue, arg);
}

static void consumer_release(struct karena_role *role)
{
	struct consumer *consumer = container_of(role, struct consumer, role);

	queue_disarm(&consumer->queue->core);
	queue_seat_unclaim(&consumer->queue->consumer.seat);
	karena_structure_put(consumer->queue);
	karena_object_put(role->object);
	karena_fetcher_destroy(&consumer->fetcher);
	kfree(consumer);
}

static const struct karena_role_ops consumer_ops = {
	.ioctl = consumer_ioctl,
	.poll = consumer_poll,
	.release = consumer_release,
};

/* A program keeps the seat for one run at most, but that may be preempted, or sleep. */
static int wait_for_seat(struct queue_seat *seat)
{
	if (!queue_seat_claim(seat))
		return -EBUSY;
	while (!queue_seat_is_ours(seat)) {
		if (fatal_signal_pending(current)) {
			queue_seat_unclaim(seat);
			return -EINTR;
		}
		schedule_timeout_killable(1);
	}
	return 0;
}

static struct karena_role *take_seat(struct karena_structure *queue)
{
	struct consumer *consumer;
	int err;

	if (queue->core.kind != KARENA_KIND_QUEUE)
		return ERR_PTR(-EINVAL);
	consumer = kzalloc(sizeof(*consumer), GFP_KERNEL_ACCOUNT);
	if (!consumer)
		return ERR_PTR(-ENOMEM);
	err = wait_for_seat(&queue->consumer.seat);
	if (err) {
		kfree(consumer);
		return ERR_PTR(err);
	}
	*consumer = (struct consumer){ { &consumer_ops, &queue->heap->object }, queue };
	karena_fetcher_init(&consumer->fetcher);
	return &consumer->role;
}

static struct karena_role *consume(struct karena_heap *heap, const struct karena_heap_index *which)
{
	struct karena_structure *queue = karena_structure_get(heap, which);
	struct karena_role *role;

	if (IS_ERR(queue))
		return ERR_CAST(queue);
	role = take_seat(queue);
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

	if (err)
		return ERR_PTR(err);
	if (index.flags)
		return ERR_PTR(-EINVAL);
	heap = karena_heap_of_fd(index.heap_fd);
	if (IS_ERR(heap))
		return ERR_CAST(heap);
	role = consume(heap, &index);
	if (IS_ERR(role))
		karena_object_put(&heap->object);
	return role;
}
