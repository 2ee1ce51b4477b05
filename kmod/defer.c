// SPDX-License-Identifier: GPL-2.0
/*
 * Deferred calls that survive CPU hot-plug.
 *
 * An irq_work runs on the CPU that queued it, and is not queued again until it has
 * run. But BPF programs still run on a CPU after its last interrupt:
 *
 *   CPU 1, going down                     CPU 0
 *   marks itself offline
 *   runs its irq_work for the last time
 *   switches to idle: a program on
 *     sched_switch queues the work
 *                                         queues it too: "already pending"
 *                                         irq_work_sync() spins for ever
 *
 * On PREEMPT_RT the gap is wider, since ordinary irq_work runs in a per-CPU thread
 * that is parked early. So there are two ways:
 *
 * - An online CPU of another kernel uses an irq_work. It runs at the latest in the
 *   CPU's last pass, and then takes the second way.
 * - All other requests go on one list, which a thread of ours empties. An online CPU
 *   wakes the thread from a hard irq_work. An offline one wakes nobody: the hot-plug
 *   callback does, once that CPU has died or has come online.
 */
#include <linux/cleanup.h>
#include <linux/cpuhotplug.h>
#include <linux/kthread.h>
#include <linux/mutex.h>
#include <linux/sched.h>

#include "defer.h"

static LLIST_HEAD(requests);
static DEFINE_MUTEX(running); /* held while requests are off the list and not yet served */
static struct task_struct *thread;
static int dead_state, online_state;

static void serve_requests(void)
{
	struct karena_deferred *deferred, *next;

	guard(mutex)(&running);
	llist_for_each_entry_safe(deferred, next, llist_del_all(&requests), node) {
		/* A full barrier: the call sees what was done by all who found the bit set. */
		xchg(&deferred->listed, 0);
		deferred->call(deferred);
		cond_resched();
	}
}

static int thread_main(void *unused)
{
	for (;;) {
		set_current_state(TASK_IDLE);
		if (kthread_should_stop())
			break;
		if (llist_empty(&requests))
			schedule();
		__set_current_state(TASK_RUNNING);
		serve_requests();
	}
	__set_current_state(TASK_RUNNING);
	return 0;
}

static void wake_thread(struct irq_work *work)
{
	wake_up_process(thread);
}

static struct irq_work thread_waker = IRQ_WORK_INIT_HARD(wake_thread);

void karena_defer_to_thread(struct karena_deferred *deferred)
{
	/* Whoever finds the bit set relies on us to get to the end. */
	preempt_disable_notrace();
	if (!xchg(&deferred->listed, 1))
		llist_add(&deferred->node, &requests);
	if (cpu_online(smp_processor_id()))
		irq_work_queue(&thread_waker);
	preempt_enable_notrace();
}

static int cpu_has_changed(unsigned int cpu)
{
	wake_up_process(thread);
	return 0;
}

static void in_interrupt_context(struct irq_work *work)
{
	struct karena_deferred *deferred = container_of(work, struct karena_deferred, irq_work);

	/* By its last pass a CPU has given its timers away, and must not start another. */
	if (likely(cpu_online(raw_smp_processor_id())))
		deferred->call(deferred);
	else
		karena_defer_to_thread(deferred);
}

void karena_deferred_init(struct karena_deferred *deferred,
			  void (*call)(struct karena_deferred *deferred))
{
	*deferred = (struct karena_deferred){
		.irq_work = IRQ_WORK_INIT(in_interrupt_context),
		.call = call,
	};
}

void karena_deferred_sync(struct karena_deferred *deferred)
{
	irq_work_sync(&deferred->irq_work);
	serve_requests();
}

int karena_defer_init(void)
{
	int err;

	thread = kthread_run(thread_main, NULL, "karena_defer");
	if (IS_ERR(thread))
		return PTR_ERR(thread);
	/* As the kernel's own irq_work threads. */
	sched_set_fifo_low(thread);

	err = cpuhp_setup_state_nocalls(CPUHP_BP_PREPARE_DYN, "karena:dead", NULL, cpu_has_changed);
	if (err < 0)
		goto stop_thread;
	dead_state = err;

	err = cpuhp_setup_state_nocalls(CPUHP_AP_ONLINE_DYN, "karena:online", cpu_has_changed,
					NULL);
	if (err < 0)
		goto remove_state;
	online_state = err;
	return 0;

remove_state:
	cpuhp_remove_state_nocalls(dead_state);
stop_thread:
	kthread_stop(thread);
	return err;
}

void karena_defer_exit(void)
{
	cpuhp_remove_state_nocalls(online_state);
	cpuhp_remove_state_nocalls(dead_state);
	irq_work_sync(&thread_waker);
	kthread_stop(thread);
}
