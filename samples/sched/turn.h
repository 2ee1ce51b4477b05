/* SPDX-License-Identifier: GPL-2.0 */
#ifndef SCHED_TURN_H
#define SCHED_TURN_H

/* A task has left the run queue for a CPU. */
struct turn {
	__u64 pid;
	__u64 waited_ns;
};

#endif
