// SPDX-License-Identifier: GPL-2.0
/* What idle lanes cost a reader. Publisher and reader take turns on one CPU. */
#include "native.h"

#define LANES 256
#define MESSAGES 50000

struct busy_lane {
	struct karena_publisher *publisher;
	struct karena_subscriber *subscriber;
};

/* The others have each published a message, and then nothing. */
static struct busy_lane busy_lane_among(__u32 lanes)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE,
		    .config = { .flags = KARENA_CHANNEL_F_LANES,
				.bytes = 4 << 20,
				.max_publishers = lanes });
	struct karena_channel *channel = karena_channel__open("bench", &opts);
	struct busy_lane busy = {};
	struct karena_message message;

	check(channel && (busy.subscriber = karena_subscriber__new(channel, NULL)));
	for (__u32 i = 0; i < lanes; i++) {
		karena_publisher__free(busy.publisher);
		check((busy.publisher = karena_publisher__new(channel, NULL)));
		check(!karena_publisher__publish(busy.publisher, NULL, 0));
		check(!karena_subscriber__receive(busy.subscriber, NULL, 0, &message, 0));
	}
	make_lanes_idle(channel);
	return busy;
}

/* The worst case: each message is followed by a poll that finds nothing. */
static double reading_round(void *arg)
{
	const struct busy_lane *busy = arg;
	struct karena_message message;
	uint64_t data[8] = {};
	double start = now_ns(), both;

	for (uint64_t n = 0; n < MESSAGES; n++) {
		data[0] = n;
		check(!karena_publisher__publish(busy->publisher, data, sizeof(data)));
		check(!karena_subscriber__receive(busy->subscriber, data, 64, &message, 0));
		check(data[0] == n && !message.lost);
		check(karena_subscriber__receive(busy->subscriber, data, 64, &message, 0));
	}
	both = now_ns() - start;

	start = now_ns();
	for (uint64_t n = 0; n < MESSAGES; n++)
		check(!karena_publisher__publish(busy->publisher, data, sizeof(data)));
	both -= now_ns() - start;
	while (!karena_subscriber__receive(busy->subscriber, data, 64, &message, 0))
		continue;
	return both / MESSAGES;
}

void bench_lanes(void)
{
	static const char name[] = "native/lanes-one-of-256";
	struct busy_lane crowded, alone;

	if (!wanted(name))
		return;
	crowded = busy_lane_among(LANES);
	alone = busy_lane_among(1);
	compare(name, "ns", 3 * ROUNDS, (struct side){ reading_round, &crowded },
		(struct side){ reading_round, &alone });
}
