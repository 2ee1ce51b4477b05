/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* What the tree's files share: nodes, update words, descriptors, and walks. */
#ifndef KARENA_CORE_TREE_NODE_H
#define KARENA_CORE_TREE_NODE_H

#include "alloc.h"
#include "epoch.h"
#include "tree.h"

#define LEAF 1
#define NODE_CLASS alloc_class(sizeof(struct karena_tree_node))
/* The root, the sentinel branch, and one branch for each bit of a key. */
#define MAX_BRANCHES 66

/* Not an error: the walk must start again. Never leaves the tree's files. */
#define RESTART 1

/* An update word: a descriptor's serial number, its slot, and one of these. */
enum node_state {
	CLEAN,
	IFLAG,
	DFLAG,
	MARK,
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
	/* An insert above a branch, of a key below all of that branch's, or above. */
	OP_GRAFT_BELOW,
	OP_GRAFT_ABOVE,
};

/* How far the owner has got, for tree_recover(). */
enum op_stage {
	STAGE_IDLE,
	STAGE_POSTED,
	STAGE_FLAGGED
};

/* A private copy of a descriptor: replace @old, which is @parent's child on @side. */
struct op {
	u64 id;
	u64 expected;
	enum op_kind kind;
	u32 root;
	u32 parent;
	u32 side;
	u32 old;
	u32 replacement;
};

/* One operation's way through a tree. */
struct walk {
	struct heap_map map;
	struct heap_ctx *ctx;
	u64 bound;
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

/* The low bits in which the keys under a branch may differ. */
static __always_inline u64 branch_bits(u64 pivot)
{
	return pivot ^ (pivot + 1);
}

static __always_inline bool branch_covers(u64 pivot, u64 key)
{
	return !((key ^ pivot) & ~branch_bits(pivot));
}

/* Ends with walk_end(), whatever it returns. */
static __always_inline int walk_begin(struct walk *walk, const struct structure *tree,
				      struct heap_ctx *ctx)
{
	walk->map = ctx->map;
	walk->ctx = ctx;
	walk->root = READ_ONCE(tree->root->tree.node);
	walk->bound = epoch_op_enter(ctx);
	return heap_holds(&walk->map, walk->root) ? 0 : -EUCLEAN;
}

static __always_inline void walk_end(struct walk *walk)
{
	epoch_exit(&walk->ctx->reader);
}

/* Are the nodes that the walk has just learnt of safe to use? If not, RESTART. */
static __always_inline int walk_check(struct walk *walk)
{
	if (epoch_op_covers(walk->ctx, walk->bound))
		return 0;
	walk->bound = epoch_extend(&walk->ctx->reader);
	return RESTART;
}

/* Read a link. Only if this returns 0 may it be followed. */
static __always_inline int walk_child(struct walk *walk, struct karena_tree_node *node, bool side,
				      u32 *link)
{
	/* Pairs with the CAS in op_complete(): the child is filled in. */
	*link = smp_load_acquire(&node->child[side]);
	return heap_holds(&walk->map, *link) ? walk_check(walk) : -EUCLEAN;
}

/* Make @op the slot's descriptor, and flag its parent if that still has @update. */
bool op_begin(struct walk *walk, const struct structure *tree, struct op *op, u64 update, u32 leaf);
/* Carry a flagged operation to its end. True if it took effect. */
bool op_complete(struct walk *walk, const struct op *op);
/* The owner's last step, once op_complete() has told it the outcome. */
void op_end(struct heap_ctx *ctx, const struct structure *tree, const struct op *op, u32 leaf,
	    bool done);
/* Complete the operation that wrote @update. RESTART if the walk's bound was too low to try. */
int op_help(struct walk *walk, u64 update);
/* Is the operation that wrote @update still its slot's latest? */
bool op_is_current(const struct walk *walk, u64 update);

#endif /* KARENA_CORE_TREE_NODE_H */
