// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Setting up a channel's region, and its header's table of views. */
#include "ordered.h"

static_assert(sizeof(struct karena_channel_header) <= 4096, "the header is one page");
static_assert(__builtin_offsetof(struct karena_channel_header, waiting) % 64 == 0,
	      "arming must not disturb the line that idle readers poll");

void channel_attach(struct channel *channel, const struct karena_channel_geometry *geometry,
		    void *front, void *shared)
{
	channel->geometry = *geometry;
	channel->header = front;
	channel->control = shared;
	channel->blocks = channel_shared(channel, geometry->blocks_offset);
	channel->ring = channel_shared(channel, geometry->ring_offset);
	channel->mask = geometry->config.capacity - 1;
	channel->shift = ilog2(geometry->config.capacity);
	channel->small_max = geometry->tiers[0].max_size;
}

void channel_format(const struct channel *channel)
{
	const struct karena_channel_geometry *geometry = &channel->geometry;
	u64 head = geometry->config.first_seq;

	channel->header->magic = KARENA_CHANNEL_MAGIC;
	channel->header->version = KARENA_CHANNEL_VERSION;
	channel->header->geometry = *geometry;
	channel->control->hint = head;
	channel->control->anchor = head;
	for (u32 i = 0; i < geometry->nr_tiers; i++)
		channel->control->tiers[i].cutoff = head;
	for (u32 i = 0; i < geometry->nr_blocks; i++)
		channel->blocks[i] = (struct karena_channel_block){ .floor = head, .end = head };
	for (u64 seq = head - geometry->config.capacity; seq != head; seq++) {
		*channel_entry(channel, seq) = channel_make_entry(channel, seq, CHANNEL_NOWHERE);
		env_yield();
	}
}

u64 channel_grant(const struct channel *channel, u32 slot, u32 count)
{
	struct karena_channel_header *header = channel->header;
	u64 granted = 0;

	for (u32 view = 0; count && view < channel->geometry.config.max_views; view++) {
		if (!READ_ONCE(header->grants[view])) {
			granted |= 1ULL << view;
			count--;
		}
	}
	if (count)
		return 0;

	/* The subscriber's fence, after it announces a view, also orders these. */
	for (u32 view = 0; view < KARENA_CHANNEL_MAX_VIEWS; view++) {
		if (!(granted >> view & 1))
			continue;
		WRITE_ONCE(header->grants[view], slot + 1);
		if (view >= READ_ONCE(header->nr_grants))
			WRITE_ONCE(header->nr_grants, view + 1);
	}
	return granted;
}

void channel_revoke(const struct channel *channel, u32 slot)
{
	struct karena_subscriber_page *page = channel_page(channel, slot);
	struct karena_channel_header *header = channel->header;
	u32 nr_grants = 0;

	/* Each release puts the subscriber's reads before the reuse of what it viewed. */
	for (u32 view = 0; view < KARENA_CHANNEL_MAX_VIEWS; view++) {
		u32 grant = READ_ONCE(header->grants[view]);

		if (grant == slot + 1)
			smp_store_release(&header->grants[view], 0); /* to viewed_block() */
		else if (grant)
			nr_grants = view + 1;
		smp_store_release(&page->views[view], 0); /* to viewed_block() */
	}
	smp_store_release(&header->nr_grants, nr_grants); /* to find_unviewed() */

	WRITE_ONCE(page->next_seq, 0);
	WRITE_ONCE(page->received, 0);
	WRITE_ONCE(page->lost, 0);
}
