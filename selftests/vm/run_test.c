// SPDX-License-Identifier: GPL-2.0
/* The ioctls by which the module works on structures. The Go tests try each operation. */
#include <kselftest_harness.h>
#include <sys/mman.h>

#include "lib/heap_rig.h"
#include "lib/run_rig.h"
#include "lib/traced_producer.h"

struct item {
	__u64 len, key, value;
};

FIXTURE(run)
{
	struct heap_rig rig;
	struct karena_structure *queue, *tree;
	struct karena_consumer *consumer;
	int fd, seat;
};

FIXTURE_SETUP(run)
{
	heap_rig_open(&self->rig, 4 << 20, false, NULL);
	self->queue = karena_queue__structure(self->rig.queue);
	self->tree = karena_tree__structure(self->rig.tree);
	self->fd = heap_file(self->rig.name);
	ASSERT_NE(NULL, self->consumer = karena_consumer__open(self->rig.queue));
	self->seat = karena_consumer__fd(self->consumer);
}

FIXTURE_TEARDOWN(run)
{
}

#define RUN(structure, ...) run_on(self->fd, structure, &(struct karena_run){ .op = __VA_ARGS__ })

TEST_F(run, reaches_only_the_structures_of_its_files_heap)
{
	struct heap_rig other;

	heap_rig_open(&other, 1 << 20, false, NULL);
	ASSERT_EQ(0, RUN(self->tree, KARENA_OP_TREE_INSERT));
	ASSERT_EQ(-ENOENT, RUN(karena_tree__structure(other.tree), KARENA_OP_TREE_INSERT));
	ASSERT_EQ(-EINVAL, RUN(self->queue, KARENA_OP_TREE_INSERT));
	ASSERT_EQ(-EINVAL, RUN(self->tree, KARENA_OP_TREE_INSERT, .key.high = 1));
	ASSERT_EQ(-EINVAL, RUN(self->tree, KARENA_OP_TREE_INSERT, .flags = 1));
	ASSERT_EQ(-EINVAL, RUN(self->tree, KARENA_OP_INTERN_READ + 1));
	ASSERT_EQ(-ENOTTY, fetch(self->fd, 0, NULL, 0));
	self->fd = self->seat;
	ASSERT_EQ(-ENOTTY, RUN(self->tree, KARENA_OP_TREE_LOOKUP));
	ASSERT_EQ(0, karena_tree__count(other.tree));
}

TEST_F(run, takes_nothing_that_it_cannot_hand_over)
{
	struct karena_run *frozen = memory_shared(sizeof(*frozen));
	struct item items[2];

	frozen->op = KARENA_OP_TREE_POP_MIN;
	ASSERT_EQ(0, run_on(self->fd, self->tree, frozen));
	ASSERT_EQ(0, mprotect(frozen, sizeof(*frozen), PROT_READ));
	ASSERT_EQ(0, karena_tree__insert(self->rig.tree, 1, 1));
	ASSERT_EQ(-EFAULT, ioctl_result(self->fd, KARENA_IOC_STRUCTURE_RUN, frozen));
	ASSERT_EQ(-EFAULT, RUN(self->tree, KARENA_OP_TREE_POP_BELOW, .key.low = 9,
			       .buffer = (uintptr_t)frozen, .buffer_size = 16));
	ASSERT_EQ(1, karena_tree__count(self->rig.tree));

	for (int key = 0; key < 3; key++)
		ASSERT_EQ(0, karena_queue__push(self->rig.queue, key, 0));
	ASSERT_EQ(-EFAULT, fetch(self->seat, 0, frozen, sizeof(items)));
	ASSERT_EQ(-EMSGSIZE, fetch(self->seat, 0, items, sizeof(*items) - 1));
	ASSERT_EQ(-EINVAL, fetch(self->seat, 1, items, sizeof(items)));
	ASSERT_EQ(2, fetch(self->seat, 0, items, sizeof(items)));
	ASSERT_EQ(-EINVAL, fetch(self->seat, 3, items, sizeof(items)));
	/* The same count a second time pops no more. */
	for (int i = 0; i < 2; i++) {
		ASSERT_EQ(2, fetch(self->seat, 1, items, sizeof(items)));
		ASSERT_TRUE(items[0].len == 16 && items[0].key == 1 && items[1].key == 2);
	}
	ASSERT_EQ(-EINVAL, fetch(self->seat, 0, items, sizeof(items)));
	ASSERT_EQ(2, karena_queue__length(self->rig.queue));
}

TEST_F(run, a_fetch_mends_the_break_of_a_dead_producer_far_from_the_head)
{
	pid_t producer = fork_traced_producer(self->rig.queue);
	struct item items[4];

	ASSERT_EQ(1, fetch(self->seat, 0, items, sizeof(items)));
	while (fetch(self->seat, 1, items, sizeof(items)) == -EAGAIN)
		step_traced_producer(producer);
	ASSERT_EQ(3000, CALL(&self->rig, BY_BPF, DRV_PUSH, .key = 2, .count = 3000, .step = 1).sum);
	ASSERT_EQ(-EBUSY, fetch(self->seat, 1, items, sizeof(items)));
	child_kill(producer);
	ASSERT_EQ(0, karena_consumer__wait(self->consumer, 20000));
	ASSERT_EQ(4, fetch(self->seat, 1, items, sizeof(items)));
	for (int i = 0; i < 4; i++)
		ASSERT_EQ(i + 1, items[i].key);
}

struct race {
	int fd;
	struct karena_structure *victim;
	__u64 calls;
};

/* The successor takes the freed blocks at once, so a call that is late would spoil it. */
static void use_or_remove(void *arg, unsigned int index)
{
	struct race *race = arg;
	struct karena_run run = { .op = KARENA_OP_TREE_ADD };
	int err;

	if (!index) {
		must(eventually(__atomic_load_n(&race->calls, __ATOMIC_RELAXED) > 300));
		must(!karena_structure__remove(race->victim));
		return;
	}
	while (!(err = run_on(race->fd, race->victim, &run))) {
		must(run.result >= 0);
		run.key.low = __atomic_fetch_add(&race->calls, 1, __ATOMIC_RELAXED) % 500;
	}
	must(err == -ENOENT);
}

TEST_F(run, a_removal_under_running_calls_leaves_nothing_behind)
{
	__u64 before = heap_in_use(self->rig.heap);

	for (int round = 0; round < 10; round++) {
		struct karena_tree *tree = karena_tree__open(self->rig.heap, "victim", NULL);

		in_threads(4, use_or_remove,
			   &(struct race){ self->fd, karena_tree__structure(tree) });
		ASSERT_EQ(before, heap_in_use(self->rig.heap));
	}
}

TEST_HARNESS_MAIN
