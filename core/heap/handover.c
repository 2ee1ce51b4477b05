// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * A handover takes the caches and the retired blocks of an idle thread. They are few
 * bytes, but each block keeps a whole chunk from being freed.
 *
 * A thread says in its slot when it is in a call, with plain stores. The module pays for
 * both sides: it asks, forces a barrier on each thread, and only then looks.
 *
 *	module					thread
 *	handover = ASKED
 *	forces the barrier
 *	reads call = NONE
 *	copies the caches			call = HEAP
 *						reads handover = ASKED
 *	CAS ASKED to DONE			CAS ASKED to 0
 *
 * One CAS wins. If it is the thread's, the module drops its copy. If it is the module's,
 * the copy is good, as the thread has touched nothing yet, and the thread clears its
 * caches. A call that read handover before the barrier had stored to call before that,
 * so the module sees the call, or its end and all that it did.
 *
 * Progress: the thread is wait-free. It never waits for the module.
 */
#include "handover.h"

#include "alloc.h"
#include "epoch.h"

/* What a slot held when the module looked. */
struct holdings {
	struct karena_cache caches[2][KARENA_CLASSES];
	struct retired_list retired;
};

void handover_answer(struct heap_ctx *ctx)
{
	u32 state = KARENA_HANDOVER_ASKED;

	if (try_cmpxchg(&ctx->slot->handover, &state, 0) || !state)
		return;
	alloc_forget(ctx);
	epoch_forget(ctx);
	/* Last, so that the work is done again if the thread dies in it. */
	WRITE_ONCE(ctx->slot->handover, 0);
}

static bool ask(const struct heap *heap, u32 index)
{
	struct karena_slot *slot = &heap->slots[index];

	if (READ_ONCE(slot->call) != KARENA_CALL_NONE || READ_ONCE(slot->handover))
		return false;
	if (!READ_ONCE(slot->retired_head) && !alloc_cached(heap, index))
		return false;
	WRITE_ONCE(slot->handover, KARENA_HANDOVER_ASKED);
	return true;
}

static void copy_cache(struct karena_cache *to, struct karena_cache *from)
{
	to->head = READ_ONCE(from->head);
	to->count = READ_ONCE(from->count);
	to->spare = READ_ONCE(from->spare);
	to->spare_count = READ_ONCE(from->spare_count);
}

static noinline void take(struct heap_ctx *heir, u32 index)
{
	const struct heap *heap = heir->heap;
	struct karena_slot *slot = &heap->slots[index];
	u32 asked = KARENA_HANDOVER_ASKED;
	struct holdings copy;

	/* A thread that is in a call withdraws the request at its next one. */
	if (READ_ONCE(slot->handover) != asked || thread_call_of(slot) != KARENA_CALL_NONE)
		return;
	for_each_class(heap, class)
		copy_cache(&copy.caches[class / LASTING][class % LASTING],
			   slot_cache(heap, index, class));
	copy.retired = epoch_retired_list(slot);
	if (!try_cmpxchg(&slot->handover, &asked, KARENA_HANDOVER_DONE))
		return;

	for_each_class(heap, class)
		alloc_give_cache(heap, class, &copy.caches[class / LASTING][class % LASTING]);
	epoch_append(heir, copy.retired);
}

void handover_collect(struct heap_ctx *heir, heap_barrier_fn *force_barrier)
{
	const struct heap *heap = heir->heap;
	u32 first = heap->geometry.kernel_slots, end = heap_slots_used(heap);
	bool asked = false;

	for (u32 i = first; i < end; i++) {
		asked |= READ_ONCE(heap->slots[i].handover) == KARENA_HANDOVER_ASKED;
		asked |= ask(heap, i);
	}
	if (!asked)
		return;
	force_barrier(heap);
	for (u32 i = first; i < end; i++) {
		take(heir, i);
		env_yield();
	}
}
