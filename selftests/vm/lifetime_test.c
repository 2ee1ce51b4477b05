// SPDX-License-Identifier: GPL-2.0
/* Objects, CPUs and the module going away under their users. */
#include <fcntl.h>
#include <kselftest_harness.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "lib/contexts_rig.h"

struct target {
	struct heap_rig rig;
	__u64 handles[3];
	__u64 interrupted;
	bool over;
};

static void call_on_whatever_is_there(struct target *t, unsigned int lane)
{
	static const enum driver_op ops[] = { DRV_PUSH, DRV_UPDATE, DRV_RESERVE };

	while (!__atomic_load_n(&t->over, __ATOMIC_RELAXED)) {
		struct call call =
			CALL(&t->rig, BY_BPF, ops[lane], lane, .len = lane == 2 ? 64 : 0,
			     .count = 200,
			     .handle = __atomic_load_n(&t->handles[lane], __ATOMIC_RELAXED) ?: 1);

		must(!call.ret || call.ret == -ENOENT || call.ret == -ENOMEM || call.ret == -1000);
		/* The object went in the middle of this very program. */
		if (call.sum && call.ret && call.ret != -ENOMEM)
			__atomic_fetch_add(&t->interrupted, 1, __ATOMIC_RELAXED);
	}
}

static void call_or_destroy(void *arg, unsigned int index)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL,
		    .config.max_size = 64);
	KARENA_OPTS(karena_heap_opts, part, .bytes = 256 << 10, .max_threads = 1);
	struct target *t = arg;
	struct bpf_object *arena;

	if (index < 3)
		return call_on_whatever_is_there(t, index);
	arena = loaded_arena(16 << 20);
	for (int round = 0; round < 30; round++) {
		struct karena_heap *heap = karena_heap__create(arena, "doomed", &part);
		struct karena_channel *channel = karena_channel__open("doomed", &opts);
		struct karena_queue *queue;
		struct karena_tree *tree;

		must(heap && channel);
		/* Both first: once the queue's handle is out, pushes fill the heap. */
		must((queue = karena_queue__open(heap, "queue", NULL)));
		must((tree = karena_tree__open(heap, "tree", NULL)));
		t->handles[0] = karena_queue__handle(queue);
		t->handles[1] = karena_tree__handle(tree);
		t->handles[2] = karena_channel__handle(channel);
		usleep(20000);
		karena_heap__close(heap);
		karena_channel__close(channel);
	}
	__atomic_store_n(&t->over, true, __ATOMIC_RELAXED);
}

TEST(objects_can_be_destroyed_while_kfuncs_use_them)
{
	struct target target = {};

	heap_rig_open(&target.rig, 256 << 10, false, NULL);
	in_threads(4, call_or_destroy, &target);
	ASSERT_GT(target.interrupted, 0);
}

#define PIN "/sys/fs/bpf/karena-lifetime"

TEST(pinned_programs_go_on_after_their_loader_with_or_without_a_heap)
{
	for (__u32 flags = 0; flags <= KARENA_F_PERSIST; flags += KARENA_F_PERSIST) {
		KARENA_OPTS(karena_heap_opts, opts, .flags = flags);
		struct heap_rig *rig = memory_shared(sizeof(*rig));
		pid_t loader = child_fork();
		struct karena_heap *heap;

		if (!loader) {
			heap_rig_open(rig, 1 << 20, true, &opts);
			_exit(bpf_link__pin(bpf_program__attach(rig->bpf->progs.on_create), PIN));
		}
		ASSERT_EQ(0, child_wait(loader));
		for (int i = 0; i < 100; i++)
			touch_a_file();
		ASSERT_EQ(0, unlink(PIN));
		heap = karena_heap__open(rig->name);
		ASSERT_EQ(!!flags, !!heap);
		if (!heap)
			continue;
		ASSERT_EQ(0, karena_heap__unlink(rig->name));
		/* The pin was a new file too. */
		ASSERT_EQ(101, karena_queue__length(karena_queue__open(heap, "queue", NULL)));
	}
}

TEST(a_cpu_that_goes_offline_strands_nothing)
{
	struct contexts_rig rig;
	pid_t maker;

	contexts_rig_open(&rig, false, -1ULL);
	ASSERT_NE(NULL, bpf_program__attach(rig.bpf->progs.on_create));
	for (int round = 0; round < 3; round++) {
		__u64 before = rig.bpf->bss->serial;
		bool freed;

		maker = child_fork();
		if (!maker)
			move_to_cpu(1);
		while (!maker)
			touch_a_file();
		ASSERT_TRUE(eventually(rig.bpf->bss->serial > before + 400));
		cpu_set_online(1, false);
		child_kill(maker);
		freed = eventually(!karena_epoch__pending(rig.heap));
		heap_in_use(rig.heap);
		cpu_set_online(1, true);
		ASSERT_TRUE(freed);
	}
	contexts_rig_audit(&rig);
}

static bool unload(void)
{
	return !syscall(SYS_delete_module, "karena", O_NONBLOCK);
}

TEST(the_module_loads_and_unloads_100_times_with_lasting_objects_left_in_it)
{
	KARENA_OPTS(karena_channel_opts, channel,
		    .flags = KARENA_F_CREATE | KARENA_F_EXCL | KARENA_F_PERSIST,
		    .config = { .capacity = 2, .max_size = 8 });
	KARENA_OPTS(karena_heap_opts, heap, .flags = KARENA_F_PERSIST);
	const char *path = getenv("KARENA_MODULE");
	struct heap_rig rig;
	struct stat device;

	ASSERT_EQ(0, stat(KARENA_DEVICE, &device));
	for (int round = 0; round < 100; round++) {
		int module = open(path ?: "", O_RDONLY);

		ASSERT_GE(module, 0);
		if (round % 50 == 1) {
			heap_rig_open(&rig, 1 << 20, false, &heap);
			ASSERT_EQ(-ENOMEM, CALL(&rig, BY_BPF, DRV_PUSH, .count = 33000).ret);
			heap_rig_close(&rig);
		}
		if (round % 10 == 1) {
			struct karena_channel *left = karena_channel__open("left", &channel);

			ASSERT_NE(NULL, left);
			ASSERT_FALSE(unload());
			karena_channel__close(left);
		}
		ASSERT_TRUE(eventually(unload()));
		ASSERT_EQ(0, syscall(SYS_finit_module, module, "", 0));
		ASSERT_EQ(0, chmod(KARENA_DEVICE, device.st_mode));
		close(module);
	}
}

TEST_HARNESS_MAIN
