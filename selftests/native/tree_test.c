// SPDX-License-Identifier: GPL-2.0
/* The tree with one user at a time: its answers, its shape and its memory. */
#include <kselftest_harness.h>

#include "core/epoch.h"
#include "lib/test_heap.h"
#include "lib/tree_model.h"

FIXTURE(tree)
{
	struct test_heap *h;
	struct structure *tree;
	struct heap_ctx *ctx;
	u64 baseline;
};

FIXTURE_SETUP(tree)
{
	self->h = test_heap_new((struct karena_heap_geometry){ .bytes = SCALED(80 << 20) });
	self->tree = test_structure(self->h, KARENA_KIND_TREE);
	self->ctx = self->h->ctx;
	self->baseline = test_heap_settle(self->h);
}

FIXTURE_TEARDOWN(tree)
{
	test_heap_free(self->h);
}

static u64 rising(u64 i)
{
	return i;
}

static u64 falling(u64 i)
{
	return U64_MAX - i;
}

/* 0 and each power of two: the deepest shape that there is. */
static u64 powers(u64 i)
{
	return i ? 1ULL << (i - 1) : 0;
}

static void fill_and_empty(struct __test_metadata *_metadata, FIXTURE_DATA(tree) * self,
			   u64 (*key)(u64), u64 count, u64 depth)
{
	struct karena_stats stats;
	u64 value;

	for (u64 i = 0; i < count; i++)
		ASSERT_EQ(0, tree_insert(self->tree, self->ctx, key(i), ~i));
	ASSERT_EQ(0, test_verify(self->h, self->tree));
	structure_stats(self->tree, &stats);
	ASSERT_EQ(count, stats.items);
	ASSERT_EQ(depth, stats.tree.depth);
	ASSERT_EQ(self->baseline + 64 * count, test_heap_settle(self->h));

	for (u64 i = 0; i < count; i++) {
		ASSERT_EQ(0, tree_lookup(self->tree, self->ctx, key(i), &value));
		ASSERT_EQ(~i, value);
		ASSERT_EQ(0, tree_delete(self->tree, self->ctx, key(i), NULL));
	}
	ASSERT_EQ(-ENOENT, tree_nearest(self->tree, self->ctx, 0, true, NULL));
	ASSERT_EQ(self->baseline, test_heap_settle(self->h));
}

TEST_F(tree, rising_keys_make_a_balanced_tree)
{
	fill_and_empty(_metadata, self, rising, SCALED(1000000), ilog2(SCALED(1000000)) + 1);
}

TEST_F(tree, falling_keys_make_a_balanced_tree)
{
	fill_and_empty(_metadata, self, falling, 1000, 10);
}

TEST_F(tree, the_worst_keys_are_64_deep)
{
	fill_and_empty(_metadata, self, powers, 65, 64);
}

TEST_F(tree, the_greatest_key_is_not_the_sentinel)
{
	struct karena_pair pair;

	ASSERT_EQ(-ENOENT, tree_lookup(self->tree, self->ctx, U64_MAX, NULL));
	ASSERT_EQ(-ENOENT, tree_delete(self->tree, self->ctx, U64_MAX, NULL));
	ASSERT_EQ(-ENOENT, tree_update(self->tree, self->ctx, U64_MAX, 1, KARENA_TREE_EXIST));
	ASSERT_EQ(0, tree_insert(self->tree, self->ctx, 0, 7));
	ASSERT_EQ(-ENOENT, tree_nearest(self->tree, self->ctx, 1, true, &pair));
	ASSERT_EQ(0, tree_insert(self->tree, self->ctx, U64_MAX, 8));
	ASSERT_EQ(0, tree_pop(self->tree, self->ctx, true, &pair));
	ASSERT_EQ(8, pair.value);
	ASSERT_EQ(0, tree_pop(self->tree, self->ctx, true, &pair));
	ASSERT_EQ(7, pair.value);
	ASSERT_EQ(-ENOENT, tree_pop(self->tree, self->ctx, true, &pair));
}

#define MODEL_KEYS 200

/* Rising, with gaps of every size, from 0 to the greatest. */
static void spread_keys(u64 *keys, struct prng *prng)
{
	keys[0] = 0;
	for (u32 i = 1; i < MODEL_KEYS; i++)
		keys[i] = keys[i - 1] + 1 + (prng_next(prng) >> (8 + prng_below(prng, 56)));
	keys[MODEL_KEYS - 1] = U64_MAX;
}

static bool range_agrees(FIXTURE_DATA(tree) * self, const struct tree_model *model, u64 first,
			 u64 last, u32 most)
{
	struct karena_pair pairs[MODEL_KEYS];
	int count = tree_range(self->tree, self->ctx, first, last, pairs, most), seen = 0;

	for (u32 i = 0; i < model->count && seen < most; i++) {
		if (!model->values[i] || model->keys[i] < first || model->keys[i] > last)
			continue;
		if (seen >= count || pairs[seen].key != model->keys[i] ||
		    pairs[seen++].value != model->values[i])
			return false;
	}
	return seen == count;
}

TEST_F(tree, random_operations_agree_with_a_sorted_model)
{
	for_each_seed(seed, SCALED(40)) {
		u64 keys[MODEL_KEYS], values[MODEL_KEYS] = {};
		struct tree_model model = { keys, values, MODEL_KEYS };
		struct prng prng = { seed };

		spread_keys(keys, &prng);
		for (u64 n = 1; n <= 4000; n++) {
			struct tree_call call = { .key = keys[prng_below(&prng, MODEL_KEYS)], n };
			u64 near = call.key + prng_below(&prng, 3) - 1;

			/* Spells of growing and of shrinking. */
			call.verb = prng_below(&prng, n & 512 && n & 1 ? UPDATE + 1 : VERBS);
			if (call.verb >= DELETE)
				call.key = near;
			tree_call_run(&call, self->tree, self->ctx);
			ASSERT_TRUE(tree_model_agrees(&model, &call));
			ASSERT_TRUE(range_agrees(self, &model, near,
						 keys[prng_below(&prng, MODEL_KEYS)] - n % 2,
						 1 + prng_below(&prng, MODEL_KEYS)));
		}
		ASSERT_EQ(0, test_verify(self->h, self->tree));
		while (!tree_pop(self->tree, self->ctx, seed & 1, NULL))
			;
		ASSERT_EQ(0, tree_count(self->tree));
	}
	ASSERT_EQ(self->baseline, test_heap_settle(self->h));
}

TEST(a_full_heap_refuses_inserts_and_can_be_emptied)
{
	struct test_heap *h = test_heap_new((struct karena_heap_geometry){ .bytes = 1 << 16 });
	struct structure *tree = test_structure(h, KARENA_KIND_TREE);
	u64 count = 0, value;

	while (!tree_insert(tree, h->ctx, count * 3, count))
		count++;
	ASSERT_GE(count, (1 << 16) / 64 - 4);
	ASSERT_EQ(-ENOMEM, tree_insert(tree, h->ctx, 1, 1));
	ASSERT_EQ(-EEXIST, tree_insert(tree, h->ctx, 3, 1));
	ASSERT_EQ(count, tree_count(tree));
	ASSERT_EQ(0, test_verify(h, tree));

	/* With a reader in the way, the deletes do not even free anything. */
	epoch_enter(&h->ctx[2].reader);
	for (u64 i = 0; i < count; i++) {
		ASSERT_EQ(0, tree_delete(tree, &h->ctx[1], i * 3, &value));
		ASSERT_EQ(i, value);
	}
	ASSERT_EQ(-ENOMEM, tree_insert(tree, &h->ctx[1], 1, 1));
	epoch_exit(&h->ctx[2].reader);
	ASSERT_EQ(0, tree_insert(tree, &h->ctx[1], 1, 1));
	test_heap_free(h);
}

TEST_F(tree, verify_finds_a_key_out_of_place_and_a_stuck_flag)
{
	struct karena_tree_node *node = heap_at(&self->ctx->map, self->tree->root->tree.node);

	for (u64 key = 0; key < 16; key++)
		ASSERT_EQ(0, tree_insert(self->tree, self->ctx, key, key));
	while (!(node->child[0] & 1))
		node = heap_at(&self->ctx->map, node->child[0]);

	node->head.state ^= 1ULL << 40 | 1;
	ASSERT_EQ(-EUCLEAN, test_verify(self->h, self->tree));
	ASSERT_EQ(-EUCLEAN, tree_delete(self->tree, self->ctx, 0, NULL));
	node->head.state ^= 1ULL << 40 | 1;
	ASSERT_EQ(0, test_verify(self->h, self->tree));

	node = heap_at(&self->ctx->map, node->child[0] - 1);
	node->key = 9;
	ASSERT_EQ(-EUCLEAN, test_verify(self->h, self->tree));
}

TEST_HARNESS_MAIN
