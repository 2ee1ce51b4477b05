/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * The count of a channel's failed publishes that subscribers read.
 *
 * A process counts its failures in its slot. The header counts those of BPF programs,
 * and of processes that have left. Nothing but a failure writes to either.
 */
#ifndef KARENA_CORE_CHANNEL_FAILED_H
#define KARENA_CORE_CHANNEL_FAILED_H

#include "common.h"

/* What publisher @slot has counted under @cause; 0 if that is junk. */
static inline u64 channel_slot_drops(const struct channel *channel, u32 slot, int cause)
{
	u64 count = READ_ONCE(channel_slot(channel, slot)->drops[cause]);

	return count <= KARENA_CHANNEL_COUNT_MAX ? count : 0;
}

/* Never too high. Too low only while channel_failed_retire() runs. */
static inline u64 channel_failed(const struct channel *channel)
{
	/* Pairs with channel_failed_retire(): what has moved here is gone from its slot. */
	u64 count = smp_load_acquire(&channel->header->failed);
	u32 slots = READ_ONCE(channel->header->nr_publisher_slots);

	for (u32 slot = 0; slot < slots; slot++)
		for (int cause = 0; cause < KARENA_DROP_CAUSES; cause++)
			count += channel_slot_drops(channel, slot, cause);
	return count;
}

/* For the module, in any context. */
static __always_inline void channel_failed_add(const struct channel *channel, u64 count)
{
	env_fetch_add(&channel->header->failed, count);
}

/* For the module: empty the @slot of a publisher that has left, into the header and @drops. */
static inline void channel_failed_retire(const struct channel *channel, u32 slot, u64 *drops)
{
	u64 sum = 0;

	for (int cause = 0; cause < KARENA_DROP_CAUSES; cause++) {
		u64 count = channel_slot_drops(channel, slot, cause);

		WRITE_ONCE(channel_slot(channel, slot)->drops[cause], 0);
		drops[cause] += count;
		sum += count;
	}
	channel_failed_add(channel, sum);
}

#endif /* KARENA_CORE_CHANNEL_FAILED_H */
