// SPDX-License-Identifier: GPL-2.0
#include "channel_user.h"

#include <errno.h>

/* So these helpers are for one thread of each process. */
static __u64 large[(8 << 20) / 8];

struct karena_channel *channel_new(struct karena_channel_config config)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL,
		    .mode = 0644, .config = config);
	struct karena_channel *channel;
	static int serial;
	char name[32];

	snprintf(name, sizeof(name), "test-%d-%d", getpid(), serial++);
	must((channel = karena_channel__open(name, &opts)));
	return channel;
}

struct karena_subscriber *subscriber_new(const struct karena_channel *channel,
					 struct karena_subscriber_opts how)
{
	how.size = sizeof(how);
	return karena_subscriber__new(channel, &how);
}

struct karena_channel_stats channel_stats_of(const struct karena_channel *channel)
{
	KARENA_OPTS(karena_channel_stats, stats);

	must(!karena_channel__stats(channel, &stats));
	return stats;
}

struct karena_position position_of(struct karena_subscriber *subscriber)
{
	KARENA_OPTS(karena_position, position);

	must(!karena_subscriber__position(subscriber, &position));
	return position;
}

bool channel_is_healthy(const struct karena_channel *channel)
{
	KARENA_OPTS(karena_channel_health, health);

	must(!karena_channel__diagnose(channel, &health));
	return health.healthy;
}

bool channel_is_idle(const struct karena_channel *channel)
{
	struct karena_channel_stats stats = channel_stats_of(channel);

	return stats.blocks_free + stats.blocks_bpf == stats.blocks && !stats.views &&
	       !stats.publishers && !stats.repairs && channel_is_healthy(channel);
}

int send_payload(struct karena_publisher *publisher, __u32 sender, __u64 number, __u32 len)
{
	void *room = number & 1 ? karena_publisher__reserve(publisher, len) : large;

	if (!room)
		return -errno;
	payload_fill(room, sender, number, len);
	return number & 1 ? karena_publisher__commit(publisher, len) :
			    karena_publisher__publish(publisher, room, len);
}

int take_payload(struct karena_subscriber *subscriber, bool view, int timeout_ms,
		 struct tally *tally)
{
	struct karena_message message;
	int err = view ? karena_subscriber__view(subscriber, &message, timeout_ms) :
			 karena_subscriber__receive(subscriber, large, sizeof(large), &message,
						    timeout_ms);

	if (err)
		return err;
	tally_add(tally, message.seq, message.lost, message.data, message.len);
	return view ? karena_subscriber__release(subscriber, &message) : 0;
}
