// SPDX-License-Identifier: GPL-2.0
/* Trees through the real module. */
#include <sys/ioctl.h>

#include "both_sides.h"

/* Half go in through BPF and half through the library; each side finds and deletes the other's. */
static void fill_and_empty(struct __test_metadata *_metadata, struct heap_rig *rig, __u64 first,
			   __u64 step, __u32 count, __u64 depth)
{
	static const enum driver_op ops[] = { DRV_INSERT, DRV_LOOKUP, DRV_DELETE };
	struct karena_structure *tree = karena_tree__structure(rig->tree);
	__u64 baseline = heap_in_use(rig->heap), half = count / 2;

	karena_structure__reset_stats(tree);
	for (int pass = 0; pass < ARRAY_SIZE(ops); pass++) {
		enum driver_op op = ops[pass];

		for (int part = 0; part < 2; part++)
			ASSERT_EQ(half, CALL(rig, part ^ (op != DRV_INSERT), op, .count = half,
					     .key = first + part * half * step, .step = step)
						.sum);
		if (op != DRV_INSERT)
			continue;
		ASSERT_EQ(0, CALL(rig, BY_BPF, DRV_VERIFY, .handle = rig->bpf->bss->tree).ret);
		ASSERT_EQ(count, stats_of(tree).items);
		ASSERT_EQ(depth, stats_of(tree).tree.depth);
		ASSERT_LE(heap_in_use(rig->heap), baseline + 32 * count + 128);
	}
	ASSERT_EQ(-ENOENT, karena_tree__min(rig->tree, NULL));
	ASSERT_EQ(0, karena_tree__count(rig->tree));
	ASSERT_EQ(baseline, heap_in_use(rig->heap));
}

TEST(keys_in_any_order_keep_it_shallow_and_leave_no_memory)
{
	struct heap_rig rig;

	heap_rig_open(&rig, 64 << 20, false, NULL);
	fill_and_empty(_metadata, &rig, 0, 1, 1000, 6);
	fill_and_empty(_metadata, &rig, -1ULL, -1ULL, 100000, 13);
	fill_and_empty(_metadata, &rig, 0, -1ULL, 2, 0);
	fill_and_empty(_metadata, &rig, 0, 1, 1000000, 16);
}

#define KEYS 64

/* What the model says of a search from @key in direction @way; 0 for the key itself. */
static int model_find(const __u64 *values, int key, int way)
{
	for (; key >= 0 && key < KEYS; key += way ?: KEYS)
		if (values[key])
			return key;
	return -ENOENT;
}

static int model_target(const __u64 *values, enum driver_op op, int key)
{
	if (op == DRV_MIN || op == DRV_POP_MIN)
		return model_find(values, 0, 1);
	if (op == DRV_MAX || op == DRV_POP_MAX)
		return model_find(values, KEYS - 1, -1);
	return model_find(values, key, op == DRV_FLOOR ? -1 : op == DRV_CEIL);
}

TEST_F(by, random_operations_agree_with_a_model)
{
	struct karena_pair *pairs = heap_rig_buffer(&self->rig, 0);
	__u64 values[KEYS] = {}, seed = 1;

	for (__u64 n = 1; n <= 4000; n++) {
		enum driver_op op = DRV_INSERT + next_random(&seed) % (n % 3 ? 10 : 2);
		int key = next_random(&seed) % KEYS, at = model_target(values, op, key);
		__u32 flags = n % 4 ? 0 : KARENA_TREE_EXIST;
		struct call call = DO(op, .key = key, .value = n, .len = flags);
		int when_absent = at < 0 && (op != DRV_UPDATE || flags) ? -ENOENT : 0;
		int when_present = at < 0 ? 0 : -EEXIST, count;

		ASSERT_EQ(op == DRV_INSERT ? when_present : when_absent, call.ret);
		if (!call.ret && op <= DRV_UPDATE) {
			values[key] = n;
		} else if (!call.ret) {
			ASSERT_EQ(at, call.key);
			ASSERT_EQ(values[at], call.value);
			if (op == DRV_DELETE || op >= DRV_POP_MIN)
				values[at] = 0;
		}

		count = DO(DRV_RANGE, .key = key, .value = key + 9, .len = 10 * sizeof(*pairs)).ret;
		for (int i = key, seen = 0; i <= key + 10; i++) {
			if (i == key + 10) {
				ASSERT_EQ(seen, count);
			} else if (i < KEYS && values[i]) {
				ASSERT_EQ(i, pairs[seen].key);
				ASSERT_EQ(values[i], pairs[seen++].value);
			}
		}
	}
	ASSERT_EQ(-EINVAL, DO(DRV_UPDATE, .len = 2).ret);
	ASSERT_EQ(-EINVAL, DO(DRV_RANGE, .len = 15).ret);
}

TEST_F(by, a_full_heap_changes_nothing_and_can_be_emptied)
{
	struct karena_stats *stats = heap_rig_buffer(&self->rig, 0);
	struct call filled = DO(DRV_INSERT, .count = 70000, .step = 2);
	__u64 handle = karena_tree__handle(self->rig.tree), count, key;

	ASSERT_EQ(-ENOMEM, filled.ret);
	count = DO(DRV_COUNT).ret;
	/* Take what is left of every size, which the module may also have gathered since. */
	heap_in_use(self->rig.heap);
	for (key = 1ULL << 20; !DO(DRV_INSERT, .key = key).ret; key++)
		count++;
	ASSERT_EQ(0, DO(DRV_RESET_STATS, .handle = handle).ret);
	ASSERT_EQ(-ENOMEM, DO(DRV_INSERT, .key = key).ret);
	ASSERT_EQ(-ENOENT, DO(DRV_LOOKUP, .key = key).ret);
	ASSERT_EQ(0, DO(DRV_VERIFY, .handle = handle).ret);

	ASSERT_EQ(count, DO(DRV_POP_MAX, .count = 70000).sum);
	ASSERT_EQ(0, DO(DRV_STATS, .handle = handle, .len = sizeof(*stats)).ret);
	ASSERT_EQ(KARENA_KIND_TREE, stats->kind);
	ASSERT_EQ(0, stats->items);
	ASSERT_EQ(1, stats->dropped.no_memory);
	ASSERT_EQ(count, stats->tree.deletes);
	ASSERT_EQ(16000, DO(DRV_INSERT, .count = 16000, .step = 1).sum);
}

struct crowd {
	struct heap_rig rig;
	__s64 added;
};

static void insert_and_delete(void *arg, unsigned int index)
{
	struct crowd *crowd = arg;
	__s64 added = CALL(&crowd->rig, index / 10, DRV_MIX, .value = index, .len = 100,
			   .count = 10000)
			      .sum;

	__atomic_fetch_add(&crowd->added, added, __ATOMIC_RELAXED);
}

TEST(ten_bpf_tasks_and_ten_threads_keep_the_count)
{
	struct karena_pair pairs[101];
	struct karena_stats stats;
	struct crowd crowd = {};
	__u64 baseline;

	heap_rig_open(&crowd.rig, 8 << 20, false, NULL);
	baseline = heap_in_use(crowd.rig.heap);
	in_threads(20, insert_and_delete, &crowd);
	stats = stats_of(karena_tree__structure(crowd.rig.tree));
	ASSERT_EQ(crowd.added, karena_tree__range(crowd.rig.tree, 0, -1ULL, pairs, 101));
	ASSERT_EQ(crowd.added, stats.items);
	ASSERT_GT(stats.tree.deletes, 40000);
	ASSERT_EQ(0, stats.dropped.corrupt + stats.dropped.contended + stats.dropped.no_memory);
	ASSERT_EQ(0, karena_structure__verify(karena_tree__structure(crowd.rig.tree)));
	ASSERT_EQ(crowd.added, CALL(&crowd.rig, BY_BPF, DRV_POP_MIN, .count = 101).sum);
	ASSERT_EQ(baseline, heap_in_use(crowd.rig.heap));
}

TEST(updaters_killed_at_random_moments_block_nobody)
{
	struct heap_rig rig;

	heap_rig_open(&rig, 8 << 20, false, NULL);
	for (int round = 0; round < 40; round++) {
		__u64 epoch = karena_epoch__current(rig.heap);
		pid_t updater = child_fork();

		if (!updater)
			_exit(CALL(&rig, BY_LIBRARY, DRV_MIX, .value = round, .len = 8, .count = -1)
				      .ret);
		ASSERT_TRUE(eventually(karena_epoch__current(rig.heap) > epoch + 2));
		/* The next owner of its slot must not upset a change that it left half done. */
		child_kill(updater);
		CALL(&rig, BY_BPF, DRV_DELETE, .count = 8, .step = 1);
		ASSERT_EQ(-ENOENT, karena_tree__min(rig.tree, NULL));
		ASSERT_EQ(8, CALL(&rig, BY_BPF, DRV_INSERT, .count = 8, .step = 1).sum);
	}
	ASSERT_EQ(0, karena_structure__verify(karena_tree__structure(rig.tree)));
	ASSERT_TRUE(eventually(!karena_epoch__pending(rig.heap)));
}

static bool is_blocked(unsigned long address)
{
	return ioctl(STDOUT_FILENO, 0x4b4b, address) && errno == EPERM;
}

TEST(a_hooks_floor_is_right_at_every_edge_of_10000_ranges)
{
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, true, NULL);
	for (__u64 i = 0, start = 0x0a000000; i < 10000; i++, start += 256)
		ASSERT_EQ(0, karena_tree__insert(rig.tree, start, start + i % 254));
	ASSERT_NE(NULL, rig.bpf->links.on_ioctl = bpf_program__attach(rig.bpf->progs.on_ioctl));
	for (__u64 i = 0, start = 0x0a000000; i < 10000; i++, start += 256) {
		ASSERT_FALSE(is_blocked(start - 1));
		ASSERT_TRUE(is_blocked(start));
		ASSERT_TRUE(is_blocked(start + i % 254));
		ASSERT_FALSE(is_blocked(start + i % 254 + 1));
	}
}

TEST_HARNESS_MAIN
