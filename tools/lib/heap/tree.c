// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Trees, with keys of 64 and of 128 bits. */
#include <karena/tree.h>
#include <karena/tree128.h>
#include <limits.h>

#include "core/heap/tree.h"
#include "internal.h"

struct karena_tree {
	struct karena_structure base;
};

struct karena_tree128 {
	struct karena_structure base;
};

/* Call @function of core/ on @tree, in the calling thread's context. */
#define CALL_TREE(tree, function, ...) \
	WITH_STRUCTURE(&(tree)->base, function(&(tree)->base.core, ctx, __VA_ARGS__))
#define STORE_IN_TREE(tree, function, ...) \
	STORE_WITH_CTX(&(tree)->base, function(&(tree)->base.core, ctx, __VA_ARGS__))

/* So that a count of pairs fits the result. */
static u32 room_for(size_t most)
{
	return min_t(size_t, most, INT_MAX / 4);
}

static u64 count_keys(const struct karena_structure *tree)
{
	u64 count = tree_count(&tree->core);

	return lease_has_held(&tree->lease) ? count : 0;
}

/* Programs that call this symbol may share their trees with ones that know no other form. */
#undef karena_tree__open
struct karena_tree *karena_tree__open(struct karena_heap *heap, const char *name,
				      const struct karena_structure_opts *opts)
{
	return (struct karena_tree *)structure_open_tree(heap, name, KARENA_TREE_CLASSIC, opts);
}

struct karena_tree *karena_tree__open_v2(struct karena_heap *heap, const char *name,
					 const struct karena_structure_opts *opts)
{
	return (struct karena_tree *)structure_open_tree(heap, name, KARENA_TREE_FAST, opts);
}

struct karena_tree *karena_tree__open_v3(struct karena_heap *heap, const char *name,
					 const struct karena_structure_opts *opts)
{
	if (heap->core.geometry.classic)
		return karena_tree__open(heap, name, opts);
	return karena_tree__open_v2(heap, name, opts);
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
	return STORE_IN_TREE(tree, tree_insert, key, value);
}

int karena_tree__update(struct karena_tree *tree, __u64 key, __u64 value, __u32 flags)
{
	return STORE_IN_TREE(tree, tree_update, key, value, flags);
}

int karena_tree__add(struct karena_tree *tree, __u64 key, __u64 delta, __u64 *old)
{
	return STORE_IN_TREE(tree, tree_add, key, delta, old);
}

int karena_tree__compare_exchange(struct karena_tree *tree, __u64 key, __u64 *expected,
				  __u64 desired)
{
	return STORE_IN_TREE(tree, tree_compare_exchange, key, expected, desired);
}

int karena_tree__delete(struct karena_tree *tree, __u64 key, __u64 *value)
{
	return CALL_TREE(tree, tree_delete, key, value);
}

int karena_tree__delete_if(struct karena_tree *tree, __u64 key, __u64 expected)
{
	return CALL_TREE(tree, tree_delete_if, key, expected);
}

int karena_tree__lookup(struct karena_tree *tree, __u64 key, __u64 *value)
{
	return CALL_TREE(tree, tree_lookup, key, value);
}

int karena_tree__floor(struct karena_tree *tree, __u64 key, struct karena_pair *pair)
{
	return CALL_TREE(tree, tree_nearest, key, false, pair);
}

int karena_tree__ceil(struct karena_tree *tree, __u64 key, struct karena_pair *pair)
{
	return CALL_TREE(tree, tree_nearest, key, true, pair);
}

int karena_tree__min(struct karena_tree *tree, struct karena_pair *pair)
{
	return CALL_TREE(tree, tree_end, false, pair);
}

int karena_tree__max(struct karena_tree *tree, struct karena_pair *pair)
{
	return CALL_TREE(tree, tree_end, true, pair);
}

int karena_tree__pop_min(struct karena_tree *tree, struct karena_pair *pair)
{
	return CALL_TREE(tree, tree_pop, false, pair);
}

int karena_tree__pop_max(struct karena_tree *tree, struct karena_pair *pair)
{
	return CALL_TREE(tree, tree_pop, true, pair);
}

int karena_tree__pop_below(struct karena_tree *tree, __u64 bound, struct karena_pair *pairs,
			   size_t most)
{
	if (!most)
		return -EINVAL;
	return CALL_TREE(tree, tree_pop_below, bound, pairs, room_for(most));
}

int karena_tree__range(struct karena_tree *tree, __u64 first, __u64 last, struct karena_pair *pairs,
		       size_t most)
{
	if (!most)
		return -EINVAL;
	return CALL_TREE(tree, tree_range, first, last, pairs, room_for(most));
}

__u64 karena_tree__count(const struct karena_tree *tree)
{
	return count_keys(&tree->base);
}

struct karena_tree128 *karena_tree128__open(struct karena_heap *heap, const char *name,
					    const struct karena_structure_opts *opts)
{
	return (struct karena_tree128 *)structure_open_tree(heap, name, KARENA_TREE_WIDE, opts);
}

__u64 karena_tree128__handle(const struct karena_tree128 *tree)
{
	return tree->base.info.handle;
}

struct karena_structure *karena_tree128__structure(struct karena_tree128 *tree)
{
	return &tree->base;
}

int karena_tree128__insert(struct karena_tree128 *tree, const struct karena_key128 *key,
			   __u64 value)
{
	return STORE_IN_TREE(tree, tree_insert, tree_key128(key), value);
}

int karena_tree128__update(struct karena_tree128 *tree, const struct karena_key128 *key,
			   __u64 value, __u32 flags)
{
	return STORE_IN_TREE(tree, tree_update, tree_key128(key), value, flags);
}

int karena_tree128__add(struct karena_tree128 *tree, const struct karena_key128 *key, __u64 delta,
			__u64 *old)
{
	return STORE_IN_TREE(tree, tree_add, tree_key128(key), delta, old);
}

int karena_tree128__compare_exchange(struct karena_tree128 *tree, const struct karena_key128 *key,
				     __u64 *expected, __u64 desired)
{
	return STORE_IN_TREE(tree, tree_compare_exchange, tree_key128(key), expected, desired);
}

int karena_tree128__delete(struct karena_tree128 *tree, const struct karena_key128 *key,
			   __u64 *value)
{
	return CALL_TREE(tree, tree_delete, tree_key128(key), value);
}

int karena_tree128__delete_if(struct karena_tree128 *tree, const struct karena_key128 *key,
			      __u64 expected)
{
	return CALL_TREE(tree, tree_delete_if, tree_key128(key), expected);
}

int karena_tree128__lookup(struct karena_tree128 *tree, const struct karena_key128 *key,
			   __u64 *value)
{
	return CALL_TREE(tree, tree_lookup, tree_key128(key), value);
}

int karena_tree128__floor(struct karena_tree128 *tree, const struct karena_key128 *key,
			  struct karena_pair128 *pair)
{
	return CALL_TREE(tree, tree_nearest, tree_key128(key), false, pair);
}

int karena_tree128__ceil(struct karena_tree128 *tree, const struct karena_key128 *key,
			 struct karena_pair128 *pair)
{
	return CALL_TREE(tree, tree_nearest, tree_key128(key), true, pair);
}

int karena_tree128__min(struct karena_tree128 *tree, struct karena_pair128 *pair)
{
	return CALL_TREE(tree, tree_end, false, pair);
}

int karena_tree128__max(struct karena_tree128 *tree, struct karena_pair128 *pair)
{
	return CALL_TREE(tree, tree_end, true, pair);
}

int karena_tree128__pop_min(struct karena_tree128 *tree, struct karena_pair128 *pair)
{
	return CALL_TREE(tree, tree_pop, false, pair);
}

int karena_tree128__pop_max(struct karena_tree128 *tree, struct karena_pair128 *pair)
{
	return CALL_TREE(tree, tree_pop, true, pair);
}

int karena_tree128__pop_below(struct karena_tree128 *tree, const struct karena_key128 *bound,
			      struct karena_pair128 *pairs, size_t most)
{
	if (!most)
		return -EINVAL;
	return CALL_TREE(tree, tree_pop_below, tree_key128(bound), pairs, room_for(most));
}

int karena_tree128__range(struct karena_tree128 *tree, const struct karena_key128 *first,
			  const struct karena_key128 *last, struct karena_pair128 *pairs,
			  size_t most)
{
	if (!most)
		return -EINVAL;
	return CALL_TREE(tree, tree_range, tree_key128(first), tree_key128(last), pairs,
			 room_for(most));
}

__u64 karena_tree128__count(const struct karena_tree128 *tree)
{
	return count_keys(&tree->base);
}
