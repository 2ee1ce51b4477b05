// SPDX-License-Identifier: GPL-2.0
/* The tree under schedules, frozen and killed threads, and real threads. */
#include <kselftest_harness.h>

#include "core/heap/tree_node.h"
#include "lib/tree_model.h"

/* Clusters, so that a key at either end is often grafted on far above the bottom. */
static const u64 keys[] = { 0, 16, 17, 18, 20, 27, 29, 30, 31, U64_MAX };

#define KEYS ARRAY_SIZE(keys)
#define USERS 4
#define INNER_KEYS 0x1fe
/* What conditional calls expect. */
#define FIRST_VALUE 1000

/* Each test runs in a process of its own, for one shape. */
static struct tree_shape shape;

FIXTURE(race){};

FIXTURE_VARIANT(race)
{
	struct tree_shape shape;
};

FIXTURE_VARIANT_ADD(race, classic){ { KARENA_TREE_CLASSIC } };
FIXTURE_VARIANT_ADD(race, fast){ { KARENA_TREE_FAST, 2 } };
/* Enough for a leaf that outgrows the least block, and is copied when it thins out. */
FIXTURE_VARIANT_ADD(race, wide){ { KARENA_TREE_WIDE, 5 } };

FIXTURE_SETUP(race)
{
	shape = variant->shape;
}

FIXTURE_TEARDOWN(race)
{
}

/* So eager to reclaim that a block is reused as soon as may be. */
static struct test_heap *eager_heap(void)
{
	return test_heap_new((struct karena_heap_geometry){
		.bytes = 24 * KARENA_CHUNK_SIZE, .retire_threshold = 1, .poll_budget = 2 });
}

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
	*race = (struct race){ .h = eager_heap() };
	race->tree = test_tree(race->h, shape);
	for (u32 i = 0; i < USERS; i++) {
		race->users[i] = (struct user){ race, &race->h->ctx[i] };
		test_tree_warm(race->tree, race->users[i].ctx);
	}
	for (u32 i = 0; i < KEYS; i++)
		if (present >> i & 1 &&
		    !tree_insert(race->tree, race->h->ctx, tree_model_key(race->tree, keys[i]),
				 FIRST_VALUE))
			race->values[i] = FIRST_VALUE;
}

/* Delete those keys, as a program does that never joins leaves. */
static void race_thin_out(struct race *race, u32 deleted)
{
	struct structure tree = *race->tree;

	tree.leaf_pairs = 1;
	for (u32 i = 0; i < KEYS; i++)
		if (deleted >> i & 1 &&
		    !tree_delete(&tree, race->h->ctx, tree_model_key(&tree, keys[i]), NULL))
			race->values[i] = 0;
}

/* All of one user's calls must be planned together. */
static void plan(struct user *user, enum tree_verb verb, u64 key)
{
	struct tree_call *call = &user->race->calls[user->race->count++];

	*call = (struct tree_call){ verb, key, user->race->count, FIRST_VALUE };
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
	u64 in_use, sentinels = race->h->nr_structures * 2 * branch_bytes(shape.form);

	ASSERT_EQ(0, test_verify(race->h, race->tree));
	for (u32 i = 0; i < KEYS; i++)
		call_now(race, DELETE, keys[i]);
	ASSERT_TRUE(tree_history_linearizable(&model, race->calls, race->count));
	in_use = test_heap_quiesce(race->h);
	ASSERT_LE(in_use, sentinels + stranded);
	if (!stranded) {
		ASSERT_EQ(sentinels, in_use);
		ASSERT_EQ(0, tree_count(race->tree));
		ASSERT_EQ(0, test_tree_bytes(race->tree));
	}
	test_heap_free(race->h);
}

static void plan_at_random(struct race *race, struct actor *actors, struct prng *prng)
{
	/* Some histories use a few keys at one end, where they collide more. */
	u32 from = prng_below(prng, KEYS - 1), span = 2 + prng_below(prng, KEYS - 1 - from);

	race_begin(race, prng_next(prng) | prng_next(prng));
	race_thin_out(race, prng_next(prng) & prng_next(prng));
	for (u32 i = 0; i < USERS; i++) {
		for (u32 n = 0; n < 5; n++)
			plan(&race->users[i],
			     prng_below(prng, 3) ? prng_below(prng, VERBS) : INSERT,
			     keys[from + prng_below(prng, span)]);
		actors[i] = (struct actor){ use, &race->users[i] };
	}
}

TEST_F(race, histories_under_seeded_schedules_are_linearizable)
{
	for_each_seed(seed, SCALED(3000)) {
		struct actor actors[USERS];
		struct prng prng = { seed };
		struct race race;

		plan_at_random(&race, actors, &prng);
		schedule_run(seed, actors, USERS);
		race_end(_metadata, &race, 0);
	}
}

TEST_F(race, histories_of_real_threads_are_linearizable)
{
	for_each_seed(seed, 100) {
		struct actor actors[USERS];
		struct prng prng = { seed };
		struct race race;

		plan_at_random(&race, actors, &prng);
		threads_run(actors, USERS);
		race_end(_metadata, &race, 0);
	}
}

TEST_F(race, deaths_under_seeded_schedules_break_nothing)
{
	for_each_seed(seed, SCALED(1500)) {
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
	u32 deleted; /* of those, beforehand and with no join */
} changes[] = {
	{ INSERT, 17, 0 }, /* the first key */
	{ INSERT, 17, INNER_KEYS & ~4 }, /* beside a leaf */
	{ INSERT, 0, INNER_KEYS }, /* grafted below */
	{ INSERT, U64_MAX, INNER_KEYS }, /* grafted above */
	{ ADD, 17, INNER_KEYS },
	{ DELETE, 18, 0x3e }, /* from a leaf that has others */
	{ DELETE, 17, INNER_KEYS },
	{ DELETE, 17, 4 }, /* the last key */
	{ REPACK, 27, INNER_KEYS, .deleted = 0xda },
	{ POP_MIN, 0, INNER_KEYS },
	{ POP_MAX, 0, INNER_KEYS },
	{ POP_BELOW, 30, INNER_KEYS },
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

		if (c->verb == REPACK && shape.form == KARENA_TREE_CLASSIC)
			continue;
		do {
			struct structure *other;
			struct race race;

			race_begin(&race, c->present);
			race_thin_out(&race, c->deleted);
			plan(race.users, c->verb, c->key);
			frozen = freeze_at(use, race.users, ++step);
			if (frozen && fate != IS_RESUMED)
				frozen_abandon(frozen);
			if (fate == IS_BURIED_AT_ONCE) {
				/* The slot's next owner overwrites the descriptor. */
				test_heap_bury(race.h, race.users[0].ctx);
				other = test_tree(race.h, shape);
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
			race_end(_metadata, &race, fate == IS_RESUMED ? 0 : 2 * LEAF_MEDIUM);
		} while (frozen);
		ASSERT_GT(step, 10);
	}
}

TEST_F(race, a_thread_frozen_for_good_blocks_nobody)
{
	freeze_at_each_step(_metadata, STAYS_FROZEN);
}

TEST_F(race, a_thread_that_resumes_late_breaks_nothing)
{
	freeze_at_each_step(_metadata, IS_RESUMED);
}

TEST_F(race, a_dead_threads_change_is_finished_or_never_happens)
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

TEST_F(race, recovery_does_not_take_a_retired_nodes_epoch_for_the_dead_threads_flag)
{
	struct race race;

	race_begin(&race, INNER_KEYS);
	plan(race.users, REPLACE, 17);
	frozen_abandon(freeze_in_stage(&race, STAGE_POSTED));
	race.h->heap.header->epoch = race.users->ctx->slot->op.id;
	/* One of these unlinks the parent. */
	for (u32 i = 0; i < KEYS; i++)
		call_now(&race, DELETE, keys[i]);
	test_heap_bury(race.h, race.users->ctx);
	test_heap_quiesce(race.h);
	race_end(_metadata, &race, LEAF_MEDIUM);
}

/* Else each could fail for the other's flag, again and again. */
TEST_F(race, a_pop_does_not_fail_for_a_change_that_has_only_flagged)
{
	struct frozen *frozen;
	struct race race;

	shape.leaf_pairs = 1;
	race_begin(&race, 1 | 2 | 4);
	plan(race.users, POP_MIN, 0);
	frozen = freeze_in_stage(&race, STAGE_FLAGGED);
	call_now(&race, POP_MAX, 0);
	ASSERT_EQ(0, structure_sum(race.tree, COUNT_TREE_RETRIES));
	frozen_resume(frozen);
	race_end(_metadata, &race, 0);
}

/* How far to the next step worth stopping at: each one while a change is under way. */
static u64 stride(const struct user *user)
{
	return (user->ctx->slot->op.stage == STAGE_IDLE ? 4 : 1) * (10 / SCALED(10));
}

/* Two calls, each stopped at many steps; @between looks before either is resumed. */
static void cross(struct __test_metadata *_metadata, struct change first, struct change second,
		  void (*between)(struct race *))
{
	bool more_i = true;

	for (u64 i = 1, next_i = 0; more_i; i = next_i) {
		bool more_j = true;

		for (u64 j = 1 + i % 8; more_j;) {
			struct frozen *a, *b;
			struct race race;

			race_begin(&race, first.present);
			plan(&race.users[0], first.verb, first.key);
			plan(&race.users[1], second.verb, second.key);
			a = freeze_at(use, &race.users[0], i);
			next_i = i + stride(&race.users[0]);
			b = freeze_at(use, &race.users[1], j);
			j += 2 * stride(&race.users[1]);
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

TEST_F(race, a_pop_never_passes_over_a_key_grafted_on_above_it)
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

TEST_F(race, a_late_helper_does_not_insert_again)
{
	cross(_metadata, (struct change){ INSERT, 17, INNER_KEYS & ~4 },
	      (struct change){ DELETE, 18 }, undo_the_insert);
}

static void look_at_the_leaf(struct race *race)
{
	call_now(race, LOOKUP, 16);
	call_now(race, LOOKUP, 17);
}

TEST_F(race, a_delete_and_a_copy_of_its_leaf_both_count)
{
	cross(_metadata, (struct change){ DELETE, 16, 0x3e }, (struct change){ ADD, 17 },
	      look_at_the_leaf);
}

/* Stop @query at each step, and make the two changes there. */
static void overtake(struct __test_metadata *_metadata, struct change query, struct change first,
		     struct change second)
{
	struct frozen *frozen;
	u64 step = 0;

	do {
		struct race race;

		race_begin(&race, query.present);
		race_thin_out(&race, query.deleted);
		plan(race.users, query.verb, query.key);
		frozen = freeze_at(use, race.users, ++step);
		call_now(&race, first.verb, first.key);
		call_now(&race, second.verb, second.key);
		if (frozen)
			frozen_resume(frozen);
		race_end(_metadata, &race, 0);
	} while (frozen);
}

TEST_F(race, ceil_does_not_miss_a_key_grafted_on_behind_it)
{
	overtake(_metadata, (struct change){ CEIL, 0, INNER_KEYS & ~2 },
		 (struct change){ INSERT, 0 }, (struct change){ INSERT, 16 });
}

TEST_F(race, min_does_not_miss_a_key_that_comes_before_the_least_goes)
{
	overtake(_metadata, (struct change){ MIN, 0, INNER_KEYS }, (struct change){ INSERT, 0 },
		 (struct change){ DELETE, 16 });
}

TEST_F(race, pop_below_finds_nothing_only_if_there_was_nothing)
{
	overtake(_metadata, (struct change){ POP_BELOW, 17, INNER_KEYS },
		 (struct change){ INSERT, 0 }, (struct change){ DELETE, 16 });
}

TEST_F(race, a_sweeper_spares_an_entry_that_was_just_refreshed)
{
	overtake(_metadata, (struct change){ DELETE_IF, 17, INNER_KEYS },
		 (struct change){ ADD, 17 }, (struct change){ LOOKUP, 17 });
}

TEST_F(race, a_join_keeps_what_happens_to_either_leaf_meanwhile)
{
	const struct change join = { REPACK, 27, INNER_KEYS, .deleted = 0xda };

	overtake(_metadata, join, (struct change){ ADD, 27 }, (struct change){ LOOKUP, 27 });
	overtake(_metadata, join, (struct change){ DELETE, 31 }, (struct change){ INSERT, 29 });
	overtake(_metadata, join, (struct change){ POP_MIN }, (struct change){ INSERT, 0 });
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
	int count = tree_model_range(crowd->tree, ctx, first, U64_MAX, pairs, ARRAY_SIZE(pairs));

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
		u128 wide = tree_model_key(crowd->tree, key);
		struct cursor cursor = {};
		int ret;

		if (key & 1) {
			bool add = prng_next(&prng) & 1;

			ret = add ? tree_insert(crowd->tree, ctx, wide, key) :
				    tree_delete(crowd->tree, ctx, wide, &value);
			added += ret ? 0 : add ? 1 : -1;
			wrong += ret && ret != (add ? -EEXIST : -ENOENT);
		} else if (n % 4 == 0) {
			wrong += !range_is_sound(crowd, ctx, key);
		} else if (n % 16 == 1) {
			wrong += tree_verify_step(crowd->tree, ctx, &cursor) < 0;
		} else {
			wrong += n & 1 ? !!tree_lookup(crowd->tree, ctx, wide, &value) :
					 !!tree_update(crowd->tree, ctx, wide, key,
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

	crowd.tree = test_tree(crowd.h, shape);
	for (u64 key = 0; key < crowd.keys; key += 2)
		ASSERT_EQ(0, tree_insert(crowd.tree, crowd.h->ctx, tree_model_key(crowd.tree, key),
					 key));
	for (u32 i = 0; i < USERS; i++) {
		test_tree_warm(crowd.tree, &crowd.h->ctx[i]);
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
	ASSERT_EQ(2 * branch_bytes(shape.form) + test_tree_bytes(crowd.tree),
		  test_heap_quiesce(crowd.h));
	test_heap_free(crowd.h);
}

TEST_F(race, long_schedules_find_no_use_after_free)
{
	for_each_seed(seed, SCALED(300))
		run_crowd(_metadata,
			  (struct crowd){ eager_heap(), .rounds = 60, .keys = 12, .seed = seed },
			  false);
}

TEST_F(race, real_threads_keep_the_count)
{
	struct karena_heap_geometry geometry = { .bytes = 4 << 20, .retire_threshold = 8 };

	shape.leaf_pairs = 0;
	run_crowd(_metadata,
		  (struct crowd){ test_heap_new(geometry), .rounds = SCALED(80000), .keys = 64 },
		  true);
}

TEST_HARNESS_MAIN
