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

/*
 * Its events of the process @pid, or of all for 0, as "OP PATH [NEW_PATH]" with "; " between.
 * The working directory shows as ".".
 */
const char *filemon_told(const struct filemon *filemon, pid_t pid);
/* A field of event @index, as text; "" if there is none. */
const char *filemon_field(const struct filemon *filemon, int index, const char *key);

/* Start a monitor that anyone may follow, for all cases of a test. It ends with the test. */
void filemon_share(struct filemon *monitor);
/* Move to an empty directory, in a mount namespace of its own. */
void enter_scratch_directory(void);
void move_to_cgroup(const char *directory);
void shell(const char *command);
/* Open and close. */
void touch(const char *path, int flags);

#endif /* KARENA_TEST_FILEMON_RIG_H */
