/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* A heap as one address space sees it, and the contexts that work on it. */
#ifndef KARENA_CORE_HEAP_H
#define KARENA_CORE_HEAP_H

#include <karena/heap_layout.h>

#include "core/env.h"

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
	struct karena_lane *counters;
	struct karena_chunk *chunks;
	/* Without geometry.annex these five lie in memory that only this process has. */
	struct karena_annex *annex;
	struct karena_cache *lasting_caches;
	u64 *handles;
	u32 *roster;
	struct karena_chunk_note *notes;
	u32 nr_chunks;
	u32 nr_slots;
	u32 lasting; /* LASTING, or 0 if long-lived blocks are not kept apart */
	u32 roster_size; /* readers below this number count only once they are on the roster */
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
	struct karena_cache *lasting;
	u64 born; /* bytes of lasting blocks fetched since it last advanced the epoch for them */
	u8 batch[KARENA_CLASSES]; /* blocks in a batch of each size, when it last asked */
	u8 haste; /* a change to a tree has 1 / 2^haste of the attempts, for a caller that repeats it */
};

/* Forces a full barrier in the caller, then in each thread that has a slot, then in the caller. */
typedef void heap_barrier_fn(const struct heap *heap);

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

/*
 * The module has readers and slots for every possible CPU, and a machine may use few of
 * them. So each joins a list, the roster, before its first use, and walks over readers
 * take in only the roster and the threads.
 */
struct roster_walk {
	u32 at, listed;
	u32 next_unlisted, end;
	u32 reader; /* the current one */
};

static inline struct roster_walk roster_walk_begin(const struct heap *heap)
{
	u32 listed = min_t(u32, READ_ONCE(heap->annex->roster_count), heap->roster_size);

	return (struct roster_walk){
		.listed = listed,
		.next_unlisted = heap->roster_size,
		.end = heap->geometry.guards + heap_slots_used(heap),
	};
}

static __always_inline bool roster_walk_next(const struct heap *heap, struct roster_walk *walk)
{
	while (walk->at < walk->listed) {
		/* An entry is 0 until its reader fills it in, which it does before it reads. */
		walk->reader = READ_ONCE(heap->roster[walk->at]) - 1;
		walk->at++;
		if (walk->reader < heap->roster_size)
			return true;
	}
	walk->reader = walk->next_unlisted++;
	return walk->reader < walk->end;
}

/* The same for slots; then the current one is roster_slot(). */
static inline bool roster_walk_next_slot(const struct heap *heap, struct roster_walk *walk)
{
	while (roster_walk_next(heap, walk))
		if (walk->reader >= heap->geometry.guards)
			return true;
	return false;
}

static inline u32 roster_slot(const struct heap *heap, const struct roster_walk *walk)
{
	return walk->reader - heap->geometry.guards;
}

#define for_each_reader(heap, walk) \
	for (struct roster_walk walk = roster_walk_begin(heap); roster_walk_next(heap, &walk);)
#define for_each_slot(heap, walk) \
	for (struct roster_walk walk = roster_walk_begin(heap); roster_walk_next_slot(heap, &walk);)

/* Once for each of the module's readers; it does nothing for a thread's. */
void roster_join(const struct heap *heap, u32 reader);
/* About how many contexts have used the heap; at least 1. */
u32 heap_users(const struct heap *heap);

/* Fill in the defaults; -EINVAL if a field is past its limit. */
int heap_geometry_complete(struct karena_heap_geometry *geometry);
/* Bytes before the chunks; to the end of the slack; after the chunks; of the whole mapping. */
size_t heap_control_size(const struct karena_heap_geometry *geometry);
size_t heap_size_without_annex(const struct karena_heap_geometry *geometry);
size_t heap_tail_size(const struct karena_heap_geometry *geometry);
size_t heap_mapping_size(const struct karena_heap_geometry *geometry);

void heap_attach(struct heap *heap, const struct karena_heap_geometry *geometry, void *base);
/* Once, while the bytes before the chunks are all zero. */
void heap_format(const struct heap *heap);

/* Calls for one heap must not overlap, unless the slot has been announced before. */
void heap_announce_slot(const struct heap *heap, u32 index);
/* One of the module's slots joins the roster here, so once only, and at its first use. */
void heap_ctx_init(struct heap_ctx *ctx, const struct heap *heap, u32 index);

/*
 * Slot @index is not in use, and its owner may have died at any step. Finish what
 * it began and make all it held @heir's. True if it died in the middle of a push.
 */
bool heap_recover(struct heap_ctx *heir, u32 index);

void heap_stats(const struct heap *heap, struct karena_heap_stats *stats);

#endif /* KARENA_CORE_HEAP_H */
