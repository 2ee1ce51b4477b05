// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * The protocol by which a tree changes. The change's owner writes a descriptor, and
 * from step 2 on anyone who is in its way can carry it on, as a helper:
 *
 *	1. flag the parent: CLEAN to IFLAG or DFLAG (only the owner)
 *	2. decide: if the old child is a branch, MARK it for good, or else go to 4
 *	3. swing the parent's link to the replacement, or strike pairs in the leaf
 *	4. unflag the parent, to a CLEAN word that it has never had
 *
 * A descriptor is not allocated. Each slot has one, and an update word names it
 * by slot and serial number (Arbel-Raviv and Brown, DISC 2017). The owner reuses
 * it only after step 4, so a helper that finds another serial number has nothing
 * left to do. Hence a delete needs no memory, and no update word ever recurs.
 *
 * Pops and grafts
 * ---------------
 * A pop must also keep its key the least (say) until step 3. A lesser key that goes
 * into its leaf meets the flag or the mark. One that is grafted on further up does not:
 *
 *	    G			G
 *	    |			|		The pop of 16 flags P, or a branch
 *	    B			N		between. The graft of 0 flags G and
 *	   / \		->     / \		marks B. They share no word, so 0
 *	  P   ...	     {0}  B'		could go in, a lookup could see both
 *	 / \			 / \		0 and 16, and then the pop would
 *	{16} ...		P   ...		return 16.
 *
 * So each writes first, and then looks for the other:
 *
 *	pop				graft
 *	flags P				marks B
 *	reads the edge, root to P	reads the edge, B to the leaf
 *	B is marked: decides no		P has a pop's flag: finishes that pop
 *	else: decides yes		swings G's link to N
 *
 * With a full barrier between each write and the reads, one at least sees the other.
 * To finish a pop is to take it through steps 2 to 4. If it had decided yes, 16 is then
 * gone before 0 arrives. If not, the graft decides for it, and sees its own mark. Both
 * may be deciding at once, so the decision is one CAS.
 *
 * A pop that leaves part of its leaf has no branch to mark. Its decision goes into its
 * descriptor's verdict word, which like a marked branch lasts until the owner has read it.
 */
#include "tree_node.h"

/* A descriptor's kind word. The classic form uses nothing but the kind itself. */
#define KIND_MASK 0xff
#define KIND_STRIKE 0x100
#define KIND_REPACKS 0x200 /* only for op_end(), so a helper need not know it */
#define KIND_MORE_KEYS_SHIFT 16

static bool is_pop(enum op_kind kind)
{
	return kind == OP_POP_MIN || kind == OP_POP_MAX;
}

static bool is_delete(enum op_kind kind)
{
	return kind == OP_DELETE || is_pop(kind);
}

static u64 flag_of(const struct op *op)
{
	return op->id | (is_delete(op->kind) ? DFLAG : IFLAG);
}

/* The root's right link leads nowhere. It is set once the tree has seen a pop. */
static u32 *pops_seen(const struct walk *walk, const struct op *op)
{
	return &node_at(walk, op->root)->child[1];
}

bool op_begin(struct walk *walk, const struct structure *tree, struct op *op, u64 update)
{
	struct heap_ctx *ctx = walk->ctx;
	struct karena_tree_op *shared = &ctx->slot->op;

	op->id = ((READ_ONCE(shared->id) & -SERIAL_ONE) + SERIAL_ONE) | ctx->index << SLOT_SHIFT;
	op->root = walk->root;
	if (is_pop(op->kind) && !READ_ONCE(*pops_seen(walk, op)))
		WRITE_ONCE(*pops_seen(walk, op), 1);

	WRITE_ONCE(shared->id, op->id);
	/* A helper that sees a new field sees the new id; pairs with op_load(). */
	smp_wmb();
	WRITE_ONCE(shared->expected, op->expected);
	WRITE_ONCE(shared->kind, op->kind | (op->strike ? KIND_STRIKE : 0) |
					 (op->repacks ? KIND_REPACKS : 0) |
					 op->more_keys << KIND_MORE_KEYS_SHIFT);
	WRITE_ONCE(shared->root, op->root);
	WRITE_ONCE(shared->parent, op->parent);
	WRITE_ONCE(shared->side, op->side);
	WRITE_ONCE(shared->old, op->old);
	WRITE_ONCE(shared->replacement, op->replacement);
	WRITE_ONCE(shared->leaf, op->leaf);
	WRITE_ONCE(shared->structure, tree->index);
	WRITE_ONCE(shared->growth, op->growth);
	WRITE_ONCE(shared->verdict, flag_of(op));
	WRITE_ONCE(shared->stage, STAGE_POSTED);

	if (!try_cmpxchg(&node_at(walk, op->parent)->head.state, &update, flag_of(op))) {
		WRITE_ONCE(shared->stage, STAGE_IDLE);
		return false;
	}
	WRITE_ONCE(shared->stage, STAGE_FLAGGED);
	return true;
}

static struct karena_tree_op *descriptor_of(const struct walk *walk, u64 update)
{
	const struct heap *heap = walk->ctx->heap;
	u32 slot = (update >> SLOT_SHIFT) % TREE_MAX_SLOTS;

	return slot < heap->nr_slots && state_of(update) <= MARK ? &heap->slots[slot].op : NULL;
}

bool op_is_current(const struct walk *walk, u64 update)
{
	struct karena_tree_op *shared = descriptor_of(walk, update);

	/* If not, we then see that it has ended; pairs with the barrier in op_end(). */
	return shared && smp_load_acquire(&shared->id) == (update & ~STATE_MASK);
}

/* False if the operation is over, or is junk. */
static bool op_load(const struct walk *walk, u64 update, struct op *op)
{
	struct karena_tree_op *shared = descriptor_of(walk, update);
	u32 kind;

	if (!shared)
		return false;
	kind = READ_ONCE(shared->kind);
	op->id = update & ~STATE_MASK;
	op->expected = READ_ONCE(shared->expected);
	op->kind = kind & KIND_MASK;
	op->strike = kind & KIND_STRIKE;
	op->repacks = kind & KIND_REPACKS;
	op->more_keys = kind >> KIND_MORE_KEYS_SHIFT;
	op->root = READ_ONCE(shared->root);
	op->parent = READ_ONCE(shared->parent);
	op->side = READ_ONCE(shared->side) & 1;
	op->old = READ_ONCE(shared->old);
	op->replacement = READ_ONCE(shared->replacement);
	/* Pairs with the barrier in op_begin(). */
	smp_rmb();
	return op_is_current(walk, update) && heap_holds(&walk->map, op->root) &&
	       heap_holds(&walk->map, op->parent) && heap_holds(&walk->map, op->old);
}

/* Was there a moment, since we began, when the pop was at the end of an unmarked edge? */
static noinline bool pop_is_at_edge(struct walk *walk, const struct op *op)
{
	u32 links[MAX_BRANCHES] __uninitialized;
	bool greatest = op->kind == OP_POP_MAX;
	u32 link = op->root, depth;
	struct karena_tree_node *node;

	/*
	 * The pop's flag, whoever set it, before the reads; pairs with finish_pops(). No test can
	 * catch this, because it takes a machine on which CPUs see a store at different times.
	 */
	smp_mb();
	for (depth = 0; link != op->parent; links[depth++] = link)
		if (depth == MAX_BRANCHES || link & LEAF ||
		    walk_child(walk, node_at(walk, link), edge_side(greatest, depth), &link))
			return false;

	/* Links do not recur, so if none has changed they all held at once. */
	node = node_at(walk, op->root);
	for (u32 i = 0; i < depth; node = node_at(walk, links[i++])) {
		/* Not for a mere flag: its operation may fail for ours, and then neither gets on. */
		if (state_of(update_word(node)) >= MARK ||
		    walk_child(walk, node, edge_side(greatest, i), &link) || link != links[i])
			return false;
	}
	return true;
}

/* Step 2. One CAS decides: to our mark, or to a clean word that rules it out. */
static bool decide(struct walk *walk, const struct op *op)
{
	u64 *word = &node_at(walk, op->old)->head.state;
	u64 undecided = op->expected, verdict = op->id | MARK, seen;

	if (op->old & LEAF) {
		if (!is_pop(op->kind))
			return true;
		/* If the owner has moved on, this says no, and step 4 is long done. */
		word = &descriptor_of(walk, op->id)->verdict;
		undecided = flag_of(op);
	}
	seen = READ_ONCE(*word);
	if (seen == undecided) {
		if (is_pop(op->kind) && !pop_is_at_edge(walk, op))
			verdict = op->id;
		if (try_cmpxchg(word, &seen, verdict))
			seen = verdict;
	}
	return seen == (op->id | MARK);
}

/* Steps 3 and 4. A late helper's CAS fails at each. */
static bool swing(struct walk *walk, const struct op *op, bool decided)
{
	struct karena_tree_node *parent = node_at(walk, op->parent);
	u32 *word = &parent->child[op->side], old = op->old;
	u64 flag = flag_of(op);

	if (op->strike) {
		word = &((struct karena_tree_leaf *)node_at(walk, op->old))->live;
		old = op->expected;
	}
	if (decided)
		try_cmpxchg(word, &old, op->replacement);
	try_cmpxchg(&parent->head.state, &flag, op->id);
	return decided;
}

/* Go down the edge that the graft will cover, and bring each pop there to its end. */
static int finish_pops_once(struct walk *walk, const struct op *graft)
{
	bool side = graft->kind == OP_GRAFT_ABOVE;
	struct karena_tree_node *node;
	u32 link;
	int err;

	/* Once the graft is in, what hangs from the old branch may be long gone. */
	err = walk_child(walk, node_at(walk, graft->parent), graft->side, &link);
	if (err || link != graft->old)
		return err;

	for (u32 depth = 0; depth < MAX_BRANCHES && !err && !(link & LEAF); depth++) {
		struct op pop;
		u64 update;

		node = node_at(walk, link);
		update = update_word(node);
		if (state_of(update) == DFLAG && op_load(walk, update, &pop) && is_pop(pop.kind)) {
			u64 bound = walk->bound;

			if (walk_check(walk))
				return RESTART;
			swing(walk, &pop, decide(walk, &pop));
			/* That may have raised the bound, which a walk does not survive. */
			if (walk->bound != bound)
				return RESTART;
		}
		err = walk_child(walk, node, side, &link);
	}
	return err;
}

static void finish_pops(struct walk *walk, const struct op *graft)
{
	/* The mark, whoever made it, before the reads; pairs with pop_is_at_edge(). */
	smp_mb();
	if (!READ_ONCE(*pops_seen(walk, graft)))
		return;
	/* Each restart means that others have used up the whole of a bound's slack meanwhile. */
	for (u32 tries = 0; tries < ENV_RETRIES / 16; tries++)
		if (finish_pops_once(walk, graft) != RESTART)
			return;
}

bool op_complete(struct walk *walk, const struct op *op)
{
	bool decided = decide(walk, op);

	if (decided && op->kind >= OP_GRAFT_BELOW)
		finish_pops(walk, op);
	return swing(walk, op, decided);
}

int op_help(struct walk *walk, u64 update)
{
	struct op op;

	if (!op_load(walk, update, &op))
		return 0;
	/*
	 * Its nodes are retired only after step 4, and we met one of them since we
	 * entered; so they are ours to use if they are not too young.
	 */
	if (walk_check(walk))
		return RESTART;
	op_complete(walk, &op);
	return 0;
}

/* @branch is marked, so its links are final. */
static void retire_children(struct heap_ctx *ctx, u32 branch)
{
	struct karena_tree_node *node = heap_at(&ctx->map, branch);

	for (int side = 0; side < 2; side++) {
		u32 ref = READ_ONCE(node->child[side]) & ~LEAF;

		if (heap_holds(&ctx->map, ref))
			epoch_retire(ctx, ref);
	}
}

void op_end(struct heap_ctx *ctx, const struct structure *tree, const struct op *op, bool done)
{
	enum counter counter = op->kind == OP_UPDATE ? COUNT_TREE_UPDATES : COUNT_ADDED;

	/* First: to die after this strands its nodes, where retiring them twice would harm. */
	WRITE_ONCE(ctx->slot->op.stage, STAGE_IDLE);
	/*
	 * If helpers won every CAS, none of ours was a barrier. Step 4 must come before
	 * the epoch that epoch_retire() reads, and before the descriptor's next id.
	 */
	smp_mb__after_atomic();
	if (!done)
		return;
	if (!op->repacks)
		structure_count(tree, ctx, is_delete(op->kind) ? COUNT_TREE_DELETES : counter,
				1 + op->more_keys);
	if (op->strike)
		return;
	if (op->growth > 0)
		structure_charge(tree, op->growth);
	else if (op->growth < 0)
		structure_credit(tree, -(u32)op->growth);
	if (op->repacks && !(op->old & LEAF))
		retire_children(ctx, op->old);
	epoch_retire(ctx, op->old & ~LEAF);
	if (op->leaf)
		epoch_retire(ctx, op->leaf & ~LEAF);
}

/* Did the flag land? A change to a leaf that others have completed may leave no trace. */
static bool was_flagged(const struct walk *walk, const struct op *op)
{
	u64 update = update_word(node_at(walk, op->parent));

	/* A retired node's word is an epoch, which may look like any id. */
	return (state_of(update) != RETIRED && (update & ~STATE_MASK) == op->id) ||
	       (!(op->old & LEAF) && update_word(node_at(walk, op->old)) == (op->id | MARK));
}

void tree_recover(struct heap_ctx *heir, struct karena_slot *slot)
{
	/* Charge the tree as if it had a limit; if it has none, nobody reads the charges. */
	struct karena_structure_info info = { .index = READ_ONCE(slot->op.structure),
					      .max_bytes = 1 };
	struct op op = { .leaf = READ_ONCE(slot->op.leaf), .growth = READ_ONCE(slot->op.growth) };
	struct walk walk = { .map = heir->map, .ctx = heir };
	u32 stage = xchg(&slot->op.stage, STAGE_IDLE);
	struct structure tree;

	if (stage == STAGE_IDLE || info.index >= heir->heap->geometry.max_structures ||
	    (op.leaf && !heap_holds(&walk.map, op.leaf)))
		return;
	structure_attach(&tree, heir->heap, &info);

	walk.bound = epoch_enter(&heir->reader);
	if (op_load(&walk, READ_ONCE(slot->op.id), &op) &&
	    (stage == STAGE_FLAGGED || was_flagged(&walk, &op)))
		op_end(heir, &tree, &op, op_complete(&walk, &op));
	walk_end(&walk, 0);
}
