// SPDX-License-Identifier: GPL-2.0
/*
 * Publishing from BPF programs; bpf/karena/channel.bpf.h describes the calls.
 *
 * A program never migrates, but it may be preempted or interrupted by another that
 * publishes, and may itself keep several reservations open. So each CPU has a few
 * contexts, which it takes with an operation that is atomic only on that CPU.
 */
#include <linux/percpu.h>
#include <linux/unaligned.h>

#include "channel.h"
#include "core/channel_failed.h"
#include "kfuncs.h"

/* Messages of these lengths are copied in line, which beats a call and a string instruction. */
#define INLINE_MIN 16
#define INLINE_MAX 256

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

static __always_inline void context_put(struct karena_reservation *context)
{
	/* Spare blocks for every context of every CPU would be mostly idle. */
	if (unlikely(context->nested))
		channel_writer_park(&context->writer);
	context_leave(context);
}

void karena_context_init(struct karena_reservation *context, const struct channel *channel,
			 unsigned int number)
{
	u32 longest = min_t(u32, channel->small_max, INLINE_MAX);

	channel_writer_init_cpu(&context->writer, channel, number);
	local_set(&context->free, 1);
	context->nested = number % KARENA_CHANNEL_NESTING;
	context->inline_lengths = longest < INLINE_MIN ? 0 : longest - INLINE_MIN + 1;
}

static __always_inline struct karena_channel *channel_of(const struct karena_reservation *context)
{
	return container_of(context->writer.channel, struct karena_channel, core);
}

static noinline int drop(struct karena_channel *channel, int err)
{
	this_cpu_inc(channel->cpus->drops[channel_drop_cause(err)]);
	channel_failed_add(&channel->core, 1);
	return err;
}

/* A commit, or an attempt to reserve, gave @result, which is not 0. */
static noinline int finish_slow(struct karena_reservation *context, int result)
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
		return finish_slow(context, result);
	context_put(context);
	return 0;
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

/* The common path calls nothing, and so needs no frame: it ends in one of these if it must. */

static noinline int publish_slow(struct karena_reservation *context, const void *data, u32 len)
{
	return finish(context, channel_publish(&context->writer, data, len));
}

static noinline int publish_nested(struct karena_reservation *first, const void *data, u32 len)
{
	struct karena_reservation *context = context_get_nested(first);

	return context ? publish_slow(context, data, len) : drop(channel_of(first), -EBUSY);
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
		return finish_slow(context, 1);
	context_leave(context);
	return 0;
}

static noinline struct karena_reservation *reserve_slow(struct karena_reservation *first,
							bool taken, u32 size)
{
	struct karena_reservation *context = taken ? first : context_get_nested(first);
	int err = context ? channel_reserve(&context->writer, size) : -EBUSY;

	if (!err)
		return context;
	if (context)
		context_put(context);
	drop(channel_of(first), err);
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
	if (unlikely(data__sz - INLINE_MIN >= context->inline_lengths) ||
	    !channel_small_has_room(&context->writer, data__sz))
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
		return reserve_slow(context, false, size);
	if (!channel_small_fits(&context->writer, size))
		return reserve_slow(context, true, size);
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
	if (unlikely(reservation->nested) || !channel_commit_is_small(&reservation->writer, len))
		return commit_slow(reservation, len);
	return commit_small(reservation, len);
}

__bpf_kfunc void bpf_karena_channel_discard(struct karena_reservation *reservation)
{
	channel_discard(&reservation->writer);
	context_put(reservation);
}

__bpf_kfunc_end_defs();
