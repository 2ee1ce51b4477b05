// SPDX-License-Identifier: GPL-2.0
/* The intern store under weak memory: first sightings, splits, hints and resets. */
#include <kselftest_harness.h>

#include "core/intern.h"
#include "heap_rig.h"

#define CONTENTS 24
/* The threads race for this many, after those that setup has stored. */
#define RACED 4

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

/* Without a reset, a content has one id. */
static void note_id(u32 number, u64 id)
{
	assert(resetting || !ids[number] || ids[number] == id);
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
	store->seed = model_random(1000);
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

/* The id may be one that this thread has no right to know of yet: any path will do. */
static void read_back(struct heap_ctx *ctx, u32 number, u64 id, bool known)
{
	struct content got, wanted = content_of(number);
	int len = intern_read(store, ctx, id, &got, sizeof(got));

	if (len == -ENOENT)
		assert(resetting || !known);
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
			read_back(ctx, number, id, true);
		}
	}
}

static void resolve_by_hearsay(int index)
{
	for (u32 number = stored; number < stored + RACED; number++) {
		model_yield();
		if (ids[number])
			read_back(&h->ctx[index], number, ids[number], false);
	}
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
	   { add_some, add_some, look, resolve_by_hearsay, verify }, finish, 2000)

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

TEST_HARNESS_MAIN
