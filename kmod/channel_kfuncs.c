// SPDX-License-Identifier: GPL-2.0
/*
 * Publishing from BPF programs; bpf/karena/channel.bpf.h describes the calls.
 *
 * A program never migrates, but it may be preempted or interrupted by another that
 * publishes, and may itself keep several reservations open. So each CPU has a few
 * contexts, which it takes with an operation that is atomic only on that CPU.
 */
#include <linux/percpu.h>

#include "channel.h"
#include "kfuncs.h"

/* Up to here, moves in line beat a call and the start-up of a string instruction. */
#define INLINE_COPY_MAX 256
#define CHUNK 32

static __always_inline struct karena_channel *channel_by_handle(u64 value)
{
	struct karena_handle *handle = karena_handle_find(value, KARENA_KIND_CHANNEL);

	return handle ? container_of(handle, struct karena_channel, object.handle) : NULL;
}

static __always_inline bool context_try(struct karena_reservation *context)
{
	return !cmpxchg_local(&context->open, 0, 1);
}

static noinline struct karena_reservation *context_get_nested(struct karena_reservation *first)
{
	for (int i = 1; i < KARENA_CHANNEL_NESTING; i++)
		if (context_try(&first[i]))
			return &first[i];
	return NULL;
}

static __always_inline struct karena_reservation *context_get(struct karena_channel *channel)
{
	struct karena_reservation *first = raw_cpu_ptr(channel->cpus)->contexts;

	return likely(context_try(first)) ? first : context_get_nested(first);
}

static __always_inline void context_put(struct karena_reservation *context)
{
	/* Spare blocks for every context of every CPU would be mostly idle. */
	if (unlikely(context->nested))
		channel_writer_park(&context->writer);
	barrier();
	WRITE_ONCE(context->open, 0);
}

static noinline int drop(struct karena_channel *channel, int err)
{
	this_cpu_inc(channel->cpus->drops[channel_drop_cause(err)]);
	return err;
}

/* A commit, or an attempt to reserve, gave @result, which is not 0. */
static noinline int finish_slow(struct karena_reservation *context, int result)
{
	struct karena_channel *channel;

	channel = container_of(context->writer.channel, struct karena_channel, core);
	context_put(context);
	if (result < 0)
		return drop(channel, result);
	irq_work_queue(&channel->wake_work);
	return 0;
}

static __always_inline int finish(struct karena_reservation *context, int result)
{
	if (unlikely(result))
		return finish_slow(context, result);
	context_put(context);
	return 0;
}

static __always_inline void copy_in(u8 *to, const u8 *from, u32 len)
{
	u32 last = len - CHUNK;

	if (unlikely(last > INLINE_COPY_MAX - CHUNK)) {
		memcpy(to, from, len);
		return;
	}
	for (u32 i = 0; i < last; i += CHUNK)
		memcpy(to + i, from + i, CHUNK);
	memcpy(to + last, from + last, CHUNK);
}

static noinline int publish_slow(struct karena_reservation *context, const void *data, u32 len)
{
	return finish(context, channel_publish(&context->writer, data, len));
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
	context = context_get(channel);
	if (unlikely(!context))
		return drop(channel, -EBUSY);
	if (unlikely(!channel_small_fits(&context->writer, data__sz)))
		return publish_slow(context, data, data__sz);
	copy_in(context->writer.next + sizeof(struct karena_channel_record), data, data__sz);
	return finish(context, channel_commit_small(&context->writer, data__sz));
}

__bpf_kfunc struct karena_reservation *bpf_karena_channel_reserve(u64 handle, u32 size)
{
	struct karena_channel *channel = channel_by_handle(handle);
	struct karena_reservation *context;
	int err;

	if (unlikely(!channel))
		return NULL;
	context = context_get(channel);
	if (unlikely(!context)) {
		drop(channel, -EBUSY);
		return NULL;
	}
	err = channel_reserve(&context->writer, size);
	if (likely(!err))
		return context;
	finish_slow(context, err);
	return NULL;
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
	return finish(reservation, channel_commit(&reservation->writer, len));
}

__bpf_kfunc void bpf_karena_channel_discard(struct karena_reservation *reservation)
{
	channel_discard(&reservation->writer);
	context_put(reservation);
}

__bpf_kfunc_end_defs();
