// SPDX-License-Identifier: GPL-2.0
/* The allocator: no block is given twice, and free memory comes to serve any size. */
#include <kselftest_harness.h>

#include "core/heap/alloc.h"
#include "core/heap/block.h"
#include "lib/test_heap.h"

#define USERS 4

TEST(each_size_has_the_smallest_class_that_holds_it)
{
	for (u32 bytes = 1; bytes <= KARENA_CHUNK_SIZE; bytes++) {
		u32 class = alloc_class(bytes);

		ASSERT_LT(class, KARENA_CLASSES);
		ASSERT_GE(class_bytes(class), bytes);
		ASSERT_EQ(0, class_bytes(class) % 16);
		if (class)
			ASSERT_LT(class_bytes(class - 1), bytes);
	}
}

/* Allocate until there is no more. Returns how many, or -1 if two overlap. */
static int exhaust(struct heap_ctx *ctx, u32 class, u32 *refs)
{
	u32 words = class_bytes(class) / 8;
	u8 *taken = calloc(ctx->map.span, 1);
	int count = 0, ref;

	while (count >= 0 && (ref = alloc_block(ctx, class)) > 0) {
		if (refs)
			refs[count] = ref;
		count = memchr(taken + ref - ctx->map.first, 1, words) ? -1 : count + 1;
		memset(taken + ref - ctx->map.first, 1, words);
	}
	free(taken);
	return ref == -ENOMEM ? count : -1;
}

TEST(memory_freed_as_one_size_serves_every_other)
{
	static u32 refs[12 * KARENA_CHUNK_SIZE / 16];
	struct test_heap *h = test_heap_eager();
	struct prng prng = { 1 };

	for (u32 class = 0; class < KARENA_CLASSES; class ++) {
		int count = exhaust(h->ctx, class, refs);

		ASSERT_EQ(12 * (KARENA_CHUNK_SIZE / class_bytes(class)), count);
		while (count) {
			u32 i = prng_below(&prng, count);

			free_block(&h->ctx[1 + count % 2], refs[i], class);
			refs[i] = refs[--count];
		}
		ASSERT_EQ(0, test_heap_quiesce(h));
		test_heap_trim(h);
	}
	test_heap_free(h);
}

TEST(trimming_keeps_a_chunk_with_a_live_block)
{
	static u32 refs[12 * KARENA_CHUNK_SIZE / 64];
	struct test_heap *h = test_heap_eager();
	int count = exhaust(h->ctx, alloc_class(64), refs);

	for (int i = 1; i < count; i++)
		free_block(h->ctx, refs[i], alloc_class(64));
	test_heap_quiesce(h);
	test_heap_trim(h);
	ASSERT_EQ(64, test_heap_quiesce(h));
	ASSERT_EQ(11, exhaust(h->ctx, alloc_class(KARENA_CHUNK_SIZE), NULL));
	ASSERT_EQ(KARENA_CHUNK_SIZE / 64 - 1, exhaust(h->ctx, alloc_class(64), NULL));
	test_heap_free(h);
}

static void trim_once(void *h)
{
	test_heap_trim(h);
}

TEST(what_is_freed_during_a_trim_is_found_by_the_next)
{
	u32 class = alloc_class(1024), refs[12 * 16], step = 0;
	struct frozen *frozen;

	do {
		struct test_heap *h = test_heap_eager();
		int count = exhaust(h->ctx, class, refs);

		for (int i = 0; i < count; i += 2)
			free_block(h->ctx, refs[i], class);
		alloc_flush(h->ctx);
		frozen = freeze_at(trim_once, h, ++step);
		for (int i = 1; i < count; i += 2)
			free_block(h->ctx, refs[i], class);
		alloc_flush(h->ctx);
		if (frozen)
			frozen_resume(frozen);
		test_heap_trim(h);
		ASSERT_EQ(12, exhaust(h->ctx, alloc_class(KARENA_CHUNK_SIZE), NULL));
		test_heap_free(h);
	} while (frozen);
}

TEST(a_second_free_and_a_stray_address_are_refused)
{
	struct test_heap *h = test_heap_eager();
	u64 address, other;

	ASSERT_EQ(-EINVAL, block_alloc(h->ctx, 0, &address));
	ASSERT_EQ(-EMSGSIZE, block_alloc(h->ctx, KARENA_ALLOC_MAX + 1, &address));
	ASSERT_EQ(0, block_alloc(h->ctx, KARENA_ALLOC_MAX, &other));
	ASSERT_EQ(0, block_alloc(h->ctx, 100, &address));
	ASSERT_EQ(-EINVAL, block_free(h->ctx, 0));
	ASSERT_EQ(-EINVAL, block_free(h->ctx, address + 1));
	ASSERT_EQ(-EINVAL, block_free(h->ctx, address + 16));
	ASSERT_EQ(-EINVAL, block_free(h->ctx, h->heap.geometry.arena_address));
	ASSERT_EQ(-EINVAL, block_free(h->ctx, address + h->heap.geometry.bytes));
	ASSERT_EQ(0, block_free(h->ctx, address));
	ASSERT_EQ(-EINVAL, block_free(h->ctx, address));
	ASSERT_EQ(-EINVAL, block_retire(h->ctx, address));
	ASSERT_EQ(0, block_retire(h->ctx, other));
	ASSERT_EQ(-EINVAL, block_retire(h->ctx, other));
	ASSERT_EQ(0, test_heap_quiesce(h));
	test_heap_free(h);
}

/* A batch of this class is one block, so nearly every call goes to the shared stack. */
#define BIG alloc_class(4096)

struct juggler {
	struct heap_ctx *ctx;
	struct prng prng;
	u32 rounds;
	u32 held[5];
	bool clash;
};

static u64 *mark_of(struct juggler *j, u32 ref)
{
	return (u64 *)heap_at(&j->ctx->map, ref) + 2;
}

static void put_down(struct juggler *j, u32 *held)
{
	u32 ref = *held;

	*held = 0;
	j->clash |= *mark_of(j, ref) != (u64)held;
	free_block(j->ctx, ref, BIG);
}

static void juggle(void *arg)
{
	struct juggler *j = arg;

	for (u32 n = 0; n < j->rounds; n++) {
		u32 *held = &j->held[prng_below(&j->prng, ARRAY_SIZE(j->held))];
		int ref = *held ? 0 : alloc_block(j->ctx, BIG);

		if (ref > 0) {
			*held = ref;
			*mark_of(j, ref) = (u64)held;
		} else if (*held) {
			put_down(j, held);
		}
		j->clash |= ref < 0 && ref != -ENOMEM;
	}
}

static void trim(void *h)
{
	for (u32 n = 0; n < 3; n++)
		test_heap_trim(h);
}

/* Returns how many blocks are missing afterwards, or -1. */
static int juggle_together(u64 seed, u32 rounds, u32 deaths, bool real)
{
	struct test_heap *h = test_heap_eager();
	struct juggler jugglers[USERS];
	struct actor actors[USERS + 1] = { [USERS] = { trim, h } };
	struct prng prng = { seed };
	bool clash = false;
	int left;

	for (u32 i = 0; i < USERS; i++) {
		jugglers[i] = (struct juggler){ &h->ctx[i], { prng_next(&prng) }, rounds };
		actors[i] = (struct actor){ juggle, &jugglers[i] };
		if (i < deaths)
			actors[i].dies_at = 1 + prng_below(&prng, 10 * rounds);
	}
	if (real)
		threads_run(actors, USERS + 1);
	else
		schedule_run(seed, actors, USERS + 1);

	for (struct juggler *j = jugglers; j < jugglers + USERS; j++) {
		test_heap_bury(h, j->ctx);
		for (u32 i = 0; i < ARRAY_SIZE(j->held); i++)
			if (j->held[i])
				put_down(j, &j->held[i]);
		clash |= j->clash;
	}
	clash |= test_heap_quiesce(h) && !deaths;
	left = exhaust(h->ctx, BIG, NULL);
	test_heap_free(h);
	return clash || left < 0 ? -1 : 12 * 4 - left;
}

TEST(seeded_schedules_give_no_block_twice)
{
	for_each_seed(seed, SCALED(3000))
		ASSERT_EQ(0, juggle_together(seed, 40, 0, false));
}

TEST(a_death_strands_at_most_a_chunk)
{
	for_each_seed(seed, SCALED(3000))
		ASSERT_LE((u32)juggle_together(seed, 40, 1, false), 4);
}

TEST(real_threads_get_no_block_twice)
{
	ASSERT_EQ(0, juggle_together(1, SCALED(200000), 0, true));
}

TEST_HARNESS_MAIN
