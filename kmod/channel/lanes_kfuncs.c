// SPDX-License-Identifier: GPL-2.0
/* Where the kfuncs of channel_kfuncs.c lead for a channel with lanes. Each context is a lane. */
#include <linux/timekeeping.h>

#include "context.h"

static __always_inline u64 time_for(const struct lanes_writer *writer)
{
	if (!lanes_are_timed(writer->lanes))
		return 0;
	/*
	 * A merge counts on this task's last commit being visible by the time that we read here.
	 * It may have been in another lane, and its head may still be in the store buffer.
	 */
	smp_mb();
	return ktime_get_mono_fast_ns();
}

static __always_inline int leave_with(struct karena_reservation *context, int result)
{
	if (unlikely(result))
		return karena_context_finish(context, result);
	context_leave(context);
	return 0;
}

int karena_lane_publish(struct karena_reservation *context, const void *data, u32 len)
{
	struct lanes_writer *writer = &context->lane;

	return leave_with(context, lanes_publish(writer, data, len, time_for(writer)));
}

int karena_lane_commit_alarmed(struct karena_reservation *context)
{
	return leave_with(context, lanes_commit_alarmed(&context->lane));
}

/* Say where the bytes are, in the form in which bpf_karena_channel_data() looks for them. */
static __always_inline struct karena_reservation *reserved_at(struct karena_reservation *context,
							      void *data, u32 size)
{
	context->writer.record = (struct karena_channel_record *)data - 1;
	context->writer.reserved = size;
	return context;
}

static noinline struct karena_reservation *reserve_elsewhere(struct karena_reservation *context,
							     u32 size)
{
	struct lanes_writer *writer = &context->lane;
	int result = lanes_reserve_slow(writer, size);

	if (!result)
		return reserved_at(context, lanes_reserved_data(writer), size);
	if (result == LANES_ASIDE) {
		context->aside = karena_aside_get(channel_of(context)->lanes,
						  lanes_writer_lane(writer), size);
		if (context->aside)
			return reserved_at(context, context->aside->bytes, size);
		result = -ENOMEM;
	}
	karena_context_finish(context, result);
	return NULL;
}

struct karena_reservation *karena_lane_reserve(struct karena_reservation *context, u32 size)
{
	if (!lanes_fits(&context->lane, size))
		return reserve_elsewhere(context, size);
	return reserved_at(context, lanes_reserved_data(&context->lane), size);
}

static void put_aside(struct karena_reservation *context)
{
	if (context->aside)
		karena_aside_put(context->aside);
	context->aside = NULL;
}

static noinline int commit_elsewhere(struct karena_reservation *context, u32 len)
{
	struct lanes_writer *writer = &context->lane;
	int result = -EMSGSIZE;

	if (len <= context->writer.reserved && context->aside)
		result = lanes_publish(writer, context->aside->bytes, len, time_for(writer));
	else if (len <= context->writer.reserved)
		result = lanes_commit(writer, len, time_for(writer));
	put_aside(context);
	return leave_with(context, result);
}

int karena_lane_commit(struct karena_reservation *context, u32 len)
{
	struct lanes_writer *writer = &context->lane;

	if (unlikely(context->aside || len > context->writer.reserved ||
		     lanes_are_timed(writer->lanes)))
		return commit_elsewhere(context, len);
	lanes_sign(writer, len, channel_record_size(len));
	if (!lanes_commit_quietly(writer))
		return karena_lane_commit_alarmed(context);
	context_leave(context);
	return 0;
}

void karena_lane_discard(struct karena_reservation *context)
{
	put_aside(context);
	context_leave(context);
}
