// SPDX-License-Identifier: GPL-2.0
/* Intern stores through the real module. */
#include "both_sides.h"

TEST_F(by, any_bytes_get_one_id_that_both_sides_resolve)
{
	static const int lengths[] = { 0, 1, 2, 31, 32, 33, 4096, KARENA_INTERN_MAX };
	char *in = heap_rig_buffer(&self->rig, 0), *out = heap_rig_buffer(&self->rig, 1);
	struct karena_stats stats;
	__u64 saved = 0;

	for (int i = 0; i < DRIVER_BUFFER; i++)
		in[i] = i % 3 ? i : 0;
	for (int i = 0; i < ARRAY_SIZE(lengths); i++) {
		int len = lengths[i];
		struct call first;

		ASSERT_EQ(-ENOENT, DO(DRV_FIND, .len = len).ret);
		first = DO(DRV_INTERN, .len = len);
		ASSERT_EQ(1, first.ret);
		ASSERT_EQ(first.key, DO(DRV_FIND, .len = len).key);
		ASSERT_EQ(first.key, DO(DRV_INTERNV, .len = len, .value = len / 3).key);
		ASSERT_EQ(first.key, CALL(&self->rig, !variant->side, DRV_INTERN, .len = len).key);
		saved += 2 * len;

		for (enum driver_op op = DRV_READ; op <= DRV_RESOLVE; op++) {
			memset(out, 0xff, DRIVER_BUFFER);
			ASSERT_EQ(len, DO(op, .lane = 1, .key = first.key, .len = len).ret);
			ASSERT_EQ(0, memcmp(in, out, len));
			ASSERT_EQ(-ENOENT, DO(op, .lane = 1, .key = first.key + 1, .len = len).ret);
		}
		if (len)
			ASSERT_EQ(-EMSGSIZE, DO(DRV_READ, .key = first.key, .len = len - 1).ret);
	}
	ASSERT_EQ(-EMSGSIZE, DO(DRV_INTERN, .len = KARENA_INTERN_MAX + 1).ret);
	ASSERT_EQ(-EMSGSIZE, DO(DRV_INTERNV, .len = KARENA_INTERN_MAX + 1, .value = 9).ret);
	ASSERT_EQ(-EINVAL, CALL(&self->rig, BY_BPF, DRV_INTERNV, .len = 8, .value = 9).ret);

	stats = stats_of(karena_intern__structure(self->rig.store));
	ASSERT_EQ(ARRAY_SIZE(lengths), stats.intern.stores);
	ASSERT_EQ(2 * ARRAY_SIZE(lengths), stats.intern.hits);
	ASSERT_EQ(saved, stats.intern.bytes_saved);
	ASSERT_EQ(2, stats.dropped.too_large);
}

static int count_item(void *count, __u64 id, const void *bytes, size_t len)
{
	return ++*(int *)count;
}

TEST_F(by, a_store_at_its_limit_leaves_the_heap_to_others_and_recovers_by_reset)
{
	KARENA_OPTS(karena_structure_opts, opts, .flags = KARENA_F_CREATE, .max_bytes = 64 << 10);
	__u64 baseline = heap_in_use(self->rig.heap);
	struct call filled;
	int count = 0;

	ASSERT_NE(NULL, self->rig.store = karena_intern__open(self->rig.heap, "small", &opts));
	filled = DO(DRV_INTERN_KEY, .count = 2000, .step = 1);
	ASSERT_LT(filled.firsts, 2000);
	ASSERT_EQ(baseline + opts.max_bytes, heap_in_use(self->rig.heap));
	ASSERT_EQ(2000 - filled.firsts,
		  stats_of(karena_intern__structure(self->rig.store)).dropped.no_memory);
	ASSERT_EQ(0, karena_intern__each(self->rig.store, count_item, &count));
	ASSERT_EQ(filled.firsts, count);
	ASSERT_EQ(0, DO(DRV_INTERN_KEY, .key = 0).ret);

	ASSERT_EQ(0, DO(DRV_RESET).ret);
	ASSERT_EQ(baseline, heap_in_use(self->rig.heap));
	ASSERT_EQ(1, DO(DRV_INTERN_KEY, .key = 0).ret);
}

#define PATHS 1000

struct crowd {
	struct heap_rig rig;
	__u64 ids[DRIVER_LANES][PATHS];
	int firsts[PATHS];
	bool resetting;
};

/* Lanes 0 to 3 go through BPF, on a CPU each. */
static void intern_paths(void *arg, unsigned int lane)
{
	struct crowd *crowd = arg;
	char *buffer = heap_rig_buffer(&crowd->rig, lane), path[64];

	for (int n = 0; n < PATHS; n++) {
		int len = sprintf(path, "/usr/lib/%d/file-%d", n % 37, n);
		struct call call;

		if (crowd->resetting && n % 100 == lane * 10)
			must(!CALL(&crowd->rig, lane / 4, DRV_RESET).ret);
		memcpy(buffer, path, len);
		call = CALL(&crowd->rig, lane / 4, DRV_INTERN, lane, .len = len);
		must(call.ret >= 0);
		crowd->ids[lane][n] = call.key;
		__atomic_fetch_add(&crowd->firsts[n], call.ret, __ATOMIC_RELAXED);

		memset(buffer, 0, len);
		call = CALL(&crowd->rig, lane / 4, DRV_RESOLVE, lane, call.key);
		must((call.ret == len && !memcmp(buffer, path, len)) ||
		     (call.ret == -ENOENT && crowd->resetting));
	}
}

TEST(four_cpus_and_four_threads_get_one_id_and_one_first_sighting_a_path)
{
	static struct crowd crowd;
	struct karena_stats stats;

	heap_rig_open(&crowd.rig, 1 << 20, false, NULL);
	for (int round = 1; round <= 3; round++) {
		in_threads(DRIVER_LANES, intern_paths, &crowd);
		for (int n = 0; n < PATHS; n++) {
			ASSERT_EQ(round, crowd.firsts[n]);
			for (int lane = 1; lane < DRIVER_LANES; lane++)
				ASSERT_EQ(crowd.ids[0][n], crowd.ids[lane][n]);
		}
		stats = stats_of(karena_intern__structure(crowd.rig.store));
		ASSERT_EQ(PATHS, stats.items);
		ASSERT_GE(stats.intern.growths, 8 * round);
		ASSERT_EQ(0, karena_intern__reset(crowd.rig.store));
	}
}

struct race {
	struct heap_rig rig;
	__u64 firsts;
};

/* With no system call between two items, the racers catch up with each other. */
static void intern_numbers(void *arg, unsigned int index)
{
	struct race *race = arg;
	struct call call = CALL(&race->rig, index % 2, DRV_INTERN_KEY, .count = 50000, .step = 1);

	must(call.sum == 50000);
	__atomic_fetch_add(&race->firsts, call.firsts, __ATOMIC_RELAXED);
}

TEST(racers_make_no_twin_through_many_growths)
{
	struct race race = {};

	heap_rig_open(&race.rig, 4 << 20, false, NULL);
	in_threads(4, intern_numbers, &race);
	ASSERT_EQ(50000, race.firsts);
	ASSERT_EQ(0, karena_structure__verify(karena_intern__structure(race.rig.store)));
}

TEST(resets_under_traffic_and_a_stalled_reader_give_no_other_bytes)
{
	static struct crowd crowd = { .resetting = true };
	struct karena_guard guard;
	const void *bytes;
	__u64 baseline, id;

	heap_rig_open(&crowd.rig, 8 << 20, false, NULL);
	baseline = heap_in_use(crowd.rig.heap);
	ASSERT_EQ(1, karena_intern__intern(crowd.rig.store, "held", 4, &id));
	ASSERT_EQ(0, karena_epoch__enter(crowd.rig.heap, &guard));
	ASSERT_EQ(4, karena_intern__resolve(crowd.rig.store, &guard, id, &bytes));

	in_threads(DRIVER_LANES, intern_paths, &crowd);
	ASSERT_EQ(0, karena_intern__reset(crowd.rig.store));
	ASSERT_EQ(0, memcmp(bytes, "held", 4));
	/* Of more than 80 tables, it holds its own and those of the next few epochs. */
	ASSERT_LT(heap_in_use(crowd.rig.heap), baseline + (512 << 10));
	ASSERT_EQ(-ENOENT, karena_intern__resolve(crowd.rig.store, &guard, id, &bytes));
	karena_epoch__exit(&guard);
	ASSERT_EQ(baseline, heap_in_use(crowd.rig.heap));
}

TEST(one_bpf_producer_grows_it_to_a_million)
{
	struct heap_rig rig;

	heap_rig_open(&rig, 64 << 20, false, NULL);
	ASSERT_EQ(1000000, CALL(&rig, BY_BPF, DRV_INTERN_KEY, .count = 1000000, .step = 1).firsts);
	ASSERT_EQ(0, CALL(&rig, BY_LIBRARY, DRV_INTERN_KEY, .count = 100000, .step = 10).firsts);
	ASSERT_EQ(19, stats_of(karena_intern__structure(rig.store)).intern.growths);
}

TEST_HARNESS_MAIN
