/* SPDX-License-Identifier: GPL-2.0 */
/* What the model takes from Relacy: coroutines, and the C++11 memory model of atomic cells. */
#ifndef KARENA_MODEL_RELACY_H
#define KARENA_MODEL_RELACY_H

#define RELACY_THREADS 5
#define RELACY_CELLS (1 << 15)
/* The stores that a cell remembers. The caller keeps their values, by version. */
#define RELACY_VERSIONS 3

/* Run @body in each thread. @pick names the thread to run, whenever there is a choice. */
void relacy_run(void (*body)(int thread), int (*pick)(void));
void relacy_switch(void);

/* Each returns the version that it has read or written. Orders are the __ATOMIC_* values. */
unsigned int relacy_init(unsigned int cell);
/* Reads up to @age stores before the latest, as far as the memory model allows. */
unsigned int relacy_load(unsigned int cell, int order, unsigned int age);
unsigned int relacy_store(unsigned int cell, int order);
unsigned int relacy_rmw(unsigned int cell, int order);
/* In @thread, which must have begun. */
void relacy_fence(int thread, int order);

/* Advance the running thread's own time, and return it. */
unsigned int relacy_tick(void);
/* The running thread's vector clock: each thread's latest time that happens before now. */
const unsigned long *relacy_clock(void);

#endif /* KARENA_MODEL_RELACY_H */
