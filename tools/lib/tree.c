// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Trees. */
#include <karena/tree.h>
#include <limits.h>

#include "core/tree.h"
#include "heap_internal.h"

struct karena_tree {
	struct karena_structure base;
};

struct karena_tree *karena_tree__open(struct karena_heap *heap, const char *name,
				      const struct karena_structure_opts *opts)
{
	return (struct karena_tree *)structure_open(heap, name, KARENA_KIND_TREE, opts);
}

__u64 karena_tree__handle(const struct karena_tree *tree)
{
	return tree->base.info.handle;
}

struct karena_structure *karena_tree__structure(struct karena_tree *tree)
{
	return &tree->base;
}

int karena_tree__insert(struct karena_tree *tree, __u64 key, __u64 value)
{
	return STORE_WITH_CTX(&tree->base, tree_insert(&tree->base.core, ctx, key, value));
}

int karena_tree__update(struct karena_tree *tree, __u64 key, __u64 value, __u32 flags)
{
	return STORE_WITH_CTX(&tree->base, tree_update(&tree->base.core, ctx, key, value, flags));
}

int karena_tree__delete(struct karena_tree *tree, __u64 key, __u64 *value)
{
	return WITH_CTX(tree->base.heap, tree_delete(&tree->base.core, ctx, key, value));
}

int karena_tree__lookup(struct karena_tree *tree, __u64 key, __u64 *value)
{
	return WITH_CTX(tree->base.heap, tree_lookup(&tree->base.core, ctx, key, value));
}

int karena_tree__floor(struct karena_tree *tree, __u64 key, struct karena_pair *pair)
{
	return WITH_CTX(tree->base.heap, tree_nearest(&tree->base.core, ctx, key, false, pair));
}

int karena_tree__ceil(struct karena_tree *tree, __u64 key, struct karena_pair *pair)
{
	return WITH_CTX(tree->base.heap, tree_nearest(&tree->base.core, ctx, key, true, pair));
}

int karena_tree__min(struct karena_tree *tree, struct karena_pair *pair)
{
	return karena_tree__ceil(tree, 0, pair);
}

int karena_tree__max(struct karena_tree *tree, struct karena_pair *pair)
{
	return karena_tree__floor(tree, U64_MAX, pair);
}

int karena_tree__pop_min(struct karena_tree *tree, struct karena_pair *pair)
{
	return WITH_CTX(tree->base.heap, tree_pop(&tree->base.core, ctx, false, pair));
}

int karena_tree__pop_max(struct karena_tree *tree, struct karena_pair *pair)
{
	return WITH_CTX(tree->base.heap, tree_pop(&tree->base.core, ctx, true, pair));
}

int karena_tree__range(struct karena_tree *tree, __u64 first, __u64 last, struct karena_pair *pairs,
		       size_t most)
{
	if (!most)
		return -EINVAL;
	return WITH_CTX(tree->base.heap, tree_range(&tree->base.core, ctx, first, last, pairs,
						    min_t(size_t, most, INT_MAX / 2)));
}

__u64 karena_tree__count(const struct karena_tree *tree)
{
	return tree_count(&tree->base.core);
}
