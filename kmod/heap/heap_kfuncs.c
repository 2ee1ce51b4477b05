// SPDX-License-Identifier: GPL-2.0
/* The kfuncs for heaps and for any structure; bpf/karena/heap.bpf.h describes them. */
#include <linux/sched/signal.h>

#include "call.h"

/* A queue, tree or intern store, or an ERR_PTR(). */
static struct karena_structure *any_structure(u64 handle)
{
	struct karena_handle *found = karena_handle_find_any(handle);

	if (!found || found->kind < KARENA_KIND_QUEUE) {
		karena_handle_count_bad(handle);
		return ERR_PTR(found ? -EINVAL : -ENOENT);
	}
	return container_of(found, struct karena_structure, handle);
}

__bpf_kfunc_start_defs();

__bpf_kfunc s64 bpf_karena_heap_find(const char *name__str)
{
	return karena_object_find(KARENA_KIND_HEAP, name__str);
}

__bpf_kfunc s64 bpf_karena_structure_find(u64 heap, const char *name__str)
{
	const struct karena_heap *found = karena_heap_find(heap);
	const struct karena_structure *structure;

	if (!found)
		return karena_handle_error(heap);
	structure = karena_structure_named(found, name__str);
	return structure ? (s64)structure->info.handle : -ENOENT;
}

__bpf_kfunc int bpf_karena_kind(u64 handle)
{
	const struct karena_handle *found = karena_handle_find_any(handle);

	return found ? (int)found->kind : -ENOENT;
}

__bpf_kfunc int bpf_karena_heap_check_arena(u64 heap, void *p__map)
{
	const struct karena_heap *found = karena_heap_find(heap);

	if (!found)
		return karena_handle_error(heap);
	return found->arena.file->private_data == p__map ? 0 : -EXDEV;
}

__bpf_kfunc int bpf_karena_heap_stats(u64 heap, void *stats, u32 stats__sz)
{
	const struct karena_heap *found = karena_heap_find(heap);
	struct karena_heap_stats result;

	if (!found)
		return karena_handle_error(heap);
	heap_stats(&found->core, &result);
	return karena_result(stats, stats__sz, &result, sizeof(result));
}

__bpf_kfunc int bpf_karena_structure_stats(u64 structure, void *stats, u32 stats__sz)
{
	const struct karena_structure *found = any_structure(structure);
	struct karena_stats result;

	if (IS_ERR(found))
		return PTR_ERR(found);
	structure_stats(&found->core, &result);
	return karena_result(stats, stats__sz, &result, sizeof(result));
}

__bpf_kfunc int bpf_karena_structure_reset_stats(u64 structure)
{
	const struct karena_structure *found = any_structure(structure);

	if (!IS_ERR(found))
		structure_reset_stats(&found->core);
	return PTR_ERR_OR_ZERO(found);
}

__bpf_kfunc int bpf_karena_structure_verify(u64 structure)
{
	const struct karena_structure *found = any_structure(structure);
	struct cursor cursor = {};
	int ret = IS_ERR(found) ? PTR_ERR(found) : 1;

	while (ret > 0) {
		struct heap_ctx *ctx = karena_ctx_get(found->cpus);

		if (!ctx)
			return -EAGAIN;
		ret = structure_verify_step(&found->core, ctx, &cursor);
		karena_ctx_put(ctx);
		if (fatal_signal_pending(current))
			return -EINTR;
		cond_resched();
	}
	return ret;
}

__bpf_kfunc_end_defs();
