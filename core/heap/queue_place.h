/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * The place of a queue's one consumer. It is in the module's own memory, so that no store to
 * the heap can let a second consumer in.
 *
 * A program takes the place if it is free, and never waits. A file, which holds it for a
 * process, first claims it and then waits for the program that is in it, so that programs
 * which come and go all the time cannot keep a process out. Each sets its own flag, with a
 * full barrier, and then reads the other's, so at least one of the two sees the other:
 *
 *	program				file
 *	sets program
 *					sets file
 *					reads program: 1, so it waits
 *	reads file: 1, so it leaves
 *					reads program: 0, and may pop
 */
#ifndef KARENA_CORE_QUEUE_PLACE_H
#define KARENA_CORE_QUEUE_PLACE_H

#include "queue.h"

/* Zero at first. */
struct queue_place {
	u32 program;
	u32 file;
	struct queue_mend mend; /* of whichever program is in the place */
};

static inline void queue_place_leave(struct queue_place *place)
{
	/* Our pops before the next consumer's; pairs with its exchange, or queue_place_settle(). */
	smp_store_release(&place->program, 0);
}

/* For a program. If this returns true, it is the consumer until queue_place_leave(). */
static inline bool queue_place_enter(struct queue_place *place)
{
	/* Look first, so that those who are turned away share the cache line. */
	if (READ_ONCE(place->file) || READ_ONCE(place->program) || xchg(&place->program, 1))
		return false;
	/* Pairs with queue_place_unclaim(). */
	if (!smp_load_acquire(&place->file))
		return true;
	queue_place_leave(place);
	return false;
}

/* For a file. False if another has the claim; else queue_place_unclaim() must follow. */
static inline bool queue_place_claim(struct queue_place *place)
{
	return !xchg(&place->file, 1);
}

/* After the claim, until it returns true: the file is then the consumer. */
static inline bool queue_place_settle(struct queue_place *place)
{
	/* Pairs with queue_place_leave(). */
	if (smp_load_acquire(&place->program))
		return false;
	/* Its pops will free the node that a program's walk had come to. */
	WRITE_ONCE(place->mend.at, 0);
	return true;
}

static inline void queue_place_unclaim(struct queue_place *place)
{
	/* Pairs with queue_place_enter(), and with the next claim's exchange. */
	smp_store_release(&place->file, 0);
}

#endif /* KARENA_CORE_QUEUE_PLACE_H */
