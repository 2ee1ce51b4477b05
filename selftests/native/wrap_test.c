// SPDX-License-Identifier: GPL-2.0
/* Every counter of a heap starts just below its limit, and passes it while all is in use. */
#include <kselftest_harness.h>

#include "core/heap/epoch.h"
#include "core/heap/intern.h"
#include "core/heap/queue.h"
#include "core/heap/tree.h"
#include "lib/test_heap.h"

#define USERS 3
#define ROUNDS 200

struct user {
	struct test_heap *h;
	u32 me;
	u32 wrong;
};

static void start_near_limits(struct test_heap *h, u32 near)
{
	struct karena_heap_header *header = h->heap.header;

	header->epoch = -(near * EPOCH_STEP);
	header->generation = U32_MAX - near % 4;
	header->free_chunks.top = halves(-(1 + near % 4), 0);
	for (u32 class = 0; class < KARENA_CLASSES; class ++)
		header->batches[class].top = halves(-(1 + near % 4), 0);
	for (u32 slot = 0; slot < h->heap.nr_slots; slot++)
		h->heap.slots[slot].op.id = -((u64)near << 19);
	for (u32 row = 0; row < h->heap.nr_slots * ARRAY_SIZE(h->structures); row++)
		h->heap.counters[row].count[COUNT_ADDED] = row % h->heap.nr_slots == 1 ?
								   -(u64)near :
								   0;
}

static void use_all(void *arg)
{
	struct user *user = arg;
	struct structure *queue = user->h->structures, *tree = queue + 1, *store = queue + 2;
	struct heap_ctx *ctx = &user->h->ctx[user->me];

	for (u64 n = 0; n < ROUNDS; n++) {
		u64 key = n * USERS + user->me, id, read = key;
		struct karena_pair pair;
		int len;

		user->wrong += tree_insert(tree, ctx, key, n) || tree_delete(tree, ctx, key, &id) ||
			       id != n;
		user->wrong += queue_push(queue, ctx, key, ~key) < 0;
		while (!user->me && queue_pop_pairs(queue, ctx, &pair, 1) > 0)
			user->wrong += pair.value != ~pair.key;
		user->wrong += intern_add(store, ctx, &key, sizeof(key), &id) != 1;
		if (n % 50 == 0)
			intern_reset(store, ctx);
		len = intern_read(store, ctx, id, &read, sizeof(read));
		user->wrong += read != key || (len != sizeof(key) && len != -ENOENT);
	}
}

TEST(all_structures_work_across_every_wrap)
{
	for_each_seed(seed, SCALED(60)) {
		struct test_heap *h = test_heap_new(
			(struct karena_heap_geometry){ .bytes = 1 << 20, .retire_threshold = 4 });
		u32 near = 1 + seed % 60;
		struct karena_queue_root *root;
		struct actor actors[USERS];
		struct user users[USERS];

		start_near_limits(h, near);
		root = &test_structure(h, KARENA_KIND_QUEUE)->root->queue;
		root->tail |= halves(-near, 0);
		root->popped = -(u64)near;
		test_structure(h, KARENA_KIND_TREE);
		test_structure(h, KARENA_KIND_INTERN);
		for (u32 i = 0; i < USERS; i++) {
			users[i] = (struct user){ h, i };
			actors[i] = (struct actor){ use_all, &users[i] };
		}
		schedule_run(seed, actors, USERS);

		for (u32 i = 0; i < USERS; i++)
			ASSERT_EQ(0, users[i].wrong + test_verify(h, &h->structures[i]));
		while (queue_pop_pairs(h->structures, h->ctx, &(struct karena_pair){}, 1) > 0)
			;
		intern_reset(&h->structures[2], h->ctx);
		ASSERT_EQ(3 * 32, test_heap_quiesce(h));
		ASSERT_EQ(USERS * ROUNDS - near, root->popped);
		ASSERT_LT(h->heap.header->epoch, 1 << 20);
		ASSERT_LT((u32)h->heap.header->generation, 100);
		ASSERT_LT(h->heap.header->free_chunks.top >> 32, 1000);
		ASSERT_LT(h->ctx->slot->op.id, 1ULL << 40);
		test_heap_free(h);
	}
}

TEST_HARNESS_MAIN
