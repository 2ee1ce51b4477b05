// SPDX-License-Identifier: GPL-2.0
/* A channel with lanes of any geometry, with operations on it and junk in its shared part. */
#include <assert.h>
#include <stdlib.h>

#include "core/channel/ordered.h"
#include "core/channel/lanes.h"
#include "input.h"

#define MAX_SIZE 3000
#define WRITERS 2

struct users {
	struct lanes lanes;
	struct lanes_writer writers[WRITERS];
	struct lanes_reader reader;
	struct lanes_watch watch;
	struct lanes_truth truth;
	struct karena_subscriber_page page;
	u64 publishers;
};

static u64 clock_of(const struct lanes_merge *merge)
{
	return 1000;
}

static int receive(struct users *u, void *buffer, size_t room)
{
	struct lanes_message message;

	if (lanes_are_timed(&u->lanes))
		return lanes_read_merged(&u->reader, buffer, room, &message);
	return lanes_read(&u->reader, buffer, room, &message);
}

static int operate(struct users *u, u32 choice, size_t len)
{
	static u8 buffer[256 << 6];
	u32 lane = choice / 8 % WRITERS;
	struct lanes_writer *writer = &u->writers[lane];
	struct karena_channel_health health = {};
	struct karena_channel_stats stats;
	bool unsure;
	int result;

	switch (choice % 8) {
	case 0:
		return lanes_publish(writer, buffer, len, len);
	case 1:
		result = lanes_reserve(writer, len);
		if (result)
			return result;
		memset(lanes_reserved_data(writer), 1, len);
		return lanes_commit(writer, len / 3, len);
	case 2:
		return receive(u, buffer, len);
	case 3:
		lanes_watch_ask(&u->watch, lanes_watch_head(&u->watch) + len, &unsure);
		return u->watch.damaged ? -EUCLEAN : 0;
	case 4:
		lanes_settle(&u->lanes);
		return lanes_doze(&u->lanes, &u->truth);
	case 5:
		lanes_reap(&u->lanes, &u->truth, lane);
		lanes_writer_init(writer, &u->lanes, lane, 1,
				  lanes_learn(&u->lanes, &u->truth, lane));
		return 0;
	case 6:
		lanes_census(&u->lanes, &u->truth, &stats);
		lanes_kept(&u->lanes, &u->truth, u->watch.share);
		lanes_diagnose(&u->lanes, &u->truth, &health);
		return health.healthy ? 0 : -EUCLEAN;
	default:
		lanes_repair(&u->lanes, &u->truth);
		lanes_diagnose(&u->lanes, &u->truth, &health);
		assert(health.healthy);
		return 0;
	}
}

int LLVMFuzzerTestOneInput(const u8 *bytes, size_t size)
{
	struct karena_channel_config config = { .max_publishers = WRITERS, .max_subscribers = 1 };
	struct karena_channel_subscribe how = { .history = 3 };
	struct input input = { bytes, size };
	struct karena_channel_geometry g;
	struct users u = { .publishers = 3 };
	bool spoiled = false;
	u8 *base, *memory[2];

	config.flags = KARENA_CHANNEL_F_LANES | (take(&input, 1) & KARENA_CHANNEL_F_TIME);
	config.max_size = 1 + take(&input, 2) % MAX_SIZE;
	config.bytes = 10240 + take(&input, 2);
	config.first_seq = take(&input, 8);
	if (channel_plan(&g, &config, 0, 4096))
		return 0;
	base = calloc(1, g.bytes);
	lanes_attach(&u.lanes, &g, base, base + g.shared_offset);
	lanes_format(&u.lanes, &g);
	u.truth = (struct lanes_truth){ &u.publishers, calloc(WRITERS, sizeof(struct lanes_fact)) };
	for (u32 lane = 0; lane < WRITERS; lane++)
		lanes_writer_init(&u.writers[lane], &u.lanes, lane, 1, 0);
	memory[0] = calloc(1, lanes_reader_bytes(&u.lanes));
	memory[1] = calloc(1, lanes_watch_bytes(&u.lanes));
	lanes_reader_init(&u.reader, &u.lanes, &u.page, &how, memory[0]);
	u.reader.merge.clock = clock_of;
	lanes_watch_init(&u.watch, &u.lanes, lanes_share_of(&how), memory[1]);

	while (input.left) {
		u32 choice = take(&input, 1);
		/* Most of the control part is bells that no lane has, so it is seldom the target. */
		u32 *from = choice & 2 ? (u32 *)u.lanes.table : (u32 *)u.lanes.control;
		u32 *to = choice & 1 ? (u32 *)(u.lanes.ring + g.nr_blocks) :
				       (u32 *)(base + g.bytes);

		if (choice >= 224) {
			take_junk(&input, from, to - from);
			spoiled = true;
		} else {
			assert(operate(&u, choice, take(&input, 1) << choice / 32) != -EUCLEAN ||
			       spoiled);
		}
	}
	free(memory[0]);
	free(memory[1]);
	free(u.truth.facts);
	free(base);
	return 0;
}
