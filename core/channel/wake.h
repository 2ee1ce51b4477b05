/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * The handshake by which no wake-up is lost. The module asks, in the channel's header,
 * to be told of a message, and a publisher answers by calling it. Each side writes,
 * fences and then reads what the other writes. In an ordered channel:
 *
 *   module, for a subscriber at 7        publisher
 *   finds the head at 7
 *                                        commits message 7, which is a fence
 *                                        reads waiting == 0, and tells nobody
 *   writes wake_seq = 7, waiting = 1
 *   fences
 *   finds the head at 8, and wakes
 *
 * Had the module's second look come before the commit, the publisher would have read
 * waiting == 1. lanes_watch.c says what differs with lanes. The module works on one watch of a
 * channel at a time.
 */
#ifndef KARENA_CORE_CHANNEL_WAKE_H
#define KARENA_CORE_CHANNEL_WAKE_H

#include "common.h"

/* The module's view of the messages that one subscriber reads. A form may add to it. */
struct channel_watch {
	const struct channel *channel;
	u32 width; /* heads that the latest look at it had to read, if more than one */
	u64 start; /* the subscriber begins at this message or later */
};

/* Can a commit have missed the request that was just made? */
enum channel_doubt {
	CHANNEL_SURE,
	CHANNEL_LOOK_LATER, /* only one that is stopped half-way */
	CHANNEL_LOOK_SOON,
};

/* Where a subscriber is, by its own word, and the head. False if the channel is damaged. */
bool channel_wake_look(struct channel_watch *watch, const struct karena_subscriber_page *page,
		       u64 *cursor, u64 *head);

/* Withdraw all requests. Those that still matter must then be made again. */
static inline void channel_wake_withdraw(const struct channel *channel)
{
	WRITE_ONCE(channel->header->waiting, 0);
}

#endif /* KARENA_CORE_CHANNEL_WAKE_H */
