// SPDX-License-Identifier: GPL-2.0
/* Each form of tree with one user at a time: its answers, its shape and its memory. */
#include <kselftest_harness.h>

#include "churn.h"
#include "core/heap/tree_node.h"
#include "lib/tree_model.h"

FIXTURE(tree)
{
	struct test_heap *h;
	struct structure *tree;
	struct heap_ctx *ctx;
	u64 baseline;
};

FIXTURE_VARIANT(tree)
{
	enum karena_tree_form form;
	u32 rising_leaf; /* pairs in each leaf, when the keys are consecutive */
	u32 usual_bytes; /* a key, at most, when the keys are consecutive or random */
	u32 churned_bytes; /* and when they come and go */
	u32 worst_bytes;
};

FIXTURE_VARIANT_ADD(tree, classic){ KARENA_TREE_CLASSIC, 1, 64, 64, 64 };
FIXTURE_VARIANT_ADD(tree, fast){ KARENA_TREE_FAST, 16, 26, 42, 160 };
FIXTURE_VARIANT_ADD(tree, wide){ KARENA_TREE_WIDE, 16, 40, 64, 176 };

static void start(FIXTURE_DATA(tree) * self, enum karena_tree_form form, u64 bytes)
{
	if (self->h)
		test_heap_free(self->h);
	self->h = test_heap_new((struct karena_heap_geometry){ .bytes = bytes });
	self->tree = test_tree(self->h, (struct tree_shape){ form });
	self->ctx = self->h->ctx;
	self->baseline = test_heap_quiesce(self->h);
}

FIXTURE_SETUP(tree)
{
	start(self, variant->form, 8 << 20);
}

FIXTURE_TEARDOWN(tree)
{
	test_heap_free(self->h);
}

/* Key number @i, in a tree whose greatest key is @max. */

static u128 rising(u128 max, u64 i)
{
	/* A wide key's low word runs over on the way. */
	return (max >> 64) - (max > U64_MAX ? 1023 : 0) + i;
}

static u128 falling(u128 max, u64 i)
{
	return max - i;
}

static u128 scattered(u128 max, u64 i)
{
	struct prng prng = { i };
	u128 high = prng_next(&prng);

	return (high << 64 | prng_next(&prng)) & max;
}

/* 0 and each power of two: the deepest shape that there is. */
static u128 powers(u128 max, u64 i)
{
	return i ? (u128)1 << (i - 1) : 0;
}

#define KEY(key, i) key(key_max(self->tree->form), i)

static void fill(struct __test_metadata *_metadata, FIXTURE_DATA(tree) * self,
		 u128 (*key)(u128, u64), u64 count)
{
	for (u64 i = 0; i < count; i++)
		ASSERT_EQ(0, tree_insert(self->tree, self->ctx, KEY(key, i), ~i));
	ASSERT_EQ(0, test_verify(self->h, self->tree));
	ASSERT_EQ(count, tree_count(self->tree));
	ASSERT_EQ(self->baseline + test_tree_bytes(self->tree), test_heap_quiesce(self->h));
}

static void empty(struct __test_metadata *_metadata, FIXTURE_DATA(tree) * self,
		  u128 (*key)(u128, u64), u64 count)
{
	u64 value;

	for (u64 i = 0; i < count; i++) {
		ASSERT_EQ(0, tree_lookup(self->tree, self->ctx, KEY(key, i), &value));
		ASSERT_EQ(~i, value);
		ASSERT_EQ(0, tree_delete(self->tree, self->ctx, KEY(key, i), NULL));
	}
	ASSERT_EQ(-ENOENT, tree_end(self->tree, self->ctx, false, NULL));
	ASSERT_EQ(0, test_tree_bytes(self->tree));
	ASSERT_EQ(self->baseline, test_heap_quiesce(self->h));
}

#define DEPTH (self->tree->root->tree.depth)

TEST_F(tree, rising_keys_make_a_small_and_balanced_tree)
{
	u64 count = 1 << ilog2(SCALED(100000));

	fill(_metadata, self, rising, count);
	/* Wide keys lie on both sides of the highest branch. */
	ASSERT_EQ(ilog2(count / variant->rising_leaf) + is_wide(variant->form), DEPTH);
	ASSERT_LE(test_tree_bytes(self->tree), count * variant->usual_bytes);
	empty(_metadata, self, rising, count);
}

TEST_F(tree, falling_keys_make_a_balanced_tree)
{
	fill(_metadata, self, falling, 1024);
	ASSERT_EQ(ilog2(1024 / variant->rising_leaf), DEPTH);
	empty(_metadata, self, falling, 1024);
}

/* A trie's leaves fill and split all at about the same time, so try a whole doubling. */
TEST_F(tree, random_keys_make_a_small_tree_at_any_count)
{
	for (u64 i = 0; i < 8000; i++) {
		ASSERT_EQ(0, tree_insert(self->tree, self->ctx, KEY(scattered, i), ~i));
		if (i >= 4000)
			ASSERT_LE(test_tree_bytes(self->tree), (i + 1) * variant->usual_bytes);
	}
	empty(_metadata, self, scattered, 8000);
}

TEST_F(tree, the_worst_keys_are_as_deep_as_they_have_bits)
{
	u32 bits = 64 * key_words(variant->form);
	struct karena_pair128 pairs[129];

	self->tree->leaf_pairs = 1;
	fill(_metadata, self, powers, bits + 1);
	ASSERT_EQ(bits, DEPTH);
	ASSERT_EQ(bits + 1,
		  tree_range(self->tree, self->ctx, 0, key_max(variant->form), pairs, 129));
	ASSERT_EQ(0, tree_end(self->tree, self->ctx, false, NULL));
	ASSERT_EQ(0, tree_pop(self->tree, self->ctx, false, NULL));
	ASSERT_EQ(0, tree_insert(self->tree, self->ctx, 0, ~0ULL));
	empty(_metadata, self, powers, bits + 1);
}

TEST_F(tree, leaves_shrink_and_join_when_most_of_their_keys_go)
{
	fill(_metadata, self, rising, 4096);
	for (u64 i = 0; i < 4096; i++)
		if (i % 16)
			ASSERT_EQ(0, tree_delete(self->tree, self->ctx, KEY(rising, i), NULL));
	ASSERT_LE(test_tree_bytes(self->tree), 256 * variant->churned_bytes);
	ASSERT_EQ(self->baseline + test_tree_bytes(self->tree), test_heap_quiesce(self->h));
	ASSERT_EQ(0, test_verify(self->h, self->tree));
	ASSERT_EQ(256, tree_count(self->tree));
}

TEST_F(tree, no_keys_take_more_than_a_leaf_and_a_branch_each)
{
	u32 count = 64 * key_words(variant->form) + 1;

	fill(_metadata, self, powers, count);
	ASSERT_LE(test_tree_bytes(self->tree), count * variant->worst_bytes);
}

static void churn_within_bounds(struct __test_metadata *_metadata, struct structure *tree,
				struct heap_ctx *ctx, struct churn churn, u64 bytes_a_key)
{
	static u128 keys[4000];

	for (churn.live = ARRAY_SIZE(keys); churn.made < SCALED(30) * churn.live; churn.made++) {
		u128 *key = &keys[churn_place(&churn)];

		if (churn.made >= churn.live)
			ASSERT_EQ(0, tree_delete(tree, ctx, *key, NULL));
		*key = churn_key(&churn);
		if (is_wide(tree->form))
			*key = key_of_halves(*key, churn_mix(*key));
		ASSERT_EQ(0, tree_insert(tree, ctx, *key, 0));
		if (churn.made % 500 == 0)
			ASSERT_LE(test_tree_bytes(tree), churn.live * bytes_a_key);
	}
}

/* The manual's figure has room for half as much again, in free blocks of the wrong size. */
TEST_F(tree, memory_levels_off_whatever_the_keys_and_their_lifetimes)
{
	for (u32 i = 0; i < CHURN_PATTERNS * CHURN_LIFETIMES; i++) {
		start(self, variant->form, 2 << 20);
		churn_within_bounds(_metadata, self->tree, self->ctx,
				    (struct churn){ i % CHURN_PATTERNS, i / CHURN_PATTERNS },
				    variant->churned_bytes);
		ASSERT_EQ(0, test_verify(self->h, self->tree));
	}
}

TEST_F(tree, the_greatest_key_is_not_the_sentinel)
{
	u128 max = key_max(variant->form);
	u64 pair[3], *value = &pair[key_words(variant->form)];

	ASSERT_EQ(-ENOENT, tree_lookup(self->tree, self->ctx, max, NULL));
	ASSERT_EQ(-ENOENT, tree_delete(self->tree, self->ctx, max, NULL));
	ASSERT_EQ(-ENOENT, tree_update(self->tree, self->ctx, max, 1, KARENA_TREE_EXIST));
	ASSERT_EQ(0, tree_insert(self->tree, self->ctx, 0, 7));
	ASSERT_EQ(-ENOENT, tree_nearest(self->tree, self->ctx, 1, true, pair));
	ASSERT_EQ(0, tree_pop_below(self->tree, self->ctx, 0, pair, 1));
	ASSERT_EQ(0, tree_insert(self->tree, self->ctx, max, 8));
	ASSERT_EQ(0, tree_pop(self->tree, self->ctx, true, pair));
	ASSERT_EQ(8, *value);
	ASSERT_EQ(0, tree_pop(self->tree, self->ctx, true, pair));
	ASSERT_EQ(7, *value);
	ASSERT_EQ(-ENOENT, tree_pop(self->tree, self->ctx, true, pair));
}

TEST_F(tree, pop_below_takes_many_leaves_in_order_and_stops_at_its_bound)
{
	u32 words = pair_words(variant->form);
	u64 pairs[3 * 100], next = 0;
	int count;

	fill(_metadata, self, rising, 2000);
	do {
		count = tree_pop_below(self->tree, self->ctx, KEY(rising, 1234), pairs, 100);
		ASSERT_EQ(min_t(u64, 1234 - next, 100), count);
		for (int i = 0; i < count; i++, next++) {
			ASSERT_TRUE(pair_key(variant->form, &pairs[i * words]) ==
				    KEY(rising, next));
			ASSERT_EQ(~next, pairs[i * words + words - 1]);
		}
	} while (count);
	ASSERT_EQ(2000 - 1234, tree_count(self->tree));
	ASSERT_EQ(self->baseline + test_tree_bytes(self->tree), test_heap_quiesce(self->h));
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
	int count = tree_model_range(self->tree, self->ctx, first, last, pairs, most), seen = 0;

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
	u32 most_pairs = self->tree->leaf_pairs;

	for_each_seed(seed, SCALED(20)) {
		u64 keys[MODEL_KEYS], values[MODEL_KEYS] = {};
		struct tree_model model = { keys, values, MODEL_KEYS };
		struct prng prng = { seed };

		spread_keys(keys, &prng);
		for (u64 n = 1; n <= 4000; n++) {
			u32 i = prng_below(&prng, MODEL_KEYS);
			struct tree_call call = { .key = keys[i], n, values[i] + (n % 3 == 0) };
			u64 near = call.key + prng_below(&prng, 3) - 1;

			/* Those who share a tree need not agree on when a leaf is full. */
			self->tree->leaf_pairs = seed % 2 ? most_pairs : 1 + n / 64 % most_pairs;
			/* Spells of growing and of shrinking. */
			call.verb = prng_below(&prng, n & 512 && n & 3 ? ADD + 1 : VERBS);
			if (call.verb > ADD && n & 16)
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
	ASSERT_EQ(self->baseline, test_heap_quiesce(self->h));
}

/* As the library does, which asks the module to tidy up before it gives up. */
static u64 fill_the_heap(FIXTURE_DATA(tree) * self, u128 (*key)(u128, u64))
{
	u64 count = 0, before;

	do {
		before = count;
		test_heap_quiesce(self->h);
		test_heap_trim(self->h);
		while (!tree_insert(self->tree, self->ctx, KEY(key, count), ~count))
			count++;
	} while (count > before);
	return count;
}

TEST_F(tree, a_heap_holds_as_many_keys_as_the_manual_says)
{
	start(self, variant->form, 1 << 20);
	ASSERT_GE(fill_the_heap(self, scattered), (1 << 20) / (variant->usual_bytes * 3 / 2));
	start(self, variant->form, KARENA_HEAP_MIN_SIZE);
	ASSERT_GE(fill_the_heap(self, scattered), is_wide(variant->form) ? 900 : 1000);
}

TEST_F(tree, a_full_heap_refuses_inserts_and_can_be_emptied)
{
	struct karena_pair128 pairs[7];
	struct heap_ctx *other;
	u64 count, value;

	start(self, variant->form, 1 << 19);
	other = &self->h->ctx[1];
	count = fill_the_heap(self, rising);
	ASSERT_EQ(-ENOMEM, tree_insert(self->tree, self->ctx, KEY(rising, count), 1));
	ASSERT_EQ(-EEXIST, tree_insert(self->tree, self->ctx, KEY(rising, 3), 1));
	ASSERT_EQ(count, tree_count(self->tree));

	/* With no block of any size left, and a reader in the way so that none comes back. */
	epoch_enter(&self->h->ctx[2].reader);
	for (u32 bytes = 16; bytes <= LEAF_LARGE; bytes += 16)
		while (alloc_block(other, lasting_class(bytes)) > 0)
			;
	for (u64 i = 0; i < count; i += 2) {
		ASSERT_EQ(0, tree_delete(self->tree, other, KEY(rising, i), &value));
		ASSERT_EQ(~i, value);
	}
	ASSERT_EQ(0, tree_delete_if(self->tree, other, KEY(rising, 1), ~1ULL));
	ASSERT_EQ(0, test_verify(self->h, self->tree));
	while (tree_pop_below(self->tree, other, KEY(rising, count / 2), pairs, 7) > 0)
		;
	while (!tree_pop(self->tree, other, true, NULL))
		;
	ASSERT_EQ(0, tree_count(self->tree));
	ASSERT_EQ(-ENOMEM, tree_insert(self->tree, other, 1, 1));
	epoch_exit(&self->h->ctx[2].reader);
	test_heap_quiesce(self->h);
	test_heap_trim(self->h);
	ASSERT_EQ(0, tree_insert(self->tree, other, 1, 1));
}

TEST_F(tree, at_its_limit_it_refuses_only_new_keys)
{
	u64 count = 0, expected = ~0ULL;
	int err;

	self->tree->max_bytes = 1 << 16;
	while (!(err = tree_insert(self->tree, self->ctx, KEY(rising, count), ~count)))
		count++;
	ASSERT_EQ(-EDQUOT, err);
	ASSERT_GE(count, (1 << 16) / variant->usual_bytes);
	ASSERT_LE(test_heap_quiesce(self->h) - self->baseline, 1 << 16);
	ASSERT_EQ(0, tree_compare_exchange(self->tree, self->ctx, KEY(rising, 0), &expected, 1));
	ASSERT_EQ(0, tree_add(self->tree, self->ctx, KEY(rising, 0), -2ULL, NULL));
	empty(_metadata, self, rising, count);
}

TEST_F(tree, destroy_frees_every_node)
{
	self->tree->leaf_pairs = 1;
	fill(_metadata, self, powers, 64 * key_words(variant->form) + 1);
	ASSERT_EQ(0, tree_pop(self->tree, self->ctx, true, NULL));
	tree_destroy(self->tree, self->ctx);
	ASSERT_EQ(0, test_heap_quiesce(self->h));
}

/* Verify must fail while @word has @bits flipped, and pass again afterwards. */
#define ASSERT_NOTICED(word, bits)                                     \
	do {                                                           \
		(word) ^= (bits);                                      \
		ASSERT_EQ(-EUCLEAN, test_verify(self->h, self->tree)); \
		(word) ^= (bits);                                      \
		ASSERT_EQ(0, test_verify(self->h, self->tree));        \
	} while (0)

TEST_F(tree, verify_finds_a_key_out_of_place_a_bad_leaf_and_a_stuck_flag)
{
	struct karena_tree_node *node = heap_at(&self->ctx->map, self->tree->root->tree.node);
	struct karena_tree_leaf *leaf;

	for (u64 key = 0; key < 256; key++)
		ASSERT_EQ(0, tree_insert(self->tree, self->ctx, key, key));
	while (!(node->child[0] & LEAF))
		node = heap_at(&self->ctx->map, node->child[0]);
	leaf = heap_at(&self->ctx->map, node->child[0] - LEAF);

	ASSERT_NOTICED(node->key, 1ULL << 40);
	ASSERT_NOTICED(*leaf_read(variant->form, (void *)leaf).pairs, 64);
	if (variant->form != KARENA_TREE_CLASSIC) {
		ASSERT_NOTICED(leaf->pairs[5 * pair_words(variant->form)], 8);
		ASSERT_NOTICED(leaf->live, 0xffff);
		ASSERT_NOTICED(leaf->live, 1 << 16);
		ASSERT_NOTICED(leaf->count, 15);
		ASSERT_NOTICED(leaf->bytes, 1024);
	}
	ASSERT_NOTICED(node->head.state, 1ULL << 40 | IFLAG);
	node->head.state ^= 1ULL << 40 | IFLAG;
	ASSERT_EQ(-EUCLEAN, tree_delete(self->tree, self->ctx, 0, NULL));
}

TEST_HARNESS_MAIN
