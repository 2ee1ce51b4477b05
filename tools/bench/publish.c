// SPDX-License-Identifier: GPL-2.0
/* The cost of a publish alone. Subscribers read all, on the same CPU, between timed bursts. */
#include <stdlib.h>

#include "native.h"

#define BURST 2048
#define BURSTS 200

struct topic {
	struct karena_publisher *publisher;
	struct karena_subscriber *subscribers[80];
	int count;
	uint64_t next;
	double bytes;
};

static struct topic *topic_new(int subscribers, __u32 capacity)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE,
		    .config = { .capacity = capacity, .max_subscribers = 80 });
	KARENA_OPTS(karena_channel_info, info);
	struct karena_channel *channel = karena_channel__open("bench", &opts);
	struct topic *topic = calloc(1, sizeof(*topic));

	check(channel && topic && (topic->publisher = karena_publisher__new(channel, NULL)));
	while (topic->count < subscribers)
		check((topic->subscribers[topic->count++] = karena_subscriber__new(channel, NULL)));
	check(!karena_channel__info(channel, NULL, &info));
	topic->bytes = info.geometry.bytes;
	return topic;
}

static double publish_round(void *arg)
{
	struct topic *topic = arg;
	struct karena_message message;
	uint64_t data[8] = {};
	double spent = 0;

	for (int burst = 0; burst < BURSTS; burst++, topic->next += BURST) {
		double start = now_ns();

		for (int i = 0; i < BURST; i++) {
			data[0] = topic->next + i;
			check(!karena_publisher__publish(topic->publisher, data, sizeof(data)));
		}
		spent += now_ns() - start;
		for (int s = 0; s < topic->count; s++)
			for (int i = 0; i < BURST; i++)
				check(!karena_subscriber__receive(topic->subscribers[s], data,
								  sizeof(data), &message, 0) &&
				      data[0] == topic->next + i);
	}
	return spent / (BURST * BURSTS);
}

static double locked_add_round(void *unused)
{
	static uint64_t counter;
	double start = now_ns();

	for (int i = 0; i < BURST * BURSTS; i++)
		__atomic_fetch_add(&counter, 1, __ATOMIC_SEQ_CST);
	return (now_ns() - start) / (BURST * BURSTS);
}

void bench_publish(void)
{
	struct side one = { publish_round, topic_new(1, 4096) };
	struct side eight = { publish_round, topic_new(8, 4096) };
	struct topic *large = topic_new(1, 65536);

	compare("native/publish-8sub", "ns", 3 * ROUNDS, eight, one);
	compare("native/publish-limit", "ns", 3 * ROUNDS, one, (struct side){ locked_add_round });
	compare("scale/publish-10x-subscribers", "ns", 3,
		(struct side){ publish_round, topic_new(80, 4096) }, eight);
	compare("scale/publish-16x-ring", "ns", ROUNDS, (struct side){ publish_round, large }, one);
	emit("scale/channel-memory-16x-ring", "bytes", large->bytes,
	     ((struct topic *)one.arg)->bytes);
}
