/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * The seat of a queue's one consumer. It is in the module's own memory, so that no store to
 * the heap can let a second consumer in.
 *
 * A program takes the seat if it is free, and never waits. A file, which holds it for a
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
#ifndef KARENA_CORE_QUEUE_SEAT_H
#define KARENA_CORE_QUEUE_SEAT_H

#include "queue.h"

/* Zero at first. */
struct queue_seat {
	u32 program;
	u32 file;
	struct queue_mend mend; /* of whichever program is in the seat */
};

static inline void queue_seat_leave(struct queue_seat *seat)
{
	/* Our pops before the next consumer's; pairs with its exchange, or queue_seat_is_ours(). */
	smp_store_release(&seat->program, 0);
}

/* For a program. If this returns true, it is the consumer until queue_seat_leave(). */
static inline bool queue_seat_enter(struct queue_seat *seat)
{
	/* Look first, so that those who are turned away share the cache line. */
	if (READ_ONCE(seat->file) || READ_ONCE(seat->program) || xchg(&seat->program, 1))
		return false;
	/* Pairs with queue_seat_unclaim(). */
	if (!smp_load_acquire(&seat->file))
		return true;
	queue_seat_leave(seat);
	return false;
}

/* For a file. False if another has the claim; else queue_seat_unclaim() must follow. */
static inline bool queue_seat_claim(struct queue_seat *seat)
{
	return !xchg(&seat->file, 1);
}

/* After the claim, until it returns true: the file is then the consumer. */
static inline bool queue_seat_is_ours(struct queue_seat *seat)
{
	/* Pairs with queue_seat_leave(). */
	if (smp_load_acquire(&seat->program))
		return false;
	/* The process's pops will free the node that a program's walk had come to. */
	WRITE_ONCE(seat->mend.at, 0);
	return true;
}

static inline void queue_seat_unclaim(struct queue_seat *seat)
{
	/* Pairs with queue_seat_enter(), and with the next claim's exchange. */
	smp_store_release(&seat->file, 0);
}

#endif /* KARENA_CORE_QUEUE_SEAT_H */
