/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Taking what an idle thread holds, behind its back; handover.c has the design. */
#ifndef KARENA_CORE_HANDOVER_H
#define KARENA_CORE_HANDOVER_H

#include "heap.h"

/* Refuse a handover that is asked for, or forget what one has taken. */
void handover_answer(struct heap_ctx *ctx);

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
		handover_answer(ctx);
}

static __always_inline void thread_call_end(struct heap_ctx *ctx)
{
	/* After all that the call did; pairs with the acquire in thread_call_of(). */
	smp_store_release(&ctx->slot->call, KARENA_CALL_NONE);
}

static inline u32 thread_call_of(struct karena_slot *slot)
{
	/* Pairs with the release in thread_call_end(). */
	return smp_load_acquire(&slot->call);
}

/* Take the cached and retired blocks of each thread that is between calls. One at a time. */
void handover_collect(struct heap_ctx *heir, heap_barrier_fn *force_barrier);

#endif /* KARENA_CORE_HANDOVER_H */
