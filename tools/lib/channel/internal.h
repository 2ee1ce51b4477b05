/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* What the library's files about channels share. */
#ifndef KARENA_LIB_CHANNEL_INTERNAL_H
#define KARENA_LIB_CHANNEL_INTERNAL_H

#include <karena/channel.h>
#include <time.h>

#include "core/channel/form.h"
#include "tools/lib/internal.h"

struct karena_channel {
	int fd;
	u64 handle;
	char name[KARENA_NAME_SIZE];
	struct karena_channel_geometry geometry;
};

/*
 * A publisher's or subscriber's hold on a channel. Two processes must never use one
 * slot, so a forked child has to notice that this one is not its own.
 */
struct member {
	bool *ours; /* in a page that fork() wipes */
	union any_channel core;
	struct karena_channel channel; /* with the member's own fd */
	void *readable;
	void *writable;
	size_t readable_bytes;
	size_t writable_bytes;
};

/* The parts of the region that a member maps. */
struct member_extent {
	u64 readable_bytes; /* from the start */
	u64 writable_offset;
	u64 writable_bytes;
};

/* As calloc(), on cache lines of its own: what lies beside it may be another thread's. */
void *member_alloc(size_t bytes);
int member_init(struct member *member, const struct karena_channel *channel);
/*
 * Make @fd, which has just been given its role, the member's file, and map it. In a
 * forked child it replaces the parent's under the same number. Consumes @fd.
 */
int member_take(struct member *member, int fd, struct member_extent extent);
void member_destroy(struct member *member);

/* A new file, given its role by @cmd; or a negative errno, and a message only if *@explained. */
int channel_file_new(unsigned long cmd, void *arg, bool *explained);
/* fail() for an error of doing @verb to @channel. */
int channel_fail(int err, const char *verb, const struct karena_channel *channel);

/* The clock of messages' times, given the module's clock_offset_ns. */
static inline u64 message_clock(s64 offset)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000ULL + now.tv_nsec - offset;
}

#endif /* KARENA_LIB_CHANNEL_INTERNAL_H */
