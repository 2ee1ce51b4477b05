// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Sections and retiring, for programs' own structures. */
#include <karena/epoch.h>

#include "core/heap/block.h"
#include "core/heap/epoch.h"
#include "internal.h"

int karena_epoch__register(struct karena_heap *heap)
{
	return thread_ctx(heap) ? 0 : -errno;
}

int karena_epoch__unregister(struct karena_heap *heap)
{
	return thread_release(heap);
}

static __always_inline int enter(struct heap_ctx *ctx, struct karena_guard *guard)
{
	guard->bound = epoch_enter_lingering(&ctx->reader);
	guard->reader = &ctx->reader;
	return 0;
}

static noinline int enter_slow(struct karena_heap *heap, struct karena_guard *guard)
{
	struct heap_ctx *ctx = thread_find(heap);

	return ctx ? enter(ctx, guard) : -errno;
}

/* With no call on the common path, it saves no register for the barrier to wait on. */
int karena_epoch__enter(struct karena_heap *heap, struct karena_guard *guard)
{
	if (unlikely(recent_ctx.serial != heap->serial))
		return enter_slow(heap, guard);
	return enter(recent_ctx.ctx, guard);
}

void karena_epoch__exit(struct karena_guard *guard)
{
	epoch_exit_lingering(guard->reader);
}

int karena_epoch__protect(struct karena_guard *guard)
{
	if (unlikely(section_is_inherited(guard->reader)))
		return fail_inherited_section();
	return epoch_protect(guard->reader, &guard->bound);
}

int karena_epoch__retire(struct karena_heap *heap, void *block)
{
	return WITH_CTX(heap, block_retire(ctx, karena_heap__address(heap, block)));
}

int karena_epoch__poll(struct karena_heap *heap)
{
	int freed = WITH_CTX(heap, (int)epoch_poll(ctx));

	/* Outside the call, since the caller's functions may make calls of their own. */
	return freed < 0 ? freed : freed + (int)own_objects_poll(heap, thread_ctx(heap));
}

__u64 karena_epoch__current(const struct karena_heap *heap)
{
	return epoch_current(&heap->core);
}

__u64 karena_epoch__pending(const struct karena_heap *heap)
{
	return epoch_pending(&heap->core) + READ_ONCE(heap->own.count);
}

int karena_epoch__stall(const struct karena_heap *heap, __u32 from, struct karena_stall *stall)
{
	struct karena_heap_stall next = { .size = sizeof(next), .reader = from };
	int err = device_ioctl(heap->fd, KARENA_IOC_HEAP_STALL, &next);

	if (err)
		return err;
	*stall = next.stall;
	return next.reader;
}
