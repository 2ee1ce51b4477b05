// SPDX-License-Identifier: GPL-2.0
/* Signals, deadlines and the end of standard output. */
#include "stop.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <time.h>
#include <unistd.h>

#include "text.h"

#define STUCK_SECONDS 3

volatile sig_atomic_t stop_signal;
static int output_error;

/* After a signal: seconds in which output has been full, and none of it was taken. */
static volatile sig_atomic_t stuck_seconds;
static volatile sig_atomic_t gave_up[STDERR_FILENO + 1];

static bool is_full(int fd)
{
	return !poll(&(struct pollfd){ fd, POLLOUT }, 1, 0);
}

/* In pieces, so that a slow reader of a long message does not seem stuck. */
static ssize_t write_output(void *unused, const char *bytes, size_t size)
{
	size_t done = 0;

	while (done < size) {
		ssize_t len = write(STDOUT_FILENO, bytes + done, MIN(size - done, PIPE_BUF));

		if (len < 0)
			break;
		done += len;
		stuck_seconds = 0;
	}
	return done;
}

/* A write that waits starts over after this, and fails if its file is closed. */
static void look_at_output(int number)
{
	int saved = errno;

	if (!is_full(STDOUT_FILENO) && !is_full(STDERR_FILENO))
		stuck_seconds = 0;
	else if (++stuck_seconds > STUCK_SECONDS)
		for (int fd = STDOUT_FILENO; fd <= STDERR_FILENO; fd++)
			gave_up[fd] |= is_full(fd) && !close(fd);
	alarm(1);
	errno = saved;
}

static void note_signal(int number)
{
	stop_signal = number;
	sigaction(SIGALRM,
		  &(struct sigaction){ .sa_handler = look_at_output, .sa_flags = SA_RESTART },
		  NULL);
	alarm(1);
}

void stop_on_signals(void)
{
	static const int signals[] = { SIGINT, SIGTERM, SIGHUP };
	/* A write that is cut short would lose what stdio has buffered. */
	const struct sigaction action = { .sa_handler = note_signal,
					  .sa_flags = SA_RESTART | SA_RESETHAND };
	FILE *output = fopencookie(NULL, "w", (cookie_io_functions_t){ .write = write_output });

	if (output) {
		setvbuf(output, NULL, isatty(STDOUT_FILENO) ? _IOLBF : _IOFBF, 0);
		stdout = output;
	}
	for (size_t i = 0; i < sizeof(signals) / sizeof(signals[0]); i++)
		/* nohup has asked to go on. */
		if (signals[i] != SIGHUP || signal(SIGHUP, SIG_IGN) != SIG_IGN)
			sigaction(signals[i], &action, NULL);
	signal(SIGPIPE, SIG_IGN);
}

int64_t now_ms(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000LL + now.tv_nsec / 1000000;
}

int ms_until(int64_t deadline, int most)
{
	int64_t left = deadline - now_ms();

	return left < 0 ? 0 : left < most ? left : most;
}

bool output_flush(void)
{
	struct pollfd out = { .fd = STDOUT_FILENO };

	if (output_error)
		return false;
	errno = 0;
	if (fflush(stdout) || ferror(stdout))
		output_error = errno ?: EIO;
	/* With nothing to write, this is the only way to learn that the reader has gone. */
	if (poll(&out, 1, 0) > 0 && out.revents & POLLERR)
		output_error = EPIPE;
	return !output_error;
}

int output_status(int status)
{
	if (output_flush() || output_error == EPIPE)
		return gave_up[STDERR_FILENO] ? EXIT_FAILURE : status;
	if (gave_up[STDOUT_FILENO])
		complain(
			"gave up on standard output, which was full for %d seconds after the signal",
			STUCK_SECONDS);
	else
		complain("cannot write to standard output: %s", strerror(output_error));
	return EXIT_FAILURE;
}
