// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * The heap publishes each structure's handle. A thread says in its slot which structure it is
 * calling, and then checks that handle, with no fence between. The module pays for both sides:
 *
 *	module					thread
 *						call = this structure
 *						reads the handle: good
 *	handle = 0
 *	forces a barrier on each thread
 *	sees the call, and asks again later
 *						call = none
 *	frees the memory
 *
 * A thread whose store the barrier did not make visible has yet to read the handle, and
 * will find 0. One that is stopped in its call holds up only this structure's memory. One
 * that is killed there has its change finished, and its call ended, by heap_recover().
 */
#include "removal.h"

void removal_begin(const struct heap *heap, u32 index, heap_barrier_fn *force_barrier)
{
	WRITE_ONCE(heap->handles[index], 0);
	force_barrier(heap);
}

bool removal_can_finish(const struct heap *heap, u32 index)
{
	u32 end = heap_slots_used(heap);

	for (u32 i = heap->geometry.kernel_slots; i < end; i++) {
		struct karena_slot *slot = &heap->slots[i];

		if (thread_call_of(slot) == KARENA_CALL_STRUCTURE + index)
			return false;
		/* A thread that does not say may have died in a change, yet to be finished. */
		if (READ_ONCE(slot->op.stage) && READ_ONCE(slot->op.structure) == index)
			return false;
	}
	return true;
}
