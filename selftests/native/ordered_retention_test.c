// SPDX-License-Identifier: GPL-2.0
/*
 * A channel keeps what it promises, on machines of 1 to 256 CPUs and with the kernel's
 * limits on retries, whatever reservations, viewers and stopped publishers do.
 */
#include <kselftest_harness.h>

#include "lib/ordered_rig.h"
#include "lib/schedule.h"

/* With one thread TSan has nothing to find, and it is slow. */
#define SCALED(n) (__has_feature(thread_sanitizer) ? (n) / 16 : (n))

#define CONFIG(...) (&(struct karena_channel_config){ __VA_ARGS__ })
#define MAX_CAPACITY 256
#define MAX_STOPPED 48
#define MAX_VIEWS 4

static_assert(ORDERED_RETRIES == ENV_KERNEL_RETRIES, "the limits are the kernel's");

enum call {
	RESERVE,
	COMMIT,
	DISCARD,
};

/* A context of a CPU, or a process. */
struct publisher {
	struct world *world;
	struct sender sender;
	struct frozen *stopped;
	enum call call; /* the one in progress, or the next */
	u32 len, tier;
	bool nested;
	u64 began; /* the world's time at its reservation */
};

struct record {
	const struct karena_channel_block *block;
	u32 tier, cost;
	u64 deaths; /* before its commit */
};

struct world {
	struct rig *rig;
	const struct karena_channel_geometry *geometry;
	struct prng rng;
	struct publisher *publishers;
	u32 nr_publishers, nr_stopped;
	u32 stop_odds;
	u64 time, deaths;

	u32 writing[KARENA_CHANNEL_MAX_TIERS], committing[KARENA_CHANNEL_MAX_TIERS];
	u64 crowded[KARENA_CHANNEL_MAX_TIERS]; /* the last time that it had too many writers */

	u64 head;
	struct record records[MAX_CAPACITY];
	const struct karena_channel_block *last_kept[KARENA_CHANNEL_MAX_TIERS];

	struct receiver viewer;
	struct channel_message views[MAX_VIEWS];
	u64 viewed[MAX_VIEWS]; /* the first word of each */
};

static u32 tier_for(const struct karena_channel_geometry *geometry, u32 len)
{
	u32 tier = 0;

	while (len > geometry->tiers[tier].max_size)
		tier++;
	return tier;
}

static void record_commits(struct world *world)
{
	const struct ordered *ordered = &world->rig->ordered;

	for (u64 head = ordered_head(ordered); world->head != head; world->head++) {
		struct ordered_location at;
		u32 tier;

		MUST(ordered_locate(ordered, (u32)*ordered_entry(ordered, world->head), &at));
		tier = ordered_tier_of(ordered, at.block - ordered->blocks) -
		       ordered->channel.geometry.tiers;
		world->records[world->head % MAX_CAPACITY] = (struct record){
			.block = at.block,
			.tier = tier,
			.cost = tier ? 1 : channel_record_size(at.record->len),
			.deaths = world->deaths,
		};
	}
}

/* The promise, in the manual's terms: nothing of how blocks are claimed comes into it. */
static void check_promise(struct world *world)
{
	const struct karena_channel_geometry *geometry = world->geometry;
	u64 count = min_t(u64, world->head - geometry->config.first_seq, geometry->config.capacity);
	u64 used[KARENA_CHANNEL_MAX_TIERS] = {};

	for (u64 seq = world->head - 1; count--; seq--) {
		const struct record *record = &world->records[seq % MAX_CAPACITY];
		const struct karena_channel_tier *tier = &geometry->tiers[record->tier];
		u64 room = tier->keeps, per_death = 1;

		if (!record->tier) {
			room = max_t(u64, room * channel_record_size(tier->max_size),
				     geometry->config.budget);
			per_death = tier->block_size;
		}
		used[record->tier] += record->cost;
		if (used[record->tier] + (world->deaths - record->deaths) * per_death > room)
			continue;
		MUST(!seq_before(seq, record->block->floor));
		world->last_kept[record->tier] = record->block;
	}
}

static void make_call(void *arg)
{
	struct publisher *publisher = arg;
	struct ordered_writer *writer = &publisher->sender.writer;
	struct world *world = publisher->world;
	int err;

	if (publisher->call == RESERVE) {
		err = ordered_reserve(writer, publisher->len);
		MUST(!err || (err == -ENOMEM && publisher->tier &&
			      world->crowded[publisher->tier] >= publisher->began));
		if (!err) {
			*(u64 *)writer->common.data = prng_next(&world->rng);
			publisher->call = prng_below(&world->rng, 8) ? COMMIT : DISCARD;
			return;
		}
	} else if (publisher->call == COMMIT) {
		MUST(ordered_commit(writer, publisher->len) >= 0);
		world->committing[publisher->tier]--;
	} else {
		ordered_discard(writer);
	}
	if (publisher->nested)
		ordered_writer_park(writer);
	world->writing[publisher->tier]--;
	publisher->call = RESERVE;
}

/* Mostly the longest of some tier, which leaves the least slack. */
static u32 any_length(struct world *world)
{
	const struct karena_channel_geometry *geometry = world->geometry;
	u32 most = geometry->tiers[prng_below(&world->rng, geometry->nr_tiers)].max_size;

	return prng_below(&world->rng, 3) ? most : 8 + prng_below(&world->rng, most - 7);
}

/* Begin the publisher's next call. False if it has to be finished at once. */
static bool begin_call(struct world *world, struct publisher *publisher)
{
	if (publisher->call == RESERVE) {
		publisher->len = any_length(world);
		publisher->tier = tier_for(world->geometry, publisher->len);
		publisher->began = world->time;
		world->writing[publisher->tier]++;
	} else if (publisher->call == COMMIT) {
		if (!prng_below(&world->rng, 8))
			publisher->len = 8 + prng_below(&world->rng, publisher->len - 7);
		/* Any number may hold a reservation, but only so many be inside a large commit. */
		if (++world->committing[publisher->tier] == world->geometry->config.max_writers &&
		    publisher->tier)
			return false;
	}
	return world->nr_stopped < MAX_STOPPED;
}

static void note_crowds(struct world *world)
{
	for (u32 i = 1; i < world->geometry->nr_tiers; i++)
		if (world->writing[i] > world->geometry->config.max_writers)
			world->crowded[i] = world->time;
}

static void step_publisher(struct world *world, struct publisher *publisher)
{
	u64 steps = 1 + prng_below(&world->rng, 24);
	bool may_stop = publisher->stopped || begin_call(world, publisher);

	note_crowds(world);
	if (publisher->stopped) {
		if (frozen_advance(publisher->stopped, steps << prng_below(&world->rng, 8)))
			return;
		publisher->stopped = NULL;
		world->nr_stopped--;
	} else if (may_stop && !prng_below(&world->rng, world->stop_odds)) {
		publisher->stopped = freeze_at(make_call, publisher, steps);
		world->nr_stopped += !!publisher->stopped;
	} else {
		make_call(publisher);
	}
}

static void kill_process(struct world *world, struct publisher *publisher)
{
	if (publisher->stopped || publisher->call != RESERVE)
		world->writing[publisher->tier]--;
	if (publisher->stopped) {
		world->committing[publisher->tier] -= publisher->call == COMMIT;
		frozen_abandon(publisher->stopped);
		world->nr_stopped--;
		world->deaths++;
	}
	publisher->stopped = NULL;
	publisher->call = RESERVE;
	sender_reap(&publisher->sender);
	sender_join(&publisher->sender, world->rig, publisher->sender.slot);
}

static void step_viewer(struct world *world)
{
	struct channel_reader *reader = &world->viewer.reader.common;
	u32 view = prng_below(&world->rng, world->geometry->config.max_views);
	struct channel_message got;

	if (reader->held >> view & 1) {
		MUST(*(const u64 *)world->views[view].data == world->viewed[view]);
		MUST(!channel_release(reader, view + 1));
	} else if (!prng_below(&world->rng, 4)) {
		/* A subscriber can write anything in its page. */
		reader->page->views[view] = 1 + prng_below(&world->rng, world->geometry->nr_blocks);
	} else if (!ordered_view(reader, &got)) {
		world->views[got.view - 1] = got;
		world->viewed[got.view - 1] = *(const u64 *)got.data;
	}
}

/* The promise must not depend on the hands: aim them at the oldest that it covers. */
static void aim_hands(struct world *world)
{
	const struct ordered *ordered = &world->rig->ordered;

	for (u32 i = 0; i < world->geometry->nr_tiers; i++)
		if (world->last_kept[i])
			ordered->control->tiers[i].hand = world->last_kept[i] - ordered->blocks -
							  world->geometry->tiers[i].first_block;
}

static struct rig *any_rig(struct prng *rng, u32 cpus)
{
	static const u32 max_sizes[] = { 64, 700, 2 * KIB, 5 * KIB, 6 * KIB, 40 * KIB };
	struct karena_channel_config config = {
		.capacity = MAX_CAPACITY >> prng_below(rng, 1 + prng_below(rng, 8)),
		.max_size = max_sizes[prng_below(rng, ARRAY_SIZE(max_sizes))],
		.first_seq = -prng_below(rng, 1000),
		.max_publishers = 1 + prng_below(rng, 4),
		.max_subscribers = 1,
		.max_views = 1 + prng_below(rng, MAX_VIEWS),
		.max_writers = prng_below(rng, 6),
	};
	struct karena_channel_geometry least;

	if (prng_below(rng, 4))
		config.budget = 1 + prng_below(rng, 24 * config.max_size);
	else
		config.bytes = 256 * KIB + (96 + prng_below(rng, 64)) * config.max_size;
	while (channel_plan(&least, &config, cpus, 4096))
		config.bytes = least.bytes;
	return rig_for_cpus(&config, cpus);
}

static void world_init(struct world *world, u64 seed)
{
	u32 cpus, depth, processes;

	*world = (struct world){ .rng = { seed } };
	cpus = 1 + prng_below(&world->rng, 2) * ((1 << prng_below(&world->rng, 9)) - 1);
	depth = 1 << prng_below(&world->rng, 4);
	world->stop_odds = 1 << prng_below(&world->rng, 4);
	world->rig = any_rig(&world->rng, cpus);
	world->geometry = &world->rig->ordered.channel.geometry;
	world->head = world->geometry->config.first_seq;
	receiver_join(&world->viewer, world->rig, 0, world->geometry->config.max_views);

	processes = world->geometry->config.max_publishers;
	world->nr_publishers = processes + cpus * depth;
	world->publishers = calloc(world->nr_publishers, sizeof(*world->publishers));
	for (u32 i = 0; i < world->nr_publishers; i++) {
		struct publisher *publisher = &world->publishers[i];
		u32 cpu = (i - processes) / depth, level = (i - processes) % depth;

		publisher->world = world;
		publisher->nested = i >= processes && level;
		if (i < processes)
			sender_join(&publisher->sender, world->rig, i);
		else
			ordered_writer_init_cpu(&publisher->sender.writer, &world->rig->ordered,
						cpu * KARENA_CHANNEL_NESTING + level);
	}
}

static void world_destroy(struct world *world)
{
	for (u32 i = 0; i < world->nr_publishers; i++)
		if (world->publishers[i].stopped)
			frozen_abandon(world->publishers[i].stopped);
	MUST(rig_is_healthy(world->rig));
	receiver_leave(&world->viewer);
	rig_free(world->rig);
	free(world->publishers);
}

static void world_step(struct world *world)
{
	struct prng *rng = &world->rng;
	/* A few are busy, so that the rest stay stopped, or keep their reservations, for long. */
	u32 among = prng_below(rng, 4) ? min_t(u32, 2, world->nr_publishers) : world->nr_publishers;
	u32 who = (world->time / 512 + prng_below(rng, among)) % world->nr_publishers;
	u32 choice = prng_below(rng, 256);

	world->time++;
	note_crowds(world);
	if (choice < 32)
		step_viewer(world);
	else if (choice == 32 && who < world->geometry->config.max_publishers)
		kill_process(world, &world->publishers[who]);
	else
		step_publisher(world, &world->publishers[who]);
	record_commits(world);
	check_promise(world);
}

TEST(promised_messages_are_kept_and_planned_writers_get_blocks)
{
	for_each_seed(seed, SCALED(160)) {
		struct world world;

		world_init(&world, seed);
		while (world.time < 2000 + 4 * world.nr_publishers) {
			world_step(&world);
			if (seed % 4)
				aim_hands(&world);
		}
		world_destroy(&world);
	}
}

static int publish_blank(struct ordered_writer *writer, u32 len)
{
	int err = ordered_reserve(writer, len);

	return err ? err : ordered_commit(writer, len);
}

/* How many of the last @count messages are gone. */
static u64 gone_of_last(const struct ordered *ordered, u64 count)
{
	u64 head = ordered_head(ordered), gone = 0;

	for (u64 seq = head - count; seq != head; seq++) {
		struct ordered_location at;

		MUST(ordered_locate(ordered, (u32)*ordered_entry(ordered, seq), &at));
		gone += seq_before(seq, at.block->floor);
	}
	return gone;
}

static struct ordered_writer *contexts_of(const struct rig *rig)
{
	u32 count = rig->ordered.channel.geometry.nr_cpus * KARENA_CHANNEL_NESTING;
	struct ordered_writer *writers = calloc(count, sizeof(*writers));

	for (u32 i = 0; i < count; i++)
		ordered_writer_init_cpu(&writers[i], &rig->ordered, i);
	return writers;
}

TEST(reservations_are_refused_before_a_promised_message_goes)
{
	static const u32 max_sizes[] = { 64 * KIB, MIB };

	for (u32 i = 0; i < ARRAY_SIZE(max_sizes); i++) {
		struct rig *rig = rig_for_cpus(CONFIG(.max_size = max_sizes[i]), 64);
		const struct karena_channel_geometry *geometry = &rig->ordered.channel.geometry;
		const struct karena_channel_tier *tier = &geometry->tiers[geometry->nr_tiers - 1];
		struct ordered_writer *writers = contexts_of(rig);
		u32 open = 0;

		for (u32 sent = 0; sent < 3 * tier->nr_blocks; sent++)
			ASSERT_EQ(0, publish_blank(writers, tier->max_size));
		while (!ordered_reserve(&writers[open], tier->max_size))
			open++;
		ASSERT_EQ(-ENOMEM, ordered_reserve(&writers[open], tier->max_size));
		ASSERT_EQ(geometry->config.max_writers + geometry->config.max_views, open);
		ASSERT_EQ(0, gone_of_last(&rig->ordered, tier->keeps));
		free(writers);
		rig_free(rig);
	}
}

TEST(slow_viewer_costs_another_subscriber_nothing)
{
	struct rig *rig = rig_for_cpus(CONFIG(), 2);
	const struct karena_channel_tier *tier = &rig->ordered.channel.geometry.tiers[1];
	const u32 older = 50, small = 3000;
	struct receiver viewer;
	struct sender sender = {};

	sender_join(&sender, rig, 0);
	receiver_join(&viewer, rig, 0, 1);
	for (u32 sent = 0; sent < tier->nr_blocks; sent++)
		ASSERT_EQ(0, publish_blank(&sender.writer, tier->max_size));
	for (u32 sent = 0; sent < small; sent++)
		ASSERT_EQ(0, publish_blank(&sender.writer, 64));
	/* It is always at the oldest message, whose block is the next to be claimed. */
	for (u32 sent = older; sent < tier->keeps; sent++) {
		if (sent % 2) {
			channel_release(&viewer.reader.common, 1);
			ASSERT_EQ(0, ordered_view(&viewer.reader.common, &viewer.last));
		}
		ASSERT_EQ(0, publish_blank(&sender.writer, tier->max_size));
	}
	ASSERT_EQ(0, gone_of_last(&rig->ordered, tier->keeps + small));
	ASSERT_LT(0, viewer.reader.common.lost);
	receiver_leave(&viewer);
	rig_free(rig);
}

static void publish_longest(void *arg)
{
	struct ordered_writer *writer = arg;

	MUST(!publish_blank(writer, writer->ordered->channel.geometry.config.max_size));
}

TEST(publisher_that_resumes_in_a_huge_tier_takes_no_recent_block)
{
	struct rig *rig = rig_for_cpus(CONFIG(.capacity = 1 << 16, .max_size = 5 * KIB), 1);
	u32 meanwhile = rig->ordered.channel.geometry.tiers[0].keeps - 4;
	struct ordered_writer *writers = contexts_of(rig);
	struct frozen *stale;
	u64 step;

	for (step = 1; (stale = freeze_at(publish_longest, writers, step)); step++) {
		u64 before = rig_published(rig);

		for (u32 sent = 0; sent < SCALED(meanwhile); sent++)
			publish_longest(&writers[1]);
		frozen_resume(stale);
		ASSERT_EQ(0, gone_of_last(&rig->ordered, rig_published(rig) - before));
		/* Three fill a block, so that the next claims one again. */
		publish_longest(writers);
		publish_longest(writers);
	}
	ASSERT_LT(15, step);
	free(writers);
	rig_free(rig);
}

TEST(whole_ring_is_kept_with_all_contexts_of_64_cpus_in_use)
{
	struct rig *rig = rig_for_cpus(CONFIG(.max_size = 256, .flags = KARENA_CHANNEL_F_BPF_ONLY),
				       64);
	struct ordered_writer *writers = contexts_of(rig);
	struct prng rng = { 1 };

	for (u32 sent = 1; sent <= SCALED(64) * 1024; sent++) {
		u32 who = prng_below(&rng, 1 + prng_below(&rng, 64 * KARENA_CHANNEL_NESTING));

		publish_longest(&writers[who]);
		if (who % KARENA_CHANNEL_NESTING)
			ordered_writer_park(&writers[who]);
		if (sent % 1024 == 0)
			ASSERT_EQ(0, gone_of_last(&rig->ordered, min_t(u32, sent, 4096)));
	}
	free(writers);
	rig_free(rig);
}

/* Leave the blocks as a publisher of version 0.1 would, which neither counts nor stamps. */
static void publish_unstamped(struct ordered_writer *writer)
{
	const struct ordered *ordered = writer->ordered;
	struct karena_channel_block *block;
	u64 stamp;

	MUST(!ordered_reserve(writer, ordered->channel.geometry.config.max_size));
	block = &ordered->blocks[writer->large];
	stamp = block->stamp;
	MUST(!ordered_commit(writer, ordered->channel.geometry.config.max_size));
	block->stamp = stamp;
	ordered->control->filled[1]--;
}

TEST(messages_of_released_publishers_are_kept_and_block_nobody)
{
	struct rig *rig = rig_for_cpus(CONFIG(.max_size = 8 * KIB, .budget = 64 * KIB), 1);
	const struct karena_channel_tier *tier = &rig->ordered.channel.geometry.tiers[1];
	struct ordered_writer *writers = contexts_of(rig);
	struct prng rng = { 1 };

	for (u32 sent = 0; sent < tier->nr_blocks; sent++)
		publish_unstamped(writers);
	for (u32 sent = 0; sent < 1000; sent++) {
		rig->ordered.control->tiers[1].hand = prng_below(&rng, tier->nr_blocks);
		if (prng_below(&rng, 1000) < sent)
			publish_longest(writers);
		else
			publish_unstamped(writers);
		ASSERT_EQ(0, gone_of_last(&rig->ordered, tier->keeps));
	}
	free(writers);
	rig_free(rig);
}

struct rival {
	struct ordered_writer writer;
	struct frozen *frozen;
	u32 len, sent;
	u32 *unserved; /* rivals that have yet to publish */
};

static void publish_for_ever(void *arg)
{
	struct rival *rival = arg;

	for (;;) {
		MUST(!publish_blank(&rival->writer, rival->len));
		if (!rival->sent++)
			--*rival->unserved;
	}
}

/* All publish flat out, one shared access at a time, until the last has got through. */
static void contend(u32 cpus, u32 len)
{
	struct rig *rig = rig_for_cpus(CONFIG(), cpus);
	struct rival *rivals = calloc(cpus, sizeof(*rivals));
	struct prng rng = { len };
	u32 unserved = cpus;

	for (u32 i = 0; i < cpus; i++) {
		rivals[i] = (struct rival){ .len = len, .unserved = &unserved };
		ordered_writer_init_cpu(&rivals[i].writer, &rig->ordered,
					i * KARENA_CHANNEL_NESTING);
		rivals[i].frozen = freeze_at(publish_for_ever, &rivals[i], 1);
	}
	while (unserved) {
		u32 i = prng_below(&rng, cpus);

		if (i >= cpus / 4 || prng_below(&rng, 2))
			frozen_advance(rivals[i].frozen, 1);
	}
	for (u32 i = 0; i < cpus; i++)
		frozen_abandon(rivals[i].frozen);
	free(rivals);
	rig_free(rig);
}

TEST(none_of_256_cpus_is_refused_though_a_quarter_run_at_half_speed)
{
	contend(SCALED(256), 64);
	contend(SCALED(256), 32 * KIB);
}

TEST_HARNESS_MAIN
