// SPDX-License-Identifier: GPL-2.0
/* What all structures share, under weak memory: their statistics. */
#include <kselftest_harness.h>

#include "core/heap/queue.h"
#include "heap_rig.h"

static struct test_heap *h;
static struct structure *queue;

static void setup(void)
{
	h = model_heap(test_heap_eager());
	queue = test_structure(h, KARENA_KIND_QUEUE);
	test_heap_warm(&h->ctx[0], sizeof(struct karena_queue_node) + 16);
}

static void push_and_pop(int index)
{
	struct karena_pair pair;

	assert(!queue_push(queue, &h->ctx[index], 1, 2));
	assert(queue_pop_pairs(queue, &h->ctx[index], &pair, 1) == 1);
}

static void reset(int index)
{
	structure_reset_stats(queue);
}

static void read_stats(int index)
{
	struct karena_stats stats;

	structure_stats(queue, &stats);
	assert(stats.queue.pushed <= 1 && stats.queue.popped <= 1);
}

static void finish(void)
{
	test_heap_free(h);
}

MODEL_TEST(a_reset_makes_no_count_negative, setup, { push_and_pop, reset, read_stats }, finish,
	   2000)

TEST_HARNESS_MAIN
