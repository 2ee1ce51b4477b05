// SPDX-License-Identifier: GPL-2.0
/*
 * KARENA_IOC_QUEUE_FETCH. The file has the consumer's seat, so the items that one call has copied
 * are still the oldest when the next comes to pop them. Each step runs under RCU, and only on a
 * live queue, so a removal frees nothing under it.
 */
#include <karena/run_abi.h>
#include <linux/cleanup.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#include "call.h"
#include "queue_fetch.h"

/* Items that are popped in one go, with preemption off. */
#define POP_STRIDE 256

void karena_fetcher_init(struct karena_fetcher *fetcher)
{
	*fetcher = (struct karena_fetcher){};
	mutex_init(&fetcher->lock);
}

void karena_fetcher_destroy(struct karena_fetcher *fetcher)
{
	kvfree(fetcher->buffer);
	mutex_destroy(&fetcher->lock);
}

static int pop_some(struct karena_structure *queue, u32 most)
{
	struct heap_ctx *ctx;
	int popped;

	guard(rcu)();
	if (!karena_structure_is_live(queue))
		return -ENOENT;
	ctx = karena_ctx_get(queue->cpus);
	if (!ctx)
		return -EBUSY;
	popped = queue_discard(&queue->core, ctx, most);
	karena_ctx_put(ctx);
	return popped;
}

static int pop_taken(struct karena_fetcher *fetcher, struct karena_structure *queue, u64 taken)
{
	if (taken - fetcher->popped > fetcher->shown)
		return -EINVAL;
	while (fetcher->popped != taken) {
		int popped = pop_some(queue, min_t(u64, taken - fetcher->popped, POP_STRIDE));

		if (popped < 0)
			return popped;
		fetcher->popped += popped;
		fetcher->shown -= popped;
	}
	return 0;
}

static int copy_some(struct karena_structure *queue, struct queue_mend *mend, u64 *buffer,
		     u32 *size)
{
	guard(rcu)();
	if (!karena_structure_is_live(queue))
		return -ENOENT;
	return queue_copy_oldest(&queue->core, mend, buffer, size);
}

static int show(struct karena_fetcher *fetcher, struct karena_structure *queue, void __user *to,
		u32 size)
{
	struct queue_mend mend = {};
	int count;

	if (!fetcher->buffer)
		fetcher->buffer = kvzalloc(KARENA_FETCH_BYTES, GFP_KERNEL_ACCOUNT);
	if (!fetcher->buffer)
		return -ENOMEM;
	while ((count = copy_some(queue, &mend, fetcher->buffer, &size)) == -EINPROGRESS) {
		if (fatal_signal_pending(current))
			return -EINTR;
		cond_resched();
	}
	if (count < 0)
		return count;
	if (copy_to_user(to, fetcher->buffer, size))
		return -EFAULT;
	fetcher->shown = max_t(u32, fetcher->shown, count);
	return count;
}

long karena_fetch_ioctl(struct karena_fetcher *fetcher, struct karena_structure *queue,
			void __user *arg)
{
	struct karena_queue_fetch fetch;
	int ret = karena_arg_in(&fetch, taken, arg);

	if (ret)
		return ret;
	if (!mutex_trylock(&fetcher->lock))
		return -EBUSY;
	ret = pop_taken(fetcher, queue, fetch.taken);
	if (!ret && fetch.buffer_size)
		ret = show(fetcher, queue, u64_to_user_ptr(fetch.buffer),
			   min_t(u32, fetch.buffer_size, KARENA_FETCH_BYTES));
	mutex_unlock(&fetcher->lock);
	return ret;
}
