// SPDX-License-Identifier: GPL-2.0
/*
 * A sweep is the work that a kfunc may not do, because it has no bound or needs another
 * CPU. Each one frees what idle CPUs and dead threads have retired, and what idle threads
 * have if that is much. When few chunks are free it also trims, so that free memory can serve
 * another size before that runs out. It repacks a tree that is near its limit. Once an allocation
 * has found no chunk, it first empties all idle caches, and repacks all trees.
 */
#include <linux/cleanup.h>
#include <linux/cpu.h>
#include <linux/pid_namespace.h>
#include <linux/smp.h>

#include "core/heap/epoch.h"
#include "core/heap/handover.h"
#include "core/heap/tree.h"
#include "core/heap/tree_form.h"
#include "heap.h"
#include "kmod/barrier.h"

#define SWEEP_PERIOD msecs_to_jiffies(250)
/* A heap that stays full is swept no more often than this. */
#define HURRIED_PERIOD msecs_to_jiffies(10)
/* Few free chunks: at most this part of all. */
#define FEW_CHUNKS_SHARE 8
/* Trims that no failure has asked for take at most this part of a CPU's time. */
#define TIDY_TIME_SHARE 8
/* And those that free no chunk this part, unless a chunk's worth has been freed since. */
#define FRUITLESS_TIME_SHARE 32
/* A tree is near its limit within this part of that. */
#define NEAR_SHARE 16
#define REPACK_TRIES 4
#define REPACK_PAUSE msecs_to_jiffies(100)
#define MOST_SPARED_CHUNKS 64
/* Threads' retired blocks are much if, as large leaves, they would be this part of the heap. */
#define RETIRED_SHARE 32

struct visit {
	struct karena_heap *heap;
	struct karena_cpu *cpu;
	bool caches;
};

/* In an interrupt on that CPU, or anywhere if it is offline. A busy context is not idle. */
static void empty_contexts(void *arg)
{
	const struct visit *visit = arg;

	for (int level = 0; level < KARENA_LEVELS; level++) {
		struct karena_ctx *ctx = &visit->cpu->level[level];

		if (READ_ONCE(ctx->state) != KARENA_CTX_FREE)
			continue;
		WRITE_ONCE(ctx->state, KARENA_CTX_BUSY);
		barrier();
		epoch_adopt(&visit->heap->janitor, ctx->core.slot);
		ctx->core.next_poll = visit->heap->core.geometry.retire_threshold;
		if (visit->caches)
			alloc_flush(&ctx->core);
		barrier();
		WRITE_ONCE(ctx->state, KARENA_CTX_FREE);
	}
}

static bool worth_a_visit(const struct visit *visit)
{
	const struct heap *heap = &visit->heap->core;

	for (int level = 0; level < KARENA_LEVELS; level++) {
		const struct karena_ctx *ctx = &visit->cpu->level[level];

		if (READ_ONCE(ctx->state) == KARENA_CTX_UNUSED)
			continue;
		if (READ_ONCE(heap->slots[ctx->slot].retired_head) ||
		    (visit->caches && alloc_cached(heap, ctx->slot)))
			return true;
	}
	return false;
}

static void visit_cpus(struct karena_heap *heap, bool caches)
{
	struct visit visit = { .heap = heap, .caches = caches };
	unsigned int cpu;

	for_each_possible_cpu(cpu) {
		visit.cpu = per_cpu_ptr(heap->cpus, cpu);
		if (!worth_a_visit(&visit))
			continue;
		cpus_read_lock();
		if (cpu_online(cpu))
			smp_call_function_single(cpu, empty_contexts, &visit, true);
		else
			empty_contexts(&visit);
		cpus_read_unlock();
	}
}

static void choose_threads(void *arg, struct cpumask *cpus)
{
	const struct karena_heap *heap = arg;

	for (u32 i = 0; i < heap->core.geometry.max_threads; i++) {
		const struct karena_thread *thread = &heap->threads[i];
		const struct task_struct *task;
		int cpu;

		if (!thread->owner)
			continue;
		task = pid_task(find_pid_ns(thread->who.tid, &init_pid_ns), PIDTYPE_PID);
		cpu = task ? karena_barrier_cpu_of(task) : -1;
		if (cpu >= 0)
			cpumask_set_cpu(cpu, cpus);
	}
}

void karena_heap_barrier(const struct heap *core)
{
	struct karena_heap *heap = container_of(core, struct karena_heap, core);

	/* So a thread that takes a slot after this has seen all that the caller has done. */
	lockdep_assert_held(&heap->lock);
	karena_barrier(choose_threads, heap);
}

/* Unlike a time still to come, one that has passed cannot go stale when jiffies wrap. */
static bool has_passed(unsigned long since, unsigned long interval)
{
	return jiffies - since >= interval;
}

static bool has_few_chunks(const struct karena_heap *heap)
{
	u32 few = heap->core.nr_chunks / FEW_CHUNKS_SHARE;

	return alloc_free_chunks(&heap->core, few + 1) <= few;
}

/* A trim sorts all free blocks. If a few live ones pin each chunk, it would do so again and again. */
static void trim_unless_fruitless(struct karena_heap *heap, u64 wanted)
{
	struct karena_sweeper *sweeper = &heap->sweeper;
	unsigned long start = jiffies;
	struct karena_heap_stats before;
	u32 freed;

	heap_stats(&heap->core, &before);
	if (!has_passed(sweeper->fruitless_at, sweeper->fruitless_took * FRUITLESS_TIME_SHARE) &&
	    before.in_use + KARENA_CHUNK_SIZE > sweeper->fruitless_use)
		return;
	freed = alloc_trim(&heap->core, &sweeper->trimmer, wanted);
	sweeper->fruitless_at = jiffies;
	sweeper->fruitless_use = before.in_use;
	/* One that has only met a tick was no burden. */
	sweeper->fruitless_took = 0;
	if (sweeper->fruitless_at - start > 1 && !freed)
		sweeper->fruitless_took = sweeper->fruitless_at - start;
}

static bool is_near_limit(const struct structure *tree)
{
	return structure_is_limited(tree) && structure_charged(tree) + LEAF_LARGE * 2 >=
						     tree->max_bytes - tree->max_bytes / NEAR_SHARE;
}

/* One that was cut short is tried again a few times, as a reader may have left meanwhile. */
static void repack_if_due(struct karena_structure *tree, struct tree_pass *pass)
{
	if (tree_repack_is_due(&tree->core, &tree->deletes_at_repack))
		tree->repacks_left = REPACK_TRIES;
	else if (!tree->repacks_left || !has_passed(tree->repacked_at, REPACK_PAUSE))
		return;
	tree->repacks_left--;
	if (tree_repack(&tree->core, &tree->heap->janitor, pass))
		tree->repacks_left = 0;
	tree->repacked_at = jiffies;
}

/* A repack takes chunks before it frees any, so one tree's limit is no reason to take the last. */
static void repack_trees(struct karena_heap *heap, bool ran_out)
{
	u32 spared = clamp(heap->core.nr_chunks / FEW_CHUNKS_SHARE, 1, MOST_SPARED_CHUNKS);
	struct tree_pass pass = { &heap->sweeper.trimmer, ran_out ? 0 : spared };
	struct karena_structure *structure;

	list_for_each_entry(structure, &heap->directory, listed)
		if (ran_out || is_near_limit(&structure->core))
			repack_if_due(structure, &pass);
	tree_pass_end(&heap->janitor, &pass);
}

static void reserve_for_repacks(struct karena_heap *heap)
{
	struct alloc_trimmer *trimmer = &heap->sweeper.trimmer;
	struct karena_structure *structure;
	u64 keys = 0;

	list_for_each_entry(structure, &heap->directory, listed)
		if (tree_is_packed(&structure->core))
			keys += tree_count(&structure->core);
	if (keys >= TREE_KEYS_FOR_RESERVE)
		alloc_reserve(&heap->core, trimmer);
	else
		while (alloc_unreserve(&heap->core, trimmer))
			;
}

static bool threads_have_retired_much(const struct karena_heap *heap)
{
	u64 theirs = epoch_pending(&heap->core) - READ_ONCE(heap->janitor.slot->retired_count);

	return theirs > heap->core.geometry.bytes / RETIRED_SHARE / LEAF_LARGE;
}

static void collect_from_threads(struct karena_heap *heap)
{
	handover_collect(&heap->janitor, karena_heap_barrier);
	heap->sweeper.collected_at = jiffies;
}

void karena_sweep(struct karena_heap *heap, bool all)
{
	struct karena_sweeper *sweeper = &heap->sweeper;
	u64 wanted = xchg(&heap->core.header->wanted, 0);
	bool ran_out = wanted;

	lockdep_assert_held(&heap->lock);
	visit_cpus(heap, all || ran_out);
	/* This interrupts each thread, and a thread may ask for a sweep with each failed push. */
	if (all || (ran_out && has_passed(sweeper->collected_at, HURRIED_PERIOD)))
		collect_from_threads(heap);
	karena_structures_reap(heap);

	epoch_drain(&heap->janitor);
	if (epoch_evict(&heap->core, karena_heap_barrier))
		epoch_drain(&heap->janitor);
	alloc_flush(&heap->janitor);
	if (all)
		alloc_trim(&heap->core, &sweeper->trimmer, 0);
	else if (ran_out)
		trim_unless_fruitless(heap, wanted);
	repack_trees(heap, ran_out);
	reserve_for_repacks(heap);
	/* The trim may have been left out, or the chunk that it freed be in the reserve. */
	if (all || ran_out)
		alloc_share(&heap->core, &sweeper->trimmer);
	if (ran_out)
		sweeper->period = HURRIED_PERIOD;
}

/*
 * Make room before a kfunc misses it. After a burst, all chunks may belong to one size though none
 * of its blocks is in use; and each idle thread keeps the blocks that it has retired last.
 */
static void tidy(struct karena_heap *heap)
{
	struct karena_sweeper *sweeper = &heap->sweeper;
	unsigned long start = jiffies;

	if (!has_passed(sweeper->tidied_at, sweeper->tidy_took * (TIDY_TIME_SHARE - 1)))
		return;
	if (threads_have_retired_much(heap)) {
		collect_from_threads(heap);
		epoch_drain(&heap->janitor);
		alloc_flush(&heap->janitor);
	} else if (!has_few_chunks(heap)) {
		return;
	}
	trim_unless_fruitless(heap, 0);
	sweeper->tidied_at = jiffies;
	sweeper->tidy_took = sweeper->tidied_at - start;
}

static void sweep_work(struct work_struct *work)
{
	struct karena_heap *heap = container_of(work, struct karena_heap, sweep.work);
	struct karena_sweeper *sweeper = &heap->sweeper;

	/* First, so that a failure which this sweep misses hurries the next. */
	WRITE_ONCE(heap->hurried, false);
	guard(mutex)(&heap->lock);
	epoch_age_readers(&heap->core);
	karena_sweep(heap, false);
	tidy(heap);
	karena_queues_wake_late(heap);
	/* A heap that has run out is probably being drained, so slow down by degrees. */
	sweeper->period = min(2 * sweeper->period, SWEEP_PERIOD);
	queue_delayed_work(karena_work_queue, &heap->sweep, sweeper->period);
}

static void hurry_work(struct karena_deferred *work)
{
	struct karena_heap *heap = container_of(work, struct karena_heap, hurry);

	mod_delayed_work(karena_work_queue, &heap->sweep, HURRIED_PERIOD);
}

void karena_sweep_hurry(struct karena_heap *heap)
{
	if (READ_ONCE(heap->hurried))
		return;
	WRITE_ONCE(heap->hurried, true);
	karena_defer(&heap->hurry);
}

void karena_sweep_init(struct karena_heap *heap)
{
	heap->sweeper.period = SWEEP_PERIOD;
	INIT_DELAYED_WORK(&heap->sweep, sweep_work);
	karena_deferred_init(&heap->hurry, hurry_work);
}

void karena_sweep_start(struct karena_heap *heap)
{
	queue_delayed_work(karena_work_queue, &heap->sweep, SWEEP_PERIOD);
}

void karena_sweep_stop(struct karena_heap *heap)
{
	karena_deferred_sync(&heap->hurry);
	cancel_delayed_work_sync(&heap->sweep);
}
