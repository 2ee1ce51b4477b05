/* SPDX-License-Identifier: GPL-2.0 */
/* The parts of karena-filemon: the monitor feeds two channels, and readers print them. */
#ifndef KARENA_FILEMON_H
#define KARENA_FILEMON_H

#include <karena.h>

#include "event.h"

/* In the order of reading: a storm of opens must not keep execs waiting. */
enum {
	EXECS,
	FILES,
	CHANNELS
};

extern const char *const channel_names[CHANNELS];

struct settings {
	const char *name;
	bool json;
	bool follow;
	bool sightings;
	bool has_group;
	__u32 group;
	__u32 mode;
	__u64 store_bytes;
	__s64 duration_ms; /* negative for no end */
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

/* monitor.c. Calls that fail have complained. */
struct monitor;
struct monitor *monitor_open(const struct settings *settings,
			     struct karena_channel *channels[CHANNELS]);
bool monitor_attach(struct monitor *monitor);
int monitor_fd(const struct monitor *monitor);
/* Take first sightings from the queue, and empty the store of paths if it is full. */
bool monitor_tend(struct monitor *monitor, struct counts *counts);
void monitor_detach(struct monitor *monitor);
void monitor_count(const struct monitor *monitor, struct counts *counts);
void monitor_close(struct monitor *monitor);

/* print.c */
void print_event(const struct settings *settings, const struct filemon_event *event,
		 const char *path, size_t len);
void print_sighting(const struct settings *settings, __u32 pid, const char *path, size_t len);
void print_loss(const struct settings *settings, int channel, __u64 lost);
void print_counts(const struct settings *settings, const struct counts *counts);

#endif /* KARENA_FILEMON_H */
