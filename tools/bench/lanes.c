// SPDX-License-Identifier: GPL-2.0
/* Lanes beside themselves: when they are many, merged, overrun, or short of memory. */
#include "native.h"

#define LANES 256
#define MESSAGES 50000

struct busy_lane {
	struct karena_publisher *publisher;
	struct karena_subscriber *subscriber;
};

/* Publisher and reader take turns on one CPU. The others have each published a message, and then nothing. */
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

static void bench_idle_lanes(void)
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

#define MERGED 64
#define BATCH 64

struct crowd {
	struct karena_publisher *publishers[MERGED];
	struct karena_subscriber *subscriber;
	unsigned int count; /* of publishers */
	uint64_t sent;
};

static void crowd_init(struct crowd *crowd, struct karena_channel_config config, __u32 flags)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE, .config = config);
	KARENA_OPTS(karena_subscriber_opts, how, .flags = flags);
	struct karena_channel *channel = karena_channel__open("bench", &opts);

	check(channel && (crowd->subscriber = karena_subscriber__new(channel, &how)));
	for (unsigned int i = 0; i < crowd->count; i++)
		check((crowd->publishers[i] = karena_publisher__new(channel, NULL)));
}

/* Each from a lane that is chosen at random, which is a merge's worst case. */
static void crowd_send(struct crowd *crowd, unsigned int messages)
{
	uint64_t data[8] = {};

	while (messages--)
		check(!karena_publisher__publish(crowd->publishers[pick(crowd->sent++, MERGED)],
						 data, sizeof(data)));
}

/* Returns the nanoseconds that it takes. */
static double crowd_read(struct crowd *crowd, int wanted)
{
	struct karena_message messages[BATCH];
	uint64_t buffer[BATCH * 8];
	double start = now_ns();

	for (int count; wanted > 0; wanted -= count) {
		count = karena_subscriber__receive_batch(crowd->subscriber, buffer, sizeof(buffer),
							 messages, wanted < BATCH ? wanted : BATCH,
							 0);
		check(count > 0 && messages[count - 1].len == 64 && !messages[count - 1].flags);
	}
	return now_ns() - start;
}

static double backlog_round(void *crowd)
{
	crowd_send(crowd, MESSAGES);
	return crowd_read(crowd, MESSAGES) / MESSAGES;
}

/* The publishers are four times as fast as the reader. */
static double overrun_round(void *crowd)
{
	double spent = 0;

	for (int i = 0; i < 1000; i++) {
		crowd_send(crowd, 4 * BATCH);
		spent += crowd_read(crowd, BATCH);
	}
	return spent / (1000 * BATCH);
}

/* As far behind as an overrun reader is, so that it meets the same caches; but it loses nothing. */
static double trailing_round(void *arg)
{
	struct crowd *crowd = arg;
	double spent = 0;

	if (!crowd->sent)
		crowd_send(crowd, 3 * MESSAGES);
	for (int i = 0; i < 1000; i++) {
		crowd_send(crowd, BATCH);
		spent += crowd_read(crowd, BATCH);
	}
	return spent / (1000 * BATCH);
}

static void bench_merge(const char *name, double (*round)(void *crowd),
			double (*peer_round)(void *crowd), __u32 peer_flags)
{
	struct karena_channel_config config = {
		.flags = KARENA_CHANNEL_F_LANES | KARENA_CHANNEL_F_TIME,
		.bytes = 16 << 20,
		.max_publishers = MERGED,
	};
	struct crowd ours = { .count = MERGED }, peer = ours;

	if (!wanted(name))
		return;
	crowd_init(&ours, config, KARENA_SUBSCRIBE_F_MERGE);
	crowd_init(&peer, config, peer_flags);
	compare(name, "ns", 3 * ROUNDS, (struct side){ round, &ours },
		(struct side){ peer_round, &peer });
}

static void flood(void *arg, unsigned int index)
{
	struct crowd *crowd = arg;
	uint64_t data[32] = {};

	for (int n = 0; n < MESSAGES; n++)
		check(!karena_publisher__publish(crowd->publishers[index], data, sizeof(data)));
}

static double flood_round(void *crowd)
{
	return in_parallel(2, flood, crowd) / MESSAGES;
}

static void bench_small_pool(void)
{
	static const char name[] = "native/lanes-small-pool";
	struct karena_channel_config config = { .bytes = 1 << 20, .max_size = 256 };
	struct crowd ours = { .count = 2 }, peer = ours;

	if (!wanted(name))
		return;
	crowd_init(&peer, config, 0);
	config.flags = KARENA_CHANNEL_F_LANES;
	lay_out_channels_for(64);
	crowd_init(&ours, config, 0);
	lay_out_channels_for(0);
	compare(name, "ns", 3 * ROUNDS, (struct side){ flood_round, &ours },
		(struct side){ flood_round, &peer });
}

void bench_lanes(void)
{
	bench_idle_lanes();
	bench_merge("native/lanes-merge-64", backlog_round, backlog_round, 0);
	bench_merge("native/lanes-merge-overrun", overrun_round, trailing_round,
		    KARENA_SUBSCRIBE_F_MERGE);
	bench_small_pool();
}
