// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * What a thread does when the heap has no room. It has the module gather what is free. If much is
 * only waiting to be reclaimed, the cause is as a rule other threads that have been preempted in
 * their sections, so it lets them run. But a reader may be stopped for good: after a wait in
 * vain, the process's threads fail at once for a while.
 */
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "core/heap/epoch.h"
#include "internal.h"

#define PAUSE_NS 1000000
/* The module collects from idle threads once in 10 ms at most. */
#define LEAST_PAUSES 16
#define MAX_PAUSES 250
#define IMPATIENT_SECONDS 3
/* A chunk's worth of large leaves. */
#define WORTH_A_WAIT 32

static u64 seconds_now(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec;
}

static bool is_worth_a_wait(struct karena_heap *heap, const struct heap_ctx *ctx, u64 pending,
			    u32 pauses)
{
	/* In a section of its own, the thread may be what holds them. */
	if (ctx->reader.nesting || pending < WORTH_A_WAIT ||
	    seconds_now() < READ_ONCE(heap->impatient_until))
		return false;
	if (pauses < MAX_PAUSES)
		return true;
	WRITE_ONCE(heap->impatient_until, seconds_now() + IMPATIENT_SECONDS);
	return false;
}

static bool anyone_is_reading(struct heap_ctx *ctx)
{
	struct reservations set;

	epoch_scan(ctx, &set);
	return set.count;
}

bool thread_make_room(struct karena_heap *heap, struct heap_ctx *ctx, u32 tries)
{
	u64 pending = epoch_pending(&heap->core);

	if (tries && !is_worth_a_wait(heap, ctx, pending, tries - 1))
		return false;
	/* The last reader may have left just now. If not, a wait would free nothing. */
	if (tries > LEAST_PAUSES && !anyone_is_reading(ctx))
		return !thread_trim(heap, ctx, 0) && epoch_pending(&heap->core) < pending;
	/* Not nanosleep(), in which the thread could be cancelled. */
	if (tries)
		syscall(SYS_nanosleep, &(struct timespec){ .tv_nsec = PAUSE_NS }, NULL);
	return !thread_trim(heap, ctx, 0);
}
