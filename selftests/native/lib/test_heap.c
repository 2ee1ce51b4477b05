// SPDX-License-Identifier: GPL-2.0
#include "test_heap.h"

#include <assert.h>
#include <stdlib.h>

#include "core/heap/epoch.h"
#include "core/heap/handover.h"
#include "core/heap/queue.h"

/* The last mapping that was freed. Faulting in a new one takes longer than a short schedule. */
static void *spare;
static size_t spare_bytes;

static void *mapping_new(size_t bytes)
{
	void *base = spare;

	spare = NULL;
	if (base && bytes == spare_bytes)
		return base;
	free(base);
	return aligned_alloc(64, bytes);
}

struct test_heap *test_heap_new(struct karena_heap_geometry geometry)
{
	struct test_heap *h = calloc(1, sizeof(*h));
	void *base;

	geometry.max_threads = CONTEXTS;
	geometry.max_structures = ARRAY_SIZE(h->structures);
	geometry.arena_address = 0x7f0012340000;
	assert(h && !heap_geometry_complete(&geometry));
	base = mapping_new(heap_mapping_size(&geometry));
	assert(base);
	memset(base, 0, heap_control_size(&geometry));
	heap_attach(&h->heap, &geometry, base);
	heap_format(&h->heap);
	heap_ctx_init(&h->janitor, &h->heap, 0);
	for (u32 i = 0; i < CONTEXTS; i++) {
		heap_announce_slot(&h->heap, i + 1);
		heap_ctx_init(&h->ctx[i], &h->heap, i + 1);
	}
	return h;
}

void test_heap_free(struct test_heap *h)
{
	free(spare);
	spare = h->heap.header;
	spare_bytes = heap_mapping_size(&h->heap.geometry);
	free(h);
}

struct test_heap *test_heap_eager(void)
{
	return test_heap_new((struct karena_heap_geometry){
		.bytes = 12 * KARENA_CHUNK_SIZE,
		.retire_threshold = 1,
		.poll_budget = 2,
	});
}

struct structure *test_structure_like(struct test_heap *h, struct karena_structure_info info)
{
	struct structure *s = &h->structures[h->nr_structures];

	info.index = h->nr_structures++;
	info.seed = 0x5eed + info.index;
	structure_attach(s, &h->heap, &info);
	assert(!structure_format(s, &h->janitor));
	alloc_flush(&h->janitor);
	return s;
}

struct structure *test_structure(struct test_heap *h, enum karena_kind kind)
{
	return test_structure_like(h, (struct karena_structure_info){ .kind = kind });
}

int test_verify(struct test_heap *h, const struct structure *s)
{
	struct cursor cursor = {};
	int ret;

	do {
		ret = structure_verify_step(s, &h->ctx[CONTEXTS - 1], &cursor);
	} while (ret > 0);
	return ret;
}

void test_heap_warm(struct heap_ctx *ctx, u32 bytes)
{
	assert(alloc_block(ctx, alloc_class(bytes)) > 0);
	/* As if never taken, without the spill that freeing it would cause. */
	counter_add(&ctx->slot->taken, -(u64)class_bytes(alloc_class(bytes)));
}

void test_heap_bury(struct test_heap *h, struct heap_ctx *ctx)
{
	bool mid_push = heap_recover(&h->janitor, ctx->index);

	for (u32 i = 0; mid_push && i < h->nr_structures; i++)
		if (h->structures[i].kind == KARENA_KIND_QUEUE)
			queue_note_death(&h->structures[i]);
	heap_ctx_init(ctx, &h->heap, ctx->index);
}

u64 test_heap_quiesce(struct test_heap *h)
{
	struct karena_heap_stats stats;

	for (u32 i = 0; i < CONTEXTS; i++) {
		if (h->ctx[i].slot->handover)
			handover_answer(&h->ctx[i]);
		epoch_adopt(&h->janitor, h->ctx[i].slot);
		if (alloc_cached(&h->heap, h->ctx[i].index))
			alloc_flush(&h->ctx[i]);
	}
	epoch_drain(&h->janitor);
	alloc_flush(&h->janitor);
	heap_stats(&h->heap, &stats);
	return stats.in_use;
}

void test_heap_trim(struct test_heap *h)
{
	alloc_trim(&h->heap, &h->trimmer, 0);
}
