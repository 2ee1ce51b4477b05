/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Three ways to run functions of core/ against each other: in an order that a
 * seed decides, with one frozen at a chosen step, and as real threads.
 *
 * A step is a call of env_step(), which core/env.h makes before each access to
 * shared memory. The first two ways use coroutines of the calling thread. They
 * share its thread-local variables, may keep their books in plain variables, and
 * must not block. They explore sequentially consistent orders only; missing
 * barriers are for real threads under TSan to find.
 */
#ifndef KARENA_TEST_SCHEDULE_H
#define KARENA_TEST_SCHEDULE_H

#include "prng.h"

#define MAX_ACTORS 40

struct actor {
	void (*run)(void *arg);
	void *arg;
	u64 dies_at; /* schedule_run() abandons it before this step, counted from 1; 0: never */
};

/*
 * Loop over @count seeds. In the environment, KARENA_SEED=N picks that one alone,
 * and KARENA_SEED_SCALE=N multiplies the count.
 */
#define for_each_seed(seed, count)                                                              \
	for (u64 seed = seed_first(), seed##_end = seed + seed_count(count); seed < seed##_end; \
	     seed++)

u64 seed_first(void);
u64 seed_count(u64 count);

/*
 * Run the actors to their ends. @seed decides every switch, and the policy: frequent
 * switches, long pauses, or priorities that seldom change. If the process aborts, as
 * on a failed ASSERT or a sanitizer's report, the latest seed is printed. So it is
 * when a schedule does not end.
 */
void schedule_run(u64 seed, const struct actor *actors, unsigned int count);
/* Let another actor or thread run. Call it in a loop that waits for one. */
void schedule_yield(void);
/* A number that rises with each call, in real-time order: for stamping histories. */
u64 schedule_clock(void);

struct frozen;

/*
 * Run @run until just before its step number @step, counted from 1. Returns NULL if
 * it ended first, so "for (k = 1; (f = freeze_at(run, arg, k)); k++)" tries each step.
 * Any number may be frozen while the caller goes on, or runs a schedule.
 */
struct frozen *freeze_at(void (*run)(void *arg), void *arg, u64 step);
/* Let it take @steps more steps. Returns false if it ended, and then it is gone. */
bool frozen_advance(struct frozen *frozen, u64 steps);
/* Let it run to its end. */
void frozen_resume(struct frozen *frozen);
/* It never runs again, as if killed. */
void frozen_abandon(struct frozen *frozen);

/* Run each actor in a thread of its own, started together, and wait for all. */
void threads_run(const struct actor *actors, unsigned int count);

#endif /* KARENA_TEST_SCHEDULE_H */
