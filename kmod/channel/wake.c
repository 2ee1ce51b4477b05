// SPDX-License-Identifier: GPL-2.0
/*
 * Waking a channel's subscribers.
 *
 * A subscriber that polls or waits is "armed": it is on the waker's list, and names one
 * message that it wants to hear of. Arming is good for one wake-up. With a batch it has
 * two stages: the first message starts a timer, and then the last message or the timer
 * wakes. To "advance" a sleeper is to take it through the stages whose messages have come,
 * and then to ask publishers for the next (core/channel/wake.h). A "review" withdraws all
 * requests and serves each armed sleeper, which is to wake it or to ask again.
 *
 * With lanes, a sleeper's cursor and head are sums over the lanes that it reads. One that
 * merges them has only the timer's stage, and is woken for those messages that were there when
 * the timer started.
 *
 * Invariants
 *
 * 1. For each armed sleeper, either the header asks for its message or an earlier one,
 *    or it is unserved and the thread karena_wake has yet to reach it.
 * 2. Whoever begins a review, such as a publisher that answers a request, serves FEW sleepers
 *    at most: all, if there are no more, and otherwise only real-time ones. The thread serves
 *    the rest, and takes the lock for one at a time. So a publisher's cost and the time with
 *    interrupts off are bounded, and no sleeper waits for an ordinary thread. What one sleeper's
 *    wait queue leads to is not bounded: as for any file, its owner can nest epoll sets there.
 * 3. A subscriber's cursor is read only when it arms. Whatever it writes there, it costs
 *    publishers at most two calls for each of its own; with lanes, a few from each lane.
 */
#include <linux/cleanup.h>
#include <linux/sched/clock.h>
#include <linux/sched/rt.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <linux/time_namespace.h>

#include "core/channel/failed.h"
#include "core/channel/form.h"
#include "wake.h"
#include "wake_thread.h"

/* Sleepers that a publisher serves itself, and the waiters that each of them may have. */
#define FEW 8
/* A look at this many lanes counts as one more of them. */
#define WIDE 64
/* Sleepers that the thread serves before it turns to other channels, if time allows. */
#define TURN 16
#define TURN_NS NSEC_PER_MSEC

/*
 * The backstop is a periodic review for what nobody tells us of: the message of a process
 * that is stopped between its commit and its call to wake, a commit in a lane that was
 * preempted after its look at the alarm, and a failed publish.
 */
#define BACKSTOP_PERIOD msecs_to_jiffies(250)
/* The backstop comes this soon if a commit in a lane may have missed a request. */
#define SECOND_LOOK msecs_to_jiffies(1)

static u64 head_of(const struct karena_sleeper *sleeper)
{
	u64 head;

	sleeper->waker->core->form->find_head(sleeper->watch, &head);
	return head;
}

static void start_timer(struct karena_sleeper *sleeper, u64 head)
{
	if (sleeper->timing)
		return;
	sleeper->timing = true;
	sleeper->ripening = head;
	hrtimer_start(&sleeper->timer, sleeper->max_delay, HRTIMER_MODE_REL);
}

static void stop_timer(struct karena_sleeper *sleeper)
{
	/* If its function is already running, that finds the flag clear. */
	if (sleeper->timing)
		hrtimer_try_to_cancel(&sleeper->timer);
	sleeper->timing = false;
}

static __always_inline void disarm(struct karena_sleeper *sleeper)
{
	struct karena_waker *waker = sleeper->waker;

	stop_timer(sleeper);
	if (list_empty(&sleeper->armed))
		return;
	list_del_init(&sleeper->armed);
	if (!--waker->nr_armed)
		channel_wake_withdraw(waker->core);
}

static __always_inline void notify(struct karena_sleeper *sleeper)
{
	disarm(sleeper);
	sleeper->waker->wakeups++;
	/* With no key, or io_uring would not poll again, and so not arm again. */
	wake_up_interruptible(&sleeper->queue);
}

static void fire(struct karena_sleeper *sleeper, u64 head)
{
	if (!sleeper->merges)
		sleeper->due = head;
	notify(sleeper);
}

/* @head is recent. Each further round takes the sleeper to its next stage, so they end. */
static void advance(struct karena_sleeper *sleeper, u64 head)
{
	struct karena_waker *waker = sleeper->waker;
	enum channel_doubt doubt;

	if (list_empty(&sleeper->armed))
		waker->nr_armed++;
	list_move_tail(&sleeper->armed, &waker->asking[sleeper->rank]);
	do {
		if (seq_before(sleeper->full_seq, head)) {
			fire(sleeper, head);
			return;
		}
		if (seq_before(sleeper->wake_seq, head)) {
			start_timer(sleeper, head);
			sleeper->wake_seq = sleeper->full_seq;
		}
		head = waker->core->form->ask(sleeper->watch, sleeper->wake_seq, &doubt);
		/* Even if this one is woken after all: others may go by the same request. */
		if (doubt == CHANNEL_LOOK_SOON)
			timer_reduce(&waker->backstop, jiffies + SECOND_LOOK);
	} while (seq_before(sleeper->wake_seq, head));

	if (doubt != CHANNEL_SURE || waker->nr_publishers || sleeper->wants_failures)
		timer_reduce(&waker->backstop, jiffies + BACKSTOP_PERIOD);
}

static bool has_unseen_failures(const struct karena_sleeper *sleeper, u64 failed)
{
	return sleeper->wants_failures && failed > READ_ONCE(sleeper->page->failed);
}

static bool has_hung_up(const struct karena_sleeper *sleeper)
{
	return sleeper->wants_unlink && channel_is_unlinked(sleeper->waker->core);
}

/* @failed is the channel's count of failed publishes, or less. */
static void serve(struct karena_sleeper *sleeper, u64 failed)
{
	u64 head = head_of(sleeper);

	if (has_unseen_failures(sleeper, failed) || has_hung_up(sleeper))
		fire(sleeper, head);
	else
		advance(sleeper, head);
}

static __always_inline struct karena_sleeper *first_unserved(struct karena_waker *waker, int from)
{
	for (int rank = from; rank < KARENA_RANKS; rank++)
		if (!list_empty(&waker->unserved[rank]))
			return list_first_entry(&waker->unserved[rank], struct karena_sleeper,
						armed);
	return NULL;
}

/* False if all of @rank and below have been served. Between calls any may arm again, or go away. */
static bool serve_next(struct karena_waker *waker, int rank, u64 failed)
{
	struct karena_sleeper *sleeper;

	guard(spinlock_irq)(&waker->lock);
	sleeper = first_unserved(waker, rank);
	if (sleeper)
		serve(sleeper, failed);
	return sleeper;
}

static void serve_crowd(struct kthread_work *work)
{
	struct karena_waker *waker = container_of(work, struct karena_waker, crowd);
	u64 began = local_clock(), failed = channel_failed(waker->core);
	int served = 0;
	bool more;

	do
		more = serve_next(waker, KARENA_RANK_REAL_TIME, failed);
	while (more && ++served < TURN && local_clock() - began < TURN_NS);
	if (more) {
		/* Reviews can bring real-time sleepers back faster than we serve them. */
		serve_next(waker, KARENA_RANK_ORDINARY, failed);
		karena_wake_thread_queue(work);
	}
	karena_wake_thread_pace(began);
}

static noinline bool count_exceeds_few(wait_queue_head_t *queue)
{
	const struct list_head *waiter;
	int count = 0;

	guard(spinlock)(&queue->lock);
	list_for_each(waiter, &queue->head)
		if (++count > FEW)
			return true;
	return false;
}

/* A file can be in any number of epoll sets, and each is one more to wake. */
static __always_inline bool has_many_waiters(struct karena_sleeper *sleeper)
{
	/* Only a hint of the cost, so the usual case of one needs no lock. */
	return data_race(sleeper->queue.head.next != sleeper->queue.head.prev) &&
	       count_exceeds_few(&sleeper->queue);
}

/* With the lock. @called: a publisher has answered a request. @failed is as for serve(). */
static noinline void review(struct karena_waker *waker, bool called, u64 failed)
{
	struct karena_sleeper *sleeper, *next;
	int left = FEW;
	bool crowded;

	/* At once, so that later publishers do not call too. */
	channel_wake_withdraw(waker->core);
	crowded = waker->nr_armed > FEW;
	for (int rank = 0; rank < KARENA_RANKS; rank++) {
		list_splice_tail_init(&waker->asking[rank], &waker->unserved[rank]);
		if (crowded && rank != KARENA_RANK_REAL_TIME)
			continue;
		list_for_each_entry_safe(sleeper, next, &waker->unserved[rank], armed) {
			if (left-- <= 0)
				break;
			if (has_many_waiters(sleeper))
				continue;
			/* This spares a look at the head. A late call wakes it for nothing. */
			if (called && sleeper->wants_any) {
				notify(sleeper);
				continue;
			}
			serve(sleeper, failed);
			left -= sleeper->watch->width / WIDE;
		}
	}
	if (first_unserved(waker, KARENA_RANK_REAL_TIME))
		karena_wake_thread_queue(&waker->crowd);
}

void karena_waker_review(struct karena_waker *waker)
{
	u64 failed = channel_failed(waker->core);

	guard(spinlock_irqsave)(&waker->lock);
	review(waker, false, failed);
}

static __always_inline void answer(struct karena_waker *waker)
{
	struct list_head *asking = &waker->asking[KARENA_RANK_ORDINARY];
	struct karena_sleeper *only;

	guard(spinlock_irqsave)(&waker->lock);
	only = list_first_entry(asking, struct karena_sleeper, armed);
	if (waker->nr_armed != 1 || list_empty(asking) || !only->wants_any ||
	    has_many_waiters(only)) {
		review(waker, true, 0);
		return;
	}
	/* The usual case, and all that a review would come to. */
	channel_wake_withdraw(waker->core);
	waker->nr_armed = 0;
	INIT_LIST_HEAD(asking);
	INIT_LIST_HEAD(&only->armed);
	notify(only);
}

void karena_waker_wake(struct karena_waker *waker)
{
	answer(waker);
}

static void answer_for_program(struct karena_deferred *deferred)
{
	answer(container_of(deferred, struct karena_waker, deferred));
}

static void backstop(struct timer_list *timer)
{
	karena_waker_review(container_of(timer, struct karena_waker, backstop));
}

void karena_waker_count_publishers(struct karena_waker *waker, int change)
{
	scoped_guard(spinlock_irq, &waker->lock)
		waker->nr_publishers += change;
	karena_waker_review(waker);
}

u64 karena_waker_wakeups(struct karena_waker *waker)
{
	guard(spinlock_irq)(&waker->lock);
	return waker->wakeups;
}

void karena_waker_init(struct karena_waker *waker, const struct channel *core)
{
	waker->core = core;
	spin_lock_init(&waker->lock);
	for (int rank = 0; rank < KARENA_RANKS; rank++) {
		INIT_LIST_HEAD(&waker->asking[rank]);
		INIT_LIST_HEAD(&waker->unserved[rank]);
	}
	karena_deferred_init(&waker->deferred, answer_for_program);
	kthread_init_work(&waker->crowd, serve_crowd);
	timer_setup(&waker->backstop, backstop, 0);
}

void karena_waker_destroy(struct karena_waker *waker)
{
	karena_deferred_sync(&waker->deferred);
	timer_shutdown_sync(&waker->backstop);
	kthread_cancel_work_sync(&waker->crowd);
}

static enum hrtimer_restart delay_is_over(struct hrtimer *timer)
{
	struct karena_sleeper *sleeper = container_of(timer, struct karena_sleeper, timer);

	guard(spinlock_irqsave)(&sleeper->waker->lock);
	if (sleeper->timing) {
		sleeper->due = sleeper->ripening;
		fire(sleeper, head_of(sleeper));
	}
	return HRTIMER_NORESTART;
}

void karena_sleeper_init(struct karena_sleeper *sleeper, struct karena_waker *waker,
			 const struct karena_subscriber_page *page, struct channel_watch *watch,
			 const struct karena_channel_subscribe *how)
{
	sleeper->waker = waker;
	sleeper->page = page;
	sleeper->watch = watch;
	/* Waiting for more than the channel holds would lose messages for certain. */
	sleeper->batch = clamp(how->batch, 1U, waker->core->geometry.config.capacity);
	sleeper->wants_failures = how->flags & KARENA_SUBSCRIBE_F_LOSSES;
	sleeper->wants_unlink = how->flags & KARENA_SUBSCRIBE_F_UNLINKED;
	sleeper->max_delay = ns_to_ktime((u64)how->max_delay_us * NSEC_PER_USEC);
	sleeper->due = watch->start;
	sleeper->merges = how->merge_delay_us;
	if (sleeper->merges) {
		sleeper->batch = U32_MAX;
		sleeper->max_delay = ns_to_ktime(lanes_hold_ns(how));
	}
	sleeper->wants_any = sleeper->batch == 1 && how->readers <= 1;
	init_waitqueue_head(&sleeper->queue);
	INIT_LIST_HEAD(&sleeper->armed);
	compat_hrtimer_setup(&sleeper->timer, delay_is_over, CLOCK_MONOTONIC, HRTIMER_MODE_REL);
}

void karena_sleeper_destroy(struct karena_sleeper *sleeper)
{
	scoped_guard(spinlock_irq, &sleeper->waker->lock)
		disarm(sleeper);
	hrtimer_cancel(&sleeper->timer);
	kvfree(sleeper->watch);
}

void karena_sleeper_kick(struct karena_sleeper *sleeper)
{
	guard(spinlock_irq)(&sleeper->waker->lock);
	fire(sleeper, head_of(sleeper));
}

/* Wake @sleeper for a batch that begins with message @first. */
static void arm(struct karena_sleeper *sleeper, u64 first, u64 head)
{
	sleeper->wake_seq = first;
	sleeper->full_seq = first + sleeper->batch - 1;
	advance(sleeper, head);
}

/* Wake @sleeper for a batch that begins with whatever comes next. */
static void arm_afresh(struct karena_sleeper *sleeper, u64 head)
{
	stop_timer(sleeper);
	arm(sleeper, head, head);
}

/*
 * The next three each take a subscriber at @cursor, which is @ready if it has other news than
 * messages, and say whether it should read now. They leave it armed if it should not, or if @keep_armed.
 */

/* Nothing is unread. */
static bool assess_idle(struct karena_sleeper *sleeper, u64 cursor, u64 head, bool ready,
			bool keep_armed)
{
	/* A repair may leave the subscriber past the head, until its next read. */
	ready |= cursor != head && READ_ONCE(sleeper->waker->core->header->repairs);
	if (!ready || keep_armed)
		arm_afresh(sleeper, head);
	return ready;
}

/* Messages are unread, and are due when they fill a batch or their delay is over. */
static bool assess_batch(struct karena_sleeper *sleeper, u64 cursor, u64 head, bool ready,
			 bool keep_armed)
{
	ready |= head - cursor >= sleeper->batch || seq_before(cursor, sleeper->due);
	if (!ready)
		arm(sleeper, cursor, head);
	else if (keep_armed)
		arm_afresh(sleeper, head);
	return ready;
}

/* The same for a merge. That leaves the younger ones, so their time must go on running. */
static bool assess_merge(struct karena_sleeper *sleeper, u64 cursor, u64 head, bool ready)
{
	bool ripe = seq_before(cursor, sleeper->due);

	arm(sleeper, ripe ? sleeper->due : cursor, head);
	return ready || ripe || head - cursor >= sleeper->batch;
}

/* 1 if the subscriber should read now, 0 if not, or -EUCLEAN. */
static int assess(struct karena_sleeper *sleeper, bool keep_armed)
{
	const struct channel *core = sleeper->waker->core;
	bool ready = sleeper->wants_failures && has_unseen_failures(sleeper, channel_failed(core));
	u64 cursor, head;

	guard(spinlock_irq)(&sleeper->waker->lock);
	sleeper->rank = rt_or_dl_task(current) ? KARENA_RANK_REAL_TIME : KARENA_RANK_ORDINARY;
	if (!channel_wake_look(sleeper->watch, sleeper->page, &cursor, &head))
		return -EUCLEAN;
	/* Under the lock, so that we see this or the review after it sees us. */
	ready |= has_hung_up(sleeper);
	if (!seq_before(cursor, head))
		return assess_idle(sleeper, cursor, head, ready, keep_armed);
	if (sleeper->merges)
		return assess_merge(sleeper, cursor, head, ready);
	return assess_batch(sleeper, cursor, head, ready, keep_armed);
}

__poll_t karena_sleeper_poll(struct karena_sleeper *sleeper)
{
	/* Edge-triggered epoll does not ask again before it sleeps, so arm even if ready. */
	int ready = assess(sleeper, true);

	if (ready < 0)
		return EPOLLERR | EPOLLIN | EPOLLRDNORM;
	if (has_hung_up(sleeper))
		return EPOLLHUP | EPOLLIN | EPOLLRDNORM;
	return ready ? EPOLLIN | EPOLLRDNORM : 0;
}

s64 karena_clock_offset(void)
{
	struct timespec64 ahead = {};

	timens_add_monotonic(&ahead);
	return ahead.tv_sec * NSEC_PER_SEC + ahead.tv_nsec;
}

/* From the monotonic clock of the caller's time namespace to the kernel's. */
static ktime_t host_time_of(s64 ns)
{
	s64 offset = karena_clock_offset();

	if (offset < 0)
		return ktime_add_safe(ns, -offset);
	return ns > offset ? ns - offset : 0;
}

int karena_sleeper_wait(struct karena_sleeper *sleeper, s64 deadline_ns)
{
	ktime_t deadline = deadline_ns < 0 ? 0 : host_time_of(deadline_ns);
	DEFINE_WAIT(wait);
	int ready;

	for (;;) {
		prepare_to_wait(&sleeper->queue, &wait, TASK_INTERRUPTIBLE | TASK_FREEZABLE);
		ready = assess(sleeper, false);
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
