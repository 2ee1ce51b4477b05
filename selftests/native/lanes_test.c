// SPDX-License-Identifier: GPL-2.0
/* Lanes, one step after another: sizes, what is kept, idle lanes, merging, damage and repair. */
#include <kselftest_harness.h>

#include "lib/lanes_rig.h"
#include "lib/schedule.h"

/* With one thread TSan has nothing to find, and it is slow. */
#define SCALED(n) (__has_feature(thread_sanitizer) ? (n) / 10 : (n))
#define MIB (1 << 20)

static struct lanes_sender *join_all(struct lanes_rig *rig, u32 count)
{
	struct lanes_sender *senders = calloc(count, sizeof(*senders));

	for (u32 lane = 0; lane < count; lane++)
		lanes_sender_join(&senders[lane], rig, lane);
	return senders;
}

/* How many messages a newcomer gets who asks for all there are. */
static u64 count_kept(struct lanes_rig *rig)
{
	struct lanes_receiver receiver;

	lanes_receiver_join(&receiver, rig, .history = U64_MAX);
	lanes_drain(&receiver);
	MUST(!receiver.reader->common.lost);
	MUST(receiver.received <=
	     lanes_kept(&rig->lanes, &rig->truth, (struct lanes_share){ 0, 1 }));
	lanes_receiver_leave(&receiver);
	return receiver.received;
}

TEST(any_plan_has_a_pool_of_the_stated_size_and_parts_that_do_not_overlap)
{
	for_each_seed(seed, SCALED(20000)) {
		struct prng rng = { seed };
		struct karena_channel_config config = {
			.flags = KARENA_CHANNEL_F_LANES | prng_below(&rng, 2),
			.capacity = KARENA_CHANNEL_MAX_CAPACITY >> prng_below(&rng, 32),
			.max_size = KARENA_CHANNEL_MAX_SIZE >> prng_below(&rng, 32),
			.bytes = KARENA_CHANNEL_MAX_BYTES >> prng_below(&rng, 40),
			.max_publishers = prng_below(&rng, KARENA_CHANNEL_MAX_PUBLISHERS + 1),
		};
		u32 cpus = 1 + (prng_below(&rng, 8000) >> prng_below(&rng, 13));
		struct karena_channel_geometry plan;
		const char *field = channel_plan(&plan, &config, cpus, 4096 << prng_below(&rng, 5));
		u64 pool = (u64)plan.nr_blocks * plan.tiers[0].block_size;

		if (field) {
			ASSERT_STREQ("bytes", field);
			ASSERT_LT(config.bytes, plan.bytes);
			continue;
		}
		ASSERT_LE(config.bytes, pool);
		if (config.bytes >= KARENA_NR_LANES(&plan) * 4096ULL)
			ASSERT_GT(config.bytes + plan.tiers[0].block_size, pool);
		ASSERT_LE(KARENA_NR_LANES(&plan) * 4096ULL, pool);
		ASSERT_LE(4ULL * plan.config.max_size, pool);
		ASSERT_LE(4 * KARENA_CHANNEL_NESTING * cpus, plan.nr_blocks);
		ASSERT_GT(KARENA_LANES_NO_BLOCK, plan.nr_blocks);
		ASSERT_EQ(0, plan.shared_offset % plan.page_size);
		ASSERT_LE(plan.blocks_offset + plan.nr_blocks * sizeof(struct karena_lanes_block),
			  plan.ring_offset);
		ASSERT_LE(plan.ring_offset + plan.nr_blocks * 8ULL, plan.tiers[0].offset);
		ASSERT_LE(plan.tiers[0].offset + pool, plan.bytes);
	}
}

TEST(every_length_arrives_whole_wherever_it_begins)
{
	for (u32 flags = 0; flags <= KARENA_CHANNEL_F_TIME; flags += KARENA_CHANNEL_F_TIME) {
		struct lanes_rig *rig = lanes_rig_tiny(1, 8, 128, flags);
		struct lanes_receiver receiver;
		struct lanes_sender sender;
		struct channel_message empty;

		lanes_sender_join(&sender, rig, 0);
		lanes_receiver_join(&receiver, rig, 0);
		for (u32 len = PAYLOAD_MIN; len <= rig->lanes.max_size; len++) {
			for (u32 before = PAYLOAD_MIN; before < 160; before += 8) {
				lanes_burst(&sender, before, 1);
				lanes_burst(&sender, len, 1);
				lanes_drain(&receiver);
				ASSERT_EQ(len, receiver.last.len);
				ASSERT_EQ(1, receiver.last.publisher);
				ASSERT_EQ(rig->now, receiver.last.time);
			}
		}
		ASSERT_EQ(0, receiver.reader->common.lost);
		ASSERT_EQ(-EMSGSIZE, lanes_send(&sender, rig->lanes.max_size + 1));
		ASSERT_EQ(-EMSGSIZE, lanes_send(&sender, rig->lanes.max_size + 2));
		for (int i = 0; i < 40; i++) {
			ASSERT_EQ(0, lanes_publish(&sender.writer, NULL, 0, 0));
			ASSERT_EQ(0, channel_read(&receiver.reader->common, NULL, 0, &empty));
			ASSERT_EQ(0, empty.len);
		}
		ASSERT_TRUE(lanes_rig_is_healthy(rig));
		lanes_receiver_leave(&receiver);
		lanes_rig_free(rig);
	}
}

TEST(one_busy_cpu_of_256_uses_nearly_all_of_the_pool)
{
	struct lanes_rig *rig = lanes_rig_new(256, .bytes = 9 * MIB);
	struct lanes_sender *senders = join_all(rig, 256);

	for (u32 cpu = 0; cpu < 256; cpu++)
		lanes_burst(&senders[cpu], 56, 1);
	lanes_burst(senders, 56, 9 * MIB / 64 + 1000);
	ASSERT_LE(9 * MIB / 64 * 0.95, count_kept(rig));
	free(senders);
	lanes_rig_free(rig);
}

TEST(mixed_sizes_fill_the_pool_nearly_as_well_as_a_ring_buffer)
{
	struct lanes_rig *rig = lanes_rig_new(8, .bytes = 8 * MIB, .max_size = 128 << 10);
	struct lanes_sender *senders = join_all(rig, 8);
	static u32 lengths[1 << 15];
	struct prng rng = { 1 };
	u64 ring_keeps = 0;

	for (size_t i = 0; i < ARRAY_SIZE(lengths); i++) {
		lengths[i] = prng_below(&rng, 100) ? 64 : 4096 + prng_below(&rng, 124 << 10);
		lanes_burst(&senders[prng_below(&rng, 8)], lengths[i], 1);
	}
	/* A ring buffer as large as the whole region, at 8 bytes beside each message. */
	for (u64 used = 0; used < rig->geometry.bytes; ring_keeps++)
		used += channel_record_size(lengths[ARRAY_SIZE(lengths) - 1 - ring_keeps]);
	ASSERT_LE(ring_keeps * 0.85, count_kept(rig));
	free(senders);
	lanes_rig_free(rig);
}

static void send_short(void *sender)
{
	lanes_burst(sender, PAYLOAD_MIN, 1);
}

/* Do something with @sender, or with its publish that is stopped. Returns the bytes begun. */
static u32 stir(struct lanes_sender *sender, struct frozen **stopped, struct prng *rng)
{
	const struct lanes *lanes = sender->writer.lanes;
	u32 len = PAYLOAD_MIN +
		  (prng_below(rng, lanes->max_size - PAYLOAD_MIN) >> prng_below(rng, 12));

	if (*stopped) {
		if (!prng_below(rng, 50) && !frozen_advance(*stopped, 1 + prng_below(rng, 9)))
			*stopped = NULL;
		return 0;
	}
	switch (prng_below(rng, 40)) {
	case 0:
		MUST(lanes_reserve(&sender->writer, len) >= 0);
		return 0;
	case 1:
		/* Fill the block, so that it is a swap that is stopped. */
		len = 0;
		for (; sender->writer.room >= 64; len += 32)
			lanes_burst(sender, 32 - lanes->prefix, 1);
		*stopped = freeze_at(send_short, sender, 1 + prng_below(rng, 20));
		return len + 32;
	default:
		lanes_burst(sender, len, 1);
		return ALIGN(lanes->prefix + len, 8U);
	}
}

TEST(a_reader_within_the_promise_loses_nothing_whatever_writers_hold)
{
	for_each_seed(seed, SCALED(20)) {
		struct prng rng = { seed };
		u32 cpus = 256 >> prng_below(&rng, 9);
		struct lanes_rig *rig =
			lanes_rig_new(cpus, .bytes = (32 + prng_below(&rng, 200)) << 10,
				      .max_size = 64 + prng_below(&rng, 4000), .max_publishers = 1,
				      .flags = seed % 2 * KARENA_CHANNEL_F_TIME);
		u32 used = min_t(u32, 1 + prng_below(&rng, rig->lanes.nr_lanes), 300);
		u64 promise = (rig->lanes.nr_blocks - 3ULL * used) *
			      (rig->lanes.block_size / 8 * 7);
		struct lanes_sender *senders = join_all(rig, used);
		struct lanes_receiver receiver;
		struct frozen *stopped[300] = {};

		ASSERT_LE(rig->geometry.config.budget, promise);
		lanes_receiver_join(&receiver, rig, 0);
		for (int lap = 0; lap < 3; lap++) {
			for (u64 behind = 0; behind + 4096 + rig->lanes.block_size < promise;) {
				u32 lane = prng_below(&rng, used) >> prng_below(&rng, 4);

				behind += stir(&senders[lane], &stopped[lane], &rng);
			}
			lanes_drain(&receiver);
			ASSERT_EQ(0, receiver.reader->common.lost);
		}
		for (u32 lane = 0; lane < used; lane++)
			if (stopped[lane])
				frozen_resume(stopped[lane]);
		lanes_drain(&receiver);
		ASSERT_EQ(0, receiver.reader->common.lost);
		ASSERT_TRUE(lanes_rig_is_healthy(rig));
		lanes_receiver_leave(&receiver);
		free(senders);
		lanes_rig_free(rig);
	}
}

/* One lane bursts up to the promise; then others stream, and the reader only just outruns them. */
TEST(a_reader_that_reads_loses_nothing_while_its_backlog_is_within_the_promise)
{
	for_each_seed(seed, SCALED(20)) {
		struct prng rng = { seed };
		u32 used = 2 + prng_below(&rng, 30), len = 16 + 8 * prng_below(&rng, 12);
		struct lanes_rig *rig = lanes_rig_new(4, .bytes = MIB, .max_size = 128);
		u64 promise = (rig->lanes.nr_blocks - 4ULL * used) *
			      (rig->lanes.block_size / 8 * 7);
		struct lanes_sender *senders = join_all(rig, used);
		struct lanes_receiver receiver;
		u64 sent = promise / (8 + len) - 100;

		lanes_receiver_join(&receiver, rig, 0);
		lanes_burst(&senders[prng_below(&rng, used)], len, sent);
		for (int step = 0; step < 600 && receiver.received + 1 < sent; step++) {
			for (int i = 0; i < 100; i++, sent++)
				lanes_burst(&senders[prng_below(&rng, used)], len, 1);
			for (int i = 0; i < 101; i++)
				ASSERT_EQ(0, lanes_receive(&receiver));
		}
		lanes_drain(&receiver);
		ASSERT_EQ(sent, receiver.received);
		lanes_receiver_leave(&receiver);
		free(senders);
		lanes_rig_free(rig);
	}
}

TEST(an_overrun_reader_gets_long_stretches_and_all_that_is_left_once_it_is_over)
{
	for (u32 flags = 0; flags <= KARENA_SUBSCRIBE_F_MERGE; flags += KARENA_SUBSCRIBE_F_MERGE) {
		struct lanes_rig *rig = lanes_rig_new(4, .bytes = MIB, .max_size = 128,
						      .flags = KARENA_CHANNEL_F_TIME);
		struct lanes_sender *senders = join_all(rig, 4);
		u64 laps = 0, shares[4] = {}, before, pool = MIB / 64;
		struct lanes_receiver receiver;

		lanes_receiver_join(&receiver, rig, .flags = flags);
		for (u64 sent = 0; sent < 20 * pool; sent += 4) {
			for (int lane = 0; lane < 4; lane++)
				lanes_burst(&senders[lane], 48, 1);
			ASSERT_EQ(0, lanes_receive(&receiver));
			laps += !!receiver.last.lost;
			shares[receiver.last.lane]++;
		}
		/* At the oldest blocks it would be lapped at nearly each of them. */
		TH_LOG("lapped %llu times in %llu blocks", laps, rig->lanes.control->hand);
		ASSERT_GT(rig->lanes.control->hand / 8, laps);
		for (int lane = 0; lane < 4; lane++)
			ASSERT_LT(receiver.received / 6, shares[lane]);

		lanes_drain(&receiver);
		for (u64 i = 0; i < 2 * pool; i++)
			lanes_burst(&senders[i % 4], 48, 1);
		before = receiver.received;
		lanes_drain(&receiver);
		ASSERT_EQ(count_kept(rig), receiver.received - before);
		lanes_receiver_leave(&receiver);
		free(senders);
		lanes_rig_free(rig);
	}
}

FIXTURE(lanes)
{
	struct lanes_rig *rig;
	struct lanes_sender *senders;
	struct lanes_receiver receiver;
};

#define SENDERS 100

FIXTURE_SETUP(lanes)
{
	self->rig = lanes_rig_new(12, .bytes = 400 << 10, .max_size = 4096, .max_publishers = 4,
				  .first_seq = -3ULL, .flags = KARENA_CHANNEL_F_TIME);
	self->senders = join_all(self->rig, SENDERS);
	lanes_receiver_join(&self->receiver, self->rig, 0);
}

FIXTURE_TEARDOWN(lanes)
{
	EXPECT_TRUE(lanes_rig_is_healthy(self->rig));
	lanes_receiver_leave(&self->receiver);
	free(self->senders);
	lanes_rig_free(self->rig);
}

TEST_F(lanes, a_slow_reader_loses_only_its_own_oldest_and_a_quiet_lane_keeps_its_last)
{
	struct lanes_receiver slow;

	lanes_receiver_join(&slow, self->rig, 0);
	lanes_burst(&self->senders[7], 40, 3);
	for (int i = 0; i < 100; i++) {
		lanes_burst(&self->senders[i % 2], 200 + i, 50);
		lanes_drain(&self->receiver);
	}
	ASSERT_EQ(0, self->receiver.reader->common.lost);
	lanes_drain(&slow);
	ASSERT_EQ(count_kept(self->rig), slow.received);
	ASSERT_LT(0, slow.lost);
	ASSERT_EQ(5003, slow.received + slow.lost);
	ASSERT_EQ(3, slow.expected[7]);
	lanes_receiver_leave(&slow);
}

TEST_F(lanes, a_loss_that_no_message_follows_can_be_taken_once)
{
	struct channel_message gap = {}, again = {};

	lanes_burst(&self->senders[5], 4000, 1);
	lanes_burst(self->senders, 1000, 500);
	lanes_drain(&self->receiver);
	lanes_take_gap(&self->receiver.reader->common, &gap);
	ASSERT_EQ(5, gap.lane);
	ASSERT_EQ(1, gap.lost);
	ASSERT_EQ(-2ULL, gap.seq);
	lanes_take_gap(&self->receiver.reader->common, &again);
	ASSERT_EQ(0, again.lost);
}

TEST_F(lanes, a_message_too_long_for_the_buffer_stays)
{
	struct channel_message message;
	u64 word;

	for (u32 len = 24; len < 4096; len *= 3) {
		lanes_burst(self->senders, len, 1);
		ASSERT_EQ(-EMSGSIZE,
			  channel_read(&self->receiver.reader->common, &word, 8, &message));
		ASSERT_EQ(len, message.len);
		ASSERT_EQ(0, lanes_receive(&self->receiver));
	}
}

TEST_F(lanes, history_is_the_last_of_each_lane)
{
	lanes_burst(&self->senders[40], 700, 90);
	lanes_burst(&self->senders[3], 30, 400);
	lanes_burst(&self->senders[99], 30, 5);
	for (u64 history = 0; history < 100; history++) {
		struct lanes_receiver late;

		lanes_receiver_join(&late, self->rig, .history = history);
		lanes_drain(&late);
		ASSERT_EQ(min_t(u64, history, 90) + history + min_t(u64, history, 5),
			  late.received);
		ASSERT_EQ(0, late.reader->common.lost);
		lanes_receiver_leave(&late);
	}
}

TEST_F(lanes, a_busy_lane_does_not_starve_another)
{
	lanes_burst(&self->senders[0], 16, 1000);
	ASSERT_EQ(0, lanes_receive(&self->receiver));
	lanes_burst(&self->senders[70], 16, 1);
	while (self->receiver.last.lane != 70) {
		lanes_burst(&self->senders[0], 16, 2);
		ASSERT_EQ(0, lanes_receive(&self->receiver));
	}
	/* It waits for what was there before it, and then for one round of what has come since. */
	ASSERT_GE(1000 + 2000 + 1, self->receiver.received);
}

TEST_F(lanes, a_lane_that_overruns_the_reader_does_not_starve_another_either)
{
	for (u32 speed = 2; speed <= 16; speed *= 2) {
		u64 reads = 0;

		lanes_burst(self->senders, 48, 20000);
		lanes_burst(&self->senders[70], 16, 1);
		do {
			lanes_burst(self->senders, 48, speed);
			ASSERT_EQ(0, lanes_receive(&self->receiver));
			ASSERT_GT(2 * self->rig->geometry.bytes / 64, ++reads);
		} while (self->receiver.last.lane != 70);
	}
}

TEST_F(lanes, a_flush_says_so_if_a_lane_is_damaged_though_others_have_messages)
{
	struct channel_reader *reader = &self->receiver.reader->common;
	u32 *block = &self->rig->lanes.table[1].block, sound;
	int err, errors = 0;

	lanes_burst(&self->senders[0], 16, 5);
	lanes_burst(&self->senders[1], 16, 5);
	sound = xchg(block, KARENA_LANES_NO_BLOCK - 1);
	ASSERT_EQ(0, lanes_flush(reader));
	while ((err = lanes_receive_runs(&self->receiver)) != -EAGAIN)
		if (err == -EUCLEAN && !errors++)
			ASSERT_EQ(5, self->receiver.received);
	ASSERT_EQ(1, errors);
	*block = sound;
}

TEST_F(lanes, readers_that_split_the_lanes_get_each_message_once)
{
	struct lanes_receiver readers[3];
	u64 received = 0;

	for (u32 k = 0; k < 3; k++)
		lanes_receiver_join(&readers[k], self->rig, .reader = k, .readers = 3);
	for (u32 lane = 0; lane < SENDERS; lane++)
		lanes_burst(&self->senders[lane], 20, lane % 7);
	for (u32 k = 0; k < 3; k++) {
		lanes_drain(&readers[k]);
		received += readers[k].received;
		lanes_receiver_leave(&readers[k]);
	}
	ASSERT_EQ(lanes_rig_published(self->rig), received);
}

TEST_F(lanes, idle_lanes_are_not_watched_until_they_publish_again)
{
	const struct lanes_watch *watch = &self->receiver.reader->watch;

	for (int round = 0; round < 3; round++) {
		for (u32 lane = 0; lane < SENDERS; lane++)
			lanes_burst(&self->senders[lane], 20, 1);
		/* Idle before the reader has looked. */
		lanes_rig_quieten(self->rig);
		lanes_drain(&self->receiver);
		ASSERT_EQ(0, watch->nr_watched);
		lanes_burst(&self->senders[33 * round], 20, 1);
		lanes_drain(&self->receiver);
		ASSERT_EQ(1, watch->nr_watched);
	}
	ASSERT_EQ(0, self->receiver.reader->common.lost);
}

TEST_F(lanes, a_sleeper_hears_of_the_message_that_fills_its_batch_and_of_few_others)
{
	struct lanes_watch watch;
	void *memory = calloc(1, lanes_watch_bytes(&self->rig->lanes));

	lanes_watch_init(&watch, &self->rig->lanes, (struct lanes_share){ 0, 1 }, memory);
	for_each_seed(seed, 40) {
		struct prng rng = { seed };
		u64 head = lanes_watch_head(&watch), last = head + 199, calls = 0;
		enum channel_doubt doubt;

		lanes_watch_ask(&watch, last, &doubt);
		for (int sent = 0; sent < 200; sent++) {
			u32 lane = 31 * (prng_below(&rng, 1 + seed % 4) >> prng_below(&rng, 2));

			if (lanes_send(&self->senders[lane], 16)) {
				head = lanes_watch_ask(&watch, last, &doubt);
				calls++;
			}
		}
		ASSERT_EQ(last + 1, head);
		ASSERT_GE(30, calls);
		if (seed % 3 == 0)
			lanes_rig_quieten(self->rig);
	}
	free(memory);
}

TEST_F(lanes, lanes_whose_messages_find_the_reader_asleep_do_not_stay_awake)
{
	void *memory = calloc(1, lanes_watch_bytes(&self->rig->lanes));
	struct lanes_watch watch;

	lanes_watch_init(&watch, &self->rig->lanes, (struct lanes_share){ 0, 1 }, memory);
	for (u32 lane = 0; lane < SENDERS; lane++)
		lanes_burst(&self->senders[lane], 16, 1);
	for (int i = 0; i < 3 * SENDERS; i++) {
		u64 head = lanes_watch_head(&watch);
		enum channel_doubt doubt;

		ASSERT_EQ(head, lanes_watch_ask(&watch, head, &doubt));
		ASSERT_EQ(1, lanes_send(&self->senders[i % SENDERS], 16));
		ASSERT_EQ(head + 1, lanes_watch_head(&watch));
		lanes_drain(&self->receiver);
	}
	ASSERT_GT(10, watch.nr_watched);
	ASSERT_GT(10, self->receiver.reader->watch.nr_watched);
	free(memory);
}

TEST_F(lanes, a_merge_follows_a_task_from_lane_to_lane_and_marks_what_is_late)
{
	struct lanes_receiver merger;
	struct prng rng = { 1 };
	u64 words[2], latest = 0, early;

	lanes_receiver_join(&merger, self->rig, .flags = KARENA_SUBSCRIBE_F_MERGE,
			    .merge_delay_us = 20);
	for (int i = 0; i < 1000; i++)
		lanes_burst(&self->senders[prng_below(&rng, SENDERS)], 16 + i % 90, 1);
	early = self->rig->now / 2;
	ASSERT_EQ(-EAGAIN, lanes_receive(&merger));
	self->rig->now += 10000;
	for (int i = 0; i < 1000; i++, latest = merger.last.time) {
		ASSERT_EQ(0, lanes_receive(&merger));
		ASSERT_LT(latest, merger.last.time);
		ASSERT_EQ(0, merger.last.flags);
	}

	/* Neither a commit long after its stamp nor a stamp from the future holds up a lane. */
	for (int i = 0; i < 2; i++) {
		payload_fill(words, 0, self->senders->writer.count, 16);
		ASSERT_EQ(0, lanes_publish(&self->senders->writer, words, 16, i ? -1ULL : early));
		ASSERT_EQ(0, lanes_receive(&merger));
		ASSERT_EQ(CHANNEL_MESSAGE_LATE, merger.last.flags);
	}
	lanes_burst(self->senders, 16, 1);
	self->rig->now += 10000;
	lanes_drain(&merger);
	ASSERT_EQ(0, merger.last.flags);
	lanes_receiver_leave(&merger);
}

TEST_F(lanes, publishers_that_come_and_go_share_a_block)
{
	for (int i = 0; i < 2000; i++) {
		lanes_sender_replace(&self->senders[99]);
		lanes_burst(&self->senders[99], 16 + i % 64, 1);
	}
	ASSERT_EQ(2000, count_kept(self->rig));
}

/* Use it all without a look at the bytes. Returns whether anything said that it is damaged. */
static bool use_blindly(struct lanes_rig *rig, struct lanes_sender *senders,
			struct lanes_receiver *receiver, struct prng *rng)
{
	int sent = lanes_send(&senders[prng_below(rng, 3)], 16 + prng_below(rng, 300)), got;

	MUST(sent >= 0 || sent == -EUCLEAN || sent == -EAGAIN);
	got = channel_read(&receiver->reader->common, receiver->buffer, rig->lanes.max_size,
			   &receiver->last);
	MUST(!got || got == -EAGAIN || got == -EUCLEAN);
	if (!prng_below(rng, 20))
		lanes_rig_quieten(rig);
	return sent == -EUCLEAN || got == -EUCLEAN;
}

static void scribble(struct lanes_rig *rig, struct prng *rng, u64 how)
{
	const struct lanes *lanes = &rig->lanes;
	u32 *words = (u32 *)lanes->table,
	    *ends[] = { (u32 *)(lanes->table + 3), (u32 *)(lanes->ring + lanes->nr_blocks) };
	size_t count = (u32 *)lanes_bytes(lanes, lanes->nr_blocks) - words;

	for (size_t i = 0; how < 3 && i < count; i++)
		words[i] = how == 2 ? prng_next(rng) : -how;
	for (int i = 0; how >= 3 && i < 8; i++) {
		size_t at = prng_below(rng, i < 6 ? ends[i % 2] - words : count);

		words[at] = prng_next(rng) >> prng_below(rng, 64);
	}
	if (how % 4 == 2)
		lanes->control->hand = prng_next(rng);
}

TEST(junk_near_the_end_of_a_cpus_count_does_not_outlast_a_repair)
{
	static const u64 junk[] = { KARENA_CHANNEL_COUNT_MAX, KARENA_CHANNEL_COUNT_MAX / 4 * 3 };

	for (u32 i = 0; i < 2 * ARRAY_SIZE(junk); i++) {
		struct lanes_rig *rig = lanes_rig_tiny(1, 16, 128, 0);
		struct lanes_sender sender;

		lanes_sender_join(&sender, rig, 0);
		rig->truth.facts->own_count = &sender.writer.count;
		rig->lanes.table->floor = junk[i / 2];
		if (i % 2)
			rig->lanes.table->head = junk[i / 2];
		else
			lanes_send(&sender, 20);
		lanes_repair(&rig->lanes, &rig->truth);
		lanes_burst(&sender, 20, 2);
		ASSERT_TRUE(lanes_rig_is_healthy(rig));
		lanes_rig_free(rig);
	}
}

TEST(after_any_junk_a_repair_leaves_it_healthy_and_everyone_goes_on)
{
	u64 noticed = 0;

	for_each_seed(seed, SCALED(1500)) {
		struct lanes_rig *rig = lanes_rig_tiny(3, 16, 128, KARENA_CHANNEL_F_TIME);
		struct lanes_sender *senders = join_all(rig, 3);
		struct lanes_receiver receiver;
		struct prng rng = { seed };

		lanes_receiver_join(&receiver, rig, .flags = seed % 2 * KARENA_SUBSCRIBE_F_MERGE);
		for (int i = 0; i < 40; i++)
			ASSERT_FALSE(use_blindly(rig, senders, &receiver, &rng));
		scribble(rig, &rng, seed % 11);
		if (seed % 11 < 3)
			ASSERT_FALSE(lanes_rig_is_healthy(rig));
		for (u64 i = prng_below(&rng, 8); i; i--)
			noticed += use_blindly(rig, senders, &receiver, &rng);
		lanes_repair(&rig->lanes, &rig->truth);
		ASSERT_TRUE(lanes_rig_is_healthy(rig));

		/* First each writer says how far it has really come. */
		for (int i = 0; i < 3; i++)
			lanes_burst(&senders[i], 20, 1);
		while (channel_read(&receiver.reader->common, receiver.buffer, 384,
				    &receiver.last) != -EAGAIN)
			ASSERT_GT(1000, ++receiver.received);
		for (int i = 0; i < 60; i++) {
			receiver.expected[i % 3] = senders[i % 3].writer.count;
			receiver.reader->cursors[i % 3].gap = 0;
			lanes_burst(&senders[i % 3], 16 + 5 * i, 1);
			ASSERT_EQ(0, lanes_receive(&receiver));
		}
		ASSERT_TRUE(lanes_rig_is_healthy(rig));
		lanes_receiver_leave(&receiver);
		free(senders);
		lanes_rig_free(rig);
	}
	ASSERT_LT(0, noticed);
}

TEST_HARNESS_MAIN
