// SPDX-License-Identifier: GPL-2.0
/* Operations on a heap, mixed with junk in it. ASan sees any step outside; a time-out, any hang. */
#include <assert.h>

#include "core/heap/block.h"
#include "core/heap/epoch.h"
#include "core/heap/intern.h"
#include "core/heap/queue.h"
#include "core/heap/tree_form.h"
#include "input.h"
#include "selftests/native/lib/test_heap.h"

struct step {
	struct test_heap *h;
	struct heap_ctx *ctx;
	u128 key;
	u64 id, address;
	u32 op, len;
	int ret;
};

static int store_in_tree(const struct structure *tree, const struct step *s)
{
	u64 expected = 0;
	int ret = 0;

	switch (s->len % 4) {
	case 0:
		return tree_update(tree, s->ctx, s->key, 0, 0);
	case 1:
		return tree_add(tree, s->ctx, s->key, 1, NULL);
	case 2:
		return tree_compare_exchange(tree, s->ctx, s->key, &expected, 1);
	default:
		/* A run of keys, to fill the largest leaves. */
		for (u32 i = 0; i < s->len / 4 % 64 && ret != -EUCLEAN; i++)
			ret = tree_insert(tree, s->ctx, s->key ^ i, 0);
		return ret;
	}
}

static void operate(void *arg)
{
	static u64 buffer[KARENA_CHUNK_SIZE / 8];
	struct step *s = arg;
	struct structure *queue = s->h->structures, *tree = queue + 1, *store = queue + 2;
	struct karena_stats stats;

	buffer[0] = s->key;
	s->ret = 0;
	switch (s->op) {
	case 0:
		s->ret = queue_push(queue, s->ctx, s->key, 0);
		break;
	case 1:
		s->ret = queue_push_bytes(queue, s->ctx, buffer, s->len);
		break;
	case 2:
		s->ret = queue_pop(queue, s->ctx, buffer, sizeof(buffer));
		break;
	case 3:
		queue_arm(queue);
		s->ret = queue_search(queue, s->key, buffer);
		break;
	case 4:
		s->ret = store_in_tree(tree, s);
		break;
	case 5:
		if (s->len & 1)
			s->ret = tree_delete_if(tree, s->ctx, s->key, 0);
		else
			s->ret = tree_delete(tree, s->ctx, s->key, NULL);
		break;
	case 6:
		if (s->len & 2)
			s->ret = tree_pop_below(tree, s->ctx, s->key, buffer, 1 + s->len / 4 % 64);
		else
			s->ret = tree_pop(tree, s->ctx, s->len & 1, buffer);
		break;
	case 7:
		s->ret = tree_nearest(tree, s->ctx, s->key, s->len & 1, buffer);
		break;
	case 8:
		s->ret = tree_range(tree, s->ctx, s->key, key_max(tree->form), buffer, 64);
		break;
	case 9:
		s->ret = tree_lookup(tree, s->ctx, s->key, NULL);
		break;
	case 10:
		s->ret = intern_add(store, s->ctx, buffer, s->len, &s->id);
		break;
	case 11:
		s->ret = intern_read(store, s->ctx, s->id, buffer, sizeof(buffer));
		break;
	case 12:
		intern_reset(store, s->ctx);
		break;
	case 13:
		s->ret = block_alloc(s->ctx, s->len, &s->address);
		break;
	case 14:
		s->ret = block_retire(s->ctx, s->address);
		break;
	case 15:
		s->ret = test_verify(s->h, queue + s->len % 3);
		break;
	case 16:
		structure_stats(queue + s->len % 3, &stats);
		break;
	default:
		test_heap_quiesce(s->h);
		test_heap_trim(s->h);
	}
}

int LLVMFuzzerTestOneInput(const u8 *bytes, size_t size)
{
	struct step s = { test_heap_eager() };
	const struct heap_map *map = &s.h->heap.map;
	struct input input = { bytes, size };
	struct structure *tree;
	struct karena_structure_info shape = { .kind = KARENA_KIND_TREE };
	bool spoiled = false;

	memset(heap_at(map, map->first), 0, (map->span + CHUNK_WORDS) * 8);
	test_structure(s.h, KARENA_KIND_QUEUE);
	shape.form = take(&input, 1) % (KARENA_TREE_WIDE + 1);
	tree = test_structure_like(s.h, shape);
	test_structure(s.h, KARENA_KIND_INTERN);
	if (tree->form != KARENA_TREE_CLASSIC)
		tree->leaf_pairs = 1 + take(&input, 1) % pairs_in(tree->form, LEAF_LARGE);
	while (input.left) {
		u32 choice = take(&input, 1);
		struct frozen *dying = NULL;

		if (choice >= 224) {
			u32 *words = choice & 1 ? (u32 *)map->words : heap_at(map, map->first);

			take_junk(&input, words,
				  choice & 1 ? (u32 *)&s.h->heap.chunks[12] - words :
					       map->span * 2);
			spoiled = true;
			continue;
		}
		s.op = choice % 18;
		s.ctx = &s.h->ctx[choice / 18 % 2];
		s.key = take(&input, 1);
		s.key <<= take(&input, 1) % (64 * key_words(tree->form));
		s.key &= key_max(tree->form);
		s.len = take(&input, 1) << choice / 36;
		/* Some die half-way. The module's own work, the last operation, cannot. */
		if (choice >= 198 && s.op < 15)
			dying = freeze_at(operate, &s, 1 + take(&input, 1));
		else
			operate(&s);
		if (dying) {
			frozen_abandon(dying);
			test_heap_bury(s.h, s.ctx);
		}
		assert(spoiled || s.ret != -EUCLEAN);
	}
	tree_destroy(tree, &s.h->janitor);
	test_heap_free(s.h);
	return 0;
}
