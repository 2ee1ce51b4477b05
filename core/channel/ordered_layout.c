// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Setting up an ordered channel's region. */
#include "ordered.h"

void ordered_attach(struct ordered *ordered, const struct karena_channel_geometry *geometry,
		    void *front, void *shared)
{
	channel_attach(&ordered->channel, geometry, front, shared);
	ordered->control = shared;
	ordered->blocks = channel_shared(&ordered->channel, geometry->blocks_offset);
	ordered->ring = channel_shared(&ordered->channel, geometry->ring_offset);
	ordered->mask = geometry->config.capacity - 1;
	ordered->shift = ilog2(geometry->config.capacity);
	ordered->small_max = geometry->tiers[0].max_size;
}

void ordered_format(const struct ordered *ordered)
{
	const struct karena_channel_geometry *geometry = &ordered->channel.geometry;
	u64 head = geometry->config.first_seq;

	channel_format_header(&ordered->channel);
	ordered->control->hint = head;
	ordered->control->anchor = head;
	for (u32 i = 0; i < geometry->nr_tiers; i++)
		ordered->control->tiers[i].cutoff = head;
	for (u32 i = 0; i < geometry->nr_blocks; i++)
		ordered->blocks[i] = (struct karena_channel_block){ .floor = head, .end = head };
	for (u64 seq = head - geometry->config.capacity; seq != head; seq++) {
		*ordered_entry(ordered, seq) = ordered_make_entry(ordered, seq, ORDERED_NOWHERE);
		env_yield();
	}
}
