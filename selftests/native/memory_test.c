// SPDX-License-Identifier: GPL-2.0
/* Free memory stays within reach: during trims, after bursts, and with many or idle users. */
#include <kselftest_harness.h>

#include "core/heap/block.h"
#include "core/heap/destroy.h"
#include "core/heap/epoch.h"
#include "core/heap/handover.h"
#include "core/heap/intern.h"
#include "core/heap/queue.h"
#include "core/heap/tree.h"
#include "lib/test_heap.h"

static struct test_heap *heap_of_chunks(u32 chunks)
{
	return test_heap_new((struct karena_heap_geometry){ .bytes = chunks * KARENA_CHUNK_SIZE });
}

static u32 free_chunks_after_trim(struct test_heap *h)
{
	test_heap_quiesce(h);
	test_heap_trim(h);
	return alloc_free_chunks(&h->heap, U32_MAX);
}

/* Coroutines need none. */
static void no_barrier(const struct heap *heap)
{
}

static void trim(void *h)
{
	test_heap_trim(h);
}

#define CHUNKS 6
#define PER_CHUNK 8
#define EIGHTH alloc_class(KARENA_CHUNK_SIZE / PER_CHUNK)

/* All chunks have been cut up, and all blocks but @kept freed in a random order. */
static struct test_heap *after_a_burst(u32 kept)
{
	struct test_heap *h = heap_of_chunks(CHUNKS);
	u32 refs[CHUNKS * PER_CHUNK], count = 0;
	struct prng prng = { kept };
	int ref;

	while ((ref = alloc_block(h->ctx, EIGHTH)) > 0)
		refs[count++] = ref;
	while (count > kept) {
		u32 i = prng_below(&prng, count);

		free_block(h->ctx, refs[i], EIGHTH);
		refs[i] = refs[--count];
	}
	alloc_flush(h->ctx);
	return h;
}

static u32 take_all(struct heap_ctx *ctx, u32 class)
{
	u32 count = 0;

	while (alloc_block(ctx, class) > 0)
		count++;
	return count;
}

TEST(a_trim_that_stops_at_any_step_hides_one_chunk_at_most)
{
	for (u32 kept = 0; kept <= 4; kept += 4) {
		struct frozen *frozen;
		u32 step = 0;

		do {
			struct test_heap *h = after_a_burst(kept);
			u32 got;

			frozen = freeze_at(trim, h, ++step);
			got = take_all(h->ctx, EIGHTH);
			ASSERT_GE(got + kept, (CHUNKS - 1) * PER_CHUNK);
			if (frozen)
				frozen_resume(frozen);
			ASSERT_EQ(CHUNKS * PER_CHUNK, kept + got + take_all(h->ctx, EIGHTH));
			test_heap_free(h);
		} while (frozen);
	}
}

struct attempt {
	struct heap_ctx *ctx;
	int ret;
};

static void allocate(void *arg)
{
	struct attempt *attempt = arg;

	attempt->ret = alloc_block(attempt->ctx, EIGHTH);
}

TEST(an_allocation_finds_blocks_that_a_trim_moves_behind_its_back)
{
	struct frozen *trimming;
	u32 step = 1;

	do {
		for (u32 own_step = 1; own_step < 24; own_step++) {
			struct test_heap *h = after_a_burst(0);
			struct attempt attempt = { h->ctx };
			struct frozen *allocating;

			trimming = freeze_at(trim, h, step);
			allocating = freeze_at(allocate, &attempt, own_step);
			if (trimming)
				frozen_resume(trimming);
			if (allocating)
				frozen_resume(allocating);
			ASSERT_GT(attempt.ret, 0);
			test_heap_free(h);
		}
		step += 29;
	} while (trimming);
}

static u64 drain(struct structure *queue, struct heap_ctx *ctx)
{
	char item[1024];
	u64 count = 0;

	while (queue_pop(queue, ctx, item, sizeof(item)) >= 0)
		count++;
	return count;
}

TEST(long_lived_blocks_made_during_a_burst_pin_only_their_own_chunks)
{
	struct test_heap *h = heap_of_chunks(64);
	struct structure *queue = test_structure(h, KARENA_KIND_QUEUE);
	struct structure *tree = test_structure(h, KARENA_KIND_TREE);
	u64 address;

	for (u64 n = 0; queue_push(queue, h->ctx, n, n) >= 0; n++) {
		if (n % 400)
			continue;
		ASSERT_EQ(0, tree_insert(tree, h->ctx, n, n));
		ASSERT_EQ(0, block_alloc(h->ctx, 16, &address));
	}
	ASSERT_GT(drain(queue, &h->ctx[1]), 50 * 512);
	/* All but those of the queue's stub and of the tree's few sizes. */
	ASSERT_GE(free_chunks_after_trim(h), 64 - 6);
	test_heap_free(h);
}

/* The same heap as a program sees it that has no annex, like those of karena 0.1. */
static void *attach_without_annex(struct heap *view, const struct heap *heap)
{
	size_t bytes = (void *)&heap->notes[heap->nr_chunks] - (void *)heap->annex;
	struct karena_heap_geometry geometry = heap->geometry;
	void *own = memset(aligned_alloc(64, ALIGN(bytes, 64)), 0, bytes);

	geometry.annex = 0;
	heap_attach(view, &geometry, heap->header);
	view->annex = own;
	view->notes = own + ((void *)heap->notes - (void *)heap->annex);
	heap->annex->mixed = 1;
	return own;
}

TEST(what_a_program_without_the_annex_frees_serves_the_others)
{
	struct test_heap *h = heap_of_chunks(16);
	struct heap_ctx old;
	struct heap view;
	void *annex = attach_without_annex(&view, &h->heap);
	u64 address;

	/* Several times the heap, with no trim to send the blocks home. */
	heap_ctx_init(&old, &view, h->ctx[1].index);
	for (u32 n = 0; n < 4000; n++) {
		ASSERT_EQ(0, block_alloc(h->ctx, 200, &address));
		ASSERT_EQ(0, block_free(&old, address));
	}
	ASSERT_EQ(16, free_chunks_after_trim(h));
	ASSERT_EQ(0, test_heap_quiesce(h));
	free(annex);
	test_heap_free(h);
}

/* Fill the heap with blocks of @class and free every other one. Returns how many that is. */
static u32 thin_out(struct test_heap *h, u32 class)
{
	u32 refs[16 * PER_CHUNK], count = 0;
	int ref;

	while ((ref = alloc_block(h->ctx, class)) > 0)
		refs[count++] = ref;
	for (u32 i = 0; i < count; i += 2)
		free_block(h->ctx, refs[i], class);
	alloc_flush(h->ctx);
	return count / 2;
}

static void trim_as_wanted(void *arg)
{
	struct test_heap *h = arg;

	alloc_trim(&h->heap, &h->trimmer, h->heap.header->wanted);
}

TEST(what_the_others_free_serves_a_program_without_the_annex)
{
	struct test_heap *h = heap_of_chunks(16);
	struct heap_ctx old;
	struct heap view;
	void *annex = attach_without_annex(&view, &h->heap);
	u32 freed = thin_out(h, EIGHTH | LASTING);

	heap_ctx_init(&old, &view, h->ctx[1].index);
	ASSERT_EQ(-ENOMEM, alloc_block(&old, EIGHTH | LASTING));
	trim_as_wanted(h);
	ASSERT_EQ(freed, take_all(&old, EIGHTH | LASTING));
	free(annex);
	test_heap_free(h);
}

TEST(a_trim_does_not_hide_the_size_that_ran_out_from_a_program_without_the_annex)
{
	struct frozen *frozen;
	u32 step = 1;

	do {
		struct test_heap *h = heap_of_chunks(16);
		struct heap_ctx old;
		struct heap view;
		void *annex = attach_without_annex(&view, &h->heap);
		u32 freed = thin_out(h, EIGHTH);

		heap_ctx_init(&old, &view, h->ctx[1].index);
		frozen = freeze_at(trim_as_wanted, h, step);
		ASSERT_EQ(freed, take_all(&old, EIGHTH));
		if (frozen)
			frozen_resume(frozen);
		free(annex);
		test_heap_free(h);
		step += 7;
	} while (frozen);
}

#define CPUS 128

/* Ticks of @burst pushes on random CPUs, after each of which the consumer catches up. */
static u32 pushes_lost(u64 bytes, u32 burst, u32 ticks)
{
	struct test_heap *h = test_heap_new((struct karena_heap_geometry){
		.bytes = bytes, .kernel_slots = 1 + CONTEXTS + 4 * CPUS });
	struct structure *queue = test_structure(h, KARENA_KIND_QUEUE);
	static struct heap_ctx cpus[CPUS];
	static const char item[512];
	struct prng prng = { bytes };
	u32 lost = 0;

	for (u32 cpu = 0; cpu < CPUS; cpu++)
		heap_ctx_init(&cpus[cpu], &h->heap, 1 + CONTEXTS + 4 * cpu);
	while (ticks--) {
		for (u32 n = 0; n < burst; n++)
			lost += queue_push_bytes(queue, &cpus[prng_below(&prng, CPUS)], item,
						 20 + prng_below(&prng, sizeof(item) - 19)) < 0;
		drain(queue, h->ctx);
	}
	test_heap_free(h);
	return lost;
}

/* With no sweep at all to bring anything back. */
TEST(the_caches_of_many_cpus_leave_room_in_a_small_heap)
{
	ASSERT_EQ(0, pushes_lost(1 << 20, 128, SCALED(300)));
	ASSERT_EQ(0, pushes_lost(4 << 20, 1280, SCALED(50)));
}

TEST(all_caches_of_a_size_take_a_thirty_second_of_the_heap_at_most)
{
	for (u32 bytes = 16; bytes <= KARENA_CHUNK_SIZE; bytes *= 4) {
		struct test_heap *h = heap_of_chunks(64);
		u32 class = lasting_class(bytes);

		for (u32 n = 0; n < 200 * CONTEXTS; n++) {
			struct heap_ctx *ctx = &h->ctx[n % CONTEXTS];

			free_block(ctx, alloc_block(&h->janitor, class), class);
			if (n % CONTEXTS == 0)
				ASSERT_LE(alloc_cached(&h->heap, ctx->index) * CONTEXTS,
					  64 * KARENA_CHUNK_SIZE / 32);
		}
		test_heap_free(h);
	}
}

static void poll(void *ctx)
{
	epoch_poll(ctx);
}

static u32 steps_of_a_poll(u32 possible_cpus)
{
	struct test_heap *h = test_heap_new((struct karena_heap_geometry){
		.bytes = 1 << 20,
		.kernel_slots = 1 + CONTEXTS + 4 * possible_cpus,
		.guards = 4 * possible_cpus,
	});
	struct frozen *frozen;
	u32 steps = 0;
	u64 address;

	block_alloc(h->ctx, 16, &address);
	block_retire(h->ctx, address);
	for (frozen = freeze_at(poll, h->ctx, 1); frozen_advance(frozen, 1);)
		steps++;
	test_heap_free(h);
	return steps;
}

TEST(a_poll_does_not_look_at_cpus_that_never_used_the_heap)
{
	ASSERT_EQ(steps_of_a_poll(2), steps_of_a_poll(512));
}

/* One block of each chunk ends in @ctx's cache or among its retired blocks. */
static void scatter(struct test_heap *h, struct heap_ctx *ctx)
{
	u64 addresses[16 * 16];
	u32 count = 0;

	thread_call_begin(ctx, KARENA_CALL_HEAP);
	while (!block_alloc(&h->janitor, 1000, &addresses[count]))
		count++;
	for (u32 i = 0; i < count; i++) {
		if (i % 16)
			block_free(&h->janitor, addresses[i]);
		else if (i % 32)
			block_retire(ctx, addresses[i]);
		else
			block_free(ctx, addresses[i]);
	}
	thread_call_end(ctx);
}

static void collect(void *arg)
{
	struct test_heap *h = arg;

	handover_collect(&h->janitor, no_barrier);
	epoch_drain(&h->janitor);
	alloc_flush(&h->janitor);
}

TEST(an_idle_thread_pins_no_chunk)
{
	struct test_heap *h = heap_of_chunks(16);
	struct karena_heap_stats stats;

	scatter(h, h->ctx);
	collect(h);
	test_heap_trim(h);
	heap_stats(&h->heap, &stats);
	ASSERT_EQ(16, stats.free_chunks);
	ASSERT_EQ(0, stats.in_use);
	ASSERT_EQ(0, stats.pending);

	thread_call_begin(h->ctx, KARENA_CALL_HEAP);
	ASSERT_EQ(0, epoch_poll(h->ctx));
	ASSERT_EQ(16 * 16, take_all(h->ctx, lasting_class(1016)));
	test_heap_free(h);
}

#define SMALL lasting_class(32)

struct caller {
	struct heap_ctx *ctx;
	u32 got[3];
};

static void call_three_times(void *arg)
{
	struct caller *caller = arg;

	for (u32 i = 0; i < ARRAY_SIZE(caller->got); i++) {
		thread_call_begin(caller->ctx, KARENA_CALL_HEAP);
		caller->got[i] = alloc_block(caller->ctx, SMALL);
		epoch_poll(caller->ctx);
		thread_call_end(caller->ctx);
	}
}

/* Returns how many chunks are free in the end. A block that is freed twice spoils the count. */
static u32 hand_over(u64 seed, u64 dies_at)
{
	struct test_heap *h = heap_of_chunks(16);
	struct caller caller = { h->ctx };
	struct actor actors[] = { { call_three_times, &caller, dies_at }, { collect, h } };
	u64 address;
	u32 free;

	block_alloc(h->ctx, 16, &address);
	block_retire(h->ctx, address);
	thread_call_end(h->ctx);
	schedule_run(seed, actors, ARRAY_SIZE(actors));
	test_heap_bury(h, h->ctx);
	for (u32 i = 0; i < ARRAY_SIZE(caller.got) && caller.got[i]; i++)
		free_block(&h->janitor, caller.got[i], SMALL);
	free = free_chunks_after_trim(h);
	/* More than there can be, if a block is on two lists. */
	if (dies_at && take_all(h->ctx, SMALL) > 16 * 512)
		free = 0;
	test_heap_free(h);
	return free;
}

TEST(a_handover_and_a_thread_that_comes_back_never_both_get_a_block)
{
	for_each_seed(seed, SCALED(400))
		ASSERT_EQ(16, hand_over(seed, 0));
}

TEST(a_thread_may_die_while_it_forgets_what_was_handed_over)
{
	for (u32 step = 1; step < 500; step += 1 + step / 16)
		ASSERT_GE(hand_over(step, step), 15);
}

TEST(a_reader_that_stops_in_an_empty_heap_holds_little_of_what_follows)
{
	struct test_heap *h = heap_of_chunks(256);
	static u64 addresses[256 * 16];
	u32 count = 0;

	epoch_enter(&h->ctx[1].reader);
	while (!block_alloc(h->ctx, 1000, &addresses[count]))
		count++;
	ASSERT_GT(epoch_stalled(&h->heap, h->ctx[1].reader.shared - h->heap.readers), 0);
	while (count)
		ASSERT_EQ(0, block_retire(h->ctx, addresses[--count]));
	ASSERT_LE(test_heap_quiesce(h), 64 << 10);
	test_heap_free(h);
}

static struct structure *limited(struct test_heap *h, enum karena_kind kind, u64 max_bytes)
{
	struct structure *s = test_structure(h, kind);

	s->max_bytes = max_bytes;
	return s;
}

TEST(a_queue_takes_its_max_bytes_and_no_more_however_often_it_is_drained)
{
	struct test_heap *h = heap_of_chunks(16);
	struct structure *queue = limited(h, KARENA_KIND_QUEUE, 64 << 10);
	static const char item[240];
	struct karena_stats stats;

	for (u32 round = 0; round < 6; round++) {
		u32 len = round % 2 ? 16 : sizeof(item), fit = (64 << 10) / (len + 16);

		for (u32 n = 0; n < fit; n++)
			ASSERT_EQ(0, queue_push_bytes(queue, &h->ctx[n % 3], item, len));
		ASSERT_EQ(-EDQUOT, queue_push(queue, h->ctx, 0, 0));
		structure_stats(queue, &stats);
		ASSERT_EQ(64 << 10, stats.charged);
		ASSERT_EQ(fit, drain(queue, &h->ctx[3]));
	}
	ASSERT_EQ(0, h->heap.header->wanted);
	test_heap_free(h);
}

struct pusher {
	struct structure *queue;
	struct heap_ctx *ctx;
};

static void push_and_pop(void *arg)
{
	struct pusher *p = arg;

	queue_push(p->queue, p->ctx, 1, 1);
	drain(p->queue, p->ctx);
}

TEST(a_death_at_any_step_does_not_use_up_a_queues_limit_or_keep_it_from_being_freed)
{
	struct frozen *frozen;
	u32 step = 0;

	do {
		struct test_heap *h = heap_of_chunks(16);
		struct pusher dying = { limited(h, KARENA_KIND_QUEUE, 4 * 32), h->ctx };

		frozen = freeze_at(push_and_pop, &dying, ++step);
		if (frozen)
			frozen_abandon(frozen);
		test_heap_bury(h, h->ctx);
		if (step % 2)
			drain(dying.queue, h->ctx);
		for (u32 n = 0; n < 3 + step % 2; n++)
			ASSERT_GE(queue_push(dying.queue, h->ctx, n, n), 0);
		structure_destroy(dying.queue, &h->janitor);
		/* But for the one block that it may have had in its hands. */
		ASSERT_LE(test_heap_quiesce(h), 32);
		test_heap_free(h);
	} while (frozen);
}

TEST(an_intern_store_knows_the_bytes_of_its_items)
{
	struct test_heap *h = heap_of_chunks(16);
	struct structure *store = limited(h, KARENA_KIND_INTERN, 64 << 10);
	u64 item[13] = {}, id, payload = 0;
	struct karena_stats stats;
	int ret;

	while ((ret = intern_add(store, h->ctx, item, 8 + item[0] % 97, &id)) == 1) {
		ASSERT_EQ(0, intern_add(store, h->ctx, item, 8 + item[0] % 97, &id));
		payload += 8 + item[0]++ % 97;
	}
	ASSERT_EQ(-EDQUOT, ret);
	structure_stats(store, &stats);
	ASSERT_EQ(payload, stats.intern.payload);
	intern_reset(store, h->ctx);
	structure_stats(store, &stats);
	ASSERT_EQ(0, stats.intern.payload);
	test_heap_free(h);
}

TEST_HARNESS_MAIN
