// SPDX-License-Identifier: GPL-2.0
/* Making and reopening a heap in an arena of its own, and what programs can do with that arena. */
#include <bpf/bpf.h>
#include <fcntl.h>
#include <karena.h>
#include <kselftest_harness.h>
#include <sys/ioctl.h>

#include "arena.skel.h"
#include "heap.skel.h"
#include "lib/task.h"
#include "pointers_arena.skel.h"
#include "pointers_arena_whole.skel.h"
#include "pointers_heap.skel.h"
#include "pointers_heap_cast.skel.h"

#define MIB (1 << 20)

static struct karena_heap *heap_of_size(const char *name, __u64 bytes, __u32 flags)
{
	KARENA_OPTS(karena_heap_opts, opts, .flags = flags, .bytes = bytes, .mode = 0666);

	return karena_heap__open_or_create(name, &opts);
}

static struct karena_arena_info arena_info_of(const struct karena_heap *heap)
{
	KARENA_OPTS(karena_arena_info, info);

	must(!karena_heap__arena_info(heap, &info));
	return info;
}

static bool map_exists(__u32 id)
{
	int fd = bpf_map_get_fd_by_id(id);

	return fd >= 0 && !close(fd);
}

TEST(a_heap_needs_no_object_and_keeps_its_arena_until_it_goes)
{
	struct karena_heap *heap = heap_of_size("bare", MIB + 1, 0);
	struct bpf_map_info map = {};
	__u32 size = sizeof(map);
	int fd;

	ASSERT_NE(NULL, heap);
	ASSERT_EQ(MIB + getpagesize(), karena_heap__geometry(heap)->bytes);
	ASSERT_EQ(0, karena_tree__insert(karena_tree__open(heap, "tree", NULL), 1, 2));
	ASSERT_LE(0, fd = karena_heap__arena_fd(heap));
	ASSERT_EQ(FD_CLOEXEC, fcntl(fd, F_GETFD));
	ASSERT_EQ(0, bpf_map_get_info_by_fd(fd, &map, &size));
	ASSERT_EQ(BPF_MAP_TYPE_ARENA, map.type);
	ASSERT_EQ(MIB / getpagesize() + 1, map.max_entries);
	ASSERT_EQ(map.id, arena_info_of(heap).id);
	close(fd);
	ASSERT_TRUE(map_exists(map.id));
	karena_heap__close(heap);
	ASSERT_TRUE(eventually(!map_exists(map.id)));
}

TEST(reopening_says_which_option_differs)
{
	KARENA_OPTS(karena_heap_opts, threads, .max_threads = 3);
	struct karena_heap *heap = heap_of_size("twice", MIB, 0);

	ASSERT_NE(NULL, heap);
	ASSERT_EQ(karena_heap__handle(heap), karena_heap__handle(heap_of_size("twice", MIB, 0)));
	ASSERT_NE(NULL, karena_heap__open_or_create("twice", NULL));
	ASSERT_FAILS(EINVAL, "bytes 1048576, not 2097152", heap_of_size("twice", 2 * MIB, 0));
	ASSERT_FAILS(EINVAL, "max_threads 256, not 3",
		     karena_heap__open_or_create("twice", &threads));
	ASSERT_FAILS(EINVAL, "KARENA_F_PERSIST", heap_of_size("twice", MIB, KARENA_F_PERSIST));
	ASSERT_FAILS(EEXIST, "taken", heap_of_size("twice", MIB, KARENA_F_EXCL));
}

TEST(creation_says_what_is_wrong)
{
	ASSERT_FAILS(EINVAL, "needs a size", karena_heap__open_or_create("bad", NULL));
	ASSERT_FAILS(EINVAL, "the least is", heap_of_size("bad", KARENA_HEAP_MIN_SIZE - 1, 0));
	ASSERT_FAILS(EINVAL, "the most", heap_of_size("bad", KARENA_HEAP_MAX_SIZE + 1, 0));
	ASSERT_FAILS(EINVAL, "the most", heap_of_size("bad", -1ULL, 0));
	ASSERT_FAILS(EINVAL, "as flags", heap_of_size("bad", MIB, 1U << 31));
	ASSERT_FAILS(EINVAL, "empty", heap_of_size("", MIB, 0));
	ASSERT_FAILS(EINVAL, "no BPF object", karena_heap__open_for(NULL, "bad", NULL));
	become_user(NOBODY);
	ASSERT_FAILS(EPERM, "CAP_BPF", heap_of_size("bad", MIB, 0));
}

static void open_raced(void *handles, unsigned int index)
{
	struct karena_heap *heap = heap_of_size("raced", MIB, 0);

	must(heap);
	((__u64 *)handles)[index] = karena_heap__handle(heap);
}

TEST(loaders_that_start_together_get_one_heap)
{
	__u64 handles[4];

	in_threads(4, open_raced, handles);
	for (int i = 1; i < 4; i++)
		ASSERT_EQ(handles[0], handles[i]);
}

static int create_at(const void *address, __u64 bytes, const char *name)
{
	struct karena_heap_open request = {
		.size = sizeof(request),
		.attr.flags = KARENA_F_CREATE | KARENA_F_EXCL,
		.address = (__u64)address,
		.bytes = bytes,
	};

	strcpy(request.attr.name, name);
	return ioctl(open(KARENA_DEVICE, O_RDWR), KARENA_IOC_HEAP_OPEN, &request) ? errno : 0;
}

static __u8 *mapped(int fd, int protection)
{
	void *base = mmap(NULL, MIB, protection, MAP_SHARED, fd, 0);

	must(base != MAP_FAILED);
	return base;
}

static int arena_new(__u32 flags)
{
	LIBBPF_OPTS(bpf_map_create_opts, opts, .map_flags = BPF_F_MMAPABLE | flags);

	return bpf_map_create(BPF_MAP_TYPE_ARENA, NULL, 0, 0, MIB / getpagesize(), &opts);
}

TEST(the_module_takes_only_unused_pages_of_a_writable_arena)
{
	LIBBPF_OPTS(bpf_map_create_opts, opts, .map_flags = BPF_F_MMAPABLE);
	int array = bpf_map_create(BPF_MAP_TYPE_ARRAY, NULL, 4, 8, MIB / 8, &opts);
	int rw = PROT_READ | PROT_WRITE, namesake = memfd_create("bpf-map", 0);
	__u8 *arena = mapped(arena_new(0), rw);

	ASSERT_EQ(0, ftruncate(namesake, MIB));
	ASSERT_EQ(EFAULT, create_at(NULL, MIB, "raw"));
	ASSERT_EQ(EFAULT, create_at(memory_shared(MIB), MIB, "raw"));
	ASSERT_EQ(EFAULT, create_at(mapped(namesake, rw), MIB, "raw"));
	ASSERT_EQ(EFAULT, create_at(mapped(array, rw), MIB, "raw"));
	ASSERT_EQ(EFAULT, create_at(mapped(arena_new(0), PROT_READ), MIB, "raw"));
	ASSERT_EQ(EFAULT, create_at(mapped(arena_new(BPF_F_SEGV_ON_FAULT), rw), MIB, "raw"));
	ASSERT_EQ(EFAULT, create_at(arena + getpagesize(), MIB, "raw"));
	ASSERT_EQ(EINVAL, create_at(arena + 8, MIB / 2, "raw"));
	ASSERT_EQ(EINVAL, create_at(arena, 0, "raw"));
	ASSERT_EQ(0, create_at(arena, MIB / 2, "raw"));
	ASSERT_EQ(EBUSY, create_at(arena + MIB / 4, MIB / 2, "overlapping"));
	ASSERT_EQ(0, create_at(arena + MIB / 2, MIB / 2, "beside"));
}

/* Whoever may open a heap gets its arena, and can keep that after the heap has gone. */
TEST(an_arena_alone_gives_no_right_to_create_a_heap)
{
	int fd = arena_new(0);

	ASSERT_LE(0, fd);
	become_user(NOBODY);
	ASSERT_EQ(EPERM, create_at(mapped(fd, PROT_READ | PROT_WRITE), MIB, "unprivileged"));
}

FIXTURE(object)
{
	struct arena_bpf *bpf;
	struct karena_heap *heap;
	__u64 *cell;
};

FIXTURE_SETUP(object)
{
	KARENA_OPTS(karena_heap_opts, opts, .mode = 0666);

	ASSERT_NE(NULL, self->bpf = arena_bpf__open());
	ASSERT_NE(NULL, self->heap = karena_heap__open_for(self->bpf->obj, "object", &opts));
	ASSERT_EQ(0, arena_bpf__load(self->bpf));
	ASSERT_NE(NULL, self->cell = karena_heap__alloc(self->heap, 32));
	memset(self->cell, 0xff, 32);
	self->bpf->bss->heap = karena_heap__handle(self->heap);
	self->bpf->bss->address = karena_heap__address(self->heap, self->cell);
}

FIXTURE_TEARDOWN(object)
{
	karena_heap__close(self->heap);
	arena_bpf__destroy(self->bpf);
}

TEST_F(object, adjacent_fields_can_be_cleared_through_a_pointer)
{
	program_run(self->bpf->progs.clear_two_fields, NULL, 0);
	ASSERT_EQ(0, memcmp(self->cell, (__u64[]){ 0, 0, -1, -1 }, 32));
	program_run(self->bpf->progs.clear_all, NULL, 0);
	ASSERT_EQ(0, memcmp(self->cell, (__u64[]){ 0, 0, 0, 0 }, 32));
}

TEST_F(object, a_pointer_turns_back_into_its_address)
{
	struct arena_bpf__bss *bss = self->bpf->bss;

	ASSERT_EQ(0, program_run(self->bpf->progs.link_to_itself, NULL, 0));
	ASSERT_EQ(self->cell, karena_heap__pointer(self->heap, self->cell[3], 32));
	ASSERT_EQ(bss->address, bss->whole);
	bss->whole = 0;
	ASSERT_EQ(0, program_run(self->bpf->progs.free_by_pointer, NULL, 0));
	ASSERT_EQ(bss->address, bss->whole);
}

TEST_F(object, a_stored_pointer_can_be_freed_and_retired)
{
	for (__u32 retire = 0; retire < 2; retire++) {
		struct bpf_program *release = self->bpf->progs.release_stored_pointer;
		__u64 *cell = karena_heap__alloc(self->heap, 32);

		self->bpf->bss->address = karena_heap__address(self->heap, cell);
		ASSERT_EQ(0, program_run(self->bpf->progs.link_to_itself, NULL, 0));
		ASSERT_EQ((__u32)self->bpf->bss->address, cell[3]);
		ASSERT_EQ(0, program_run(release, &retire, sizeof(retire)));
		ASSERT_EQ(-EINVAL, karena_heap__free(self->heap, cell));
	}
}

TEST_F(object, globals_start_as_declared_and_last_beside_the_heap)
{
	struct arena_bpf *later = arena_bpf__open();
	void *block;

	ASSERT_EQ(MIB, karena_heap__geometry(self->heap)->bytes);
	ASSERT_EQ(42, program_run(self->bpf->progs.count, NULL, 0));
	while ((block = karena_heap__alloc(self->heap, 1000)))
		memset(block, 0x55, 1000);
	ASSERT_NE(NULL, karena_heap__open_for(later->obj, "object", NULL));
	ASSERT_EQ(0, arena_bpf__load(later));
	ASSERT_EQ(43, program_run(later->progs.count, NULL, 0));
}

TEST_F(object, other_globals_are_refused)
{
	ASSERT_FAILS(EXDEV, "globals",
		     karena_heap__open_for(heap_bpf__open()->obj, "object", NULL));
	ASSERT_NE(NULL, heap_of_size("bare", MIB, 0));
	ASSERT_FAILS(EXDEV, "globals", karena_heap__open_for(arena_bpf__open()->obj, "bare", NULL));
}

TEST_F(object, the_heaps_mode_gives_no_right_to_the_rest_of_its_arena)
{
	ASSERT_NE(NULL, heap_of_size("bare", MIB, 0));
	become_user(NOBODY);
	ASSERT_LE(0, karena_heap__arena_fd(karena_heap__open("bare")));
	ASSERT_EQ(-EPERM, karena_heap__arena_fd(karena_heap__open("object")));
}

TEST(an_arena_of_the_programs_own_keeps_its_free_pages)
{
	KARENA_OPTS(karena_heap_opts, opts, .bytes = KARENA_HEAP_MIN_SIZE);
	struct heap_bpf *bpf = heap_bpf__open();
	struct karena_heap *heap = karena_heap__open_for(bpf->obj, "own", &opts);
	__u64 start;

	ASSERT_NE(NULL, heap);
	ASSERT_EQ(0, heap_bpf__load(bpf));
	start = karena_heap__geometry(heap)->arena_address;
	bpf->bss->page_size = getpagesize();
	bpf->bss->bytes = 60 * getpagesize();
	program_run(bpf->progs.alloc_pages, NULL, 0);
	ASSERT_EQ(start + KARENA_HEAP_MIN_SIZE, bpf->bss->address);
}

/* Is a pointer that @object stores the whole address, and not just its low half? Closes it. */
static bool stores_whole(struct bpf_object *object, __u64 *address)
{
	struct karena_heap *heap = karena_heap__open_for(object, "pointers", NULL);
	__u64 *link = karena_heap__alloc(heap, sizeof(*link));
	bool whole;

	*address = karena_heap__address(heap, link);
	must(*address >> 32 && !bpf_object__load(object));
	program_run(bpf_object__find_program_by_name(object, "link_to_itself"), NULL, 0);
	whole = *link == karena_heap__address(heap, link);
	must(whole || *link == (__u32)karena_heap__address(heap, link));
	karena_heap__close(heap);
	bpf_object__close(object);
	return whole;
}

#define STORES_WHOLE(name)                                   \
	({                                                   \
		struct name##_bpf *bpf = name##_bpf__open(); \
		stores_whole(bpf->obj, &bpf->bss->address);  \
	})

TEST(the_arenas_macro_chooses_the_kind_of_pointer_unless_another_does)
{
	ASSERT_TRUE(STORES_WHOLE(pointers_heap));
	ASSERT_FALSE(STORES_WHOLE(pointers_heap_cast));
	ASSERT_FALSE(STORES_WHOLE(pointers_arena));
	ASSERT_TRUE(STORES_WHOLE(pointers_arena_whole));
}

static __u32 form_of(struct karena_tree *tree)
{
	return karena_structure__info(karena_tree__structure(tree))->form;
}

TEST(trees_are_classic_by_default_only_in_a_heap_of_a_loaded_object)
{
	struct heap_bpf *bpf = heap_bpf__open_and_load();
	struct karena_heap *heap;

	ASSERT_NE(NULL, karena_heap__create(bpf->obj, "loaded", NULL));
	heap = karena_heap__open("loaded");
	ASSERT_EQ(KARENA_TREE_CLASSIC, form_of(karena_tree__open(heap, "a", NULL)));
	ASSERT_EQ(KARENA_TREE_FAST, form_of(karena_tree__open_v2(heap, "b", NULL)));
	ASSERT_EQ(KARENA_TREE_FAST, form_of(karena_tree__open(heap, "b", NULL)));
	heap = heap_of_size("unloaded", MIB, 0);
	ASSERT_EQ(KARENA_TREE_FAST, form_of(karena_tree__open(heap, "a", NULL)));
}

TEST_HARNESS_MAIN
