// SPDX-License-Identifier: GPL-2.0
/* Removing one structure from a live heap. */
#include <fcntl.h>
#include <signal.h>
#include <sys/ioctl.h>

#include "both_sides.h"

static int remove_all(struct heap_rig *rig)
{
	return karena_structure__remove(karena_queue__structure(rig->queue)) |
	       karena_structure__remove(karena_tree__structure(rig->tree)) |
	       karena_structure__remove(karena_intern__structure(rig->store));
}

TEST_F(by, every_call_fails_afterwards_though_others_take_the_places)
{
	KARENA_OPTS(karena_stats, stats);
	struct heap_rig *rig = &self->rig;
	struct karena_structure *old = karena_tree__structure(rig->tree);
	struct karena_intern *store;
	struct karena_tree *tree;
	__u64 id;

	DO(DRV_PUSH, .count = 1000);
	DO(DRV_PUSH_BYTES, .len = 700, .count = 10);
	DO(DRV_INSERT, .count = 1000, .step = 1);
	DO(DRV_INTERN_KEY, .count = 1000, .step = 1);
	ASSERT_EQ(0, remove_all(rig));
	ASSERT_EQ(0, heap_stats_of(rig->heap).in_use);
	ASSERT_EQ(NULL, karena_heap__structure(rig->heap, 0));

	/* The same names, two of them for other kinds. */
	ASSERT_NE(NULL, tree = karena_tree__open(rig->heap, "queue", NULL));
	ASSERT_NE(NULL, karena_queue__open(rig->heap, "tree", NULL));
	ASSERT_NE(NULL, store = karena_intern__open(rig->heap, "store", NULL));
	ASSERT_EQ(0, stats_of(karena_tree__structure(tree)).tree.inserts);
	ASSERT_EQ(1, karena_intern__intern(store, "", 0, &id));
	ASSERT_EQ(0, karena_tree__insert(tree, 0, 0));

	for (enum driver_op op = DRV_PUSH; op <= DRV_RESET; op++) {
		bool cannot_fail = variant->side == BY_LIBRARY &&
				   (op == DRV_LENGTH || op == DRV_COUNT);

		if (variant->side == BY_LIBRARY && op == DRV_POP)
			continue;
		ASSERT_EQ(cannot_fail ? 0 : -ENOENT, DO(op, .len = op == DRV_UPDATE ? 0 : 16).ret)
		TH_LOG("operation %d", op);
	}
	ASSERT_EQ(-ENOENT, karena_structure__stats(old, &stats));
	ASSERT_EQ(-ENOENT, karena_structure__verify(old));
	ASSERT_EQ(-ENOENT, karena_structure__remove(old));
	ASSERT_NE(NULL, strstr(karena_last_error(), "has been removed"));
	ASSERT_FAILS(ENOENT, "has been removed", karena_consumer__open(rig->queue));
	ASSERT_EQ(0, karena_intern__find(store, "", 0, &id));
	ASSERT_EQ(1, karena_tree__count(tree));
}

TEST(the_others_are_listed_without_a_gap_and_the_place_is_used_again)
{
	KARENA_OPTS(karena_heap_opts, opts, .max_structures = 3);
	static const char *const names[] = { "tree", "store", "new" };
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, &opts);
	ASSERT_EQ(0, karena_structure__remove(karena_queue__structure(rig.queue)));
	ASSERT_NE(NULL, karena_tree__open(rig.heap, "new", NULL));
	for (int i = 0; i < 3; i++)
		ASSERT_STREQ(names[i],
			     karena_structure__info(karena_heap__structure(rig.heap, i))->name);
}

TEST(a_sleeping_consumer_wakes_and_is_told)
{
	KARENA_OPTS(karena_heap_opts, opts, .max_structures = 3);
	struct karena_consumer *consumer;
	struct karena_pair pair;
	struct heap_rig rig;
	pid_t remover;

	heap_rig_open(&rig, 1 << 20, false, &opts);
	consumer = karena_consumer__open(rig.queue);
	remover = child_fork();
	if (!remover) {
		usleep(50000);
		_exit(-karena_structure__remove(karena_queue__structure(rig.queue)));
	}
	ASSERT_EQ(-ENOENT, karena_consumer__wait(consumer, 60000));
	ASSERT_EQ(-ENOENT, karena_consumer__pop(consumer, &pair));
	ASSERT_EQ(-ENOENT, karena_consumer__peek(consumer, &pair, sizeof(pair)));
	ASSERT_EQ(0, child_wait(remover));
	ASSERT_FAILS(ENOSPC, "max_structures", karena_tree__open(rig.heap, "new", NULL));
	karena_consumer__close(consumer);
	ASSERT_NE(NULL, karena_tree__open(rig.heap, "new", NULL));
}

static int stop_here(void *arg, __u64 id, const void *bytes, size_t len)
{
	raise(SIGSTOP);
	must(len == 4 && !memcmp(bytes, "kept", 4));
	return 0;
}

TEST(a_thread_that_is_stopped_in_a_call_keeps_the_memory_until_it_goes_on_or_dies)
{
	for (int killed = 0; killed < 2; killed++) {
		KARENA_OPTS(karena_heap_opts, opts, .max_structures = 3);
		struct heap_rig rig;
		__u64 id, before;
		pid_t walker;

		heap_rig_open(&rig, 1 << 20, false, &opts);
		before = heap_in_use(rig.heap);
		ASSERT_EQ(1, karena_intern__intern(rig.store, "kept", 4, &id));
		walker = child_fork();
		if (!walker)
			_exit(-karena_intern__each(rig.store, stop_here, NULL));
		child_wait_stopped(walker);
		ASSERT_EQ(0, karena_structure__remove(karena_intern__structure(rig.store)));
		ASSERT_GT(heap_in_use(rig.heap), before);
		ASSERT_EQ(NULL, karena_tree__open(rig.heap, "new", NULL));

		kill(walker, killed ? SIGKILL : SIGCONT);
		ASSERT_EQ(killed ? 128 + SIGKILL : ENOENT, child_wait(walker));
		ASSERT_EQ(before, heap_in_use(rig.heap));
		ASSERT_NE(NULL, karena_tree__open(rig.heap, "new", NULL));
	}
}

struct crowd {
	struct heap_rig rig;
	int started;
};

static void use_or_remove(void *arg, unsigned int index)
{
	struct crowd *crowd = arg;
	struct heap_rig *rig = &crowd->rig;
	enum side side = index % 2 ? BY_LIBRARY : BY_BPF;
	struct call call = { .value = index, .lane = index };

	if (index == 4) {
		must(eventually(__atomic_load_n(&crowd->started, __ATOMIC_RELAXED) == 4));
		must(!remove_all(rig));
		return;
	}
	for (int n = 0; call.ret != -ENOENT; n++) {
		CALL(rig, side, DRV_PUSH, .count = 5);
		CALL(rig, side, DRV_MIX, .value = n * 4 + index, .len = 500, .count = 100);
		call = CALL(rig, side, DRV_INTERN_KEY, .key = n % 1000);
		if (!n)
			__atomic_add_fetch(&crowd->started, 1, __ATOMIC_RELAXED);
	}
}

TEST(removal_under_traffic_frees_everything_and_harms_no_other_structure)
{
	for (int round = 0; round < 2; round++) {
		struct crowd crowd = {};
		struct karena_tree *other;

		heap_rig_open(&crowd.rig, 4 << 20, false, NULL);
		in_threads(5, use_or_remove, &crowd);
		ASSERT_EQ(0, heap_in_use(crowd.rig.heap));
		ASSERT_EQ(256, heap_stats_of(crowd.rig.heap).free_chunks);
		other = karena_tree__open(crowd.rig.heap, "other", NULL);
		for (__u64 key = 0; key < 5000; key++)
			ASSERT_EQ(0, karena_tree__insert(other, key, key));
		ASSERT_EQ(0, karena_structure__verify(karena_tree__structure(other)));
	}
}

/* Does the shell's @command succeed? In it, $heap is the name of @rig's. */
static bool succeeds(const struct heap_rig *rig, const char *command)
{
	must(!setenv("heap", rig->name, 1));
	return !system(command);
}

TEST(the_command_drops_one_structure_and_shows_what_is_left)
{
	KARENA_OPTS(karena_structure_opts, limit, .flags = KARENA_F_CREATE, .max_bytes = 1 << 16);
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	ASSERT_EQ(0, karena_queue__push(karena_queue__open(rig.heap, "small", &limit), 1, 1));
	CALL(&rig, BY_BPF, DRV_INTERN, .len = 5);
	ASSERT_TRUE(succeeds(&rig, "karena heap drop $heap tree"));
	ASSERT_EQ(-ENOENT, karena_tree__insert(rig.tree, 1, 1));
	ASSERT_TRUE(succeeds(&rig, "karena heap drop $heap tree 2>&1 | grep -q 'no structure'"));
	ASSERT_FALSE(succeeds(&rig, "karena heap drop $heap 2>/dev/null"));
	ASSERT_TRUE(succeeds(
		&rig,
		"karena heap show $heap --json | jq -e '.free_chunks > 50 and [.structures[] | .name, .payload // .charged] == [\"queue\", null, \"store\", 5, \"small\", 32]' >/dev/null"));
}

/* As the library of karena 0.1 opens one: with a shorter argument, and so no abilities. */
static int open_as_released(int fd, const char *name)
{
	struct karena_structure_info info = { offsetof(struct karena_structure_info, abilities) };

	strcpy(info.name, name);
	return ioctl(fd, KARENA_IOC_STRUCTURE_OPEN, &info) ? -errno : 0;
}

TEST(a_released_program_keeps_what_it_has_opened_and_gets_no_limited_queue)
{
	KARENA_OPTS(karena_structure_opts, limit, .flags = KARENA_F_CREATE, .max_bytes = 1 << 16);
	struct karena_heap_open request = { sizeof(request) };
	int fd = open(KARENA_DEVICE, O_RDWR);
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	strcpy(request.attr.name, rig.name);
	ASSERT_EQ(0, ioctl(fd, KARENA_IOC_HEAP_OPEN, &request));
	ASSERT_NE(NULL, karena_queue__open(rig.heap, "small queue", &limit));
	ASSERT_NE(NULL, karena_intern__open(rig.heap, "small store", &limit));
	ASSERT_EQ(-EPROTO, open_as_released(fd, "small queue"));
	ASSERT_EQ(0, open_as_released(fd, "small store"));
	ASSERT_EQ(0, open_as_released(fd, "queue"));
	ASSERT_EQ(0, open_as_released(fd, "queue"));

	ASSERT_EQ(-EBUSY, karena_structure__remove(karena_queue__structure(rig.queue)));
	ASSERT_NE(NULL, strstr(karena_last_error(), "statically linked"));
	ASSERT_EQ(0, karena_queue__push(rig.queue, 0, 0));
	close(fd);
	ASSERT_EQ(0, karena_structure__remove(karena_queue__structure(rig.queue)));
}

TEST_HARNESS_MAIN
