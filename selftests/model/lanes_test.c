// SPDX-License-Identifier: GPL-2.0
/* Lanes under weak memory. */
#include <kselftest_harness.h>

#include "lib/lanes_rig.h"
#include "model.h"

#define WRITERS 2
#define BLOCK_SIZE 64

static struct lanes_rig *rig;
static struct lanes_sender senders[WRITERS];
static struct lanes_receiver receiver;
static u32 writing;
static u64 old_heads[WRITERS];
static u64 promised; /* the reader may lose nothing if the hand stays within this */

static void open_as(u32 blocks, u32 flags)
{
	rig = lanes_rig_tiny(WRITERS, blocks, BLOCK_SIZE, flags);
	model_share(rig->lanes.channel.header, rig->geometry.bytes);
	for (u32 lane = 0; lane < WRITERS; lane++)
		lanes_sender_join(&senders[lane], rig, lane);
	lanes_receiver_join(&receiver, rig, .flags = flags ? KARENA_SUBSCRIBE_F_MERGE : 0);
	writing = 0;
	promised = 0;
}

static void open_with(u32 blocks)
{
	open_as(blocks, 0);
}

static void setup_tight(void)
{
	open_with(5);
}

/* Each block has been another lane's before, and the reader has all that is to come to lose. */
static void setup_lapped(void)
{
	open_with(12);
	for (int i = 0; i < 15; i++)
		lanes_burst(&senders[model_random(WRITERS)], 56, 1);
	lanes_receiver_leave(&receiver);
	lanes_receiver_join(&receiver, rig, 0);
	for (u32 lane = 0; lane < WRITERS; lane++)
		old_heads[lane] = senders[lane].writer.count;
	promised = rig->lanes.control->hand + 12;
}

static bool is_past_promise(void)
{
	/* So that the hand is no older than what the reader has seen. */
	smp_rmb();
	return READ_ONCE(rig->lanes.control->hand) > promised;
}

static void finish(void)
{
	lanes_drain(&receiver);
	assert(!receiver.reader->common.lost || is_past_promise());
	assert(lanes_rig_is_healthy(rig));
	lanes_receiver_leave(&receiver);
	lanes_rig_free(rig);
}

static void send_some(int index, int count)
{
	static const u32 lengths[] = { 16, 17, 48, 56, 80 };

	while (count--)
		lanes_burst(&senders[index], lengths[model_random(ARRAY_SIZE(lengths))], 1);
}

static void write_few(int index)
{
	writing++;
	send_some(index, 4);
	writing--;
}

static void write_many(int index)
{
	writing++;
	model_set_kernel(model_random(2));
	send_some(index, 9);
	writing--;
}

static void read_along(int index)
{
	for (int misses = 0; misses < 4 || writing;) {
		int err = (model_random(2) ? lanes_receive : lanes_receive_runs)(&receiver);

		assert(!err || err == -EAGAIN);
		if (err) {
			misses++;
			model_yield();
		}
	}
}

/* It seeks in blocks that come and go. */
static void join_again_and_again(int index)
{
	do {
		struct lanes_receiver late;
		int err;

		lanes_receiver_join(&late, rig, .history = model_random(5));
		err = lanes_receive(&late);
		assert(!err || err == -EAGAIN);
		/* Its history is not promised, but what is new is. */
		if (!err && late.last.lost)
			assert(payload_number(late.buffer) <= old_heads[late.last.lane] ||
			       is_past_promise());
		lanes_receiver_leave(&late);
	} while (writing);
}

static void diagnose_along(int index)
{
	do
		assert(lanes_rig_is_healthy(rig));
	while (writing);
}

MODEL_TEST(a_lapped_reader_gets_no_torn_message, setup_tight,
	   { write_many, write_many, read_along, join_again_and_again }, finish, 8000)
MODEL_TEST(a_reader_within_a_lap_loses_nothing, setup_lapped,
	   { write_few, write_few, read_along, join_again_and_again }, finish, 1500)
MODEL_TEST(traffic_is_never_called_damage, setup_tight, { write_many, write_many, diagnose_along },
	   finish, 1500)

/* The reader is held at one access of its first receive, until its block has been taken away. */
static u32 accesses_left;

static void setup_two_waiting(void)
{
	open_with(5);
	for (u32 lane = 0; lane < WRITERS; lane++)
		lanes_burst(&senders[lane], 16, 1);
	accesses_left = model_random(40);
	writing = 1;
}

static bool reader_is_held(void)
{
	if (!accesses_left)
		return writing;
	accesses_left--;
	return false;
}

static void move_on_and_lap(int index)
{
	while (accesses_left)
		model_yield();
	lanes_burst(&senders[0], 16, 3);
	lanes_burst(&senders[1], 56, 6);
	writing = 0;
}

static void read_held(int index)
{
	model_hold_while(reader_is_held);
	lanes_receive(&receiver);
	accesses_left = 0;
}

MODEL_TEST(a_reader_that_is_lapped_within_a_receive_counts_its_loss, setup_two_waiting,
	   { move_on_and_lap, read_held }, finish, 3000)

static void write_die_and_go_on(int index)
{
	writing++;
	if (model_kill_within(write_few, 70))
		writing--;
	lanes_sender_replace(&senders[index]);
	send_some(index, 2);
	writing--;
}

MODEL_TEST(a_dead_writers_fragment_is_never_read, setup_lapped,
	   { write_die_and_go_on, write_few, read_along, join_again_and_again }, finish, 1500)

static void write_slowly(int index)
{
	writing++;
	for (int i = 0; i < 3; i++) {
		lanes_burst(&senders[index], 16, 1);
		model_yield();
	}
	writing--;
}

static void make_idle(int index)
{
	for (int i = 0; i < 4; i++) {
		lanes_doze(&rig->lanes, &rig->truth);
		model_barrier_everywhere();
		lanes_make_idle(&rig->lanes, &rig->truth);
	}
}

/* lanes_drain() then finds each message only if its lane is still watched, or its bells rang. */
MODEL_TEST(no_message_hides_in_an_idle_lane, setup_tight,
	   { write_slowly, write_slowly, read_along, make_idle }, finish, 4000)

/* As if a sleeper were always waiting among many lanes. */
static void setup_crowd(void)
{
	open_with(5);
	rig->lanes.channel.header->waiting = KARENA_LANES_WAITING_IN_A_CROWD;
}

MODEL_TEST(no_message_hides_in_a_lane_that_its_writer_makes_idle, setup_crowd,
	   { write_slowly, write_slowly, read_along, make_idle }, finish, 2000)

static void setup_still(void)
{
	open_with(5);
	lanes_burst(senders, 16, 1);
	lanes_doze(&rig->lanes, &rig->truth);
	lanes_drain(&receiver);
}

static void write_one(int index)
{
	lanes_burst(senders, 16, 1);
}

static void make_idle_once(int index)
{
	lanes_doze(&rig->lanes, &rig->truth);
	model_barrier_everywhere();
	model_yield();
	lanes_make_idle(&rig->lanes, &rig->truth);
}

static void poll_late(int index)
{
	for (u32 i = 1 + model_random(3); i; i--)
		model_yield();
	lanes_receive(&receiver);
}

MODEL_TEST(a_commit_that_ends_after_the_barrier_is_seen, setup_still,
	   { write_one, make_idle_once, poll_late }, finish, 12000)

static struct {
	struct lanes_watch watch;
	void *memory;
	u64 wanted;
	enum channel_doubt doubt;
	bool seen, called, was_quiet;
} sleeper;

/* The lane may be idle, dozing, or quiet: then the request needs a second look. */
static void setup_sleeper(void)
{
	open_with(5);
	lanes_burst(senders, 16, 1);
	for (u32 steps = model_random(4), i = 0; i < steps; i++) {
		if (i < 2)
			lanes_doze(&rig->lanes, &rig->truth);
		else
			lanes_make_idle(&rig->lanes, &rig->truth);
	}
	memset(&sleeper, 0, sizeof(sleeper));
	sleeper.was_quiet = rig->lanes.table->alarm == KARENA_LANE_QUIET;
	sleeper.memory = calloc(1, lanes_watch_bytes(&rig->lanes));
	lanes_watch_init(&sleeper.watch, &rig->lanes, (struct lanes_share){ 0, 1 }, sleeper.memory);
	sleeper.wanted = lanes_watch_head(&sleeper.watch);
}

static void write_and_call(int index)
{
	sleeper.called = lanes_send(senders, 16);
}

static void go_to_sleep(int index)
{
	u64 head = lanes_watch_ask(&sleeper.watch, sleeper.wanted, &sleeper.doubt);

	sleeper.seen = head != sleeper.wanted;
}

static void finish_sleeper(void)
{
	assert(sleeper.seen || sleeper.called ||
	       (sleeper.doubt == CHANNEL_LOOK_SOON && sleeper.was_quiet));
	assert(lanes_watch_head(&sleeper.watch) == sleeper.wanted + 1);
	free(sleeper.memory);
	finish();
}

MODEL_TEST(a_sleeper_sees_the_message_is_called_or_knows_to_look_again, setup_sleeper,
	   { write_and_call, go_to_sleep }, finish_sleeper, 3000)

static void write_through_repair(int index)
{
	writing++;
	for (int i = 0; i < 4; i++) {
		int result = lanes_send(&senders[index], 16 + 20 * i);

		assert(result >= 0 || result == -EUCLEAN || result == -EAGAIN);
	}
	writing--;
}

/* Meanwhile it may be told that the channel is damaged. */
static void read_through_repair(int index)
{
	while (writing || !receiver.reader->common.repairs)
		if (lanes_receive(&receiver))
			model_yield();
}

static void repair(int index)
{
	lanes_repair(&rig->lanes, &rig->truth);
}

static void setup_repair(void)
{
	setup_lapped();
	promised = 0;
}

static void finish_repair(void)
{
	if (!lanes_rig_is_healthy(rig))
		lanes_repair(&rig->lanes, &rig->truth);
	finish();
}

MODEL_TEST(a_repair_under_traffic_tears_nothing, setup_repair,
	   { write_through_repair, repair, read_through_repair }, finish_repair, 400)

static void setup_wiped_head(void)
{
	open_with(5);
	lanes_burst(senders, 16, 2);
	lanes_learn(&rig->lanes, &rig->truth, 0);
	lanes_drain(&receiver);
	rig->lanes.table->head = 0;
	promised = U64_MAX;
}

static void poll_through_damage(int index)
{
	while (!receiver.reader->common.repairs) {
		assert(lanes_receive(&receiver));
		model_yield();
	}
}

MODEL_TEST(a_reader_goes_by_the_repaired_head, setup_wiped_head, { repair, poll_through_damage },
	   finish, 500)

static u64 ordered_clock(s64 offset)
{
	/* A reader's loads come after its reading of the clock, as they do with a real one. */
	smp_mb();
	return rig->now;
}

/* Both lanes are awake, so their commits have no fence. */
static void setup_merge(void)
{
	open_as(12, KARENA_CHANNEL_F_TIME);
	for (u32 lane = 0; lane < WRITERS; lane++)
		lanes_burst(&senders[lane], 16, 1);
	lanes_drain(&receiver);
	receiver.reader->merge.clock = ordered_clock;
}

static void write_and_migrate(int index)
{
	u32 first = model_random(WRITERS);

	writing++;
	lanes_burst(&senders[first], 16, 1);
	lanes_burst(&senders[!first], 16, 1);
	writing--;
}

static void merge_along(int index)
{
	for (int misses = 0; misses < 4 || writing;) {
		if (!lanes_receive(&receiver)) {
			assert(!receiver.last.flags);
		} else {
			misses++;
			model_yield();
		}
	}
}

static void finish_merge(void)
{
	while (!lanes_receive(&receiver))
		assert(!receiver.last.flags);
	finish();
}

MODEL_TEST(a_merge_keeps_a_tasks_order_from_lane_to_lane, setup_merge,
	   { write_and_migrate, merge_along }, finish_merge, 2000)

static struct lanes_asides asides;
static void *aside_memory;

static void setup_asides(void)
{
	const struct karena_channel_geometry geometry = { .config.max_size = 8, .nr_cpus = 1 };

	aside_memory = calloc(1, lanes_asides_bytes(&geometry));
	model_share(aside_memory, lanes_asides_bytes(&geometry));
	lanes_asides_init(&asides, &geometry, aside_memory);
}

/* The plain accesses race unless each use of a buffer comes after the last. */
static void use_aside(int index)
{
	u64 *word = lanes_aside_get(&asides, 0, 8);

	*word = index;
	lanes_aside_put(word);
}

static void finish_asides(void)
{
	free(aside_memory);
}

MODEL_TEST(a_buffer_aside_has_one_user_at_a_time, setup_asides, { use_aside, use_aside },
	   finish_asides, 200)

static void write_and_unlink(int index)
{
	lanes_burst(senders, 16, 1);
	channel_set_unlinked(&rig->lanes.channel);
}

static void read_if_unlinked(int index)
{
	assert(!channel_is_unlinked(&rig->lanes.channel) || !lanes_receive(&receiver));
}

MODEL_TEST(an_unlink_comes_after_the_last_message, setup_still,
	   { write_and_unlink, read_if_unlinked }, finish, 300)

static void set_schema(int index)
{
	channel_set_schema(&rig->lanes.channel, &(struct karena_schema){ .version = 7 });
}

static void read_schema(int index)
{
	const struct channel *channel = &rig->lanes.channel;

	assert(!channel_has_schema(channel) || channel->header->schema.version == 7);
}

MODEL_TEST(a_schema_is_seen_whole_or_not_at_all, setup_tight, { set_schema, read_schema }, finish,
	   200)

TEST_HARNESS_MAIN
