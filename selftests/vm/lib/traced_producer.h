/* SPDX-License-Identifier: GPL-2.0 */
/* A child that pushes to a queue one instruction at a time. */
#ifndef KARENA_TEST_TRACED_PRODUCER_H
#define KARENA_TEST_TRACED_PRODUCER_H

#include <karena.h>
#include <signal.h>
#include <sys/ptrace.h>

#include "task.h"

/* It has pushed key 0, and is stopped just before it pushes key 1. */
static inline pid_t fork_traced_producer(struct karena_queue *queue)
{
	pid_t producer = child_fork();

	if (!producer) {
		must(!karena_queue__push(queue, 0, 0) && !ptrace(PTRACE_TRACEME));
		raise(SIGSTOP);
		_exit(karena_queue__push(queue, 1, 0));
	}
	child_wait_stopped(producer);
	return producer;
}

static inline void step_traced_producer(pid_t producer)
{
	must(!ptrace(PTRACE_SINGLESTEP, producer, 0, 0));
	child_wait_stopped(producer);
}

#endif /* KARENA_TEST_TRACED_PRODUCER_H */
