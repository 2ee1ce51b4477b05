/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * The handshake by which no wake-up is lost. The module asks, in the channel's header,
 * to be told of a message; a publisher answers in channel_must_wake(). Each side writes,
 * fences and then reads what the other writes:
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
 * waiting == 1. The module runs one of these functions at a time for each channel.
 */
#ifndef KARENA_CORE_CHANNEL_WAKE_H
#define KARENA_CORE_CHANNEL_WAKE_H

#include "ordered.h"

/* Where a subscriber is, by its own word, and the head. False if the channel is damaged. */
static inline bool channel_wake_look(const struct channel *channel,
				     const struct karena_subscriber_page *page, u64 *cursor,
				     u64 *head)
{
	*cursor = READ_ONCE(page->next_seq);
	/* The cursor first: then a sound one is never past the head. */
	smp_rmb();
	return channel_find_head(channel, head);
}

/*
 * Ask to be told of message @seq, beside what is asked already. Returns the head: if that
 * is past @seq, the message's publisher may not have seen the request.
 */
static inline u64 channel_wake_ask(const struct channel *channel, u64 seq)
{
	struct karena_channel_header *header = channel->header;

	if (!READ_ONCE(header->waiting) || seq_before(seq, READ_ONCE(header->wake_seq)))
		WRITE_ONCE(header->wake_seq, seq);
	WRITE_ONCE(header->waiting, 1);
	/* Pairs with the CAS before channel_must_wake(). */
	smp_mb();
	return channel_head(channel);
}

/* Withdraw all requests. Those that still matter must then be made again. */
static inline void channel_wake_withdraw(const struct channel *channel)
{
	WRITE_ONCE(channel->header->waiting, 0);
}

#endif /* KARENA_CORE_CHANNEL_WAKE_H */
