// SPDX-License-Identifier: GPL-2.0
/* Processes that pin pages, live in time namespaces or have 32 bits. */

/* Implicit padding would give an ioctl's argument another layout in a 32-bit process. */
#pragma GCC diagnostic push
#pragma GCC diagnostic error "-Wpadded"
#include <karena/channel_abi.h>
#include <karena/heap_abi.h>
#pragma GCC diagnostic pop

#include <kselftest_harness.h>
#include <fcntl.h>
#include <linux/io_uring.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#include "lib/channel_user.h"
#include "lib/heap_rig.h"

/* As a buffer of io_uring, which keeps it after munmap(). 0 or a negative errno. */
static int pin_page(void *address)
{
	struct iovec page = { address, getpagesize() };
	struct io_uring_params params = {};
	int ring = syscall(SYS_io_uring_setup, 2, &params), err = 0;

	must(ring >= 0);
	if (syscall(SYS_io_uring_register, ring, IORING_REGISTER_BUFFERS, &page, 1))
		err = -errno;
	close(ring);
	return err;
}

TEST(of_all_writable_pages_only_a_subscribers_cannot_be_pinned)
{
	struct karena_channel *channel = CHANNEL();
	int mappings = 0, refused = 0, memory = open("/proc/self/mem", O_RDONLY);
	char line[256], *start, *end;
	struct heap_rig rig;
	FILE *maps;

	ASSERT_NE(NULL, SUBSCRIBER(channel));
	ASSERT_EQ(0, send_payload(karena_publisher__new(channel, NULL), 0, 0, 64));
	heap_rig_open(&rig, 1 << 20, false, NULL);
	ASSERT_EQ(0, pin_page(memory_shared(getpagesize())));

	maps = fopen("/proc/self/maps", "r");
	while (fgets(line, sizeof(line), maps)) {
		__u64 word;
		int err;

		if (!strstr(line, " rw-s ") || !strstr(line, KARENA_DEVICE))
			continue;
		ASSERT_EQ(2, sscanf(line, "%p-%p", &start, &end));
		err = end - start == getpagesize() ? -EFAULT : 0;
		refused += !!err;
		ASSERT_EQ(err, pin_page(start));
		ASSERT_EQ(err, pin_page(end - getpagesize()));
		/* A debugger can still look. */
		((__u64 *)end)[-1] = ++mappings;
		ASSERT_EQ(sizeof(word), pread(memory, &word, sizeof(word), (long)end - 8));
		ASSERT_EQ(mappings, word);
	}
	ASSERT_EQ(3, mappings);
	ASSERT_EQ(1, refused);
}

TEST(a_reservation_takes_direct_io_and_a_block_can_be_spliced)
{
	char *room = karena_publisher__reserve(karena_publisher__new(CHANNEL(), NULL), 16384);
	char *aligned = room + (-(unsigned long)room & 4095);
	struct heap_rig rig;
	int ends[2];

	ASSERT_EQ(4096, read(open("/proc/self/exe", O_RDONLY | O_DIRECT), aligned, 4096));
	ASSERT_EQ(0, memcmp(aligned, "\177ELF", 4));

	heap_rig_open(&rig, 1 << 20, false, NULL);
	ASSERT_EQ(0, pipe(ends));
	ASSERT_EQ(64,
		  vmsplice(ends[1], &(struct iovec){ karena_heap__alloc(rig.heap, 64), 64 }, 1, 0));
}

TEST(a_view_can_still_be_sent_on_without_a_copy)
{
	struct karena_channel *channel = CHANNEL();
	struct karena_subscriber *subscriber = SUBSCRIBER(channel, .views = 1);
	struct karena_message message;
	char got[8] = {};
	int ends[2];

	ASSERT_EQ(0, pipe(ends));
	ASSERT_EQ(0, karena_publisher__publish(karena_publisher__new(channel, NULL), "hello", 5));
	ASSERT_EQ(0, karena_subscriber__view(subscriber, &message, 0));
	ASSERT_EQ(5, vmsplice(ends[1], &(struct iovec){ (void *)message.data, message.len }, 1, 0));
	ASSERT_EQ(5, read(ends[0], got, sizeof(got)));
	ASSERT_STREQ("hello", got);
}

#define TIMEOUT_MS 100

/* Has the time-out passed since *@start? A later one would end the test by its own. */
static bool took_its_time(double *start)
{
	double then = *start;

	*start = seconds_now();
	return *start - then >= TIMEOUT_MS / 1e3;
}

static void time_out_in_each_way(void)
{
	KARENA_OPTS(karena_channel_opts, waiting, .wait_ms = TIMEOUT_MS);
	struct karena_subscriber *subscriber = SUBSCRIBER(CHANNEL(.max_size = 8));
	struct karena_consumer *consumer;
	struct tally tally = {};
	struct heap_rig rig;
	double start;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	consumer = karena_consumer__open(rig.queue);
	start = seconds_now();
	must(take_payload(subscriber, false, TIMEOUT_MS, &tally) == -EAGAIN);
	must(took_its_time(&start));
	must(karena_consumer__wait(consumer, TIMEOUT_MS) < 0 && took_its_time(&start));
	must(!karena_channel__open("absent", &waiting) && took_its_time(&start));
	must(!system("karena sub absent --timeout 0.1 2>/dev/null; [ $? = 1 ]"));
	must(took_its_time(&start));
}

FIXTURE(clock){};

FIXTURE_VARIANT(clock)
{
	const char *offsets;
};

FIXTURE_VARIANT_ADD(clock, ahead){ "monotonic 1000000 0\nboottime 2000000 0\n" };
FIXTURE_VARIANT_ADD(clock, behind){ "monotonic -2 500000000\n" };

FIXTURE_SETUP(clock)
{
	int fd;

	ASSERT_EQ(0, unshare(CLONE_NEWTIME));
	fd = open("/proc/self/timens_offsets", O_WRONLY);
	ASSERT_GT(write(fd, variant->offsets, strlen(variant->offsets)), 0);
}

FIXTURE_TEARDOWN(clock)
{
}

TEST_F_TIMEOUT(clock, timeouts_last_as_long_in_a_time_namespace, 60)
{
	pid_t child = child_fork();

	if (!child) {
		time_out_in_each_way();
		_exit(0);
	}
	ASSERT_EQ(0, child_wait(child));
}

/* Only here can a 64-bit program make a 32-bit system call. */
#ifdef __x86_64__
static int ioctl32(int fd, unsigned int cmd, const void *arg, size_t size, void *result)
{
	void *low = mmap(NULL, size, PROT_READ | PROT_WRITE,
			 MAP_PRIVATE | MAP_ANONYMOUS | MAP_32BIT, -1, 0);
	int ret = 54; /* ioctl, on i386 */

	must(low != MAP_FAILED);
	memcpy(low, arg, size);
	asm volatile("int $0x80"
		     : "+a"(ret)
		     : "b"(fd), "c"(cmd), "d"(low)
		     : "memory", "r8", "r9", "r10", "r11");
	memcpy(result, low, size);
	return ret;
}

TEST(a_32_bit_caller_creates_a_channel_and_reads_its_geometry)
{
	KARENA_OPTS(karena_channel_open, request, .config = { .capacity = 64, .budget = 1 << 20 },
		    .attr = { "narrow", KARENA_F_CREATE | KARENA_F_EXCL, 0600 });
	KARENA_OPTS(karena_channel_info, narrow);
	KARENA_OPTS(karena_channel_info, wide);
	int fd = open(KARENA_DEVICE, O_RDWR);

	ASSERT_EQ(0, ioctl32(fd, KARENA_IOC_CHANNEL_OPEN, &request, sizeof(request), &request));
	ASSERT_EQ(0, ioctl32(fd, KARENA_IOC_CHANNEL_INFO, &narrow, sizeof(narrow), &narrow));
	ASSERT_EQ(0, ioctl(fd, KARENA_IOC_CHANNEL_INFO, &wide));
	ASSERT_EQ(64, narrow.geometry.config.capacity);
	ASSERT_EQ(0, memcmp(&narrow, &wide, sizeof(wide)));
}
#endif

TEST_HARNESS_MAIN
