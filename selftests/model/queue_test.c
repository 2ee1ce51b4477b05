// SPDX-License-Identifier: GPL-2.0
/* The queue under weak memory. */
#include <kselftest_harness.h>

#include "core/queue.h"
#include "heap_rig.h"

#define ITEMS 3

static struct test_heap *h;
static struct structure *queue;
/* By producer: pushes that have begun, pushes that have returned, and pops. */
static u32 begun[MODEL_THREADS], pushed[MODEL_THREADS], popped[MODEL_THREADS];
static bool must_wake;

static void setup(void)
{
	h = model_heap(
		test_heap_new((struct karena_heap_geometry){ .bytes = 8 * KARENA_CHUNK_SIZE }));
	queue = test_structure(h, KARENA_KIND_QUEUE);
	for (int i = 0; i < MODEL_THREADS; i++) {
		test_heap_warm(&h->ctx[i], sizeof(struct karena_queue_node) + 16);
		begun[i] = pushed[i] = popped[i] = 0;
	}
	must_wake = false;
}

static u64 value_of(u64 key)
{
	return ~key * 31;
}

static void push(int index)
{
	u64 key = halves(index, begun[index]++);
	int ret = queue_push(queue, &h->ctx[index], key, value_of(key));

	assert(ret >= 0);
	must_wake |= ret;
	pushed[index]++;
}

static void push_all(int index)
{
	for (int i = 0; i < ITEMS; i++)
		push(index);
}

static void produce(int index)
{
	model_set_kernel(model_random(2));
	push_all(index);
}

/* Each producer's items come whole, once, and in order. */
static int pop(int index)
{
	struct karena_pair pair;
	int ret = queue_pop_pairs(queue, &h->ctx[index], &pair, 1);

	if (ret == -EAGAIN || ret == -EBUSY)
		return ret;
	assert(ret == 1 && pair.value == value_of(pair.key));
	assert((u32)pair.key == popped[pair.key >> 32]++);
	return 0;
}

static void consume(int index)
{
	for (int misses = 0; misses < 8;) {
		if (pop(index)) {
			misses++;
			model_yield();
		}
	}
}

static void finish(void)
{
	int err;

	while (!(err = pop(MODEL_THREADS - 1)))
		;
	assert(err == -EAGAIN);
	for (int i = 0; i < MODEL_THREADS; i++)
		assert(popped[i] >= pushed[i] && popped[i] <= begun[i]);
	test_heap_free(h);
}

MODEL_TEST(items_come_whole_and_in_order, setup, { produce, produce, consume }, finish, 2000)

/* The consumer pushes too, so that the nodes that it frees are used again at once. */
static void pop_and_push(int index)
{
	for (int i = 0; i < ITEMS; i++) {
		pop(index);
		push(index);
	}
}

static void walk(int index)
{
	u32 next[MODEL_THREADS] = {};
	struct cursor cursor = {};
	struct karena_pair pair;
	int len;

	while ((len = queue_walk_next(queue, &cursor, &pair, sizeof(pair))) >= 0) {
		assert(len == sizeof(pair) && pair.value == value_of(pair.key));
		assert((u32)pair.key >= next[pair.key >> 32]);
		next[pair.key >> 32] = (u32)pair.key + 1;
	}
	assert(len == -ENOENT || len == -EBUSY);
}

static void setup_with_items(void)
{
	setup();
	push(3);
	push(3);
}

MODEL_TEST(a_walk_sees_whole_items_while_nodes_are_reused, setup_with_items,
	   { produce, pop_and_push, walk }, finish, 3000)

static void produce_and_die(int index)
{
	if (model_kill_within(push_all, 40))
		test_heap_bury(h, &h->ctx[index]);
}

MODEL_TEST(a_dead_producer_holds_up_nothing, setup, { produce_and_die, produce, consume, walk },
	   finish, 3000)

static bool asleep;

static void push_one(int index)
{
	model_set_kernel(model_random(2));
	push(index);
}

static void go_to_sleep(int index)
{
	asleep = queue_arm(queue) == -EAGAIN;
}

static void finish_sleep(void)
{
	assert(!asleep || must_wake);
	finish();
}

MODEL_TEST(no_wake_up_is_lost, setup, { push_one, go_to_sleep }, finish_sleep, 1000)

TEST_HARNESS_MAIN
