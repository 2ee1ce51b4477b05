// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* A tree as a whole: its beginning, its end, and its size. */
#include "tree_node.h"

/*
 * Each change retires a leaf, and each context keeps a threshold's worth of retired
 * blocks and a cache of every size. Invariant: with large leaves, all that together
 * is a small part of the heap. A heap that is too small for this gets small leaves only.
 */
u32 tree_leaf_pairs(const struct heap *heap, enum karena_tree_form form)
{
	const struct karena_heap_geometry *geometry = &heap->geometry;
	/* All but the first of the kernel's slots are CPUs'. */
	u64 kept = (u64)(max_t(u32, geometry->kernel_slots, 9) - 1) *
		   max_t(u32, geometry->retire_threshold, 64);

	if (form == KARENA_TREE_CLASSIC)
		return 1;
	return pairs_in(form, geometry->bytes >= 2 * kept * LEAF_LARGE ? LEAF_LARGE : LEAF_SMALL);
}

int tree_format(const struct structure *tree, struct heap_ctx *ctx)
{
	u32 class = lasting_class(branch_bytes(tree->form));
	int root = alloc_block(ctx, class), leaf;
	struct karena_tree_node *node;

	if (root < 0)
		return root;
	leaf = alloc_block(ctx, class);
	if (leaf < 0) {
		free_block(ctx, root, class);
		return leaf;
	}
	node = heap_at(&ctx->map, leaf);
	epoch_stamp(ctx, &node->head, CLEAN);
	set_pivot(tree->form, node, key_max(tree->form));

	node = heap_at(&ctx->map, root);
	epoch_stamp(ctx, &node->head, CLEAN);
	set_pivot(tree->form, node, key_max(tree->form));
	WRITE_ONCE(node->child[0], leaf | LEAF);
	WRITE_ONCE(node->child[1], 0);
	WRITE_ONCE(tree->root->tree.node, root);
	return 0;
}

void tree_destroy(const struct structure *tree, struct heap_ctx *ctx)
{
	u32 links[MAX_BRANCHES + 2], waiting = 0;
	/* No honest tree has more nodes. */
	u32 left = ctx->map.span / (sizeof(struct karena_tree_node) / 8);

	links[waiting++] = READ_ONCE(tree->root->tree.node);
	WRITE_ONCE(tree->root->tree.node, 0);
	while (waiting && left--) {
		u32 link = links[--waiting], ref = link & ~LEAF;
		struct karena_tree_node *node;

		/* This also passes over the root's right link, which is none. */
		if (alloc_class_of(ctx->heap, ref) < 0)
			continue;
		node = heap_at(&ctx->map, ref);
		if (!(link & LEAF) && waiting + 2 <= ARRAY_SIZE(links)) {
			links[waiting++] = READ_ONCE(node->child[1]);
			links[waiting++] = READ_ONCE(node->child[0]);
		}
		free_any(ctx, ref);
		if (!(left % 1024))
			env_yield();
	}
}

u64 tree_count(const struct structure *tree)
{
	u64 deletes = structure_sum(tree, COUNT_TREE_DELETES);

	return max_t(s64, structure_sum(tree, COUNT_ADDED) - deletes, 0);
}
