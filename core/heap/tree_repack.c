// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Changes that give back the room of deleted pairs, and leave the tree's content as it is.
 *
 * A join replaces a branch over two leaves with one leaf. To the protocol it is a prune whose
 * replacement is new: it flags the grandparent and marks the branch. The branch's update word was
 * read before both live words, and a strike flags that branch. So if the mark succeeds, the new
 * leaf has just the pairs that the two have, for good.
 *
 * Each delete joins what it has left sparse, so that memory follows the number of keys whatever
 * their lifetimes. When room is short, the module goes over the whole tree, joins whatever fits
 * in one leaf, and moves each other leaf to the least block that fits it. A join takes memory
 * before it frees any, so the module keeps a few chunks in reserve for that. A tree can
 * fill a heap before the module has looked, so a large one leaves it what the reserve lacks.
 *
 * Progress: lock-free. Nothing here is needed for a right result, so all of it may fail.
 */
#include "tree_change.h"

/* A tree is repacked once this part of its keys has been deleted, which pays for the pass. */
#define DELETED_SHARE 32
/* Where others are busy, a join can wait. */
#define MAX_ATTEMPTS 3
/* Times that one pass stops to turn what it has freed into chunks. */
#define MAX_TRIMS 256

struct repack {
	u128 key; /* leads to the leaf */
	u32 most; /* pairs in a joined leaf */
	bool shrinks;
	u128 greatest; /* result: the leaf's greatest key */
};

static bool only_the_reserve_is_left(const struct heap *heap)
{
	u32 lacks = min_t(u32, READ_ONCE(heap->annex->reserve_lacks), RESERVE_CHUNKS);
	u32 left = lacks ? alloc_free_chunks(heap, lacks + 1) : 0;

	return left && left <= lacks;
}

int tree_refill(const struct structure *tree, struct heap_ctx *ctx, u32 class)
{
	/* Slot 0 is the one that repacks. */
	bool must_leave = ctx->index && tree_is_packed(tree) &&
			  only_the_reserve_is_left(ctx->heap) &&
			  tree_count(tree) >= TREE_KEYS_FOR_RESERVE;
	int ref = alloc_refill(ctx, class, !must_leave);

	/* A trim may have turned the blocks that we missed into chunks. */
	if (ref == -ENOMEM && must_leave && !only_the_reserve_is_left(ctx->heap))
		return alloc_refill(ctx, class, true);
	return ref;
}

/* A leaf of the live pairs of @low and then of @high. */
static __always_inline int new_joined_leaf(enum karena_tree_form form, struct change *c,
					   struct leaf low, struct leaf high)
{
	u32 count = hweight32(low.live) + hweight32(high.live), bytes = leaf_bytes(form, count);
	int ref = new_node(c, bytes);
	u64 *to;

	if (ref < 0)
		return ref;
	to = leaf_init(form, node_at(&c->walk, ref), count, bytes);
	put_pairs(form, high, high.live, put_pairs(form, low, low.live, to));
	return ref | LEAF;
}

/* 0 if it has made a change, and -ENOENT if there is none to make. */
static __always_inline int try_repack(enum karena_tree_form form, struct change *c,
				      struct repack *r)
{
	struct op op = { .kind = OP_UPDATE, .repacks = true };
	const struct step *from = &c->above;
	int link, err = search(form, c, r->key, true);
	struct leaf sibling;
	u32 count, bytes;
	s32 saving;

	if (err || !c->leaf.live)
		return err ?: -ENOENT;
	r->greatest = leaf_key(form, &c->leaf, ilog2(c->leaf.live));
	count = hweight32(c->leaf.live);
	bytes = leaf_block(form, node_at(&c->walk, c->at.link));
	saving = join_saves(form, c, count, bytes, r->most, &sibling);
	if (saving <= 0) {
		saving = r->shrinks ? bytes - leaf_bytes(form, count) : 0;
		sibling = (struct leaf){};
		from = &c->at;
	}
	if (saving <= 0)
		return -ENOENT;

	err = clear_way(c, from->ref, from->update) ?: clear_way(c, c->at.ref, c->at.update);
	if (err)
		return err;
	link = c->at.side ? new_joined_leaf(form, c, sibling, c->leaf) :
			    new_joined_leaf(form, c, c->leaf, sibling);
	if (link < 0)
		return link;
	op.expected = c->at.update;
	op.replacement = link;
	op.growth = -saving;
	return attempt(c, &op, from);
}

static int repack_once(const struct structure *tree, struct heap_ctx *ctx, struct repack *r)
{
	struct change c __uninitialized;
	int err = change_begin(&c, tree, ctx);

	while (change_again(&c, err) && c.tries <= MAX_ATTEMPTS)
		err = is_wide(tree->form) ? try_repack(KARENA_TREE_WIDE, &c, r) :
					    try_repack(KARENA_TREE_FAST, &c, r);
	return change_end(&c, err);
}

void tree_tidy(const struct structure *tree, struct heap_ctx *ctx, u128 key)
{
	struct repack r = { key, tidy_pairs(tree) };

	/* Each join adds a pair at least. */
	for (u32 joins = 1; joins < r.most && !repack_once(tree, ctx, &r); joins++)
		;
}

bool tree_repack_is_due(const struct structure *tree, u64 *deletes)
{
	u64 now;

	if (!tree_is_packed(tree))
		return false;
	now = structure_sum(tree, COUNT_TREE_DELETES);
	if (now - READ_ONCE(*deletes) <= tree_count(tree) / DELETED_SHARE)
		return false;
	WRITE_ONCE(*deletes, now);
	return true;
}

static void reclaim(struct heap_ctx *ctx, struct alloc_trimmer *trimmer)
{
	epoch_drain(ctx);
	alloc_flush(ctx);
	alloc_trim(ctx->heap, trimmer, 0);
	alloc_reserve(ctx->heap, trimmer);
}

/* Set @key to the least key from there on. */
static bool find_key(const struct structure *tree, struct heap_ctx *ctx, u128 *key)
{
	u128 from = *key;
	u64 pair[3];

	if (tree_nearest(tree, ctx, from, true, pair))
		return false;
	*key = is_wide(tree->form) ? key_of_halves(pair[0], pair[1]) : pair[0];
	return *key >= from;
}

static bool must_leave_the_rest(const struct heap *heap, const struct tree_pass *pass)
{
	return pass->spared_chunks &&
	       alloc_free_chunks(heap, pass->spared_chunks + 1) <= pass->spared_chunks;
}

void tree_pass_end(struct heap_ctx *ctx, struct tree_pass *pass)
{
	if (pass->has_freed)
		reclaim(ctx, pass->trimmer);
	pass->has_freed = false;
}

bool tree_repack(const struct structure *tree, struct heap_ctx *ctx, struct tree_pass *pass)
{
	struct repack r = { .most = tree->leaf_pairs, .shrinks = true };
	bool is_whole = true;

	while (find_key(tree, ctx, &r.key)) {
		bool is_short;
		int err;

		/* Keys can come as fast as we go. No heap's worth of leaves takes as many steps. */
		if (pass->steps++ >= ctx->map.span / 8)
			return false;
		err = repack_once(tree, ctx, &r);
		is_short = err == -ENOMEM || (!err && must_leave_the_rest(ctx->heap, pass));
		env_yield();
		pass->has_freed |= !err;
		if (is_short && !pass->spared_chunks && alloc_unreserve(ctx->heap, pass->trimmer))
			continue;
		if (is_short && pass->has_freed && pass->trims++ < MAX_TRIMS) {
			tree_pass_end(ctx, pass);
			if (!must_leave_the_rest(ctx->heap, pass))
				continue;
		}
		if (err == -EUCLEAN || (is_short && pass->spared_chunks))
			return false;
		is_whole &= !is_short;
		r.key = max_t(u128, r.key, r.greatest);
		if (err && r.key++ == key_max(tree->form))
			break;
	}
	return is_whole;
}
