// SPDX-License-Identifier: GPL-2.0
/*
 * The module's part in a channel with lanes: buffers for long reservations, and the idler,
 * a periodic work that makes quiet lanes idle while there are subscribers to profit.
 */
#include <linux/cleanup.h>
#include <linux/percpu.h>
#include <linux/rcupdate.h>
#include <linux/slab.h>

#include "channel.h"

/* A path and a kilobyte beside it: what BPF programs reserve for bpf_d_path(). */
#define SMALL_ASIDE (5U << 10)

/* While some lane is awake, and while none is. */
#define BUSY_PERIOD msecs_to_jiffies(25)
#define QUIET_PERIOD msecs_to_jiffies(250)

/* Returns the bytes of both kinds of buffer. */
static u64 plan_asides(struct karena_asides asides[2],
		       const struct karena_channel_geometry *geometry)
{
	const struct karena_channel_config *config = &geometry->config;
	u32 contexts = geometry->nr_cpus * KARENA_CHANNEL_NESTING;
	u64 bytes = 0;

	asides[0].size = min(config->max_size, SMALL_ASIDE);
	asides[0].count = min(2 * geometry->nr_cpus + KARENA_CHANNEL_NESTING, contexts);
	asides[1].size = config->max_size;
	asides[1].count = config->max_size > SMALL_ASIDE ? min(config->max_writers, contexts) : 0;
	for (int i = 0; i < 2; i++) {
		asides[i].stride = sizeof(struct karena_aside) + L1_CACHE_ALIGN(asides[i].size);
		bytes += asides[i].count * asides[i].stride;
	}
	return bytes;
}

struct karena_aside *karena_aside_get(struct karena_lanes *lanes, u32 lane, u32 size)
{
	for (int kind = size > lanes->asides[0].size; kind < 2; kind++) {
		const struct karena_asides *asides = &lanes->asides[kind];

		for (u32 i = 0; i < asides->count; i++) {
			struct karena_aside *aside;

			aside = (void *)(asides->first +
					 (lane + i) % asides->count * asides->stride);
			if (!test_and_set_bit_lock(0, &aside->taken))
				return aside;
		}
	}
	return NULL;
}

u64 karena_lanes_footprint(const struct karena_channel_geometry *geometry)
{
	struct karena_asides asides[2];

	if (!channel_has_lanes(geometry))
		return 0;
	return plan_asides(asides, geometry) +
	       KARENA_NR_LANES(geometry) * sizeof(struct lanes_fact);
}

/*
 * An RCU grace period is the barrier on each CPU that lanes_settle() needs, as it is for
 * membarrier(). A nohz_full CPU that stays in userspace passes none; there we count on its
 * stores not taking a whole period to become visible.
 */
static void idle_lanes(struct karena_lanes *lanes)
{
	if (lanes->dozing) {
		if (!poll_state_synchronize_rcu(lanes->barrier))
			return;
		lanes_settle(&lanes->core);
		/* A commit that missed its alarm is visible by now. */
		karena_waker_sweep(&lanes->channel->waker);
	}
	lanes->dozing = lanes_doze(&lanes->core, &lanes->truth);
	if (lanes->dozing)
		lanes->barrier = start_poll_synchronize_rcu();
}

static void idler(struct work_struct *work)
{
	struct karena_lanes *lanes = container_of(work, struct karena_lanes, idler.work);
	struct karena_channel *channel = lanes->channel;

	guard(mutex)(&channel->lock);
	idle_lanes(lanes);
	if (channel->nr_subscribers)
		queue_delayed_work(system_long_wq, &lanes->idler,
				   lanes->dozing ? BUSY_PERIOD : QUIET_PERIOD);
}

int karena_lanes_create(struct karena_channel *channel)
{
	const struct karena_channel_geometry *geometry = &channel->core.geometry;
	struct karena_lanes *lanes = kzalloc(sizeof(*lanes), GFP_KERNEL_ACCOUNT);
	struct karena_asides *asides;

	if (!lanes)
		return -ENOMEM;
	channel->lanes = lanes;
	lanes->channel = channel;
	INIT_DELAYED_WORK(&lanes->idler, idler);
	lanes_attach(&lanes->core, geometry, channel->core.header, channel->core.control);
	lanes_format(&lanes->core, geometry);

	asides = lanes->asides;
	lanes->truth.publishers = (const u64 *)channel->publishers;
	lanes->truth.facts = kvcalloc(lanes->core.nr_lanes, sizeof(*lanes->truth.facts),
				      GFP_KERNEL_ACCOUNT);
	if (!lanes->truth.facts ||
	    karena_region_alloc(&lanes->asides_region, plan_asides(asides, geometry)))
		return -ENOMEM;
	asides[0].first = lanes->asides_region.base;
	asides[1].first = asides[0].first + asides[0].count * asides[0].stride;
	return 0;
}

void karena_lanes_free(struct karena_lanes *lanes)
{
	if (!lanes)
		return;
	cancel_delayed_work_sync(&lanes->idler);
	karena_region_free(&lanes->asides_region);
	kvfree(lanes->truth.facts);
	kfree(lanes);
}

struct lanes_watch *karena_lanes_subscribe(struct karena_lanes *lanes,
					   struct karena_channel_subscribe *request)
{
	const struct lanes *core = &lanes->core;
	struct lanes_watch *watch;

	if (!(request->flags & KARENA_SUBSCRIBE_F_LANES))
		return ERR_PTR(karena_released_refuse_lanes());
	if ((request->flags & KARENA_SUBSCRIBE_F_MERGE) && !lanes_are_timed(core))
		return ERR_PTR(-EOPNOTSUPP);
	if ((request->flags & KARENA_SUBSCRIBE_F_RESUME) && request->seq != core->first_seq)
		return ERR_PTR(-EOPNOTSUPP);

	watch = kvzalloc(sizeof(*watch) + lanes_watch_bytes(core), GFP_KERNEL_ACCOUNT);
	if (!watch)
		return ERR_PTR(-ENOMEM);
	lanes_watch_init(watch, core, lanes_share_of(request), watch + 1);
	lanes_watch_poll(watch);
	if (watch->damaged) {
		kvfree(watch);
		return ERR_PTR(-EUCLEAN);
	}
	request->seq = core->first_seq + watch->total;
	queue_delayed_work(system_long_wq, &lanes->idler, BUSY_PERIOD);
	return watch;
}

void karena_lanes_lag(struct karena_lanes *lanes, struct lanes_share share,
		      struct karena_subscriber_stats *stats)
{
	u64 head = lanes->core.first_seq + lanes_total(&lanes->core, share);

	if (!seq_before(stats->next_seq, head))
		return;
	stats->lag = head - stats->next_seq;
	/* Its place in each lane is its own secret, so this is the least that it can be. */
	stats->overrun = stats->lag -
			 min(stats->lag, lanes_kept(&lanes->core, &lanes->truth, share));
}

void karena_lanes_repair(struct karena_lanes *lanes)
{
	int cpu;

	/* Junk cannot have reached the counts that the CPUs keep for themselves. */
	for_each_possible_cpu(cpu) {
		const struct karena_channel_cpu *own = per_cpu_ptr(lanes->channel->cpus, cpu);

		for (int i = 0; i < KARENA_CHANNEL_NESTING; i++) {
			const struct lanes_writer *writer = &own->contexts[i].lane;
			struct lanes_fact *fact = &lanes->truth.facts[lanes_writer_lane(writer)];

			fact->head = max(fact->head, READ_ONCE(writer->count));
		}
	}
	lanes_repair(&lanes->core, &lanes->truth);
}
