// SPDX-License-Identifier: GPL-2.0
/* What the module does behind a thread's back, under weak memory. */
#include <kselftest_harness.h>

#include "core/heap/alloc.h"
#include "core/heap/removal.h"
#include "heap_rig.h"

#define CLASS alloc_class(1024)

static struct test_heap *h;
/* A block that the thread has cached, or that stands for a structure's memory. */
static u32 block;
static struct lease lease;

static u64 *word_of(u32 ref)
{
	return (u64 *)heap_at(&h->heap.map, ref) + 2;
}

static void setup(void)
{
	h = model_heap(
		test_heap_new((struct karena_heap_geometry){ .bytes = 160 * KARENA_CHUNK_SIZE }));
	block = alloc_block(h->ctx, CLASS);
	h->heap.handles[0] = 1;
	lease = lease_of(&h->heap, 0, 1);
	thread_call_end(h->ctx);
}

static void allocate_and_free(int index)
{
	for (int n = 0; n < 3; n++) {
		int ref;

		thread_call_begin(h->ctx, KARENA_CALL_HEAP);
		ref = alloc_block(h->ctx, CLASS);
		assert(ref > 0);
		free_block(h->ctx, block, CLASS);
		block = ref;
		thread_call_end(h->ctx);
		model_yield();
	}
}

static void collect(int index)
{
	model_set_kernel(true);
	for (int n = 0; n < 2; n++)
		handover_collect(&h->janitor, model_heap_barrier);
}

/* A block that is lost, or is on two lists, keeps its chunk from being freed. */
static void check_all_is_free(void)
{
	thread_call_begin(h->ctx, KARENA_CALL_HEAP);
	free_block(h->ctx, block, CLASS);
	assert(!test_heap_quiesce(h));
	test_heap_trim(h);
	assert(alloc_free_chunks(&h->heap, U32_MAX) == h->heap.nr_chunks);
	test_heap_free(h);
}

MODEL_TEST(a_cache_goes_to_the_module_or_stays_with_its_thread, setup,
	   { allocate_and_free, collect }, check_all_is_free, 300)

static void use_structure(int index)
{
	for (int n = 0; n < 2; n++) {
		thread_call_begin(h->ctx, KARENA_CALL_STRUCTURE);
		if (lease_holds(&lease)) {
			/* So that the module's barrier can come before the store. */
			model_yield();
			*word_of(block) = n;
		}
		thread_call_end(h->ctx);
	}
}

/* The plain stores race if the structure is freed under a call. */
static void remove_structure(int index)
{
	model_yield();
	removal_begin(&h->heap, 0, model_heap_barrier);
	while (!removal_can_finish(&h->heap, 0))
		model_yield();
	*word_of(block) = -1;
}

static void check_it_was_freed_last(void)
{
	assert(*word_of(block) == -1ULL);
	test_heap_free(h);
}

MODEL_TEST(a_structure_is_freed_after_the_last_call_on_it, setup,
	   { use_structure, remove_structure }, check_it_was_freed_last, 300)

static void read_outside_a_call(int index)
{
	u64 seen;

	model_yield();
	seen = READ_ONCE(*word_of(block));
	assert(seen != -1ULL || !lease_has_held(&lease));
}

static void barrier_of_the_module(const struct heap *heap)
{
	/* One who only reads may have no slot, and is then not made to pass one. */
	smp_mb();
}

static void remove_and_reuse(int index)
{
	removal_begin(&h->heap, 0, barrier_of_the_module);
	WRITE_ONCE(*word_of(block), -1);
}

MODEL_TEST(what_is_read_of_a_removed_structure_is_not_believed, setup,
	   { read_outside_a_call, remove_and_reuse }, check_it_was_freed_last, 300)

TEST_HARNESS_MAIN
