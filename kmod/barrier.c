// SPDX-License-Identifier: GPL-2.0
/*
 * The argument is that of membarrier(). A CPU that is interrupted passes the barrier in the
 * interrupt. A task that was on no run queue when we looked, or has left the CPU that we saw,
 * passes one in the scheduler, between its earlier accesses and our look, or between our look
 * and its later ones.
 */
#include <linux/cleanup.h>
#include <linux/cpu.h>
#include <linux/mutex.h>
#include <linux/smp.h>

#include "barrier.h"
#include "compat.h"

int karena_barrier_cpu_of(const struct task_struct *task)
{
	return compat_task_is_queued(task) ? task_cpu(task) : -1;
}

static noinline void karena_pass_barrier(void *unused)
{
	/* Stands in for the one that the interrupted code leaves out. */
	smp_mb();
}

void karena_barrier(void (*choose)(void *arg, struct cpumask *cpus), void *arg)
{
	/* Too large for the stack, and no caller could do without it. */
	static struct cpumask cpus;
	static DEFINE_MUTEX(cpus_lock);

	guard(mutex)(&cpus_lock);
	/* A CPU that is on its way up or down runs BPF programs, but takes no such interrupt. */
	cpus_read_lock();
	cpumask_clear(&cpus);
	/* The caller's accesses before the choice, and so before each of those barriers. */
	smp_mb();
	scoped_guard(rcu)
		choose(arg, &cpus);
	on_each_cpu_mask(&cpus, karena_pass_barrier, NULL, true);
	/* And all of them before what the caller reads next. */
	smp_mb();
	cpus_read_unlock();
}
