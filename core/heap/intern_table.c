// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * One generation of an intern store. All of it lies in one chain of chunks, from
 * which it allocates by moving a cursor. Nothing is freed but the whole chain.
 */
#include "intern_table.h"

#include "alloc.h"
#include "epoch.h"

/* Two cursors, so that buckets stay aligned to cache lines. */
enum {
	FOR_ENTRIES,
	FOR_INDEX
};

#define PAGE_WORDS (KARENA_INTERN_PAGE_HINTS * sizeof(u32) / 8)

static_assert(sizeof(struct karena_intern_table) < KARENA_CHUNK_SIZE, "a table is in one chunk");
static_assert(offsetof(struct karena_intern_table, root) % 64 == 0 &&
		      sizeof(struct karena_intern_table) % 64 == 0,
	      "each bucket is one cache line");
static_assert(2 << MAX_LEVEL == KARENA_INTERN_PAGES * KARENA_INTERN_PAGE_HINTS, "pages for hints");

int table_protect(const struct structure *store, struct epoch_reader *reader, u64 *word)
{
	u64 bound = reader->upper;

	for (u32 tries = 0; tries < ENV_RETRIES; tries++) {
		/* Pairs with the CAS in table_create(). */
		*word = smp_load_acquire(&store->root->intern.table);
		if (epoch_covers(reader, bound))
			return 0;
		bound = epoch_extend(reader);
	}
	return -EAGAIN;
}

/* Whoever wins, the store has a table afterwards, unless it is reset meanwhile. */
static int table_create(const struct structure *store, struct heap_ctx *ctx, u64 empty)
{
	struct karena_intern_table *shared;
	int ref = alloc_chunk(ctx);

	if (ref < 0)
		return ref;
	shared = heap_at(&ctx->map, ref);
	memset(shared, 0, sizeof(*shared));
	epoch_stamp(ctx, &shared->chain.head, 0);
	chain_init(ctx, ref);
	WRITE_ONCE(shared->cursor[FOR_INDEX], ref + sizeof(*shared) / 8);
	if (!try_cmpxchg(&store->root->intern.table, &empty, empty | ref))
		free_chunk(ctx, ref);
	return 0;
}

int table_get(struct table *table, const struct structure *store, struct heap_ctx *ctx, bool create)
{
	for (u32 tries = 0; tries < ENV_RETRIES; tries++) {
		u64 word;
		int err = table_protect(store, &ctx->reader, &word);

		if (err)
			return err;
		if ((u32)word) {
			*table = (struct table){ heap_deref(&ctx->map, word), store, ctx,
						 word >> 32 };
			return table->shared ? 0 : -EUCLEAN;
		}
		err = create ? table_create(store, ctx, word) : -ENOENT;
		if (err)
			return err;
	}
	return -EAGAIN;
}

static int table_alloc(struct table *table, int which, u32 words)
{
	struct karena_chain *chain = &table->shared->chain;
	u32 *cursor = &table->shared->cursor[which];
	struct heap_ctx *ctx = table->ctx;

	for (u32 tries = 0; tries < ENV_RETRIES; tries++) {
		u32 at = READ_ONCE(*cursor), used = at % CHUNK_WORDS;
		int ref;

		/* At the very end of a chunk, the cursor looks like the start of the next. */
		if (used && used + words <= CHUNK_WORDS) {
			if (!heap_holds(&ctx->map, at))
				return -EUCLEAN;
			if (try_cmpxchg(cursor, &at, at + words))
				return at;
			continue;
		}

		if (chain_bytes(chain) + KARENA_CHUNK_SIZE > table->store->max_bytes)
			ref = -EDQUOT;
		else
			ref = alloc_chunk(ctx);
		/* Someone else may just have taken the last chunk for this very purpose. */
		if (ref < 0 && READ_ONCE(*cursor) == at)
			return ref;
		if (ref < 0)
			continue;
		if (try_cmpxchg(cursor, &at, ref + words)) {
			chain_add(ctx, chain, ref);
			return ref;
		}
		free_chunk(ctx, ref);
	}
	return -EAGAIN;
}

static u32 entry_words(size_t len)
{
	return DIV_ROUND_UP(sizeof(struct karena_intern_entry) + len, 8);
}

int table_alloc_entry(struct table *table, size_t len)
{
	return table_alloc(table, FOR_ENTRIES, entry_words(len));
}

static void table_unalloc(struct table *table, int which, u32 ref, u32 words)
{
	u32 end = ref + words;

	/* The start of a chunk would read as an end, and give up the whole chunk. */
	if (ref % CHUNK_WORDS)
		try_cmpxchg(&table->shared->cursor[which], &end, ref);
}

void table_unalloc_entry(struct table *table, u32 ref, size_t len)
{
	table_unalloc(table, FOR_ENTRIES, ref, entry_words(len));
}

/* Publish new words of the index in @link. Returns its value, whoever won. */
static u32 install(struct table *table, u32 *link, u32 ref, u32 words)
{
	u32 none = 0;

	if (try_cmpxchg(link, &none, ref))
		return ref;
	table_unalloc(table, FOR_INDEX, ref, words);
	/* Pairs with the winner's CAS. */
	return smp_load_acquire(link);
}

void table_note(struct table *table, u32 hash, const struct spot *spot)
{
	const struct heap_map *map = &table->ctx->map;
	u32 level = table_level(table->shared), index = hint_index(hash, level);
	u32 *link = &table->shared->pages[index / KARENA_INTERN_PAGE_HINTS];
	u32 page, *hints;

	if (spot->depth > level || table_hint(map, table->shared, index) == spot->bucket)
		return;
	/* Pairs with the CAS in install(). */
	page = smp_load_acquire(link);
	if (!page) {
		int ref = table_alloc(table, FOR_INDEX, PAGE_WORDS);

		if (ref < 0)
			return;
		memset(heap_at(map, ref), 0, PAGE_WORDS * 8);
		page = install(table, link, ref, PAGE_WORDS);
	}
	hints = heap_deref(map, page);
	if (hints)
		/* Pairs with table_hint(). A late store of a shallower bucket is still right. */
		smp_store_release(&hints[index % KARENA_INTERN_PAGE_HINTS],
				  heap_ref(map, spot->bucket));
}

int table_start(struct table *table, u32 hash, struct spot *spot)
{
	*spot = (struct spot){ &table->shared->root, 0 };

	for (u32 index = hint_index(hash, table_level(table->shared)); index; index /= 2) {
		struct karena_intern_bucket *hint = table_hint(&table->ctx->map, table->shared,
							       index);

		if (hint) {
			*spot = (struct spot){ hint, READ_ONCE(hint->depth) };
			break;
		}
	}
	return spot->depth <= MAX_LEVEL ? 0 : -EUCLEAN;
}

static bool hash_bit(u32 hash, u32 depth)
{
	return depth < HASH_BITS && hash >> (HASH_BITS - 1 - depth) & 1;
}

/* Keep two to four hints for each bucket, so that few buckets lie below the hints. */
static void count_split(struct table *table)
{
	u64 splits = env_fetch_add(&table->shared->splits, 1);
	u32 wanted = min_t(u32, ilog2(splits | 1) + 2, MAX_LEVEL);
	u32 level = READ_ONCE(table->shared->level);

	if (level < wanted && try_cmpxchg(&table->shared->level, &level, level + 1))
		structure_event(table->store, EVENT_INTERN_GROWTHS);
}

/* A full bucket never changes, so all who split it make the same children. */
static int split_bucket(struct table *table, const struct spot *spot)
{
	int ref = table_alloc(table, FOR_INDEX, 2 * BUCKET_WORDS);
	struct karena_intern_bucket *children;
	u32 filled[2] = {}, winner;

	if (ref < 0)
		return ref;
	children = heap_at(&table->ctx->map, ref);
	memset(children, 0, 2 * sizeof(*children));
	for (u32 i = 0; i < KARENA_BUCKET_SLOTS && spot->depth < HASH_BITS; i++) {
		u64 slot = READ_ONCE(spot->bucket->slot[i]);
		bool side = hash_bit(slot >> 32, spot->depth);

		WRITE_ONCE(children[side].slot[filled[side]++], slot);
	}
	WRITE_ONCE(children[0].depth, spot->depth + 1);
	WRITE_ONCE(children[1].depth, spot->depth + 1);

	winner = install(table, &spot->bucket->children, ref, 2 * BUCKET_WORDS);
	if (winner == (u32)ref)
		count_split(table);
	return heap_holds(&table->ctx->map, winner) ? (int)winner : -EUCLEAN;
}

int table_descend(struct table *table, u32 hash, struct spot *spot, bool split)
{
	/* Pairs with the CAS in install(). */
	u32 ref = smp_load_acquire(&spot->bucket->children);
	struct karena_intern_bucket *children;

	if (!ref) {
		int made;

		if (!split)
			return -ENOENT;
		if (spot->depth >= MAX_DEPTH)
			return -EDQUOT;
		made = split_bucket(table, spot);
		if (made < 0)
			return made;
		ref = made;
	}
	children = heap_deref(&table->ctx->map, ref);
	if (!children || spot->depth >= MAX_DEPTH)
		return -EUCLEAN;
	spot->bucket = &children[hash_bit(hash, spot->depth)];
	spot->depth++;
	return 0;
}
