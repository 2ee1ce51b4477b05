// SPDX-License-Identifier: GPL-2.0
/*
 * The thread karena_wake. It stands in for an interrupt, so it has the priority of a threaded
 * interrupt handler: a real-time sleeper must not wait for ordinary threads. But any user
 * with a channel can keep it at work, so it rests in order to leave them a part of its CPU.
 */
#include <linux/delay.h>
#include <linux/sched.h>
#include <linux/sched/clock.h>
#include <linux/time64.h>

#include "wake_thread.h"

/* When it has worked this much longer than it has been idle, it rests for as long. */
#define BURST_US 2000

static struct kthread_worker worker;
static struct task_struct *thread;

void karena_wake_thread_queue(struct kthread_work *work)
{
	kthread_queue_work(&worker, work);
}

void karena_wake_thread_pace(u64 began)
{
	static s64 overtime;
	static u64 ended, ran_at_end, ran_before;
	u64 now = local_clock(), rest;

	overtime = max_t(s64, overtime - (s64)(began - ended), 0);
	if (!overtime)
		ran_before = ran_at_end;
	overtime += now - began;
	ran_at_end = current->se.sum_exec_runtime;
	ended = now;
	if (overtime < BURST_US * NSEC_PER_USEC)
		return;
	/* It may have been preempted, and not at work. The scheduler's count lags by a tick. */
	rest = min_t(u64, overtime, ran_at_end - ran_before) / NSEC_PER_USEC;
	rest = max_t(u64, rest, BURST_US);
	usleep_range(rest, rest + BURST_US / 8);
	ran_at_end = current->se.sum_exec_runtime;
	ended = local_clock();
	overtime = 0;
}

int karena_wake_thread_init(void)
{
	kthread_init_worker(&worker);
	thread = kthread_run(kthread_worker_fn, &worker, "karena_wake");
	if (IS_ERR(thread))
		return PTR_ERR(thread);
	sched_set_fifo(thread);
	return 0;
}

void karena_wake_thread_exit(void)
{
	kthread_stop(thread);
}
