/* SPDX-License-Identifier: GPL-2.0 */
/* When a command that runs on should stop: at a signal, at a deadline, or when nobody reads. */
#ifndef KARENA_TOOLS_STOP_H
#define KARENA_TOOLS_STOP_H

#include <signal.h>
#include <stdbool.h>
#include <stdint.h>

#define NEVER INT64_MAX

/*
 * SIGINT, SIGTERM or SIGHUP, once it has come. A second one ends the process. From the first on,
 * output that stays full for some seconds fails.
 */
extern volatile sig_atomic_t stop_signal;
void stop_on_signals(void);

int64_t now_ms(void);
/* Milliseconds to @deadline, from 0 to @most. */
int ms_until(int64_t deadline, int most);

/* Call it after each message that is printed, so that a slow reader does not seem stuck. */
void output_goes_on(void);
/* Flush standard output. False if it takes no more; then output_status() says why. */
bool output_flush(void);
/* @status, or failure, with a message, if output was lost other than to a closed pipe. */
int output_status(int status);

#endif /* KARENA_TOOLS_STOP_H */
