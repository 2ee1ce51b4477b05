// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Ranges and verify: a tour, which is a walk over the keys in order that checks the
 * tree's shape as it goes. It does not write to the tree, help, or wait.
 *
 * A range is not one moment: it has, in rising order, every key that was there
 * throughout, and only pairs that were there at some time.
 *
 * Progress: lock-free.
 */
#include "tree_node.h"

struct tour {
	struct walk walk;
	u128 next; /* no key below this is wanted any more */
	u128 last;
	u64 *pairs; /* where the next goes; NULL for verify */
	u32 count;
	u32 most;
	u32 depth;
	bool done;
	/* The branches above whose right sides are still to come, and their depths. */
	u32 turns[MAX_BRANCHES];
	u8 turn_depths[MAX_BRANCHES];
};

/* A subtree to visit: the keys from @low to @high, behind one of @parent's links. */
struct subtree {
	struct karena_tree_node *parent;
	bool side;
	u32 depth;
	u128 low;
	u128 high;
};

static __always_inline struct subtree subtree_of(struct karena_tree_node *branch, u128 pivot,
						 bool side, u32 depth)
{
	u128 bits = branch_bits(pivot);

	return (struct subtree){ branch, side, depth, side ? pivot + 1 : pivot & ~bits,
				 side ? pivot | bits : pivot };
}

/* Is the branch at @link held up by an operation that nobody can complete? */
static __always_inline bool is_stuck(struct walk *walk, const struct subtree *at, u32 link)
{
	struct karena_tree_node *node = node_at(walk, link);
	u64 update = update_word(node);

	if (likely(state_of(update) == CLEAN) || op_is_current(walk, update))
		return false;
	if (state_of(update) < MARK)
		return update_word(node) == update;
	/* The node's operation is over, so it must be unlinked. */
	return state_of(update_word(at->parent)) == CLEAN &&
	       READ_ONCE(at->parent->child[at->side]) == link;
}

/* Each branch must lie within its parent's side, so even junk is met only once. */
static __always_inline bool branch_fits(enum karena_tree_form form, const struct subtree *at,
					u128 pivot)
{
	return at->depth < max_branches(form) - SENTINELS && !key_less(form, pivot, at->low) &&
	       key_less(form, pivot, at->high) &&
	       !key_less(form, at->high - at->low, branch_bits(pivot));
}

/* What only verify has the time for. */
static bool leaf_is_in_order(enum karena_tree_form form, const struct leaf *leaf,
			     struct karena_tree_node *node)
{
	for (u32 i = 1; i < leaf->count; i++)
		if (leaf_key(form, leaf, i - 1) >= leaf_key(form, leaf, i))
			return false;
	return leaf_block(form, node) >= leaf_bytes(form, leaf->count) &&
	       leaf_block(form, node) <= LEAF_LARGE;
}

/* Take the leaf's wanted pairs. Returns 1 if there was room for all, 0 if not, or -EUCLEAN. */
static __always_inline int visit_leaf(enum karena_tree_form form, struct tour *tour,
				      const struct subtree *at, struct karena_tree_node *node)
{
	struct leaf leaf = leaf_read(form, node);
	u32 wanted = leaf.live, taken;
	u128 least, greatest;

	if (!leaf_is_sound(form, &leaf) || (!tour->pairs && !leaf_is_in_order(form, &leaf, node)))
		return -EUCLEAN;
	least = leaf_key(form, &leaf, 0);
	greatest = leaf_key(form, &leaf, leaf.count - 1);
	if (key_less(form, least, at->low) || key_less(form, at->high, greatest))
		return -EUCLEAN;

	if (key_less(form, least, tour->next))
		wanted &= ~leaf_position(form, &leaf, tour->next).below;
	if (key_less(form, tour->last, greatest))
		wanted &= ~leaf_position(form, &leaf, tour->last).above;
	taken = lowest_bits(wanted, tour->most - tour->count);
	if (taken) {
		if (tour->pairs)
			tour->pairs = leaf_export(form, &leaf, taken, tour->pairs);
		tour->count += hweight32(taken);
		tour->next = leaf_key(form, &leaf, ilog2(taken)) + 1;
		tour->depth = max_t(u32, tour->depth, at->depth);
	}
	tour->done = taken == wanted && !key_less(form, greatest, tour->last);
	return taken == wanted;
}

static __always_inline int tour_from_root(enum karena_tree_form form, struct tour *tour)
{
	struct walk *walk = &tour->walk;
	struct subtree at = { node_at(walk, walk->root), 0, 0, 0, key_max(form) };
	u32 link, turns = 0;
	int ret = walk_child(walk, at.parent, 0, &link);

	tour->done = !ret && link & LEAF;
	if (ret || tour->done)
		return ret;
	if (pivot_of(form, node_at(walk, link)) != key_max(form) || is_stuck(walk, &at, link))
		return -EUCLEAN;
	at.parent = node_at(walk, link);

	for (u32 steps = 0; !tour->done && tour->count < tour->most; steps++) {
		struct karena_tree_node *node;

		/* Junk that changes under us could get past the other checks for ever. */
		if (steps > 2 * (tour->count + MAX_BRANCHES))
			return -EUCLEAN;
		ret = walk_either(walk, at.parent, at.side, &link);
		if (ret)
			return ret;
		node = node_at(walk, link);

		if (!(link & LEAF)) {
			u128 pivot = pivot_of(form, node);
			bool side = key_less(form, pivot, tour->next);

			if (!branch_fits(form, &at, pivot) || is_stuck(walk, &at, link))
				return -EUCLEAN;
			prefetch(heap_deref(&walk->map, READ_ONCE(node->child[1]) & ~LEAF));
			/* Each turn is deeper than the one before, so there is room. */
			tour->turns[turns] = link;
			tour->turn_depths[turns] = at.depth;
			turns += !side;
			at = subtree_of(node, pivot, side, at.depth + 1);
			continue;
		}

		ret = visit_leaf(form, tour, &at, node);
		if (ret <= 0)
			return ret;
		if (!turns--) {
			tour->done = true;
			break;
		}
		node = node_at(walk, tour->turns[turns]);
		at = subtree_of(node, pivot_of(form, node), 1, tour->turn_depths[turns] + 1);
	}
	return 0;
}

static int tour_tree(const struct structure *tree, struct heap_ctx *ctx, struct tour *tour)
{
	int err = walk_begin(&tour->walk, tree, ctx);

	tour->count = 0;
	tour->depth = 0;
	tour->done = false;
	for (u32 tries = 0; err == RESTART && tries < ENV_RETRIES; tries++)
		err = FOR_FORM(tree->form, tour_from_root, tour);
	return walk_end(&tour->walk, err);
}

int tree_range(const struct structure *tree, struct heap_ctx *ctx, u128 first, u128 last,
	       void *pairs, u32 most)
{
	struct tour tour __uninitialized;
	int err;

	tour.next = first;
	tour.last = last;
	tour.pairs = pairs;
	tour.most = most;
	err = tour_tree(tree, ctx, &tour);
	return err ? err : (int)tour.count;
}

int tree_verify_step(const struct structure *tree, struct heap_ctx *ctx, struct cursor *cursor)
{
	struct tour tour = { .next = (u128)cursor->at_high << 64 | cursor->at,
			     .last = key_max(tree->form),
			     .most = 256 };
	int err = tour_tree(tree, ctx, &tour);

	if (err)
		return err;
	if (tour.depth > READ_ONCE(tree->root->tree.depth))
		WRITE_ONCE(tree->root->tree.depth, tour.depth);
	cursor->at = tour.next;
	cursor->at_high = tour.next >> 64;
	cursor->steps += tour.count;
	/* Keys can come as fast as we go; one heap's worth of them is the whole tree. */
	return !tour.done && cursor->steps < ctx->map.span / 2;
}
