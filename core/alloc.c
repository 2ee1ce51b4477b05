// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * The allocator: chunks cut into blocks of one size class each.
 *
 * A context allocates from, and frees to, a list of its own. It holds one more
 * batch in reserve, so that it does not go to and fro at a boundary. Behind the
 * contexts is a Treiber stack of batches for each class, and behind those one
 * of free chunks. A stack's top carries a count of changes, which defeats ABA;
 * a late pop may read a block that is in use again, but then its CAS fails.
 *
 * Invariant: a free block is reachable from one place. A move to or from a stack
 * takes it out of the old place first, so a thread that dies half-way strands that
 * batch, and never leaves it in both. A move within a context goes the other way
 * round, since alloc_recount() can tell.
 *
 * Progress: the caches are wait-free, the stacks lock-free.
 */
#include "alloc_pool.h"

static u32 chunk_ref(const struct heap_map *map, u32 number)
{
	return map->first + (number - 1) * CHUNK_WORDS;
}

static struct karena_chunk *chunk_of(const struct heap *heap, u32 ref)
{
	return &heap->chunks[chunk_number(&heap->map, ref) - 1];
}

/* Where a stack's element keeps the link to the one below; NULL for junk. */
static u32 *pool_link(const struct heap *heap, const struct karena_pool *pool, u32 element)
{
	struct karena_free_block *block;

	if (pool == &heap->header->free_chunks)
		return element <= heap->nr_chunks ? &heap->chunks[element - 1].next : NULL;
	block = heap_deref(&heap->map, element);
	return block ? &block->next_batch : NULL;
}

/* The top element, 0 if there is none, or a negative errno. */
static int pool_pop(const struct heap *heap, struct karena_pool *pool)
{
	for (u32 tries = 0; tries < ENV_RETRIES; tries++) {
		/* Pairs with the CAS in pool_push(): the link is there to read. */
		u64 top = smp_load_acquire(&pool->top);
		u32 element = top, *link;

		if (!element)
			return 0;
		link = pool_link(heap, pool, element);
		if (!link)
			return -EUCLEAN;
		if (pool_replace(pool, &top, READ_ONCE(*link)))
			return element;
	}
	return -EAGAIN;
}

static int take_fresh_chunk(const struct heap *heap)
{
	u32 used = READ_ONCE(heap->header->fresh_chunks);

	for (u32 tries = 0; tries < ENV_RETRIES; tries++) {
		if (used >= heap->nr_chunks)
			return -ENOMEM;
		if (try_cmpxchg(&heap->header->fresh_chunks, &used, used + 1))
			return used + 1;
	}
	return -EAGAIN;
}

static int take_chunk(const struct heap *heap, u32 class)
{
	int number = pool_pop(heap, &heap->header->free_chunks) ?: take_fresh_chunk(heap);

	if (number == -ENOMEM && READ_ONCE(heap->header->wanted) != 1ULL << class)
		WRITE_ONCE(heap->header->wanted, 1ULL << class);
	if (number < 0)
		return number;
	WRITE_ONCE(heap->chunks[number - 1].size_class, class);
	return chunk_ref(&heap->map, number);
}

/* Cut a new chunk into one long batch. */
static int carve(const struct heap *heap, u32 class)
{
	u32 count = KARENA_CHUNK_SIZE / class_bytes(class), words = class_bytes(class) / 8;
	int first = take_chunk(heap, class);
	struct karena_free_block *block;

	if (first < 0)
		return first;
	for (u32 left = count, ref = first; left--; ref += words) {
		block = heap_at(&heap->map, ref);
		WRITE_ONCE(block->next, left ? ref + words : 0);
	}
	block = heap_at(&heap->map, first);
	WRITE_ONCE(block->count, count);
	return first;
}

/* The cache is empty: fill it, and allocate. */
int alloc_refill(struct heap_ctx *ctx, u32 class)
{
	struct karena_cache *cache = &ctx->slot->caches[class];
	const struct heap *heap = ctx->heap;
	int batch = READ_ONCE(cache->spare);

	if (READ_ONCE(cache->head)) {
		WRITE_ONCE(cache->head, 0);
		return -EUCLEAN;
	}
	if (batch) {
		WRITE_ONCE(cache->count, READ_ONCE(cache->spare_count));
		WRITE_ONCE(cache->head, batch);
		WRITE_ONCE(cache->spare, 0);
		WRITE_ONCE(cache->spare_count, 0);
	} else {
		struct karena_free_block *block;
		u32 count;

		batch = pool_pop(heap, &heap->header->batches[class]) ?: carve(heap, class);
		if (batch < 0)
			return batch;
		WRITE_ONCE(cache->head, batch);
		block = heap_at(&ctx->map, batch);
		count = READ_ONCE(block->count);
		WRITE_ONCE(cache->count, count);
		counter_add(&ctx->slot->taken, (u64)count * class_bytes(class));
	}
	return (int)alloc_cached_block(ctx, class) ?: -EUCLEAN;
}

/* Move a list of the cache to the shared pool. If that fails, it stays. */
static bool give_back(struct heap_ctx *ctx, u32 class, u32 *list, u32 *list_count)
{
	u32 ref = READ_ONCE(*list), count = READ_ONCE(*list_count);
	struct karena_free_block *block = heap_deref(&ctx->map, ref);

	WRITE_ONCE(*list, 0);
	if (block) {
		WRITE_ONCE(block->count, count);
		if (!pool_push(&ctx->heap->header->batches[class], ref, &block->next_batch)) {
			WRITE_ONCE(*list, ref);
			return false;
		}
		counter_add(&ctx->slot->taken, -(u64)count * class_bytes(class));
	}
	WRITE_ONCE(*list_count, 0);
	return true;
}

/* The cache has grown to a batch: make it the spare one. */
void alloc_spill(struct heap_ctx *ctx, u32 class)
{
	struct karena_cache *cache = &ctx->slot->caches[class];
	u32 head = READ_ONCE(cache->head);

	if (!give_back(ctx, class, &cache->spare, &cache->spare_count))
		return;
	WRITE_ONCE(cache->spare_count, READ_ONCE(cache->count));
	WRITE_ONCE(cache->spare, head);
	WRITE_ONCE(cache->head, 0);
	WRITE_ONCE(cache->count, 0);
}

void alloc_flush(struct heap_ctx *ctx)
{
	for (u32 class = 0; class < KARENA_CLASSES; class ++) {
		struct karena_cache *cache = &ctx->slot->caches[class];

		give_back(ctx, class, &cache->spare, &cache->spare_count);
		give_back(ctx, class, &cache->head, &cache->count);
	}
}

u64 alloc_cached(struct karena_slot *slot)
{
	u64 bytes = 0;

	for (u32 class = 0; class < KARENA_CLASSES; class ++) {
		struct karena_cache *cache = &slot->caches[class];
		u64 count = (u64)READ_ONCE(cache->count) + READ_ONCE(cache->spare_count);

		bytes += count * class_bytes(class);
	}
	return bytes;
}

static u32 list_length(const struct heap_map *map, u32 ref)
{
	struct karena_free_block *block;
	u32 count = 0;

	/* Longer than any real batch, so only a cycle ends here. */
	while (count < 4 * CHUNK_WORDS && (block = heap_deref(map, ref))) {
		ref = READ_ONCE(block->next);
		count++;
	}
	return count;
}

void alloc_recount(struct heap_ctx *ctx)
{
	for (u32 class = 0; class < KARENA_CLASSES; class ++) {
		struct karena_cache *cache = &ctx->slot->caches[class];

		if (READ_ONCE(cache->head) == READ_ONCE(cache->spare))
			WRITE_ONCE(cache->spare, 0);
		WRITE_ONCE(cache->count, list_length(&ctx->map, READ_ONCE(cache->head)));
		WRITE_ONCE(cache->spare_count, list_length(&ctx->map, READ_ONCE(cache->spare)));
		env_yield();
	}
}

int alloc_class_of(const struct heap *heap, u32 ref)
{
	u32 class, offset = (ref - heap->map.first) % CHUNK_WORDS * 8;

	if (!heap_holds(&heap->map, ref))
		return -EINVAL;
	class = READ_ONCE(chunk_of(heap, ref)->size_class);
	if (class >= KARENA_CLASSES || offset % class_bytes(class) ||
	    offset + class_bytes(class) > KARENA_CHUNK_SIZE)
		return -EINVAL;
	return class;
}

int alloc_chunk(struct heap_ctx *ctx)
{
	int ref = take_chunk(ctx->heap, CLASS_CHAIN);

	if (ref > 0)
		counter_add(&ctx->slot->taken, KARENA_CHUNK_SIZE);
	return ref;
}

/* Free @count chunks: number @first, and those that it links to, up to the one at @last. */
static bool free_chunks(struct heap_ctx *ctx, u32 first, u32 last, u64 count)
{
	const struct heap *heap = ctx->heap;

	if (!pool_push(&heap->header->free_chunks, first, &chunk_of(heap, last)->next))
		return false;
	counter_add(&ctx->slot->taken, -count * KARENA_CHUNK_SIZE);
	return true;
}

void free_chunk(struct heap_ctx *ctx, u32 ref)
{
	free_chunks(ctx, chunk_number(&ctx->map, ref), ref, 1);
}

void chain_init(struct heap_ctx *ctx, u32 ref)
{
	struct karena_chain *chain = heap_at(&ctx->map, ref);

	WRITE_ONCE(chain->chunks, halves(1, chunk_number(&ctx->map, ref)));
}

void chain_add(struct heap_ctx *ctx, struct karena_chain *chain, u32 ref)
{
	u32 number = chunk_number(&ctx->map, ref);
	u64 chunks = READ_ONCE(chain->chunks);

	for (u32 tries = 0; tries < ENV_RETRIES; tries++) {
		WRITE_ONCE(chunk_of(ctx->heap, ref)->next, (u32)chunks);
		if (try_cmpxchg(&chain->chunks, &chunks, halves((chunks >> 32) + 1, number)))
			return;
	}
}

bool free_any(struct heap_ctx *ctx, u32 ref)
{
	u32 class = READ_ONCE(chunk_of(ctx->heap, ref)->size_class);
	struct karena_chain *chain = heap_at(&ctx->map, ref);
	u64 chunks;

	if (likely(class < KARENA_CLASSES)) {
		free_block(ctx, ref, class);
		return true;
	}
	/* A chain is already linked as free chunks are, with its oldest last. */
	chunks = READ_ONCE(chain->chunks);
	env_poison(chain + 1, KARENA_CHUNK_SIZE - sizeof(*chain));
	return free_chunks(ctx, (u32)chunks, ref, chunks >> 32);
}
