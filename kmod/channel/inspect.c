// SPDX-License-Identifier: GPL-2.0
/* The ioctls that any file of a channel has: information and health. */
#include <linux/cleanup.h>
#include <linux/percpu.h>
#include <linux/pid.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>

#include "channel.h"
#include "core/channel/failed.h"

/* More messages than this in one subscription are taken for junk in the head. */
#define MOST_CREDIBLE (1ULL << 48)

static long ioctl_info(struct karena_channel_file *file, void __user *arg)
{
	const struct channel *core = karena_channel_core(karena_channel_of(&file->role));
	struct karena_channel_info info;
	int err = karena_arg_in(&info, geometry, arg);

	if (err)
		return err;
	if (info.reserved)
		return -EINVAL;
	info.version = core->form->version;
	info.rights = file->rights;
	info.created = file->created;
	info.geometry = core->geometry;
	karena_released_adapt_info(file, &info);
	return karena_arg_out(arg, &info);
}

static void count_drops(const struct karena_channel *channel, struct karena_channel_stats *stats)
{
	unsigned int slot;
	int cpu;

	for (int cause = 0; cause < KARENA_DROP_CAUSES; cause++) {
		stats->drops[cause] += channel->past_drops[cause];
		for_each_set_bit(slot, channel->publishers, KARENA_CHANNEL_MAX_PUBLISHERS)
			stats->drops[cause] += channel_slot_drops(karena_channel_core(channel),
								  slot, cause);
		for_each_possible_cpu(cpu)
			stats->drops[cause] +=
				READ_ONCE(per_cpu_ptr(channel->cpus, cpu)->drops[cause]);
		stats->dropped += stats->drops[cause];
	}
}

static void describe_subscriber(struct karena_channel *channel,
				const struct karena_subscriber *subscriber,
				struct karena_subscriber_stats *stats)
{
	const struct channel *core = karena_channel_core(channel);
	const struct karena_subscriber_page *page = channel_page(core, subscriber->slot);

	*stats = (struct karena_subscriber_stats){
		.size = stats->size,
		.id = subscriber->slot + 1,
		.pid = pid_vnr(subscriber->pid),
		.views = hweight64(subscriber->granted),
		.received = READ_ONCE(page->received),
		/* Pairs with channel_count_lost(). */
		.lost = smp_load_acquire(&page->lost),
	};
	stats->next_seq = READ_ONCE(page->next_seq);
	memcpy(stats->comm, subscriber->comm, sizeof(stats->comm));
	for (u32 view = 0; view < KARENA_CHANNEL_MAX_VIEWS; view++)
		stats->views_held += (subscriber->granted >> view & 1) &&
				     READ_ONCE(page->views[view]);
	core->form->lag(&channel->host, subscriber->sleeper.watch, stats);
}

u64 karena_channel_published(struct karena_channel *channel)
{
	struct karena_channel_stats stats = {};

	lockdep_assert_held(&channel->lock);
	karena_channel_form(channel)->census(&channel->host, &stats);
	return stats.published;
}

/*
 * What it has yet to find gone is lost all the same. The counts are its own, so it is believed only
 * as far as messages have been published since it joined, and can take nothing back.
 */
void karena_channel_count_losses(struct karena_channel *channel,
				 struct karena_subscriber *subscriber, u64 published)
{
	const struct channel *core = karena_channel_core(channel);
	u64 most = published - subscriber->published_before, moved, lost;
	struct karena_subscriber_stats stats = {};

	lockdep_assert_held(&channel->lock);
	if (most > MOST_CREDIBLE)
		return;
	describe_subscriber(channel, subscriber, &stats);
	/* The cursor again, after the head: it may have kept up while we were preempted. */
	smp_rmb();
	moved = READ_ONCE(channel_page(core, subscriber->slot)->next_seq) - stats.next_seq;
	lost = min(stats.lost + stats.overrun - min(stats.overrun, moved), most);
	if (lost <= subscriber->counted)
		return;
	channel->lost += lost - subscriber->counted;
	subscriber->counted = lost;
}

/* On lanes each subscriber takes a walk of the pool, so the lock is let go in between. */
static u64 count_losses(struct karena_channel *channel, u64 published)
{
	u32 slots = karena_channel_core(channel)->geometry.config.max_subscribers;

	for (u32 slot = 0; slot < slots && !fatal_signal_pending(current); slot++) {
		cond_resched();
		guard(mutex)(&channel->lock);
		if (channel->subscribers[slot])
			karena_channel_count_losses(channel, channel->subscribers[slot], published);
	}
	guard(mutex)(&channel->lock);
	return channel->lost;
}

static void gather_stats(struct karena_channel *channel, struct karena_channel_stats *stats)
{
	const struct karena_channel_config *config = &karena_channel_core(channel)->geometry.config;

	*stats = (struct karena_channel_stats){ .size = stats->size };
	stats->wakeups = karena_waker_wakeups(&channel->waker);

	guard(mutex)(&channel->lock);
	stats->publishers = bitmap_weight(channel->publishers, KARENA_CHANNEL_MAX_PUBLISHERS);
	for (u32 slot = 0; slot < config->max_subscribers; slot++) {
		if (channel->subscribers[slot]) {
			stats->subscribers++;
			stats->views += hweight64(channel->subscribers[slot]->granted);
		}
	}
	stats->repairs = karena_channel_core(channel)->header->repairs;
	count_drops(channel, stats);
	karena_channel_form(channel)->census(&channel->host, stats);
}

static long ioctl_stats(struct karena_channel *channel, void __user *arg)
{
	struct karena_channel_stats stats;
	int err = karena_arg_in(&stats, blocks_publishers, arg);

	if (err)
		return err;
	gather_stats(channel, &stats);
	stats.lost = count_losses(channel, stats.published);
	return karena_arg_out(arg, &stats);
}

static int next_subscriber(struct karena_channel *channel, struct karena_subscriber_stats *stats)
{
	u32 slots = karena_channel_core(channel)->geometry.config.max_subscribers;

	guard(mutex)(&channel->lock);
	for (u32 slot = stats->id; slot < slots; slot++) {
		const struct karena_subscriber *subscriber;

		subscriber = channel->subscribers[array_index_nospec(slot, slots)];
		if (subscriber) {
			describe_subscriber(channel, subscriber, stats);
			return 0;
		}
	}
	return -ENOENT;
}

static long ioctl_next_subscriber(struct karena_channel *channel, void __user *arg)
{
	struct karena_subscriber_stats stats;
	int err = karena_arg_in(&stats, comm, arg);

	if (err)
		return err;
	err = next_subscriber(channel, &stats);
	if (err)
		return err;
	return karena_arg_out(arg, &stats);
}

static void check(struct karena_channel *channel, bool repair, struct karena_channel_health *health)
{
	const struct channel *core = karena_channel_core(channel);

	guard(mutex)(&channel->lock);
	core->form->diagnose(&channel->host, health);
	if (!repair || health->healthy)
		return;
	core->form->repair(&channel->host);
	for (u32 slot = 0; slot < core->geometry.config.max_subscribers; slot++)
		if (channel->subscribers[slot])
			karena_sleeper_kick(&channel->subscribers[slot]->sleeper);
}

static long ioctl_check(struct karena_channel *channel, bool repair, void __user *arg)
{
	struct karena_channel_health health;
	int err = karena_arg_in(&health, reserved, arg);

	if (err)
		return err;
	check(channel, repair, &health);
	return karena_arg_out(arg, &health);
}

long karena_channel_ioctl(struct karena_role *role, unsigned int cmd, void __user *arg)
{
	struct karena_channel_file *file = container_of(role, struct karena_channel_file, role);
	struct karena_channel *channel = karena_channel_of(role);

	switch (cmd) {
	case KARENA_IOC_CHANNEL_INFO:
		return ioctl_info(file, arg);
	case KARENA_IOC_CHANNEL_STATS:
		return ioctl_stats(channel, arg);
	case KARENA_IOC_CHANNEL_NEXT_SUBSCRIBER:
		return ioctl_next_subscriber(channel, arg);
	case KARENA_IOC_CHANNEL_DIAGNOSE:
		return ioctl_check(channel, false, arg);
	case KARENA_IOC_CHANNEL_REPAIR:
		return file->rights & KARENA_RIGHT_OWN ? ioctl_check(channel, true, arg) : -EPERM;
	}
	return karena_schema_ioctl(file, cmd, arg);
}
