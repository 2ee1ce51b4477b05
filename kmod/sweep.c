// SPDX-License-Identifier: GPL-2.0
/*
 * The work that a kfunc may not do, because it has no bound or needs another CPU:
 * freeing what idle CPUs and dead threads have retired or idle threads hold, and,
 * once the heap has run out, gathering free memory so that it can serve another size.
 */
#include <linux/cleanup.h>
#include <linux/cpu.h>
#include <linux/smp.h>

#include "core/epoch.h"
#include "heap.h"

#define SWEEP_PERIOD msecs_to_jiffies(250)
/* A heap that stays full is swept no more often than this. */
#define HURRIED_PERIOD msecs_to_jiffies(10)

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

		if (READ_ONCE(ctx->busy))
			continue;
		WRITE_ONCE(ctx->busy, true);
		barrier();
		epoch_adopt(&visit->heap->janitor, ctx->core.slot);
		ctx->core.next_poll = visit->heap->core.geometry.retire_threshold;
		if (visit->caches)
			alloc_flush(&ctx->core);
		barrier();
		WRITE_ONCE(ctx->busy, false);
	}
}

static bool worth_a_visit(const struct visit *visit)
{
	for (int level = 0; level < KARENA_LEVELS; level++) {
		struct karena_slot *slot = visit->cpu->level[level].core.slot;

		if (READ_ONCE(slot->retired_head) || (visit->caches && alloc_cached(slot)))
			return true;
	}
	return false;
}

static void full_barrier(void *unused)
{
	/* Stands in for the one that epoch_resume() leaves out. */
	smp_mb();
}

/* A thread that is not running has passed one in the scheduler. */
static void barrier_everywhere(void)
{
	/* The epoch that the caller has read, before all of them. */
	smp_mb();
	on_each_cpu(full_barrier, NULL, true);
}

void karena_sweep(struct karena_heap *heap, bool all)
{
	u64 wanted = xchg(&heap->core.header->wanted, 0);
	struct visit visit = { .heap = heap, .caches = all || wanted };
	unsigned int cpu;

	lockdep_assert_held(&heap->lock);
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

	epoch_drain(&heap->janitor);
	if (epoch_evict(&heap->core, barrier_everywhere))
		epoch_drain(&heap->janitor);
	alloc_flush(&heap->janitor);
	if (visit.caches)
		alloc_trim(&heap->core, heap->trimmer, all ? 0 : wanted);
}

static void sweep_work(struct work_struct *work)
{
	struct karena_heap *heap = container_of(work, struct karena_heap, sweep.work);

	/* First, so that a failure which this sweep misses hurries the next. */
	WRITE_ONCE(heap->hurried, false);
	scoped_guard(mutex, &heap->lock)
		karena_sweep(heap, false);
	karena_queues_wake_late(heap);
	karena_sweep_start(heap);
}

static void hurry_work(struct karena_deferred *work)
{
	struct karena_heap *heap = container_of(work, struct karena_heap, hurry);

	mod_delayed_work(system_long_wq, &heap->sweep, HURRIED_PERIOD);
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
	INIT_DELAYED_WORK(&heap->sweep, sweep_work);
	karena_deferred_init(&heap->hurry, hurry_work);
}

void karena_sweep_start(struct karena_heap *heap)
{
	queue_delayed_work(system_long_wq, &heap->sweep, SWEEP_PERIOD);
}

void karena_sweep_stop(struct karena_heap *heap)
{
	karena_deferred_sync(&heap->hurry);
	cancel_delayed_work_sync(&heap->sweep);
}
