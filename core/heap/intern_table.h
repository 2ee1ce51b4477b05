/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* One generation of an intern store: its memory, and the index of its buckets. */
#ifndef KARENA_CORE_INTERN_TABLE_H
#define KARENA_CORE_INTERN_TABLE_H

#include "intern.h"

#define HASH_BITS 32
/* Below HASH_BITS, buckets of equal hashes form a list, which ends here. */
#define MAX_DEPTH 48
/* The hints of all levels up to this one just fill the pages. */
#define MAX_LEVEL 20
#define BUCKET_WORDS (sizeof(struct karena_intern_bucket) / 8)

/* A table that the caller's section holds. */
struct table {
	struct karena_intern_table *shared;
	const struct structure *store;
	struct heap_ctx *ctx;
	u32 generation;
};

/* The bucket that a search has reached. */
struct spot {
	struct karena_intern_bucket *bucket;
	u32 depth;
};

/* The hints of all levels are one implicit binary tree, as in a binary heap. */
static __always_inline u32 hint_index(u32 hash, u32 level)
{
	return halves(1, hash) >> (HASH_BITS - level);
}

static __always_inline u32 table_level(struct karena_intern_table *shared)
{
	return min_t(u32, READ_ONCE(shared->level), MAX_LEVEL);
}

/* NULL if there is no such hint yet. */
static __always_inline struct karena_intern_bucket *table_hint(const struct heap_map *map,
							       struct karena_intern_table *shared,
							       u32 index)
{
	/* Both pair with table_note(): the page is cleared, the bucket filled in. */
	u32 page = smp_load_acquire(&shared->pages[index / KARENA_INTERN_PAGE_HINTS]), *hints;

	if (!heap_holds(map, page))
		return NULL;
	hints = heap_at(map, page);
	/* As above. */
	return heap_deref(map, smp_load_acquire(&hints[index % KARENA_INTERN_PAGE_HINTS]));
}

/* The store's table word, read so that @reader's section holds that table. */
int table_protect(const struct structure *store, struct epoch_reader *reader, u64 *word);
/* In a section. -ENOENT if the store is empty, unless @create. */
int table_get(struct table *table, const struct structure *store, struct heap_ctx *ctx,
	      bool create);

/* Room for an entry: its ref, or a negative errno. */
int table_alloc_entry(struct table *table, size_t len);
/* Take back room that nobody has seen, if nothing was allocated after it. */
void table_unalloc_entry(struct table *table, u32 ref, size_t len);

/* Begin a search for @hash as deep as the hints allow. */
int table_start(struct table *table, u32 hash, struct spot *spot);
/* Go on from a full bucket. If it has not been split: split it if @split, else -ENOENT. */
int table_descend(struct table *table, u32 hash, struct spot *spot, bool split);
/* Let the next search for @hash begin at @spot, if that is any help. */
void table_note(struct table *table, u32 hash, const struct spot *spot);

#endif /* KARENA_CORE_INTERN_TABLE_H */
