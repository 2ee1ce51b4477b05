// SPDX-License-Identifier: GPL-2.0
/*
 * Removing a structure from a live heap. Its name and its handle go at once, and each
 * later call fails with -ENOENT. Its memory is freed when every earlier call has ended. For BPF
 * programs that takes a grace period, and core/heap/removal.c has the protocol for threads.
 *
 * The library of karena 0.1 does none of this, so a structure that it has opened stays.
 */
#include <linux/cleanup.h>
#include <linux/rculist.h>

#include "core/heap/destroy.h"
#include "core/heap/removal.h"
#include "heap.h"

static void withdraw(struct karena_structure *structure)
{
	struct karena_heap *heap = structure->heap;

	WRITE_ONCE(structure->state, KARENA_STRUCTURE_WITHDRAWN);
	removal_begin(&heap->core, structure->core.index, karena_heap_barrier);
	karena_handle_remove(&structure->handle);
	list_del_rcu(&structure->listed);
	if (structure->core.kind == KARENA_KIND_QUEUE)
		karena_queue_wake(structure);
}

int karena_structure_remove(struct karena_structure *structure)
{
	struct karena_heap *heap = structure->heap;
	int err = mutex_lock_killable(&heap->lock);

	if (err)
		return err;
	if (structure->state != KARENA_STRUCTURE_LIVE)
		err = -ENOENT;
	else if (structure->keepers)
		err = -EBUSY;
	else
		withdraw(structure);
	mutex_unlock(&heap->lock);
	if (err)
		return err;

	karena_handles_synchronize();

	guard(mutex)(&heap->lock);
	WRITE_ONCE(structure->state, KARENA_STRUCTURE_QUIET);
	heap->nr_to_reap++;
	karena_sweep(heap, true);
	return 0;
}

/* True once nothing is left of it. */
static bool reap(struct karena_heap *heap, struct karena_structure *structure)
{
	if (structure->state == KARENA_STRUCTURE_QUIET &&
	    removal_can_finish(&heap->core, structure->core.index)) {
		structure_destroy(&structure->core, &heap->janitor);
		WRITE_ONCE(structure->state, KARENA_STRUCTURE_EMPTIED);
	}
	/*
	 * A consumer's file or an ioctl may still write to its root, and so keeps the index.
	 * Pairs with the release in karena_structure_put().
	 */
	if (structure->state != KARENA_STRUCTURE_EMPTIED || atomic_read_acquire(&structure->users))
		return false;
	RCU_INIT_POINTER(heap->structures[structure->core.index], NULL);
	karena_structure_free(structure);
	return true;
}

void karena_structures_reap(struct karena_heap *heap)
{
	for (u32 i = 0; heap->nr_to_reap && i < heap->core.geometry.max_structures; i++) {
		struct karena_structure *structure = karena_structure_entry(heap, i);

		if (structure && reap(heap, structure))
			heap->nr_to_reap--;
	}
}
