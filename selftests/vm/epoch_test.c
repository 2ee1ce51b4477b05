// SPDX-License-Identifier: GPL-2.0
/* Reclamation through the real module. */
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>

#include "both_sides.h"
#include "epoch.skel.h"

TEST_F(by, a_retired_block_waits_for_the_section_and_a_poll)
{
	struct karena_heap_stats *stats = heap_rig_buffer(&self->rig, 0);
	__u64 baseline = heap_in_use(self->rig.heap), epoch = DO(DRV_EPOCH).ret;
	__s64 block = DO(DRV_ALLOC, .len = 100).ret;
	struct karena_guard outer, inner;

	ASSERT_GT(block, 0);
	ASSERT_EQ(0, karena_epoch__enter(self->rig.heap, &outer));
	ASSERT_EQ(0, karena_epoch__enter(self->rig.heap, &inner));
	ASSERT_EQ(0, karena_epoch__protect(&inner));
	ASSERT_EQ(0, DO(DRV_RETIRE, .key = block).ret);
	ASSERT_EQ(-EINVAL, DO(DRV_RETIRE, .key = block).ret);
	karena_epoch__exit(&inner);
	ASSERT_EQ(-EBUSY, karena_epoch__unregister(self->rig.heap));
	for (int i = 0; i < 10; i++) {
		ASSERT_EQ(0, DO(DRV_POLL).ret);
		ASSERT_EQ(baseline + 128, heap_in_use(self->rig.heap));
	}
	ASSERT_EQ(1, DO(DRV_PENDING).ret);
	ASSERT_GT(DO(DRV_EPOCH).ret, epoch + 10);
	ASSERT_EQ(-EAGAIN, karena_epoch__protect(&outer));
	karena_epoch__exit(&outer);

	ASSERT_EQ(baseline, heap_in_use(self->rig.heap));
	ASSERT_EQ(0, DO(DRV_HEAP_STATS, .len = sizeof(*stats)).ret);
	ASSERT_EQ(0, stats->pending);
	ASSERT_EQ(1 << 20, stats->capacity);
}

TEST(an_idle_cpu_strands_nothing)
{
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	for (int cpu = 0; cpu < 4; cpu++) {
		move_to_cpu(cpu);
		/* Fewer than make it poll by itself. */
		ASSERT_EQ(10, CALL(&rig, BY_BPF, DRV_UPDATE, .count = 10).sum);
	}
	ASSERT_TRUE(eventually(!karena_epoch__pending(rig.heap)));
}

TEST(a_thread_that_goes_idle_after_many_sections_strands_nothing)
{
	struct karena_guard guard;
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	for (int round = 0; round < 3; round++) {
		__s64 block = CALL(&rig, BY_BPF, DRV_ALLOC, .len = 100).ret;

		for (int i = 0; i < 1000; i++) {
			ASSERT_EQ(0, karena_epoch__enter(rig.heap, &guard));
			karena_epoch__exit(&guard);
		}
		ASSERT_EQ(0, CALL(&rig, BY_BPF, DRV_RETIRE, .key = block).ret);
		ASSERT_TRUE(eventually(!karena_epoch__pending(rig.heap)));
	}
}

TEST(a_stopped_reader_holds_a_bounded_amount_is_named_and_is_cleared_by_a_kill)
{
	struct karena_stall *stall;
	struct karena_guard guard;
	struct heap_rig rig;
	__u64 baseline;
	pid_t reader;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	stall = heap_rig_buffer(&rig, 0);
	ASSERT_EQ(1000, CALL(&rig, BY_BPF, DRV_INSERT, .count = 1000, .step = 1).sum);
	baseline = heap_in_use(rig.heap);
	reader = child_fork();
	if (!reader) {
		must(!karena_epoch__enter(rig.heap, &guard));
		/* What it has retired itself must come back too. */
		must(!karena_tree__update(rig.tree, 0, 1, 0));
		raise(SIGSTOP);
	}
	child_wait_stopped(reader);
	ASSERT_EQ(-ENOENT, CALL(&rig, BY_LIBRARY, DRV_STALL).ret);

	/* These retire 60 times what the heap holds. */
	for (int round = 0; round < 200; round++) {
		ASSERT_EQ(1000, CALL(&rig, round % 2, DRV_UPDATE, .count = 1000, .step = 1).sum);
		ASSERT_LT(karena_epoch__pending(rig.heap), 3000);
	}
	/* At least each leaf that there was. */
	ASSERT_GE(karena_epoch__pending(rig.heap), 1000 / 16);
	for (enum side side = BY_BPF; side <= BY_LIBRARY; side++) {
		int next = CALL(&rig, side, DRV_STALL).ret;

		ASSERT_GT(next, 0);
		ASSERT_EQ(reader, stall->pid);
		ASSERT_EQ(0, stall->flags);
		ASSERT_GT(stall->epochs, 2000);
		ASSERT_EQ(-ENOENT, CALL(&rig, side, DRV_STALL, .key = next).ret);
		stall->pid = 0;
	}

	child_kill(reader);
	ASSERT_EQ(-ENOENT, CALL(&rig, BY_LIBRARY, DRV_STALL).ret);
	ASSERT_EQ(baseline, heap_in_use(rig.heap));
}

FIXTURE(own)
{
	struct epoch_bpf *bpf;
	struct karena_heap *heap;
};

FIXTURE_SETUP(own)
{
	KARENA_OPTS(karena_heap_opts, opts, .retire_threshold = 1, .stall_threshold = 5);

	ASSERT_NE(NULL, self->bpf = epoch_bpf__open_and_load());
	ASSERT_NE(NULL, self->heap = karena_heap__create(self->bpf->obj, "epoch", &opts));
	self->bpf->bss->heap = karena_heap__handle(self->heap);
}

FIXTURE_TEARDOWN(own)
{
	karena_heap__unlink("epoch");
	karena_heap__close(self->heap);
	epoch_bpf__destroy(self->bpf);
}

static void churn(void *bpf, unsigned int index)
{
	program_run(((struct epoch_bpf *)bpf)->progs.churn, NULL, 0);
}

TEST_F(own, a_programs_own_stack_loses_and_leaks_nothing)
{
	in_threads(6, churn, self->bpf);
	ASSERT_EQ(0, self->bpf->bss->failures);
	ASSERT_EQ(0, self->bpf->bss->top);
	ASSERT_GT(self->bpf->bss->pushed, 0);
	ASSERT_EQ(self->bpf->bss->pushed, self->bpf->bss->popped);
	ASSERT_EQ(0, heap_in_use(self->heap));
}

/* A child whose program sleeps in its section, on a page that never comes. */
static pid_t fork_sleeper(struct epoch_bpf *bpf)
{
	pid_t child = child_fork();

	if (!child) {
		void *page = mmap(NULL, 1, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
		struct uffdio_register range = { { (__u64)page, getpagesize() },
						 UFFDIO_REGISTER_MODE_MISSING };
		struct uffdio_api api = { UFFD_API };
		int faults = syscall(SYS_userfaultfd, 0);

		must(!ioctl(faults, UFFDIO_API, &api) && !ioctl(faults, UFFDIO_REGISTER, &range));
		_exit(program_run(bpf->progs.sleep_in_section, &page, sizeof(page)));
	}
	return child;
}

TEST_F(own, sleeping_programs_are_named_and_can_use_up_the_guards)
{
	__u32 guards = karena_heap__geometry(self->heap)->guards;
	pid_t *sleepers = calloc(guards, sizeof(*sleepers));
	struct karena_stall stall;

	for (__u32 i = 0; i < guards; i++) {
		sleepers[i] = fork_sleeper(self->bpf);
		ASSERT_TRUE(eventually(self->bpf->bss->guards_taken > i));
		if (i)
			continue;
		for (int n = 0; n < 5; n++)
			ASSERT_EQ(0, karena_epoch__retire(self->heap,
							  karena_heap__alloc(self->heap, 1)));
		ASSERT_TRUE(eventually(karena_epoch__poll(self->heap) >= 0 &&
				       karena_epoch__stall(self->heap, 0, &stall) > 0));
		ASSERT_EQ(sleepers[0], stall.pid);
		ASSERT_EQ(KARENA_STALL_BPF, stall.flags);
	}
	ASSERT_EQ(1, child_wait(fork_sleeper(self->bpf)));
	ASSERT_EQ(1, heap_stats_of(self->heap).guard_failures);
	for (__u32 i = 0; i < guards; i++)
		child_kill(sleepers[i]);
	ASSERT_EQ(0, heap_in_use(self->heap));
}

TEST(the_verifier_refuses_misuse)
{
	ASSERT_TRUE(is_refused(epoch_bpf__open()->obj, "leaks_guard", "Unreleased reference",
			       "reference leak"));
	ASSERT_TRUE(is_refused(epoch_bpf__open()->obj, "uses_guard_after_exit", "arg#0", "R1"));
	ASSERT_TRUE(is_refused(epoch_bpf__open()->obj, "passes_null_result", "Possibly NULL",
			       "may be NULL"));
	ASSERT_TRUE(is_refused(epoch_bpf__open()->obj, "verifies_without_sleeping",
			       "must be sleepable", "sleepable kfunc"));
	ASSERT_TRUE(is_refused(epoch_bpf__open()->obj, "stages_from_a_hook", "is not allowed",
			       "not allowed"));
}

TEST_HARNESS_MAIN
