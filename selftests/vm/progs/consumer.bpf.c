// SPDX-License-Identifier: GPL-2.0
/* Programs that consume a queue. */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>
#include <linux/errno.h>

#include "../../include/consumer_call.h"

char LICENSE[] SEC("license") = "GPL";

__u64 queue;
__u8 buffer[KARENA_ALLOC_MAX];
/* Only the consumer touches these two, and with no atomic operation. */
__u64 next_key, out_of_order;
__u64 nested_runs, nested_let_in;
volatile __u32 holding, let_go;

SEC("syscall")
int take(struct take *call)
{
	struct bpf_karena_consumer *consumer;
	struct karena_pair *pair = (void *)buffer;
	__u64 size = call->size;
	int ret;

	if (size > sizeof(buffer))
		return -EINVAL;
	if (call->op == TAKE_ONE_PAIR)
		return bpf_karena_queue_pop(queue, pair);
	if (call->op == TAKE_ONE_ITEM)
		return bpf_karena_queue_pop_bytes(queue, buffer, size);

	consumer = bpf_karena_consumer_open(queue);
	if (!consumer)
		return TURNED_AWAY;
	if (call->op == TAKE_PAIR)
		ret = bpf_karena_consumer_pop(consumer, pair);
	else if (call->op == TAKE_ITEM)
		ret = bpf_karena_consumer_pop_bytes(consumer, buffer, size);
	else if (call->op == TAKE_PEEK)
		ret = bpf_karena_consumer_peek(consumer, buffer, size);
	else
		ret = bpf_karena_consumer_discard(consumer);
	bpf_karena_consumer_close(consumer);
	return ret;
}

/* Returns how many it took. */
SEC("syscall")
int drain(void *ctx)
{
	struct bpf_karena_consumer *consumer = bpf_karena_consumer_open(queue);
	struct karena_pair pair;
	int count;

	if (!consumer)
		return 0;
	for (count = 0; count < 64 && !bpf_karena_consumer_pop(consumer, &pair); count++)
		out_of_order += pair.key != next_key++;
	bpf_karena_consumer_close(consumer);
	return count;
}

static long until_let_go(__u32 index, void *unused)
{
	return !!let_go;
}

static long for_a_while(__u32 index, void *unused)
{
	bpf_loop(1 << 20, until_let_go, NULL, 0);
	return !!let_go;
}

SEC("syscall")
int hold(void *ctx)
{
	struct bpf_karena_consumer *consumer = bpf_karena_consumer_open(queue);

	if (!consumer)
		return TURNED_AWAY;
	holding = true;
	bpf_loop(1 << 20, for_a_while, NULL, 0);
	bpf_karena_consumer_close(consumer);
	return 0;
}

/* Runs in the middle of another program's pop, on the same CPU. */
SEC("?fentry/karena:queue_take")
int BPF_PROG(nested)
{
	struct bpf_karena_consumer *consumer = bpf_karena_consumer_open(queue);
	struct karena_pair pair;

	if (consumer)
		bpf_karena_consumer_close(consumer);
	nested_let_in += consumer || bpf_karena_queue_pop(queue, &pair) != -EBUSY;
	nested_runs++;
	return 0;
}

SEC("?syscall")
int leaks_consumer(void *ctx)
{
	bpf_karena_consumer_open(queue);
	return 0;
}

SEC("?syscall")
int pops_after_close(void *ctx)
{
	struct bpf_karena_consumer *consumer = bpf_karena_consumer_open(queue);

	if (!consumer)
		return 0;
	bpf_karena_consumer_close(consumer);
	return bpf_karena_consumer_discard(consumer);
}

SEC("?syscall")
int pops_without_open(void *ctx)
{
	return bpf_karena_consumer_discard((struct bpf_karena_consumer *)buffer);
}
