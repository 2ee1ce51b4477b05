/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* What the module may do behind the back of a thread; handover.c has the design. */
#ifndef KARENA_CORE_HANDOVER_H
#define KARENA_CORE_HANDOVER_H

#include "heap.h"

/* Refuse a handover that is asked for, or forget what one has taken. */
void handover_settle(struct heap_ctx *ctx);

/* @call is KARENA_CALL_HEAP, or KARENA_CALL_STRUCTURE plus an index. */
static __always_inline void thread_call_begin(struct heap_ctx *ctx, u32 call)
{
	WRITE_ONCE(ctx->slot->call, call);
	/*
	 * The store before the call's loads, given the barrier that the module forces on us.
	 * No test can catch this, because it binds only the compiler.
	 */
	barrier();
	if (unlikely(READ_ONCE(ctx->slot->handover)))
		handover_settle(ctx);
}

static __always_inline void thread_call_end(struct heap_ctx *ctx)
{
	/* After all that the call did; pairs with the acquire in call_of(). */
	smp_store_release(&ctx->slot->call, KARENA_CALL_NONE);
}

/*
 * Take the cached and the retired blocks of every thread that is between calls.
 * @barrier_everywhere is as for epoch_evict(). Calls must not overlap. May yield.
 */
void handover_collect(struct heap_ctx *heir, void (*barrier_everywhere)(void));

/*
 * Is a thread in a call on the structure at @index? Once its handle has been cleared,
 * and a barrier forced on every thread, no other call gets in.
 */
bool threads_are_calling(const struct heap *heap, u32 index);

#endif /* KARENA_CORE_HANDOVER_H */
