/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The parts of the model. hooks.c receives each access from the compiler, run.c decides who
 * goes next, memory.c carries the access out on Relacy's cells, and report.c explains failures.
 */
#ifndef KARENA_MODEL_RUNTIME_H
#define KARENA_MODEL_RUNTIME_H

#include "../model.h"
#include "relacy.h"

static_assert(MODEL_THREADS == RELACY_THREADS, "one Relacy thread for each");

/* The order of a plain access, beside the __ATOMIC_* values. */
#define PLAIN (-1)

struct access {
	const void *pc;
	void *address;
	u32 size;
	int order;
	bool may_race;
};

/* run.c */

/* The thread that is running, or -1 in setup and finish. */
extern int model_thread;
/* Before a marked access or a fence at @pc. Other threads may run meanwhile. */
void run_step(const void *pc);
/* How many stores back a load from @address should try to read. */
u32 run_load_age(const void *address);

/* memory.c. Marked accesses have 1 to 8 bytes, and are aligned. */

void memory_reset(void);
u64 memory_load(const struct access *access, u32 age);
void memory_store(const struct access *access, u64 value, bool rmw);
void memory_fence(const void *pc, int order);
/* The caller makes these two accesses itself, right afterwards. */
void memory_plain_read(const struct access *access);
void memory_plain_write(const struct access *access);
/* Take note of what the last plain write has written. Before anything else happens. */
void memory_settle(void);
/* A number for the word at @address that is the same in each run of a schedule. */
u32 memory_word_number(const void *address);
/* Has this schedule touched the four bytes at @address? */
bool memory_is_touched(const void *address);

/* report.c */

void report_start(void);
void report_schedule(u64 seed);
/* Record that the running thread did @what, and return the event's number. */
u32 report_event(const char *what, const struct access *access, u64 value);
__attribute__((noreturn)) void report_race(u32 earlier_event);
__attribute__((noreturn)) void report_failure(const char *why);
void report_end(void);

#endif /* KARENA_MODEL_RUNTIME_H */
