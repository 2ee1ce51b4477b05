// SPDX-License-Identifier: GPL-2.0
/* The tree under schedules, frozen and killed threads, and real threads. */
#include <kselftest_harness.h>

#include "core/tree_node.h"
#include "lib/test_heap.h"
#include "lib/tree_model.h"

/* Clusters, so that a key at either end is often grafted on far above the bottom. */
static const u64 keys[] = { 0, 16, 17, 18, 20, 27, 29, 30, 31, U64_MAX };

#define KEYS ARRAY_SIZE(keys)
#define USERS 4
#define INNER_KEYS 0x1fe

struct user {
	struct race *race;
	struct heap_ctx *ctx;
	struct tree_call *calls;
	u32 count;
};

struct race {
	struct test_heap *h;
	struct structure *tree;
	u64 values[KEYS]; /* at the start */
	struct tree_call calls[64];
	u32 count;
	struct user users[USERS];
};

/* A tree that has the keys whose bits are set in @present. */
static void race_begin(struct race *race, u32 present)
{
	*race = (struct race){ .h = test_heap_eager() };
	race->tree = test_structure(race->h, KARENA_KIND_TREE);
	for (u32 i = 0; i < USERS; i++) {
		race->users[i] = (struct user){ race, &race->h->ctx[i] };
		test_heap_warm(race->users[i].ctx, sizeof(struct karena_tree_node));
	}
	for (u32 i = 0; i < KEYS; i++)
		if (present >> i & 1 && !tree_insert(race->tree, race->h->ctx, keys[i], 1000 + i))
			race->values[i] = 1000 + i;
}

/* All of one user's calls must be planned together. */
static void plan(struct user *user, enum tree_verb verb, u64 key)
{
	struct tree_call *call = &user->race->calls[user->race->count++];

	*call = (struct tree_call){ verb, key, user->race->count };
	if (!user->count++)
		user->calls = call;
}

static void use(void *arg)
{
	struct user *user = arg;

	for (u32 i = 0; i < user->count; i++)
		tree_call_run(&user->calls[i], user->race->tree, user->ctx);
}

/* One call, now. */
static void call_now(struct race *race, enum tree_verb verb, u64 key)
{
	struct user user = { race, race->users[USERS - 1].ctx };

	plan(&user, verb, key);
	use(&user);
}

/* Reclaim and reuse all that can be: enough polls to pass any reader's first bound. */
static void churn(struct race *race)
{
	for (u32 i = 0; i < EPOCH_SLACK; i++) {
		call_now(race, UPDATE, 20);
		epoch_poll(race->users[USERS - 1].ctx);
	}
}

/* @stranded is how many bytes deaths may have cost. */
static void race_end(struct __test_metadata *_metadata, struct race *race, u64 stranded)
{
	struct tree_model model = { keys, race->values, KEYS };
	u64 in_use, sentinels = race->h->nr_structures * 2 * sizeof(struct karena_tree_node);

	ASSERT_EQ(0, test_verify(race->h, race->tree));
	for (u32 i = 0; i < KEYS; i++)
		call_now(race, DELETE, keys[i]);
	ASSERT_TRUE(tree_history_linearizable(&model, race->calls, race->count));
	in_use = test_heap_settle(race->h);
	ASSERT_LE(in_use, sentinels + stranded);
	if (!stranded) {
		ASSERT_EQ(sentinels, in_use);
		ASSERT_EQ(0, tree_count(race->tree));
	}
	test_heap_free(race->h);
}

static void plan_at_random(struct race *race, struct actor *actors, struct prng *prng)
{
	/* Some histories use a few keys at one end, where they collide more. */
	u32 from = prng_below(prng, KEYS - 1), span = 2 + prng_below(prng, KEYS - 1 - from);

	race_begin(race, prng_next(prng));
	for (u32 i = 0; i < USERS; i++) {
		for (u32 n = 0; n < 5; n++)
			plan(&race->users[i],
			     prng_below(prng, 3) ? prng_below(prng, VERBS) : INSERT,
			     keys[from + prng_below(prng, span)]);
		actors[i] = (struct actor){ use, &race->users[i] };
	}
}

TEST(histories_under_seeded_schedules_are_linearizable)
{
	for_each_seed(seed, SCALED(6000)) {
		struct actor actors[USERS];
		struct prng prng = { seed };
		struct race race;

		plan_at_random(&race, actors, &prng);
		schedule_run(seed, actors, USERS);
		race_end(_metadata, &race, 0);
	}
}

TEST(histories_of_real_threads_are_linearizable)
{
	for_each_seed(seed, 200) {
		struct actor actors[USERS];
		struct prng prng = { seed };
		struct race race;

		plan_at_random(&race, actors, &prng);
		threads_run(actors, USERS);
		race_end(_metadata, &race, 0);
	}
}

TEST(deaths_under_seeded_schedules_break_nothing)
{
	for_each_seed(seed, SCALED(3000)) {
		struct actor actors[USERS];
		struct prng prng = { seed };
		struct race race;

		plan_at_random(&race, actors, &prng);
		actors[0].dies_at = 1 + prng_below(&prng, 300);
		actors[1].dies_at = 1 + prng_below(&prng, 300);
		schedule_run(seed, actors, USERS);
		test_heap_bury(race.h, race.users[0].ctx);
		test_heap_bury(race.h, race.users[1].ctx);
		race_end(_metadata, &race, 2 * KARENA_CHUNK_SIZE);
	}
}

static const struct change {
	enum tree_verb verb;
	u64 key;
	u32 present;
} changes[] = {
	{ INSERT, 17, 0 }, /* the first key */
	{ INSERT, 17, INNER_KEYS & ~4 }, /* beside a leaf */
	{ INSERT, 0, INNER_KEYS }, /* grafted below */
	{ INSERT, U64_MAX, INNER_KEYS }, /* grafted above */
	{ REPLACE, 17, INNER_KEYS },
	{ DELETE, 17, INNER_KEYS },
	{ DELETE, 17, 4 }, /* the last key */
	{ POP_MIN, 0, INNER_KEYS },
	{ POP_MAX, 0, INNER_KEYS },
	{ LOOKUP, 17, INNER_KEYS },
	{ CEIL, 21, INNER_KEYS },
};

enum fate {
	STAYS_FROZEN,
	IS_RESUMED,
	IS_BURIED_AT_ONCE
};

static void freeze_at_each_step(struct __test_metadata *_metadata, enum fate fate)
{
	for (const struct change *c = changes; c < changes + ARRAY_SIZE(changes); c++) {
		struct frozen *frozen;
		u64 step = 0;

		do {
			struct structure *other;
			struct race race;

			race_begin(&race, c->present);
			plan(race.users, c->verb, c->key);
			frozen = freeze_at(use, race.users, ++step);
			if (frozen && fate != IS_RESUMED)
				frozen_abandon(frozen);
			if (fate == IS_BURIED_AT_ONCE) {
				/* The slot's next owner overwrites the descriptor. */
				test_heap_bury(race.h, race.users[0].ctx);
				other = test_structure(race.h, KARENA_KIND_TREE);
				ASSERT_EQ(0, tree_insert(other, race.users[0].ctx, 1, 1));
				ASSERT_EQ(0, tree_delete(other, race.users[0].ctx, 1, NULL));
			}

			/* Rebuild all that it could be touching, twice, in reused memory. */
			for (u32 i = 0; i < 4 * KEYS; i++)
				call_now(&race, i / KEYS % 2 ? INSERT : DELETE, keys[i % KEYS]);
			churn(&race);
			if (frozen && fate == IS_RESUMED)
				frozen_resume(frozen);
			test_heap_bury(race.h, race.users[0].ctx);
			race_end(_metadata, &race,
				 fate == IS_RESUMED ? 0 : 4 * sizeof(struct karena_tree_node));
		} while (frozen);
		ASSERT_GT(step, 10);
	}
}

TEST(a_thread_frozen_for_good_blocks_nobody)
{
	freeze_at_each_step(_metadata, STAYS_FROZEN);
}

TEST(a_thread_that_resumes_late_breaks_nothing)
{
	freeze_at_each_step(_metadata, IS_RESUMED);
}

TEST(a_dead_threads_change_is_finished_or_never_happens)
{
	freeze_at_each_step(_metadata, IS_BURIED_AT_ONCE);
}

/* Stop the first user at the first step at which its descriptor is in @stage. */
static struct frozen *freeze_in_stage(struct race *race, u32 stage)
{
	struct frozen *frozen = freeze_at(use, race->users, 1);

	while (race->users->ctx->slot->op.stage != stage)
		if (!frozen_advance(frozen, 1))
			abort();
	return frozen;
}

TEST(recovery_does_not_take_a_retired_nodes_epoch_for_the_dead_threads_flag)
{
	struct race race;

	race_begin(&race, INNER_KEYS);
	plan(race.users, REPLACE, 17);
	frozen_abandon(freeze_in_stage(&race, STAGE_POSTED));
	race.h->heap.header->epoch = race.users->ctx->slot->op.id;
	call_now(&race, DELETE, 16);
	test_heap_bury(race.h, race.users->ctx);
	test_heap_settle(race.h);
	race_end(_metadata, &race, sizeof(struct karena_tree_node));
}

/* Else each could fail for the other's flag, again and again. */
TEST(a_pop_does_not_fail_for_a_change_that_has_only_flagged)
{
	struct frozen *frozen;
	struct race race;

	race_begin(&race, 1 | 2 | 4);
	plan(race.users, POP_MIN, 0);
	frozen = freeze_in_stage(&race, STAGE_FLAGGED);
	call_now(&race, POP_MAX, 0);
	ASSERT_EQ(0, structure_sum(race.tree, COUNT_TREE_RETRIES));
	frozen_resume(frozen);
	race_end(_metadata, &race, 0);
}

/* Two calls, each stopped at each step; the second resumes first, then @between looks. */
static void cross(struct __test_metadata *_metadata, struct change first, struct change second,
		  void (*between)(struct race *))
{
	bool more_i = true;

	for (u64 i = 1; more_i; i += 10 / SCALED(10)) {
		bool more_j = true;

		for (u64 j = 1; more_j; j += 3) {
			struct frozen *a, *b;
			struct race race;

			race_begin(&race, first.present);
			plan(&race.users[0], first.verb, first.key);
			plan(&race.users[1], second.verb, second.key);
			a = freeze_at(use, &race.users[0], i);
			b = freeze_at(use, &race.users[1], j);
			more_i = a;
			more_j = b;
			between(&race);
			if (a)
				frozen_resume(a);
			between(&race);
			if (b)
				frozen_resume(b);
			race_end(_metadata, &race, 0);
		}
	}
}

static void look_at_both_ends(struct race *race)
{
	call_now(race, LOOKUP, 0);
	call_now(race, LOOKUP, U64_MAX);
	call_now(race, LOOKUP, 16);
	call_now(race, LOOKUP, 31);
}

TEST(a_pop_never_passes_over_a_key_grafted_on_above_it)
{
	struct change pop_min = { POP_MIN, 0, INNER_KEYS }, below = { INSERT, 0, INNER_KEYS };
	struct change pop_max = { POP_MAX, 0, INNER_KEYS }, above = { INSERT, U64_MAX, INNER_KEYS };

	cross(_metadata, pop_min, below, look_at_both_ends);
	cross(_metadata, above, pop_max, look_at_both_ends);
}

static void undo_the_insert(struct race *race)
{
	call_now(race, DELETE, 17);
	call_now(race, INSERT, 16);
	churn(race);
}

TEST(a_late_helper_does_not_insert_again)
{
	cross(_metadata, (struct change){ INSERT, 17, INNER_KEYS & ~4 },
	      (struct change){ DELETE, 18 }, undo_the_insert);
}

TEST(ceil_does_not_miss_a_key_grafted_on_behind_it)
{
	struct frozen *frozen;
	u64 step = 0;

	do {
		struct race race;

		race_begin(&race, INNER_KEYS & ~2);
		plan(race.users, CEIL, 0);
		frozen = freeze_at(use, race.users, ++step);
		call_now(&race, INSERT, 0);
		call_now(&race, INSERT, 16);
		if (frozen)
			frozen_resume(frozen);
		race_end(_metadata, &race, 0);
	} while (frozen);
}

/* Even keys stay, with their key as value; the users add and remove odd ones. */
struct crowd {
	struct test_heap *h;
	struct structure *tree;
	u32 users, rounds, keys;
	u64 seed;
	u64 wrong;
	s64 added;
};

static bool range_is_sound(struct crowd *crowd, struct heap_ctx *ctx, u64 first)
{
	struct karena_pair pairs[8];
	int count = tree_range(crowd->tree, ctx, first, U64_MAX, pairs, ARRAY_SIZE(pairs));

	for (int i = 0; i < count; first = pairs[i++].key + 1)
		if (pairs[i].key < first || pairs[i].key > ALIGN(first, 2) ||
		    pairs[i].value != pairs[i].key)
			return false;
	return count == ARRAY_SIZE(pairs) || (count >= 0 && ALIGN(first, 2) >= crowd->keys);
}

static void mingle(void *arg)
{
	struct crowd *crowd = arg;
	u32 me = __atomic_fetch_add(&crowd->users, 1, __ATOMIC_RELAXED);
	struct heap_ctx *ctx = &crowd->h->ctx[me];
	struct prng prng = { crowd->seed * CONTEXTS + me };
	s64 added = 0, wrong = 0;

	for (u32 n = 0; n < crowd->rounds; n++) {
		u64 key = prng_below(&prng, crowd->keys), value = key;
		struct cursor cursor = {};
		int ret;

		if (key & 1) {
			bool add = prng_next(&prng) & 1;

			ret = add ? tree_insert(crowd->tree, ctx, key, key) :
				    tree_delete(crowd->tree, ctx, key, &value);
			added += ret ? 0 : add ? 1 : -1;
			wrong += ret && ret != (add ? -EEXIST : -ENOENT);
		} else if (n % 4 == 0) {
			wrong += !range_is_sound(crowd, ctx, key);
		} else if (n % 16 == 1) {
			wrong += tree_verify_step(crowd->tree, ctx, &cursor) < 0;
		} else {
			wrong += n & 1 ? !!tree_lookup(crowd->tree, ctx, key, &value) :
					 !!tree_update(crowd->tree, ctx, key, key,
						       KARENA_TREE_EXIST);
		}
		wrong += value != key;
	}
	__atomic_fetch_add(&crowd->added, added, __ATOMIC_RELAXED);
	__atomic_fetch_add(&crowd->wrong, wrong, __ATOMIC_RELAXED);
}

static void run_crowd(struct __test_metadata *_metadata, struct crowd crowd, bool real)
{
	struct actor actors[USERS];
	u64 count;

	crowd.tree = test_structure(crowd.h, KARENA_KIND_TREE);
	for (u64 key = 0; key < crowd.keys; key += 2)
		ASSERT_EQ(0, tree_insert(crowd.tree, crowd.h->ctx, key, key));
	for (u32 i = 0; i < USERS; i++) {
		test_heap_warm(&crowd.h->ctx[i], sizeof(struct karena_tree_node));
		actors[i] = (struct actor){ mingle, &crowd };
	}
	if (real)
		threads_run(actors, USERS);
	else
		schedule_run(crowd.seed, actors, USERS);

	count = crowd.keys / 2 + crowd.added;
	ASSERT_EQ(0, crowd.wrong);
	ASSERT_EQ(count, tree_count(crowd.tree));
	ASSERT_EQ(0, test_verify(crowd.h, crowd.tree));
	ASSERT_EQ(64 * (count + 1), test_heap_settle(crowd.h));
	test_heap_free(crowd.h);
}

TEST(long_schedules_find_no_use_after_free)
{
	for_each_seed(seed, SCALED(600))
		run_crowd(_metadata,
			  (struct crowd){ test_heap_eager(), .rounds = 60, .keys = 12,
					  .seed = seed },
			  false);
}

TEST(real_threads_keep_the_count)
{
	struct karena_heap_geometry geometry = { .bytes = 4 << 20, .retire_threshold = 8 };

	run_crowd(_metadata,
		  (struct crowd){ test_heap_new(geometry), .rounds = SCALED(200000), .keys = 64 },
		  true);
}

TEST_HARNESS_MAIN
