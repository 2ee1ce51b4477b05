// SPDX-License-Identifier: GPL-2.0
/* The allocator under weak memory. A block's bytes are plain, so two owners at once are a race. */
#include <kselftest_harness.h>

#include "core/heap/alloc_pool.h"
#include "core/heap/block.h"
#include "heap_rig.h"

/* So large that a batch is a block or two, and most calls go to the shared stacks. */
static const u32 sizes[] = { 2000, 4000, 8000 };

static struct test_heap *h;
static u32 size;
static bool died;

static void setup(void)
{
	h = model_heap(
		test_heap_new((struct karena_heap_geometry){ .bytes = KARENA_HEAP_MIN_SIZE }));
	size = sizes[model_random(ARRAY_SIZE(sizes))];
	died = false;
}

static void use_blocks(int index)
{
	struct heap_ctx *ctx = &h->ctx[index];
	u64 addresses[3];

	for (int round = 0; round < 2; round++) {
		u32 count = 0;

		for (u32 wanted = 1 + model_random(3); wanted; wanted--) {
			int err = block_alloc(ctx, size, &addresses[count]);

			assert(!err || err == -ENOMEM);
			if (!err)
				*(u64 *)block_pointer(&h->heap, addresses[count++], 8) = index;
		}
		while (count--) {
			assert(*(u64 *)block_pointer(&h->heap, addresses[count], 8) == index);
			assert(!block_free(ctx, addresses[count]));
		}
		if (model_random(2))
			alloc_flush(ctx);
	}
}

static void use(int index)
{
	model_set_kernel(model_random(2));
	use_blocks(index);
}

static void use_and_die(int index)
{
	died = model_kill_within(use_blocks, 150);
	if (died)
		test_heap_bury(h, &h->ctx[index]);
}

static void trim(int index)
{
	model_set_kernel(true);
	model_yield();
	test_heap_trim(h);
}

static void finish(void)
{
	assert(died || !test_heap_quiesce(h));
	test_heap_free(h);
}

MODEL_TEST(a_block_has_one_owner, setup, { use, use, use }, finish, 400)
MODEL_TEST(a_trim_takes_only_free_blocks, setup, { use, use, trim }, finish, 400)
MODEL_TEST(a_death_frees_no_block_twice, setup, { use_and_die, use }, finish, 300)

/*
 * Two trims each move all free blocks from the batches to the sorted stack and back: four
 * moves. From the chosen access on, one falls before each access of an allocation.
 */
static u32 accesses, chosen_access, moves;
static bool allocated;

/* The heap is full, but for one block of each chunk. A trim holds only one at a time. */
static void setup_nearly_full(void)
{
	u64 addresses[KARENA_HEAP_MIN_SIZE / 2000];
	u32 count = 0;

	setup();
	while (!block_alloc(&h->ctx[0], size, &addresses[count]))
		count++;
	for (u32 i = 0; i < count; i += KARENA_CHUNK_SIZE / size)
		assert(!block_free(&h->ctx[0], addresses[i]));
	alloc_flush(&h->ctx[0]);
	accesses = 0;
	chosen_access = model_random(16);
	moves = 0;
	allocated = false;
}

static bool has_batches(void)
{
	u32 class = alloc_class(size + sizeof(struct karena_epoch_head)) | h->heap.lasting;

	return (u32)batches_of(&h->heap, class)->top;
}

static u32 moves_due(void)
{
	return accesses < chosen_access ? 1 : min_t(u32, 2 + accesses - chosen_access, 4);
}

static bool trim_waits(void)
{
	if (moves % 2 == 0 && !has_batches())
		moves++;
	return !allocated && moves >= moves_due();
}

static bool allocation_waits(void)
{
	if (moves < moves_due())
		return true;
	accesses++;
	return false;
}

static void trim_in_step(int index)
{
	model_hold_while(trim_waits);
	for (u32 i = 1; i <= 2; i++) {
		/* Or it would remember that these stacks have nothing to give. */
		memset(&h->trimmer, 0, sizeof(h->trimmer));
		trim(index);
		moves = 2 * i;
	}
}

static void allocate_one(int index)
{
	u64 address;

	model_hold_while(allocation_waits);
	assert(block_alloc(&h->ctx[index], size, &address) != -ENOMEM);
	allocated = true;
}

static void finish_full(void)
{
	test_heap_free(h);
}

MODEL_TEST(a_trim_hides_no_free_block, setup_nearly_full, { trim_in_step, allocate_one },
	   finish_full, 1500)

/*
 * In a mixed heap, the only free blocks are two chunks of a queue's items. A trim sorts them just
 * before the chosen access of an allocation, and makes free chunks of them just after it.
 */
static void setup_mixed(void)
{
	int refs[8], ref;
	u32 count = 0;

	h = model_heap(test_heap_new((struct karena_heap_geometry){ .bytes = 512 << 10 }));
	size = 4000;
	while ((ref = alloc_block(&h->ctx[0], alloc_class(size))) > 0)
		if (count < ARRAY_SIZE(refs))
			refs[count++] = ref;
	while (count--)
		free_block(&h->ctx[0], refs[count], alloc_class(size));
	alloc_flush(&h->ctx[0]);
	h->heap.annex->mixed = true;
	accesses = 0;
	chosen_access = model_random(16);
	moves = 0;
	allocated = false;
}

static bool single_trim_waits(void)
{
	if (!moves && (u32)sorted_of(&h->heap, alloc_class(size))->top)
		moves = 1;
	return !allocated && accesses < chosen_access + moves;
}

static bool allocation_waits_for_single_trim(void)
{
	if (accesses >= chosen_access && moves <= min_t(u32, accesses - chosen_access, 1))
		return true;
	accesses++;
	return false;
}

static void trim_once(int index)
{
	model_hold_while(single_trim_waits);
	trim(index);
	moves = 2;
}

static void allocate_lasting(int index)
{
	model_hold_while(allocation_waits_for_single_trim);
	assert(alloc_block(&h->ctx[index], lasting_class(size)) != -ENOMEM);
	allocated = true;
}

MODEL_TEST(a_trim_hides_no_block_of_the_other_kind, setup_mixed, { trim_once, allocate_lasting },
	   finish_full, 1500)

TEST_HARNESS_MAIN
