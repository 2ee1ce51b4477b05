// SPDX-License-Identifier: GPL-2.0
/*
 * Reclamation under weak memory. Writers replace the block that one link names, and readers
 * read it plainly. A free overwrites the block, so one that comes too early is a data race.
 */
#include <kselftest_harness.h>

#include "core/heap/block.h"
#include "core/heap/epoch.h"
#include "heap_rig.h"

#define SIZE 16

static struct test_heap *h;
static u64 root;

static u64 new_block(struct heap_ctx *ctx)
{
	u64 address;

	assert(!block_alloc(ctx, SIZE, &address));
	*(u64 *)block_pointer(&h->heap, address, SIZE) = address;
	return address;
}

static void setup(void)
{
	h = model_heap(test_heap_eager());
	for (int i = 0; i < 2; i++)
		assert(!block_free(&h->ctx[i], new_block(&h->ctx[i])));
	root = new_block(&h->ctx[0]);
}

static void replace(int index)
{
	struct heap_ctx *ctx = &h->ctx[index];

	model_set_kernel(model_random(2));
	for (int i = 0; i < 3; i++) {
		/* Others' polls, which can carry the epoch past a reader's bound. */
		if (!model_random(3))
			env_fetch_add(&h->heap.header->epoch, (1 + EPOCH_SLACK) * EPOCH_STEP);
		assert(!block_retire(ctx, xchg(&root, new_block(ctx))));
	}
}

static void read_block(struct epoch_reader *reader, u64 bound)
{
	u64 address;

	do {
		address = READ_ONCE(root);
	} while (epoch_protect(reader, &bound));
	if (!model_random(4))
		model_yield();
	assert(*(u64 *)block_pointer(&h->heap, address, SIZE) == address);
}

static void read_in_sections(int index)
{
	struct epoch_reader *reader = &h->ctx[index].reader;

	for (int i = 0; i < 3; i++) {
		read_block(reader, epoch_enter(reader));
		epoch_exit(reader);
	}
}

static void finish(void)
{
	assert(!block_free(&h->ctx[0], root));
	test_heap_free(h);
}

MODEL_TEST(no_block_is_freed_under_a_reader, setup,
	   { replace, replace, read_in_sections, read_in_sections }, finish, 2000)

/* As a process retires memory of its own: the unlinking is no barrier. */
static void unlink_and_free(int index)
{
	struct heap_ctx *ctx = &h->ctx[index];
	u64 old = root, retired;
	struct reservations set;

	smp_store_release(&root, new_block(ctx)); /* to epoch_protect() */
	retired = epoch_after_unlinking(&h->heap) * EPOCH_STEP;
	epoch_scan(ctx, &set);
	if (!epoch_is_held(&set, retired, retired / EPOCH_STEP))
		assert(!block_free(ctx, old));
}

static void advance_and_read(int index)
{
	struct epoch_reader *reader = &h->ctx[index].reader;

	epoch_advance(&h->heap);
	read_block(reader, epoch_enter(reader));
	epoch_exit(reader);
}

MODEL_TEST(a_section_that_begins_after_a_retirement_does_not_find_the_block, setup,
	   { unlink_and_free, advance_and_read }, finish, 3000)

static void read_and_die(int index)
{
	model_kill_within(read_in_sections, 20);
	test_heap_bury(h, &h->ctx[index]);
}

MODEL_TEST(a_dead_readers_reads_come_before_the_free, setup, { replace, NULL, read_and_die },
	   finish, 1000)

/* A long section reserves many epochs ahead, and the next then reserves only a few. */
static void read_with_a_falling_bound(int index)
{
	struct epoch_reader *reader = &h->ctx[index].reader;

	for (int i = 0; i < 4; i++) {
		u64 bound = epoch_enter(reader);

		if (i % 2 == 0) {
			env_fetch_add(&h->heap.header->epoch, 64 * EPOCH_STEP);
			bound = epoch_extend(reader);
		}
		read_block(reader, bound);
		epoch_exit(reader);
	}
}

MODEL_TEST(a_bound_that_falls_ends_the_last_section, setup,
	   { replace, NULL, read_with_a_falling_bound }, finish, 3000)

/* Thread 2 has been through enough sections to linger. */
static void setup_lingering(void)
{
	struct epoch_reader *reader;

	setup();
	reader = &h->ctx[2].reader;
	for (int i = 0; i <= EPOCH_QUIET; i++) {
		epoch_enter_lingering(reader);
		epoch_exit_lingering(reader);
	}
	assert(reader->shared->lower & KARENA_READER_LINGERS);
}

static void read_lingering(int index)
{
	struct heap_ctx *ctx = &h->ctx[index];

	for (int i = 0; i < 3; i++) {
		read_block(&ctx->reader, epoch_enter_lingering(&ctx->reader));
		epoch_exit_lingering(&ctx->reader);
	}
}

/* The module's sweep, for blocks that it has retired itself. */
static void replace_and_evict(int index)
{
	for (int i = 0; i < 2; i++) {
		replace(index);
		epoch_evict(&h->heap, model_heap_barrier);
		epoch_drain(&h->ctx[index]);
	}
}

MODEL_TEST(an_eviction_spares_a_reader_that_comes_back, setup_lingering,
	   { replace_and_evict, NULL, read_lingering }, finish, 2000)

/* A poll ends the lingering. */
static void read_lingering_and_poll(int index)
{
	struct heap_ctx *ctx = &h->ctx[index];

	read_lingering(index);
	epoch_poll(ctx);
}

static void setup_lingering_with_garbage(void)
{
	setup_lingering();
	epoch_retire(&h->ctx[2],
		     heap_ref(&h->heap.map, block_pointer(&h->heap, new_block(&h->ctx[0]), SIZE) -
						    sizeof(struct karena_epoch_head)));
}

MODEL_TEST(a_reader_that_stops_lingering_has_done_reading, setup_lingering_with_garbage,
	   { replace, NULL, read_lingering_and_poll }, finish, 1000)

/* The reader's last section ends before the epoch leaps. */
static void read_then_leap(int index)
{
	read_in_sections(index);
	env_fetch_add(&h->heap.header->epoch, h->heap.geometry.stall_threshold * EPOCH_STEP);
}

static void look_for_stalls(int index)
{
	for (int i = 0; i < 4; i++) {
		assert(!epoch_stalled(&h->heap, h->ctx[0].reader.shared - h->heap.readers));
		model_yield();
	}
}

MODEL_TEST(a_reader_that_has_left_is_not_called_stalled, setup, { read_then_leap, look_for_stalls },
	   finish, 500)

TEST_HARNESS_MAIN
