// SPDX-License-Identifier: GPL-2.0
/* The tree under weak memory, with nodes freed and reused as early as may be. */
#include <kselftest_harness.h>

#include "core/tree.h"
#include "heap_rig.h"

#define KEYS 6
#define CHANGES 3

static struct test_heap *h;
static struct structure *tree;
/* By key: inserts less deletes, and changes that a death has left in doubt. */
static int present[KEYS], doubtful;

/* Near and far apart, so that new keys go in both beside leaves and above branches. */
static u64 key_of(u32 number)
{
	return 1ULL << number * number;
}

static u64 value_for(u64 key)
{
	return key << 8 | model_random(256);
}

static u32 check_pair(u64 key, u64 value)
{
	u32 number = 0;

	assert(value >> 8 == key);
	while (key_of(number) != key)
		assert(++number < KEYS);
	return number;
}

static void insert(struct heap_ctx *ctx, u32 number)
{
	int err = tree_insert(tree, ctx, key_of(number), value_for(key_of(number)));

	assert(!err || err == -EEXIST);
	present[number] += !err;
}

static void setup(void)
{
	h = model_heap(test_heap_eager());
	tree = test_structure(h, KARENA_KIND_TREE);
	memset(present, 0, sizeof(present));
	doubtful = 0;
	for (int i = 0; i < MODEL_THREADS; i++) {
		test_heap_warm(&h->ctx[i], sizeof(struct karena_tree_node));
		if (model_random(2))
			insert(&h->ctx[i], model_random(KEYS));
	}
}

static void change_once(struct heap_ctx *ctx)
{
	u32 number = model_random(KEYS);
	struct karena_pair pair = { key_of(number) };
	int err;

	switch (model_random(5)) {
	case 0:
		err = tree_update(tree, ctx, pair.key, value_for(pair.key), KARENA_TREE_EXIST);
		assert(!err || err == -ENOENT);
		return;
	case 1:
		err = tree_delete(tree, ctx, pair.key, &pair.value);
		break;
	case 2:
		err = tree_pop(tree, ctx, model_random(2), &pair);
		break;
	default:
		insert(ctx, number);
		return;
	}
	assert(!err || err == -ENOENT);
	if (!err)
		present[check_pair(pair.key, pair.value)]--;
}

static void change_all(int index)
{
	for (int i = 0; i < CHANGES; i++)
		change_once(&h->ctx[index]);
}

static void change(int index)
{
	model_set_kernel(model_random(2));
	change_all(index);
}

static void change_and_die(int index)
{
	if (model_kill_within(change_all, 200)) {
		doubtful++;
		test_heap_bury(h, &h->ctx[index]);
	}
}

static void look(int index)
{
	struct heap_ctx *ctx = &h->ctx[index];
	struct karena_pair pairs[KEYS];
	u64 key = key_of(model_random(KEYS)), value;
	int ret;

	model_set_kernel(model_random(2));
	ret = tree_lookup(tree, ctx, key, &value);
	assert(ret == -ENOENT || (!ret && value >> 8 == key));

	ret = tree_nearest(tree, ctx, key, true, pairs);
	assert(ret == -ENOENT || (!ret && key_of(check_pair(pairs->key, pairs->value)) >= key));

	ret = tree_range(tree, ctx, 0, U64_MAX, pairs, KEYS);
	assert(ret >= 0);
	for (int i = 0; i < ret; i++) {
		check_pair(pairs[i].key, pairs[i].value);
		assert(!i || pairs[i - 1].key < pairs[i].key);
	}
}

static void verify(int index)
{
	assert(!test_verify(h, tree));
}

/* Each key is there if, and only if, it went in once more than it came out. */
static void finish(void)
{
	assert(!test_verify(h, tree));
	for (u32 number = 0; number < KEYS; number++)
		if (present[number] != !tree_lookup(tree, &h->ctx[0], key_of(number), NULL))
			assert(doubtful--);
	test_heap_free(h);
}

MODEL_TEST(no_change_is_lost_or_made_twice, setup, { change, change, change, verify }, finish, 1500)
MODEL_TEST(readers_see_whole_nodes, setup, { change, change, look, look }, finish, 1500)
MODEL_TEST(a_dead_writer_spoils_nothing, setup, { change_and_die, change, change }, finish, 1500)

TEST_HARNESS_MAIN
