/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* The heap's allocator; alloc.c has the design. */
#ifndef KARENA_CORE_ALLOC_H
#define KARENA_CORE_ALLOC_H

#include "heap.h"

/* In the chunk table and in the header's wanted: whole chunks, for a chain. */
#define CLASS_CHAIN KARENA_CLASSES

/* For 1 to KARENA_CHUNK_SIZE bytes. */
static __always_inline u32 alloc_class(u32 bytes)
{
	u32 shift;

	if (bytes <= 128)
		return (bytes - 1) / 16;
	shift = ilog2(bytes - 1) - 2;
	return 4 * (shift - 4) + ((bytes - 1) >> shift);
}

/* The same for a block that may live long, such as a tree's node. */
static __always_inline u32 lasting_class(u32 bytes)
{
	return alloc_class(bytes);
}

static __always_inline u32 class_bytes(u32 class)
{
	return class < 8 ? (class + 1) * 16 : (class % 4 + 5) << (class / 4 + 3);
}

/* Blocks move to and from the shared pool in batches of about this many. */
static __always_inline u32 class_batch(u32 class)
{
	return class < 4 ? 64 : 4096 / class_bytes(class) ?: 1;
}

int alloc_refill(struct heap_ctx *ctx, u32 class);
void alloc_spill(struct heap_ctx *ctx, u32 class);

/* A block from the context's cache, or 0 if alloc_refill() is due. */
static __always_inline u32 alloc_cached_block(struct heap_ctx *ctx, u32 class)
{
	struct karena_cache *cache = &ctx->slot->caches[class];
	u32 ref = READ_ONCE(cache->head), next;
	struct karena_free_block *block;

	if (!heap_holds(&ctx->map, ref))
		return 0;
	block = heap_at(&ctx->map, ref);
	next = READ_ONCE(block->next);
	WRITE_ONCE(cache->head, next);
	WRITE_ONCE(cache->count, READ_ONCE(cache->count) - 1);
	return ref;
}

/* A ref, or -ENOMEM, -EAGAIN or -EUCLEAN. */
static __always_inline int alloc_block(struct heap_ctx *ctx, u32 class)
{
	u32 ref = alloc_cached_block(ctx, class);

	return likely(ref) ? (int)ref : alloc_refill(ctx, class);
}

static __always_inline void free_block(struct heap_ctx *ctx, u32 ref, u32 class)
{
	struct karena_cache *cache = &ctx->slot->caches[class];
	struct karena_free_block *block = heap_at(&ctx->map, ref);
	u32 count = READ_ONCE(cache->count) + 1;

	env_poison((void *)block + 16, class_bytes(class) - 16);
	WRITE_ONCE(block->next, READ_ONCE(cache->head));
	WRITE_ONCE(cache->head, ref);
	WRITE_ONCE(cache->count, count);
	if (unlikely(count >= class_batch(class)))
		alloc_spill(ctx, class);
}

/* The class of the block that begins at @ref, or -EINVAL if none can. */
int alloc_class_of(const struct heap *heap, u32 ref);
/* Free a block or a chain of any size. False if it must be tried again later. */
bool free_any(struct heap_ctx *ctx, u32 ref);

/* A whole chunk, for a chain: its ref, or a negative errno. */
int alloc_chunk(struct heap_ctx *ctx);
/* Make the chunk a chain of one. */
void chain_init(struct heap_ctx *ctx, u32 ref);
void chain_add(struct heap_ctx *ctx, struct karena_chain *chain, u32 ref);
/* Give back a chunk that nobody else has seen. */
void free_chunk(struct heap_ctx *ctx, u32 ref);

static inline u64 chain_bytes(struct karena_chain *chain)
{
	return (READ_ONCE(chain->chunks) >> 32) * KARENA_CHUNK_SIZE;
}

u64 alloc_cached(struct karena_slot *slot);
/* Give all cached blocks to the shared pools. */
void alloc_flush(struct heap_ctx *ctx);
/* Mend the caches' counts after their owner's death. May yield. */
void alloc_recount(struct heap_ctx *ctx);

/* What alloc_trim() keeps from call to call; zero at first. */
struct alloc_trimmer {
	u64 tops[KARENA_CLASSES]; /* of stacks that have nothing to give */
	u16 free_blocks[]; /* one for each chunk */
};

/* Turn chunks whose blocks are all free into free chunks. May yield. */
void alloc_trim(const struct heap *heap, struct alloc_trimmer *trimmer, u64 spared_classes);

#endif /* KARENA_CORE_ALLOC_H */
