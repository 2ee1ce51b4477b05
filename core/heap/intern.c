// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * The intern store: a trie of cache-line buckets, by hash, that only ever grows.
 *
 * A bucket fills from its first slot on, one CAS a slot, and a slot never changes
 * again. A full bucket is thus frozen with no protocol. Whoever needs room copies
 * its slots into two children, by the next bit of their hashes. An array of hints,
 * which doubles as the buckets do, leads straight to the bottom of the trie; it
 * is filled by use, and a missing or old hint only means a longer way.
 *
 * Invariant: at any time one slot is the next for a given hash, and whoever
 * reaches it has compared every earlier entry of that hash. So a content gets one
 * entry, whose ref under the table's generation is its id.
 *
 * That holds across a split too. Two callers bring the same new string S, and its
 * bucket has one slot left:
 *
 *	caller 1			caller 2		a third, with T
 *	compares six slots		compares six slots
 *								CAS: T is in the seventh
 *	CAS fails, compares T
 *	splits, and CAS in a child
 *					CAS fails, compares T
 *					finds the children, and S
 *
 * Both must pass the seventh slot before they may go down, and then take the same child.
 * The loser gives back its copy of S, which nobody has seen.
 *
 * A first sighting takes effect at the CAS of the slot; a later one, and a miss,
 * when they read a slot. A reset takes effect when it exchanges the table, which
 * is freed when no section holds it. A hit needs no section: it reads first, and
 * then checks that there has been no reset.
 *
 * Progress: lock-free. A search passes at most MAX_DEPTH buckets; a first sighting
 * searches again with its own copy of the bytes.
 */
#include "alloc.h"
#include "core/env_hash.h"
#include "epoch.h"
#include "intern_table.h"

struct content {
	const struct piece *pieces;
	u32 count;
	u32 len;
	u32 hash;
};

static __always_inline struct content content_of(const struct structure *store,
						 const struct piece *piece)
{
	return (struct content){ piece, 1, piece->len,
				 env_hash(piece->bytes, piece->len, store->seed) };
}

static u32 entry_check(u64 id)
{
	return id * 0x9e3779b97f4a7c15ULL >> 32;
}

static __always_inline bool entry_is(const struct heap_map *map, u32 ref,
				     const struct content *content)
{
	struct karena_intern_entry *entry = heap_deref(map, ref);
	const u8 *bytes;

	if (!entry || READ_ONCE(entry->len) != content->len)
		return false;
	bytes = entry->bytes;
	for (u32 i = 0; i < content->count; i++) {
		const struct piece *piece = &content->pieces[i];

		if (piece->len && !env_equal_racy(bytes, piece->bytes, piece->len))
			return false;
		bytes += piece->len;
	}
	return true;
}

/*
 * The common case, outside any section, so all that it reads may have been freed.
 * 0 for a hit, -ENOENT for a miss, -EAGAIN if it cannot tell.
 */
static __always_inline int glance(const struct structure *store, const struct heap_map *map,
				  const struct content *content, u64 *id)
{
	/* Pairs with the CAS in table_create(). */
	u64 word = smp_load_acquire(&store->root->intern.table);
	struct karena_intern_table *shared = heap_deref(map, word);
	struct karena_intern_bucket *bucket;
	u32 level, ref = 0;
	bool full;

	if (unlikely(!shared))
		return -EAGAIN;
	level = table_level(shared);
	bucket = table_hint(map, shared, hint_index(content->hash, level));
	if (unlikely(!bucket))
		return -EAGAIN;

	/* If it has room at any time in this call, it holds all that came before the call. */
	full = READ_ONCE(bucket->slot[KARENA_BUCKET_SLOTS - 1]);
	/* No branch on where the hash is, which nothing could predict. */
#pragma GCC unroll 8
	for (int i = KARENA_BUCKET_SLOTS - 1; i >= 0; i--) {
		/* Pairs with the CAS in search(): the entry is filled in. */
		u64 slot = smp_load_acquire(&bucket->slot[i]);

		ref = slot >> 32 == content->hash ? (u32)slot : ref;
	}
	if (ref ? !entry_is(map, ref, content) : full)
		return -EAGAIN;

	/* Memory is reused only after a reset; pairs with the exchange in intern_reset(). */
	smp_rmb();
	if (unlikely(READ_ONCE(store->root->intern.table) != word))
		return -EAGAIN;
	if (!ref)
		return -ENOENT;
	*id = halves(word >> 32, ref);
	return 0;
}

static int make_entry(struct table *table, const struct content *content)
{
	int ref = table_alloc_entry(table, content->len);
	struct karena_intern_entry *entry;
	u8 *bytes;

	if (ref < 0)
		return ref;
	entry = heap_at(&table->ctx->map, ref);
	WRITE_ONCE(entry->len, content->len);
	bytes = entry->bytes;
	for (u32 i = 0; i < content->count; i++) {
		if (content->pieces[i].len)
			memcpy(bytes, content->pieces[i].bytes, content->pieces[i].len);
		bytes += content->pieces[i].len;
	}
	/* An id may reach a reader by any path; pairs with entry_bytes(). */
	smp_store_release(&entry->check, entry_check(halves(table->generation, ref)));
	return ref;
}

/*
 * Look through one bucket: 1 if the entry @mine went in; 0 if @found was there;
 * -EXFULL if the search goes on below. Without @mine it adds nothing.
 */
static int search_bucket(struct table *table, struct karena_intern_bucket *bucket,
			 const struct content *content, u32 mine, u32 *found)
{
	for (u32 i = 0; i < KARENA_BUCKET_SLOTS; i++) {
		/* Pairs with the CAS below: the entry is filled in. */
		u64 slot = smp_load_acquire(&bucket->slot[i]);

		if (!slot) {
			if (!mine)
				return -ENOENT;
			*found = mine;
			if (try_cmpxchg(&bucket->slot[i], &slot, halves(content->hash, mine)))
				return 1;
			/* A CAS that fails acquires nothing. */
			slot = smp_load_acquire(&bucket->slot[i]);
		}
		*found = slot;
		if (!heap_holds(&table->ctx->map, *found))
			return -EUCLEAN;
		if (slot >> 32 == content->hash && entry_is(&table->ctx->map, *found, content))
			return 0;
	}
	return -EXFULL;
}

static int search(struct table *table, const struct content *content, u32 mine, u64 *id)
{
	struct spot spot;
	int ret = table_start(table, content->hash, &spot);
	u32 found = 0;

	while (!ret) {
		table_note(table, content->hash, &spot);
		ret = search_bucket(table, spot.bucket, content, mine, &found);
		if (ret != -EXFULL)
			break;
		ret = table_descend(table, content->hash, &spot, mine);
	}
	if (ret >= 0)
		*id = halves(table->generation, found);
	return ret;
}

/* The caller's bytes may be in a map that others write, so only our copy of them counts. */
static int insert(struct table *table, const struct content *content, u64 *id)
{
	int ret = -EAGAIN, mine = make_entry(table, content);
	struct piece piece = { .len = content->len };
	struct karena_intern_entry *entry;
	struct content copy;

	if (mine < 0)
		return mine;
	entry = heap_at(&table->ctx->map, mine);
	piece.bytes = entry->bytes;
	copy = content_of(table->store, &piece);
	if (copy.hash == content->hash)
		ret = search(table, &copy, mine, id);
	if (ret == 1) {
		env_fetch_add(&table->shared->items, 1);
		env_fetch_add(&table->shared->payload, content->len);
	} else {
		WRITE_ONCE(entry->check, ~READ_ONCE(entry->check));
		table_unalloc_entry(table, mine, content->len);
	}
	return ret;
}

static noinline int search_in_section(const struct structure *store, struct heap_ctx *ctx,
				      const struct content *content, bool add, u64 *id)
{
	for (bool polled = false;; polled = true) {
		struct table table;
		int ret;

		epoch_enter(&ctx->reader);
		ret = table_get(&table, store, ctx, add);
		if (!ret)
			ret = search(&table, content, 0, id);
		if (ret == -ENOENT && add)
			ret = insert(&table, content, id);
		epoch_exit(&ctx->reader);
		/* The memory that is missing may be a table that we have retired ourselves. */
		if (likely(ret != -ENOMEM) || polled || !epoch_poll(ctx))
			return ret;
	}
}

static __always_inline int add(const struct structure *store, struct heap_ctx *ctx,
			       const struct content *content, u64 *id)
{
	int ret = glance(store, &ctx->map, content, id);

	if (unlikely(ret))
		ret = search_in_section(store, ctx, content, true, id);
	if (likely(!ret)) {
		structure_count(store, ctx, COUNT_INTERN_HITS, 1);
		structure_count(store, ctx, COUNT_INTERN_SAVED, content->len);
	} else if (ret > 0) {
		structure_count(store, ctx, COUNT_ADDED, 1);
	}
	return ret;
}

ENV_RACY int intern_add(const struct structure *store, struct heap_ctx *ctx, const void *bytes,
			size_t len, u64 *id)
{
	const struct piece piece = { bytes, len };
	struct content content;

	if (len > KARENA_INTERN_MAX)
		return -EMSGSIZE;
	content = content_of(store, &piece);
	return add(store, ctx, &content, id);
}

ENV_RACY int intern_add_pieces(const struct structure *store, struct heap_ctx *ctx,
			       const struct piece *pieces, u32 count, u64 *id)
{
	struct content content = { .pieces = pieces, .count = count };
	struct env_hash state;

	env_hash_begin(&state, store->seed);
	for (u32 i = 0; i < count; i++) {
		if (pieces[i].len > KARENA_INTERN_MAX - content.len)
			return -EMSGSIZE;
		content.len += pieces[i].len;
		if (pieces[i].len)
			env_hash_add(&state, pieces[i].bytes, pieces[i].len);
	}
	content.hash = env_hash_end(&state);
	return add(store, ctx, &content, id);
}

ENV_RACY int intern_find(const struct structure *store, struct heap_ctx *ctx, const void *bytes,
			 size_t len, u64 *id)
{
	const struct piece piece = { bytes, len };
	struct content content;
	int ret;

	if (len > KARENA_INTERN_MAX)
		return -EMSGSIZE;
	content = content_of(store, &piece);
	ret = glance(store, &ctx->map, &content, id);
	return ret == -EAGAIN ? search_in_section(store, ctx, &content, false, id) : ret;
}

/* The bytes of @id, whose table the caller's section holds; -ENOENT if it is made up. */
static int entry_bytes(const struct heap_map *map, u64 id, const void **bytes)
{
	struct karena_intern_entry *entry = heap_deref(map, id);
	u32 len;

	/* Pairs with the release in make_entry(). */
	if (!entry || smp_load_acquire(&entry->check) != entry_check(id))
		return -ENOENT;
	len = READ_ONCE(entry->len);
	if (len > KARENA_INTERN_MAX)
		return -EUCLEAN;
	*bytes = entry->bytes;
	return len;
}

int intern_resolve(const struct structure *store, struct epoch_reader *reader, u64 id,
		   const void **bytes)
{
	u64 word;
	int err = table_protect(store, reader, &word);

	if (err)
		return err;
	if (word >> 32 != id >> 32 || !(u32)word)
		return -ENOENT;
	return entry_bytes(&store->heap->map, id, bytes);
}

int intern_read(const struct structure *store, struct heap_ctx *ctx, u64 id, void *buffer,
		size_t size)
{
	const void *bytes = NULL;
	int len;

	epoch_enter(&ctx->reader);
	len = intern_resolve(store, &ctx->reader, id, &bytes);
	if (len > 0 && (size_t)len > size)
		len = -EMSGSIZE;
	if (len > 0)
		memcpy(buffer, bytes, len);
	epoch_exit(&ctx->reader);
	return len;
}

/* Generations are the heap's, so that no store takes another's ids for its own. */
static u64 empty_table(const struct structure *store)
{
	return halves(env_fetch_add(&store->heap->header->generation, 1) + 1, 0);
}

int intern_format(const struct structure *store)
{
	WRITE_ONCE(store->root->intern.table, empty_table(store));
	return 0;
}

void intern_reset(const struct structure *store, struct heap_ctx *ctx)
{
	u64 empty = empty_table(store);
	u32 old = xchg(&store->root->intern.table, empty);

	structure_event(store, EVENT_INTERN_RESETS);
	if (heap_holds(&ctx->map, old)) {
		epoch_retire(ctx, old);
		epoch_poll(ctx);
	}
}

ENV_RACY struct intern_size intern_size(const struct structure *store)
{
	/* As in glance(). */
	u64 word = smp_load_acquire(&store->root->intern.table);
	struct karena_intern_table *shared = heap_deref(&store->heap->map, word);
	struct intern_size size = {};

	if (shared) {
		size.items = READ_ONCE(shared->items);
		size.payload = READ_ONCE(shared->payload);
		size.bytes = chain_bytes(&shared->chain);
	}
	/* As in glance(). */
	smp_rmb();
	return READ_ONCE(store->root->intern.table) == word ? size : (struct intern_size){};
}

/* Check that a slot of the bucket for @prefix holds what a search for it finds. */
static int check_slot(struct table *table, u64 slot, u32 prefix, u32 depth, intern_visit_fn visit,
		      void *arg)
{
	u64 id = halves(table->generation, slot), found = 0;
	struct content content;
	struct piece piece;
	int len = entry_bytes(&table->ctx->map, id, &piece.bytes);

	if (len < 0)
		return -EUCLEAN;
	piece.len = len;
	content = content_of(table->store, &piece);
	if (content.hash != slot >> 32 ||
	    (u64)(content.hash ^ prefix) >> (HASH_BITS - min_t(u32, depth, HASH_BITS)) ||
	    search(table, &content, 0, &found) || found != id)
		return -EUCLEAN;
	return visit ? visit(arg, id, piece.bytes, len) : 0;
}

/* Check the last bucket on the way to the cursor's hash, and move past all of its hashes. */
static int check_bucket(struct table *table, struct cursor *cursor, intern_visit_fn visit,
			void *arg)
{
	struct spot spot = { &table->shared->root, 0 };
	int err;

	do {
		struct spot here = spot;

		if (READ_ONCE(here.bucket->depth) != here.depth)
			return -EUCLEAN;
		err = table_descend(table, cursor->at, &spot, false);
		/* Above HASH_BITS, the children have copies of the slots. */
		if (!err && here.depth < HASH_BITS)
			continue;
		for (u32 i = 0; i < KARENA_BUCKET_SLOTS; i++) {
			/* Pairs with the CAS in search_bucket(). */
			u64 slot = smp_load_acquire(&here.bucket->slot[i]);
			int bad = 0;

			if (slot)
				bad = check_slot(table, slot, cursor->at, here.depth, visit, arg);
			if (bad < 0)
				return bad;
		}
	} while (!err);

	cursor->at += 1ULL << (HASH_BITS - min_t(u32, spot.depth, HASH_BITS));
	if (err != -ENOENT || ++cursor->steps > table->ctx->map.span / BUCKET_WORDS)
		return -EUCLEAN;
	return cursor->at <= U32_MAX;
}

int intern_walk_step(const struct structure *store, struct heap_ctx *ctx, struct cursor *cursor,
		     intern_visit_fn visit, void *arg)
{
	struct table table;
	int ret;

	epoch_enter(&ctx->reader);
	ret = table_get(&table, store, ctx, false);
	if (ret == -ENOENT || (!ret && cursor->started && cursor->end != table.generation)) {
		ret = 0;
	} else if (!ret) {
		cursor->started = true;
		cursor->end = table.generation;
		ret = check_bucket(&table, cursor, visit, arg);
	}
	epoch_exit(&ctx->reader);
	return ret;
}
