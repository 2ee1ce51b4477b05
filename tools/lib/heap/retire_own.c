// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Retiring memory that is not the heap's. The module cannot call a process's functions,
 * so these wait in a list of the process, which all its threads share: none strands
 * anything by going idle or ending.
 *
 * The list is a stack that is only ever taken whole, which needs no guard against ABA.
 * Progress: lock-free. A thread that stops in a poll holds back what it has taken.
 */
#include <karena/epoch.h>
#include <stdlib.h>

#include "core/heap/epoch.h"
#include "internal.h"

struct own_object {
	struct own_object *next;
	void *object;
	karena_free_fn free_fn;
	u64 retired; /* the epoch word */
	u64 age; /* epochs from its birth to then */
};

/* A function that retires the next node of a list must not be called within itself for it. */
static __thread bool in_free_fn;

static void push(struct own_objects *own, struct own_object *first, struct own_object *last)
{
	last->next = READ_ONCE(own->waiting);
	while (!try_cmpxchg(&own->waiting, &last->next, first))
		;
}

static u32 free_all(struct own_objects *own, struct own_object *list)
{
	bool nested = in_free_fn;
	u32 freed = 0;

	in_free_fn = true;
	while (list) {
		struct own_object entry = *list;

		free(list);
		list = entry.next;
		env_fetch_add(&own->count, -1);
		entry.free_fn(entry.object);
		freed++;
	}
	in_free_fn = nested;
	return freed;
}

u32 own_objects_poll(struct karena_heap *heap, struct heap_ctx *ctx)
{
	struct own_object *list, *ready = NULL, *held = NULL, *last_held = NULL, *oldest = NULL;
	struct own_objects *own = &heap->own;
	struct reservations set;
	u64 nr_held = 0;

	if (!READ_ONCE(own->waiting))
		return 0;
	list = xchg(&own->waiting, NULL);
	epoch_scan(ctx, &set);
	while (list) {
		struct own_object *entry = list, **to = &ready;

		list = entry->next;
		if (epoch_is_held(&set, entry->retired, entry->age)) {
			to = &held;
			if (!nr_held++)
				last_held = entry;
			if (!oldest || seq_before(entry->retired, oldest->retired))
				oldest = entry;
		}
		entry->next = *to;
		*to = entry;
	}
	if (held) {
		WRITE_ONCE(own->oldest, oldest->retired);
		WRITE_ONCE(own->oldest_age, oldest->age);
		push(own, held, last_held);
	}
	/* Behind a stalled reader, each retire then pays for three looks at most. */
	WRITE_ONCE(own->backlog, nr_held + nr_held / 2);
	return free_all(own, ready);
}

void own_objects_free(struct karena_heap *heap)
{
	/* A function may retire more. */
	while (heap->own.waiting)
		free_all(&heap->own, xchg(&heap->own.waiting, NULL));
}

/* Behind a backlog, a full poll is due early if the reader that held the oldest has gone. */
static bool poll_is_due(struct karena_heap *heap, struct heap_ctx *ctx, u64 count)
{
	u32 threshold = heap->core.geometry.retire_threshold;
	struct own_objects *own = &heap->own;
	struct reservations set;

	if (count >= READ_ONCE(own->backlog) + threshold)
		return true;
	if (count % threshold)
		return false;
	epoch_scan(ctx, &set);
	return !epoch_is_held(&set, READ_ONCE(own->oldest), READ_ONCE(own->oldest_age));
}

int karena_epoch__retire_own(struct karena_heap *heap, void *object, karena_free_fn free_fn,
			     __u64 birth)
{
	struct heap_ctx *ctx = thread_ctx(heap);
	struct own_objects *own = &heap->own;
	struct own_object *entry;
	u64 now, count;

	if (!ctx)
		return -errno;
	if (!free_fn)
		return fail(-EINVAL, "cannot retire an object without a function to free it");
	now = epoch_after_unlinking(&heap->core);
	if (birth > now)
		return fail(-EINVAL,
			    "an object's birth is 0, or what karena_epoch__current() said");
	entry = malloc(sizeof(*entry));
	if (!entry)
		return fail(-ENOMEM, "out of memory");
	*entry = (struct own_object){ NULL, object, free_fn, now * EPOCH_STEP, now - birth };

	count = env_fetch_add(&own->count, 1) + 1;
	push(own, entry, entry);
	if (!in_free_fn && poll_is_due(heap, ctx, count))
		own_objects_poll(heap, ctx);
	return 0;
}
