/* SPDX-License-Identifier: GPL-2.0 */
/* The parts of karena-filemon: the monitor feeds three channels, and readers print them. */
#ifndef KARENA_TOOLS_FILEMON_H
#define KARENA_TOOLS_FILEMON_H

#include <errno.h>
#include <karena.h>
#include <limits.h>
#include <time.h>

#include "filter.h"

#define WILDCARDS "*?["

/* A storm of opens must push out no exec. A monitor of version 0.1 has no OTHER. */
enum {
	EXECS,
	FILES,
	OTHER,
	CHANNELS
};

extern const char *const channel_names[CHANNELS];
extern const char *const op_names[FILEMON_OPS];

struct settings {
	const char *name;
	bool json;
	bool long_lines;
	bool follow;
	bool wait;
	bool sightings;
	bool show_pipeline;
	bool has_group;
	bool has_path_pattern;
	__u32 group;
	__u32 mode;
	__u64 store_bytes;
	__u64 history;
	__s64 duration_ms; /* negative for no end */
	struct filter filter;
	const char *new_option; /* one that a monitor of version 0.1 cannot serve */
};

struct counts {
	__u64 events[FILEMON_OPS];
	__u64 lost[CHANNELS]; /* published, but gone before this reader got to them */
	__u64 dropped; /* never published */
	/* Only the monitor has these: */
	__u64 sightings;
	__u64 sightings_lost;
	__u64 store_resets;
	__u64 processes;
};

/* An event in today's form, whichever monitor sent it. Its paths end with NULs. */
struct event {
	const char *new_path; /* or NULL */
	bool is_old; /* from version 0.1, so without access, cgroup and namespace */
	struct filemon_event fields;
};

static inline __u64 clock_ns(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

/* In all files, a call that fails has complained. */

/* options.c */
void read_options(struct settings *settings, int argc, char **argv);

/* rules.c: a filter's option, by its name and its letter; and a last look at them all. */
void rules_add(struct settings *settings, const char *name, int letter, bool excludes,
	       const char *value);
void rules_check(const struct settings *settings);

/* targets.c */
/* realpath() of as much of @path as exists, which takes *@known_len bytes, and then the rest. */
bool path_resolve(const char *path, char resolved[2 * PATH_MAX], size_t *known_len);
void targets_add(const char *path);
/* From now on, say so when one of those leads elsewhere. */
void targets_watch(const struct settings *settings);
void targets_report(const struct settings *settings);

/* monitor.c */
struct monitor;
struct monitor *monitor_open(const struct settings *settings);
bool monitor_attach(struct monitor *monitor);
int monitor_fd(const struct monitor *monitor);
/* Take first sightings from the queue, empty the store of paths if full, and note the time. */
bool monitor_tend(struct monitor *monitor, struct counts *counts);
void monitor_leave_out(struct monitor *monitor, const struct filter_pipeline *pipeline);
void monitor_detach(struct monitor *monitor);
void monitor_count(const struct monitor *monitor, struct counts *counts);
void monitor_close(struct monitor *monitor);

/* stream.c: a monitor's channels, read as one. */
struct stream;
/* Unless @must, it is no failure that there is no monitor: then errno is ENOENT. */
struct stream *stream_open(const struct settings *settings, struct counts *counts, bool must,
			   bool from_start);
void stream_close(struct stream *stream);
/* Events that have been published and not given out. */
__u64 stream_backlog(const struct stream *stream);
/* The next event, which lasts until the next call. Returns 1, 0 if there is none now, or -1. */
int stream_next(struct stream *stream, const struct event **event);
/* Give only what has been published by now, until stream_resume(). */
void stream_pause(struct stream *stream);
void stream_resume(struct stream *stream);
/* Wait for events, or for @other_fd. Returns false if the time ran out. */
bool stream_wait(struct stream *stream, int other_fd, int timeout_ms);
bool stream_has_ended(const struct stream *stream);
/* Print and count the events that the hooks could not publish, since the last call. */
void stream_report_failures(struct stream *stream);

/* pipeline.c. Returns whether it has added to @pipeline. */
bool pipeline_update(struct filter_pipeline *pipeline);

/* print.c */
void print_event(const struct settings *settings, const struct event *event);
void print_sighting(const struct settings *settings, __u32 pid, const char *path, size_t len);
void print_loss(const struct settings *settings, int channel, __u64 lost);
void print_failures(const struct settings *settings, int channel, __u64 failed);
/* Something that the user must know to trust the output. Any thread may call this. */
__attribute__((format(printf, 2, 3))) void print_notice(const struct settings *settings,
							const char *format, ...);
void print_counts(const struct settings *settings, const struct counts *counts);

#endif /* KARENA_TOOLS_FILEMON_H */
