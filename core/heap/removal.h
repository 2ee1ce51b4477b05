/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Removing a structure that threads may be using; removal.c has the protocol. */
#ifndef KARENA_CORE_HEAP_REMOVAL_H
#define KARENA_CORE_HEAP_REMOVAL_H

#include "handover.h"

/* What lets a thread use a structure, until that is removed. */
struct lease {
	const u64 *published;
	u64 handle;
};

static inline struct lease lease_of(const struct heap *heap, u32 index, u64 handle)
{
	return (struct lease){ &heap->handles[index], handle };
}

/* If so after thread_call_begin(), the structure keeps its memory until the call ends. */
static __always_inline bool lease_holds(const struct lease *lease)
{
	return likely(READ_ONCE(*lease->published) == lease->handle);
}

/* For those who only read, outside any call: was all that they have read the structure's? */
static inline bool lease_has_held(const struct lease *lease)
{
	/* Pairs with the barrier in removal_begin(). */
	smp_rmb();
	return lease_holds(lease);
}

/* The rest is the module's. */

/* Let no further call of a thread into the structure at @index. */
void removal_begin(const struct heap *heap, u32 index, heap_barrier_fn *force_barrier);
/* After that: have all such calls ended, so that its memory can be freed? */
bool removal_can_finish(const struct heap *heap, u32 index);

#endif /* KARENA_CORE_HEAP_REMOVAL_H */
