// SPDX-License-Identifier: GPL-2.0
/* Lanes under chosen schedules, with users frozen or killed at each step, and with threads. */
#include <kselftest_harness.h>

#include "lib/lanes_rig.h"
#include "lib/schedule.h"

#define SCALED(n) (__has_feature(thread_sanitizer) ? (n) / 10 : (n))

#define WRITERS 3
#define BLOCKS 12
#define BLOCK_SIZE 128

struct scene {
	struct lanes_rig *rig;
	struct lanes_sender senders[WRITERS];
	struct lanes_receiver receiver;
	u32 messages; /* for each writer */
	u32 writing; /* writers that have not ended */
};

static void scene_open(struct scene *scene, u32 blocks, bool merges)
{
	*scene = (struct scene){
		.rig = lanes_rig_tiny(WRITERS, blocks, BLOCK_SIZE, merges * KARENA_CHANNEL_F_TIME),
		.writing = WRITERS,
	};
	for (u32 lane = 0; lane < WRITERS; lane++)
		lanes_sender_join(&scene->senders[lane], scene->rig, lane);
	lanes_receiver_join(&scene->receiver, scene->rig,
			    .flags = merges * KARENA_SUBSCRIBE_F_MERGE);
}

static void scene_close(struct scene *scene)
{
	lanes_drain(&scene->receiver);
	MUST(lanes_rig_is_healthy(scene->rig));
	lanes_receiver_leave(&scene->receiver);
	lanes_rig_free(scene->rig);
}

/* Reuse every block twice. */
static void churn(struct lanes_sender *sender)
{
	lanes_burst(sender, BLOCK_SIZE - 16, 2 * BLOCKS);
}

/* It takes a first block, fills one to its end, runs over three, and skips the rest of one. */
static void send_awkward(void *sender)
{
	static const u32 lengths[] = { 40, 72, 16, 320, 17, 49, 24 };

	for (size_t i = 0; i < ARRAY_SIZE(lengths); i++)
		lanes_burst(sender, lengths[i], 1);
}

static void receive_all(void *arg)
{
	struct lanes_receiver *receiver = arg;
	int err;

	do
		err = receiver->received % 2 ? lanes_receive(receiver) :
					       lanes_receive_runs(receiver);
	while (!err);
	MUST(err == -EAGAIN);
}

TEST(a_writer_stopped_at_any_step_holds_up_nobody_and_evicts_nothing_recent)
{
	struct frozen *victim;
	struct scene s;
	u64 step = 0;

	do {
		u64 lost;

		scene_open(&s, 2 * BLOCKS, false);
		victim = freeze_at(send_awkward, s.senders, ++step);
		churn(&s.senders[1]);
		lanes_drain(&s.receiver);
		/* One of these is in the entry that the victim's ticket names. */
		lanes_burst(&s.senders[1], BLOCK_SIZE - 8, step % 11);
		ASSERT_TRUE(lanes_rig_is_healthy(s.rig));
		lost = s.receiver.reader->cursors[1].gap;
		if (victim)
			frozen_resume(victim);
		while (!lanes_receive(&s.receiver))
			ASSERT_TRUE(s.receiver.last.lane != 1 || s.receiver.last.lost == lost);
		ASSERT_EQ(s.senders[1].writer.count, s.receiver.expected[1]);
		ASSERT_EQ(7, s.receiver.expected[0]);
		scene_close(&s);
	} while (victim);
	ASSERT_LT(80, step);
}

TEST(a_writer_killed_at_any_step_leaves_no_fragment_no_loss_and_no_leak)
{
	for (int variant = 0; variant < 8; variant++) {
		struct frozen *victim;
		struct scene s;
		u64 step = 0;

		do {
			scene_open(&s, 2 * BLOCKS, variant & 1);
			victim = freeze_at(send_awkward, s.senders, ++step);
			if (victim)
				frozen_abandon(victim);
			if (variant & 2)
				lanes_drain(&s.receiver);
			lanes_sender_replace(s.senders);
			ASSERT_TRUE(lanes_rig_is_healthy(s.rig));
			lanes_rig_quieten(s.rig);
			ASSERT_EQ(KARENA_LANE_IDLE, s.rig->lanes.table->alarm);

			/* Also of the length of the fragment, which has the same number. */
			lanes_burst(s.senders, variant & 4 ? 320 : 18, 2);
			lanes_drain(&s.receiver);
			ASSERT_EQ(0, s.receiver.reader->common.lost);
			ASSERT_EQ(variant & 4 ? 320 : 18, s.receiver.last.len);
			scene_close(&s);
		} while (victim);
	}
}

TEST(a_reader_stopped_at_any_step_gets_no_torn_message_and_misses_none_that_is_kept)
{
	for (u32 overrun = 0; overrun <= BLOCKS + 2; overrun++) {
		struct lanes_receiver fresh;
		struct frozen *reader;
		struct scene s;
		u64 step = 0;

		do {
			u64 before, received;

			scene_open(&s, BLOCKS, overrun % 2);
			churn(s.senders);
			send_awkward(s.senders);
			reader = freeze_at(receive_all, &s.receiver, ++step);
			before = s.receiver.expected[0];
			lanes_burst(&s.senders[overrun % 3 % 2], BLOCK_SIZE - 16, overrun);
			lanes_receiver_join(&fresh, s.rig, .history = U64_MAX);
			before = max_t(u64, before, fresh.expected[0]);
			received = s.receiver.received;
			if (reader)
				frozen_resume(reader);
			receive_all(&s.receiver);
			ASSERT_LE(s.senders->writer.count - before, s.receiver.received - received);
			lanes_receiver_leave(&fresh);
			scene_close(&s);
		} while (reader && step < SCALED(400));
	}
}

static void send_one(void *sender)
{
	lanes_burst(sender, 16, 1);
}

static void quieten(void *rig)
{
	lanes_rig_quieten(rig);
}

TEST(a_lane_that_is_made_idle_during_a_commit_still_shows_its_message)
{
	for (int first = 0; first < 2; first++) {
		struct frozen *frozen;
		struct scene s;
		u64 step = 0;

		do {
			struct actor both[2] = { { send_one, s.senders }, { quieten } };

			scene_open(&s, BLOCKS, false);
			both[1].arg = s.rig;
			send_one(s.senders);
			frozen = freeze_at(both[first].run, both[first].arg, ++step);
			both[!first].run(both[!first].arg);
			lanes_drain(&s.receiver);
			if (frozen)
				frozen_resume(frozen);
			lanes_drain(&s.receiver);
			ASSERT_EQ(2, s.receiver.received);
			send_one(s.senders);
			scene_close(&s);
		} while (frozen);
	}
}

static struct scene scene;

static bool is_writing(void)
{
	return __atomic_load_n(&scene.writing, __ATOMIC_RELAXED);
}

static void write_mixed(void *arg)
{
	struct lanes_sender *sender = arg;
	struct prng rng = { sender->lane };

	for (u32 i = 0; i < scene.messages; i++) {
		int result = lanes_send(sender, 16 + (prng_below(&rng, 360) >> i % 4));

		MUST(result >= 0);
	}
	__atomic_fetch_sub(&scene.writing, 1, __ATOMIC_RELAXED);
}

static void read_along(void *receiver)
{
	do {
		receive_all(receiver);
		schedule_yield();
	} while (is_writing());
}

static void supervise(void *rig)
{
	do {
		MUST(lanes_rig_is_healthy(rig));
		lanes_rig_quieten(rig);
		schedule_yield();
	} while (is_writing());
}

static void diagnose_along(void *rig)
{
	do
		MUST(lanes_rig_is_healthy(rig));
	while (is_writing());
}

static void cast(struct actor *actors, void (*module)(void *rig))
{
	for (int i = 0; i < WRITERS; i++)
		actors[i] = (struct actor){ write_mixed, &scene.senders[i] };
	actors[WRITERS] = (struct actor){ read_along, &scene.receiver };
	actors[WRITERS + 1] = (struct actor){ module, scene.rig };
}

TEST(any_schedule_adds_up_and_is_never_called_unhealthy)
{
	for_each_seed(seed, SCALED(1500)) {
		struct actor actors[WRITERS + 2];
		bool roomy = seed % 3 == 0;

		scene_open(&scene, roomy ? 64 : BLOCKS, seed % 2);
		scene.messages = roomy ? 12 : 25;
		cast(actors, supervise);
		schedule_run(seed, actors, ARRAY_SIZE(actors));
		lanes_drain(&scene.receiver);
		ASSERT_EQ(WRITERS * scene.messages,
			  scene.receiver.received + scene.receiver.reader->common.lost);
		if (roomy)
			ASSERT_EQ(0, scene.receiver.reader->common.lost);
		scene_close(&scene);
	}
}

TEST(real_threads_add_up)
{
	struct actor actors[WRITERS + 2];

	scene_open(&scene, 64, false);
	scene.messages = SCALED(100000);
	cast(actors, diagnose_along);
	threads_run(actors, ARRAY_SIZE(actors));
	ASSERT_EQ(WRITERS * scene.messages, lanes_rig_published(scene.rig));
	scene_close(&scene);
}

static void write_through_repairs(void *sender)
{
	for (u32 i = 0; i < 12; i++) {
		int result = lanes_send(sender, 16 + 29 * i);

		MUST(result >= 0 || result == -EUCLEAN || result == -EAGAIN);
	}
	scene.writing--;
}

static void repair(void *arg)
{
	struct lanes_rig *rig = arg;

	lanes_repair(&rig->lanes, &rig->truth);
}

TEST(a_repair_under_traffic_gives_no_block_to_two_writers)
{
	u64 repeated = 0, runs = 0;

	for_each_seed(seed, SCALED(500)) {
		struct actor actors[WRITERS + 1];

		scene_open(&scene, BLOCKS, false);
		for (int i = 0; i < WRITERS; i++) {
			send_awkward(&scene.senders[i]);
			actors[i] = (struct actor){ write_through_repairs, &scene.senders[i] };
		}
		actors[WRITERS] = (struct actor){ repair, scene.rig };
		schedule_run(seed, actors, ARRAY_SIZE(actors));

		for (int i = 0; i < WRITERS; i++)
			for (int j = 0; j < i; j++)
				ASSERT_NE(scene.rig->lanes.table[i].block,
					  scene.rig->lanes.table[j].block);
		/* A swap that it cut short may have left a mark. */
		runs++;
		if (!lanes_rig_is_healthy(scene.rig)) {
			repeated++;
			repair(scene.rig);
		}
		lanes_drain(&scene.receiver);
		for (int i = 0; i < 10 * WRITERS; i++) {
			lanes_burst(&scene.senders[i % WRITERS], 16 + 11 * i, 1);
			ASSERT_EQ(0, lanes_receive(&scene.receiver));
		}
		scene_close(&scene);
	}
	TH_LOG("%llu of %llu took a second repair", repeated, runs);
}

static void send_block(void *sender)
{
	int result = lanes_send(sender, BLOCK_SIZE - 8);

	MUST(result >= 0 || result == -EUCLEAN || result == -EAGAIN);
}

TEST(a_repair_shows_no_reader_a_block_that_is_half_opened)
{
	for (u64 step = 1; step < 20; step++) {
		struct frozen *writer, *repairer;

		scene_open(&scene, BLOCKS, false);
		lanes_burst(scene.senders, BLOCK_SIZE - 8, 2 * BLOCKS);
		lanes_drain(&scene.receiver);
		/* The next block that it takes has a message of another lane, with a low count. */
		lanes_burst(&scene.senders[1], BLOCK_SIZE - 8, 2 * BLOCKS);
		lanes_receiver_leave(&scene.receiver);
		lanes_receiver_join(&scene.receiver, scene.rig, 0);
		lanes_burst(scene.senders, BLOCK_SIZE - 8, 1);
		writer = freeze_at(send_block, scene.senders, step);
		repairer = freeze_at(repair, scene.rig, 1);
		do {
			struct lanes_receiver late;

			lanes_receiver_join(&late, scene.rig, .history = U64_MAX);
			while (!lanes_receive(&late))
				continue;
			lanes_receiver_leave(&late);
		} while (frozen_advance(repairer, 4));
		if (writer)
			frozen_resume(writer);
		repair(scene.rig);
		scene_close(&scene);
	}
}

static void publish_for_ever(void *sender)
{
	for (u32 i = 0;; i++)
		lanes_burst(sender, i % 8 ? 64 : 3000, 1);
}

TEST(nothing_is_dropped_with_256_cpus_of_which_a_quarter_are_slow)
{
	struct lanes_rig *rig = lanes_rig_new(256, .bytes = 1 << 20, .max_size = 4096);
	static struct lanes_sender senders[256];
	struct frozen *cpus[256];
	struct prng rng = { 1 };

	for (u32 cpu = 0; cpu < 256; cpu++) {
		lanes_sender_join(&senders[cpu], rig, cpu);
		cpus[cpu] = freeze_at(publish_for_ever, &senders[cpu], 1);
	}
	while (rig->lanes.control->hand < SCALED(30) * rig->lanes.nr_blocks / 10) {
		u32 cpu = prng_below(&rng, 256);

		frozen_advance(cpus[cpu], cpu < 64 ? 1 : 2);
	}
	ASSERT_TRUE(lanes_rig_is_healthy(rig));
	for (u32 cpu = 0; cpu < 256; cpu++)
		frozen_abandon(cpus[cpu]);
	lanes_rig_free(rig);
}

TEST_HARNESS_MAIN
