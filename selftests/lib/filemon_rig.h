/* SPDX-License-Identifier: GPL-2.0 */
/* Runs karena-filemon, as a monitor or a follower, and reads what it printed. */
#ifndef KARENA_TEST_FILEMON_RIG_H
#define KARENA_TEST_FILEMON_RIG_H

#include <json.h>
#include <stdio.h>

#include "task.h"

struct filemon {
	pid_t pid;
	FILE *out, *err;
	struct json_object *events; /* an array, once it has ended */
	struct json_object *counts; /* its last line on standard error */
};

/* Run a shell command, and wait for it to say "ready". */
__attribute__((format(printf, 2, 3))) void filemon_start(struct filemon *filemon,
							 const char *format, ...);
/* Wait for it to end well, and parse its output. */
void filemon_wait(struct filemon *filemon);
/* The same, after a Ctrl-C. */
void filemon_stop(struct filemon *filemon);

#endif /* KARENA_TEST_FILEMON_RIG_H */
