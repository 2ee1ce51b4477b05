// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * The allocator: chunks cut into blocks of one class each.
 *
 * A context allocates from, and frees to, a list of its own, its cache. It holds one more
 * batch as a spare, so that it does not go to and fro at a boundary. Behind the contexts
 * is a Treiber stack of batches for each class, and behind those one of free chunks;
 * alloc_pool.c has the stacks. alloc_trim.c turns free blocks back into chunks.
 *
 * Invariants:
 * - A free block is reachable from one place. A move to or from a stack takes it out of
 *   the old place first, so a thread that dies half-way strands that batch, and never
 *   leaves it in both. A move within a context goes the other way round, since
 *   alloc_recount() can tell.
 * - A context caches less than two batches of a class, and batches shrink as users join,
 *   so all caches of one class come to about 1/32 of the heap at most.
 * - One live block keeps its chunk from serving another size. So a chunk has either
 *   LASTING blocks or a queue's items, and a queue that is drained leaves whole chunks.
 *   That is waived in a heap of few chunks, and as a last resort in a mixed heap: one
 *   that a program without the annex has mapped, which frees all blocks of a size alike.
 *
 * Progress: the caches are wait-free, the stacks lock-free.
 */
#include "alloc_pool.h"
#include "epoch.h"

/* A context advances the epoch each time that it has taken this much for lasting blocks. */
#define BYTES_PER_EPOCH 4096
/* How often a context looks for blocks that others keep taking first. */
#define SEARCH_ROUNDS (ENV_RETRIES / 16)

static u32 chunk_ref(const struct heap_map *map, u32 number)
{
	return map->first + (number - 1) * CHUNK_WORDS;
}

static struct karena_chunk *chunk_of(const struct heap *heap, u32 ref)
{
	return &heap->chunks[chunk_number(&heap->map, ref) - 1];
}

/* Tell the next sweep. */
static int run_out(const struct heap *heap, u32 size)
{
	if (READ_ONCE(heap->header->wanted) != 1ULL << size)
		WRITE_ONCE(heap->header->wanted, 1ULL << size);
	return -ENOMEM;
}

static int take_chunk(const struct heap *heap, u32 size)
{
	int number = pool_take_chunk(heap);

	if (number < 0)
		return number == -ENOMEM ? run_out(heap, size) : number;
	WRITE_ONCE(heap->chunks[number - 1].size_class, size);
	return chunk_ref(&heap->map, number);
}

/* Cut a new chunk into one long list. */
static int carve(const struct heap *heap, u32 class)
{
	u32 count = KARENA_CHUNK_SIZE / class_bytes(class), words = class_bytes(class) / 8;
	int first = take_chunk(heap, class % LASTING);
	struct karena_free_block *block;

	if (first < 0)
		return first;
	WRITE_ONCE(heap->notes[chunk_number(&heap->map, first) - 1].lasting, class / LASTING);
	for (u32 left = count, ref = first; left--; ref += words) {
		block = heap_at(&heap->map, ref);
		WRITE_ONCE(block->next, left ? ref + words : 0);
	}
	block = heap_at(&heap->map, first);
	WRITE_ONCE(block->count, count);
	return first;
}

/* A list of free blocks of @class from either of its stacks, 0, or a negative errno. */
static int take_list(const struct heap *heap, u32 class)
{
	int list = pool_pop_sorted(heap, class);

	return list ? list : pool_pop_batch(heap, class);
}

/* The sum of the tops of all stacks that could serve @class or @other, if all are empty. */
static bool all_are_empty(const struct heap *heap, u32 class, u32 other, u64 *sum)
{
	struct karena_pool *pools[] = { batches_of(heap, class), sorted_of(heap, class),
					batches_of(heap, other), sorted_of(heap, other),
					&heap->header->free_chunks };

	*sum = 0;
	for (u32 i = 0; i < ARRAY_SIZE(pools); i++) {
		/* In this order; each pairs with the CAS in pool_replace(). */
		u64 top = smp_load_acquire(&pools[i]->top);

		if ((u32)top)
			return false;
		*sum += top;
	}
	return true;
}

/*
 * A list of free blocks, or a negative errno. A trim moves blocks from stack to stack, so
 * to find each stack empty in turn proves nothing:
 *
 *	allocation			trim
 *	no batch, no free chunk
 *					moves all from sorted to free chunks
 *	nothing sorted
 *
 * It takes two looks at all of them with no change in between.
 */
static int find_blocks(const struct heap *heap, u32 class, bool may_carve)
{
	for (u32 tries = 0; tries < SEARCH_ROUNDS; tries++) {
		int list = pool_pop_batch(heap, class);
		u64 before, after;
		u32 other;

		if (!list)
			list = may_carve ? carve(heap, class) : run_out(heap, class % LASTING);
		if (likely(list != -ENOMEM))
			return list;

		other = READ_ONCE(heap->annex->mixed) ? class ^ heap->lasting : class;
		list = take_list(heap, class);
		if (!list && other != class)
			list = take_list(heap, other);
		if (list || !may_carve)
			return list ?: -ENOMEM;
		if (all_are_empty(heap, class, other, &before) &&
		    all_are_empty(heap, class, other, &after) && before == after)
			return -ENOMEM;
	}
	return -EAGAIN;
}

/* Undo cut_into_batches(), which returned @bottom. */
static void join_batches(const struct heap_map *map, struct karena_free_block *first, u32 *bottom)
{
	struct karena_free_block *batch = first, *block = first;

	for (u32 left = 2 * CHUNK_BLOCKS; left && block && &batch->next_batch != bottom; left--) {
		u32 next = READ_ONCE(block->next);

		if (!next) {
			next = READ_ONCE(batch->next_batch);
			batch = heap_deref(map, next);
			if (!batch)
				return;
			WRITE_ONCE(block->next, next);
			WRITE_ONCE(first->count, READ_ONCE(first->count) + READ_ONCE(batch->count));
		}
		block = heap_deref(map, next);
	}
}

/* Keep one batch of the list at @ref, and give the rest to the others. */
static void share_list(struct heap_ctx *ctx, u32 class, u32 ref)
{
	struct karena_free_block *first = heap_at(&ctx->map, ref);
	u32 *bottom = cut_into_batches(&ctx->map, ref, ctx->batch[class % LASTING]);

	if (bottom != &first->next_batch &&
	    !pool_push(batches_of(ctx->heap, class), READ_ONCE(first->next_batch), bottom))
		join_batches(&ctx->map, first, bottom);
}

/*
 * As in the paper, allocation advances the epoch. Otherwise all that is born between two
 * polls would be as old as a reader that stopped before it.
 */
static void count_births(struct heap_ctx *ctx, u64 bytes)
{
	ctx->born += bytes;
	if (ctx->born >= BYTES_PER_EPOCH) {
		ctx->born = 0;
		epoch_advance(ctx->heap);
	}
}

/* The class whose stacks @class uses, with the context's size of a batch brought up to date. */
static u32 slow_path_class(struct heap_ctx *ctx, u32 class)
{
	ctx->batch[class % LASTING] = batch_blocks(ctx->heap, class);
	return class & ctx->heap->lasting ? class : class % LASTING;
}

static int fetch_batch(struct heap_ctx *ctx, u32 wanted, bool may_carve)
{
	struct karena_cache *cache = ctx_cache(ctx, wanted);
	u32 class = slow_path_class(ctx, wanted), count;
	int batch = find_blocks(ctx->heap, class, may_carve);
	struct karena_free_block *block;

	if (batch < 0)
		return batch;
	share_list(ctx, class, batch);
	WRITE_ONCE(cache->head, batch);
	block = heap_at(&ctx->map, batch);
	count = READ_ONCE(block->count);
	WRITE_ONCE(cache->count, count);
	counter_add(&ctx->slot->taken, (u64)count * class_bytes(class));
	if (wanted & LASTING)
		count_births(ctx, (u64)count * class_bytes(class));
	return 0;
}

/* The cache is empty: fill it, and allocate. */
int alloc_refill(struct heap_ctx *ctx, u32 class, bool may_carve)
{
	struct karena_cache *cache = ctx_cache(ctx, class);
	u32 spare = READ_ONCE(cache->spare), ref;

	if (READ_ONCE(cache->head)) {
		WRITE_ONCE(cache->head, 0);
		return -EUCLEAN;
	}
	if (spare) {
		WRITE_ONCE(cache->count, READ_ONCE(cache->spare_count));
		WRITE_ONCE(cache->head, spare);
		WRITE_ONCE(cache->spare, 0);
		WRITE_ONCE(cache->spare_count, 0);
	} else {
		int err = fetch_batch(ctx, class, may_carve);

		if (err)
			return err;
	}
	ref = alloc_cached_block(ctx, class);
	return ref ? (int)ref : -EUCLEAN;
}

/* Move a list of the cache to the shared stack. If that fails, it stays. */
static bool give_back(struct heap_ctx *ctx, u32 class, u32 *list, u32 *list_count)
{
	u32 ref = READ_ONCE(*list), count = READ_ONCE(*list_count);
	struct karena_free_block *block = heap_deref(&ctx->map, ref);

	if (!ref && !count)
		return true;
	WRITE_ONCE(*list, 0);
	if (block) {
		WRITE_ONCE(block->count, count);
		if (!pool_push(batches_of(ctx->heap, class), ref, &block->next_batch)) {
			WRITE_ONCE(*list, ref);
			return false;
		}
		counter_add(&ctx->slot->taken, -(u64)count * class_bytes(class));
	}
	WRITE_ONCE(*list_count, 0);
	return true;
}

/* The cache may have grown to a batch: make it the spare one. */
void alloc_spill(struct heap_ctx *ctx, u32 class)
{
	struct karena_cache *cache = ctx_cache(ctx, class);
	u32 head = READ_ONCE(cache->head), count = READ_ONCE(cache->count);

	class = slow_path_class(ctx, class);
	if (count < ctx->batch[class % LASTING] ||
	    !give_back(ctx, class, &cache->spare, &cache->spare_count))
		return;
	if (!ctx->batch[class % LASTING]) {
		give_back(ctx, class, &cache->head, &cache->count);
		return;
	}
	WRITE_ONCE(cache->spare_count, count);
	WRITE_ONCE(cache->spare, head);
	WRITE_ONCE(cache->head, 0);
	WRITE_ONCE(cache->count, 0);
}

void alloc_flush(struct heap_ctx *ctx)
{
	for_each_class(ctx->heap, class) {
		struct karena_cache *cache = ctx_cache(ctx, class);

		give_back(ctx, class, &cache->spare, &cache->spare_count);
		give_back(ctx, class, &cache->head, &cache->count);
	}
}

static void give_list(const struct heap *heap, u32 class, u32 ref, u32 count)
{
	struct karena_free_block *block = heap_deref(&heap->map, ref);

	if (!block)
		return;
	WRITE_ONCE(block->count, count);
	pool_push_patiently(batches_of(heap, class), ref, &block->next_batch);
}

/* The blocks stay in the slot's taken and cached bytes alike, until alloc_forget(). */
void alloc_give_cache(const struct heap *heap, u32 class, const struct karena_cache *copy)
{
	give_list(heap, class, copy->spare, copy->spare_count);
	give_list(heap, class, copy->head, copy->count);
}

static u64 cached_bytes(struct karena_cache *cache, u32 class)
{
	return ((u64)READ_ONCE(cache->count) + READ_ONCE(cache->spare_count)) * class_bytes(class);
}

void alloc_forget(struct heap_ctx *ctx)
{
	for_each_class(ctx->heap, class) {
		struct karena_cache *cache = ctx_cache(ctx, class);
		u64 bytes = cached_bytes(cache, class);

		WRITE_ONCE(cache->head, 0);
		WRITE_ONCE(cache->spare, 0);
		if (!bytes)
			continue;
		WRITE_ONCE(cache->count, 0);
		WRITE_ONCE(cache->spare_count, 0);
		counter_add(&ctx->slot->taken, -bytes);
	}
}

u64 alloc_cached(const struct heap *heap, u32 index)
{
	u64 bytes = 0;

	for_each_class(heap, class)
		bytes += cached_bytes(slot_cache(heap, index, class), class);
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
	for_each_class(ctx->heap, class) {
		struct karena_cache *cache = ctx_cache(ctx, class);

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

	if (ref > 0) {
		counter_add(&ctx->slot->taken, KARENA_CHUNK_SIZE);
		count_births(ctx, KARENA_CHUNK_SIZE);
	}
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
	u32 size = READ_ONCE(chunk_of(ctx->heap, ref)->size_class);
	struct karena_chain *chain = heap_at(&ctx->map, ref);
	u64 chunks;

	if (likely(size < KARENA_CLASSES)) {
		free_block(ctx, ref, class_in_chunk(ctx->heap, chunk_number(&ctx->map, ref), size));
		return true;
	}
	/* A chain is already linked as free chunks are, with its oldest last. */
	chunks = READ_ONCE(chain->chunks);
	env_poison(chain + 1, KARENA_CHUNK_SIZE - sizeof(*chain));
	return free_chunks(ctx, (u32)chunks, ref, chunks >> 32);
}
