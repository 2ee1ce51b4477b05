// SPDX-License-Identifier: GPL-2.0
/* The queue: order, its two kinds of nothing, deaths between the steps, and wake-ups. */
#include <kselftest_harness.h>

#include "core/heap/queue_seat.h"
#include "lib/test_heap.h"

#define PRODUCERS 4

struct line {
	struct test_heap *h;
	struct structure *queue;
	struct producer {
		struct line *line;
		u64 count;
		u64 pushed;
		bool finished;
	} producers[PRODUCERS];
	u64 popped[PRODUCERS];
	u64 wanted; /* pops before the consumer ends */
	bool woken;
	u64 wrong;
};

static struct heap_ctx *consumer_of(struct line *line)
{
	return &line->h->ctx[PRODUCERS];
}

static void line_begin(struct line *line, u64 count)
{
	*line = (struct line){ .h = test_heap_eager(), .wanted = count * PRODUCERS };
	line->queue = test_structure(line->h, KARENA_KIND_QUEUE);
	for (u32 i = 0; i < PRODUCERS; i++) {
		line->producers[i] = (struct producer){ line, count };
		test_heap_warm(&line->h->ctx[i], 32);
	}
}

/* The key is the producer, the value its count so far. */
static void produce(void *arg)
{
	struct producer *p = arg;
	u32 me = p - p->line->producers;

	while (p->pushed < p->count) {
		int ret = queue_push(p->line->queue, &p->line->h->ctx[me], me, p->pushed);

		if (ret == 1) {
			queue_disarm(p->line->queue);
			p->line->woken = true;
		}
		if (ret >= 0)
			p->pushed++;
		else
			schedule_yield();
	}
	p->finished = true;
}

/* Pop all that can be, and return why no more. */
static int drain(struct line *line)
{
	struct karena_pair pairs[3];
	int count;

	while ((count = queue_pop_pairs(line->queue, consumer_of(line), pairs, 3)) > 0) {
		for (int i = 0; i < count; i++)
			line->wrong += pairs[i].key >= PRODUCERS ||
				       pairs[i].value != line->popped[pairs[i].key]++;
		line->wanted -= count;
	}
	line->wrong += count != -EAGAIN && count != -EBUSY;
	return count;
}

static void consume(void *arg)
{
	struct line *line = arg;

	while (drain(line), line->wanted && !line->wrong)
		schedule_yield();
}

static void line_end(struct __test_metadata *_metadata, struct line *line, u64 stranded)
{
	ASSERT_EQ(-EAGAIN, drain(line));
	ASSERT_EQ(0, line->wrong);
	/* A push that was cut short may count or not; one that returned must. */
	for (u32 i = 0; i < PRODUCERS; i++)
		ASSERT_LE(line->popped[i] - line->producers[i].pushed,
			  !line->producers[i].finished);
	ASSERT_EQ(0, queue_length(line->queue));
	ASSERT_LE(test_heap_quiesce(line->h), 32 + stranded);
	test_heap_free(line->h);
}

static void cast(struct line *line, struct actor *actors, void (*consumer)(void *))
{
	for (u32 i = 0; i < PRODUCERS; i++)
		actors[i] = (struct actor){ produce, &line->producers[i] };
	actors[PRODUCERS] = (struct actor){ consumer, line };
}

TEST(items_of_any_length_come_out_whole)
{
	struct test_heap *h = test_heap_new((struct karena_heap_geometry){ .bytes = 2 << 20 });
	struct structure *queue = test_structure(h, KARENA_KIND_QUEUE);
	static u8 in[KARENA_ALLOC_MAX + 1], out[sizeof(in)];
	struct karena_pair pair;

	for (size_t i = 0; i < sizeof(in); i++)
		in[i] = i * 7;
	for (int len = 0; len <= KARENA_ALLOC_MAX; len += len < 300 ? 1 : 12) {
		ASSERT_EQ(0, queue_push_bytes(queue, h->ctx, in, len));
		if (len)
			ASSERT_EQ(-EMSGSIZE, queue_pop(queue, h->ctx, out, len - 1));
		if (len != sizeof(pair))
			ASSERT_EQ(-EMSGSIZE, queue_pop_pairs(queue, h->ctx, &pair, 1));
		ASSERT_EQ(len, queue_peek(queue, out, len));
		memset(out, 0, len);
		ASSERT_EQ(len, queue_pop(queue, h->ctx, out, len));
		ASSERT_EQ(0, memcmp(in, out, len));
	}
	ASSERT_EQ(-EMSGSIZE, queue_push_bytes(queue, h->ctx, in, sizeof(in)));
	ASSERT_EQ(-EAGAIN, queue_pop(queue, h->ctx, out, sizeof(out)));
	ASSERT_EQ(KARENA_CHUNK_SIZE, test_heap_quiesce(h));
	test_heap_free(h);
}

TEST(a_stopped_producer_makes_it_busy_and_not_empty)
{
	u32 busy = 0, step = 0;
	struct frozen *frozen;

	do {
		struct line line;
		u64 value;
		int found;

		line_begin(&line, 1);
		/* An earlier death must not make the consumer take a live producer for dead. */
		queue_note_death(line.queue);
		frozen = freeze_at(produce, &line.producers[0], ++step);
		produce(&line.producers[1]);
		found = queue_search(line.queue, 1, &value);
		ASSERT_EQ(drain(&line) == -EBUSY ? -EBUSY : 0, found);
		ASSERT_EQ(!found, line.popped[1]);
		busy += !!found;
		if (frozen)
			frozen_resume(frozen);
		line_end(_metadata, &line, 0);
	} while (frozen);
	ASSERT_GT(busy, 0);
}

TEST(producers_killed_at_any_steps_lose_nobody_elses_items)
{
	u64 repairs = 0;

	for (u32 steps = 0; steps < 24 * 24; steps++) {
		u32 step[] = { 1 + steps % 24, 1 + steps / 24, 1 + steps * 7 % 24 };
		struct line line;

		line_begin(&line, 2);
		for (u32 i = 0; i < 3; i++) {
			frozen_abandon(freeze_at(produce, &line.producers[i], step[i]));
			line.producers[3].count = i + 1;
			produce(&line.producers[3]);
		}
		for (u32 i = 0; i < 3; i++) {
			drain(&line);
			test_heap_bury(line.h, &line.h->ctx[(steps + i) % 3]);
			ASSERT_EQ(0, test_verify(line.h, line.queue));
		}
		/* If anything is left, the consumer's fd must say so. */
		if (queue_arm(line.queue))
			ASSERT_EQ(3, line.popped[3]);
		drain(&line);
		repairs += line.queue->root->events[EVENT_QUEUE_REPAIRS];
		line_end(_metadata, &line, 3 * 32);
	}
	ASSERT_GT(repairs, 0);
}

static struct frozen *freeze_in_break(struct line *line, u32 producer)
{
	u32 *head = &line->queue->root->queue.head, before = *head;
	struct frozen *frozen = freeze_at(produce, &line->producers[producer], 1);

	while (*head == before)
		frozen_advance(frozen, 1);
	return frozen;
}

TEST(a_dead_producers_break_behind_a_live_ones_makes_the_fd_readable)
{
	struct karena_pair pair;
	struct frozen *live;
	struct line line;

	line_begin(&line, 1);
	live = freeze_in_break(&line, 0);
	frozen_abandon(freeze_in_break(&line, 1));
	test_heap_bury(line.h, &line.h->ctx[1]);
	ASSERT_EQ(-EBUSY, drain(&line));
	ASSERT_EQ(-EBUSY, queue_arm(line.queue));
	frozen_resume(live);
	ASSERT_EQ(1, queue_pop_pairs(line.queue, consumer_of(&line), &pair, 1));
	line.popped[0]++;
	ASSERT_EQ(0, queue_arm(line.queue));
	line_end(_metadata, &line, 0);
}

/* Pop as a BPF program does. Returns the result, and counts the calls that it took. */
static int pop_in_strides(struct line *line, struct queue_mend *mend, u32 *calls)
{
	struct karena_pair pair;
	int ret;

	*calls = 0;
	do {
		ret = queue_take(line->queue, consumer_of(line), mend, QUEUE_POP_EXACT, &pair,
				 sizeof(pair));
		++*calls;
	} while (ret == -EINPROGRESS);
	if (ret > 0)
		line->wrong += pair.value != line->popped[pair.key]++;
	return ret;
}

/* Producer 0 is dead in a break, with @behind items after it. */
static void line_with_break(struct line *line, u32 behind)
{
	line_begin(line, behind);
	frozen_abandon(freeze_in_break(line, 0));
	produce(&line->producers[1]);
	test_heap_bury(line->h, &line->h->ctx[0]);
}

TEST(the_kernel_goes_back_to_a_break_in_strides)
{
	for (u32 behind = 3 * QUEUE_MEND_STRIDE - 1; behind <= 3 * QUEUE_MEND_STRIDE; behind++) {
		struct queue_mend mend = {};
		struct line line;
		u32 calls;

		line_with_break(&line, behind);
		ASSERT_EQ(16, pop_in_strides(&line, &mend, &calls));
		ASSERT_EQ(1 + behind / QUEUE_MEND_STRIDE, calls);
		ASSERT_EQ(0, mend.at);
		line_end(_metadata, &line, 0);
	}
}

TEST(a_cycle_on_the_way_back_ends_the_walk)
{
	struct queue_mend mend = {};
	struct karena_queue_node *head;
	struct line line;
	u32 calls;

	line_with_break(&line, 2);
	head = heap_at(&line.h->heap.map, line.queue->root->queue.head);
	head->prev = line.queue->root->queue.head;
	ASSERT_EQ(-EUCLEAN, pop_in_strides(&line, &mend, &calls));
	ASSERT_GT(calls, 1);
	ASSERT_EQ(0, mend.at);
	test_heap_free(line.h);
}

TEST(a_walk_that_a_process_has_overtaken_is_not_taken_up_again)
{
	struct queue_seat place = {};
	struct line line;
	u32 calls;

	line_with_break(&line, 2 * QUEUE_MEND_STRIDE);
	ASSERT_EQ(-EINPROGRESS, queue_take(line.queue, NULL, &place.mend, QUEUE_PEEK, NULL, 0));
	ASSERT_TRUE(queue_seat_claim(&place) && queue_seat_is_ours(&place));
	ASSERT_FALSE(queue_seat_enter(&place));
	ASSERT_EQ(-EAGAIN, drain(&line));
	queue_seat_unclaim(&place);

	frozen_abandon(freeze_in_break(&line, 2));
	test_heap_bury(line.h, &line.h->ctx[2]);
	ASSERT_TRUE(queue_seat_enter(&place));
	ASSERT_EQ(16, pop_in_strides(&line, &place.mend, &calls));
	line_end(_metadata, &line, 0);
}

static void search_for_seven(void *arg)
{
	struct line *line = arg;
	u64 value;

	line->wrong += !!queue_search(line->queue, 7, &value);
}

TEST(a_search_finds_its_item_though_the_stub_comes_back_as_the_head)
{
	struct frozen *frozen;
	u32 step = 0;

	do {
		struct karena_pair pair;
		struct line line;

		line_begin(&line, 0);
		queue_push(line.queue, line.h->ctx, 6, 0);
		queue_push(line.queue, line.h->ctx, 7, 0);
		frozen = freeze_at(search_for_seven, &line, ++step);
		ASSERT_EQ(1, queue_pop_pairs(line.queue, consumer_of(&line), &pair, 1));
		queue_push(line.queue, consumer_of(&line), 8, 0);
		if (frozen)
			frozen_resume(frozen);
		ASSERT_EQ(0, line.wrong);
		test_heap_free(line.h);
	} while (frozen);
}

TEST(a_walker_that_rests_for_billions_of_pops_goes_on_from_the_tail)
{
	for (u64 pops = 1ULL << 31; pops <= 1ULL << 32; pops += 1 << 30) {
		struct karena_pair pairs[3];
		struct cursor cursor = {};
		struct line line;

		line_begin(&line, 5);
		produce(&line.producers[0]);
		ASSERT_EQ(sizeof(*pairs),
			  queue_walk_next(line.queue, &cursor, pairs, sizeof(*pairs)));
		ASSERT_EQ(3, queue_pop_pairs(line.queue, consumer_of(&line), pairs, 3));
		line.queue->root->queue.tail += (pops - 3) << 32;
		line.queue->root->queue.popped += pops - 3;
		ASSERT_EQ(sizeof(*pairs),
			  queue_walk_next(line.queue, &cursor, pairs, sizeof(*pairs)));
		ASSERT_EQ(3, pairs->value);
		test_heap_free(line.h);
	}
}

TEST(a_consumer_killed_at_any_step_leaves_a_sound_queue)
{
	struct frozen *frozen;
	u32 step = 0;

	do {
		struct karena_pair pairs[4];
		struct line line;
		int count;

		line_begin(&line, 4);
		line.wanted = 4;
		produce(&line.producers[0]);
		frozen = freeze_at(consume, &line, ++step);
		if (frozen)
			frozen_abandon(frozen);
		test_heap_bury(line.h, consumer_of(&line));
		ASSERT_EQ(0, test_verify(line.h, line.queue));
		count = queue_pop_pairs(line.queue, consumer_of(&line), pairs, 4);
		for (int i = 0; i < count; i++)
			ASSERT_EQ(4 - count + i, pairs[i].value);
		ASSERT_EQ(-EAGAIN, queue_peek(line.queue, pairs, sizeof(pairs)));
		ASSERT_LE(test_heap_quiesce(line.h), 2 * 32);
		test_heap_free(line.h);
	} while (frozen);
}

/* A walker sees each producer's items in order, however the consumer frees them. */
static void walk(void *arg)
{
	struct line *line = arg;

	for (u32 round = 0; round < 4; round++) {
		u64 least[PRODUCERS] = {};
		struct cursor cursor = {};
		struct karena_pair pair;
		int len;

		while ((len = queue_walk_next(line->queue, &cursor, &pair, sizeof(pair))) >= 0) {
			if (pair.key >= PRODUCERS || pair.value < least[pair.key])
				abort();
			least[pair.key] = pair.value + 1;
		}
		if (len != -ENOENT && len != -EBUSY)
			abort();
	}
}

TEST(seeded_schedules_keep_each_producers_order)
{
	for_each_seed(seed, SCALED(3000)) {
		struct actor actors[PRODUCERS + 2];
		struct line line;

		line_begin(&line, 6);
		cast(&line, actors, consume);
		actors[PRODUCERS + 1] = (struct actor){ walk, &line };
		schedule_run(seed, actors, ARRAY_SIZE(actors));
		line_end(_metadata, &line, 0);
	}
}

/* A lost wake-up leaves this asleep, and the schedule without an end. */
static void consume_and_sleep(void *arg)
{
	struct line *line = arg;

	while (drain(line), line->wanted && !line->wrong) {
		line->woken = false;
		if (queue_arm(line->queue))
			while (!line->woken)
				schedule_yield();
	}
}

TEST(no_wake_up_is_lost)
{
	for_each_seed(seed, SCALED(3000)) {
		struct actor actors[PRODUCERS + 1];
		struct line line;

		line_begin(&line, 1 + seed % 2);
		cast(&line, actors, consume_and_sleep);
		schedule_run(seed, actors, ARRAY_SIZE(actors));
		line_end(_metadata, &line, 0);
	}
}

TEST(real_threads_pass_memory_round_a_small_heap)
{
	struct actor actors[PRODUCERS + 1];
	struct line line;

	line_begin(&line, SCALED(200000));
	cast(&line, actors, consume);
	threads_run(actors, ARRAY_SIZE(actors));
	line_end(_metadata, &line, 0);
}

TEST_HARNESS_MAIN
