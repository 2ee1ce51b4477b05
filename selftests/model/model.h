/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Run core/ on a simulated machine with weak memory.
 *
 * A case is a few threads, run many times. Each run, or schedule, has a seed that decides
 * where threads switch and which loads return old values. A schedule fails at an assert(),
 * at a crash, if it does not end, and at a data race: two accesses to shared memory that
 * nothing orders, of which one writes and one is plain. As under TSan, env_copy_racy() and
 * functions marked ENV_RACY may race.
 *
 * Threads are coroutines. Plain variables outside model_share() are the test's own: all see
 * them at once, and they order nothing.
 */
#ifndef KARENA_MODEL_H
#define KARENA_MODEL_H

#include <assert.h>

#include "core/env.h"

#define MODEL_THREADS 5

struct model_case {
	/* Before each schedule, alone. All threads see what it has written. */
	void (*setup)(void);
	/* Each is given its index. */
	void (*threads[MODEL_THREADS])(int index);
	/* After each schedule, alone; it sees all that was written, and frees what setup took. */
	void (*finish)(void);
	u32 schedules;
};

/* Aborts at the first schedule that fails, and prints its seed and its last accesses. */
void model_run(const struct model_case *test);

#define MODEL_TEST(name, ...)                                   \
	TEST(name)                                              \
	{                                                       \
		model_run(&(struct model_case){ __VA_ARGS__ }); \
	}

/* In setup: watch plain accesses to these bytes. Marked accesses are watched anywhere. */
void model_share(const void *start, size_t size);
/* From 0 to @bound - 1, by the schedule's seed. */
u32 model_random(u32 bound);

/* The rest is for the threads. */

/* From now on, core/ takes the module's paths in this thread, or those of the library. */
void model_set_kernel(bool kernel);
/* Let others run for a while. Call it in a loop that waits for one of them. */
void model_yield(void);
/*
 * From now on, wait before each marked access for as long as @held says so. That function sees
 * the latest values, and orders nothing. This is for interleavings that chance would not find.
 */
void model_hold_while(bool (*held)(void));
/* Call @run, and kill it before one of its first @steps marked accesses. False if it ended. */
bool model_kill_within(void (*run)(int index), u32 steps);
/* A full barrier in every thread, as from membarrier(). */
void model_barrier_everywhere(void);
/* One of the module's locks: an acquire and a release, and no more. Zero it in setup. */
void model_lock(u32 *lock);
void model_unlock(u32 *lock);

#endif /* KARENA_MODEL_H */
