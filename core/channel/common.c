// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* A channel's header, and its subscribers' pages. */
#include "form.h"

static_assert(sizeof(struct karena_channel_header) <= 4096, "the header is one page");
static_assert(__builtin_offsetof(struct karena_channel_header, waiting) % 64 == 0,
	      "arming must not disturb the line that idle readers poll");

void channel_attach(struct channel *channel, const struct karena_channel_geometry *geometry,
		    void *front, void *shared)
{
	channel->geometry = *geometry;
	channel->form = channel_form_of(&geometry->config);
	channel->shared = shared;
	channel->header = front;
}

void channel_format_header(const struct channel *channel)
{
	channel->header->magic = KARENA_CHANNEL_MAGIC;
	channel->header->version = channel->form->version;
	channel->header->geometry = channel->geometry;
}

void channel_set_schema(const struct channel *channel, const struct karena_schema *schema)
{
	channel->header->schema = *schema;
	/* Pairs with channel_has_schema(), and with processes that read the header. */
	smp_store_release(&channel->header->has_schema, 1);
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
	smp_store_release(&header->nr_grants, nr_grants); /* to pop_unviewed() */

	WRITE_ONCE(page->next_seq, 0);
	WRITE_ONCE(page->received, 0);
	WRITE_ONCE(page->lost, 0);
}

void channel_reader_join(struct channel_reader *reader, struct karena_subscriber_page *page,
			 const struct karena_channel_subscribe *how)
{
	reader->page = page;
	reader->granted = how->granted;
	reader->held = 0;
	WRITE_ONCE(page->received, reader->received);
	WRITE_ONCE(page->lost, reader->lost);
	WRITE_ONCE(page->next_seq, reader->next_seq);
}

int channel_release(struct channel_reader *reader, u32 view)
{
	u32 index = view - 1;

	if (index >= KARENA_CHANNEL_MAX_VIEWS || !(reader->held >> index & 1))
		return -EINVAL;
	reader->held &= ~(1ULL << index);
	channel_announce_view(reader, index, 0);
	return 0;
}

bool channel_wake_look(struct channel_watch *watch, const struct karena_subscriber_page *page,
		       u64 *cursor, u64 *head)
{
	*cursor = READ_ONCE(page->next_seq);
	/* The cursor first: then a sound one is never past the head. */
	smp_rmb();
	return watch->channel->form->find_head(watch, head);
}
