/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the kfuncs of both forms of channel share.
 *
 * A program never migrates, but it may be preempted or interrupted by another that
 * publishes, and may itself keep several reservations open. So each CPU has a few
 * contexts, which it takes with an operation that is atomic only on that CPU.
 */
#ifndef KARENA_KMOD_CHANNEL_CONTEXT_H
#define KARENA_KMOD_CHANNEL_CONTEXT_H

#include <linux/unaligned.h>

#include "channel.h"

/* Messages of these lengths are copied in line, which beats a call and a string instruction. */
#define INLINE_MIN 16
#define INLINE_MAX 256

/* Each user takes one off and gives it back, even one who finds that it was not free. */
static __always_inline bool context_try(struct karena_reservation *context)
{
	return local_dec_and_test(&context->free);
}

static __always_inline void context_leave(struct karena_reservation *context)
{
	barrier();
	local_inc(&context->free);
}

static __always_inline struct karena_channel *channel_of(const struct karena_reservation *context)
{
	return container_of(context->writer.channel, struct karena_channel, core);
}

static __always_inline void copy_words(u8 *to, const u8 *from, size_t at, int count)
{
#pragma GCC unroll 4
	for (int i = 0; i < count; i++)
		put_unaligned(get_unaligned((u64 *)(from + at) + i), (u64 *)(to + at) + i);
}

/* From both ends, which may overlap. */
static __always_inline void copy_in(u8 *to, const u8 *from, size_t len)
{
	copy_words(to, from, 0, 2);
	copy_words(to, from, len - 16, 2);
	if (unlikely(len <= 32))
		return;
	copy_words(to, from, 16, 2);
	copy_words(to, from, len - 32, 2);
	for (; unlikely(len > 64); len -= 32)
		copy_words(to, from, len - 64, 4);
}

/* Leave @context after a commit, or an attempt to reserve, gave @result, which is not 0. */
int karena_context_finish(struct karena_reservation *context, int result);

/* lanes_kfuncs.c. Each is given a context that has been taken. All but reserving leave it. */

int karena_lane_publish(struct karena_reservation *context, const void *data, u32 len);
int karena_lane_commit_alarmed(struct karena_reservation *context);
struct karena_reservation *karena_lane_reserve(struct karena_reservation *context, u32 size);
int karena_lane_commit(struct karena_reservation *context, u32 len);
void karena_lane_discard(struct karena_reservation *context);

/* The common path of karena_lane_publish(), which calls nothing. */
static __always_inline int lane_publish_inline(struct karena_reservation *context, const void *data,
					       u32 len)
{
	struct lanes_writer *writer = &context->lane;
	u32 size = channel_record_size(len);
	u8 *to = writer->next + sizeof(struct karena_channel_record);

	if (!lanes_has_room(writer, size))
		return karena_lane_publish(context, data, len);
	lanes_sign(writer, len, size);
	copy_in(to, data, len);
	if (!lanes_commit_quietly(writer))
		return karena_lane_commit_alarmed(context);
	context_leave(context);
	return 0;
}

#endif /* KARENA_KMOD_CHANNEL_CONTEXT_H */
