// SPDX-License-Identifier: GPL-2.0
/* Each form of tree under weak memory, with nodes freed and reused as early as may be. */
#include <kselftest_harness.h>

#include "core/heap/tree_node.h"
#include "heap_rig.h"
#include "lib/tree_model.h"

#define KEYS 6
#define CHANGES 3

static const struct tree_shape shapes[] = {
	{ KARENA_TREE_CLASSIC },
	{ KARENA_TREE_FAST, 2 },
	{ KARENA_TREE_WIDE, 3 },
};

static struct test_heap *h;
static struct structure *tree;
/* By key: inserts less deletes, and changes that a death has left in doubt. */
static int present[KEYS], doubtful;

/* For tree_call_run(). Weak memory has no one order in time, so nothing here looks at it. */
u64 schedule_clock(void)
{
	return 0;
}

static struct tree_call call_with(int index, struct tree_call call)
{
	tree_call_run(&call, tree, &h->ctx[index]);
	return call;
}

/* Near and far apart, so that new keys go in both beside leaves and above branches. */
static u64 key_of(u32 number)
{
	return 1ULL << number * number;
}

/* A value has its key above a low byte. Conditional calls expect that to be 0. */
static struct tree_call call(int index, enum tree_verb verb, u64 key)
{
	u64 value = key << 8 | model_random(2);

	return call_with(index, (struct tree_call){ verb, key, value, key << 8 });
}

static u32 check_pair(struct karena_pair pair)
{
	u32 number = 0;

	assert(pair.value >> 8 == pair.key);
	while (key_of(number) != pair.key)
		assert(++number < KEYS);
	return number;
}

static void insert(int index, u32 number)
{
	int err = call(index, INSERT, key_of(number)).ret;

	assert(!err || err == -EEXIST);
	present[number] += !err;
}

static void setup_empty(void)
{
	h = model_heap(test_heap_new((struct karena_heap_geometry){
		.bytes = 16 * KARENA_CHUNK_SIZE, .retire_threshold = 1, .poll_budget = 2 }));
	tree = test_tree(h, shapes[model_random(ARRAY_SIZE(shapes))]);
	/* Counting bytes is a barrier, which would hide the lack of others. */
	tree->max_bytes = U64_MAX;
	for (int i = 0; i < MODEL_THREADS - 1; i++)
		test_tree_warm(tree, &h->ctx[i]);
}

static void setup(void)
{
	setup_empty();
	memset(present, 0, sizeof(present));
	doubtful = 0;
	for (int i = 0; i < KEYS; i++)
		if (model_random(2))
			insert(i % 3, model_random(KEYS));
}

static void change_once(int index)
{
	static const enum tree_verb verbs[] = { REPLACE, EXCHANGE, DELETE,   DELETE_IF,
						POP_MIN, POP_MAX,  POP_BELOW };
	u32 number = model_random(KEYS), choice = model_random(ARRAY_SIZE(verbs) + 5);
	struct tree_call done;

	if (choice >= ARRAY_SIZE(verbs)) {
		insert(index, number);
		return;
	}
	done = call(index, verbs[choice], key_of(number));
	if (done.ret < 0)
		assert(done.ret == -ENOENT || done.ret == -ESTALE);
	else if (done.verb == DELETE_IF)
		present[number]--;
	else if (done.verb >= DELETE)
		for (int i = 0; i < (done.verb == POP_BELOW ? done.ret : 1); i++)
			present[check_pair(done.results[i])]--;
}

static void change_all(int index)
{
	for (int i = 0; i < CHANGES; i++)
		change_once(index);
}

static void change(int index)
{
	model_set_kernel(model_random(2));
	change_all(index);
}

static void change_and_die(int index)
{
	if (model_kill_within(change_all, 200)) {
		doubtful += POP_BATCH;
		test_heap_bury(h, &h->ctx[index]);
	}
}

static void look(int index)
{
	u64 key = key_of(model_random(KEYS));
	struct karena_pair pairs[KEYS];
	struct tree_call done;
	int count;

	model_set_kernel(model_random(2));
	done = call(index, LOOKUP, key);
	assert(done.ret == -ENOENT || (!done.ret && done.results->value >> 8 == key));

	done = call(index, CEIL, key);
	assert(done.ret == -ENOENT || (!done.ret && key_of(check_pair(*done.results)) >= key));

	count = tree_model_range(tree, &h->ctx[index], 0, U64_MAX, pairs, KEYS);
	assert(count >= 0);
	for (int i = 0; i < count; i++) {
		check_pair(pairs[i]);
		assert(!i || pairs[i - 1].key < pairs[i].key);
	}
}

static void repack(int index)
{
	model_set_kernel(true);
	for (int i = 0; i < CHANGES; i++)
		call(index, REPACK, key_of(model_random(KEYS)));
}

static void verify(int index)
{
	assert(!test_verify(h, tree));
}

static void finish_sound(void)
{
	verify(0);
	test_heap_free(h);
}

/* Each key is there if, and only if, it went in once more than it came out. */
static void finish(void)
{
	for (u32 number = 0; number < KEYS; number++)
		if (present[number] != !call(0, LOOKUP, key_of(number)).ret)
			assert(doubtful--);
	finish_sound();
}

MODEL_TEST(no_change_is_lost_or_made_twice, setup, { change, change, change, verify }, finish, 1500)
MODEL_TEST(readers_see_whole_nodes, setup, { change, change, look, look }, finish, 1000)
MODEL_TEST(a_dead_writer_spoils_nothing, setup, { change_and_die, change, change }, finish, 1000)

/* Every key, and then half of them deleted, which leaves sparse leaves side by side. */
static void setup_sparse(void)
{
	setup();
	for (int i = 0; i < KEYS; i++)
		insert(0, i);
	for (int i = 0; i < KEYS; i++)
		if (model_random(2))
			present[i] -= !call(0, DELETE, key_of(i)).ret;
}

MODEL_TEST(a_join_loses_and_revives_nothing, setup_sparse, { repack, change, change, look }, finish,
	   1000)

/* All on one key, so that each helps the others while they reuse their descriptors. */

static void add_ones(int index)
{
	model_set_kernel(model_random(2));
	for (int i = 0; i < CHANGES; i++)
		assert(call_with(index, (struct tree_call){ ADD, 1, 1 }).ret >= 0);
}

static void finish_adds(void)
{
	assert(call(0, LOOKUP, 1).results->value == 3 * CHANGES);
	finish_sound();
}

MODEL_TEST(every_add_counts, setup_empty, { add_ones, add_ones, add_ones }, finish_adds, 1500)

/* The key 0 is grafted on above these, and shares no word with a change to the least of them. */

static bool popped_16, saw_0_and_16;

static void setup_cluster(void)
{
	static const u64 cluster[] = { 16, 17, 20, 21, 24, 25, 28, 29 };

	setup_empty();
	for (u32 i = 0; i < ARRAY_SIZE(cluster); i++)
		assert(!call(0, INSERT, cluster[i]).ret);
	/* The first pop of all changes what grafts do. */
	if (model_random(4))
		assert(!call(0, POP_MAX, 0).ret);
	popped_16 = false;
	saw_0_and_16 = false;
}

static void pop_least(int index)
{
	model_set_kernel(model_random(2));
	popped_16 |= call(index, POP_MIN, 0).results->key == 16;
}

/* Of two that do this, one may help the other. */
static void graft_and_look(int index)
{
	model_set_kernel(model_random(2));
	call(index, UPDATE, 0);
	if (!call(index, LOOKUP, 16).ret)
		saw_0_and_16 = true;
}

static void finish_pop(void)
{
	assert(!(popped_16 && saw_0_and_16));
	finish_sound();
}

MODEL_TEST(a_pop_and_a_graft_find_each_other, setup_cluster,
	   { pop_least, graft_and_look, graft_and_look }, finish_pop, 1500)

static void replace_the_least(int index)
{
	assert(!call(index, INSERT, 0).ret && !call(index, DELETE, 16).ret);
}

static void watch_the_least(int index)
{
	model_set_kernel(true);
	for (int i = 0; i < CHANGES; i++)
		assert(call(index, MIN, 0).results->key <= 16);
}

MODEL_TEST(min_sees_changes_in_their_order, setup_cluster,
	   { replace_the_least, watch_the_least, watch_the_least }, finish_sound, 1000)

/* Interleavings that need three threads to stand still in the right places. */

enum {
	OWNER,
	HELPER,
	THIRD
};

static bool helper_done, owner_done, third_ready;
static u64 first_id;

static struct karena_tree_op *descriptor(int index)
{
	return &h->ctx[index].slot->op;
}

static bool has_flagged(int index)
{
	return descriptor(index)->stage == STAGE_FLAGGED;
}

static bool has_decided(int index)
{
	struct karena_tree_op *op = descriptor(index);
	struct karena_tree_node *old = heap_at(&h->heap.map, op->old & ~LEAF);

	return has_flagged(index) &&
	       (op->old & LEAF ? op->verdict : old->head.state) == (op->id | MARK);
}

static bool is_inside(int index)
{
	return h->ctx[index].reader.nesting;
}

static void setup_held(void)
{
	setup_cluster();
	helper_done = false;
	owner_done = false;
	third_ready = false;
	first_id = descriptor(OWNER)->id;
}

/* The graft flags; its helper enters; a pop flags and decides; the graft marks; the helper goes. */

static bool graft_is_held(void)
{
	return has_flagged(OWNER) && !helper_done && (!has_decided(THIRD) || has_decided(OWNER));
}

static bool grafts_helper_is_held(void)
{
	return !has_flagged(OWNER) || (is_inside(HELPER) && !has_decided(OWNER));
}

static bool pop_is_held(void)
{
	third_ready |= is_inside(HELPER);
	return !third_ready || (has_decided(THIRD) && !helper_done);
}

static void race_to_the_edge(int index)
{
	static bool (*const holds[])(void) = { graft_is_held, grafts_helper_is_held, pop_is_held };

	model_hold_while(holds[index]);
	if (index == THIRD)
		pop_least(index);
	else
		graft_and_look(index);
	helper_done |= index == HELPER;
}

MODEL_TEST(a_grafts_helper_finds_the_pop_too, setup_held,
	   { race_to_the_edge, race_to_the_edge, race_to_the_edge }, finish_pop, 100)

/* The helper enters while the owner has a flag up, and goes on once the descriptor is reused. */

static bool has_posted_again(void)
{
	return descriptor(OWNER)->id == first_id + 2 * SERIAL_ONE &&
	       descriptor(OWNER)->stage == STAGE_POSTED;
}

static bool reuser_is_held(void)
{
	return !helper_done && (has_posted_again() || (has_flagged(OWNER) && !is_inside(HELPER)));
}

static bool late_helper_is_held(void)
{
	return !has_posted_again() && (!has_flagged(OWNER) || is_inside(HELPER));
}

static void add_twice(int index)
{
	model_hold_while(reuser_is_held);
	for (int i = 0; i < 2; i++)
		assert(!call_with(index, (struct tree_call){ ADD, 16, 2 }).ret);
}

static void come_late(int index)
{
	struct karena_pair pair;

	model_set_kernel(true);
	model_hold_while(late_helper_is_held);
	if (model_random(2))
		assert(tree_model_range(tree, &h->ctx[index], 0, U64_MAX, &pair, 1) == 1);
	assert(!call_with(index, (struct tree_call){ ADD, 16, 2 }).ret);
	helper_done = true;
}

static void finish_three_adds(void)
{
	assert((call(0, LOOKUP, 16).results->value & ~1ULL) == (16 << 8) + 3 * 2);
	finish_sound();
}

MODEL_TEST(a_late_helper_ignores_the_next_descriptor, setup_held, { add_twice, come_late },
	   finish_three_adds, 1500)

/* The owner flags; the epoch moves on, and a reader finds the old leaf; a helper does the rest. */

static bool overtaken_is_held(void)
{
	return has_flagged(OWNER) && !helper_done;
}

static bool reader_is_held(void)
{
	return third_ready ? !owner_done : !has_flagged(OWNER);
}

static void be_overtaken(int index)
{
	struct heap_ctx *ctx = &h->ctx[index];

	model_hold_while(overtaken_is_held);
	assert(!call(index, REPLACE, 16).ret);
	epoch_poll(ctx);
	assert(READ_ONCE(ctx->slot->retired_count) == 1);
	owner_done = true;
}

static void overtake(int index)
{
	while (!third_ready)
		model_yield();
	assert(!call(index, REPLACE, 16).ret);
	helper_done = true;
}

static void read_the_old_leaf(int index)
{
	struct epoch_reader *reader = &h->ctx[index].reader;

	model_hold_while(reader_is_held);
	env_fetch_add(reader->epoch, EPOCH_STEP);
	epoch_enter(reader);
	assert(!call(index, LOOKUP, 16).ret);
	third_ready = true;
	epoch_exit(reader);
}

static void setup_settled(void)
{
	setup_held();
	epoch_drain(&h->ctx[OWNER]);
}

MODEL_TEST(a_leaf_is_retired_no_earlier_than_helpers_unlinked_it, setup_settled,
	   { be_overtaken, overtake, read_the_old_leaf }, finish_sound, 100)

TEST_HARNESS_MAIN
