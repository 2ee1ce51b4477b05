// SPDX-License-Identifier: GPL-2.0
/* Channels, one step after another: sizes, what is kept and lost, views, damage and repair. */
#include <kselftest_harness.h>

#include "lib/ordered_rig.h"
#include "lib/schedule.h"

/* With one thread TSan has nothing to find, and it is slow. */
#define SCALED(n) (__has_feature(thread_sanitizer) ? (n) / 10 : (n))

TEST(sizes_at_the_edges_of_every_tier_arrive_whole)
{
	struct rig *rig = rig_new(.max_size = 8 * MIB);
	const struct karena_channel_geometry *geometry = &rig->ordered.channel.geometry;
	struct channel_message empty;
	struct receiver receiver;
	struct sender sender = {};

	sender_join(&sender, rig, 0);
	receiver_join(&receiver, rig, 0, 0);
	for (u32 i = 0; i < geometry->nr_tiers; i++) {
		u32 edge = geometry->tiers[i].max_size;

		for (u32 len = edge - 1; len <= edge + 1 && len <= 8 * MIB; len++) {
			sender_burst(&sender, len, 1);
			ASSERT_EQ(0, receiver_copy(&receiver));
			ASSERT_EQ(len, receiver.last.len);
		}
	}
	ASSERT_EQ(-EMSGSIZE, ordered_reserve(&sender.writer, 8 * MIB + 1));
	ASSERT_EQ(-EMSGSIZE, ordered_reserve(&sender.writer, (1ULL << 32) + 8));
	ASSERT_EQ(0, ordered_publish(&sender.writer, NULL, 0));
	ASSERT_EQ(0, channel_read(&receiver.reader.common, NULL, 0, &empty));
	ASSERT_EQ(0, empty.len);
	receiver_leave(&receiver);
	rig_free(rig);
}

FIXTURE(pair)
{
	struct rig *rig;
	struct sender sender;
	struct receiver receiver;
};

FIXTURE_VARIANT(pair)
{
	u64 first_seq;
};

/* clang-format off */
FIXTURE_VARIANT_ADD(pair, from_zero) { 0 };
FIXTURE_VARIANT_ADD(pair, across_the_last_number) { -100ULL };
FIXTURE_VARIANT_ADD(pair, across_the_sign_bit) { (1ULL << 63) - 100 };
FIXTURE_VARIANT_ADD(pair, across_the_last_tag) { -KARENA_CHANNEL_TAG_SALT * 64ULL - 100 };
/* clang-format on */

/* A ring of 64, and tiers that keep only 4 of their longest messages. */
FIXTURE_SETUP(pair)
{
	self->rig = rig_new(.capacity = 64, .max_size = 8 * KIB, .budget = 20 * KIB,
			    .max_publishers = 11, .max_writers = 2, .max_views = 3,
			    .first_seq = variant->first_seq);
	sender_join(&self->sender, self->rig, 0);
	receiver_join(&self->receiver, self->rig, 0, 0);
}

FIXTURE_TEARDOWN(pair)
{
	receiver_leave(&self->receiver);
	sender_reap(&self->sender);
	EXPECT_TRUE(rig_is_idle(self->rig));
	rig_free(self->rig);
}

TEST_F(pair, slow_reader_learns_exactly_what_it_lost)
{
	for (u64 count = 1; count < 200; count++) {
		u64 from = self->receiver.reader.common.next_seq,
		    lost = count > 64 ? count - 64 : 0;

		sender_burst(&self->sender, 64, count);
		ASSERT_EQ(0, receiver_copy(&self->receiver));
		ASSERT_EQ(lost, self->receiver.last.lost);
		ASSERT_EQ(from + lost, self->receiver.last.seq);
		receiver_drain(&self->receiver);
	}
}

TEST_F(pair, head_is_found_from_a_hint_of_any_age)
{
	u64 *hint = &self->rig->ordered.control->hint;

	for (u64 age = 0; age < 300; age++) {
		sender_burst(&self->sender, 16, 1);
		*hint -= min_t(u64, age, rig_published(self->rig));
		ASSERT_EQ(age + 1, rig_published(self->rig));
	}
	/* As left by a publisher that slept until the tags had come round, or half-way. */
	for (int bit = 30; bit <= 38; bit++) {
		*hint = variant->first_seq + 300 - (1ULL << bit) - 7;
		ASSERT_EQ(300, rig_published(self->rig));
	}
	sender_burst(&self->sender, 16, 1);
	receiver_drain(&self->receiver);
}

TEST_F(pair, history_goes_back_to_the_first_message_or_the_ring_s_end)
{
	const struct ordered *ordered = &self->rig->ordered;
	u64 first = variant->first_seq;

	ASSERT_EQ(first, ordered_history(ordered, first, 10));
	ASSERT_EQ(first, ordered_history(ordered, first + 7, 10));
	ASSERT_EQ(first + 140, ordered_history(ordered, first + 150, 10));
	ASSERT_EQ(first + 150 - 64, ordered_history(ordered, first + 150, U64_MAX));
}

TEST_F(pair, over_its_budget_a_tier_keeps_the_newest)
{
	u32 keeps = self->rig->ordered.channel.geometry.tiers[1].keeps;

	for (u32 count = keeps; count < 100; count++) {
		u64 before = self->receiver.tally.received;

		sender_burst(&self->sender, 8 * KIB, count);
		ASSERT_EQ(0, receiver_copy(&self->receiver));
		while (!receiver_copy(&self->receiver))
			ASSERT_EQ(0, self->receiver.last.lost);
		ASSERT_LE(before + keeps, self->receiver.tally.received);
	}
	ASSERT_LT(0, self->receiver.tally.lost);
}

TEST_F(pair, discards_and_short_commits_cost_no_large_block)
{
	struct ordered_writer *writer = &self->sender.writer;

	sender_burst(&self->sender, 8 * KIB, 4);
	for (int i = 0; i < 50; i++) {
		ASSERT_EQ(0, ordered_reserve(writer, 8 * KIB));
		ordered_discard(writer);
		ASSERT_EQ(0, ordered_reserve(writer, 6 * KIB));
		ASSERT_EQ(-EMSGSIZE, ordered_commit(writer, 6 * KIB + 1));
		ASSERT_EQ(0, ordered_reserve(writer, 8 * KIB));
		payload_fill(writer->common.data, 0, self->sender.sent++, 100);
		ASSERT_EQ(0, ordered_commit(writer, 100));
	}
	receiver_drain(&self->receiver);
	ASSERT_EQ(54, self->receiver.tally.received);
}

TEST_F(pair, small_buffer_leaves_the_message)
{
	struct channel_message got;
	u64 room[12];

	sender_burst(&self->sender, 97, 1);
	ASSERT_EQ(-EMSGSIZE, channel_read(&self->receiver.reader.common, room, sizeof(room), &got));
	ASSERT_EQ(97, got.len);
	ASSERT_EQ(0, receiver_copy(&self->receiver));
}

TEST_F(pair, pool_held_by_reservations_refuses_and_recovers)
{
	u32 blocks = self->rig->ordered.channel.geometry.tiers[1].nr_blocks;
	struct sender holders[10] = {};

	ASSERT_EQ(ARRAY_SIZE(holders), blocks);
	for (u32 i = 0; i < blocks; i++) {
		sender_join(&holders[i], self->rig, i + 1);
		ASSERT_EQ(0, ordered_reserve(&holders[i].writer, 8 * KIB));
	}
	ASSERT_EQ(-ENOMEM, sender_send(&self->sender, 8 * KIB));
	ASSERT_EQ(0, sender_send(&self->sender, 64));
	for (u32 i = 0; i < blocks; i++) {
		sender_reap(&holders[i]);
		ASSERT_EQ(0, sender_send(&self->sender, 8 * KIB));
	}
}

TEST_F(pair, publishers_that_die_with_a_reservation_cost_nothing)
{
	struct sender victim = {};

	sender_burst(&self->sender, 8 * KIB, 4);
	sender_burst(&self->sender, 5 * KIB, 4);
	for (int i = 0; i < 200; i++) {
		sender_join(&victim, self->rig, 1);
		ASSERT_EQ(0, ordered_reserve(&victim.writer, i % 2 ? 8 * KIB : 5 * KIB));
		sender_reap(&victim);
	}
	receiver_drain(&self->receiver);
	ASSERT_EQ(8, self->receiver.tally.received);
}

static void send_longest_small(void *sender)
{
	sender_burst(sender, 5 * KIB, 1);
}

TEST_F(pair, block_that_a_dying_publisher_finds_full_is_still_counted)
{
	const struct ordered *ordered = &self->rig->ordered;
	u32 record = channel_record_size(5 * KIB);
	struct frozen *victim;
	u64 step = 0, filled;

	do {
		do
			send_longest_small(&self->sender);
		while (self->sender.writer.room >= record);
		filled = ordered->control->filled[0];
		sender_reap(&self->sender);
		sender_join(&self->sender, self->rig, 0);

		victim = freeze_at(send_longest_small, &self->sender, ++step);
		if (victim)
			frozen_abandon(victim);
		sender_reap(&self->sender);
		sender_join(&self->sender, self->rig, 0);
		send_longest_small(&self->sender);
		ASSERT_LT(filled, ordered->control->filled[0]);
	} while (victim);
}

TEST_F(pair, views_stay_whole_while_the_ring_wraps)
{
	static const u32 lens[] = { 64, 8 * KIB, 8 * KIB };
	struct channel_message views[3];
	struct receiver viewer;

	receiver_join(&viewer, self->rig, 1, 3);
	ASSERT_EQ(0, channel_grant(&self->rig->ordered.channel, 2, 1));
	for (int i = 0; i < 3; i++) {
		sender_burst(&self->sender, lens[i], 1);
		ASSERT_EQ(0, receiver_view(&viewer));
		views[i] = viewer.last;
	}
	for (int i = 0; i < 100; i++) {
		u64 lost = self->receiver.tally.lost;

		sender_burst(&self->sender, 5 * KIB, 4);
		sender_burst(&self->sender, 8 * KIB, 4);
		receiver_drain(&self->receiver);
		ASSERT_EQ(lost, self->receiver.tally.lost);
	}
	ASSERT_EQ(-ENOBUFS, receiver_view(&viewer));
	for (int i = 0; i < 3; i++)
		receiver_release(&viewer, &views[i], i);
	ASSERT_EQ(-EINVAL, channel_release(&viewer.reader.common, views[0].view));
	receiver_drain(&viewer);
	receiver_leave(&viewer);
}

static void send_large(void *sender)
{
	sender_burst(sender, 8 * KIB, 1);
}

TEST_F(pair, subscriber_that_chases_a_claim_with_its_views_stops_nothing)
{
	const struct ordered *ordered = &self->rig->ordered;
	const struct karena_channel_tier *tier = &ordered->channel.geometry.tiers[1];
	u32 *views = channel_page(&ordered->channel, 1)->views;
	struct prng rng = { 1 };

	ASSERT_EQ(7, channel_grant(&ordered->channel, 1, 3));
	for (int round = 0; round < SCALED(1000); round++) {
		struct frozen *claimer = freeze_at(send_large, &self->sender, 1);

		/* Before each of its steps, name the blocks that it has just taken. */
		while (frozen_advance(claimer, 1)) {
			u32 start = prng_below(&rng, tier->nr_blocks), view = 0;

			for (u32 i = 0; i < tier->nr_blocks && view < 3; i++) {
				u32 number = tier->first_block + (start + i) % tier->nr_blocks;

				if (ordered->blocks[number].owner)
					views[view++] = number + 1;
			}
		}
		if (round % tier->keeps == tier->keeps - 1)
			receiver_drain(&self->receiver);
	}
	ASSERT_EQ(0, self->receiver.tally.lost);
}

TEST_F(pair, publisher_stopped_among_viewed_blocks_holds_one_at_most)
{
	const struct ordered *ordered = &self->rig->ordered;
	const struct karena_channel_tier *tier = &ordered->channel.geometry.tiers[1];
	struct karena_channel_stats stats;
	struct frozen *claimer;

	ASSERT_EQ(7, channel_grant(&ordered->channel, 1, 3));
	for (u32 view = 0; view < 3; view++)
		channel_page(&ordered->channel, 1)->views[view] = tier->first_block + view + 1;
	for (claimer = freeze_at(send_large, &self->sender, 1); frozen_advance(claimer, 1);) {
		ordered_census(ordered, &self->rig->truth, &stats);
		ASSERT_GE(1, stats.blocks_publishers);
	}
	ASSERT_EQ(0, receiver_copy(&self->receiver));
}

TEST_F(pair, short_lived_publishers_share_blocks)
{
	for (int i = 0; i < 64; i++) {
		/* Some come and go without publishing. */
		sender_burst(&self->sender, 64, 1);
		for (int visits = 0; visits <= i % 3; visits++) {
			sender_reap(&self->sender);
			sender_join(&self->sender, self->rig, 0);
		}
	}
	receiver_drain(&self->receiver);
	ASSERT_EQ(64, self->receiver.tally.received);
}

/* Write junk, of a kind that @rng chooses, over some of the shared part but for the data. */
static void scribble(const struct ordered *ordered, struct prng *rng)
{
	const struct karena_channel_geometry *geometry = &ordered->channel.geometry;
	u64 *words = (u64 *)ordered->control;
	u64 total = (geometry->ring_offset - geometry->shared_offset) / 8 + ordered->mask + 1;
	u64 count = 1 + (prng_below(rng, total) >> prng_below(rng, 8));
	u64 from = prng_below(rng, total - count + 1), kind = prng_below(rng, 5);

	for (u64 i = from; i < from + count; i++) {
		u64 junk[] = { 0, U64_MAX, prng_next(rng), prng_below(rng, 1000),
			       words[i] ^ 1ULL << prng_below(rng, 64) };

		words[i] = junk[kind];
	}
}

TEST_F(pair, any_junk_is_survived_and_then_repaired)
{
	struct ordered_reader *reader = &self->receiver.reader;
	const struct ordered *ordered = &self->rig->ordered;
	struct channel_message got;

	for_each_seed(seed, SCALED(600)) {
		struct prng rng = { seed };

		scribble(ordered, &rng);
		/* Any result will do, so long as it comes, and from within the region. */
		for (u64 i = prng_below(&rng, 80); i; i--) {
			sender_send(&self->sender, i % 4 ? 3 * KIB : 8 * KIB);
			channel_read(&reader->common, self->receiver.buffer, 8 * KIB, &got);
		}
		rig_is_healthy(self->rig);
		ordered_repair(ordered, &self->rig->truth);
		ASSERT_TRUE(rig_is_healthy(self->rig));
		ASSERT_EQ(-EAGAIN,
			  channel_read(&reader->common, self->receiver.buffer, 8 * KIB, &got));

		self->receiver.tally.next_seq = ordered_head(ordered) - reader->gap;
		for (int i = 0; i < 70; i++) {
			sender_burst(&self->sender, i % 4 ? 3 * KIB : 8 * KIB, 1);
			ASSERT_EQ(0, receiver_copy(&self->receiver));
			ASSERT_EQ(self->sender.sent - 1, payload_number(self->receiver.buffer));
		}
		ASSERT_TRUE(rig_is_healthy(self->rig));
	}
}

TEST_F(pair, repair_keeps_the_numbering_while_any_witness_is_left)
{
	const struct ordered *ordered = &self->rig->ordered;
	size_t ring_bytes = (ordered->mask + 1) * 8;

	for (int wiped = 1; wiped < 4; wiped++) {
		u64 before = rig_published(self->rig) + 150;

		sender_burst(&self->sender, 64, 150);
		receiver_drain(&self->receiver);
		if (wiped & 1)
			memset(ordered->ring, 0xa5, ring_bytes);
		if (wiped & 2)
			memset(ordered->control, 0xa5, sizeof(*ordered->control));
		ASSERT_FALSE(rig_is_healthy(self->rig));
		ordered_repair(ordered, &self->rig->truth);
		ASSERT_EQ(before, rig_published(self->rig));
	}
}

TEST_F(pair, subscriber_has_no_say_in_a_repair_of_an_idle_channel)
{
	const struct ordered *ordered = &self->rig->ordered;

	for (int round = 0; round < 3; round++) {
		sender_burst(&self->sender, 64, round % 2 ? 0 : 5);
		ASSERT_TRUE(rig_is_healthy(self->rig));
		channel_page(&ordered->channel, 1)->received = 1;
		channel_page(&ordered->channel, 1)->next_seq = ordered_head(ordered) + (1ULL << 40);
		*(round < 2 ? &ordered->control->tiers[0].hand :
			      ordered_entry(ordered, ordered_head(ordered))) = U64_MAX;
		ordered_repair(ordered, &self->rig->truth);
		ASSERT_EQ(self->sender.sent, rig_published(self->rig));
	}
}

TEST_F(pair, reader_that_is_past_a_repairs_head_misses_no_later_message)
{
	const struct ordered *ordered = &self->rig->ordered;

	sender_burst(&self->sender, 64, 5);
	receiver_drain(&self->receiver);
	/* The last commit leaves no trace. */
	ordered->control->hint--;
	memset(ordered->ring, 0xa5, (ordered->mask + 1) * 8);
	ordered_repair(ordered, &self->rig->truth);
	ASSERT_EQ(4, rig_published(self->rig));

	sender_burst(&self->sender, 64, 2);
	self->receiver.tally.next_seq--;
	ASSERT_EQ(0, receiver_copy(&self->receiver));
	ASSERT_EQ(5, payload_number(self->receiver.buffer));
}

TEST_F(pair, freed_block_keeps_its_end_while_the_ring_is_closed)
{
	const struct ordered *ordered = &self->rig->ordered;
	u64 head;

	ordered_repair(ordered, &self->rig->truth);
	sender_burst(&self->sender, 64, 5);
	head = ordered->control->hint--;
	for (u64 seq = head; seq <= head + ordered->mask; seq++)
		*ordered_entry(ordered, seq) = ordered_make_entry(ordered, seq - (1ULL << 32), 0);
	ordered_writer_park(&self->sender.writer);
	ASSERT_EQ(head, self->sender.writer.block->end);
	ordered_repair(ordered, &self->rig->truth);
}

TEST_F(pair, diagnosis_names_each_kind_of_damage)
{
	const struct ordered *ordered = &self->rig->ordered;
	struct karena_channel_health health = {};
	struct ordered_location at;
	u64 *entry = ordered_entry(ordered, variant->first_seq + 1);

	sender_burst(&self->sender, 8 * KIB, 3);
	ASSERT_TRUE(ordered_locate(ordered, (u32)*entry, &at));

	const struct {
		u64 *word, junk;
		const u32 *count;
	} cases[] = {
		{ &ordered->control->hint, variant->first_seq + 4, &health.bad_control },
		{ &ordered->control->tiers[1].hand, U64_MAX, &health.bad_control },
		{ &channel_slot(&ordered->channel, 3)->drops[0], U64_MAX, &health.bad_control },
		{ ordered_entry(ordered, variant->first_seq + 30), 0, &health.bad_entries },
		{ entry, *entry | 0xfff00000, &health.bad_entries },
		{ (u64 *)at.record, U64_MAX, &health.bad_messages },
		{ &at.block->floor, variant->first_seq + 4, &health.bad_blocks },
		{ &at.block->end, variant->first_seq, &health.bad_blocks },
		{ &at.block->owner, ORDERED_OWNER_PROCESS(5), &health.leaked_blocks },
	};

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		u64 sound = *cases[i].word;

		*cases[i].word = cases[i].junk;
		ordered_diagnose(ordered, &self->rig->truth, &health);
		EXPECT_EQ(1, *cases[i].count) TH_LOG("case %zu", i);
		EXPECT_EQ(0, health.healthy);
		*cases[i].word = sound;
		ASSERT_TRUE(rig_is_healthy(self->rig));
	}
}

/* Keep a reader a whole ring behind @senders, of which the later ones are ever slower. */
static u64 losses_a_ring_behind(struct rig *rig, u32 nr_senders, u32 (*size)(struct prng *))
{
	u64 capacity = rig->ordered.channel.geometry.config.capacity, lost;
	struct sender senders[32] = {};
	struct receiver receiver;
	struct prng rng = { 7 };

	for (u32 i = 0; i < nr_senders; i++)
		sender_join(&senders[i], rig, i);
	receiver_join(&receiver, rig, 0, 0);
	for (u64 i = 0; i < SCALED(40) * capacity; i++) {
		u32 who = prng_below(&rng, 1 + prng_below(&rng, 1 + prng_below(&rng, nr_senders)));

		if (i >= capacity)
			MUST(!receiver_copy(&receiver));
		sender_burst(&senders[who], size(&rng), 1);
	}
	lost = receiver.tally.lost;
	receiver_leave(&receiver);
	rig_free(rig);
	return lost;
}

static u32 mostly_small(struct prng *rng)
{
	return prng_below(rng, 100) ? 64 : 64 * KIB;
}

static u32 nearly_the_longest(struct prng *rng)
{
	return 1000 - prng_below(rng, 8);
}

TEST(reader_within_the_ring_loses_nothing_of_a_mixed_load)
{
	ASSERT_EQ(0, losses_a_ring_behind(rig_new(), 32, mostly_small));
}

TEST(reader_within_the_ring_loses_nothing_to_idle_publishers_blocks)
{
	ASSERT_EQ(0,
		  losses_a_ring_behind(rig_new(.capacity = 512, .max_size = 1000, .max_views = 1),
				       32, nearly_the_longest));
}

TEST_HARNESS_MAIN
