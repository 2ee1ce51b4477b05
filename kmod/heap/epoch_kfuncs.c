// SPDX-License-Identifier: GPL-2.0
/* The kfuncs for programs' own structures; bpf/karena/epoch.bpf.h describes them. */
#include "call.h"
#include "core/heap/block.h"
#include "core/heap/epoch.h"

/* Each CPU begins at guards of its own, so that their cache lines stay with it. */
static struct bpf_karena_guard *guard_take(struct karena_heap *heap)
{
	u32 count = heap->core.geometry.guards, i = raw_smp_processor_id() * KARENA_LEVELS;

	for (u32 left = count; left; left--, i++) {
		struct bpf_karena_guard *guard;

		if (i >= count)
			i = 0;
		guard = &heap->guards[i];
		if (READ_ONCE(guard->busy) || xchg_acquire(&guard->busy, 1))
			continue;
		/* Only now, so that polls need not look at guards that nobody has used. */
		if (unlikely(!guard->heap)) {
			epoch_reader_init(&guard->reader, &heap->core, i);
			guard->heap = heap;
		}
		return guard;
	}
	env_fetch_add(&heap->core.header->guard_failures, 1);
	return NULL;
}

/* Run @op in a context of the heap. */
static __always_inline int with_heap(u64 handle, int (*op)(struct heap_ctx *, u64), u64 arg)
{
	struct karena_heap *heap = karena_heap_find(handle);
	struct heap_ctx *ctx;
	int ret;

	if (!heap)
		return karena_handle_error(handle);
	ctx = karena_ctx_get(heap->cpus);
	if (!ctx)
		return -EAGAIN;
	ret = op(ctx, arg);
	karena_ctx_put(ctx);
	return ret;
}

static int poll_op(struct heap_ctx *ctx, u64 unused)
{
	return epoch_poll(ctx);
}

__bpf_kfunc_start_defs();

__bpf_kfunc s64 bpf_karena_heap_alloc(u64 heap, u32 size)
{
	struct karena_heap *found = karena_heap_find(heap);
	struct heap_ctx *ctx;
	u64 address = 0;
	int err;

	if (!found)
		return karena_handle_error(heap);
	ctx = karena_ctx_get(found->cpus);
	if (!ctx)
		return -EAGAIN;
	err = block_alloc(ctx, size, &address);
	if (err)
		counter_add(&ctx->slot->alloc_failures, 1);
	karena_ctx_put(ctx);
	if (err == -ENOMEM)
		karena_sweep_hurry(found);
	return err ? err : (s64)address;
}

__bpf_kfunc int bpf_karena_heap_free(u64 heap, u64 address)
{
	return with_heap(heap, block_free, address);
}

__bpf_kfunc struct bpf_karena_guard *bpf_karena_epoch_enter(u64 heap)
{
	struct karena_heap *found = karena_heap_find(heap);
	struct bpf_karena_guard *guard = found ? guard_take(found) : NULL;

	if (guard) {
		karena_who_set(&guard->who);
		guard->bound = epoch_enter(&guard->reader);
	}
	return guard;
}

__bpf_kfunc int bpf_karena_epoch_protect(struct bpf_karena_guard *guard)
{
	return epoch_protect(&guard->reader, &guard->bound);
}

__bpf_kfunc void bpf_karena_epoch_exit(struct bpf_karena_guard *guard)
{
	epoch_exit(&guard->reader);
	/* Pairs with the acquire in guard_take(). */
	smp_store_release(&guard->busy, 0);
}

__bpf_kfunc int bpf_karena_epoch_retire(u64 heap, u64 address)
{
	return with_heap(heap, block_retire, address);
}

__bpf_kfunc int bpf_karena_epoch_poll(u64 heap)
{
	return with_heap(heap, poll_op, 0);
}

__bpf_kfunc s64 bpf_karena_epoch_current(u64 heap)
{
	const struct karena_heap *found = karena_heap_find(heap);

	return found ? (s64)epoch_current(&found->core) : karena_handle_error(heap);
}

__bpf_kfunc s64 bpf_karena_epoch_pending(u64 heap)
{
	const struct karena_heap *found = karena_heap_find(heap);

	return found ? (s64)epoch_pending(&found->core) : karena_handle_error(heap);
}

__bpf_kfunc int bpf_karena_epoch_stall(u64 heap, u32 from, struct karena_stall *stall)
{
	const struct karena_heap *found = karena_heap_find(heap);

	return found ? karena_stall_next(found, from, stall) : karena_handle_error(heap);
}

__bpf_kfunc_end_defs();
