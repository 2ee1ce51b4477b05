// SPDX-License-Identifier: GPL-2.0
/* The intern store: one id for each content, through growth, collisions, races and resets. */
#include <kselftest_harness.h>

#include "core/env_hash.h"
#include "core/heap/epoch.h"
#include "core/heap/intern.h"
#include "lib/test_heap.h"

#define USERS 4

static int path_of(char *path, u32 n)
{
	return sprintf(path, "/usr/share/%x/%u", n * 2654435761U >> n % 24, n);
}

static int add_path(const struct structure *store, struct heap_ctx *ctx, u32 n, u64 *id)
{
	char path[48];

	return intern_add(store, ctx, path, path_of(path, n), id);
}

/* 1 if @id gives path @n, 0 if it gives -ENOENT, -1 if anything else. */
static int gives_path(const struct structure *store, struct heap_ctx *ctx, u64 id, u32 n)
{
	char path[48], read[48];
	int len = intern_read(store, ctx, id, read, sizeof(read));

	if (len == -ENOENT)
		return 0;
	return len == path_of(path, n) && !memcmp(path, read, len) ? 1 : -1;
}

FIXTURE(intern)
{
	struct test_heap *h;
	struct structure *store;
	struct heap_ctx *ctx;
};

FIXTURE_SETUP(intern)
{
	self->h = test_heap_new((struct karena_heap_geometry){ .bytes = SCALED(100 << 20) });
	self->store = test_structure(self->h, KARENA_KIND_INTERN);
	self->ctx = self->h->ctx;
}

FIXTURE_TEARDOWN(intern)
{
	test_heap_free(self->h);
}

TEST_F(intern, items_of_any_length_and_any_bytes_are_kept_apart)
{
	static const u8 zeros[KARENA_INTERN_MAX + 1];
	static u8 read[sizeof(zeros)];
	u64 id, again;

	for (int len = 0; len <= KARENA_INTERN_MAX; len += len < 128 ? 1 : 64) {
		struct piece pieces[] = { { zeros, len / 3 },
					  { NULL, 0 },
					  { zeros, len - len / 3 } };

		ASSERT_EQ(-ENOENT, intern_find(self->store, self->ctx, zeros, len, &id));
		ASSERT_EQ(1, intern_add(self->store, self->ctx, zeros, len, &id));
		ASSERT_EQ(0, intern_add_pieces(self->store, self->ctx, pieces, 3, &again));
		ASSERT_EQ(id, again);
		ASSERT_EQ(len, intern_read(self->store, self->ctx, id, read, len));
		if (len)
			ASSERT_EQ(-EMSGSIZE,
				  intern_read(self->store, self->ctx, id, read, len - 1));
		ASSERT_EQ(-ENOENT, intern_read(self->store, self->ctx, id + 1, read, sizeof(read)));
	}
	ASSERT_EQ(-EMSGSIZE, intern_add(self->store, self->ctx, zeros, sizeof(zeros), &id));
	ASSERT_EQ(-EMSGSIZE,
		  intern_add_pieces(self->store, self->ctx,
				    (struct piece[]){ { zeros, 1 }, { zeros, -1UL } }, 2, &id));
	ASSERT_EQ(0, test_verify(self->h, self->store));
}

static u64 inverse(u64 odd)
{
	u64 x = odd;

	for (int i = 0; i < 5; i++)
		x *= 2 - odd * x;
	return x;
}

/* The eight bytes whose XXH64 is @hash: each step of it can be undone. */
static u64 preimage(u64 hash, u64 seed)
{
	hash ^= hash >> 32;
	hash *= inverse(XXH_PRIME64_3);
	hash ^= hash >> 29 ^ hash >> 58;
	hash *= inverse(XXH_PRIME64_2);
	hash ^= hash >> 33;
	hash = __builtin_rotateright64((hash - XXH_PRIME64_4) * inverse(XXH_PRIME64_1), 27);
	hash ^= seed + XXH_PRIME64_5 + 8;
	return __builtin_rotateright64(hash * inverse(XXH_PRIME64_1), 31) * inverse(XXH_PRIME64_2);
}

TEST_F(intern, equal_hashes_get_ids_of_their_own_up_to_a_limit)
{
	static const u32 hashes[] = { 0, 1, U32_MAX };
	u64 ids[200], id;

	for (u32 i = 0; i < ARRAY_SIZE(hashes); i++) {
		u32 count = 0;
		int ret;

		do {
			u64 item = preimage(halves(count, hashes[i]), self->store->seed);

			ASSERT_EQ(hashes[i], (u32)env_hash(&item, 8, self->store->seed));
			ret = intern_add(self->store, self->ctx, &item, 8, &ids[count]);
		} while (ret == 1 && ++count < ARRAY_SIZE(ids));
		ASSERT_EQ(-EDQUOT, ret);
		ASSERT_EQ(119, count);
		while (count--) {
			u64 item = preimage(halves(count, hashes[i]), self->store->seed);

			ASSERT_EQ(0, intern_add(self->store, self->ctx, &item, 8, &id));
			ASSERT_EQ(ids[count], id);
		}
	}
	ASSERT_EQ(0, test_verify(self->h, self->store));
}

struct probe {
	FIXTURE_DATA(intern) * self;
	u32 items;
	u32 wrong;
};

static void find_a_sample(void *arg)
{
	struct probe *probe = arg;
	u64 id;

	for (u32 i = 0; i < 1000; i++)
		probe->wrong += add_path(probe->self->store, probe->self->ctx,
					 i * (probe->items / 1000), &id) != 0;
}

TEST_F(intern, one_producer_grows_it_and_the_work_stays_flat)
{
	struct probe probe = { self };
	struct karena_stats stats;
	u64 id;

	for (u32 n = 0; n < SCALED(1000000); n++) {
		struct frozen *frozen;

		ASSERT_EQ(1, add_path(self->store, self->ctx, n, &id));
		if (n + 1 != (probe.items * 10 ?: 1000))
			continue;
		probe.items = n + 1;
		find_a_sample(&probe);
		/* At each size, a hit averages under 24 accesses to shared memory. */
		frozen = freeze_at(find_a_sample, &probe, 24 * 1000);
		ASSERT_EQ(NULL, frozen);
	}
	ASSERT_EQ(0, probe.wrong);
	structure_stats(self->store, &stats);
	ASSERT_EQ(SCALED(1000000), stats.items);
	ASSERT_GE(stats.intern.growths, 15);
	ASSERT_EQ(stats.intern.bytes, test_heap_quiesce(self->h));
	intern_reset(self->store, self->ctx);
	ASSERT_EQ(0, test_heap_quiesce(self->h));
}

static int count_item(void *count, u64 id, const void *bytes, size_t len)
{
	return ++*(u32 *)count;
}

TEST_F(intern, a_full_store_still_finds_and_a_reset_makes_room)
{
	struct structure *other = test_structure(self->h, KARENA_KIND_INTERN);
	struct cursor cursor = {};
	u32 count = 0, seen = 0;
	u64 first, id;

	self->store->max_bytes = 4 * KARENA_CHUNK_SIZE;
	while (add_path(self->store, self->ctx, count, count ? &id : &first) == 1)
		count++;
	ASSERT_EQ(-EDQUOT, add_path(self->store, self->ctx, count, &id));
	ASSERT_EQ(self->store->max_bytes, intern_size(self->store).bytes);
	for (u32 n = 0; n < count; n++)
		ASSERT_EQ(0, add_path(self->store, self->ctx, n, &id));
	while (intern_walk_step(self->store, self->ctx, &cursor, count_item, &seen) > 0)
		;
	ASSERT_EQ(count, seen);

	ASSERT_EQ(1, add_path(other, self->ctx, 0, &id));
	ASSERT_EQ(0, gives_path(other, self->ctx, first, 0));
	ASSERT_EQ(1, gives_path(self->store, self->ctx, first, 0));
	intern_reset(self->store, self->ctx);
	ASSERT_EQ(1, add_path(self->store, self->ctx, 1, &id));
	ASSERT_EQ(0, gives_path(self->store, self->ctx, first, 0));
	ASSERT_EQ(1, intern_size(self->store).items);
}

TEST_F(intern, a_stalled_reader_keeps_its_bytes_and_no_later_table)
{
	struct epoch_reader *reader = &self->h->ctx[1].reader;
	const void *bytes;
	u64 id, other;

	ASSERT_EQ(1, intern_add(self->store, self->ctx, "kept", 4, &id));
	epoch_enter(reader);
	ASSERT_EQ(4, intern_resolve(self->store, reader, id, &bytes));
	for (u32 n = 0; n < 200; n++) {
		intern_reset(self->store, self->ctx);
		ASSERT_EQ(1, add_path(self->store, self->ctx, n, &other));
	}
	ASSERT_EQ(0, memcmp(bytes, "kept", 4));
	ASSERT_LE(epoch_pending(&self->h->heap), 1 + EPOCH_SLACK);
	ASSERT_EQ(-ENOENT, intern_resolve(self->store, reader, id, &bytes));
	epoch_exit(reader);
	ASSERT_EQ(intern_size(self->store).bytes, test_heap_quiesce(self->h));
}

TEST_F(intern, verify_finds_a_changed_byte)
{
	const void *bytes;
	u64 id;

	for (u32 n = 0; n < 100; n++)
		ASSERT_EQ(1, add_path(self->store, self->ctx, n, &id));
	epoch_enter(&self->ctx->reader);
	ASSERT_GT(intern_resolve(self->store, &self->ctx->reader, id, &bytes), 0);
	*(char *)bytes ^= 1;
	ASSERT_EQ(-EUCLEAN, test_verify(self->h, self->store));
}

#define MAX_PATHS 1000

struct crowd {
	struct test_heap *h;
	struct structure *store;
	u32 first, paths, resets;
	struct user {
		struct crowd *crowd;
		u64 ids[MAX_PATHS];
		u8 sighted[MAX_PATHS];
		u32 wrong;
	} users[USERS];
};

static void add_all(void *arg)
{
	struct user *user = arg;
	struct crowd *crowd = user->crowd;
	u32 me = user - crowd->users;

	for (u32 i = 0; i < crowd->paths; i++) {
		/* Two go side by side, so that they race for the same content. */
		u32 n = (i + me / 2 * 7) % crowd->paths;
		struct heap_ctx *ctx = &crowd->h->ctx[me];
		int ret = add_path(crowd->store, ctx, crowd->first + n, &user->ids[n]);

		user->sighted[n] = ret == 1;
		user->wrong += ret < 0 || gives_path(crowd->store, ctx, user->ids[n],
						     crowd->first + n) < !crowd->resets;
	}
}

static void reset_and_verify(void *arg)
{
	struct crowd *crowd = arg;

	for (u32 n = 0; n <= crowd->resets; n++) {
		if (test_verify(crowd->h, crowd->store))
			abort();
		if (n < crowd->resets)
			intern_reset(crowd->store, &crowd->h->ctx[USERS]);
		schedule_yield();
	}
}

/* Among those who got one id for a path, exactly one had the first sighting. */
static bool one_sighting_an_id(const struct crowd *crowd, u32 n)
{
	for (u32 i = 0; i < USERS; i++) {
		u64 id = crowd->users[i].ids[n];
		u32 sightings = 0;

		for (const struct user *u = crowd->users; u < crowd->users + USERS; u++) {
			if (u->ids[n] >> 32 == id >> 32 && u->ids[n] != id)
				return false;
			sightings += u->ids[n] == id && u->sighted[n];
		}
		if (sightings != 1)
			return false;
	}
	return true;
}

static void crowd_begin(struct crowd *crowd, u64 seed, u32 paths, u32 resets)
{
	crowd->h = test_heap_new((struct karena_heap_geometry){ .bytes = (16 + 8 * resets) << 14 });
	crowd->store = test_structure(crowd->h, KARENA_KIND_INTERN);
	crowd->first = seed * paths;
	crowd->paths = paths;
	crowd->resets = resets;
	for (u32 i = 0; i < USERS; i++) {
		crowd->users[i].crowd = crowd;
		crowd->users[i].wrong = 0;
	}
}

static void run_crowd(struct __test_metadata *_metadata, u64 seed, u32 paths, u32 resets, bool real)
{
	static struct crowd crowd;
	struct actor actors[USERS + 1] = { [USERS] = { reset_and_verify, &crowd } };

	crowd_begin(&crowd, seed, paths, resets);
	for (u32 i = 0; i < USERS; i++)
		actors[i] = (struct actor){ add_all, &crowd.users[i] };
	if (real)
		threads_run(actors, USERS + 1);
	else
		schedule_run(seed, actors, USERS + 1);

	for (u32 i = 0; i < USERS; i++)
		ASSERT_EQ(0, crowd.users[i].wrong);
	for (u32 n = 0; n < paths; n++)
		ASSERT_TRUE(one_sighting_an_id(&crowd, n));
	ASSERT_EQ(0, test_verify(crowd.h, crowd.store));
	intern_reset(crowd.store, crowd.h->ctx);
	ASSERT_EQ(0, test_heap_quiesce(crowd.h));
	test_heap_free(crowd.h);
}

TEST(seeded_schedules_give_one_id_through_growth)
{
	for_each_seed(seed, SCALED(1000))
		run_crowd(_metadata, seed, 40, 0, false);
}

TEST(seeded_schedules_with_resets_give_no_other_bytes)
{
	for_each_seed(seed, SCALED(1000))
		run_crowd(_metadata, seed, 20, 8, false);
}

TEST(real_threads_give_one_id_through_growth_and_resets)
{
	for_each_seed(seed, 40)
		run_crowd(_metadata, seed, MAX_PATHS, seed % 2 * 20, true);
}

struct glance {
	FIXTURE_DATA(intern) * self;
	u64 id;
	int ret;
};

static void add_path_zero(void *arg)
{
	struct glance *glance = arg;

	glance->ret = add_path(glance->self->store, &glance->self->h->ctx[1], 0, &glance->id);
}

/* A hit holds no section, so the table can be freed and made again under it. */
TEST_F(intern, a_hit_that_sleeps_through_a_reset_gives_no_id_of_its_own_making)
{
	struct glance glance = { self };
	struct frozen *frozen;
	u64 step = 0, old, new, id;

	do {
		intern_reset(self->store, self->ctx);
		ASSERT_EQ(1, add_path(self->store, self->ctx, 0, &old));
		ASSERT_EQ(0, add_path(self->store, self->ctx, 0, &old));
		frozen = freeze_at(add_path_zero, &glance, ++step);
		intern_reset(self->store, self->ctx);
		ASSERT_EQ(1, add_path(self->store, self->ctx, 1, &id));
		/* The same chunks again, in the same roles, with the entry one place on. */
		intern_reset(self->store, self->ctx);
		ASSERT_EQ(1, add_path(self->store, self->ctx, 1, &id));
		ASSERT_EQ(1, add_path(self->store, self->ctx, 0, &new));
		if (frozen)
			frozen_resume(frozen);
		ASSERT_EQ(0, glance.ret);
		ASSERT_TRUE(glance.id == old || glance.id == new);
	} while (frozen);
}

static char changing;

static void add_changing(void *arg)
{
	struct glance *glance = arg;

	glance->ret = intern_add(glance->self->store, &glance->self->h->ctx[1], &changing, 1,
				 &glance->id);
}

TEST_F(intern, bytes_that_change_during_the_call_get_no_twin)
{
	struct glance glance = { self };
	u64 step = 0, refused = 0, id;
	struct frozen *frozen;

	do {
		intern_reset(self->store, self->ctx);
		changing = 'a';
		frozen = freeze_at(add_changing, &glance, ++step);
		changing = 'b';
		ASSERT_LE(0, intern_add(self->store, self->ctx, "a", 1, &id));
		if (frozen)
			frozen_resume(frozen);
		refused += glance.ret == -EAGAIN;
		ASSERT_EQ(1, intern_add(self->store, self->ctx, "b", 1, &id));
		ASSERT_EQ(0, test_verify(self->h, self->store));
	} while (frozen);
	ASSERT_GT(refused, 0);
}

static void reset_store(void *arg)
{
	FIXTURE_DATA(intern) *self = arg;

	intern_reset(self->store, &self->h->ctx[1]);
}

TEST_F(intern, the_count_is_right_after_a_reset_under_traffic)
{
	struct frozen *frozen;
	u64 step = 0, id;

	do {
		frozen = freeze_at(reset_store, self, ++step);
		ASSERT_EQ(1, add_path(self->store, self->ctx, step, &id));
		if (frozen)
			frozen_resume(frozen);
		ASSERT_EQ(gives_path(self->store, self->ctx, id, step),
			  intern_size(self->store).items);
	} while (frozen);
}

TEST(a_thread_frozen_at_any_step_blocks_nobody_and_makes_no_twin)
{
	static struct crowd crowd;
	struct frozen *frozen;
	u64 step = 0;

	do {
		crowd_begin(&crowd, 0, 20, 0);
		frozen = freeze_at(add_all, &crowd.users[0], step += 10 / SCALED(10));
		for (u32 i = 1; i < USERS; i++)
			add_all(&crowd.users[i]);
		ASSERT_EQ(0, test_verify(crowd.h, crowd.store));
		if (frozen)
			frozen_resume(frozen);
		for (u32 n = 0; n < crowd.paths; n++)
			ASSERT_TRUE(one_sighting_an_id(&crowd, n));
		test_heap_free(crowd.h);
	} while (frozen);
}

TEST_HARNESS_MAIN
