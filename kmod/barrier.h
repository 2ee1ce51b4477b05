/* SPDX-License-Identifier: GPL-2.0 */
/* Forcing a full barrier on those whose fast paths leave theirs out. */
#ifndef KARENA_BARRIER_H
#define KARENA_BARRIER_H

#include <linux/cpumask.h>
#include <linux/sched.h>

/*
 * A full barrier in the caller, then one on each CPU that @choose adds to @cpus, and then
 * another in the caller. No other CPU is interrupted. This sleeps. @choose may not: it is in
 * an RCU section, where it can look tasks up.
 */
void karena_barrier(void (*choose)(void *arg, struct cpumask *cpus), void *arg);

/* For @choose: the CPU that must be chosen for @task to pass a barrier, or -1 if none need be. */
int karena_barrier_cpu_of(const struct task_struct *task);

#endif /* KARENA_BARRIER_H */
