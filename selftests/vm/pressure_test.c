// SPDX-License-Identifier: GPL-2.0
/* Making a heap where memory is full of page cache, where it is short, and being killed at it. */
#include <fcntl.h>
#include <karena.h>
#include <kselftest_harness.h>

#include "lib/cgroup.h"
#include "lib/task.h"
#include "pressure.skel.h"
#include "upgrade.h"
#include "upgrade1.skel.h"

#define MIB (1L << 20)

FIXTURE(made)
{
	struct upgrade1_bpf *bpf;
	int file;
};

FIXTURE_VARIANT(made)
{
	bool after_load;
};

FIXTURE_VARIANT_ADD(made, before_the_load){ false };
FIXTURE_VARIANT_ADD(made, after_the_load){ true };

/* Not in /tmp, whose pages cannot be reclaimed. */
static int sparse_file(void)
{
	char path[] = "pressure-XXXXXX";
	int fd = mkstemp(path);

	must(fd >= 0 && !ftruncate(fd, 1L << 40) && !unlink(path));
	return fd;
}

static void cache_more(int file, long bytes)
{
	static char buffer[MIB];

	for (long done = 0; done < bytes; done += MIB)
		must(read(file, buffer, MIB) == MIB);
}

FIXTURE_SETUP(made)
{
	self->file = sparse_file();
	ASSERT_NE(NULL, self->bpf = upgrade1_bpf__open());
	bpf_program__set_autoload(self->bpf->progs.on_event, false);
	bpf_map__set_max_entries(self->bpf->maps.karena_arena, 512 * MIB / getpagesize());
}

FIXTURE_TEARDOWN(made)
{
	close(self->file);
}

/* In the process that is to make the heap. */
#define PREPARE() must(!variant->after_load || !upgrade1_bpf__load(self->bpf))
#define CREATE(bytes) create(self->bpf->obj, variant->after_load, bytes)

static struct karena_heap *create(struct bpf_object *object, bool after_load, long bytes)
{
	KARENA_OPTS(karena_heap_opts, opts, .bytes = bytes);

	if (after_load)
		return karena_heap__create(object, "pressed", &opts);
	return karena_heap__open_for(object, "pressed", &opts);
}

TEST_F(made, in_a_cgroup_that_is_full_of_page_cache)
{
	pid_t child;

	cgroup_make("48M");
	child = child_fork();
	if (!child) {
		cgroup_enter();
		PREPARE();
		cache_more(self->file, 56 * MIB);
		must(cgroup_bytes() > 44 * MIB && cgroup_file_bytes() > 32 * MIB);
		must(CREATE(24 * MIB));
		_exit(0);
	}
	EXPECT_EQ(0, child_wait(child));
	cgroup_remove();
}

TEST_F(made, too_large_for_its_cgroup_is_refused_and_leaves_nothing)
{
	pid_t child;

	cgroup_make("32M");
	child = child_fork();
	if (!child) {
		cgroup_enter();
		PREPARE();
		must(!CREATE(64 * MIB) && errno == ENOMEM && strstr(karena_last_error(), "cgroup"));
		must(eventually(cgroup_bytes() < 16 * MIB));
		must(CREATE(4 * MIB));
		_exit(0);
	}
	EXPECT_EQ(0, child_wait(child));
	cgroup_remove();
}

TEST_F(made, in_small_batches_between_which_it_can_be_killed)
{
	struct pressure_bpf *watch = pressure_bpf__open_and_load();
	pid_t child;

	ASSERT_NE(NULL, watch);
	ASSERT_EQ(0, pressure_bpf__attach(watch));
	watch->bss->kill_at = 48 * MIB / getpagesize();
	child = child_fork();
	if (!child) {
		PREPARE();
		watch->bss->creator = getpid();
		CREATE(512 * MIB);
		_exit(0);
	}
	ASSERT_EQ(128 + SIGKILL, child_wait(child));
	ASSERT_LT(watch->bss->pages, 2 * watch->bss->kill_at);
	ASSERT_EQ(variant->after_load ? KARENA_ROOM_BYTES / getpagesize() : 0,
		  watch->bss->largest_batch);
	ASSERT_EQ(NULL, karena_heap__open("pressed"));
}

static long meminfo(const char *key)
{
	return number_in_file("/proc/meminfo", key) << 10;
}

/* What is free, less what the kernel keeps for itself. */
static long free_to_take(void)
{
	return meminfo("MemFree:") - (number_in_file("/proc/sys/vm/min_free_kbytes", "") << 10);
}

TEST(heaps_are_made_on_a_machine_that_is_full_of_page_cache)
{
	struct upgrade1_bpf *loaded = upgrade1_bpf__open(), *opened = upgrade1_bpf__open();
	long bytes = 64 * MIB, hog = free_to_take() - 5 * bytes;
	int file = sparse_file();
	void *memory;

	bpf_map__set_max_entries(loaded->maps.karena_arena, bytes / getpagesize());
	ASSERT_EQ(0, upgrade1_bpf__load(loaded));
	/* This only makes the machine small enough to fill quickly. */
	memory = mmap(NULL, hog, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	madvise(memory, hog, MADV_HUGEPAGE);
	ASSERT_EQ(0, madvise(memory, hog, MADV_POPULATE_WRITE));

	for (int after_load = 0; after_load < 2; after_load++) {
		for (int i = 0; i < 1000 && free_to_take() > bytes * 3 / 4; i++)
			cache_more(file, 4 * MIB);
		ASSERT_LT(free_to_take(), bytes);
		ASSERT_GT(meminfo("\nCached:"), 2 * bytes);
		ASSERT_NE(NULL, create(after_load ? loaded->obj : opened->obj, after_load, bytes))
		TH_LOG("%s", karena_last_error());
		ASSERT_EQ(0, karena_heap__unlink("pressed"));
	}
}

TEST_HARNESS_MAIN
