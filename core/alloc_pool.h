/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* What allocating and trimming share: chunks' numbers, and pushing on a Treiber stack. */
#ifndef KARENA_CORE_ALLOC_POOL_H
#define KARENA_CORE_ALLOC_POOL_H

#include "alloc.h"

static inline u32 chunk_number(const struct heap_map *map, u32 ref)
{
	return (ref - map->first) / CHUNK_WORDS + 1;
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

#endif /* KARENA_CORE_ALLOC_POOL_H */
