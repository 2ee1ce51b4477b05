// SPDX-License-Identifier: GPL-2.0
/* Channels under chosen schedules, with users frozen or killed at each step, and with threads. */
#include <kselftest_harness.h>

#include "lib/ordered_rig.h"
#include "lib/schedule.h"

#define SCALED(n) (__has_feature(thread_sanitizer) ? (n) / 10 : (n))

/* Three to a small block, and one to a large: few messages bring a block round again. */
#define SMALL (5 * KIB)
#define LARGE (SMALL + 8)

static struct rig *tight_rig(u32 capacity, u32 publishers, u32 views)
{
	return rig_new(.capacity = capacity, .max_size = LARGE, .budget = 1,
		       .max_publishers = publishers, .max_subscribers = 16, .max_views = views,
		       .first_seq = -20ULL);
}

/* Reuse every block, and lap the ring, several times over. */
static void churn(struct sender *sender)
{
	sender_burst(sender, LARGE, 20);
	sender_burst(sender, SMALL, 60);
}

FIXTURE(frozen)
{
	struct rig *rig;
	struct sender victim, other;
	struct receiver receiver;
	u32 len;
};

FIXTURE_VARIANT(frozen)
{
	u32 capacity, len, views;
};

/* clang-format off */
FIXTURE_VARIANT_ADD(frozen, small_by_copy) { 2, SMALL, 0 };
FIXTURE_VARIANT_ADD(frozen, small_by_view) { 64, SMALL, 1 };
FIXTURE_VARIANT_ADD(frozen, large_by_copy) { 64, LARGE, 0 };
FIXTURE_VARIANT_ADD(frozen, large_by_view) { 2, LARGE, 1 };
/* clang-format on */

FIXTURE_SETUP(frozen)
{
	self->rig = tight_rig(variant->capacity, 2, 1);
	self->len = variant->len;
	sender_join(&self->victim, self->rig, 0);
	sender_join(&self->other, self->rig, 1);
	receiver_join(&self->receiver, self->rig, 0, variant->views);
}

FIXTURE_TEARDOWN(frozen)
{
	receiver_drain(&self->receiver);
	receiver_leave(&self->receiver);
	sender_reap(&self->victim);
	sender_reap(&self->other);
	EXPECT_TRUE(rig_is_idle(self->rig));
	rig_free(self->rig);
}

/* Enough to go on with a block, fill it, and claim the next. */
static void send_four(void *arg)
{
	FIXTURE_DATA(frozen) *self = arg;

	sender_burst(&self->victim, self->len, 4);
}

static void take_one(void *receiver)
{
	int err = receiver_take(receiver);

	MUST(!err || err == -EAGAIN);
}

TEST_F(frozen, publisher_stopped_at_any_step_blocks_nobody_and_then_finishes)
{
	struct frozen *victim;
	u64 step;

	for (step = 1; (victim = freeze_at(send_four, self, step)); step++) {
		churn(&self->other);
		receiver_drain(&self->receiver);
		ASSERT_EQ(self->other.sent, self->receiver.tally.next_number[1]);
		ASSERT_TRUE(rig_is_healthy(self->rig));

		frozen_resume(victim);
		sender_burst(&self->other, 64, 1);
		receiver_drain(&self->receiver);
		ASSERT_EQ(self->victim.sent + self->other.sent, rig_published(self->rig));
		ASSERT_TRUE(rig_is_healthy(self->rig));
	}
	ASSERT_LT(30, step);
}

TEST_F(frozen, publisher_killed_at_any_step_leaves_nothing_behind)
{
	struct karena_channel_stats stats;
	struct frozen *victim;

	/* Each round finds the slot as another death, and other traffic, has left it. */
	for (u64 round = 0; round < SCALED(20); round++) {
		for (u64 step = 1; (victim = freeze_at(send_four, self, step)); step++) {
			frozen_abandon(victim);
			sender_burst(&self->other, variant->len, (step + round) % 3 * round);
			sender_reap(&self->victim);
			ordered_census(&self->rig->ordered, &self->rig->truth, &stats);
			ASSERT_GE(1, stats.blocks - stats.blocks_free);
			ASSERT_TRUE(rig_is_healthy(self->rig));

			/* Its successor must not write over what it had published. */
			sender_join(&self->victim, self->rig, 0);
			sender_burst(&self->victim, variant->len - 8, round % 2);
			receiver_drain(&self->receiver);
		}
	}
}

TEST_F(frozen, reader_stopped_at_any_step_gets_nothing_torn)
{
	struct frozen *reader;
	u64 step = 0;

	do {
		sender_burst(&self->other, variant->len, 1);
		reader = freeze_at(take_one, &self->receiver, ++step);
		churn(&self->other);
		if (reader)
			frozen_resume(reader);
		receiver_drain(&self->receiver);
	} while (reader);
	ASSERT_LT(6, step);
}

static void send_large(void *sender)
{
	sender_burst(sender, LARGE, 1);
}

/* A reader of the oldest message against the claim of its block; false if either ended early. */
static bool meet(u32 views, u64 reader_step, u64 writer_step, bool reader_first)
{
	struct rig *rig = tight_rig(64, 1, 1);
	struct frozen *reader, *writer;
	struct receiver receiver;
	struct sender sender = {};

	sender_join(&sender, rig, 0);
	receiver_join(&receiver, rig, 0, views);
	sender_burst(&sender, LARGE, rig->ordered.channel.geometry.tiers[1].nr_blocks);

	writer = reader_first ? NULL : freeze_at(send_large, &sender, writer_step);
	reader = freeze_at(take_one, &receiver, reader_step);
	if (reader_first)
		writer = freeze_at(send_large, &sender, writer_step);
	if (reader && reader_first)
		frozen_resume(reader);
	if (writer)
		frozen_resume(writer);
	if (reader && !reader_first)
		frozen_resume(reader);

	receiver_drain(&receiver);
	receiver_leave(&receiver);
	rig_free(rig);
	return reader && writer;
}

TEST(read_and_reuse_of_one_block_may_meet_at_any_two_steps)
{
	for (int kind = 0; kind < 4; kind++) {
		u64 reader_step, writer_step = 2;

		for (reader_step = 1; writer_step > 1; reader_step++)
			for (writer_step = 1; meet(kind & 1, reader_step, writer_step, kind & 2);)
				writer_step++;
		ASSERT_LT(6, reader_step);
	}
}

#define MAX_PARTIES 16
#define STAMPS 8

struct party {
	struct crowd *crowd;
	struct sender sender;
	struct receiver receiver;
	struct prng rng;
	u64 refused;
	u64 began[STAMPS], ended[STAMPS];
};

struct crowd {
	struct rig *rig;
	u32 nr_senders, nr_receivers;
	u64 each; /* messages */
	u64 finished; /* senders */
	bool threads;
	struct party parties[MAX_PARTIES];
};

static void crowd_send(void *arg)
{
	static const u32 lens[] = { 16, 67, SMALL, LARGE };
	struct party *party = arg;
	struct crowd *crowd = party->crowd;

	while (party->sender.sent < crowd->each) {
		u64 number = party->sender.sent % STAMPS;
		int err;

		party->began[number] = crowd->threads ? 0 : schedule_clock();
		err = sender_send(&party->sender, lens[prng_below(&party->rng, ARRAY_SIZE(lens))]);
		party->ended[number] = crowd->threads ? 0 : schedule_clock();
		MUST(!err || err == -ENOMEM || err == -EAGAIN);
		party->refused += !!err;
		/* As the kernel's nested contexts do. */
		if (!prng_below(&party->rng, 4))
			ordered_writer_park(&party->sender.writer);
		if (err || (crowd->threads && !prng_below(&party->rng, 32)))
			schedule_yield();
	}
	env_fetch_add(&crowd->finished, 1);
}

static bool crowd_is_sending(struct crowd *crowd)
{
	return READ_ONCE(crowd->finished) < crowd->nr_senders;
}

static void crowd_receive(void *arg)
{
	struct party *party = arg;

	while (crowd_is_sending(party->crowd)) {
		int err = receiver_take(&party->receiver);

		MUST(!err || err == -EAGAIN);
		if (err)
			schedule_yield();
	}
}

static void crowd_diagnose(void *arg)
{
	struct crowd *crowd = arg;

	do {
		MUST(rig_is_healthy(crowd->rig));
		schedule_yield();
	} while (crowd_is_sending(crowd));
}

/* Every other receiver takes views. */
static void crowd_run(struct crowd *crowd, u64 seed)
{
	struct actor actors[2 * MAX_PARTIES + 1] = {};
	u32 count = 0;

	for (u32 i = 0; i < MAX_PARTIES; i++) {
		struct party *party = &crowd->parties[i];

		party->crowd = crowd;
		party->rng.state = seed * MAX_PARTIES + i;
		if (i < crowd->nr_senders) {
			sender_join(&party->sender, crowd->rig, i);
			actors[count++] = (struct actor){ crowd_send, party };
		}
		if (i < crowd->nr_receivers) {
			receiver_join(&party->receiver, crowd->rig, i, (i + seed) % 2);
			actors[count++] = (struct actor){ crowd_receive, party };
		}
	}
	actors[count++] = (struct actor){ crowd_diagnose, crowd };
	if (crowd->threads)
		threads_run(actors, count);
	else
		schedule_run(seed, actors, count);
}

static void crowd_finish(struct crowd *crowd)
{
	MUST(rig_published(crowd->rig) == crowd->nr_senders * crowd->each);
	for (u32 i = 0; i < crowd->nr_receivers; i++) {
		struct receiver *receiver = &crowd->parties[i].receiver;

		receiver_drain(receiver);
		MUST(receiver->reader.common.received + receiver->reader.common.lost ==
		     rig_published(crowd->rig));
		receiver_leave(receiver);
	}
	for (u32 i = 0; i < crowd->nr_senders; i++)
		sender_reap(&crowd->parties[i].sender);
	MUST(rig_is_idle(crowd->rig));
	rig_free(crowd->rig);
}

TEST(any_schedule_keeps_messages_whole_and_accounted_for)
{
	for_each_seed(seed, SCALED(1500)) {
		struct crowd crowd = { tight_rig(2 << seed % 5, 3, 1), 3, 2, .each = 16 };

		crowd_run(&crowd, seed);
		crowd_finish(&crowd);
	}
}

TEST(order_respects_real_time)
{
	for_each_seed(seed, SCALED(1500)) {
		struct crowd crowd = {
			rig_new(.capacity = 32, .max_size = LARGE, .max_publishers = 4),
			.nr_senders = 4,
			.each = STAMPS,
		};
		struct receiver witness;
		u64 latest_start = 0;

		receiver_join(&witness, crowd.rig, 0, 0);
		crowd_run(&crowd, seed);
		while (!receiver_copy(&witness)) {
			const struct party *party = &crowd.parties[payload_sender(witness.buffer)];
			u64 number = payload_number(witness.buffer);

			ASSERT_LT(latest_start, party->ended[number]);
			latest_start = max_t(u64, latest_start, party->began[number]);
		}
		ASSERT_EQ(4 * STAMPS, witness.tally.received);
		receiver_leave(&witness);
		crowd_finish(&crowd);
	}
}

TEST(mixes_of_threads_keep_messages_whole_and_accounted_for)
{
	static const u32 mixes[][2] = { { 1, 1 }, { 2, 4 }, { 8, 8 }, { 16, 16 } };

	for (u32 i = 0; i < 2 * ARRAY_SIZE(mixes); i++) {
		const u32 *mix = mixes[i / 2];
		struct crowd crowd = {
			tight_rig(i % 2 ? 256 : 2, mix[0], (mix[1] + 1) / 2),
			mix[0],
			mix[1],
			.each = SCALED(40000) / mix[0],
			.threads = true,
		};

		crowd_run(&crowd, i);
		crowd_finish(&crowd);
	}
}

static void send_through_repair(void *sender)
{
	for (int i = 0; i < 8; i++) {
		int err = sender_send(sender, i % 2 ? SMALL : LARGE);

		MUST(!err || err == -EUCLEAN);
	}
}

static void read_through_repair(void *receiver)
{
	for (int i = 0; i < 16; i++) {
		int err = receiver_take(receiver);

		MUST(!err || err == -EAGAIN || err == -EUCLEAN);
	}
}

static void repair(void *arg)
{
	struct rig *rig = arg;

	ordered_repair(&rig->ordered, &rig->truth);
}

TEST(repair_under_traffic_tears_and_repeats_nothing)
{
	for_each_seed(seed, SCALED(3000)) {
		struct rig *rig = tight_rig(2 << seed % 3, 2, 1);
		struct sender senders[2] = {};
		struct receiver receiver;
		struct actor actors[] = {
			{ send_through_repair, &senders[0] },
			{ send_through_repair, &senders[1] },
			{ read_through_repair, &receiver },
			{ repair, rig },
		};

		sender_join(&senders[0], rig, 0);
		sender_join(&senders[1], rig, 1);
		receiver_join(&receiver, rig, 0, seed / 3 % 2);
		schedule_run(seed, actors, ARRAY_SIZE(actors));

		ASSERT_TRUE(rig_is_healthy(rig));
		sender_burst(&senders[0], 64, 1);
		receiver_drain(&receiver);
		ASSERT_EQ(senders[0].sent, receiver.tally.next_number[0]);
		receiver_leave(&receiver);
		rig_free(rig);
	}
}

TEST(reader_stopped_through_a_repair_that_turns_the_head_back_gets_nothing_uncommitted)
{
	for (u32 views = 0; views < 2; views++) {
		struct frozen *reader;
		u64 step = 0;

		do {
			struct rig *rig = tight_rig(4, 1, 1);
			struct sender sender = {};
			struct receiver receiver;

			sender_join(&sender, rig, 0);
			receiver_join(&receiver, rig, 0, views);
			sender_burst(&sender, LARGE, 1);
			reader = freeze_at(take_one, &receiver, ++step);
			memset(rig->ordered.ring, 0, 4 * sizeof(u64));
			rig->ordered.control->hint--;
			repair(rig);
			ASSERT_EQ(0, ordered_reserve(&sender.writer, LARGE));
			memset(sender.writer.common.data, 0xff, LARGE);
			if (reader)
				frozen_resume(reader);
			receiver_leave(&receiver);
			rig_free(rig);
		} while (reader);
		ASSERT_LT(6, step);
	}
}

TEST_HARNESS_MAIN
