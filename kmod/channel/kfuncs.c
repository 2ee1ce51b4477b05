// SPDX-License-Identifier: GPL-2.0
/*
 * Publishing from BPF programs; bpf/karena/channel.bpf.h describes the calls.
 *
 * The context of a lane fails the first test of each of the ordered channel's fast paths,
 * so that those need no test of their own for it.
 */
#include <linux/percpu.h>

#include "context.h"
#include "core/channel/failed.h"
#include "kmod/kfuncs.h"

static __always_inline struct karena_channel *channel_by_handle(u64 value)
{
	struct karena_handle *handle = karena_handle_find(value, KARENA_KIND_CHANNEL);

	return handle ? container_of(handle, struct karena_channel, object.handle) : NULL;
}

static __always_inline bool is_lane(const struct karena_reservation *context)
{
	return context->lane.lanes;
}

/* After context_try() has failed for the CPU's @first. */
static noinline struct karena_reservation *context_get_nested(struct karena_reservation *first)
{
	context_leave(first);
	for (int i = 1; i < KARENA_CHANNEL_NESTING; i++) {
		if (context_try(&first[i]))
			return &first[i];
		context_leave(&first[i]);
	}
	return NULL;
}

static __always_inline void context_put(struct karena_reservation *context)
{
	/* Spare blocks for every context of every CPU would be mostly idle. */
	if (unlikely(context->nested))
		channel_writer_park(&context->writer);
	context_leave(context);
}

static u32 count_inline_lengths(u32 max_size)
{
	return max_size < INLINE_MIN ? 0 : min_t(u32, max_size, INLINE_MAX) - INLINE_MIN + 1;
}

void karena_context_init(struct karena_reservation *context, const struct karena_channel *channel,
			 unsigned int cpu, unsigned int depth)
{
	const struct channel *core = &channel->core;

	channel_writer_init_cpu(&context->writer, core, cpu * KARENA_CHANNEL_NESTING + depth);
	local_set(&context->free, 1);
	if (channel->lanes) {
		lanes_writer_init(&context->lane, &channel->lanes->core,
				  KARENA_CPU_LANE(&core->geometry, cpu, depth), 0, 0);
		if (!lanes_are_timed(context->lane.lanes))
			context->lane_lengths = count_inline_lengths(context->lane.lanes->max_size);
		return;
	}
	context->nested = depth;
	context->plain = !depth;
	context->inline_lengths = count_inline_lengths(core->small_max);
}

static noinline int drop(struct karena_channel *channel, int err)
{
	this_cpu_inc(channel->cpus->drops[channel_drop_cause(err)]);
	channel_failed_add(&channel->core, 1);
	return err;
}

noinline int karena_context_finish(struct karena_reservation *context, int result)
{
	struct karena_channel *channel = channel_of(context);

	context_put(context);
	if (result < 0)
		return drop(channel, result);
	karena_waker_defer(&channel->waker);
	return 0;
}

static __always_inline int finish(struct karena_reservation *context, int result)
{
	if (unlikely(result))
		return karena_context_finish(context, result);
	context_put(context);
	return 0;
}

/* The common path calls nothing, and so needs no frame: it ends in one of these if it must. */

static noinline int publish_slow(struct karena_reservation *context, const void *data, u32 len)
{
	return finish(context, channel_publish(&context->writer, data, len));
}

static __always_inline int publish_uncommon(struct karena_reservation *context, const void *data,
					    u32 len)
{
	if (is_lane(context))
		return karena_lane_publish(context, data, len);
	return publish_slow(context, data, len);
}

static noinline int publish_nested(struct karena_reservation *first, const void *data, u32 len)
{
	struct karena_reservation *context = context_get_nested(first);

	return context ? publish_uncommon(context, data, len) : drop(channel_of(first), -EBUSY);
}

static noinline int publish_late(struct karena_reservation *context, u32 place)
{
	return finish(context, channel_commit_late(&context->writer, place));
}

static noinline int commit_slow(struct karena_reservation *context, u32 len)
{
	return finish(context, channel_commit(&context->writer, len));
}

/* For a CPU's first context. */
static __always_inline int commit_small(struct karena_reservation *context, u32 len)
{
	u32 place = channel_small_take(&context->writer, len);
	const struct channel *channel = context->writer.channel;
	u64 seq;

	if (unlikely(!channel_commit_at_hint(&context->writer, place, &seq)))
		return publish_late(context, place);
	if (channel_must_wake(channel, seq))
		return karena_context_finish(context, 1);
	context_leave(context);
	return 0;
}

static noinline struct karena_reservation *reserve_slow(struct karena_reservation *context,
							u32 size)
{
	int err = channel_reserve(&context->writer, size);

	if (!err)
		return context;
	karena_context_finish(context, err);
	return NULL;
}

static __always_inline struct karena_reservation *reserve_uncommon(
	struct karena_reservation *context, u32 size)
{
	if (is_lane(context))
		return karena_lane_reserve(context, size);
	return reserve_slow(context, size);
}

static noinline struct karena_reservation *reserve_nested(struct karena_reservation *first,
							  u32 size)
{
	struct karena_reservation *context = context_get_nested(first);

	if (context)
		return reserve_uncommon(context, size);
	drop(channel_of(first), -EBUSY);
	return NULL;
}

__bpf_kfunc_start_defs();

__bpf_kfunc s64 bpf_karena_channel_find(const char *name__str)
{
	return karena_object_find(KARENA_KIND_CHANNEL, name__str);
}

__bpf_kfunc int bpf_karena_channel_publish(u64 handle, const void *data, u32 data__sz)
{
	struct karena_channel *channel = channel_by_handle(handle);
	struct karena_reservation *context;

	if (unlikely(!channel))
		return karena_handle_error(handle);
	context = raw_cpu_ptr(channel->cpus)->contexts;
	if (unlikely(!context_try(context)))
		return publish_nested(context, data, data__sz);
	if (data__sz - INLINE_MIN >= context->inline_lengths) {
		if (likely(data__sz - INLINE_MIN < context->lane_lengths))
			return lane_publish_inline(context, data, data__sz);
		return publish_uncommon(context, data, data__sz);
	}
	if (!channel_small_has_room(&context->writer, data__sz))
		return publish_slow(context, data, data__sz);
	copy_in(context->writer.next + sizeof(struct karena_channel_record), data, data__sz);
	return commit_small(context, data__sz);
}

__bpf_kfunc struct karena_reservation *bpf_karena_channel_reserve(u64 handle, u32 size)
{
	struct karena_channel *channel = channel_by_handle(handle);
	struct karena_reservation *context;

	if (unlikely(!channel))
		return NULL;
	context = raw_cpu_ptr(channel->cpus)->contexts;
	if (unlikely(!context_try(context)))
		return reserve_nested(context, size);
	if (!channel_small_fits(&context->writer, size))
		return reserve_uncommon(context, size);
	channel_reserve_small(&context->writer, size);
	return context;
}

/* The size has 64 bits because the verifier trusts all 64 of its register. */
__bpf_kfunc u8 *bpf_karena_channel_data(struct karena_reservation *reservation,
					const u64 rdwr_buf_size)
{
	/* The verifier takes a size of 0 to mean one byte. */
	if (unlikely(rdwr_buf_size - 1 >= reservation->writer.reserved))
		return NULL;
	return channel_reserved_data(&reservation->writer);
}

__bpf_kfunc int bpf_karena_channel_commit(struct karena_reservation *reservation, u32 len)
{
	if (unlikely(!reservation->plain) && is_lane(reservation))
		return karena_lane_commit(reservation, len);
	if (unlikely(!reservation->plain) || !channel_commit_is_small(&reservation->writer, len))
		return commit_slow(reservation, len);
	return commit_small(reservation, len);
}

__bpf_kfunc void bpf_karena_channel_discard(struct karena_reservation *reservation)
{
	if (is_lane(reservation)) {
		karena_lane_discard(reservation);
		return;
	}
	channel_discard(&reservation->writer);
	context_put(reservation);
}

__bpf_kfunc_end_defs();
