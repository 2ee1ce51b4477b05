// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Queries for one key. None writes to the tree, helps, or waits.
 *
 * A leaf that a walk meets was in the tree during that walk, and its live word is final
 * once it is unlinked. So what we read of it was all that the tree held in its part of
 * the keys, when we read it or else when it was unlinked. A lookup takes effect then; or,
 * if it left its key's prefix on the way, when the link by which it did was in the tree.
 *
 * The same goes for a nearest key, if that and the given key both belong in one leaf.
 * Otherwise the answer depends on many words. These are then read twice, and as none
 * recurs, it takes effect between the readings.
 *
 * Progress: in the kernel, lookups are wait-free. All else is lock-free.
 */
#include "tree_node.h"

/* Go to the leaf where @key would be, and get its parent's pivot. -ENOENT if there is none. */
static __always_inline int find_leaf(enum karena_tree_form form, struct walk *walk, u128 key,
				     struct leaf *leaf, u128 *pivot)
{
	u32 link, left = max_branches(form) - SENTINELS;
	int err = walk_child(walk, node_at(walk, walk->root), 0, &link);

	if (err)
		return err;
	if (link & LEAF)
		return -ENOENT;
	*pivot = key_max(form);
	err = walk_child(walk, heap_at(&walk->map, link), 0, &link);
	if (err)
		return err;

	while (!(link & LEAF)) {
		struct karena_tree_node *node = heap_at(&walk->map, link);

		if (unlikely(!left--))
			return -EUCLEAN;
		*pivot = pivot_of(form, node);
		err = walk_either(walk, node, key_less(form, *pivot, key), &link);
		if (unlikely(err))
			return err;
	}
	*leaf = leaf_read(form, node_at(walk, link));
	return 0;
}

static __always_inline int try_lookup(enum karena_tree_form form, struct walk *walk, u128 key,
				      u64 *value)
{
	struct leaf leaf;
	u128 pivot;
	u64 *pair;
	int err = find_leaf(form, walk, key, &leaf, &pivot);

	if (err)
		return err;
	pair = leaf_seek(form, &leaf, key);
	if (!key_equal(form, pair_key(form, pair), key) ||
	    !(leaf.live & pair_bit(form, &leaf, pair)))
		return -ENOENT;
	if (value)
		*value = READ_ONCE(pair[key_words(form)]);
	return 0;
}

static __always_inline int lookup(enum karena_tree_form form, const struct structure *tree,
				  struct heap_ctx *ctx, u128 key, u64 *value)
{
	struct walk walk;
	int err = walk_begin(&walk, tree, ctx);

	for (u32 tries = 0; err == RESTART && tries < ENV_RETRIES; tries++)
		err = try_lookup(form, &walk, key, value);
	return walk_end(&walk, err);
}

int tree_lookup(const struct structure *tree, struct heap_ctx *ctx, u128 key, u64 *value)
{
	return FOR_FORM(tree->form, lookup, tree, ctx, key, value);
}

/* The bit of the leaf's nearest pair on the wanted side of the key, or 0. */
static __always_inline u32 nearest_in(struct position position, bool up)
{
	if (position.match)
		return position.match;
	if (up)
		return position.above & -position.above;
	return position.below ? 1U << ilog2(position.below) : 0;
}

/* The links and live words that a walk has read, to be compared when it is made again. */
struct trace {
	u32 words[2 * MAX_BRANCHES + 2];
	u32 count;
	u32 known; /* from the first reading, during the second; else 0 */
	struct leaf leaf;
	u32 found; /* the bit of a pair in @leaf */
};

static __always_inline int trace_word(struct trace *trace, u32 word)
{
	if (trace->count == ARRAY_SIZE(trace->words))
		return -EUCLEAN;
	if (trace->known && (trace->count == trace->known || trace->words[trace->count] != word))
		return RESTART;
	trace->words[trace->count++] = word;
	return 0;
}

static __always_inline int follow(struct walk *walk, struct trace *trace,
				  struct karena_tree_node *node, bool side, u32 *link)
{
	int err = walk_either(walk, node, side, link);

	return err ? err : trace_word(trace, *link);
}

static __always_inline int trace_nearest(enum karena_tree_form form, struct walk *walk,
					 struct trace *trace, u128 key, bool up)
{
	struct karena_tree_node *turn = NULL; /* the last branch with keys on the wanted side */
	u32 link;
	int err;

	trace->count = 0;
	err = follow(walk, trace, node_at(walk, walk->root), 0, &link);
	if (err)
		return err;
	if (link & LEAF)
		return -ENOENT;
	err = follow(walk, trace, node_at(walk, link), 0, &link);

	/* Ends when the trace is full, if not before. */
	while (!err) {
		struct karena_tree_node *node = node_at(walk, link);

		if (!(link & LEAF)) {
			bool side = key_less(form, pivot_of(form, node), key);

			if (side != up)
				turn = node;
			err = follow(walk, trace, node, side, &link);
			continue;
		}
		trace->leaf = leaf_read(form, node);
		trace->found = nearest_in(leaf_position(form, &trace->leaf, key), up);
		err = trace_word(trace, trace->leaf.live);
		if (err || trace->found)
			break;
		if (!turn)
			return -ENOENT;
		/* All its keys lie beyond @key, which thus leads to the nearest. */
		err = follow(walk, trace, turn, up, &link);
		turn = NULL;
	}
	return err;
}

static int read_once_more(enum karena_tree_form form, struct walk *walk, struct trace *trace,
			  u128 key, bool up)
{
	return FOR_FORM(form, trace_nearest, walk, trace, key, up);
}

static noinline int nearest_by_two_readings(const struct structure *tree, struct heap_ctx *ctx,
					    u128 key, bool up, void *pair)
{
	struct trace trace __uninitialized;
	struct walk walk;
	int err = walk_begin(&walk, tree, ctx);

	for (u32 tries = 0; err == RESTART && tries < ENV_RETRIES; tries++) {
		trace.known = 0;
		err = read_once_more(tree->form, &walk, &trace, key, up);
		if (err && err != -ENOENT)
			continue;
		trace.known = trace.count;
		err = read_once_more(tree->form, &walk, &trace, key, up);
	}
	if (!err && pair)
		leaf_export(tree->form, &trace.leaf, trace.found, pair);
	return walk_end(&walk, err);
}

/* RESTART if one leaf does not decide it. */
static __always_inline int try_nearest(enum karena_tree_form form, struct walk *walk, u128 key,
				       bool up, void *pair)
{
	struct position position;
	struct leaf leaf;
	u128 pivot;
	u32 found;
	int err = find_leaf(form, walk, key, &leaf, &pivot);

	if (err)
		return err;
	position = leaf_position(form, &leaf, key);
	found = nearest_in(position, up);
	if (!found || !branch_covers(form, pivot, key))
		return RESTART;
	if (pair)
		leaf_export(form, &leaf, found, pair);
	return 0;
}

static __always_inline int nearest_in_one_leaf(enum karena_tree_form form,
					       const struct structure *tree, struct heap_ctx *ctx,
					       u128 key, bool up, void *pair)
{
	struct walk walk;
	int err = walk_begin(&walk, tree, ctx);

	if (err == RESTART)
		err = try_nearest(form, &walk, key, up, pair);
	return walk_end(&walk, err);
}

int tree_nearest(const struct structure *tree, struct heap_ctx *ctx, u128 key, bool up, void *pair)
{
	int err = FOR_FORM(tree->form, nearest_in_one_leaf, tree, ctx, key, up, pair);

	if (likely(err != -EAGAIN))
		return err;
	return nearest_by_two_readings(tree, ctx, key, up, pair);
}

int tree_end(const struct structure *tree, struct heap_ctx *ctx, bool greatest, void *pair)
{
	return nearest_by_two_readings(tree, ctx, greatest ? key_max(tree->form) : 0, !greatest,
				       pair);
}
