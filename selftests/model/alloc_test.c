// SPDX-License-Identifier: GPL-2.0
/* The allocator under weak memory. A block's bytes are plain, so two owners at once are a race. */
#include <kselftest_harness.h>

#include "core/alloc.h"
#include "core/block.h"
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
	assert(died || !test_heap_settle(h));
	test_heap_free(h);
}

MODEL_TEST(a_block_has_one_owner, setup, { use, use, use }, finish, 400)
MODEL_TEST(a_trim_takes_only_free_blocks, setup, { use, use, trim }, finish, 400)
MODEL_TEST(a_death_frees_no_block_twice, setup, { use_and_die, use }, finish, 300)

TEST_HARNESS_MAIN
