/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* What all changes to a tree do: search, make nodes, and make attempts until one holds. */
#ifndef KARENA_CORE_TREE_CHANGE_H
#define KARENA_CORE_TREE_CHANGE_H

#include "tree_node.h"

/* A branch on the way down: its update word, and then the link that we took. */
struct step {
	u32 ref;
	u32 link;
	bool side;
	u64 update;
};

/* One change, over all its attempts. */
struct change {
	struct walk walk;
	const struct structure *tree;
	u32 tries;
	u32 helped; /* the branch that stopped the last attempt */
	u64 helped_update;

	/* Of the current attempt: */
	struct step above; /* the parent of @at */
	struct step at; /* the last branch that the search went through */
	u32 depth;
	struct leaf leaf; /* that @at leads to; no pair is live if that is not a real leaf */
	u32 nr_fresh;
	struct {
		u32 ref;
		u32 bytes;
	} fresh[3]; /* nodes of ours that nobody has seen */
};

/* Go down to a leaf or, unless @to_leaf, to a branch that @key does not belong under. */
static __always_inline int search(enum karena_tree_form form, struct change *c, u128 key,
				  bool to_leaf)
{
	struct step above = {}, at = {};
	struct walk *walk = &c->walk;
	u128 pivot = key_max(form);
	u32 link = walk->root, depth;

	for (depth = 0;; depth++) {
		struct karena_tree_node *node = node_at(walk, link);
		int err;

		if (depth == max_branches(form))
			return -EUCLEAN;
		above = at;
		at.ref = link;
		at.side = key_less(form, pivot, key);
		at.update = update_word(node);
		err = walk_either(walk, node, at.side, &link);
		if (err)
			return err;
		at.link = link;
		if (link & LEAF)
			break;
		pivot = pivot_of(form, node_at(walk, link));
		if (!to_leaf && !branch_covers(form, pivot, key))
			break;
	}
	c->above = above;
	c->at = at;
	c->depth = depth;
	if (!(link & LEAF) || !depth) {
		c->leaf.live = 0;
		return 0;
	}
	c->leaf = leaf_read(form, node_at(walk, link));
	return leaf_is_sound(form, &c->leaf) ? 0 : -EUCLEAN;
}

static noinline int help(struct change *c, u32 ref, u64 update)
{
	/* Words do not recur, and no new search finds a node of a completed change. */
	if (ref == c->helped && update == c->helped_update)
		return -EUCLEAN;
	c->helped = op_help(&c->walk, update) ? 0 : ref;
	c->helped_update = update;
	return RESTART;
}

/* 0 if the branch at @ref had a clean @update; else complete its operation, and RESTART. */
static __always_inline int clear_way(struct change *c, u32 ref, u64 update)
{
	return likely(state_of(update) == CLEAN) ? 0 : help(c, ref, update);
}

/* alloc_refill() for a node of @tree. */
int tree_refill(const struct structure *tree, struct heap_ctx *ctx, u32 class);

/* The functions that make a node return its link, or a negative errno. */
static inline int new_node(struct change *c, u32 bytes)
{
	int ref = alloc_cached_block(c->walk.ctx, lasting_class(bytes));

	if (unlikely(!ref)) {
		ref = tree_refill(c->tree, c->walk.ctx, lasting_class(bytes));
		if (ref < 0)
			return ref;
	}
	c->fresh[c->nr_fresh].ref = ref;
	c->fresh[c->nr_fresh++].bytes = bytes;
	epoch_stamp(c->walk.ctx, &node_at(&c->walk, ref)->head, CLEAN);
	return ref;
}

static inline void drop_fresh_nodes(struct change *c)
{
	while (c->nr_fresh) {
		c->nr_fresh--;
		free_block(c->walk.ctx, c->fresh[c->nr_fresh].ref,
			   lasting_class(c->fresh[c->nr_fresh].bytes));
	}
}

struct entry {
	u128 key;
	u64 value;
};

static __always_inline u64 *put_entry(enum karena_tree_form form, const struct entry *entry,
				      u64 *to)
{
	if (is_wide(form))
		WRITE_ONCE(*to++, (u64)(entry->key >> 64));
	WRITE_ONCE(to[0], (u64)entry->key);
	WRITE_ONCE(to[1], entry->value);
	return to + 2;
}

static __always_inline u64 *put_pairs(enum karena_tree_form form, struct leaf leaf, u32 bits,
				      u64 *to)
{
	for (; bits; bits &= bits - 1) {
		u64 *from = leaf_pair(form, &leaf, __ffs(bits));
		struct entry entry = { pair_key(form, from), READ_ONCE(from[key_words(form)]) };

		to = put_entry(form, &entry, to);
	}
	return to;
}

/* Carry out @op on the child that @from leads to. 0, or RESTART. */
static inline int attempt(struct change *c, struct op *op, const struct step *from)
{
	bool done;

	op->parent = from->ref;
	op->side = from->side;
	op->old = from->link;
	if (!op_begin(&c->walk, c->tree, op, from->update))
		return RESTART;
	done = op_complete(&c->walk, op);
	op_end(c->walk.ctx, c->tree, op, done);
	if (!done)
		return RESTART;
	c->nr_fresh = 0;
	return 0;
}

static __always_inline int change_begin(struct change *c, const struct structure *tree,
					struct heap_ctx *ctx)
{
	c->tree = tree;
	c->tries = 0;
	c->helped = 0;
	c->nr_fresh = 0;
	return walk_begin(&c->walk, tree, ctx);
}

/* After an attempt, and before the first: is another one due? */
static __always_inline bool change_again(struct change *c, int err)
{
	if (unlikely(c->nr_fresh))
		drop_fresh_nodes(c);
	return err == RESTART && c->tries++ < ENV_RETRIES >> c->walk.ctx->haste;
}

static inline int change_end(struct change *c, int err)
{
	struct heap_ctx *ctx = c->walk.ctx;

	err = walk_end(&c->walk, err);
	if (c->tries > 1)
		structure_count(c->tree, ctx, COUNT_TREE_RETRIES, c->tries - 1);
	epoch_poll_if_due(ctx);
	return err;
}

/* A delete joins two leaves with this many pairs at most, so that they are not soon split again. */
static inline u32 tidy_pairs(const struct structure *tree)
{
	return tree->leaf_pairs * 3 / 5;
}

/*
 * Say that the leaf that @c has found has @count pairs in a block of @bytes. How many bytes would
 * it save to join it with its sibling, in a leaf of @most pairs? If any, that is in @sibling.
 */
static __always_inline s32 join_saves(enum karena_tree_form form, struct change *c, u32 count,
				      u32 bytes, u32 most, struct leaf *sibling)
{
	struct karena_tree_node *node;
	u32 link;

	if (c->depth < SENTINELS || count >= most)
		return 0;
	link = link_of(node_at(&c->walk, c->at.ref), !c->at.side);
	/* The bound stays as it is, for the sake of what the caller has read. */
	if (!(link & LEAF) || !heap_holds(&c->walk.map, link) ||
	    !epoch_covers(&c->walk.ctx->reader, c->walk.bound))
		return 0;
	node = node_at(&c->walk, link);
	*sibling = leaf_glance(form, node);
	count += hweight32(sibling->live);
	if (count > most || !leaf_is_sound(form, sibling))
		return 0;
	return bytes + leaf_block(form, node) + branch_bytes(form) - leaf_bytes(form, count);
}

/* tree_repack.c: after a delete of @key that has left its leaf fit to be joined. */
void tree_tidy(const struct structure *tree, struct heap_ctx *ctx, u128 key);

#endif /* KARENA_CORE_TREE_CHANGE_H */
