// SPDX-License-Identifier: GPL-2.0
/* The queue's kfuncs; bpf/karena/queue.bpf.h describes them. */
#include "call.h"
#include "core/heap/queue.h"

static __always_inline int push_end(struct karena_call *call, int ret)
{
	if (unlikely(ret > 0)) {
		/* At once, so that later pushes do not ask again. */
		queue_disarm(&call->structure->core);
		karena_defer(&call->structure->wake);
		ret = 0;
	}
	return store_end(call, ret);
}

/* For the program that is in the consumer's seat. */
static int take(struct bpf_karena_consumer *consumer, enum queue_take how, void *buffer, u32 size)
{
	struct karena_structure *queue = consumer->queue;
	struct heap_ctx *ctx = karena_ctx_get(queue->cpus);
	int ret;

	/* Not -EAGAIN, which would say that the queue is empty. */
	if (!ctx)
		return -EBUSY;
	ret = queue_take(&queue->core, ctx, &consumer->seat.mend, how, buffer, size);
	karena_ctx_put(ctx);
	if (ret == -EINPROGRESS)
		return -EBUSY;
	return ret > 0 && how == QUEUE_POP_EXACT ? 0 : ret;
}

static int take_one(u64 handle, enum queue_take how, void *buffer, u32 size)
{
	struct karena_structure *queue = karena_structure_find(handle, KARENA_KIND_QUEUE);
	int ret;

	if (!queue)
		return karena_handle_error(handle);
	/* So that hooks on all CPUs can poll for commands, and write no shared word. */
	if (queue_is_empty(&queue->core))
		return -EAGAIN;
	if (!queue_seat_enter(&queue->consumer.seat))
		return -EBUSY;
	ret = take(&queue->consumer, how, buffer, size);
	queue_seat_leave(&queue->consumer.seat);
	return ret;
}

__bpf_kfunc_start_defs();

__bpf_kfunc int bpf_karena_queue_push(u64 queue, u64 key, u64 value)
{
	struct karena_call call;
	int err = store_begin(&call, queue, KARENA_KIND_QUEUE);

	if (err)
		return err;
	return push_end(&call, queue_push(&call.structure->core, call.ctx, key, value));
}

__bpf_kfunc int bpf_karena_queue_push_bytes(u64 queue, const void *bytes, u32 bytes__sz)
{
	struct karena_call call;
	int err = store_begin(&call, queue, KARENA_KIND_QUEUE);

	if (err)
		return err;
	return push_end(&call, queue_push_bytes(&call.structure->core, call.ctx, bytes, bytes__sz));
}

__bpf_kfunc int bpf_karena_queue_pop(u64 queue, struct karena_pair *pair)
{
	return take_one(queue, QUEUE_POP_EXACT, pair, sizeof(*pair));
}

__bpf_kfunc int bpf_karena_queue_pop_bytes(u64 queue, void *buffer, u32 buffer__sz)
{
	return take_one(queue, QUEUE_POP, buffer, buffer__sz);
}

__bpf_kfunc struct bpf_karena_consumer *bpf_karena_consumer_open(u64 queue)
{
	struct karena_structure *found = karena_structure_find(queue, KARENA_KIND_QUEUE);

	return found && queue_seat_enter(&found->consumer.seat) ? &found->consumer : NULL;
}

__bpf_kfunc void bpf_karena_consumer_close(struct bpf_karena_consumer *consumer)
{
	queue_seat_leave(&consumer->seat);
}

__bpf_kfunc int bpf_karena_consumer_pop(struct bpf_karena_consumer *consumer,
					struct karena_pair *pair)
{
	return take(consumer, QUEUE_POP_EXACT, pair, sizeof(*pair));
}

__bpf_kfunc int bpf_karena_consumer_pop_bytes(struct bpf_karena_consumer *consumer, void *buffer,
					      u32 buffer__sz)
{
	return take(consumer, QUEUE_POP, buffer, buffer__sz);
}

__bpf_kfunc int bpf_karena_consumer_peek(struct bpf_karena_consumer *consumer, void *buffer,
					 u32 buffer__sz)
{
	return take(consumer, QUEUE_PEEK, buffer, buffer__sz);
}

__bpf_kfunc int bpf_karena_consumer_discard(struct bpf_karena_consumer *consumer)
{
	return take(consumer, QUEUE_DISCARD, NULL, 0);
}

__bpf_kfunc s64 bpf_karena_queue_length(u64 queue)
{
	const struct karena_structure *found = karena_structure_find(queue, KARENA_KIND_QUEUE);

	return found ? (s64)queue_length(&found->core) : karena_handle_error(queue);
}

__bpf_kfunc_end_defs();
