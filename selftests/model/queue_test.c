// SPDX-License-Identifier: GPL-2.0
/* The queue under weak memory. */
#include <kselftest_harness.h>

#include "core/heap/queue_seat.h"
#include "heap_rig.h"

#define ITEMS 3

static struct test_heap *h;
static struct structure *queue;
/* By producer: pushes that have begun, pushes that have returned, and pops. */
static u32 begun[MODEL_THREADS], pushed[MODEL_THREADS], popped[MODEL_THREADS];
static bool must_wake;
static struct cursor cursor;
static struct queue_seat place;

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
	cursor = (struct cursor){};
	place = (struct queue_seat){};
	model_share(&place, sizeof(place));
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
static void count_popped(const struct karena_pair *pair)
{
	assert(pair->value == value_of(pair->key));
	assert((u32)pair->key == popped[pair->key >> 32]++);
}

static int pop(int index)
{
	struct karena_pair pair;
	int ret = queue_pop_pairs(queue, &h->ctx[index], &pair, 1);

	if (ret == -EAGAIN || ret == -EBUSY)
		return ret;
	assert(ret == 1);
	count_popped(&pair);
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

/* The stub that this frees comes back as the head. */
static void pop_then_push(int index)
{
	assert(!pop(index));
	push(index);
}

static void search_for_the_second(int index)
{
	u64 value;

	assert(!queue_search(queue, halves(3, 1), &value));
}

MODEL_TEST(a_search_finds_an_item_that_stays, setup_with_items,
	   { pop_then_push, search_for_the_second }, finish, 1000)

static void produce_and_die(int index)
{
	if (model_kill_within(push_all, 40))
		test_heap_bury(h, &h->ctx[index]);
}

MODEL_TEST(a_dead_producer_holds_up_nothing, setup, { produce_and_die, produce, consume, walk },
	   finish, 3000)

static void push_one(int index)
{
	model_set_kernel(model_random(2));
	push(index);
}

static bool buried, peeked;

/* The consumer has carried the walk past the head that it began with, so it has no end. */
static void setup_endless_walk(void)
{
	struct karena_pair pair;

	setup_with_items();
	assert(queue_walk_next(queue, &cursor, &pair, sizeof(pair)) > 0);
	buried = peeked = false;
	push(3);
	while (!pop(4))
		;
}

static void die_in_a_push(int index)
{
	if (model_kill_within(push, 20))
		test_heap_bury(h, &h->ctx[index]);
	buried = true;
}

static void peek_afterwards(int index)
{
	struct karena_pair pair;

	while (!buried || queue_peek(queue, &pair, sizeof(pair)) == -EBUSY)
		model_yield();
	peeked = true;
}

/* Not before: a look at the head, at the break, would show it the item another way. */
static void walk_afterwards(int index)
{
	while (!peeked)
		model_yield();
	walk(index);
}

MODEL_TEST(a_walk_follows_the_link_of_a_repair, setup_endless_walk,
	   { die_in_a_push, peek_afterwards, walk_afterwards }, finish, 2000)

static void setup_after_a_death(void)
{
	setup();
	queue_note_death(queue);
}

static void finish_unrepaired(void)
{
	assert(!queue->root->events[EVENT_QUEUE_REPAIRS]);
	finish();
}

MODEL_TEST(a_live_producer_is_not_taken_for_dead, setup_after_a_death, { produce, consume },
	   finish_unrepaired, 2000)

static int consumers;

static void consume_in_place(int index, struct queue_mend *mend)
{
	assert(!consumers++);
	for (int i = 0; i < 2; i++) {
		enum queue_take how = model_random(3) ? QUEUE_POP_EXACT : QUEUE_PEEK;
		struct karena_pair pair;
		int ret = queue_take(queue, &h->ctx[index], mend, how, &pair, sizeof(pair));

		assert(ret == sizeof(pair) || ret == -EAGAIN || ret == -EBUSY);
		if (ret > 0 && how != QUEUE_PEEK)
			count_popped(&pair);
	}
	consumers--;
}

static void consume_as_program(int index)
{
	model_set_kernel(true);
	for (int i = 0; i < ITEMS; i++) {
		if (queue_seat_enter(&place)) {
			consume_in_place(index, &place.mend);
			queue_seat_leave(&place);
		}
		model_yield();
	}
}

static void consume_as_process(int index)
{
	if (!queue_seat_claim(&place))
		return;
	while (!queue_seat_is_ours(&place))
		model_yield();
	consume_in_place(index, NULL);
	queue_seat_unclaim(&place);
}

MODEL_TEST(programs_and_processes_consume_one_at_a_time, setup_with_items,
	   { produce_and_die, consume_as_program, consume_as_program, consume_as_process,
	     consume_as_process },
	   finish, 3000)

static bool asleep;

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
