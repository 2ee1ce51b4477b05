// SPDX-License-Identifier: GPL-2.0
/* Heaps through the real module: set-up, rights, lifetime, and refusals. */
#include <fcntl.h>
#include <karena/heap_layout.h>
#include <pthread.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "both_sides.h"
#include "heap.skel.h"

TEST_F(by, blocks_are_aligned_and_bad_frees_are_refused)
{
	__s64 block = DO(DRV_ALLOC, .len = 1).ret;

	ASSERT_GT(block, 0);
	ASSERT_EQ(0, block % 16);
	ASSERT_EQ(-EINVAL, DO(DRV_ALLOC, .len = 0).ret);
	ASSERT_EQ(-EMSGSIZE, DO(DRV_ALLOC, .len = KARENA_ALLOC_MAX + 1).ret);
	ASSERT_EQ(-EMSGSIZE, DO(DRV_ALLOC, .len = -1).ret);
	ASSERT_EQ(-ENOMEM, DO(DRV_ALLOC, .len = KARENA_ALLOC_MAX, .count = 64).ret);
	ASSERT_GE(heap_stats_of(self->rig.heap).alloc_failures, 4);
	ASSERT_EQ(-EINVAL, DO(DRV_FREE, .key = 0).ret);
	ASSERT_EQ(-EINVAL, DO(DRV_FREE, .key = block + 8).ret);
	ASSERT_EQ(-EINVAL, DO(DRV_FREE, .key = block + (1 << 20)).ret);
	ASSERT_EQ(0, CALL(&self->rig, !variant->side, DRV_FREE, .key = block).ret);
	ASSERT_EQ(-EINVAL, DO(DRV_FREE, .key = block).ret);
}

TEST_F(by, results_fit_an_older_or_a_newer_structure)
{
	__u8 *buffer = heap_rig_buffer(&self->rig, 0);
	__u64 queue = karena_queue__handle(self->rig.queue);

	for (__u32 len = 8; len < 400; len += 200) {
		memset(buffer, 0xff, 400);
		ASSERT_EQ(0, DO(DRV_STATS, .handle = queue, .len = len).ret);
		ASSERT_EQ(KARENA_KIND_QUEUE, ((struct karena_stats *)buffer)->kind);
		ASSERT_EQ(0, buffer[len - 1]);
		ASSERT_EQ(0xff, buffer[len]);
	}
	ASSERT_EQ(-EINVAL, DO(DRV_STATS, .handle = queue, .len = 3).ret);
}

TEST(stale_handles_and_wrong_kinds_get_their_own_errors)
{
	struct heap_rig rig, gone;
	__u64 stale[3];

	heap_rig_open(&gone, 1 << 20, false, NULL);
	stale[0] = gone.bpf->bss->heap;
	stale[1] = gone.bpf->bss->queue;
	stale[2] = gone.bpf->bss->tree;
	heap_rig_close(&gone);
	/* It takes the same places in the table of handles. */
	heap_rig_open(&rig, 1 << 20, false, NULL);

	for (enum driver_op op = DRV_PUSH; op <= DRV_HEAP_STATS; op++) {
		__u64 wrong = op < DRV_ALLOC ? rig.bpf->bss->heap : rig.bpf->bss->tree;

		for (int i = 0; i < 3; i++)
			ASSERT_EQ(-ENOENT,
				  CALL(&rig, BY_BPF, op, .len = 16, .handle = stale[i]).ret);
		ASSERT_EQ(-ENOENT, CALL(&rig, BY_BPF, op, .len = 16, .handle = -1ULL).ret);
		ASSERT_EQ(-EINVAL, CALL(&rig, BY_BPF, op, .len = 16, .handle = wrong).ret);
	}
	for (__u64 small = 1; small < 2 * KARENA_MAX_HANDLES; small += KARENA_MAX_HANDLES / 4)
		for (int near = -8; near < 0; near++)
			ASSERT_EQ(-ENOENT, CALL(&rig, BY_BPF, DRV_PUSH,
						.handle = (small + near) % KARENA_MAX_HANDLES ?: 1)
						   .ret);
}

TEST(structures_are_found_by_name_and_kind)
{
	KARENA_OPTS(karena_heap_opts, opts, .max_structures = 4);
	KARENA_OPTS(karena_structure_opts, existing);
	KARENA_OPTS(karena_structure_opts, fresh, .flags = KARENA_F_CREATE | KARENA_F_EXCL);
	KARENA_OPTS(karena_structure_opts, limited, .flags = KARENA_F_CREATE, .max_bytes = 1 << 16);
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, &opts);
	ASSERT_EQ(rig.tree, karena_tree__open(rig.heap, "tree", &existing));
	ASSERT_FAILS(ENOENT, "none of that name", karena_tree__open(rig.heap, "elm", &existing));
	ASSERT_FAILS(EEXIST, "taken", karena_tree__open(rig.heap, "tree", &fresh));
	ASSERT_FAILS(EINVAL, "another kind", karena_queue__open(rig.heap, "tree", NULL));
	ASSERT_FAILS(EINVAL, "another max_bytes", karena_intern__open(rig.heap, "store", &limited));
	limited.max_bytes--;
	ASSERT_FAILS(EINVAL, "at least 64 KiB", karena_tree__open(rig.heap, "elm", &limited));
	ASSERT_FAILS(EINVAL, "empty", karena_tree__open(rig.heap, "", NULL));
	ASSERT_NE(NULL, karena_tree__open(rig.heap, "elm", &fresh));
	ASSERT_FAILS(ENOSPC, "max_structures", karena_tree__open(rig.heap, "oak", NULL));
	ASSERT_STREQ("elm", karena_structure__info(karena_heap__structure(rig.heap, 3))->name);
	ASSERT_EQ(NULL, karena_heap__structure(rig.heap, 4));
}

/* Exits with 0 if it could use the heap, at another address than @other's; else with errno. */
static int try_as(uid_t uid, struct heap_rig *other)
{
	pid_t child = child_fork();
	struct karena_heap *heap;
	size_t size;

	if (child)
		return child_wait(child);
	become_user(uid);
	must(karena_heap__unlink(other->name) == -EPERM);
	heap = karena_heap__open(other->name);
	if (!heap)
		_exit(errno);
	must(heap_header_of(heap, &size) != heap_header_of(other->heap, &size));
	must(heap_header_of(heap, &size)->magic == KARENA_HEAP_MAGIC);
	_exit(-karena_tree__insert(karena_tree__open(heap, "tree", NULL), uid, 5));
}

TEST(another_process_attaches_anywhere_if_it_may_write)
{
	KARENA_OPTS(karena_heap_opts, opts, .flags = KARENA_F_GID, .mode = 0664, .gid = 1234);
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, &opts);
	ASSERT_EQ(EACCES, try_as(NOBODY, &rig));
	ASSERT_EQ(0, try_as(1234, &rig));
	ASSERT_EQ(5, CALL(&rig, BY_BPF, DRV_LOOKUP, .key = 1234).value);
}

TEST(an_agent_that_drops_its_rights_keeps_working)
{
	struct karena_pair pair;
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, true, NULL);
	ASSERT_NE(NULL, bpf_program__attach(rig.bpf->progs.on_create));
	become_user(NOBODY);
	ASSERT_EQ(0, mknod("/tmp/karena-dropped", S_IFREG, 0));
	ASSERT_EQ(0, unlink("/tmp/karena-dropped"));
	ASSERT_EQ(0, karena_consumer__pop(karena_consumer__open(rig.queue), &pair));
	ASSERT_EQ(getpid(), pair.key);
	ASSERT_EQ(0, karena_tree__insert(karena_tree__open(rig.heap, "later", NULL), 1, 1));
}

TEST(a_persistent_heap_outlives_its_loader_and_another_does_not)
{
	for (__u32 flags = 0; flags <= KARENA_F_PERSIST; flags += KARENA_F_PERSIST) {
		KARENA_OPTS(karena_heap_opts, opts, .flags = flags);
		struct heap_rig *rig = memory_shared(sizeof(*rig));
		pid_t loader = child_fork();
		struct karena_heap *heap;

		if (!loader) {
			heap_rig_open(rig, 1 << 20, false, &opts);
			CALL(rig, BY_BPF, DRV_PUSH, .count = 7);
			_exit(CALL(rig, BY_BPF, DRV_INSERT, .count = 9, .step = 1).ret);
		}
		ASSERT_EQ(0, child_wait(loader));
		heap = karena_heap__open(rig->name);
		ASSERT_EQ(!!flags, !!heap);
		if (!heap)
			continue;
		ASSERT_EQ(0, karena_heap__unlink(rig->name));
		ASSERT_FAILS(ENOENT, "none of that name", karena_heap__open(rig->name));
		ASSERT_EQ(7, karena_queue__length(karena_queue__open(heap, "queue", NULL)));
		ASSERT_EQ(0, karena_tree__lookup(karena_tree__open(heap, "tree", NULL), 8, NULL));
	}
}

TEST(a_child_that_cannot_open_the_device_still_gives_back_its_slot_when_killed)
{
	KARENA_OPTS(karena_heap_opts, opts, .max_threads = 2);
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, &opts);
	for (int i = 0; i < 5; i++) {
		pid_t child = child_fork();

		if (!child) {
			must(!chroot("/proc/self/fdinfo"));
			become_user(NOBODY);
			must(!karena_heap__open(rig.name));
			must(!karena_tree__insert(rig.tree, i, 0));
			raise(SIGKILL);
		}
		ASSERT_EQ(128 + SIGKILL, child_wait(child));
	}
}

static void *close_while_cancelled(void *heap)
{
	must(!karena_epoch__register(heap) && !pthread_cancel(pthread_self()));
	karena_heap__close(heap);
	return NULL;
}

TEST(a_cancelled_thread_leaves_the_library_usable)
{
	struct heap_rig rig;
	pthread_t thread;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	ASSERT_EQ(0, pthread_create(&thread, NULL, close_while_cancelled,
				    karena_heap__open(rig.name)));
	ASSERT_EQ(0, pthread_join(thread, NULL));
	ASSERT_NE(NULL, karena_heap__open(rig.name));
}

static void take_slot(void *rig, unsigned int index)
{
	must(!karena_epoch__register(((struct heap_rig *)rig)->heap));
}

static void find_no_slot(void *arg, unsigned int index)
{
	struct heap_rig *rig = arg;

	must(karena_queue__push(rig->queue, 0, 0) == -EUSERS);
	must(strstr(karena_last_error(), "max_threads"));
}

TEST(a_threads_slot_returns_when_it_ends)
{
	KARENA_OPTS(karena_heap_opts, opts, .max_threads = 1);
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, &opts);
	for (int i = 0; i < 3; i++)
		in_threads(1, take_slot, &rig);
	ASSERT_EQ(0, karena_epoch__register(rig.heap));
	in_threads(1, find_no_slot, &rig);
	ASSERT_EQ(1, stats_of(karena_queue__structure(rig.queue)).dropped.contended);
	ASSERT_EQ(0, karena_epoch__unregister(rig.heap));
	in_threads(1, take_slot, &rig);
}

FIXTURE(own)
{
	struct heap_bpf *bpf;
	struct karena_heap *heap;
};

FIXTURE_SETUP(own)
{
	ASSERT_NE(NULL, self->bpf = heap_bpf__open_and_load());
	program_run(self->bpf->progs.fill_globals, NULL, 0);
	ASSERT_NE(NULL, self->heap = karena_heap__create(self->bpf->obj, "own", NULL));
	self->bpf->bss->address = karena_heap__geometry(self->heap)->arena_address;
	self->bpf->bss->bytes = karena_heap__geometry(self->heap)->bytes;
	self->bpf->bss->page_size = getpagesize();
}

FIXTURE_TEARDOWN(own)
{
	karena_heap__close(self->heap);
	heap_bpf__destroy(self->bpf);
}

TEST_F(own, the_heap_is_the_arena_less_its_globals)
{
	__u64 *block, *last = NULL;

	ASSERT_EQ((77 * getpagesize() - 8000) & -getpagesize(), self->bpf->bss->bytes);
	while ((block = karena_heap__alloc(self->heap, 1000)))
		last = memset(block, 0x55, 1000);
	program_run(self->bpf->progs.count_good_globals, NULL, 0);
	ASSERT_EQ(1000, self->bpf->bss->word);

	/* The __arena pointer, the arena's mapping and ours are the same bytes. */
	self->bpf->bss->address = karena_heap__address(self->heap, last);
	program_run(self->bpf->progs.swap_word, NULL, 0);
	ASSERT_EQ(0x5555555555555555, self->bpf->bss->word);
	ASSERT_EQ(1000, *last);
	ASSERT_EQ(1000, *(__u64 *)self->bpf->bss->address);
}

TEST_F(own, programs_find_it_by_name)
{
	struct karena_tree *tree = karena_tree__open(self->heap, "tree", NULL);
	const __s64 expected[] = { karena_heap__handle(self->heap),
				   karena_tree__handle(tree),
				   KARENA_KIND_TREE,
				   -ENOENT,
				   -ENOENT,
				   -ENOENT };

	program_run(self->bpf->progs.find_by_name, NULL, 0);
	ASSERT_EQ(0, memcmp(expected, self->bpf->bss->found, sizeof(expected)));
}

TEST_F(own, freeing_the_arenas_pages_harms_nothing)
{
	struct karena_tree *tree = karena_tree__open(self->heap, "tree", NULL);
	__u64 handle = karena_tree__handle(tree);
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	ASSERT_EQ(1000,
		  CALL(&rig, BY_BPF, DRV_INSERT, .handle = handle, .count = 1000, .step = 1).sum);
	program_run(self->bpf->progs.free_pages, NULL, 0);
	/* These are new pages now. */
	memset((void *)self->bpf->bss->address, 0xff, self->bpf->bss->bytes);
	ASSERT_EQ(1000,
		  CALL(&rig, BY_BPF, DRV_INSERT, .handle = handle, .count = 2000, .step = 1).sum);
	ASSERT_EQ(0, karena_structure__verify(karena_tree__structure(tree)));
	ASSERT_EQ(0, karena_tree__lookup(tree, 1999, NULL));
}

TEST_F(own, only_free_pages_of_a_mapped_arena_can_be_staged)
{
	struct heap_bpf__bss *bss = self->bpf->bss;
	struct bpf_program *stage = self->bpf->progs.stage_arena;
	__u64 address = bss->address;

	bss->stage_fd = open(KARENA_DEVICE, O_RDWR);
	ASSERT_EQ(-EBADF, program_run(stage, NULL, 0));
	ASSERT_EQ(0, ioctl(bss->stage_fd, KARENA_IOC_HEAP_STAGE));
	ASSERT_EQ(-EINVAL, program_run(self->bpf->progs.stage_array, NULL, 0));
	ASSERT_EQ(-EBUSY, program_run(stage, NULL, 0));
	bss->bytes = 100 * getpagesize();
	ASSERT_EQ(-EFAULT, program_run(stage, NULL, 0));
	bss->address = (__u64)memory_shared(bss->bytes);
	ASSERT_EQ(-EFAULT, program_run(stage, NULL, 0));
	bss->address = address + 8;
	ASSERT_EQ(-EINVAL, program_run(stage, NULL, 0));
	bss->address = address;
	bss->bytes = KARENA_HEAP_MIN_SIZE - getpagesize();
	ASSERT_EQ(-EINVAL, program_run(stage, NULL, 0));
}

TEST_F(own, creation_says_what_is_wrong)
{
	KARENA_OPTS(karena_heap_opts, small, .bytes = 4096);
	KARENA_OPTS(karena_heap_opts, crowded, .max_threads = 5000);
	struct bpf_object *object = self->bpf->obj;
	char name[KARENA_NAME_SIZE + 1] = {};

	ASSERT_FAILS(EEXIST, "taken", karena_heap__create(object, "own", NULL));
	ASSERT_FAILS(ENOMEM, "in use", karena_heap__create(object, "second", NULL));
	ASSERT_FAILS(EINVAL, "the least is", karena_heap__create(object, "second", &small));
	ASSERT_FAILS(EINVAL, "max_threads", karena_heap__create(object, "second", &crowded));
	ASSERT_FAILS(EINVAL, "load the object",
		     karena_heap__create(heap_bpf__open()->obj, "second", NULL));
	ASSERT_FAILS(ENAMETOOLONG, "127",
		     karena_heap__create(object, memset(name, 'n', KARENA_NAME_SIZE), NULL));
}

TEST(a_loader_that_has_dropped_its_capabilities_still_makes_its_heap)
{
	struct bpf_object *object = loaded_arena(1 << 20);
	struct karena_heap *heap;

	become_user(NOBODY);
	ASSERT_NE(NULL, heap = karena_heap__create(object, "dropped", NULL));
	ASSERT_EQ(0, karena_tree__insert(karena_tree__open(heap, "tree", NULL), 1, 1));
	ASSERT_LE(0, karena_heap__arena_fd(heap));
}

TEST(a_heap_goes_around_pages_that_the_program_has)
{
	KARENA_OPTS(karena_heap_opts, opts, .bytes = 4 << 20);
	struct heap_bpf *bpf = heap_bpf__open();
	struct karena_heap *heap;
	__u64 start, taken;

	bpf_map__set_max_entries(bpf->maps.own_arena, (8 << 20) / getpagesize());
	ASSERT_EQ(0, heap_bpf__load(bpf));
	start = (__u64)bpf->arena;
	bpf->bss->bytes = bpf->bss->page_size = getpagesize();
	bpf->bss->address = taken = start + (5 << 19);
	program_run(bpf->progs.alloc_pages, NULL, 0);
	ASSERT_EQ(taken, bpf->bss->address);

	ASSERT_NE(NULL, heap = karena_heap__create(bpf->obj, "around", &opts));
	ASSERT_GT(karena_heap__geometry(heap)->arena_address, taken);
	/* The range that was too short is free again. */
	bpf->bss->address = start + (1 << 20);
	program_run(bpf->progs.alloc_pages, NULL, 0);
	ASSERT_EQ(start + (1 << 20), bpf->bss->address);
}

static int error_of(int ret)
{
	return ret < 0 ? errno : 0;
}

TEST_F(own, bad_ioctls_get_the_right_errno)
{
	struct {
		struct karena_heap_open open;
		__u64 later;
	} arg = { { sizeof(arg), .attr.name = "own" }, 1 };
	struct karena_heap_index index = { sizeof(index) };
	int fd = open(KARENA_DEVICE, O_RDWR);

	ASSERT_EQ(ENOTTY, error_of(ioctl(fd, KARENA_IO(0xff), &arg)));
	ASSERT_EQ(ENOTTY, error_of(ioctl(fd, KARENA_IOC_THREAD_ADD, &index)));
	ASSERT_EQ(MAP_FAILED, mmap(NULL, 4096, PROT_READ, MAP_SHARED, fd, 0));
	ASSERT_EQ(EBADF, error_of(ioctl(fd, KARENA_IOC_QUEUE_CONSUME, &index)));
	ASSERT_EQ(EFAULT, error_of(ioctl(fd, KARENA_IOC_HEAP_OPEN, NULL)));
	ASSERT_EQ(E2BIG, error_of(ioctl(fd, KARENA_IOC_HEAP_OPEN, &arg)));
	arg.open.size = 8;
	ASSERT_EQ(EINVAL, error_of(ioctl(fd, KARENA_IOC_HEAP_OPEN, &arg)));
	arg.open.size = sizeof(arg);
	arg.later = 0;
	arg.open.attr.flags = 1 << 20;
	ASSERT_EQ(EINVAL, error_of(ioctl(fd, KARENA_IOC_HEAP_OPEN, &arg)));
	arg.open.attr.flags = KARENA_F_CREATE | KARENA_F_EXCL;
	ASSERT_EQ(EBADF, error_of(ioctl(fd, KARENA_IOC_HEAP_OPEN, &arg)));
	arg.open.attr.flags = 0;
	ASSERT_EQ(0, ioctl(fd, KARENA_IOC_HEAP_OPEN, &arg));

	ASSERT_EQ(ENOTTY, error_of(ioctl(fd, KARENA_IOC_HEAP_OPEN, &arg)));
	ASSERT_EQ(EINVAL, error_of(ioctl(fd, KARENA_IOC_QUEUE_WAKE, &index)));
	/* A slot of the module's, and then one of another file's. */
	ASSERT_EQ(EINVAL, error_of(ioctl(fd, KARENA_IOC_THREAD_REMOVE, &index)));
	ASSERT_EQ(0, karena_epoch__register(self->heap));
	index.index = arg.open.geometry.kernel_slots;
	ASSERT_EQ(EINVAL, error_of(ioctl(fd, KARENA_IOC_THREAD_REMOVE, &index)));
	ASSERT_EQ(MAP_FAILED, mmap(NULL, 1 << 30, PROT_READ, MAP_SHARED, fd, 0));
	ASSERT_EQ(MAP_FAILED, mmap(NULL, 4096, PROT_READ, MAP_PRIVATE, fd, 0));
}

TEST(rmmod_is_refused_while_a_program_uses_the_module)
{
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	karena_heap__close(rig.heap);
	ASSERT_EQ(EWOULDBLOCK, error_of(syscall(SYS_delete_module, "karena", O_NONBLOCK)));
}

TEST_HARNESS_MAIN
