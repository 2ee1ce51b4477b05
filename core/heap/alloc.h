/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* The heap's allocator; alloc.c has the design. */
#ifndef KARENA_CORE_ALLOC_H
#define KARENA_CORE_ALLOC_H

#include "heap.h"

/*
 * A class is a size, from 0 to KARENA_CLASSES - 1, and perhaps this bit: its blocks may
 * live long, so they come from chunks that hold no queue's items.
 */
#define LASTING 64
/* In the chunk table and in the header's wanted: whole chunks, for a chain. */
#define CLASS_CHAIN KARENA_CLASSES

/* All classes that have stacks and caches of their own in @heap. */
#define for_each_class(heap, class)                           \
	for (u32 class = 0; class % LASTING < KARENA_CLASSES; \
	     class += class == KARENA_CLASSES - 1 && (heap)->lasting ? LASTING - class : 1)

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
	return alloc_class(bytes) | LASTING;
}

static __always_inline u32 class_bytes(u32 class)
{
	u32 size = class % LASTING;

	return size < 8 ? (size + 1) * 16 : (size % 4 + 5) << (size / 4 + 3);
}

static __always_inline struct karena_cache *ctx_cache(const struct heap_ctx *ctx, u32 class)
{
	return &(class & LASTING ? ctx->lasting : ctx->slot->caches)[class % LASTING];
}

/* In a heap that keeps nothing apart, both classes of a size have the same cache. */
static inline struct karena_cache *slot_cache(const struct heap *heap, u32 index, u32 class)
{
	if (class & heap->lasting)
		return &heap->lasting_caches[(size_t)index * KARENA_CLASSES + class % LASTING];
	return &heap->slots[index].caches[class % LASTING];
}

/* Without @may_carve, it leaves free chunks alone. */
int alloc_refill(struct heap_ctx *ctx, u32 class, bool may_carve);
void alloc_spill(struct heap_ctx *ctx, u32 class);

/* A block from the context's cache, or 0 if alloc_refill() is due. */
static __always_inline u32 alloc_cached_block(struct heap_ctx *ctx, u32 class)
{
	struct karena_cache *cache = ctx_cache(ctx, class);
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

	return likely(ref) ? (int)ref : alloc_refill(ctx, class, true);
}

static __always_inline void free_block(struct heap_ctx *ctx, u32 ref, u32 class)
{
	struct karena_cache *cache = ctx_cache(ctx, class);
	struct karena_free_block *block = heap_at(&ctx->map, ref);
	u32 count = READ_ONCE(cache->count) + 1;

	env_poison((void *)block + 16, class_bytes(class) - 16);
	WRITE_ONCE(block->next, READ_ONCE(cache->head));
	WRITE_ONCE(cache->head, ref);
	WRITE_ONCE(cache->count, count);
	if (unlikely(count >= ctx->batch[class % LASTING]))
		alloc_spill(ctx, class);
}

/* The size class of the block that begins at @ref, or -EINVAL if none can. */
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

/* Bytes in the caches of slot @index. */
u64 alloc_cached(const struct heap *heap, u32 index);
/* Give all cached blocks to the shared stacks. */
void alloc_flush(struct heap_ctx *ctx);
/* The two halves of that, for a handover: give the blocks of a copy; clear the original. */
void alloc_give_cache(const struct heap *heap, u32 class, const struct karena_cache *copy);
void alloc_forget(struct heap_ctx *ctx);
/* Mend the caches' counts after their owner's death. May yield. */
void alloc_recount(struct heap_ctx *ctx);

/* How many chunks are free, but no more than @most, which bounds the time too. */
u32 alloc_free_chunks(const struct heap *heap, u32 most);

#define RESERVE_CHUNKS 4

/* What alloc_trim() keeps from call to call; zero at first. */
struct alloc_trimmer {
	u32 changes[KARENA_CLASSES]; /* to a size's stacks, as long as they have nothing to give */
	u32 reserved;
	u32 reserve[RESERVE_CHUNKS]; /* the numbers of free chunks that it keeps from all */
};

/*
 * Turn chunks whose blocks are all free into free chunks. @wanted has the bit of the size
 * whose running out has asked for this, if any. Returns how many. May yield.
 */
u32 alloc_trim(const struct heap *heap, struct alloc_trimmer *trimmer, u64 wanted);
/* A trim's last step, which lets a program that has no annex find all free blocks. May yield. */
void alloc_share(const struct heap *heap, struct alloc_trimmer *trimmer);
/* Keep a few chunks in reserve, if they are free and the heap is not tiny. */
void alloc_reserve(const struct heap *heap, struct alloc_trimmer *trimmer);
/* Say in the annex how many it lacks. The two calls around this one do so themselves. */
void alloc_announce_reserve(const struct heap *heap, const struct alloc_trimmer *trimmer);
/* Make one of those a free chunk again. False if there is none. */
bool alloc_unreserve(const struct heap *heap, struct alloc_trimmer *trimmer);

#endif /* KARENA_CORE_ALLOC_H */
