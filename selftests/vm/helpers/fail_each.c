// SPDX-License-Identifier: GPL-2.0
/*
 * For a kernel with fault injection: fail each allocation of each set-up path in turn.
 * The call must fail cleanly or succeed; kmemleak and rmmod then look for leaks.
 */
#include <fcntl.h>
#include <glob.h>
#include <kselftest_harness.h>
#include <sys/ioctl.h>

#include "lib/heap_rig.h"

#define SLAB "/sys/kernel/debug/failslab/"
#define PAGES "/sys/kernel/debug/fail_page_alloc/"

static struct heap_rig rig;
static struct karena_channel *channel;
static __u8 *unused_arena;

static void write_setting(const char *path, const char *value)
{
	int fd = open(path, O_WRONLY);

	must(fd >= 0 && write(fd, value, 1) == 1 && !close(fd));
}

/* kmemleak prints under its own lock when its allocations fail, which lockdep reports. */
static void spare_kmemleak(void)
{
	glob_t caches;

	must(!glob("/sys/kernel/slab/*/failslab", 0, NULL, &caches));
	for (size_t i = 0; i < caches.gl_pathc; i++)
		write_setting(caches.gl_pathv[i],
			      strstr(caches.gl_pathv[i], "kmemleak") ? "0" : "1");
	globfree(&caches);
	write_setting(SLAB "cache-filter", "Y");
}

/* @set_up returns whether it succeeded, and undoes what it did. */
static void fail_each(struct __test_metadata *_metadata, bool (*set_up)(void))
{
	int control = open("/proc/thread-self/fail-nth", O_RDWR), failures = 0;
	bool spared = false;

	ASSERT_GE(control, 0);
	for (int nth = 1; !spared; nth++) {
		char left[16] = "";
		bool succeeded;

		ASSERT_GT(dprintf(control, "%d", nth), 0);
		succeeded = set_up();
		/* A fault that the set-up did not reach may hit either of these calls. */
		spared = pread(control, left, sizeof(left) - 1, 0) < 0 || atoi(left);
		ASSERT_TRUE(write(control, "0", 1) == 1 || write(control, "0", 1) == 1);
		failures += !succeeded;
		ASSERT_TRUE(succeeded || (!spared && *karena_last_error()));
	}
	TH_LOG("%d faults made it fail", failures);
	ASSERT_GT(failures, 0);
}

FIXTURE(set_up){};

FIXTURE_SETUP(set_up)
{
	KARENA_OPTS(karena_heap_opts, part, .bytes = 1 << 20, .max_structures = 256);
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE);

	write_setting(SLAB "ignore-gfp-wait", "N");
	write_setting(SLAB "verbose", "0");
	write_setting(PAGES "ignore-gfp-wait", "N");
	write_setting(PAGES "ignore-gfp-highmem", "N");
	write_setting(PAGES "min-order", "0");
	write_setting(PAGES "verbose", "0");
	write_setting("/sys/kernel/debug/fail_usercopy/verbose", "0");
	spare_kmemleak();
	heap_rig_open(&rig, 64 << 20, false, &part);
	unused_arena = bpf_map__initial_value(
		bpf_object__find_map_by_name(loaded_arena(256 << 20), "own_arena"), &(size_t){ 0 });
	ASSERT_NE(NULL, channel = karena_channel__open("fail", &opts));
}

FIXTURE_TEARDOWN(set_up)
{
	EXPECT_EQ(1000, CALL(&rig, BY_BPF, DRV_INSERT, .count = 1000, .step = 1).sum);
}

/* By the ioctl, since the library's calls also create an arena or load a program. */
static bool create_heap(void)
{
	struct karena_heap_open request = {
		.size = sizeof(request),
		.attr = { "fail", KARENA_F_CREATE | KARENA_F_EXCL },
		.geometry = { .max_threads = 1, .max_structures = 1 },
		.address = (__u64)unused_arena,
		.bytes = KARENA_HEAP_MIN_SIZE,
	};
	int fd = open(KARENA_DEVICE, O_RDWR);
	int err = ioctl(fd, KARENA_IOC_HEAP_OPEN, &request);

	/* Even after a failure, a heap may have been made that still has its pages. */
	unused_arena += KARENA_HEAP_MIN_SIZE;
	close(fd);
	return !err;
}

static bool use_heap(void)
{
	static int serial;
	struct karena_heap *heap = karena_heap__open(rig.name);
	struct karena_consumer *consumer = NULL;
	struct karena_queue *queue = NULL;
	char name[16];

	snprintf(name, sizeof(name), "%d", serial++);
	if (heap && !karena_epoch__register(heap))
		queue = karena_queue__open(heap, name, NULL);
	if (queue)
		consumer = karena_consumer__open(queue);
	karena_consumer__close(consumer);
	karena_heap__close(heap);
	return consumer;
}

static bool create_channel(void)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL,
		    .config = { 2, 8, 4096, .max_publishers = 1, .max_subscribers = 1,
				.max_views = 1 });
	struct karena_channel *made = karena_channel__open("fail-new", &opts);

	karena_channel__close(made);
	return made;
}

static bool use_channel(void)
{
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	struct karena_subscriber *subscriber = karena_subscriber__new(channel, NULL);

	karena_publisher__free(publisher);
	karena_subscriber__free(subscriber);
	return publisher && subscriber;
}

TEST_F(set_up, of_a_heap)
{
	fail_each(_metadata, create_heap);
}

TEST_F(set_up, of_a_heaps_user_thread_structure_and_consumer)
{
	fail_each(_metadata, use_heap);
}

TEST_F(set_up, of_a_channel)
{
	fail_each(_metadata, create_channel);
}

TEST_F(set_up, of_a_publisher_and_a_subscriber)
{
	KARENA_OPTS(karena_channel_stats, stats);

	fail_each(_metadata, use_channel);
	ASSERT_EQ(0, karena_channel__stats(channel, &stats));
	ASSERT_EQ(0, stats.publishers + stats.subscribers);
}

TEST_HARNESS_MAIN
