// SPDX-License-Identifier: GPL-2.0
/*
 * Publishing from BPF programs; bpf/karena/channel.bpf.h describes the calls.
 *
 * A program never migrates, but it may be preempted or interrupted by another that
 * publishes, and may itself keep several reservations open. So each CPU has a few
 * contexts, which it takes with an operation that is atomic only on that CPU.
 *
 * Each kfunc branches once on its context's kind. The common paths then call nothing, and so
 * need no frame: where they must, they end in a function that is not in line.
 */
#include <linux/minmax.h>
#include <linux/percpu.h>
#include <linux/timekeeping.h>
#include <linux/unaligned.h>

#include "channel.h"
#include "core/channel/failed.h"
#include "kmod/kfuncs.h"

/* Messages of these lengths are copied in line, which beats a call and a string instruction. */
#define INLINE_MIN 16
#define INLINE_MAX 256

void karena_context_init(struct karena_reservation *context, struct karena_channel *channel,
			 unsigned int cpu, unsigned int depth)
{
	const struct channel_form *form = karena_channel_form(channel);
	u32 plain_max = form->join_cpu(&channel->host, &context->writer, cpu, depth);

	local_set(&context->free, 1);
	context->channel = channel;
	if (plain_max >= INLINE_MIN)
		context->inline_lengths = min_t(u32, plain_max, INLINE_MAX) - INLINE_MIN + 1;
	if (form->has_lanes)
		context->kind = KARENA_CONTEXT_LANE;
	else
		context->kind = depth ? KARENA_CONTEXT_ORDERED_NESTED : KARENA_CONTEXT_ORDERED;
}

static __always_inline struct karena_channel *channel_by_handle(u64 value)
{
	struct karena_handle *handle = karena_handle_find(value, KARENA_KIND_CHANNEL);

	return handle ? container_of(handle, struct karena_channel, object.handle) : NULL;
}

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

static noinline int drop(struct karena_channel *channel, int err)
{
	this_cpu_inc(channel->cpus->drops[channel_drop_cause(err)]);
	channel_failed_add(&channel->host.core.common, 1);
	return err;
}

/* Leave @context after a discard, or after a commit or a reserve that gave @result. */
static noinline int finish(struct karena_reservation *context, int result)
{
	struct karena_channel *channel = context->channel;

	/* Spare blocks for every context of every CPU would be mostly idle. */
	if (context->kind == KARENA_CONTEXT_ORDERED_NESTED)
		ordered_writer_park(&context->writer.ordered);
	context_leave(context);
	if (result < 0)
		return drop(channel, result);
	if (result)
		karena_waker_defer(&channel->waker);
	return 0;
}

static __always_inline bool is_inline(const struct karena_reservation *context, u32 len)
{
	return likely(in_range(len, INLINE_MIN, context->inline_lengths));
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
	if (likely(len <= 64))
		return;
	for (size_t at = 32; at + 32 < len; at += 32)
		copy_words(to, from, at, 4);
}

/* Ordered channels. What is in line is for a CPU's first context. */

static noinline int ordered_kfunc_publish_slow(struct karena_reservation *context, const void *data,
					       u32 len)
{
	return finish(context, ordered_publish(&context->writer.ordered, data, len));
}

static noinline int ordered_kfunc_commit_slow(struct karena_reservation *context, u32 len)
{
	return finish(context, ordered_commit(&context->writer.ordered, len));
}

static noinline int ordered_kfunc_commit_late(struct karena_reservation *context, u32 place)
{
	return finish(context, ordered_commit_late(&context->writer.ordered, place));
}

static __always_inline int ordered_kfunc_commit_small(struct karena_reservation *context, u32 len)
{
	struct ordered_writer *writer = &context->writer.ordered;
	u32 place = ordered_small_take(writer, len);
	const struct ordered *ordered = writer->ordered;
	u64 seq;

	if (unlikely(!ordered_commit_at_hint(writer, place, &seq)))
		return ordered_kfunc_commit_late(context, place);
	if (ordered_must_wake(ordered, seq))
		return finish(context, 1);
	context_leave(context);
	return 0;
}

static __always_inline int ordered_kfunc_publish(struct karena_reservation *context,
						 const void *data, u32 len)
{
	struct ordered_writer *writer = &context->writer.ordered;

	if (!is_inline(context, len) || !ordered_small_has_room(writer, len))
		return ordered_kfunc_publish_slow(context, data, len);
	copy_in(writer->next + sizeof(struct karena_channel_record), data, len);
	return ordered_kfunc_commit_small(context, len);
}

static noinline struct karena_reservation *ordered_kfunc_reserve_slow(
	struct karena_reservation *context, u32 size)
{
	int err = ordered_reserve(&context->writer.ordered, size);

	if (!err)
		return context;
	finish(context, err);
	return NULL;
}

static __always_inline struct karena_reservation *ordered_kfunc_reserve(
	struct karena_reservation *context, u32 size)
{
	if (!ordered_small_fits(&context->writer.ordered, size))
		return ordered_kfunc_reserve_slow(context, size);
	ordered_reserve_small(&context->writer.ordered, size);
	return context;
}

/* Lanes: each context is one. */

static __always_inline u64 time_for(const struct lanes_writer *writer)
{
	return lanes_prepare_time(writer) ? ktime_get_mono_fast_ns() : 0;
}

static noinline int lanes_kfunc_publish_slow(struct karena_reservation *context, const void *data,
					     u32 len)
{
	struct lanes_writer *writer = &context->writer.lanes;

	return finish(context, lanes_publish(writer, data, len, time_for(writer)));
}

static noinline int lanes_kfunc_commit_slow(struct karena_reservation *context, u32 len)
{
	struct lanes_writer *writer = &context->writer.lanes;
	void *aside = writer->aside;
	int result = lanes_commit(writer, len, time_for(writer));

	if (aside)
		lanes_aside_put(aside);
	return finish(context, result);
}

static noinline int lanes_kfunc_commit_alarmed(struct karena_reservation *context)
{
	return finish(context, lanes_commit_alarmed(&context->writer.lanes));
}

/* For a message that has been written and signed. */
static __always_inline int lanes_kfunc_commit_signed(struct karena_reservation *context)
{
	if (!lanes_commit_quietly(&context->writer.lanes))
		return lanes_kfunc_commit_alarmed(context);
	context_leave(context);
	return 0;
}

static __always_inline int lanes_kfunc_publish(struct karena_reservation *context, const void *data,
					       u32 len)
{
	struct lanes_writer *writer = &context->writer.lanes;
	u8 *to = writer->next + sizeof(struct karena_channel_record);
	u32 size = channel_record_size(len);

	if (!is_inline(context, len) || !lanes_has_room(writer, size))
		return lanes_kfunc_publish_slow(context, data, len);
	lanes_sign(writer, len, size);
	copy_in(to, data, len);
	return lanes_kfunc_commit_signed(context);
}

static noinline struct karena_reservation *lanes_kfunc_reserve_slow(
	struct karena_reservation *context, u32 size)
{
	struct lanes_writer *writer = &context->writer.lanes;
	int result = lanes_reserve(writer, size);

	if (result == LANES_ASIDE) {
		void *aside = lanes_aside_get(&context->channel->host.lanes.asides,
					      lanes_writer_lane(writer), size);

		if (aside)
			lanes_reserve_aside(writer, aside, size);
		result = aside ? 0 : -ENOMEM;
	}
	if (!result)
		return context;
	finish(context, result);
	return NULL;
}

static __always_inline struct karena_reservation *lanes_kfunc_reserve(
	struct karena_reservation *context, u32 size)
{
	if (!lanes_fits(&context->writer.lanes, size))
		return lanes_kfunc_reserve_slow(context, size);
	lanes_reserve_here(&context->writer.lanes, size);
	return context;
}

static __always_inline int lanes_kfunc_commit(struct karena_reservation *context, u32 len)
{
	struct lanes_writer *writer = &context->writer.lanes;

	if (!lanes_commit_is_here(writer, len) || unlikely(lanes_are_timed(writer->lanes)))
		return lanes_kfunc_commit_slow(context, len);
	lanes_sign(writer, len, channel_record_size(len));
	return lanes_kfunc_commit_signed(context);
}

static void lanes_kfunc_discard(struct lanes_writer *writer)
{
	if (writer->aside)
		lanes_aside_put(writer->aside);
	lanes_discard(writer);
}

/* Either form, when the CPU's @first context is taken. */

static noinline int publish_nested(struct karena_reservation *first, const void *data, u32 len)
{
	struct karena_reservation *context = context_get_nested(first);

	if (!context)
		return drop(first->channel, -EBUSY);
	if (context->kind == KARENA_CONTEXT_LANE)
		return lanes_kfunc_publish_slow(context, data, len);
	return ordered_kfunc_publish_slow(context, data, len);
}

static noinline struct karena_reservation *reserve_nested(struct karena_reservation *first,
							  u32 size)
{
	struct karena_reservation *context = context_get_nested(first);

	if (!context) {
		drop(first->channel, -EBUSY);
		return NULL;
	}
	if (context->kind == KARENA_CONTEXT_LANE)
		return lanes_kfunc_reserve_slow(context, size);
	return ordered_kfunc_reserve_slow(context, size);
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
	if (context->kind == KARENA_CONTEXT_LANE)
		return lanes_kfunc_publish(context, data, data__sz);
	return ordered_kfunc_publish(context, data, data__sz);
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
	if (context->kind == KARENA_CONTEXT_LANE)
		return lanes_kfunc_reserve(context, size);
	return ordered_kfunc_reserve(context, size);
}

/* The size has 64 bits because the verifier trusts all 64 of its register. */
__bpf_kfunc u8 *bpf_karena_channel_data(struct karena_reservation *reservation,
					const u64 rdwr_buf_size)
{
	const struct channel_writer *writer = &reservation->writer.common;

	/* The verifier takes a size of 0 to mean one byte. */
	if (unlikely(!in_range64(rdwr_buf_size, 1, writer->reserved)))
		return NULL;
	return writer->data;
}

__bpf_kfunc int bpf_karena_channel_commit(struct karena_reservation *reservation, u32 len)
{
	if (reservation->kind == KARENA_CONTEXT_ORDERED &&
	    ordered_commit_is_small(&reservation->writer.ordered, len))
		return ordered_kfunc_commit_small(reservation, len);
	if (reservation->kind == KARENA_CONTEXT_LANE)
		return lanes_kfunc_commit(reservation, len);
	return ordered_kfunc_commit_slow(reservation, len);
}

__bpf_kfunc void bpf_karena_channel_discard(struct karena_reservation *reservation)
{
	if (reservation->kind == KARENA_CONTEXT_LANE)
		lanes_kfunc_discard(&reservation->writer.lanes);
	else
		ordered_discard(&reservation->writer.ordered);
	finish(reservation, 0);
}

__bpf_kfunc_end_defs();
