/* SPDX-License-Identifier: GPL-2.0 */
/* Waking a channel's subscribers; wake.c has the rules. */
#ifndef KARENA_KMOD_CHANNEL_WAKE_H
#define KARENA_KMOD_CHANNEL_WAKE_H

#include <linux/kthread.h>
#include <linux/poll.h>
#include <linux/spinlock.h>
#include <linux/timer.h>
#include <linux/wait.h>

#include "core/channel/wake.h"
#include "kmod/compat.h"
#include "kmod/defer.h"

/* Sleepers of a lower rank are served first. */
enum karena_rank {
	KARENA_RANK_REAL_TIME,
	KARENA_RANK_ORDINARY,
	KARENA_RANKS
};

/* One for each channel. */
struct karena_waker {
	/* Guards the next five, each sleeper, and the header's two words about waking. */
	spinlock_t lock;
	struct list_head asking[KARENA_RANKS]; /* armed sleepers whose request stands */
	struct list_head unserved[KARENA_RANKS]; /* those whose request has been withdrawn */
	u32 nr_armed;
	u64 wakeups;
	int nr_publishers;

	const struct channel *core;
	struct karena_deferred deferred;
	struct kthread_work crowd;
	struct timer_list backstop;
};

/* One for each subscriber: when it is to be woken. */
struct karena_sleeper {
	struct karena_waker *waker;
	const struct karena_subscriber_page *page; /* it may hold anything */
	struct channel_watch *watch;
	u32 batch;
	bool wants_any; /* a publisher's call is proof that its message has come */
	bool merges; /* its messages are due only once they are @max_delay old */
	bool wants_failures;
	bool wants_unlink;
	ktime_t max_delay;
	wait_queue_head_t queue;
	struct hrtimer timer;
	struct list_head armed;
	enum karena_rank rank; /* by the task that last asked */
	u64 wake_seq; /* while armed: the message that we want to hear of */
	u64 full_seq; /* the one that fills the batch */
	u64 due; /* it has been woken for the messages before this one */
	u64 ripening; /* the head when the timer was started */
	bool timing;
};

void karena_waker_init(struct karena_waker *waker, const struct channel *core);
/* When there is no sleeper and no publisher left. */
void karena_waker_destroy(struct karena_waker *waker);
/* A process has committed a message that was asked for. */
void karena_waker_wake(struct karena_waker *waker);
/* Look again at what each sleeper waits for. */
void karena_waker_review(struct karena_waker *waker);
/* A process has come, or gone, perhaps between a commit and its call to wake. */
void karena_waker_count_publishers(struct karena_waker *waker, int change);
u64 karena_waker_wakeups(struct karena_waker *waker);

/* A BPF program has committed a message that was asked for. */
static __always_inline void karena_waker_defer(struct karena_waker *waker)
{
	karena_defer(&waker->deferred);
}

/* The sleeper takes over @watch, and frees it with kvfree(). */
void karena_sleeper_init(struct karena_sleeper *sleeper, struct karena_waker *waker,
			 const struct karena_subscriber_page *page, struct channel_watch *watch,
			 const struct karena_channel_subscribe *how);
/* How far the CLOCK_MONOTONIC of the caller's time namespace is ahead of the kernel's. */
s64 karena_clock_offset(void);
void karena_sleeper_destroy(struct karena_sleeper *sleeper);
/* Wake it whatever has come. */
void karena_sleeper_kick(struct karena_sleeper *sleeper);
__poll_t karena_sleeper_poll(struct karena_sleeper *sleeper);
/* @deadline_ns is as in struct karena_channel_wait. */
int karena_sleeper_wait(struct karena_sleeper *sleeper, s64 deadline_ns);

#endif /* KARENA_KMOD_CHANNEL_WAKE_H */
