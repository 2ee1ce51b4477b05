/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* What subscriber.c, which makes subscribers, shares with receive.c, which reads with them. */
#ifndef KARENA_LIB_CHANNEL_SUBSCRIBER_H
#define KARENA_LIB_CHANNEL_SUBSCRIBER_H

#include "internal.h"

struct view {
	/* Which message it has, so that a stale copy of that cannot release a later one. */
	u64 seq;
	u32 lane;
	/* For a form that has no views in place; NULL until then. */
	u32 room;
	void *copy;
};

struct karena_subscriber {
	struct channel_reader *reader;
	struct member member;
	struct karena_channel_subscribe request;
	struct channel_callback callback;
	karena_lost_fn lost_cb;
	u8 *staging; /* what the callback sees; NULL until its first use */
	size_t staging_room;
	bool in_callback;
	int flush_result; /* what the end of the reader's flush gives */
	bool wants_losses;
	bool asks_for_failures; /* the module has no count of them in the header */
	/* Values of the channel's count of failed publishes. */
	u64 failed_at_join;
	u64 failed_at_flush;
	u64 failed_seen;
	u64 failed_reported;
	struct view views[KARENA_CHANNEL_MAX_VIEWS];
};

int subscriber_rejoin(struct karena_subscriber *subscriber);
/* The channel's count of failed publishes. That may dip for a moment, but this never does. */
u64 subscriber_failures(struct karena_subscriber *subscriber);

/* In a forked child, take a slot of its own. */
static __always_inline int subscriber_make_ours(struct karena_subscriber *subscriber)
{
	return likely(*subscriber->member.ours) ? 0 : subscriber_rejoin(subscriber);
}

static inline const struct channel_form *subscriber_form(const struct karena_subscriber *subscriber)
{
	return channel_form_of(&subscriber->member.channel.geometry.config);
}

#endif /* KARENA_LIB_CHANNEL_SUBSCRIBER_H */
