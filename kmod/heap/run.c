// SPDX-License-Identifier: GPL-2.0
/*
 * KARENA_IOC_STRUCTURE_RUN. An operation runs as a kfunc's does, under RCU and in a context of
 * this CPU, so a process that is stopped or killed holds nothing. User memory is touched only
 * before and after.
 */
#include <karena/run_abi.h>
#include <linux/cleanup.h>
#include <linux/nospec.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#include "call.h"
#include "core/heap/intern.h"
#include "core/heap/queue.h"
#include "core/heap/tree.h"

/* Preemption is off for each try, and junk can make every attempt long. So a try has few. */
#define HASTE 6
#define MAX_TRIES (8 << HASTE)
/* Longer than any item, so that core/ still refuses one that is cut short here. */
#define MAX_BUFFER (KARENA_ALLOC_MAX + 1)

#define CHANGES BIT(0)
#define STORES (BIT(1) | CHANGES) /* its failures are counted */
#define READS_BUFFER BIT(2)
#define FILLS_BUFFER BIT(3)

static const struct op {
	u8 kind; /* 0 for any */
	u8 traits;
} ops[] = {
	[KARENA_OP_STATS] = { 0, FILLS_BUFFER },
	[KARENA_OP_QUEUE_PUSH] = { KARENA_KIND_QUEUE, STORES | READS_BUFFER },
	[KARENA_OP_TREE_INSERT] = { KARENA_KIND_TREE, STORES },
	[KARENA_OP_TREE_UPDATE] = { KARENA_KIND_TREE, STORES },
	[KARENA_OP_TREE_ADD] = { KARENA_KIND_TREE, STORES },
	[KARENA_OP_TREE_COMPARE_EXCHANGE] = { KARENA_KIND_TREE, STORES },
	[KARENA_OP_TREE_DELETE] = { KARENA_KIND_TREE, CHANGES },
	[KARENA_OP_TREE_DELETE_IF] = { KARENA_KIND_TREE, CHANGES },
	[KARENA_OP_TREE_LOOKUP] = { KARENA_KIND_TREE },
	[KARENA_OP_TREE_FLOOR] = { KARENA_KIND_TREE },
	[KARENA_OP_TREE_CEIL] = { KARENA_KIND_TREE },
	[KARENA_OP_TREE_MIN] = { KARENA_KIND_TREE },
	[KARENA_OP_TREE_MAX] = { KARENA_KIND_TREE },
	[KARENA_OP_TREE_POP_MIN] = { KARENA_KIND_TREE, CHANGES },
	[KARENA_OP_TREE_POP_MAX] = { KARENA_KIND_TREE, CHANGES },
	[KARENA_OP_TREE_POP_BELOW] = { KARENA_KIND_TREE, CHANGES | FILLS_BUFFER },
	[KARENA_OP_TREE_RANGE] = { KARENA_KIND_TREE, FILLS_BUFFER },
	[KARENA_OP_INTERN] = { KARENA_KIND_INTERN, STORES | READS_BUFFER },
	[KARENA_OP_INTERN_FIND] = { KARENA_KIND_INTERN, READS_BUFFER },
	[KARENA_OP_INTERN_READ] = { KARENA_KIND_INTERN, FILLS_BUFFER },
};

struct job {
	struct karena_run run;
	struct op op;
	void *buffer; /* stands in for the caller's */
	u32 size;
	u32 filled;
	u32 races; /* tries that others have won */
	bool has_swept;
	bool must_wake;
	u64 deletes; /* the tree's, before that sweep */
};

static int run_for_pair(const struct structure *tree, struct heap_ctx *ctx, struct karena_run *run)
{
	bool is_wide = tree->form == KARENA_TREE_WIDE;
	u32 op = run->op;
	struct karena_pair128 pair = {};
	/* A struct karena_pair is the same without the high half. */
	void *to = (u64 *)&pair + !is_wide;
	int err;

	if (op == KARENA_OP_TREE_FLOOR || op == KARENA_OP_TREE_CEIL)
		err = tree_nearest(tree, ctx, tree_key128(&run->key), op == KARENA_OP_TREE_CEIL,
				   to);
	else if (op == KARENA_OP_TREE_MIN || op == KARENA_OP_TREE_MAX)
		err = tree_end(tree, ctx, op == KARENA_OP_TREE_MAX, to);
	else
		err = tree_pop(tree, ctx, op == KARENA_OP_TREE_POP_MAX, to);
	if (err)
		return err;
	run->key = pair.key;
	run->value = pair.value;
	return 0;
}

static int run_for_pairs(const struct structure *tree, struct heap_ctx *ctx, struct job *job)
{
	u32 each = tree->form == KARENA_TREE_WIDE ? sizeof(struct karena_pair128) :
						    sizeof(struct karena_pair);
	u32 most = min_t(u32, job->size / each, KARENA_TREE_MAX_RANGE);
	u128 key = tree_key128(&job->run.key);
	int count;

	if (!most)
		return -EINVAL;
	if (job->run.op == KARENA_OP_TREE_RANGE)
		count = tree_range(tree, ctx, key, tree_key128(&job->run.last), job->buffer, most);
	else
		count = tree_pop_below(tree, ctx, key, job->buffer, most);
	job->filled = max(count, 0) * each;
	return count;
}

static int run_for_stats(const struct structure *structure, struct job *job)
{
	struct karena_stats stats;
	int err;

	structure_stats(structure, &stats);
	err = karena_result(job->buffer, job->size, &stats, sizeof(stats));
	job->filled = err ? 0 : job->size;
	return err;
}

static int operate(const struct structure *s, struct heap_ctx *ctx, struct job *job)
{
	struct karena_run *run = &job->run;
	u128 key = tree_key128(&run->key);
	int ret;

	switch (run->op) {
	case KARENA_OP_STATS:
		return run_for_stats(s, job);
	case KARENA_OP_QUEUE_PUSH:
		ret = queue_push_bytes(s, ctx, job->buffer, job->size);
		job->must_wake = ret > 0;
		return min(ret, 0);
	case KARENA_OP_TREE_INSERT:
		return tree_insert(s, ctx, key, run->value);
	case KARENA_OP_TREE_UPDATE:
		return tree_update(s, ctx, key, run->value, run->flags);
	case KARENA_OP_TREE_ADD:
		return tree_add(s, ctx, key, run->value, &run->value);
	case KARENA_OP_TREE_COMPARE_EXCHANGE:
		return tree_compare_exchange(s, ctx, key, &run->value, run->desired);
	case KARENA_OP_TREE_DELETE:
		return tree_delete(s, ctx, key, &run->value);
	case KARENA_OP_TREE_DELETE_IF:
		return tree_delete_if(s, ctx, key, run->value);
	case KARENA_OP_TREE_LOOKUP:
		return tree_lookup(s, ctx, key, &run->value);
	case KARENA_OP_TREE_FLOOR ... KARENA_OP_TREE_POP_MAX:
		return run_for_pair(s, ctx, run);
	case KARENA_OP_TREE_POP_BELOW:
	case KARENA_OP_TREE_RANGE:
		return run_for_pairs(s, ctx, job);
	case KARENA_OP_INTERN:
		return intern_add(s, ctx, job->buffer, job->size, &run->value);
	case KARENA_OP_INTERN_FIND:
		return intern_find(s, ctx, job->buffer, job->size, &run->value);
	default:
		ret = intern_read(s, ctx, run->value, job->buffer, job->size);
		job->filled = max(ret, 0);
		return ret;
	}
}

/* A sweep repacks a tree that is at its limit. Until one has ended, each caller waits for it. */
static bool is_worth_another_try(struct karena_structure *structure, struct job *job,
				 u64 deletes_at_sweep)
{
	int result = job->run.result;

	if (job->has_swept && job->deletes)
		smp_store_release(&structure->deletes_at_sweep, job->deletes); /* to try_job() */
	if (likely(result >= 0))
		return false;
	if (result == -EAGAIN)
		return ++job->races < MAX_TRIES && !fatal_signal_pending(current);
	if (job->has_swept)
		return false;
	if (result != -EDQUOT)
		return result == -ENOMEM;
	job->deletes = deletes_at_sweep;
	return tree_repack_is_due(&structure->core, &job->deletes);
}

/* 0 if the job has its result, 1 if it should be tried again, or the ioctl's error. */
static int try_job(struct karena_heap *heap, struct job *job)
{
	struct karena_run *run = &job->run;
	struct karena_structure *structure;
	u64 value = run->value, deletes_at_sweep;
	struct heap_ctx *ctx;
	bool again;

	guard(rcu)();
	structure = karena_structure_at(heap, run->index, run->handle);
	if (IS_ERR(structure))
		return PTR_ERR(structure);
	if (job->op.kind && job->op.kind != structure->core.kind)
		return -EINVAL;
	if ((run->key.high || run->last.high) && structure->core.form != KARENA_TREE_WIDE)
		return -EINVAL;
	ctx = karena_ctx_get(structure->cpus);
	if (!ctx)
		return -EBUSY;

	/* First: a sweep that ends after the operation has failed is a reason to try again. */
	deletes_at_sweep = smp_load_acquire(&structure->deletes_at_sweep);
	ctx->haste = HASTE;
	run->result = operate(&structure->core, ctx, job);
	ctx->haste = 0;
	again = is_worth_another_try(structure, job, deletes_at_sweep);
	if (again)
		run->value = value;
	else if (run->result < 0 && (job->op.traits & STORES) == STORES)
		run->result = karena_store_failed(structure, ctx, run->result);
	karena_ctx_put(ctx);
	/* With preemption on: under PREEMPT_RT this can sleep. */
	if (job->must_wake)
		karena_queue_wake(structure);
	return again;
}

static int finish_job(struct karena_heap *heap, struct job *job)
{
	int ret;

	while ((ret = try_job(heap, job)) > 0) {
		cond_resched();
		if (job->run.result == -EAGAIN)
			continue;
		if (mutex_lock_killable(&heap->lock))
			return -EINTR;
		karena_sweep(heap, false);
		mutex_unlock(&heap->lock);
		job->has_swept = true;
	}
	return ret;
}

static int finish_with_buffer(struct karena_heap *heap, struct job *job)
{
	u32 size = min_t(u32, job->run.buffer_size, MAX_BUFFER);
	void __user *theirs = u64_to_user_ptr(job->run.buffer);
	int err;

	void *ours __free(kvfree) = kvzalloc(max(size, 1U), GFP_KERNEL_ACCOUNT);

	if (!ours)
		return -ENOMEM;
	if (job->op.traits & READS_BUFFER) {
		if (copy_from_user(ours, theirs, size))
			return -EFAULT;
	} else if (job->op.traits & CHANGES && clear_user(theirs, size)) {
		return -EFAULT;
	}
	job->buffer = ours;
	job->size = size;
	err = finish_job(heap, job);
	if (!err && copy_to_user(theirs, ours, job->filled))
		return -EFAULT;
	return err;
}

long karena_run_ioctl(struct karena_heap *heap, void __user *arg)
{
	struct job job = {};
	int err = karena_arg_in(&job.run, flags, arg);

	if (err)
		return err;
	if (job.run.op >= ARRAY_SIZE(ops) || !job.run.handle ||
	    (job.run.flags && job.run.op != KARENA_OP_TREE_UPDATE))
		return -EINVAL;
	job.op = ops[array_index_nospec(job.run.op, ARRAY_SIZE(ops))];
	/* Find out that we cannot answer before we change anything. */
	if (job.op.traits & CHANGES && karena_arg_out(arg, &job.run))
		return -EFAULT;

	if (job.op.traits & (READS_BUFFER | FILLS_BUFFER))
		err = finish_with_buffer(heap, &job);
	else
		err = finish_job(heap, &job);
	return err ?: karena_arg_out(arg, &job.run);
}
