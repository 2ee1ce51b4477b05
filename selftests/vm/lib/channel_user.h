/* SPDX-License-Identifier: GPL-2.0 */
/* Channels, and numbered messages that prove that they are whole, for the tests in the VM. */
#ifndef KARENA_TEST_CHANNEL_USER_H
#define KARENA_TEST_CHANNEL_USER_H

#include <karena.h>

#include "channel_payload.h"
#include "task.h"

/* With a name of its own, and mode 0644. */
struct karena_channel *channel_new(struct karena_channel_config config);
#define CHANNEL(...) channel_new((struct karena_channel_config){ __VA_ARGS__ })

struct karena_subscriber *subscriber_new(const struct karena_channel *channel,
					 struct karena_subscriber_opts how);
#define SUBSCRIBER(channel, ...) \
	subscriber_new(channel, (struct karena_subscriber_opts){ __VA_ARGS__ })

struct karena_channel_stats channel_stats_of(const struct karena_channel *channel);
struct karena_position position_of(struct karena_subscriber *subscriber);
bool channel_is_healthy(const struct karena_channel *channel);
/* No process holds a block or a view, and it is healthy. */
bool channel_is_idle(const struct karena_channel *channel);

/* In place if @number is odd, else by copy. 0 or a negative errno. */
int send_payload(struct karena_publisher *publisher, __u32 sender, __u64 number, __u32 len);
/* The next message, checked and added to @tally. 0 or a negative errno. */
int take_payload(struct karena_subscriber *subscriber, bool view, int timeout_ms,
		 struct tally *tally);

#endif /* KARENA_TEST_CHANNEL_USER_H */
