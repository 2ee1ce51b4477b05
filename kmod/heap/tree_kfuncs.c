// SPDX-License-Identifier: GPL-2.0
/* The tree's kfuncs; bpf/karena/tree.bpf.h and tree128.bpf.h describe them. */
#include "call.h"
#include "core/heap/tree.h"

static __always_inline int check_width(const struct karena_structure *found, u64 handle, u32 bits)
{
	if (likely((found->core.form == KARENA_TREE_WIDE) == (bits == 128)))
		return 0;
	karena_handle_count_bad(handle);
	return -EINVAL;
}

/* Call @function of core/ on the tree that @handle names, if its keys have @bits bits. */
#define BETWEEN(begin, end, handle, bits, function, ...)                                      \
	({                                                                                    \
		struct karena_call call;                                                      \
		int ret = begin(&call, handle, KARENA_KIND_TREE);                             \
                                                                                              \
		if (likely(!ret)) {                                                           \
			ret = check_width(call.structure, handle, bits);                      \
			if (likely(!ret))                                                     \
				ret = function(&call.structure->core, call.ctx, __VA_ARGS__); \
			ret = end(&call, ret);                                                \
		}                                                                             \
		ret;                                                                          \
	})

#define CALL_TREE(...) BETWEEN(call_begin, call_end, __VA_ARGS__)
#define STORE_IN_TREE(...) BETWEEN(store_begin, store_end, __VA_ARGS__)

/* How many pairs one call may put in a buffer of @size bytes. */
static u32 room_for(u32 size, u32 pair_size)
{
	return min_t(u32, size / pair_size, KARENA_TREE_MAX_RANGE);
}

static s64 count_keys(u64 tree, u32 bits)
{
	const struct karena_structure *found = karena_structure_find(tree, KARENA_KIND_TREE);

	if (!found)
		return karena_handle_error(tree);
	if (check_width(found, tree, bits))
		return -EINVAL;
	return tree_count(&found->core);
}

__bpf_kfunc_start_defs();

__bpf_kfunc int bpf_karena_tree_insert(u64 tree, u64 key, u64 value)
{
	return STORE_IN_TREE(tree, 64, tree_insert, key, value);
}

__bpf_kfunc int bpf_karena_tree_update(u64 tree, u64 key, u64 value, u32 flags)
{
	return STORE_IN_TREE(tree, 64, tree_update, key, value, flags);
}

__bpf_kfunc int bpf_karena_tree_add(u64 tree, u64 key, u64 delta, u64 *old__nullable)
{
	return STORE_IN_TREE(tree, 64, tree_add, key, delta, old__nullable);
}

__bpf_kfunc int bpf_karena_tree_compare_exchange(u64 tree, u64 key, u64 *expected, u64 desired)
{
	return STORE_IN_TREE(tree, 64, tree_compare_exchange, key, expected, desired);
}

__bpf_kfunc int bpf_karena_tree_delete(u64 tree, u64 key, u64 *value__nullable)
{
	return CALL_TREE(tree, 64, tree_delete, key, value__nullable);
}

__bpf_kfunc int bpf_karena_tree_delete_if(u64 tree, u64 key, u64 expected)
{
	return CALL_TREE(tree, 64, tree_delete_if, key, expected);
}

__bpf_kfunc int bpf_karena_tree_lookup(u64 tree, u64 key, u64 *value__nullable)
{
	return CALL_TREE(tree, 64, tree_lookup, key, value__nullable);
}

__bpf_kfunc int bpf_karena_tree_floor(u64 tree, u64 key, struct karena_pair *pair)
{
	return CALL_TREE(tree, 64, tree_nearest, key, false, pair);
}

__bpf_kfunc int bpf_karena_tree_ceil(u64 tree, u64 key, struct karena_pair *pair)
{
	return CALL_TREE(tree, 64, tree_nearest, key, true, pair);
}

__bpf_kfunc int bpf_karena_tree_min(u64 tree, struct karena_pair *pair)
{
	return CALL_TREE(tree, 64, tree_end, false, pair);
}

__bpf_kfunc int bpf_karena_tree_max(u64 tree, struct karena_pair *pair)
{
	return CALL_TREE(tree, 64, tree_end, true, pair);
}

__bpf_kfunc int bpf_karena_tree_pop_min(u64 tree, struct karena_pair *pair)
{
	return CALL_TREE(tree, 64, tree_pop, false, pair);
}

__bpf_kfunc int bpf_karena_tree_pop_max(u64 tree, struct karena_pair *pair)
{
	return CALL_TREE(tree, 64, tree_pop, true, pair);
}

__bpf_kfunc int bpf_karena_tree_pop_below(u64 tree, u64 bound, void *pairs, u32 pairs__sz)
{
	u32 most = room_for(pairs__sz, sizeof(struct karena_pair));

	if (!most)
		return -EINVAL;
	return CALL_TREE(tree, 64, tree_pop_below, bound, pairs, most);
}

__bpf_kfunc int bpf_karena_tree_range(u64 tree, u64 first, u64 last, void *pairs, u32 pairs__sz)
{
	u32 most = room_for(pairs__sz, sizeof(struct karena_pair));

	if (!most)
		return -EINVAL;
	return CALL_TREE(tree, 64, tree_range, first, last, pairs, most);
}

__bpf_kfunc s64 bpf_karena_tree_count(u64 tree)
{
	return count_keys(tree, 64);
}

__bpf_kfunc int bpf_karena_tree128_insert(u64 tree, const struct karena_key128 *key, u64 value)
{
	return STORE_IN_TREE(tree, 128, tree_insert, tree_key128(key), value);
}

__bpf_kfunc int bpf_karena_tree128_update(u64 tree, const struct karena_key128 *key, u64 value,
					  u32 flags)
{
	return STORE_IN_TREE(tree, 128, tree_update, tree_key128(key), value, flags);
}

__bpf_kfunc int bpf_karena_tree128_add(u64 tree, const struct karena_key128 *key, u64 delta,
				       u64 *old__nullable)
{
	return STORE_IN_TREE(tree, 128, tree_add, tree_key128(key), delta, old__nullable);
}

__bpf_kfunc int bpf_karena_tree128_compare_exchange(u64 tree, const struct karena_key128 *key,
						    u64 *expected, u64 desired)
{
	return STORE_IN_TREE(tree, 128, tree_compare_exchange, tree_key128(key), expected, desired);
}

__bpf_kfunc int bpf_karena_tree128_delete(u64 tree, const struct karena_key128 *key,
					  u64 *value__nullable)
{
	return CALL_TREE(tree, 128, tree_delete, tree_key128(key), value__nullable);
}

__bpf_kfunc int bpf_karena_tree128_delete_if(u64 tree, const struct karena_key128 *key,
					     u64 expected)
{
	return CALL_TREE(tree, 128, tree_delete_if, tree_key128(key), expected);
}

__bpf_kfunc int bpf_karena_tree128_lookup(u64 tree, const struct karena_key128 *key,
					  u64 *value__nullable)
{
	return CALL_TREE(tree, 128, tree_lookup, tree_key128(key), value__nullable);
}

__bpf_kfunc int bpf_karena_tree128_floor(u64 tree, const struct karena_key128 *key,
					 struct karena_pair128 *pair)
{
	return CALL_TREE(tree, 128, tree_nearest, tree_key128(key), false, pair);
}

__bpf_kfunc int bpf_karena_tree128_ceil(u64 tree, const struct karena_key128 *key,
					struct karena_pair128 *pair)
{
	return CALL_TREE(tree, 128, tree_nearest, tree_key128(key), true, pair);
}

__bpf_kfunc int bpf_karena_tree128_min(u64 tree, struct karena_pair128 *pair)
{
	return CALL_TREE(tree, 128, tree_end, false, pair);
}

__bpf_kfunc int bpf_karena_tree128_max(u64 tree, struct karena_pair128 *pair)
{
	return CALL_TREE(tree, 128, tree_end, true, pair);
}

__bpf_kfunc int bpf_karena_tree128_pop_min(u64 tree, struct karena_pair128 *pair)
{
	return CALL_TREE(tree, 128, tree_pop, false, pair);
}

__bpf_kfunc int bpf_karena_tree128_pop_max(u64 tree, struct karena_pair128 *pair)
{
	return CALL_TREE(tree, 128, tree_pop, true, pair);
}

__bpf_kfunc int bpf_karena_tree128_pop_below(u64 tree, const struct karena_key128 *bound,
					     void *pairs, u32 pairs__sz)
{
	u32 most = room_for(pairs__sz, sizeof(struct karena_pair128));

	if (!most)
		return -EINVAL;
	return CALL_TREE(tree, 128, tree_pop_below, tree_key128(bound), pairs, most);
}

__bpf_kfunc int bpf_karena_tree128_range(u64 tree, const struct karena_key128 *first,
					 const struct karena_key128 *last, void *pairs,
					 u32 pairs__sz)
{
	u32 most = room_for(pairs__sz, sizeof(struct karena_pair128));

	if (!most)
		return -EINVAL;
	return CALL_TREE(tree, 128, tree_range, tree_key128(first), tree_key128(last), pairs, most);
}

__bpf_kfunc s64 bpf_karena_tree128_count(u64 tree)
{
	return count_keys(tree, 128);
}

__bpf_kfunc_end_defs();
