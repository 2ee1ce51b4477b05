// SPDX-License-Identifier: GPL-2.0
/* The intern store under weak memory: first sightings, splits, hints and resets. */
#include <kselftest_harness.h>

#include "core/env_hash.h"
#include "core/heap/epoch.h"
#include "core/heap/intern.h"
#include "heap_rig.h"

#define CONTENTS 24
/* The threads race for this many, after those that setup has stored. */
#define RACED 4
#define SEED 1

struct content {
	u64 number, check;
};

static struct test_heap *h;
static struct structure *store;
static u64 ids[CONTENTS];
static u32 firsts[CONTENTS], stored;
static bool resetting;

static struct content content_of(u32 number)
{
	return (struct content){ number, ~(u64)number };
}

/* Until the reset, a content has one id. Beside a reset nobody adds to the old table. */
static void note_id(u32 number, u64 id)
{
	if (resetting && id >> 32 != ids[0] >> 32)
		return;
	assert(ids[number] == id || (!ids[number] && !resetting));
	ids[number] = id;
}

static void add(struct heap_ctx *ctx, u32 number)
{
	struct content content = content_of(number);
	u64 id;
	int ret = intern_add(store, ctx, &content, sizeof(content), &id);

	assert(ret >= 0);
	firsts[number] += ret;
	note_id(number, id);
}

static void setup_with(u32 count)
{
	h = model_heap(test_heap_eager());
	store = test_structure(h, KARENA_KIND_INTERN);
	store->seed = count > 1 ? model_random(1000) : SEED;
	memset(ids, 0, sizeof(ids));
	memset(firsts, 0, sizeof(firsts));
	resetting = false;
	for (stored = 0; stored < count; stored++)
		add(&h->ctx[0], stored);
}

static void setup_empty(void)
{
	setup_with(0);
}

/* The first bucket is about to split, or one of its children is. */
static void setup_nearly_full(void)
{
	setup_with(KARENA_BUCKET_SLOTS - 2 + model_random(model_random(2) ? 3 : 12));
}

static void add_some(int index)
{
	model_set_kernel(model_random(2));
	for (int i = 0; i < 3; i++)
		add(&h->ctx[index], stored + model_random(RACED));
}

static void read_back(struct heap_ctx *ctx, u32 number, u64 id)
{
	struct content got, wanted = content_of(number);
	int len = intern_read(store, ctx, id, &got, sizeof(got));

	if (len == -ENOENT)
		assert(resetting);
	else
		assert(len == sizeof(got) && !memcmp(&got, &wanted, sizeof(got)));
}

static void look(int index)
{
	struct heap_ctx *ctx = &h->ctx[index];

	model_set_kernel(model_random(2));
	for (int i = 0; i < 4; i++) {
		u32 number = model_random(2) ? stored + model_random(RACED) :
					       model_random(stored + RACED);
		struct content content = content_of(number);
		u64 id;
		int err = intern_find(store, ctx, &content, sizeof(content), &id);

		assert(!err || (err == -ENOENT && (resetting || number >= stored)));
		if (!err) {
			note_id(number, id);
			read_back(ctx, number, id);
		}
	}
}

/* An id that comes by a path with no barrier gives its own bytes, or none yet. */
static void resolve_by_hearsay(int index)
{
	struct epoch_reader *reader = &h->ctx[index].reader;

	epoch_enter(reader);
	for (u32 number = stored; number < stored + RACED; number++) {
		const void *bytes;

		model_yield();
		if (ids[number] && intern_resolve(store, reader, ids[number], &bytes) != -ENOENT)
			assert(((const struct content *)bytes)->number == number);
	}
	epoch_exit(reader);
}

static void verify(int index)
{
	assert(!test_verify(h, store));
}

static void finish(void)
{
	for (u32 number = 0; !resetting && number < CONTENTS; number++)
		assert(firsts[number] == !!ids[number]);
	assert(!test_verify(h, store));
	test_heap_free(h);
}

MODEL_TEST(an_empty_store_gets_one_table, setup_empty, { add_some, add_some, look, verify }, finish,
	   400)
MODEL_TEST(a_content_has_one_id_while_buckets_split, setup_nearly_full,
	   { add_some, add_some, look, verify }, finish, 2000)
/*
 * One adder: after a race, the loser's room is used again under the same id. That is safe by the
 * address dependency on the id, which the model does not know.
 */
MODEL_TEST(an_id_may_come_by_any_path, setup_nearly_full, { add_some, resolve_by_hearsay }, finish,
	   600)

static void setup_for_reset(void)
{
	setup_with(1 + model_random(3));
	resetting = true;
}

/* The next table takes the memory of the last, if no section holds that. */
static void reset_and_add(int index)
{
	model_set_kernel(true);
	intern_reset(store, &h->ctx[index]);
	for (u32 number = stored + 1; number--;)
		add(&h->ctx[index], number);
}

static void measure(int index)
{
	for (int i = 0; i < 4; i++) {
		struct intern_size size = intern_size(store);

		assert(size.items <= stored + RACED && size.bytes <= 4 * KARENA_CHUNK_SIZE);
		model_yield();
	}
}

MODEL_TEST(a_reset_never_shows_other_bytes, setup_for_reset, { reset_and_add, look, look, measure },
	   finish, 600)

/* A table has been here before, and left its bytes, as it would if tests did not wipe them. */
static void setup_with_a_ghost(void)
{
	static u8 chunks[4 * KARENA_CHUNK_SIZE];

	setup_with(1);
	memcpy(chunks, heap_at(&h->heap.map, h->heap.map.first), sizeof(chunks));
	test_heap_free(h);
	setup_with(0);
	memcpy(heap_at(&h->heap.map, h->heap.map.first), chunks, sizeof(chunks));
}

static void add_another(int index)
{
	add(&h->ctx[index], 1);
}

static void never_find(int index, const void *bytes, size_t len)
{
	for (int i = 0; i < 4; i++) {
		u64 id;

		model_yield();
		assert(intern_find(store, &h->ctx[index], bytes, len, &id) == -ENOENT);
	}
}

static void look_for_the_ghost(int index)
{
	struct content content = content_of(0);

	never_find(index, &content, sizeof(content));
}

MODEL_TEST(a_new_table_shows_nothing_of_an_old_one, setup_with_a_ghost,
	   { add_another, look_for_the_ghost }, finish, 400)

/* Two words with one hash. */
static u64 twins[2];

static void find_twins(void)
{
	static u32 by_hash[1 << 18];

	for (u64 word = 1; !twins[0]; word++) {
		u32 hash = env_hash(&word, sizeof(word), SEED);
		u32 *slot = &by_hash[hash % ARRAY_SIZE(by_hash)];
		u64 other = *slot;

		if (other && (u32)env_hash(&other, sizeof(other), SEED) == hash) {
			twins[0] = word;
			twins[1] = other;
		}
		*slot = word;
	}
}

/* Wherever the first twin's entry will be, the bytes of the second are there now. */
static void setup_for_twins(void)
{
	const struct heap_map *map;

	find_twins();
	setup_with(0);
	map = &h->heap.map;
	for (u32 i = 0; i < 4 * CHUNK_WORDS; i++)
		map->words[map->first + i] = twins[1];
	add(&h->ctx[0], 0);
}

static void add_one_twin(int index)
{
	u64 id;

	assert(intern_add(store, &h->ctx[index], &twins[0], sizeof(u64), &id) == 1);
}

static void look_for_the_other(int index)
{
	never_find(index, &twins[1], sizeof(u64));
}

MODEL_TEST(equal_hashes_are_told_apart_by_whole_entries, setup_for_twins,
	   { add_one_twin, look_for_the_other }, finish, 600)

static u64 *first_twins_bytes;

static void setup_with_one_twin(void)
{
	u64 id;

	find_twins();
	setup_with(0);
	assert(intern_add(store, &h->ctx[0], &twins[0], sizeof(u64), &id) == 1);
	first_twins_bytes = (u64 *)((struct karena_intern_entry *)heap_at(&h->heap.map, id))->bytes;
}

/* Once the table is freed, its memory's next user may write anything there. */
static void reset_and_reuse(int index)
{
	intern_reset(store, &h->ctx[index]);
	if (!epoch_pending(&h->heap))
		*first_twins_bytes = twins[1];
}

MODEL_TEST(reused_memory_makes_no_hit, setup_with_one_twin, { reset_and_reuse, look_for_the_other },
	   finish, 6000)

TEST_HARNESS_MAIN
