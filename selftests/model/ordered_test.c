// SPDX-License-Identifier: GPL-2.0
/* The ordered channel under weak memory, at the moment when its blocks come round again. */
#include <kselftest_harness.h>

#include "core/channel/failed.h"
#include "core/channel/wake.h"
#include "lib/ordered_rig.h"
#include "model.h"

#define MAX_SIZE (5 * KIB + 8)
#define SENDERS 2
#define READERS 2
#define MAX_SENT 64
/* A message's id is its sequence number if setup sent it, and else above this. */
#define RACING (1ULL << 32)

struct reader {
	struct ordered_reader core;
	u64 next_seq;
	u64 next_id[SENDERS];
};

static struct rig rig;
static struct ordered *const ordered = &rig.ordered;
static struct sender senders[SENDERS];
static struct reader readers[READERS];
static u32 usual_len, each_sends;
static u64 start, committed, in_doubt;
static u64 ids[MAX_SENT]; /* by sequence number from the start, as first read */
static bool repairing;
static u32 module_lock;

/* Only a message's first words are written, which keeps a schedule short. */
static int send_message(struct ordered_writer *writer, u32 len, u32 final_len, u64 id)
{
	int err = ordered_reserve(writer, len);
	u64 *words;

	if (err)
		return err;
	words = (void *)writer->common.data;
	words[0] = id;
	words[1] = ~id ^ final_len;
	/* Where the record after a short message may have been. */
	if (len > 16)
		words[2] = U64_MAX;
	if (!final_len) {
		ordered_discard(writer);
		return -ECANCELED;
	}
	return ordered_commit(writer, final_len);
}

/* Thread 2 is reader 0, and so on. */
static struct reader *reader_of(int index)
{
	return &readers[index % READERS];
}

static void subscribe(int index, u64 seq, u32 views)
{
	const struct karena_channel_subscribe how = {
		.seq = seq,
		.granted = channel_grant(&ordered->channel, index % READERS, views),
		.repairs = READ_ONCE(ordered->channel.header->repairs),
	};
	struct reader *reader = reader_of(index);

	*reader = (struct reader){ .next_seq = seq };
	ordered_reader_init(&reader->core, ordered,
			    channel_page(&ordered->channel, index % READERS), &how);
}

/* In the same pages each time, since fresh ones would cost more than the schedule. */
static void format(u32 capacity)
{
	static u8 region[2 * MIB] __aligned(4 * KIB);
	const struct karena_channel_config config = {
		.capacity = capacity,
		.max_size = MAX_SIZE,
		.budget = 1,
		.max_writers = SENDERS,
		/* One more, for a block that is left unfinished: see ordered_block.c. */
		.max_publishers = SENDERS + 1,
		.max_subscribers = READERS,
		.max_views = 1,
	};
	struct karena_channel_geometry geometry;

	assert(!channel_plan(&geometry, &config, 0, 4 * KIB) && geometry.bytes <= sizeof(region));
	memset(region, 0, geometry.tiers[0].offset);
	rig = (struct rig){ .truth.publishers = &rig.publishers };
	ordered_attach(ordered, &geometry, region, region + geometry.shared_offset);
	ordered_format(ordered);
	model_share(region, geometry.bytes);
}

/* Use each block of a tier once. The readers are then up to a whole ring behind. */
static void setup_tier(u32 number, u32 capacity)
{
	const struct karena_channel_tier *tier;
	u64 count;

	format(capacity);
	for (u32 i = 0; i < SENDERS; i++) {
		senders[i] = (struct sender){};
		sender_join(&senders[i], &rig, i);
	}

	tier = &ordered->channel.geometry.tiers[number];
	usual_len = tier->max_size;
	count = tier->nr_blocks * (tier->block_size / usual_len) - model_random(3);
	for (start = 0; start < count; start++)
		assert(!send_message(&senders[model_random(SENDERS)].writer, usual_len, usual_len,
				     start));
	for (int i = 0; i < READERS; i++)
		subscribe(i, ordered_history(ordered, start, model_random(2 * capacity)), i);

	each_sends = 2 + model_random(number ? 4 : 7);
	committed = in_doubt = 0;
	memset(ids, 0, sizeof(ids));
	repairing = false;
	module_lock = 0;
}

static void setup_small(void)
{
	setup_tier(0, 2 << model_random(5));
}

static void setup_large(void)
{
	setup_tier(1, 2 << model_random(4));
}

static void setup_either(void)
{
	if (model_random(2))
		setup_small();
	else
		setup_large();
}

static int send_next(int index, u32 final_len)
{
	u64 id = RACING + senders[index].sent++ * SENDERS + index;
	int ret = send_message(&senders[index].writer, usual_len, final_len, id);

	assert(ret >= 0 || ret == -ECANCELED || repairing);
	committed += ret >= 0;
	return ret;
}

static void publish(int index)
{
	for (u32 i = 0; i < each_sends; i++) {
		/* Now and then one is discarded, or turns out short. */
		send_next(index, model_random(8) ? usual_len : 16 * model_random(2));
		/* As a BPF program does, and a process that goes idle. */
		if (!model_random(4))
			ordered_writer_park(&senders[index].writer);
	}
}

/* It is whole, in its place, and the same message for all readers. */
static void check_message(struct reader *reader, const struct channel_message *message)
{
	const u64 *words = message->data;
	u64 id = words[0], place = message->seq - start;

	assert(message->len >= 16 && words[1] == (~id ^ message->len));
	assert(message->seq == reader->next_seq + message->lost);
	reader->next_seq = message->seq + 1;
	if (message->seq < start) {
		assert(id == message->seq);
		return;
	}
	assert(id >= RACING && id >= reader->next_id[id % SENDERS]);
	reader->next_id[id % SENDERS] = id + 1;
	assert(place < MAX_SENT && (!ids[place] || ids[place] == id));
	for (u64 other = 0; other < MAX_SENT; other++)
		assert(other == place || ids[other] != id);
	ids[place] = id;
}

/* False if there is no message. */
static bool copy_one(struct reader *reader)
{
	static u64 buffers[READERS][MAX_SIZE / 8];
	struct channel_message message;
	int err = channel_read(&reader->core.common, buffers[reader - readers], MAX_SIZE, &message);

	/* The library reports a ring that a repair has closed, and its user tries again. */
	assert(!err || err == -EAGAIN || (repairing && err == -EUCLEAN));
	if (!err)
		check_message(reader, &message);
	return !err;
}

static void copy(int index)
{
	for (int i = 0; i < 6; i++)
		if (!copy_one(reader_of(index)))
			model_yield();
}

/* The bytes of a view are read plainly, so a writer that comes too near is a data race. */
static void view(int index)
{
	struct reader *reader = reader_of(index);

	for (int i = 0; i < 4; i++) {
		struct channel_message message;
		int err = ordered_view(&reader->core.common, &message);

		assert(!err || err == -EAGAIN || (repairing && err == -EUCLEAN));
		if (err || model_random(2))
			model_yield();
		if (err)
			continue;
		check_message(reader, &message);
		assert(!channel_release(&reader->core.common, message.view));
	}
}

static void finish(void)
{
	u64 head = ordered_head(ordered);

	assert(head - start - committed <= in_doubt);
	for (struct reader *reader = readers; reader < readers + READERS; reader++) {
		while (copy_one(reader))
			;
		assert(reader->next_seq + reader->core.gap == head);
	}
	assert(rig_is_healthy(&rig));
}

MODEL_TEST(small_blocks_tear_no_copy_and_no_view, setup_small, { publish, publish, copy, view },
	   finish, 2000)
MODEL_TEST(large_blocks_tear_no_copy_and_no_view, setup_large, { publish, publish, copy, view },
	   finish, 3000)

/* Four messages are within any budget. */
static void setup_within_bounds(void)
{
	setup_tier(model_random(2), 4 << model_random(3));
	subscribe(0, start, 0);
	each_sends = 2;
}

static void finish_without_loss(void)
{
	while (copy_one(&readers[0]))
		;
	assert(!readers[0].core.common.lost);
	finish();
}

MODEL_TEST(nothing_is_lost_within_capacity_and_budget, setup_within_bounds,
	   { publish, publish, copy, view }, finish_without_loss, 1000)

/* The module takes back the view that a subscriber leaves with, and grants it again. */
static void view_and_leave(int index)
{
	struct reader *reader = reader_of(index);

	for (int i = 0; i < 2; i++) {
		struct channel_message message;

		if (!ordered_view(&reader->core.common, &message))
			check_message(reader, &message);
		channel_revoke(&ordered->channel, index % READERS);
		model_yield();
		subscribe(index, reader->next_seq, 1);
	}
}

MODEL_TEST(a_view_ends_with_its_subscriber, setup_either,
	   { publish, publish, NULL, view_and_leave }, finish, 2000)

static void publish_as_the_library(int index)
{
	for (u32 i = 0; i < each_sends; i++)
		send_next(index, usual_len);
}

static void take_over_slot(int index)
{
	sender_reap(&senders[index]);
	sender_join(&senders[index], &rig, index);
}

static void publish_and_die(int index)
{
	/* At times it takes up the block that the slot's last user has left. */
	if (model_random(2))
		take_over_slot(index);
	if (!model_kill_within(publish_as_the_library, 150))
		return;
	in_doubt++;
	take_over_slot(index);
	publish(index);
}

MODEL_TEST(a_dead_publisher_spoils_nothing, setup_either, { publish_and_die, publish, copy, view },
	   finish, 1500)

static void diagnose(int index)
{
	assert(rig_is_healthy(&rig));
}

MODEL_TEST(traffic_is_not_taken_for_damage, setup_either, { publish, publish, diagnose }, finish,
	   2000)

/* Long messages then overwrite the records of older ones, which are still in the ring. */
static void setup_mixed(void)
{
	u32 count;

	setup_tier(0, 64);
	count = ordered->channel.geometry.tiers[0].nr_blocks * 3;
	for (u32 i = 0; i < count; i++) {
		assert(!send_message(&senders[0].writer, usual_len, 16, start++));
		assert(!send_message(&senders[0].writer, usual_len, usual_len, start++));
	}
}

MODEL_TEST(an_overwritten_record_is_not_taken_for_damage, setup_mixed,
	   { publish, publish, diagnose }, finish, 600)

/* As the module does when a thread polls, while another of the process reads. */
static void look_at_the_viewer(int index)
{
	for (int i = 0; i < 8; i++) {
		u64 cursor, head;

		assert(channel_wake_look(&(struct channel_watch){ &ordered->channel },
					 readers[1].core.common.page, &cursor, &head));
		assert(cursor <= head);
		model_yield();
	}
}

static void setup_caught_up(void)
{
	setup_either();
	channel_revoke(&ordered->channel, 1);
	subscribe(1, start, 1);
}

MODEL_TEST(the_head_is_always_found_and_never_behind_a_reader, setup_caught_up,
	   { publish, publish, look_at_the_viewer, view }, finish, 2000)

static void setup_for_repair(void)
{
	setup_tier(model_random(2), 2 << model_random(2));
	assert(rig_is_healthy(&rig));
	repairing = true;
}

static void repair(int index)
{
	ordered_repair(ordered, &rig.truth);
}

MODEL_TEST(a_repair_under_traffic_tears_nothing, setup_for_repair,
	   { publish, publish, copy, view, repair }, finish, 3000)

/* The module's books: is a reader asleep, and for which message does it wait? */
static struct {
	bool asleep;
	u64 seq;
} sleepers[READERS];

static void setup_for_sleep(void)
{
	setup_tier(model_random(2), 4);
	for (int i = 0; i < READERS; i++) {
		subscribe(i, start, 0);
		sleepers[i].asleep = false;
	}
}

static void wake_or_ask_again(void)
{
	model_lock(&module_lock);
	channel_wake_withdraw(&ordered->channel);
	for (int i = 0; i < READERS; i++)
		if (sleepers[i].asleep)
			sleepers[i].asleep = ordered_ask(ordered, sleepers[i].seq) <=
					     sleepers[i].seq;
	model_unlock(&module_lock);
}

static void publish_and_wake(int index)
{
	for (u32 i = model_random(2); i < 2; i++)
		if (send_next(index, usual_len) > 0)
			wake_or_ask_again();
}

static void read_and_sleep(int index)
{
	struct reader *reader = reader_of(index);
	u64 cursor, head, seq;

	while (copy_one(reader))
		;
	model_lock(&module_lock);
	assert(channel_wake_look(&(struct channel_watch){ &ordered->channel },
				 reader->core.common.page, &cursor, &head));
	assert(cursor <= head);
	/* For the next message, or for a batch of two. */
	seq = cursor + model_random(2);
	sleepers[index % READERS].seq = seq;
	sleepers[index % READERS].asleep = head <= seq && ordered_ask(ordered, seq) <= seq;
	model_unlock(&module_lock);
}

static void finish_sleep(void)
{
	for (int i = 0; i < READERS; i++)
		assert(!sleepers[i].asleep || ordered_head(ordered) <= sleepers[i].seq);
	finish();
}

MODEL_TEST(no_wake_up_is_lost, setup_for_sleep,
	   { publish_and_wake, publish_and_wake, read_and_sleep, read_and_sleep }, finish_sleep,
	   2000)

static void setup_with_a_failure(void)
{
	setup_large();
	ordered->channel.header->nr_publisher_slots = SENDERS;
	channel_slot(&ordered->channel, 0)->drops[KARENA_DROP_TOO_LARGE] = 1;
}

static void retire_failures(int index)
{
	u64 drops[KARENA_DROP_CAUSES] = {};

	channel_failed_retire(&ordered->channel, 0, drops);
}

static void count_failures(int index)
{
	assert(channel_failed(&ordered->channel) <= 1);
}

MODEL_TEST(a_failure_is_not_counted_twice, setup_with_a_failure,
	   { retire_failures, count_failures }, finish, 300)

TEST_HARNESS_MAIN
