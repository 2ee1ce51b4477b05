// SPDX-License-Identifier: GPL-2.0
/*
 * The idler of a channel with lanes: a periodic work that makes quiet lanes idle, while there
 * are subscribers to profit. core/channel/lanes_watch.c has the protocol.
 */
#include <linux/cleanup.h>
#include <linux/sched/isolation.h>
#include <linux/sched/signal.h>

#include "channel.h"
#include "kmod/barrier.h"

/* While some lane is awake, and while none is. */
#define BUSY_PERIOD msecs_to_jiffies(25)
#define QUIET_PERIOD msecs_to_jiffies(250)

struct choice {
	const struct karena_channel *channel;
	u32 *end; /* the barrier will reach the writers of the dozing lanes before this one */
};

/* Any thread of @process may be the writer. False if the barrier cannot reach them all. */
static bool choose_process(struct pid *process, struct cpumask *cpus)
{
	struct task_struct *leader = pid_task(process, PIDTYPE_TGID), *thread;

	/* The process has ended, and left its file to another. */
	if (!leader)
		return false;
	for_each_thread(leader, thread)
	{
		int cpu = karena_barrier_cpu_of(thread);

		if (cpu < 0)
			continue;
		/* That thread may never have published, and a dozing lane costs readers little. */
		if (cpu_is_isolated(cpu))
			return false;
		cpumask_set_cpu(cpu, cpus);
	}
	return true;
}

static void choose_writers(const void *arg, struct cpumask *cpus)
{
	const struct choice *choice = arg;
	const struct karena_channel *channel = choice->channel;
	const struct lanes *lanes = &channel->host.core.lanes;
	u32 lane;
	int cpu;

	for_each_possible_cpu(cpu) {
		const struct karena_reservation *contexts =
			per_cpu_ptr(channel->cpus, cpu)->contexts;

		for (int depth = 0; depth < KARENA_CHANNEL_NESTING; depth++)
			if (lanes_is_dozing(lanes,
					    lanes_writer_lane(&contexts[depth].writer.lanes)))
				cpumask_set_cpu(cpu, cpus);
	}

	for (lane = lanes->nr_cpu_lanes; lane < lanes->nr_lanes; lane++) {
		struct pid *process = channel->processes[lane - lanes->nr_cpu_lanes];

		if (process && lanes_is_dozing(lanes, lane) && !choose_process(process, cpus))
			break;
	}
	*choice->end = lane;
}

static void idler_work(struct work_struct *work)
{
	struct karena_channel *channel = container_of(work, struct karena_channel, idler.work.work);
	const struct lanes *lanes = &channel->host.core.lanes;
	struct karena_idler *idler = &channel->idler;

	guard(mutex)(&channel->lock);
	if (idler->any_awake) {
		u32 end;

		karena_barrier(choose_writers, &(struct choice){ channel, &end });
		lanes_make_idle(lanes, end);
		/* A commit that missed its alarm is visible by now. */
		karena_waker_review(&channel->waker);
	}
	idler->any_awake = lanes_doze(lanes, &channel->host.lanes.truth);
	if (channel->nr_subscribers)
		queue_delayed_work(system_long_wq, &idler->work,
				   idler->any_awake ? BUSY_PERIOD : QUIET_PERIOD);
}

void karena_idler_init(struct karena_idler *idler)
{
	INIT_DELAYED_WORK(&idler->work, idler_work);
}

void karena_idler_start(struct karena_idler *idler)
{
	queue_delayed_work(system_long_wq, &idler->work, BUSY_PERIOD);
}

void karena_idler_stop(struct karena_idler *idler)
{
	cancel_delayed_work_sync(&idler->work);
}
