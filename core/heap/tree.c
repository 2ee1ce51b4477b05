// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * The non-blocking search tree of Ellen, Fatourou, Ruppert and van Breugel (PODC
 * 2010), shaped as a Patricia trie (Shafiei, ICDCS 2013), with leaves of many pairs
 * (Brown and Helga, OPODIS 2011). This file decides what to change, tree_op.c changes
 * it, tree_read.c and tree_range.c have the queries, and tree_form.h has the leaves.
 *
 * Keys are in the leaves. A branch splits the keys that share a prefix at the next
 * bit; its own key, the pivot, is that prefix, a zero, and then all ones. So no key is
 * below more branches than it has bits, in whatever order the keys come. Two sentinel
 * branches with the greatest pivot, and one sentinel leaf, give every real leaf a
 * parent and a grandparent:
 *
 *	empty: root -> sentinel leaf
 *	else:  root -> sentinel branch -> (the keys, sentinel leaf)
 *
 * A change is one of these:
 *
 *	copy	A leaf gives way to a copy with a pair more, a pair less, or a new value.
 *	split	A full leaf gives way to a branch over two leaves.
 *	graft	A key lacks the prefix of a branch on its way. That branch gives way to
 *		a new one, over a copy of it and a leaf with the key.
 *	strike	Pairs die where they are, which takes no memory.
 *	prune	A leaf's last pairs go: its sibling takes their parent's place.
 *	join	A branch over two sparse leaves gives way to one leaf; see tree_repack.c.
 *
 * The classic form's leaves are always full and have one pair to lose, so it only
 * copies for a new value, and never strikes. What is left is the paper's tree.
 *
 * Invariants:
 * - A branch's links, and the live words of its leaves, change only while it is flagged,
 *   and never once it is marked. It is unlinked only after it is marked.
 * - A node only ever moves up. One that an insert pushes down is replaced by a
 *   copy, so a link never has the same value twice while someone holds that node.
 * - Every node that a walk meets was in the tree at some time during the walk.
 *
 * The first keeps a strike and a copy of one leaf apart. Say A deletes 5 from the
 * leaf {5, 7} under P, and B inserts 6:
 *
 *	A			B
 *				reads P's word, then builds {5, 6, 7}
 *	flags P
 *	strikes 5
 *	unflags P, to a new word
 *				fails to flag P, and drops its copy
 *				reads P's word, then builds {6, 7}
 *
 * A value is never written in place. A live bit only falls, so a late helper's CAS of
 * that word fails; a value may come back, and then such a CAS would succeed again.
 *
 * A change takes effect at the CAS of the link or live word. One that fails for the
 * key's presence, absence or value takes effect as a lookup does.
 *
 * Progress: lock-free. An attempt fails only if another change has been flagged,
 * and it completes that one before it tries again.
 */
#include "tree_change.h"

static int new_branch(struct change *c, u128 pivot, u32 left, u32 right)
{
	int ref = new_node(c, branch_bytes(c->tree->form));
	struct karena_tree_node *node;

	if (ref < 0)
		return ref;
	node = node_at(&c->walk, ref);
	set_pivot(c->tree->form, node, pivot);
	WRITE_ONCE(node->child[0], left);
	WRITE_ONCE(node->child[1], right);
	return ref;
}

static __always_inline int build_leaf(enum karena_tree_form form, struct change *c, u32 below,
				      const struct entry *entry, u32 above)
{
	u32 count = hweight32(below | above) + !!entry, bytes = leaf_bytes(form, count);
	int ref = new_node(c, bytes);
	u64 *to;

	/* A store had better waste room than fail, if all that is free is of a larger size. */
	while (unlikely(ref == -ENOMEM) && entry && bytes < leaf_bytes(form, c->tree->leaf_pairs)) {
		bytes = leaf_bytes(form, pairs_in(form, bytes) + 1);
		ref = new_node(c, bytes);
	}
	if (ref < 0)
		return ref;
	to = leaf_init(form, node_at(&c->walk, ref), count, bytes);
	to = put_pairs(form, c->leaf, below, to);
	if (entry)
		to = put_entry(form, entry, to);
	put_pairs(form, c->leaf, above, to);
	return ref | LEAF;
}

/* A leaf of the old one's pairs @below, then @entry if there is one, then its pairs @above. */
static int new_leaf(struct change *c, u32 below, const struct entry *entry, u32 above)
{
	return FOR_FORM(c->tree->form, build_leaf, c, below, entry, above);
}

/* A branch with a new leaf, as above, on @entry's side, and with @other on the other. */
static int new_fork(struct change *c, u128 pivot, int other, u32 below, const struct entry *entry,
		    u32 above)
{
	int leaf;

	if (other < 0)
		return other;
	leaf = new_leaf(c, below, entry, above);
	if (leaf < 0)
		return leaf;
	if (unlikely(c->depth > READ_ONCE(c->tree->root->tree.depth)))
		WRITE_ONCE(c->tree->root->tree.depth, c->depth);
	if (entry->key > pivot)
		return new_branch(c, pivot, other, leaf);
	return new_branch(c, pivot, leaf, other);
}

/* What replaces the sentinel leaf of an empty tree. Nobody looks inside such a leaf. */
static int first_key(struct change *c, const struct entry *entry)
{
	u128 greatest = key_max(c->tree->form);
	int sentinel = new_branch(c, greatest, 0, 0);

	if (sentinel < 0)
		return sentinel;
	return new_fork(c, greatest, sentinel | LEAF, 0, entry, 0);
}

static __always_inline int split(enum karena_tree_form form, struct change *c, struct position spot,
				 const struct entry *entry)
{
	const struct leaf *leaf = &c->leaf;
	u128 least = spot.below ? leaf_key(form, leaf, __ffs(leaf->live)) : entry->key;
	u128 greatest = spot.above ? leaf_key(form, leaf, ilog2(leaf->live)) : entry->key;
	u128 pivot = pivot_between(least, greatest);
	u32 right = leaf_position(form, leaf, pivot).above;
	u32 far = entry->key > pivot ? leaf->live & ~right : right;

	if (!far)
		return -EUCLEAN;
	return new_fork(c, pivot, new_leaf(c, far, NULL, 0), spot.below & ~far, entry,
			spot.above & ~far);
}

static int graft(struct change *c, struct op *op, const struct entry *entry)
{
	struct karena_tree_node *old = node_at(&c->walk, c->at.link);
	u128 pivot = pivot_of(c->tree->form, old);
	u32 left, right;

	/* These are still its links if the mark succeeds. */
	left = READ_ONCE(old->child[0]);
	right = READ_ONCE(old->child[1]);
	op->kind = entry->key > pivot ? OP_GRAFT_ABOVE : OP_GRAFT_BELOW;
	return new_fork(c, pivot_between(entry->key, pivot), new_branch(c, pivot, left, right), 0,
			entry, 0);
}

/* By how much the fresh nodes outweigh the node that the search ended at. */
static __always_inline s32 growth(enum karena_tree_form form, const struct change *c)
{
	s32 bytes = 0;

	for (u32 i = 0; i < c->nr_fresh; i++)
		bytes += c->fresh[i].bytes;
	if (c->leaf.live)
		return bytes - leaf_block(form, node_at(&c->walk, c->at.link));
	return bytes - branch_bytes(form);
}

/* Stores: all that may give a key a value. */

enum store_rule {
	STORE_INSERT,
	STORE_UPDATE,
	STORE_ADD,
	/* These add no key: */
	STORE_REPLACE,
	STORE_EXCHANGE,
};

struct store {
	enum store_rule rule;
	struct entry entry;
	u64 expected;
	/* Results: */
	bool found;
	u64 old; /* 0 unless @found */
};

static __always_inline int check_rule(const struct store *s)
{
	if (!s->found)
		return s->rule >= STORE_REPLACE ? -ENOENT : 0;
	if (s->rule == STORE_INSERT)
		return -EEXIST;
	return s->rule == STORE_EXCHANGE && s->old != s->expected ? -ESTALE : 0;
}

static __always_inline int try_store(enum karena_tree_form form, struct change *c, struct store *s)
{
	struct entry entry = s->entry;
	struct position position = {};
	struct op op = {};
	int link, err = search(form, c, entry.key, false);

	if (err)
		return err;
	if (c->leaf.live)
		position = leaf_position(form, &c->leaf, entry.key);
	s->found = position.match;
	s->old = s->found ? leaf_value(form, &c->leaf, __ffs(position.match)) : 0;
	err = check_rule(s);
	if (err)
		return err;
	if (s->rule == STORE_ADD)
		entry.value += s->old;

	err = clear_way(c, c->at.ref, c->at.update);
	if (!err && !(c->at.link & LEAF)) {
		op.expected = update_word(node_at(&c->walk, c->at.link));
		err = clear_way(c, c->at.link, op.expected);
	}
	if (err)
		return err;

	op.kind = s->found ? OP_UPDATE : OP_INSERT;
	if (!(c->at.link & LEAF))
		link = graft(c, &op, &entry);
	else if (!c->depth)
		link = first_key(c, &entry);
	else if (s->found || hweight32(c->leaf.live) < c->tree->leaf_pairs)
		link = new_leaf(c, position.below, &entry, position.above);
	else
		link = split(form, c, position, &entry);
	/* Two lesser blocks may be free where no large one is. */
	if (unlikely(link == -ENOMEM) && !s->found && !c->nr_fresh &&
	    hweight32(c->leaf.live) >= pairs_in(form, LEAF_MEDIUM))
		link = split(form, c, position, &entry);
	if (link < 0)
		return link;

	op.replacement = link;
	op.growth = growth(form, c);
	if (!s->found && op.growth > 0 && !structure_fits(c->tree, op.growth))
		return -EDQUOT;
	return attempt(c, &op, &c->at);
}

static int store(const struct structure *tree, struct heap_ctx *ctx, struct store *s)
{
	for (bool polled = false;; polled = true) {
		struct change c __uninitialized;
		int err = change_begin(&c, tree, ctx);

		while (change_again(&c, err))
			err = FOR_FORM(tree->form, try_store, &c, s);
		err = change_end(&c, err);
		/* The memory that is missing may be what we have retired ourselves. */
		if (likely(err != -ENOMEM) || polled || !epoch_poll(ctx))
			return err;
	}
}

int tree_insert(const struct structure *tree, struct heap_ctx *ctx, u128 key, u64 value)
{
	struct store s = { STORE_INSERT, { key, value } };

	return store(tree, ctx, &s);
}

int tree_update(const struct structure *tree, struct heap_ctx *ctx, u128 key, u64 value, u32 flags)
{
	struct store s = { flags ? STORE_REPLACE : STORE_UPDATE, { key, value } };

	if (flags & ~KARENA_TREE_EXIST)
		return -EINVAL;
	return store(tree, ctx, &s);
}

int tree_add(const struct structure *tree, struct heap_ctx *ctx, u128 key, u64 delta, u64 *old)
{
	struct store s = { STORE_ADD, { key, delta } };
	int err = store(tree, ctx, &s);

	if (err)
		return err;
	if (old)
		*old = s.old;
	return !s.found;
}

int tree_compare_exchange(const struct structure *tree, struct heap_ctx *ctx, u128 key,
			  u64 *expected, u64 desired)
{
	struct store s = { STORE_EXCHANGE, { key, desired }, *expected };
	int err = store(tree, ctx, &s);

	if (err == -ESTALE)
		*expected = s.old;
	return err;
}

/* Removals. One takes pairs from a single leaf, and all of them at the same moment. */

struct removal {
	enum op_kind kind;
	u128 key; /* to delete; for OP_POP_MIN, the greatest that it may take */
	const u64 *expected; /* the value that a delete demands, if any */
	u32 most; /* for OP_POP_MIN */
	/* Results: */
	u64 *pairs; /* may be NULL */
	u32 count;
	u64 value; /* of the first pair */
	bool leaves_sparse; /* the leaf that is left could be joined with its sibling */
};

/* The bits of the pairs to take, or a negative errno. */
static __always_inline int choose_pairs(enum karena_tree_form form, const struct leaf *leaf,
					const struct removal *r)
{
	struct position position;
	u32 bits;

	if (!leaf->live)
		return -ENOENT;
	if (r->kind == OP_POP_MAX)
		return 1 << ilog2(leaf->live);
	position = leaf_position(form, leaf, r->key);
	bits = r->kind == OP_DELETE ? position.match :
				      lowest_bits(position.below | position.match, r->most);
	if (!bits)
		return -ENOENT;
	if (r->expected && leaf_value(form, leaf, __ffs(bits)) != *r->expected)
		return -ESTALE;
	return bits;
}

static __always_inline int prune(enum karena_tree_form form, struct change *c, struct op *op)
{
	int err = clear_way(c, c->above.ref, c->above.update);

	if (!err)
		err = clear_way(c, c->at.ref, c->at.update);
	if (err)
		return err;
	op->expected = c->at.update;
	op->replacement = READ_ONCE(node_at(&c->walk, c->at.ref)->child[!c->at.side]);
	op->leaf = c->at.link;
	op->growth = growth(form, c) - branch_bytes(form);
	return attempt(c, op, &c->above);
}

/*
 * Leave only the pairs @kept in the leaf. Invariant, while the heap has room: a leaf is
 * in the least block that fits it, or else over half of its pairs are live.
 */
static __always_inline int thin_out(enum karena_tree_form form, struct change *c, struct op *op,
				    u32 kept)
{
	u32 count = hweight32(kept);
	int link = 0, err = clear_way(c, c->at.ref, c->at.update);

	if (err)
		return err;
	if (2 * count <= c->leaf.count &&
	    leaf_bytes(form, count) < leaf_block(form, node_at(&c->walk, c->at.link)))
		link = new_leaf(c, kept, NULL, 0);
	if (link > 0) {
		op->replacement = link;
		op->growth = growth(form, c);
	} else {
		op->strike = true;
		op->expected = c->leaf.live;
		op->replacement = kept;
	}
	return attempt(c, op, &c->at);
}

/* A pop fails while anything on its edge is marked, so it helps all that is unfinished. */
static int clear_edge(struct change *c, bool greatest)
{
	u32 link = c->walk.root;
	int err = 0;

	for (u32 depth = 0; depth < MAX_BRANCHES && !err && !(link & LEAF); depth++) {
		struct karena_tree_node *node = node_at(&c->walk, link);

		err = clear_way(c, link, update_word(node));
		if (!err)
			err = walk_child(&c->walk, node, edge_side(greatest, depth), &link);
	}
	return err;
}

/* After @op has left @kept of the leaf's pairs. */
static __always_inline bool leaves_sparse(enum karena_tree_form form, struct change *c,
					  const struct op *op, u32 kept)
{
	u32 count = hweight32(kept), bytes = leaf_bytes(form, count);
	struct leaf sibling;

	if (form == KARENA_TREE_CLASSIC)
		return false;
	/* The sibling has moved up, and has another. */
	if (!kept)
		return op->replacement & LEAF && c->depth > SENTINELS;
	if (op->strike)
		bytes = leaf_block(form, node_at(&c->walk, c->at.link));
	return join_saves(form, c, count, bytes, tidy_pairs(c->tree), &sibling) > 0;
}

static __always_inline int try_remove(enum karena_tree_form form, struct change *c,
				      struct removal *r)
{
	struct op op = { .kind = r->kind };
	int bits, err = 0;

	if (r->kind != OP_DELETE && c->tries > 1)
		err = clear_edge(c, r->kind == OP_POP_MAX);
	if (!err)
		err = search(form, c, r->kind == OP_POP_MIN ? 0 : r->key, true);
	if (err)
		return err;
	bits = choose_pairs(form, &c->leaf, r);
	if (bits < 0)
		return bits;

	op.more_keys = hweight32(bits) - 1;
	if (bits == c->leaf.live)
		err = prune(form, c, &op);
	else
		err = thin_out(form, c, &op, c->leaf.live & ~bits);
	if (err)
		return err;
	/* The leaf may be retired, but its pairs last until the walk ends. */
	r->count = op.more_keys + 1;
	r->value = leaf_value(form, &c->leaf, __ffs(bits));
	if (r->pairs)
		r->pairs = leaf_export(form, &c->leaf, bits, r->pairs);
	/* Pops go on to empty their leaf. */
	r->leaves_sparse = r->kind == OP_DELETE &&
			   leaves_sparse(form, c, &op, c->leaf.live & ~bits);
	return 0;
}

/* Adds to *@retries, unless that is NULL. */
static int take_out(const struct structure *tree, struct heap_ctx *ctx, struct removal *r,
		    u32 *retries)
{
	struct change c __uninitialized;
	int err = change_begin(&c, tree, ctx);

	while (change_again(&c, err))
		err = FOR_FORM(tree->form, try_remove, &c, r);
	if (retries && c.tries)
		*retries += c.tries - 1;
	err = change_end(&c, err);
	if (!err && r->leaves_sparse)
		tree_tidy(tree, ctx, r->key);
	return err;
}

int tree_delete(const struct structure *tree, struct heap_ctx *ctx, u128 key, u64 *value)
{
	struct removal r = { OP_DELETE, key };
	int err = take_out(tree, ctx, &r, NULL);

	if (!err && value)
		*value = r.value;
	return err;
}

int tree_delete_if(const struct structure *tree, struct heap_ctx *ctx, u128 key, u64 expected)
{
	struct removal r = { OP_DELETE, key, &expected };

	return take_out(tree, ctx, &r, NULL);
}

int tree_pop(const struct structure *tree, struct heap_ctx *ctx, bool greatest, void *pair)
{
	struct removal r = { greatest ? OP_POP_MAX : OP_POP_MIN, key_max(tree->form), .most = 1,
			     .pairs = pair };

	return take_out(tree, ctx, &r, NULL);
}

int tree_pop_below(const struct structure *tree, struct heap_ctx *ctx, u128 bound, void *pairs,
		   u32 most)
{
	struct removal r = { OP_POP_MIN, bound - 1, .most = most, .pairs = pairs };
	u32 retries = 0;
	int err = 0;

	if (!bound)
		return 0;
	while (r.most && retries < ENV_RETRIES) {
		err = take_out(tree, ctx, &r, &retries);
		if (!err) {
			r.most -= r.count;
			continue;
		}
		if (err != -ENOENT || r.most < most)
			break;
		/* A lesser key may have been grafted on behind our search, so ask properly. */
		err = tree_nearest(tree, ctx, r.key, false, NULL);
		if (err)
			break;
		err = -EAGAIN;
		retries++;
	}
	/* What is removed must reach the caller, whatever happened next. */
	if (r.most < most || err == -ENOENT)
		return most - r.most;
	return err;
}
