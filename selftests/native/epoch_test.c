// SPDX-License-Identifier: GPL-2.0
/* Reclamation: never too early, and bounded whatever the readers do. */
#include <kselftest_harness.h>

#include "core/heap/block.h"
#include "core/heap/epoch.h"
#include "core/heap/tree.h"
#include "lib/test_heap.h"

#define ALIVE 0xa11fe

struct cell {
	u64 next; /* an address */
	u64 alive; /* until it is freed, and poisoned */
};

static struct cell *cell_at(const struct heap_ctx *ctx, u64 address)
{
	return block_pointer(ctx->heap, address, sizeof(struct cell));
}

static u64 cell_new(struct heap_ctx *ctx, u64 next)
{
	u64 address;

	if (block_alloc(ctx, sizeof(struct cell), &address))
		abort();
	*cell_at(ctx, address) = (struct cell){ next, ALIVE + address };
	return address;
}

/* Blocks of another size, so that they never take a cell's place. */
static void pass_epochs(struct heap_ctx *ctx, u32 count)
{
	for (u64 address; count-- && !block_alloc(ctx, 100, &address); epoch_poll(ctx))
		block_retire(ctx, address);
}

static bool is_alive(const struct heap_ctx *ctx, u64 address)
{
	return cell_at(ctx, address)->alive == ALIVE + address;
}

FIXTURE(epoch)
{
	struct test_heap *h;
	struct heap_ctx *writer;
	struct epoch_reader *reader;
};

FIXTURE_VARIANT(epoch)
{
	u64 first_epoch;
};

FIXTURE_VARIANT_ADD(epoch, from_zero){ 0 };
FIXTURE_VARIANT_ADD(epoch, across_the_wrap){ -30 * EPOCH_STEP };

FIXTURE_SETUP(epoch)
{
	self->h = test_heap_new((struct karena_heap_geometry){ .bytes = 4 << 20 });
	self->h->heap.header->epoch = variant->first_epoch;
	self->writer = &self->h->ctx[0];
	self->reader = &self->h->ctx[1].reader;
}

FIXTURE_TEARDOWN(epoch)
{
	test_heap_free(self->h);
}

TEST_F(epoch, a_block_lasts_until_the_outermost_section_ends)
{
	u64 cell = cell_new(self->writer, 0);

	epoch_enter(self->reader);
	epoch_enter(self->reader);
	ASSERT_EQ(0, block_retire(self->writer, cell));
	epoch_exit(self->reader);
	pass_epochs(self->writer, 50);
	ASSERT_TRUE(is_alive(self->writer, cell));
	epoch_exit(self->reader);
	epoch_poll(self->writer);
	ASSERT_FALSE(is_alive(self->writer, cell));
	ASSERT_EQ(0, epoch_pending(&self->h->heap));
}

TEST_F(epoch, a_reader_who_entered_after_the_retirer_is_safe)
{
	u64 cell = cell_new(self->writer, 0);

	epoch_enter(&self->writer->reader);
	pass_epochs(&self->h->ctx[2], 50);
	epoch_enter(self->reader);
	ASSERT_EQ(0, block_retire(self->writer, cell));
	epoch_exit(&self->writer->reader);
	pass_epochs(self->writer, 50);
	ASSERT_TRUE(is_alive(self->writer, cell));
}

TEST_F(epoch, a_younger_block_is_held_only_once_the_bound_is_raised)
{
	u64 bound = epoch_enter(self->reader), outer = bound, cell;

	pass_epochs(self->writer, 50);
	cell = cell_new(self->writer, 0);
	ASSERT_EQ(0, block_retire(self->writer, cell));
	epoch_poll(self->writer);
	ASSERT_FALSE(is_alive(self->writer, cell));

	cell = cell_new(self->writer, 0);
	ASSERT_EQ(-EAGAIN, epoch_protect(self->reader, &bound));
	ASSERT_EQ(0, epoch_protect(self->reader, &bound));
	/* Another walk of the same section has not started again, so it must be told too. */
	ASSERT_EQ(-EAGAIN, epoch_protect(self->reader, &outer));
	ASSERT_EQ(0, block_retire(self->writer, cell));
	pass_epochs(self->writer, 50);
	ASSERT_TRUE(is_alive(self->writer, cell));
}

TEST_F(epoch, each_of_many_stopped_readers_keeps_its_own_block)
{
	u64 cells[CONTEXTS];

	for (u32 i = 1; i < CONTEXTS; i++) {
		cells[i] = cell_new(self->writer, 0);
		epoch_enter(&self->h->ctx[i].reader);
		ASSERT_EQ(0, block_retire(self->writer, cells[i]));
		pass_epochs(self->writer, 20);
	}
	for (u32 i = 1; i < CONTEXTS; i++) {
		ASSERT_TRUE(is_alive(self->writer, cells[i]));
		epoch_exit(&self->h->ctx[i].reader);
		epoch_drain(self->writer);
		ASSERT_FALSE(is_alive(self->writer, cells[i]));
	}
}

static void pass_sections(struct epoch_reader *reader, u32 count)
{
	while (count--) {
		epoch_enter_lingering(reader);
		epoch_exit_lingering(reader);
	}
}

static u32 barriers;

/* Coroutines need none. */
static void count_barrier(const struct heap *heap)
{
	barriers++;
}

TEST_F(epoch, a_thread_holds_between_sections_only_after_many_and_until_evicted)
{
	u64 cell = cell_new(self->writer, 0);

	pass_sections(self->reader, EPOCH_QUIET - 1);
	ASSERT_EQ(0, block_retire(self->writer, cell));
	ASSERT_EQ(1, epoch_poll(self->writer));

	cell = cell_new(self->writer, 0);
	pass_sections(self->reader, 2 * EPOCH_QUIET);
	ASSERT_EQ(0, block_retire(self->writer, cell));
	/* It may well be running, since it has not fallen behind. */
	epoch_evict(&self->h->heap, count_barrier);
	ASSERT_EQ(0, barriers);
	pass_epochs(self->writer, 200);
	ASSERT_TRUE(is_alive(self->writer, cell));
	ASSERT_EQ(0, epoch_stalled(&self->h->heap, self->reader->shared - self->h->heap.readers));

	epoch_evict(&self->h->heap, count_barrier);
	ASSERT_EQ(1, barriers);
	epoch_drain(self->writer);
	ASSERT_EQ(0, epoch_pending(&self->h->heap));
}

TEST_F(epoch, a_thread_stops_lingering_when_the_epoch_moves_or_it_polls)
{
	pass_sections(self->reader, EPOCH_QUIET);
	ASSERT_EQ(0, block_retire(self->writer, cell_new(self->writer, 0)));
	ASSERT_EQ(0, epoch_poll(self->writer));
	pass_sections(self->reader, 1);
	ASSERT_EQ(1, epoch_poll(self->writer));

	pass_sections(&self->writer->reader, EPOCH_QUIET);
	ASSERT_EQ(0, block_retire(self->writer, cell_new(self->writer, 0)));
	ASSERT_EQ(1, epoch_poll(self->writer));
}

struct lone_cell {
	struct heap_ctx *reader;
	u64 link;
	u64 entered;
	bool was_alive;
};

static void read_lone_cell(void *arg)
{
	struct lone_cell *lone = arg;
	struct epoch_reader *reader = &lone->reader->reader;
	u64 bound = epoch_enter_lingering(reader), address;

	lone->entered = bound - EPOCH_SLACK * EPOCH_STEP;
	do {
		/* Pairs with the exchange in replace_lone_cell(). */
		address = smp_load_acquire(&lone->link);
	} while (epoch_protect(reader, &bound));
	env_step();
	lone->was_alive = is_alive(lone->reader, address);
	epoch_exit_lingering(reader);
}

static void replace_lone_cell(struct lone_cell *lone, struct heap_ctx *writer)
{
	block_retire(writer, xchg(&lone->link, cell_new(writer, 0)));
}

static void evict(void *arg)
{
	struct heap *heap = arg;

	env_fetch_add(&heap->header->epoch, EPOCH_STEP);
	epoch_evict(heap, count_barrier);
}

/* Stop the reader twice and the evictor once, at every combination of steps. */
TEST(eviction_never_takes_a_block_from_a_thread_that_resumes)
{
	for (u32 steps = 0; steps < 8 * 12 * 64; steps++) {
		struct test_heap *h = test_heap_eager();
		struct lone_cell lone = { &h->ctx[1], cell_new(h->ctx, 0) };
		struct frozen *reader, *evictor;

		/* Something is pending, and the epoch is as the reader left it. */
		pass_sections(&lone.reader->reader, EPOCH_QUIET);
		h->ctx->next_poll = U32_MAX;
		replace_lone_cell(&lone, h->ctx);

		reader = freeze_at(read_lone_cell, &lone, 1 + steps % 8);
		evictor = freeze_at(evict, &h->heap, 1 + steps / (8 * 12));
		if (reader && steps / 8 % 12 && !frozen_advance(reader, steps / 8 % 12))
			reader = NULL;
		if (evictor)
			frozen_resume(evictor);
		replace_lone_cell(&lone, h->ctx);
		epoch_drain(h->ctx);
		if (reader)
			frozen_resume(reader);
		ASSERT_TRUE(lone.was_alive);
		test_heap_free(h);
	}
}

/* Coroutines have no store buffer in which its store could hide, so look at the rule itself. */
TEST(a_thread_that_resumes_after_the_evictors_barrier_enters_anew)
{
	bool had_stored = false;

	for (u32 step = 2; !had_stored; step++) {
		struct test_heap *h = test_heap_eager();
		struct lone_cell lone = { &h->ctx[1], cell_new(h->ctx, 0) };
		struct frozen *reader;

		pass_sections(&lone.reader->reader, EPOCH_QUIET);
		reader = freeze_at(read_lone_cell, &lone, step);
		had_stored = lone.reader->reader.shared->lower & KARENA_READER_INSIDE;
		evict(&h->heap);
		frozen_resume(reader);
		if (!had_stored)
			ASSERT_EQ(h->heap.header->epoch, lone.entered);
		test_heap_free(h);
	}
}

/* The most that was pending during @count updates of 1,000 keys. */
static u64 peak_pending(struct test_heap *h, struct structure *tree, u32 count)
{
	struct prng prng = { count };
	u64 peak = 0;

	while (count--) {
		u64 key = prng_below(&prng, 1000);

		if (tree_delete(tree, h->ctx, key, NULL) && tree_insert(tree, h->ctx, key, key))
			return U64_MAX;
		peak = max_t(u64, peak, h->ctx->slot->retired_count);
	}
	return peak;
}

TEST_F(epoch, a_stopped_reader_holds_a_bounded_amount_until_it_dies)
{
	struct structure *tree = test_structure(self->h, KARENA_KIND_TREE);
	u32 reader = self->reader->shared - self->h->heap.readers;

	ASSERT_LE(peak_pending(self->h, tree, 10000), 66);
	epoch_enter(self->reader);
	ASSERT_EQ(0, epoch_stalled(&self->h->heap, reader));
	/* It can hold the 1,000 or so nodes that there are, and some that follow. */
	ASSERT_LE(peak_pending(self->h, tree, SCALED(500000)), 2000);
	ASSERT_GT(epoch_pending(&self->h->heap), 900);
	ASSERT_GT(epoch_stalled(&self->h->heap, reader), 100);

	test_heap_bury(self->h, &self->h->ctx[1]);
	ASSERT_EQ(0, epoch_stalled(&self->h->heap, reader));
	peak_pending(self->h, tree, 1000);
	ASSERT_LE(epoch_pending(&self->h->heap), 66);
}

TEST(reclamation_keeps_up_with_any_budget)
{
	for (u32 budget = 1; budget <= 4; budget++) {
		struct test_heap *h = test_heap_new((struct karena_heap_geometry){
			.bytes = 1 << 20, .retire_threshold = 100, .poll_budget = budget });

		ASSERT_LE(peak_pending(h, test_structure(h, KARENA_KIND_TREE), 20000), 102);
		ASSERT_EQ(budget, epoch_poll(h->ctx));
		test_heap_free(h);
	}
}

TEST(the_smallest_budget_keeps_up_with_deletes_behind_a_stopped_reader)
{
	struct test_heap *h =
		test_heap_new((struct karena_heap_geometry){ .bytes = 4 << 20, .poll_budget = 1 });
	struct structure *tree = test_structure(h, KARENA_KIND_TREE);

	for (u64 key = 0; key < 20000; key++) {
		if (key == 100)
			epoch_enter(&h->ctx[1].reader);
		ASSERT_EQ(0, tree_insert(tree, h->ctx, key, key));
	}
	for (u64 key = 0; key < 20000; key++)
		ASSERT_EQ(0, tree_delete(tree, h->ctx, key, NULL));
	ASSERT_LE(epoch_pending(&h->heap), 1000);
	test_heap_free(h);
}

TEST(more_stopped_readers_than_intervals_still_hold_a_bounded_amount)
{
	struct test_heap *h =
		test_heap_new((struct karena_heap_geometry){ .bytes = 4 << 20, .guards = 40 });
	struct epoch_reader stopped[40], *running = &h->ctx[1].reader;
	u64 cells[40];

	for (u32 i = 0; i < 40; i++) {
		cells[i] = cell_new(h->ctx, 0);
		epoch_reader_init(&stopped[i], &h->heap, i * 7 % 40);
		epoch_enter(&stopped[i]);
		ASSERT_EQ(0, block_retire(h->ctx, cells[i]));
		pass_epochs(h->ctx, 10);
	}
	for (u32 n = 0; n < 5000; n++) {
		epoch_enter(running);
		pass_epochs(h->ctx, 1);
		epoch_exit(running);
	}
	ASSERT_LE(epoch_pending(&h->heap), 500);
	for (u32 i = 0; i < 40; i++)
		ASSERT_TRUE(is_alive(h->ctx, cells[i]));
	test_heap_free(h);
}

static void retire_some(void *ctx)
{
	pass_epochs(ctx, 3);
}

TEST(what_a_killed_thread_retired_is_freed)
{
	struct frozen *frozen;
	u64 step = 0;

	do {
		struct test_heap *h = test_heap_eager();

		test_heap_warm(h->ctx, 116);
		epoch_enter(&h->ctx->reader);
		pass_epochs(h->ctx, 2);
		frozen = freeze_at(retire_some, h->ctx, ++step);
		if (frozen)
			frozen_abandon(frozen);
		test_heap_bury(h, h->ctx);
		/* All but the one block that it had in its hand. */
		ASSERT_LE(test_heap_quiesce(h), 128);
		ASSERT_EQ(0, epoch_pending(&h->heap));
		test_heap_free(h);
	} while (frozen);
}

/* A list of two cells. One writer replaces either, so readers walk through unlinked ones. */
struct list {
	struct test_heap *h;
	u64 first;
	u32 rounds;
	u32 readers;
};

static void replace_cells(void *arg)
{
	struct list *list = arg;
	struct heap_ctx *ctx = list->h->ctx;

	for (u32 n = 0; n < list->rounds; n++) {
		u64 *link = n % 3 ? &cell_at(ctx, list->first)->next : &list->first;

		block_retire(ctx, xchg(link, cell_new(ctx, cell_at(ctx, *link)->next)));
	}
}

static void read_cells(void *arg)
{
	struct list *list = arg;
	struct heap_ctx *ctx =
		&list->h->ctx[__atomic_add_fetch(&list->readers, 1, __ATOMIC_RELAXED)];

	for (u32 n = 0; n < list->rounds; n++) {
		u64 bound = epoch_enter(&ctx->reader), *link = &list->first, address;

		/* Pairs with the exchange in replace_cells(). */
		while ((address = smp_load_acquire(link))) {
			if (epoch_protect(&ctx->reader, &bound)) {
				link = &list->first;
				continue;
			}
			env_step();
			if (!is_alive(ctx, address))
				abort();
			link = &cell_at(ctx, address)->next;
		}
		epoch_exit(&ctx->reader);
	}
}

static u64 share_list(struct test_heap *h, u64 seed, u32 rounds)
{
	struct list list = { h, cell_new(h->ctx, cell_new(h->ctx, 0)), rounds };
	struct actor actors[] = {
		{ replace_cells, &list },
		{ read_cells, &list },
		{ read_cells, &list },
	};
	u64 in_use;

	if (seed == U64_MAX)
		threads_run(actors, ARRAY_SIZE(actors));
	else
		schedule_run(seed, actors, ARRAY_SIZE(actors));
	in_use = test_heap_quiesce(h);
	test_heap_free(h);
	return in_use;
}

TEST(seeded_schedules_find_no_use_after_free)
{
	for_each_seed(seed, SCALED(3000))
		ASSERT_EQ(2 * 32, share_list(test_heap_eager(), seed, 30));
}

TEST(real_threads_find_no_use_after_free)
{
	struct karena_heap_geometry geometry = { .bytes = 4 << 20, .retire_threshold = 1 };

	ASSERT_EQ(2 * 32, share_list(test_heap_new(geometry), U64_MAX, SCALED(300000)));
}

TEST_HARNESS_MAIN
