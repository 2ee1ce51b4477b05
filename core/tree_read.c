// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Queries of the tree. None writes to it, helps, or waits.
 *
 * A lookup takes effect at a moment when the last link that it read, or the one
 * by which it left its key's prefix, was in the tree. A nearest key depends on
 * many links, so these are read twice, and it takes effect between the readings.
 * A range is not one moment: it has, in rising order, every key that was there
 * throughout, and only pairs that were there at some time.
 *
 * Progress: in the kernel, lookups and ranges are wait-free. All else is lock-free.
 */
#include "tree_node.h"

/* The leaf where @key would be; NULL if the tree is empty. */
static __always_inline int find_leaf(struct walk *walk, u64 key, struct karena_tree_node **leaf)
{
	u32 link, left = MAX_BRANCHES - 1;
	int err = walk_child(walk, node_at(walk, walk->root), 0, &link);

	*leaf = NULL;
	if (err || link & LEAF)
		return err;
	do {
		struct karena_tree_node *node = heap_at(&walk->map, link);

		if (unlikely(!left--))
			return -EUCLEAN;
		err = walk_child(walk, node, key > READ_ONCE(node->key), &link);
		if (unlikely(err))
			return err;
	} while (!(link & LEAF));
	*leaf = node_at(walk, link);
	return 0;
}

int tree_lookup(const struct structure *tree, struct heap_ctx *ctx, u64 key, u64 *value)
{
	struct karena_tree_node *leaf = NULL;
	struct walk walk;
	int err = walk_begin(&walk, tree, ctx) ?: RESTART;

	for (u32 tries = 0; err == RESTART && tries < ENV_RETRIES; tries++)
		err = find_leaf(&walk, key, &leaf);
	if (!err && (!leaf || READ_ONCE(leaf->key) != key))
		err = -ENOENT;
	if (!err && value)
		*value = READ_ONCE(leaf->value);
	walk_end(&walk);
	return err == RESTART ? -EAGAIN : err;
}

/* The links that a walk has read, to be compared when it is made again. */
struct trace {
	u32 links[2 * MAX_BRANCHES];
	u32 count;
	u32 known; /* from the first reading, during the second; else 0 */
};

static __always_inline int follow(struct walk *walk, struct trace *trace,
				  struct karena_tree_node *node, bool side, u32 *link)
{
	int err = walk_child(walk, node, side, link);

	if (err)
		return err;
	if (trace->count == ARRAY_SIZE(trace->links))
		return -EUCLEAN;
	if (trace->known && (trace->count == trace->known || trace->links[trace->count] != *link))
		return RESTART;
	trace->links[trace->count++] = *link;
	return 0;
}

static int trace_nearest(struct walk *walk, struct trace *trace, u64 key, bool up,
			 struct karena_pair *pair)
{
	struct karena_tree_node *node, *turn = NULL;
	u32 link;
	int err;

	trace->count = 0;
	err = follow(walk, trace, node_at(walk, walk->root), 0, &link);
	if (err || link & LEAF)
		return err ?: -ENOENT;

	/* Ends when the trace is full, if not before. */
	while (!err) {
		u64 found;

		node = node_at(walk, link);
		found = READ_ONCE(node->key);
		if (!(link & LEAF)) {
			/* The last place with keys on the wanted side; a sentinel has none. */
			if ((key > found) != up && found != U64_MAX)
				turn = node;
			err = follow(walk, trace, node, key > found, &link);
		} else if (up ? found >= key : found <= key) {
			*pair = (struct karena_pair){ found, READ_ONCE(node->value) };
			break;
		} else if (turn) {
			/* All its keys lie beyond @key, which thus leads to the nearest. */
			err = follow(walk, trace, turn, up, &link);
			turn = NULL;
		} else {
			err = -ENOENT;
		}
	}
	return err;
}

int tree_nearest(const struct structure *tree, struct heap_ctx *ctx, u64 key, bool up,
		 struct karena_pair *pair)
{
	struct karena_pair found = {};
	struct trace trace __uninitialized;
	struct walk walk;
	int err = walk_begin(&walk, tree, ctx) ?: RESTART;

	for (u32 tries = 0; err == RESTART && tries < ENV_RETRIES; tries++) {
		trace.known = 0;
		err = trace_nearest(&walk, &trace, key, up, &found);
		/* An exact match is a lookup. */
		if (err ? err != -ENOENT : found.key == key)
			continue;
		trace.known = trace.count;
		err = trace_nearest(&walk, &trace, key, up, &found);
	}
	walk_end(&walk);
	if (!err && pair)
		*pair = found;
	return err == RESTART ? -EAGAIN : err;
}

/* A walk over keys in order, which checks the shape as it goes. */
struct sweep {
	struct walk walk;
	u64 next; /* no key below this is wanted any more */
	u64 last;
	struct karena_pair *pairs; /* may be NULL */
	u32 count;
	u32 most;
	u32 depth;
	bool done;
};

/* A subtree to visit: the keys from @low to @high, behind one of @parent's links. */
struct subtree {
	struct karena_tree_node *parent;
	bool side;
	u32 depth;
	u64 low;
	u64 high;
};

static struct subtree subtree_of(struct karena_tree_node *branch, u64 pivot, bool side, u32 depth)
{
	u64 bits = branch_bits(pivot);

	return (struct subtree){ branch, side, depth, side ? pivot + 1 : pivot & ~bits,
				 side ? pivot | bits : pivot };
}

/* Is the branch at @link held up by an operation that nobody can complete? */
static bool is_stuck(struct walk *walk, const struct subtree *at, u32 link)
{
	struct karena_tree_node *node = node_at(walk, link);
	u64 update = update_word(node);

	if (likely(state_of(update) == CLEAN) || op_is_current(walk, update))
		return false;
	if (state_of(update) < MARK)
		return update_word(node) == update;
	/* Its operation is over, so it must be unlinked. */
	return state_of(update_word(at->parent)) == CLEAN &&
	       READ_ONCE(at->parent->child[at->side]) == link;
}

static void visit_leaf(struct sweep *sweep, struct karena_tree_node *leaf, u64 key, u32 depth)
{
	if (key < sweep->next)
		return;
	sweep->done = key >= sweep->last;
	if (key > sweep->last)
		return;
	if (sweep->pairs)
		sweep->pairs[sweep->count] = (struct karena_pair){ key, READ_ONCE(leaf->value) };
	sweep->count++;
	sweep->next = key + 1;
	sweep->depth = max_t(u32, sweep->depth, depth);
}

/* Each branch must lie within its parent's side, so even junk is met only once. */
static int sweep_from_root(struct sweep *sweep)
{
	struct walk *walk = &sweep->walk;
	struct subtree at = { node_at(walk, walk->root), 0, 0, 0, U64_MAX };
	u32 turns[MAX_BRANCHES] __uninitialized; /* by depth: branches whose right is to come */
	u64 pending = 0;
	u32 link;
	int err = walk_child(walk, at.parent, 0, &link);

	sweep->done = !err && link & LEAF;
	if (err || sweep->done)
		return err;
	if (READ_ONCE(node_at(walk, link)->key) != U64_MAX || is_stuck(walk, &at, link))
		return -EUCLEAN;
	at.parent = node_at(walk, link);

	for (u32 steps = 0; !sweep->done && sweep->count < sweep->most; steps++) {
		struct karena_tree_node *node;
		u64 key;

		err = walk_child(walk, at.parent, at.side, &link);
		if (err)
			return err;
		node = node_at(walk, link);
		key = READ_ONCE(node->key);
		/* Junk that changes under us could get past the other checks for ever. */
		if (key < at.low || key > at.high || steps > 2 * (sweep->count + MAX_BRANCHES))
			return -EUCLEAN;

		if (!(link & LEAF)) {
			if (at.depth >= 64 || key == at.high ||
			    branch_bits(key) > at.high - at.low || is_stuck(walk, &at, link))
				return -EUCLEAN;
			if (sweep->next <= key) {
				turns[at.depth] = link;
				pending |= 1ULL << at.depth;
			}
			at = subtree_of(node, key, sweep->next > key, at.depth + 1);
			continue;
		}

		visit_leaf(sweep, node, key, at.depth);
		if (!pending) {
			sweep->done = true;
			break;
		}
		at.depth = ilog2(pending);
		pending &= ~(1ULL << at.depth);
		node = node_at(walk, turns[at.depth]);
		at = subtree_of(node, READ_ONCE(node->key), 1, at.depth + 1);
	}
	return 0;
}

static int sweep_tree(const struct structure *tree, struct heap_ctx *ctx, struct sweep *sweep)
{
	int err = walk_begin(&sweep->walk, tree, ctx) ?: RESTART;

	for (u32 tries = 0; err == RESTART && tries < ENV_RETRIES; tries++)
		err = sweep_from_root(sweep);
	walk_end(&sweep->walk);
	return err == RESTART ? -EAGAIN : err;
}

int tree_range(const struct structure *tree, struct heap_ctx *ctx, u64 first, u64 last,
	       struct karena_pair *pairs, u32 most)
{
	struct sweep sweep = { .next = first, .last = last, .pairs = pairs, .most = most };

	return sweep_tree(tree, ctx, &sweep) ?: (int)sweep.count;
}

int tree_verify_step(const struct structure *tree, struct heap_ctx *ctx, struct cursor *cursor)
{
	struct sweep sweep = { .next = cursor->at, .last = U64_MAX, .most = 256 };
	int err = sweep_tree(tree, ctx, &sweep);

	if (sweep.depth > READ_ONCE(tree->root->tree.depth))
		WRITE_ONCE(tree->root->tree.depth, sweep.depth);
	cursor->at = sweep.next;
	cursor->steps += sweep.count;
	/* Keys can come as fast as we go; one heap's worth of them is the whole tree. */
	return err ?: !sweep.done && cursor->steps < ctx->map.span / 4;
}
