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
 * output that takes nothing for some seconds fails. Call stop_on_signals() before printing: it
 * replaces stdout.
 */
extern volatile sig_atomic_t stop_signal;
void stop_on_signals(void);

int64_t now_ms(void);
/* Milliseconds to @deadline, from 0 to @most. */
int ms_until(int64_t deadline, int most);

/* Flush standard output. False if it takes no more; then output_status() says why. */
bool output_flush(void);
/* @status, or failure, with a message, if output was lost other than to a closed pipe. */
int output_status(int status);

#endif /* KARENA_TOOLS_STOP_H */
