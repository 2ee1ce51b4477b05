// SPDX-License-Identifier: GPL-2.0
/* The tree's kfuncs; bpf/karena/tree.bpf.h describes them. */
#include "call.h"
#include "core/tree.h"

static int nearest(u64 tree, u64 key, bool up, struct karena_pair *pair)
{
	struct karena_call call;

	return call_begin(&call, tree, KARENA_KIND_TREE) ?:
							   call_end(&call,
								    tree_nearest(&call.structure->core, call.ctx, key, up, pair));
}

static int pop(u64 tree, bool greatest, struct karena_pair *pair)
{
	struct karena_call call;

	return call_begin(&call, tree, KARENA_KIND_TREE) ?:
		       call_end(&call, tree_pop(&call.structure->core, call.ctx, greatest, pair));
}

__bpf_kfunc_start_defs();

__bpf_kfunc int bpf_karena_tree_insert(u64 tree, u64 key, u64 value)
{
	struct karena_call call;

	return store_begin(&call, tree, KARENA_KIND_TREE) ?:
		       store_end(&call, tree_insert(&call.structure->core, call.ctx, key, value));
}

__bpf_kfunc int bpf_karena_tree_update(u64 tree, u64 key, u64 value, u32 flags)
{
	struct karena_call call;

	return store_begin(&call, tree, KARENA_KIND_TREE) ?:
							    store_end(&call,
								      tree_update(&call.structure->core, call.ctx, key, value, flags));
}

__bpf_kfunc int bpf_karena_tree_delete(u64 tree, u64 key, u64 *value__nullable)
{
	struct karena_call call;

	return call_begin(&call, tree, KARENA_KIND_TREE) ?:
							   call_end(&call,
								    tree_delete(&call.structure->core, call.ctx, key, value__nullable));
}

__bpf_kfunc int bpf_karena_tree_lookup(u64 tree, u64 key, u64 *value__nullable)
{
	struct karena_call call;

	return call_begin(&call, tree, KARENA_KIND_TREE) ?:
							   call_end(&call,
								    tree_lookup(&call.structure->core, call.ctx, key, value__nullable));
}

__bpf_kfunc int bpf_karena_tree_floor(u64 tree, u64 key, struct karena_pair *pair)
{
	return nearest(tree, key, false, pair);
}

__bpf_kfunc int bpf_karena_tree_ceil(u64 tree, u64 key, struct karena_pair *pair)
{
	return nearest(tree, key, true, pair);
}

__bpf_kfunc int bpf_karena_tree_min(u64 tree, struct karena_pair *pair)
{
	return nearest(tree, 0, true, pair);
}

__bpf_kfunc int bpf_karena_tree_max(u64 tree, struct karena_pair *pair)
{
	return nearest(tree, U64_MAX, false, pair);
}

__bpf_kfunc int bpf_karena_tree_pop_min(u64 tree, struct karena_pair *pair)
{
	return pop(tree, false, pair);
}

__bpf_kfunc int bpf_karena_tree_pop_max(u64 tree, struct karena_pair *pair)
{
	return pop(tree, true, pair);
}

__bpf_kfunc int bpf_karena_tree_range(u64 tree, u64 first, u64 last, void *pairs, u32 pairs__sz)
{
	u32 most = min_t(u32, pairs__sz / sizeof(struct karena_pair), KARENA_TREE_MAX_RANGE);
	struct karena_call call;

	if (!most)
		return -EINVAL;
	return call_begin(&call, tree, KARENA_KIND_TREE) ?:
		       call_end(&call, tree_range(&call.structure->core, call.ctx, first, last,
						  pairs, most));
}

__bpf_kfunc s64 bpf_karena_tree_count(u64 tree)
{
	const struct karena_structure *found = karena_structure_find(tree, KARENA_KIND_TREE);

	return found ? (s64)tree_count(&found->core) : karena_handle_error(tree);
}

__bpf_kfunc_end_defs();
