// SPDX-License-Identifier: GPL-2.0
/* What the module does behind a thread's back, under weak memory. */
#include <kselftest_harness.h>

#include "core/heap/alloc.h"
#include "core/heap/handover.h"
#include "heap_rig.h"

#define CLASS alloc_class(1024)

static struct test_heap *h;
/* A block that the thread has cached, or that stands for a structure's memory. */
static u32 block;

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
		handover_collect(&h->janitor, model_barrier_everywhere);
}

/* A block that is lost, or is on two lists, keeps its chunk from being freed. */
static void check_all_is_free(void)
{
	thread_call_begin(h->ctx, KARENA_CALL_HEAP);
	free_block(h->ctx, block, CLASS);
	assert(!test_heap_settle(h));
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
		if (READ_ONCE(h->heap.handles[0])) {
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
	WRITE_ONCE(h->heap.handles[0], 0);
	model_barrier_everywhere();
	while (threads_are_calling(&h->heap, 0))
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

TEST_HARNESS_MAIN
