/* SPDX-License-Identifier: GPL-2.0 */
/* What a channel with lanes has in the module, beyond what all channels have. */
#ifndef KARENA_KMOD_LANES_H
#define KARENA_KMOD_LANES_H

#include <linux/workqueue.h>

#include "core/channel/lanes.h"
#include "kmod/region.h"

struct karena_channel;

/* A buffer for a BPF program's reservation that does not fit in its lane's block. */
struct karena_aside {
	unsigned long taken;
	u8 bytes[] ____cacheline_aligned;
};

/* Equal buffers. */
struct karena_asides {
	u8 *first;
	size_t stride;
	u32 count;
	u32 size;
};

struct karena_lanes {
	struct lanes core;
	struct karena_asides asides[2]; /* the small and the large */
	struct karena_region asides_region;
	struct karena_channel *channel;

	/* Under the channel's lock. */
	struct lanes_truth truth;
	struct delayed_work idler;
	unsigned long barrier; /* the RCU grace period that dozing lanes wait for */
	bool dozing;
};

/* Kernel memory that lanes take beside the region; 0 if @geometry has none. */
u64 karena_lanes_footprint(const struct karena_channel_geometry *geometry);
/* Format @channel's region, and set channel->lanes even if this then fails. */
int karena_lanes_create(struct karena_channel *channel);
void karena_lanes_free(struct karena_lanes *lanes);

/* The next three are for a holder of the channel's lock. */

/* Check a subscriber's @request, and make the watch for its sleeper. Free it with kvfree(). */
struct lanes_watch *karena_lanes_subscribe(struct karena_lanes *lanes,
					   struct karena_channel_subscribe *request);
/* Fill in the lag and overrun of a subscriber that has @share. */
void karena_lanes_lag(struct karena_lanes *lanes, struct lanes_share share,
		      struct karena_subscriber_stats *stats);
void karena_lanes_repair(struct karena_lanes *lanes);

/* For any context. NULL if all that are large enough are taken. @lane spreads the callers. */
struct karena_aside *karena_aside_get(struct karena_lanes *lanes, u32 lane, u32 size);

static inline void karena_aside_put(struct karena_aside *aside)
{
	clear_bit_unlock(0, &aside->taken);
}

#endif /* KARENA_KMOD_LANES_H */
