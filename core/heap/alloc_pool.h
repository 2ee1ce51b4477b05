/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* What allocating and trimming share: the Treiber stacks, and lists of free blocks. */
#ifndef KARENA_CORE_ALLOC_POOL_H
#define KARENA_CORE_ALLOC_POOL_H

#include "alloc.h"

/* The most blocks in a chunk. */
#define CHUNK_BLOCKS (KARENA_CHUNK_SIZE / 16)

static inline u32 chunk_number(const struct heap_map *map, u32 ref)
{
	return (ref - map->first) / CHUNK_WORDS + 1;
}

/* The stack of @class's batches. */
static inline struct karena_pool *batches_of(const struct heap *heap, u32 class)
{
	return &(class & LASTING ? heap->annex->lasting : heap->header->batches)[class % LASTING];
}

/* The stack of @class's chunks for which a trim has gathered a list. */
static inline struct karena_pool *sorted_of(const struct heap *heap, u32 class)
{
	return &heap->annex->sorted[class / LASTING][class % LASTING];
}

/* The class of a block of size class @size in chunk @number. */
static inline u32 class_in_chunk(const struct heap *heap, u32 number, u32 size)
{
	return READ_ONCE(heap->notes[number - 1].lasting) ? size | heap->lasting : size;
}

static inline bool pool_replace(struct karena_pool *pool, u64 *seen, u32 top)
{
	return try_cmpxchg(&pool->top, seen, halves((*seen >> 32) + 1, top));
}

/* Push a list that begins with @first and ends in @link. */
static inline bool pool_push(struct karena_pool *pool, u32 first, u32 *link)
{
	u64 top = READ_ONCE(pool->top);

	for (u32 tries = 0; tries < ENV_RETRIES; tries++) {
		WRITE_ONCE(*link, (u32)top);
		if (pool_replace(pool, &top, first))
			return true;
	}
	return false;
}

/* For the module's own work, which has nowhere else to put what it holds, but has time. */
static inline void pool_push_patiently(struct karena_pool *pool, u32 first, u32 *link)
{
	for (u32 rounds = 0; rounds < 1024 && !pool_push(pool, first, link); rounds++)
		env_yield();
}

/* Each returns the first block of a list, 0 if the stack is empty, or a negative errno. */
int pool_pop_batch(const struct heap *heap, u32 class);
int pool_pop_sorted(const struct heap *heap, u32 class);
/* The number of a free chunk, or a negative errno. */
int pool_take_chunk(const struct heap *heap);

/* The blocks in a batch of @class now. 0 if even one is too much to cache. */
u32 batch_blocks(const struct heap *heap, u32 class);

/*
 * Cut the caller's list at @ref into batches of @most blocks, or one if that is 0, each
 * linked to the next as on a stack. Returns the link of the last.
 */
u32 *cut_into_batches(const struct heap_map *map, u32 ref, u32 most);

#endif /* KARENA_CORE_ALLOC_POOL_H */
