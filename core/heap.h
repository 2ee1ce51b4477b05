/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* A heap as one address space sees it, and the contexts that work on it. */
#ifndef KARENA_CORE_HEAP_H
#define KARENA_CORE_HEAP_H

#include <karena/heap_layout.h>

#include "env.h"

#define CHUNK_WORDS (KARENA_CHUNK_SIZE / 8)

/* All that following a link takes; small, so that hot paths keep a copy. */
struct heap_map {
	u64 *words;
	u32 first; /* the ref of the first chunk */
	u32 span; /* words in all chunks */
};

/* Private and constant, so junk in the shared bytes cannot change a bound. */
struct heap {
	struct heap_map map;
	struct karena_heap_header *header;
	struct karena_reader *readers;
	struct karena_slot *slots;
	struct karena_root *roots;
	struct karena_lane *lanes;
	struct karena_chunk *chunks;
	u32 nr_chunks;
	u32 nr_slots;
	struct karena_heap_geometry geometry;
};

/* The private side of a struct karena_reader. */
struct epoch_reader {
	struct karena_reader *shared;
	u64 *epoch;
	u64 upper;
	u32 nesting;
	u32 quiet; /* sections in a row that began in quiet_epoch */
	u64 quiet_epoch;
	u64 parting; /* what epoch_exit_lingering() leaves as the lower end */
};

/* A thread, or a level of nesting on a CPU. It is in one operation at a time. */
struct heap_ctx {
	struct heap_map map;
	struct karena_slot *slot;
	u32 index; /* of the slot */
	u32 next_poll;
	const struct heap *heap;
	struct epoch_reader reader;
};

static __always_inline bool heap_holds(const struct heap_map *map, u32 ref)
{
	return likely(ref - map->first < map->span);
}

/* Only for a ref that heap_holds(). */
static __always_inline void *heap_at(const struct heap_map *map, u32 ref)
{
	return map->words + ref;
}

/* NULL for a ref of 0, and for junk. */
static __always_inline void *heap_deref(const struct heap_map *map, u32 ref)
{
	return heap_holds(map, ref) ? heap_at(map, ref) : NULL;
}

static __always_inline u32 heap_ref(const struct heap_map *map, const void *block)
{
	return (const u64 *)block - map->words;
}

/* Many shared words hold a link under a count or a tag. */
static __always_inline u64 halves(u32 high, u32 low)
{
	return (u64)high << 32 | low;
}

/* Slots from this one on have never been used. */
static inline u32 heap_slots_used(const struct heap *heap)
{
	return min_t(u32, READ_ONCE(heap->header->slots_used), heap->nr_slots);
}

/* Fill in the defaults; -EINVAL if a field is past its limit. */
int heap_geometry_complete(struct karena_heap_geometry *geometry);
/* Bytes before the chunks, and bytes of the whole mapping. */
size_t heap_control_size(const struct karena_heap_geometry *geometry);
size_t heap_mapping_size(const struct karena_heap_geometry *geometry);

void heap_attach(struct heap *heap, const struct karena_heap_geometry *geometry, void *base);
/* Once, while the bytes before the chunks are all zero. */
void heap_format(const struct heap *heap);

/* Calls for one heap must not overlap, unless the slot has been announced before. */
void heap_announce_slot(const struct heap *heap, u32 index);
void heap_ctx_init(struct heap_ctx *ctx, const struct heap *heap, u32 index);

/*
 * Slot @index is not in use, and its owner may have died at any step. Finish what
 * it began and make all it held @heir's. True if it died in the middle of a push.
 */
bool heap_recover(struct heap_ctx *heir, u32 index);

void heap_stats(const struct heap *heap, struct karena_heap_stats *stats);

#endif /* KARENA_CORE_HEAP_H */
