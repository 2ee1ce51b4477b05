// SPDX-License-Identifier: GPL-2.0
/*
 * Waking a channel's subscribers.
 *
 * A subscriber that polls or waits is armed: the header then names the earliest
 * message that any armed subscriber wants to hear of. We store that, fence, and look
 * at the head; a publisher commits, which is a fence, and looks at the header. So one
 * of the two sees the other.
 *
 * Arming is good for one wake-up. With a batch it has two stages: the first message
 * starts the timer, and then the last message or the timer wakes. The subscriber's
 * cursor is read only when it is armed, so whatever it writes there, it costs
 * publishers at most two calls for each of its own.
 */
#include <linux/cleanup.h>
#include <linux/sched/signal.h>

#include "channel.h"

/* A process can be stopped between its commit and its call to wake. */
#define BACKSTOP_PERIOD msecs_to_jiffies(250)

static void stop_timer(struct karena_sleeper *sleeper)
{
	/* If its function is already running, that finds the flag clear. */
	if (sleeper->timing)
		hrtimer_try_to_cancel(&sleeper->timer);
	sleeper->timing = false;
}

static void fire(struct karena_sleeper *sleeper, u64 head)
{
	stop_timer(sleeper);
	list_del_init(&sleeper->armed);
	sleeper->due = head;
	sleeper->channel->wakeups++;
	/* With no key, or io_uring would not poll again, and so not arm again. */
	wake_up_interruptible(&sleeper->queue);
}

/* The message that @sleeper wanted to hear of has come. Returns true if it stays armed. */
static bool advance(struct karena_sleeper *sleeper, u64 head)
{
	if (seq_before(sleeper->full_seq, head)) {
		fire(sleeper, head);
		return false;
	}
	if (!sleeper->timing)
		hrtimer_start(&sleeper->timer, sleeper->max_delay, HRTIMER_MODE_REL);
	sleeper->timing = true;
	sleeper->wake_seq = sleeper->full_seq;
	return true;
}

/* Deal with all messages before @head, and tell publishers what is still wanted. */
static void sweep(struct karena_channel *channel, u64 head)
{
	struct karena_channel_header *header = channel->core.header;
	struct karena_sleeper *sleeper, *next;
	u64 nearest = U64_MAX;

	list_for_each_entry_safe(sleeper, next, &channel->armed, armed)
		if (!seq_before(sleeper->wake_seq, head) || advance(sleeper, head))
			nearest = min(nearest, sleeper->wake_seq - head);
	WRITE_ONCE(header->wake_seq, head + nearest);
	WRITE_ONCE(header->waiting, !list_empty(&channel->armed));
}

/* After the header has changed. Each round takes a sleeper to its next stage, so it ends. */
static void catch_up(struct karena_channel *channel)
{
	const struct karena_channel_header *header = channel->core.header;

	while (header->waiting) {
		u64 head;

		/* Pairs with the CAS before channel_must_wake(). */
		smp_mb();
		head = channel_head(&channel->core);
		if (!seq_before(header->wake_seq, head))
			break;
		sweep(channel, head);
	}
	if (header->waiting && channel->nr_publishers)
		timer_reduce(&channel->backstop, jiffies + BACKSTOP_PERIOD);
}

static void update(struct karena_channel *channel)
{
	sweep(channel, channel_head(&channel->core));
	catch_up(channel);
}

void karena_channel_wake(struct karena_channel *channel)
{
	guard(spinlock_irqsave)(&channel->wake_lock);
	update(channel);
}

static void wake_work(struct irq_work *work)
{
	karena_channel_wake(container_of(work, struct karena_channel, wake_work));
}

static void backstop(struct timer_list *timer)
{
	karena_channel_wake(container_of(timer, struct karena_channel, backstop));
}

void karena_channel_count_publishers(struct karena_channel *channel, int change)
{
	guard(spinlock_irq)(&channel->wake_lock);
	channel->nr_publishers += change;
	update(channel);
}

void karena_channel_wake_init(struct karena_channel *channel)
{
	spin_lock_init(&channel->wake_lock);
	INIT_LIST_HEAD(&channel->armed);
	init_irq_work(&channel->wake_work, wake_work);
	timer_setup(&channel->backstop, backstop, 0);
}

static enum hrtimer_restart delay_is_over(struct hrtimer *timer)
{
	struct karena_sleeper *sleeper = container_of(timer, struct karena_sleeper, timer);
	struct karena_channel *channel = sleeper->channel;

	guard(spinlock_irqsave)(&channel->wake_lock);
	if (sleeper->timing) {
		fire(sleeper, channel_head(&channel->core));
		update(channel);
	}
	return HRTIMER_NORESTART;
}

void karena_sleeper_init(struct karena_sleeper *sleeper, struct karena_channel *channel,
			 const u64 *cursor, const struct karena_channel_subscribe *how)
{
	sleeper->channel = channel;
	sleeper->cursor = cursor;
	/* Waiting for more than the ring holds would lose messages for certain. */
	sleeper->batch = clamp(how->batch, 1U, channel->core.geometry.config.capacity);
	sleeper->max_delay = ns_to_ktime((u64)how->max_delay_us * NSEC_PER_USEC);
	sleeper->due = how->seq;
	init_waitqueue_head(&sleeper->queue);
	INIT_LIST_HEAD(&sleeper->armed);
	hrtimer_setup(&sleeper->timer, delay_is_over, CLOCK_MONOTONIC, HRTIMER_MODE_REL);
}

void karena_sleeper_destroy(struct karena_sleeper *sleeper)
{
	scoped_guard(spinlock_irq, &sleeper->channel->wake_lock) {
		sleeper->timing = false;
		list_del_init(&sleeper->armed);
		update(sleeper->channel);
	}
	hrtimer_cancel(&sleeper->timer);
}

void karena_sleeper_kick(struct karena_sleeper *sleeper)
{
	guard(spinlock_irq)(&sleeper->channel->wake_lock);
	fire(sleeper, channel_head(&sleeper->channel->core));
	update(sleeper->channel);
}

/* Wake @sleeper for a batch that begins with message @first. */
static void arm(struct karena_sleeper *sleeper, u64 first)
{
	struct karena_channel *channel = sleeper->channel;
	struct karena_channel_header *header = channel->core.header;

	sleeper->wake_seq = first;
	sleeper->full_seq = first + sleeper->batch - 1;
	list_move_tail(&sleeper->armed, &channel->armed);
	if (!header->waiting || seq_before(first, header->wake_seq))
		WRITE_ONCE(header->wake_seq, first);
	WRITE_ONCE(header->waiting, 1);
	catch_up(channel);
}

/* 1 if it has messages to read, 0 if not, or -EUCLEAN. It is left armed, unless 1 and @once. */
static int assess(struct karena_sleeper *sleeper, bool once)
{
	const struct channel *core = &sleeper->channel->core;
	u64 cursor, head;
	int ready;

	guard(spinlock_irq)(&sleeper->channel->wake_lock);
	cursor = READ_ONCE(*sleeper->cursor);
	/* The cursor first: then a sound one is never past the head. */
	smp_rmb();
	if (!channel_find_head(core, &head))
		return -EUCLEAN;

	if (seq_before(cursor, head)) {
		ready = head - cursor >= sleeper->batch || seq_before(cursor, sleeper->due);
		if (!ready) {
			arm(sleeper, cursor);
			return 0;
		}
	} else {
		/* A repair may leave it past the head, until its next read. */
		ready = cursor != head && READ_ONCE(core->header->repairs);
	}
	if (!ready || !once) {
		stop_timer(sleeper);
		arm(sleeper, head);
	}
	return ready;
}

__poll_t karena_sleeper_poll(struct karena_sleeper *sleeper)
{
	/* Edge-triggered epoll does not ask again before it sleeps, so arm even if ready. */
	int ready = assess(sleeper, false);

	if (ready < 0)
		return EPOLLERR | EPOLLIN | EPOLLRDNORM;
	return ready ? EPOLLIN | EPOLLRDNORM : 0;
}

int karena_sleeper_wait(struct karena_sleeper *sleeper, s64 deadline_ns)
{
	ktime_t deadline = ns_to_ktime(deadline_ns);
	DEFINE_WAIT(wait);
	int ready;

	for (;;) {
		prepare_to_wait(&sleeper->queue, &wait, TASK_INTERRUPTIBLE | TASK_FREEZABLE);
		ready = assess(sleeper, true);
		if (ready)
			break;
		/* As poll() does: go on after a stop, but not after a handler has run. */
		ready = -ERESTARTNOHAND;
		if (signal_pending(current))
			break;
		ready = -ETIME;
		if (!schedule_hrtimeout_range(deadline_ns < 0 ? NULL : &deadline,
					      current->timer_slack_ns, HRTIMER_MODE_ABS))
			break;
	}
	finish_wait(&sleeper->queue, &wait);
	return min(ready, 0);
}
