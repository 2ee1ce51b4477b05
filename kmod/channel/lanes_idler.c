// SPDX-License-Identifier: GPL-2.0
/*
 * The idler of a channel with lanes: a periodic work that makes quiet lanes idle, while there
 * are subscribers to profit. core/channel/lanes_watch.c has the protocol.
 *
 * Publishers can write the lanes' words. So those alone never have a CPU interrupted for its own
 * lane, nor an isolated one for a process's. A lane whose writer cannot be reached at a fair price
 * stays dozing, which costs readers little.
 */
#include <linux/cleanup.h>
#include <linux/sched/isolation.h>
#include <linux/sched/signal.h>
#include <linux/tick.h>

#include "channel.h"
#include "kmod/barrier.h"

/* While some lane is awake, and while none is. */
#define BUSY_PERIOD msecs_to_jiffies(25)
#define QUIET_PERIOD msecs_to_jiffies(250)
/* Threads that one run may look at. */
#define MAX_THREADS 4096

/*
 * A CPU's own count rises, before a full barrier, whenever its lane leaves off dozing. So if the
 * count is as it was at the last forced barrier, no commit can have missed the dozing.
 */
static void choose_cpu(struct karena_channel *channel, int cpu, struct cpumask *cpus)
{
	const struct karena_reservation *contexts = per_cpu_ptr(channel->cpus, cpu)->contexts;

	for (int depth = 0; depth < KARENA_CHANNEL_NESTING; depth++) {
		const struct lanes_writer *writer = &contexts[depth].writer.lanes;
		u32 lane = lanes_writer_lane(writer);
		struct lanes_fact *fact = &channel->host.lanes.truth.facts[lane];
		/* Before the alarm, or we might record a count that has ended this dozing. */
		u64 count = smp_load_acquire(&writer->count);

		fact->unreached = !lanes_is_dozing(writer->lanes, lane);
		if (!fact->unreached && count != fact->count_at_barrier) {
			fact->count_at_barrier = count;
			cpumask_set_cpu(cpu, cpus);
		}
	}
}

static bool is_on_an_isolated_cpu(const struct task_struct *thread)
{
	int cpu = karena_barrier_cpu_of(thread);

	return cpu >= 0 && (cpu_is_isolated(cpu) || tick_nohz_full_cpu(cpu));
}

/* Any thread of @process may be the writer. False if the barrier is not to reach them all. */
static bool choose_process(struct pid *process, int *threads_left, struct cpumask *cpus)
{
	struct task_struct *leader = pid_task(process, PIDTYPE_TGID), *thread;

	/* Without a leader, the process has ended and left its file to another. */
	if (!leader || get_nr_threads(leader) > *threads_left)
		return false;
	*threads_left -= get_nr_threads(leader);
	/* Such a thread may never have published. */
	for_each_thread(leader, thread)
		if (is_on_an_isolated_cpu(thread))
			return false;
	for_each_thread(leader, thread) {
		int cpu = karena_barrier_cpu_of(thread);

		if (cpu >= 0)
			cpumask_set_cpu(cpu, cpus);
	}
	return true;
}

static void choose_writers(void *arg, struct cpumask *cpus)
{
	struct karena_channel *channel = arg;
	const struct lanes *lanes = &channel->host.core.lanes;
	int cpu, threads_left = MAX_THREADS;
	struct pid *latest = NULL;
	bool reached = true;

	for_each_possible_cpu(cpu)
		choose_cpu(channel, cpu, cpus);
	for (u32 lane = lanes->nr_cpu_lanes; lane < lanes->nr_lanes; lane++) {
		struct pid *process = channel->processes[lane - lanes->nr_cpu_lanes];
		struct lanes_fact *fact = &channel->host.lanes.truth.facts[lane];

		fact->unreached = !lanes_is_dozing(lanes, lane);
		if (fact->unreached || !process)
			continue;
		if (process != latest)
			reached = choose_process(process, &threads_left, cpus);
		latest = process;
		fact->unreached = !reached;
	}
}

static void idler_work(struct work_struct *work)
{
	struct karena_channel *channel = container_of(work, struct karena_channel, idler.work.work);
	const struct lanes *lanes = &channel->host.core.lanes;
	struct karena_idler *idler = &channel->idler;

	guard(mutex)(&channel->lock);
	if (idler->any_awake) {
		karena_barrier(choose_writers, channel);
		lanes_make_idle(lanes, &channel->host.lanes.truth);
		/* A commit that missed its alarm is visible by now. */
		karena_waker_review(&channel->waker);
	}
	idler->any_awake = lanes_doze(lanes, &channel->host.lanes.truth);
	if (channel->nr_subscribers)
		queue_delayed_work(karena_work_queue, &idler->work,
				   idler->any_awake ? BUSY_PERIOD : QUIET_PERIOD);
}

void karena_idler_init(struct karena_idler *idler)
{
	INIT_DELAYED_WORK(&idler->work, idler_work);
}

void karena_idler_start(struct karena_idler *idler)
{
	queue_delayed_work(karena_work_queue, &idler->work, BUSY_PERIOD);
}

void karena_idler_stop(struct karena_idler *idler)
{
	cancel_delayed_work_sync(&idler->work);
}
