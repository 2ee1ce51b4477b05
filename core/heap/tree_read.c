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
 * Otherwise the answer depends on many words: the links to the leaf, its live word, and
 * perhaps the same of its neighbour. These are then read twice, and as none recurs, it takes
 * effect between the readings.
 *
 * Progress: lock-free. A query starts again only if a word has changed between its readings,
 * or if others have moved the epoch past its bound.
 */
#include "tree_node.h"

/* The links that a walk has taken, from a branch down to a leaf; and that leaf's live word. */
struct trail {
	u32 links[MAX_BRANCHES + 1];
	u32 *last;
	u32 live;
};

/* Go to the leaf where @key would be, and note the way in any @trail. -ENOENT if there is none. */
static __always_inline int descend(enum karena_tree_form form, struct walk *walk, u128 key,
				   struct trail *trail, u32 *leaf)
{
	u32 link, sentinel, left = max_branches(form) - SENTINELS;
	u32 *last = trail ? trail->links + SENTINELS : NULL;
	int err = walk_peek(walk, walk->root, 0, &sentinel);

	if (unlikely(err || sentinel & LEAF))
		return err ?: -ENOENT;
	err = walk_peek(walk, sentinel, 0, &link);
	while (likely(!err) && !(link & LEAF)) {
		bool side = key_less(form, pivot_of(form, heap_at(&walk->map, link)), key);

		if (unlikely(trail ? last == trail->links + max_branches(form) : !left--))
			return -EUCLEAN;
		if (trail)
			*last++ = link;
		err = walk_peek(walk, link, side, &link);
	}
	if (trail) {
		trail->links[0] = walk->root;
		trail->links[1] = sentinel;
		trail->last = last;
		*last = link;
	}
	*leaf = link;
	return err;
}

static __always_inline int find_leaf(enum karena_tree_form form, struct walk *walk, u128 key,
				     struct trail *trail, struct leaf *leaf)
{
	u32 link = 0;
	int err = descend(form, walk, key, trail, &link);

	err = walk_check(walk) ?: err;
	if (likely(!err))
		*leaf = leaf_read(form, node_at(walk, link));
	return err;
}

static __always_inline int try_lookup(enum karena_tree_form form, struct walk *walk, u128 key,
				      u64 *value)
{
	struct leaf leaf;
	u64 *pair;
	int err = find_leaf(form, walk, key, NULL, &leaf);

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

/* The second reading. A node only ever moves up, so a link cannot have changed sides. */
static __always_inline bool still_holds(enum karena_tree_form form, const struct walk *walk,
					const struct trail *trail)
{
	for (const u32 *at = trail->links; at != trail->last; at++) {
		struct karena_tree_node *node = heap_at(&walk->map, *at);

		if (link_of(node, 0) != at[1] && link_of(node, 1) != at[1])
			return false;
	}
	return leaf_glance(form, node_at(walk, *trail->last)).live == trail->live;
}

/* The leaf at the end of @first has no pair on the wanted side, so its neighbour has the answer. */
static __always_inline int find_neighbour(enum karena_tree_form form, struct walk *walk,
					  const struct trail *first, u128 key, bool up, void *pair)
{
	struct trail second __uninitialized;
	const u32 *turn = first->last;
	u32 *last = second.links;
	struct leaf leaf;
	int err = 0;

	/* Back to the last branch that has keys on that side. */
	do {
		if (--turn < first->links + SENTINELS)
			return still_holds(form, walk, first) ? -ENOENT : RESTART;
	} while (key_less(form, pivot_of(form, heap_at(&walk->map, *turn)), key) == up);

	*last = *turn;
	for (bool side = up; !err && !(*last & LEAF); last++, side = !up) {
		if (unlikely(last == second.links + MAX_BRANCHES))
			return walk_check(walk) ?: -EUCLEAN;
		err = walk_peek(walk, *last, side, last + 1);
	}
	err = walk_check(walk) ?: err;
	if (err)
		return err;
	leaf = leaf_glance(form, node_at(walk, *last));
	second.last = last;
	second.live = leaf.live;
	if (!leaf_is_sound(form, &leaf))
		return -EUCLEAN;
	if (!still_holds(form, walk, first) || !still_holds(form, walk, &second))
		return RESTART;
	if (pair)
		leaf_export(form, &leaf, 1U << (up ? __ffs(leaf.live) : ilog2(leaf.live)), pair);
	return 0;
}

/* A copy of the walk, which spares the usual case a frame. The next attempt raises the bound. */
static noinline int try_neighbour(enum karena_tree_form form, struct walk walk,
				  const struct trail *first, u128 key, bool up, void *pair)
{
	return FOR_FORM(form, find_neighbour, &walk, first, key, up, pair);
}

static __always_inline int try_nearest(enum karena_tree_form form, struct walk *walk, u128 key,
				       bool up, void *pair)
{
	struct trail trail __uninitialized;
	struct leaf leaf;
	u32 found;
	int err = find_leaf(form, walk, key, &trail, &leaf);

	if (err)
		return err;
	found = nearest_in(leaf_position(form, &leaf, key), up);
	trail.live = leaf.live;
	if (!found)
		return try_neighbour(form, *walk, &trail, key, up, pair);
	if (!branch_covers(form, pivot_of(form, heap_at(&walk->map, trail.last[-1])), key) &&
	    !still_holds(form, walk, &trail))
		return RESTART;
	if (pair)
		leaf_export(form, &leaf, found, pair);
	return 0;
}

static __always_inline int nearest(enum karena_tree_form form, const struct structure *tree,
				   struct heap_ctx *ctx, u128 key, bool up, void *pair)
{
	struct walk walk;
	int err = walk_begin(&walk, tree, ctx);

	for (u32 tries = 0; err == RESTART && tries < ENV_RETRIES; tries++)
		err = try_nearest(form, &walk, key, up, pair);
	return walk_end(&walk, err);
}

int tree_nearest(const struct structure *tree, struct heap_ctx *ctx, u128 key, bool up, void *pair)
{
	return FOR_FORM(tree->form, nearest, tree, ctx, key, up, pair);
}

int tree_end(const struct structure *tree, struct heap_ctx *ctx, bool greatest, void *pair)
{
	return tree_nearest(tree, ctx, greatest ? key_max(tree->form) : 0, !greatest, pair);
}
