// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * The non-blocking search tree of Ellen, Fatourou, Ruppert and van Breugel (PODC
 * 2010), shaped as a Patricia trie (Shafiei, ICDCS 2013). This file decides what
 * to change, tree_op.c changes it, and tree_read.c has the queries.
 *
 * Keys are in the leaves. A branch splits the keys that share a prefix at the next
 * bit; its own key, the pivot, is that prefix, a zero, and then all ones. So the
 * shape depends only on which keys there are, never on their order, and no key
 * is below more than 64 branches. Two sentinel branches with the greatest pivot,
 * and one sentinel leaf, give every real leaf a parent and a grandparent:
 *
 *	empty: root -> sentinel leaf
 *	else:  root -> sentinel branch -> (the keys, sentinel leaf)
 *
 * Invariants:
 * - A branch's links change only while it is flagged, and never once it is marked.
 *   It is unlinked only after it is marked.
 * - A node only ever moves up. One that an insert pushes down is replaced by a
 *   copy, so a link never has the same value twice while someone holds that node.
 * - Every node that a walk meets was in the tree at some time during the walk.
 *
 * A change takes effect at the CAS of the link. One that fails for the key's
 * presence or absence takes effect as a lookup does.
 *
 * Progress: lock-free. An attempt fails only if another change has been flagged,
 * and it completes that one before it tries again.
 */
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
	struct step above; /* the parent of @at */
	struct step at; /* the last branch that the search went through */
	u32 depth;
	u64 key; /* of the node that @at leads to */
	u32 helped; /* the branch that stopped the last attempt */
	u64 helped_update;
	u32 fresh[3]; /* nodes of ours that nobody has seen */
};

int tree_format(const struct structure *tree, struct heap_ctx *ctx)
{
	int root = alloc_block(ctx, NODE_CLASS), leaf;
	struct karena_tree_node *node;

	if (root < 0)
		return root;
	leaf = alloc_block(ctx, NODE_CLASS);
	if (leaf < 0) {
		free_block(ctx, root, NODE_CLASS);
		return leaf;
	}
	node = heap_at(&ctx->map, leaf);
	epoch_stamp(ctx, &node->head, CLEAN);
	WRITE_ONCE(node->key, U64_MAX);

	node = heap_at(&ctx->map, root);
	epoch_stamp(ctx, &node->head, CLEAN);
	WRITE_ONCE(node->key, U64_MAX);
	WRITE_ONCE(node->child[0], leaf | LEAF);
	WRITE_ONCE(node->child[1], 0);
	WRITE_ONCE(tree->root->tree.node, root);
	return 0;
}

/* Go down to a leaf or, unless @to_leaf, to a branch that @key does not belong under. */
static __always_inline int search(struct change *c, u64 key, bool to_leaf)
{
	struct step above = {}, at = {};
	u32 link = c->walk.root;
	u64 pivot = U64_MAX;

	for (u32 depth = 0; depth < MAX_BRANCHES; depth++) {
		struct karena_tree_node *node = node_at(&c->walk, link);
		int err;

		above = at;
		at.ref = link;
		at.side = key > pivot;
		at.update = update_word(node);
		err = walk_child(&c->walk, node, at.side, &link);
		if (err)
			return err;
		at.link = link;
		pivot = READ_ONCE(node_at(&c->walk, link)->key);
		if (link & LEAF || (!to_leaf && !branch_covers(pivot, key))) {
			c->above = above;
			c->at = at;
			c->depth = depth;
			c->key = pivot;
			return 0;
		}
	}
	return -EUCLEAN;
}

/* Did the search end at the sentinel leaf? */
static bool is_empty(const struct change *c)
{
	return !c->depth;
}

/* 0 if the branch at @ref had a clean @update; else complete its operation, and RESTART. */
static int clear_way(struct change *c, u32 ref, u64 update)
{
	if (likely(state_of(update) == CLEAN))
		return 0;
	/* Words do not recur, and no new search finds a node of a completed change. */
	if (ref == c->helped && update == c->helped_update)
		return -EUCLEAN;
	c->helped = op_help(&c->walk, update) ? 0 : ref;
	c->helped_update = update;
	return RESTART;
}

/* Have @count fresh nodes ready. */
static int reserve_nodes(struct change *c, u32 count)
{
	for (u32 i = 0; i < count; i++) {
		int ref = c->fresh[i] ? (int)c->fresh[i] : alloc_block(c->walk.ctx, NODE_CLASS);

		if (ref < 0)
			return ref;
		c->fresh[i] = ref;
	}
	return 0;
}

static struct karena_tree_node *fresh_node(struct change *c, u32 i, u64 key)
{
	struct karena_tree_node *node = heap_at(&c->walk.map, c->fresh[i]);

	epoch_stamp(c->walk.ctx, &node->head, CLEAN);
	WRITE_ONCE(node->key, key);
	return node;
}

/* Replace the child that @from leads to. @leaf goes with it; the first @used fresh nodes stay. */
static int attempt(struct change *c, struct op *op, const struct step *from, u32 leaf, u32 used)
{
	bool done;

	op->parent = from->ref;
	op->side = from->side;
	op->old = from->link;
	if (!op_begin(&c->walk, c->tree, op, from->update, leaf))
		return RESTART;
	done = op_complete(&c->walk, op);
	op_end(c->walk.ctx, c->tree, op, leaf, done);
	if (!done)
		return RESTART;
	while (used--)
		c->fresh[used] = 0;
	return 0;
}

static int replace_value(struct change *c, u64 key, u64 value)
{
	struct op op = { .kind = OP_UPDATE };
	int err = clear_way(c, c->at.ref, c->at.update) ?: reserve_nodes(c, 1);

	if (err)
		return err;
	WRITE_ONCE(fresh_node(c, 0, key)->value, value);
	op.replacement = c->fresh[0] | LEAF;
	return attempt(c, &op, &c->at, 0, 1);
}

/* Put a new branch, over the new leaf and a copy of the old node, in the old node's place. */
static int add_key(struct change *c, u64 key, u64 value)
{
	struct karena_tree_node *old = node_at(&c->walk, c->at.link), *branch, *copy;
	u32 old_is_leaf = c->at.link & LEAF;
	struct op op = { .kind = OP_INSERT };
	u64 pivot = U64_MAX;
	bool side;
	int err;

	if (!is_empty(c)) {
		u64 bit = 1ULL << ilog2((key ^ c->key) | 1);

		pivot = (key & ~bit) | (bit - 1);
	}
	side = key > pivot;
	if (!old_is_leaf) {
		op.kind = side ? OP_GRAFT_ABOVE : OP_GRAFT_BELOW;
		op.expected = update_word(old);
	}
	err = clear_way(c, c->at.ref, c->at.update)	    ?:
		      clear_way(c, c->at.link, op.expected) ?:
							      reserve_nodes(c, 3);
	if (err)
		return err;

	WRITE_ONCE(fresh_node(c, 1, key)->value, value);
	/* A branch's links are still these if the mark succeeds. */
	copy = fresh_node(c, 2, c->key);
	if (old_is_leaf) {
		WRITE_ONCE(copy->value, READ_ONCE(old->value));
	} else {
		WRITE_ONCE(copy->child[0], READ_ONCE(old->child[0]));
		WRITE_ONCE(copy->child[1], READ_ONCE(old->child[1]));
	}
	branch = fresh_node(c, 0, pivot);
	WRITE_ONCE(branch->child[side], c->fresh[1] | LEAF);
	WRITE_ONCE(branch->child[!side], c->fresh[2] | old_is_leaf);
	op.replacement = c->fresh[0];

	if (unlikely(c->depth > READ_ONCE(c->tree->root->tree.depth)))
		WRITE_ONCE(c->tree->root->tree.depth, c->depth);
	return attempt(c, &op, &c->at, 0, 3);
}

static int try_store(struct change *c, u64 key, u64 value, bool may_add, bool may_replace)
{
	int err = search(c, key, false);

	if (err)
		return err;
	if (c->at.link & LEAF && c->key == key && !is_empty(c))
		return may_replace ? replace_value(c, key, value) : -EEXIST;
	return may_add ? add_key(c, key, value) : -ENOENT;
}

/* Put the leaf's sibling in their parent's place. A pop takes whichever leaf @key leads to. */
static int try_remove(struct change *c, u64 key, enum op_kind kind, struct karena_pair *pair)
{
	struct op op = { .kind = kind };
	int err = search(c, key, true);

	if (err)
		return err;
	if (is_empty(c) || (kind == OP_DELETE && c->key != key))
		return -ENOENT;
	err = clear_way(c, c->above.ref, c->above.update) ?: clear_way(c, c->at.ref, c->at.update);
	if (err)
		return err;

	pair->key = c->key;
	pair->value = READ_ONCE(node_at(&c->walk, c->at.link)->value);
	op.expected = c->at.update;
	op.replacement = READ_ONCE(node_at(&c->walk, c->at.ref)->child[!c->at.side]);
	return attempt(c, &op, &c->above, c->at.link, 0);
}

/* A pop fails while anything on its edge is marked, so it helps all that is unfinished. */
static int clear_edge(struct change *c, u64 edge)
{
	u32 link = c->walk.root;
	int err = 0;

	for (u32 depth = 0; depth < MAX_BRANCHES && !err && !(link & LEAF); depth++) {
		struct karena_tree_node *node = node_at(&c->walk, link);

		err = clear_way(c, link, update_word(node));
		if (!err)
			err = walk_child(&c->walk, node, edge > READ_ONCE(node->key), &link);
	}
	return err;
}

static __always_inline int change_begin(struct change *c, const struct structure *tree,
					struct heap_ctx *ctx)
{
	c->tree = tree;
	c->helped = 0;
	memset(c->fresh, 0, sizeof(c->fresh));
	return walk_begin(&c->walk, tree, ctx) ?: RESTART;
}

static int change_end(struct change *c, u32 tries, int err)
{
	struct heap_ctx *ctx = c->walk.ctx;

	walk_end(&c->walk);
	for (u32 i = 0; i < ARRAY_SIZE(c->fresh); i++)
		if (c->fresh[i])
			free_block(ctx, c->fresh[i], NODE_CLASS);
	if (tries > 1)
		structure_count(c->tree, ctx, COUNT_TREE_RETRIES, tries - 1);
	epoch_poll_if_due(ctx);
	return err == RESTART ? -EAGAIN : err;
}

static int store(const struct structure *tree, struct heap_ctx *ctx, u64 key, u64 value,
		 bool may_add, bool may_replace)
{
	for (bool polled = false;; polled = true) {
		struct change c;
		int err = change_begin(&c, tree, ctx);
		u32 tries;

		for (tries = 0; err == RESTART && tries < ENV_RETRIES; tries++)
			err = try_store(&c, key, value, may_add, may_replace);
		err = change_end(&c, tries, err);
		/* The memory that is missing may be what we have retired ourselves. */
		if (likely(err != -ENOMEM) || polled || !epoch_poll(ctx))
			return err;
	}
}

static int remove_key(const struct structure *tree, struct heap_ctx *ctx, u64 key,
		      enum op_kind kind, struct karena_pair *pair)
{
	struct change c;
	int err = change_begin(&c, tree, ctx);
	u32 tries;

	for (tries = 0; err == RESTART && tries < ENV_RETRIES; tries++) {
		err = tries && kind != OP_DELETE ? clear_edge(&c, key) : 0;
		if (!err)
			err = try_remove(&c, key, kind, pair);
	}
	return change_end(&c, tries, err);
}

int tree_insert(const struct structure *tree, struct heap_ctx *ctx, u64 key, u64 value)
{
	return store(tree, ctx, key, value, true, false);
}

int tree_update(const struct structure *tree, struct heap_ctx *ctx, u64 key, u64 value, u32 flags)
{
	if (flags & ~KARENA_TREE_EXIST)
		return -EINVAL;
	return store(tree, ctx, key, value, !(flags & KARENA_TREE_EXIST), true);
}

int tree_delete(const struct structure *tree, struct heap_ctx *ctx, u64 key, u64 *value)
{
	struct karena_pair removed = {};
	int err = remove_key(tree, ctx, key, OP_DELETE, &removed);

	if (!err && value)
		*value = removed.value;
	return err;
}

int tree_pop(const struct structure *tree, struct heap_ctx *ctx, bool greatest,
	     struct karena_pair *pair)
{
	struct karena_pair removed = {};
	int err = greatest ? remove_key(tree, ctx, U64_MAX, OP_POP_MAX, &removed) :
			     remove_key(tree, ctx, 0, OP_POP_MIN, &removed);

	if (!err && pair)
		*pair = removed;
	return err;
}

u64 tree_count(const struct structure *tree)
{
	u64 deletes = structure_sum(tree, COUNT_TREE_DELETES);

	return max_t(s64, structure_sum(tree, COUNT_ADDED) - deletes, 0);
}
