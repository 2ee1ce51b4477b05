/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* What the tree's files share: links, update words, descriptors, and walks. */
#ifndef KARENA_CORE_TREE_NODE_H
#define KARENA_CORE_TREE_NODE_H

#include "alloc.h"
#include "epoch.h"
#include "tree_form.h"

/* Set in a link that leads to a leaf. */
#define LEAF 1
/* The root and the sentinel branch, which stand above all keys. */
#define SENTINELS 2
/* Those, and one branch for each bit of a key. */
#define MAX_BRANCHES (SENTINELS + 128)

static __always_inline u32 max_branches(enum karena_tree_form form)
{
	return SENTINELS + 64 * key_words(form);
}

/* Not an error: the walk must start again. Never leaves the tree's files. */
#define RESTART 1

/*
 * A branch's update word says which change, if any, has claimed it: the serial number
 * of that change's descriptor, its slot, and one of these.
 */
enum node_state {
	CLEAN,
	IFLAG, /* an insert or update is about to change a child */
	DFLAG, /* a delete or pop is */
	MARK, /* the branch is about to be unlinked, and its links are final */
	RETIRED = KARENA_RETIRED, /* marked, unlinked, and now the reclaimer's word */
};

#define STATE_MASK 7ULL
#define SLOT_SHIFT 3
#define SERIAL_ONE ((u64)TREE_MAX_SLOTS << SLOT_SHIFT)

static inline enum node_state state_of(u64 update)
{
	return update & STATE_MASK;
}

enum op_kind {
	OP_INSERT,
	OP_UPDATE,
	OP_DELETE,
	OP_POP_MIN,
	OP_POP_MAX,
	/* A graft: an insert above a branch, of a key below all of that branch's, or above. */
	OP_GRAFT_BELOW,
	OP_GRAFT_ABOVE,
};

/* How far the owner has got, for tree_recover(). */
enum op_stage {
	STAGE_IDLE,
	STAGE_POSTED,
	STAGE_FLAGGED
};

/*
 * A private copy of a descriptor. @old is @parent's child on @side, and @replacement takes
 * its place. For a strike, the live word of @old goes from @expected to @replacement instead.
 */
struct op {
	u64 id;
	u64 expected; /* if @old is a branch, the update word that it must still have */
	enum op_kind kind;
	bool strike;
	bool repacks; /* no pair changes; if @old is a branch, both its leaves go with it */
	u32 root;
	u32 parent;
	u32 side;
	u32 old;
	u32 replacement;
	/* For op_end() alone: */
	u32 leaf; /* a child of @old that goes with it */
	u32 more_keys; /* than one, that a pop takes */
	s32 growth; /* of the tree, in bytes */
};

/* One operation's way through a tree. */
struct walk {
	struct heap_map map;
	struct heap_ctx *ctx;
	u64 bound; /* the last epoch whose nodes it may use */
	u32 root;
};

static __always_inline struct karena_tree_node *node_at(const struct walk *walk, u32 link)
{
	return heap_at(&walk->map, link & ~LEAF);
}

static __always_inline u64 update_word(struct karena_tree_node *node)
{
	/* Pairs with the CAS that wrote it: its descriptor, or the change, is there to see. */
	return smp_load_acquire(&node->head.state);
}

/* Returns RESTART, for the first attempt, or an error. Either way walk_end() must follow. */
static __always_inline int walk_begin(struct walk *walk, const struct structure *tree,
				      struct heap_ctx *ctx)
{
	walk->map = ctx->map;
	walk->ctx = ctx;
	walk->root = READ_ONCE(tree->root->tree.node);
	walk->bound = epoch_enter(&ctx->reader);
	return heap_holds(&walk->map, walk->root) ? RESTART : -EUCLEAN;
}

/* Takes the last attempt's result, and returns the operation's. */
static __always_inline int walk_end(struct walk *walk, int err)
{
	epoch_exit(&walk->ctx->reader);
	return err == RESTART ? -EAGAIN : err;
}

/* Are the nodes that the walk has just learnt of safe to use? If not, RESTART. */
static __always_inline int walk_check(struct walk *walk)
{
	if (epoch_covers(&walk->ctx->reader, walk->bound))
		return 0;
	walk->bound = epoch_extend(&walk->ctx->reader);
	return RESTART;
}

static __always_inline u32 link_of(struct karena_tree_node *node, bool side)
{
	/* Pairs with the CAS in swing(): the child is filled in. */
	return smp_load_acquire(&node->child[side]);
}

/* A link may be followed only if this returns 0. */
static __always_inline int walk_admit(struct walk *walk, u32 link)
{
	return heap_holds(&walk->map, link) ? walk_check(walk) : -EUCLEAN;
}

static __always_inline int walk_child(struct walk *walk, struct karena_tree_node *node, bool side,
				      u32 *link)
{
	*link = link_of(node, side);
	return walk_admit(walk, *link);
}

/* The same for a side that is hard to predict: neither load has to wait for the comparison. */
static __always_inline int walk_either(struct walk *walk, struct karena_tree_node *node, bool side,
				       u32 *link)
{
	u32 left = link_of(node, 0), right = link_of(node, 1);

	*link = side ? right : left;
	return walk_admit(walk, *link);
}

/*
 * The same for a descent that only reads branches, and calls walk_check() at its end, whatever it
 * has met. The epoch only rises, so that covers each link. If it fails, the descent may have read
 * blocks that were free or another's; a tool that looks for races must not see that.
 */
static __always_inline int walk_peek(struct walk *walk, u32 branch, bool side, u32 *link)
{
	struct karena_tree_node *node = heap_at(&walk->map, branch);
	u32 left = link_of(node, 0), right = link_of(node, 1);

	*link = side ? right : left;
	if (!heap_holds(&walk->map, *link))
		return -EUCLEAN;
	return ENV_WATCHES_RACES && !epoch_covers(&walk->ctx->reader, walk->bound) ? RESTART : 0;
}

/* An edge is the path from the root to the least key, or to the greatest. */
static __always_inline bool edge_side(bool greatest, u32 depth)
{
	return greatest && depth >= SENTINELS;
}

/* Make @op the slot's descriptor, and flag its parent if that still has @update. */
bool op_begin(struct walk *walk, const struct structure *tree, struct op *op, u64 update);
/* Carry a flagged operation to its end. True if it took effect. */
bool op_complete(struct walk *walk, const struct op *op);
/* The owner's last step, once op_complete() has told it the outcome. */
void op_end(struct heap_ctx *ctx, const struct structure *tree, const struct op *op, bool done);
/* Complete the operation that wrote @update. RESTART if the walk's bound was too low to try. */
int op_help(struct walk *walk, u64 update);
/* Is the operation that wrote @update still its slot's latest? */
bool op_is_current(const struct walk *walk, u64 update);

#endif /* KARENA_CORE_TREE_NODE_H */
