// SPDX-License-Identifier: GPL-2.0
/* Sleeping on a channel. */
#include <kselftest_harness.h>
#include <fcntl.h>
#include <linux/io_uring.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/timerfd.h>

#include "lib/channel_user.h"
#include "lib/heap_rig.h"

#define TRIPS 500

static void watch(int epoll, int fd, __u32 trigger)
{
	struct epoll_event event = { EPOLLIN | trigger, { .fd = fd } };

	must(!epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event));
}

/* It sleeps in epoll beside a timer, and its partner, which answers from BPF, in receive. */
static void ping_pong(struct __test_metadata *_metadata, __u32 trigger)
{
	struct karena_channel *there = CHANNEL(), *back = CHANNEL();
	struct karena_subscriber *pings = SUBSCRIBER(there), *pongs = SUBSCRIBER(back);
	struct karena_publisher *publisher = karena_publisher__new(there, NULL);
	const struct itimerspec every_10_ms = { { 0, 10000000 }, { 0, 1 } };
	int epoll = epoll_create1(0), timer = timerfd_create(CLOCK_MONOTONIC, 0);
	struct karena_message message;
	__u64 number = 0, got, ticks = 0;
	pid_t partner = child_fork();
	double end = seconds_now() + 60;

	if (!partner) {
		struct heap_rig rig;

		heap_rig_open(&rig, 1 << 20, false, NULL);
		for (int n = 0; n < TRIPS; n++) {
			must(!karena_subscriber__receive(pings, &got, sizeof(got), &message, -1));
			CALL(&rig, BY_BPF, DRV_PUBLISH, .key = got, .len = 8,
			     .handle = karena_channel__handle(back));
		}
		_exit(0);
	}
	ASSERT_EQ(0, timerfd_settime(timer, 0, &every_10_ms, NULL));
	watch(epoll, timer, trigger);
	watch(epoll, karena_subscriber__fd(pongs), trigger);
	ASSERT_EQ(0, karena_publisher__publish(publisher, &number, sizeof(number)));
	while (number < TRIPS) {
		struct epoll_event event;

		ASSERT_EQ(1, epoll_wait(epoll, &event, 1, -1));
		ASSERT_TRUE(seconds_now() < end);
		if (event.data.fd == timer)
			ticks += read(timer, &got, sizeof(got)) > 0;
		while (event.data.fd != timer &&
		       !karena_subscriber__receive(pongs, &got, sizeof(got), &message, 0)) {
			ASSERT_EQ(number++, got);
			ASSERT_EQ(0, karena_publisher__publish(publisher, &number, sizeof(number)));
		}
	}
	ASSERT_GT(ticks, 0);
	ASSERT_EQ(0, child_wait(partner));
}

TEST(ping_pong_never_stalls_level_or_edge)
{
	ping_pong(_metadata, 0);
	ping_pong(_metadata, EPOLLET);
}

static long sleeps(void)
{
	struct rusage usage;

	getrusage(RUSAGE_THREAD, &usage);
	return usage.ru_nvcsw;
}

TEST(an_idle_subscriber_sleeps_once_and_a_busy_one_is_never_woken)
{
	struct karena_channel *channel = CHANNEL();
	struct karena_subscriber *subscriber = SUBSCRIBER(channel, .batch = 8, .max_delay_us = 100);
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	struct tally tally = {};
	long before;

	for (__u64 n = 0; n < 1000; n++) {
		ASSERT_EQ(0, send_payload(publisher, 0, n, 64));
		ASSERT_EQ(0, take_payload(subscriber, false, -1, &tally));
	}
	ASSERT_EQ(-EAGAIN, take_payload(subscriber, false, 1, &tally));
	before = sleeps();
	ASSERT_EQ(-EAGAIN, take_payload(subscriber, false, 300, &tally));
	ASSERT_EQ(before + 1, sleeps());
	ASSERT_EQ(0, channel_stats_of(channel).wakeups);
}

TEST(a_batch_wakes_when_it_is_full_and_a_lone_message_still_arrives)
{
	struct karena_channel *channel = CHANNEL();
	struct karena_subscriber *patient = SUBSCRIBER(channel, .batch = 10,
						       .max_delay_us = 60000000);
	struct karena_subscriber *prompt = SUBSCRIBER(channel, .batch = 10, .max_delay_us = 1000);
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	int epolls[2] = { epoll_create1(0), epoll_create1(0) };
	struct epoll_event event;

	watch(epolls[0], karena_subscriber__fd(patient), EPOLLET);
	watch(epolls[1], karena_subscriber__fd(prompt), EPOLLET);
	for (__u64 n = 0; n < 10; n++) {
		ASSERT_EQ(0, epoll_wait(epolls[0], &event, 1, 0));
		ASSERT_EQ(0, send_payload(publisher, 0, n, 64));
		if (!n)
			ASSERT_EQ(1, epoll_wait(epolls[1], &event, 1, 30000));
	}
	ASSERT_EQ(1, epoll_wait(epolls[0], &event, 1, 0));
	ASSERT_FAILS(EINVAL, "max_delay_us", SUBSCRIBER(channel, .batch = 10));
}

TEST(a_sleeper_is_woken_though_the_publisher_never_makes_its_call)
{
	struct karena_channel *channel = CHANNEL();
	struct karena_subscriber *subscriber = SUBSCRIBER(channel);
	struct karena_publisher *publisher;
	int epoll = epoll_create1(0);
	struct epoll_event event;
	struct tally tally = {};

	watch(epoll, karena_subscriber__fd(subscriber), EPOLLET);
	/* Its mapping keeps the file open. */
	publisher = karena_publisher__new(channel, NULL);
	ASSERT_GE(dup2(open("/dev/null", O_RDONLY), karena_publisher__fd(publisher)), 0);
	for (__u64 n = 0; n < 2; n++) {
		ASSERT_EQ(0, epoll_wait(epoll, &event, 1, 300));
		ASSERT_EQ(0, send_payload(publisher, 0, n, 64));
		ASSERT_EQ(1, epoll_wait(epoll, &event, 1, 30000));
		ASSERT_EQ(0, take_payload(subscriber, false, 0, &tally));
	}
}

#define CROWD 256

/* Only BPF programs publish, so that no periodic sweep can make up for a lost wake-up. */
TEST(each_of_a_crowd_is_woken_when_its_own_batch_is_full)
{
	struct karena_channel *channel = CHANNEL(.max_size = 8, .max_subscribers = CROWD);
	struct karena_subscriber *crowd[CROWD] = {};
	int epoll = epoll_create1(0);
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	for (__u32 i = 0; i < CROWD; i++) {
		struct epoll_event event = { EPOLLIN, { .u32 = i } };

		crowd[i] = SUBSCRIBER(channel, .batch = 1 + i % 4, .max_delay_us = 60000000);
		must(!epoll_ctl(epoll, EPOLL_CTL_ADD, karena_subscriber__fd(crowd[i]), &event));
	}
	for (int sent = 1; sent <= 12; sent++) {
		struct epoll_event event;
		int due = 0;

		for (int batch = 1; batch <= 4; batch++)
			due += sent % batch ? 0 : CROWD / 4;
		CALL(&rig, BY_BPF, DRV_PUBLISH, .len = 8,
		     .handle = karena_channel__handle(channel));
		while (due--) {
			struct karena_message messages[4];
			__u64 numbers[4];

			ASSERT_EQ(1, epoll_wait(epoll, &event, 1, 20000));
			ASSERT_EQ(1 + event.data.u32 % 4,
				  karena_subscriber__receive_batch(crowd[event.data.u32], numbers,
								   sizeof(numbers), messages, 4,
								   0));
		}
		ASSERT_EQ(0, epoll_wait(epoll, &event, 1, 0));
	}
}

/* Begin a multishot poll of @fd. Returns where io_uring counts its completions. */
static const __u32 *poll_by_io_uring(int fd)
{
	struct io_uring_params params = { .flags = IORING_SETUP_NO_SQARRAY };
	int ring = syscall(SYS_io_uring_setup, 16, &params);
	void *rings = mmap(NULL, getpagesize(), PROT_READ | PROT_WRITE, MAP_SHARED, ring, 0);
	struct io_uring_sqe *sqe = mmap(NULL, sizeof(*sqe), PROT_READ | PROT_WRITE, MAP_SHARED,
					ring, IORING_OFF_SQES);

	must(rings != MAP_FAILED && sqe != MAP_FAILED);
	*sqe = (struct io_uring_sqe){ IORING_OP_POLL_ADD, .fd = fd, .len = IORING_POLL_ADD_MULTI,
				      .poll32_events = EPOLLIN };
	*(__u32 *)(rings + params.sq_off.tail) = 1;
	must(syscall(SYS_io_uring_enter, ring, 1, 0, 0, NULL, 0) == 1);
	return rings + params.cq_off.tail;
}

TEST(a_multishot_poll_hears_of_each_message_and_each_item)
{
	struct karena_channel *channel = CHANNEL();
	struct karena_subscriber *subscriber = SUBSCRIBER(channel);
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	const __u32 *messages = poll_by_io_uring(karena_subscriber__fd(subscriber)), *items;
	struct karena_consumer *consumer;
	struct tally tally = {};
	struct karena_pair pair;
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	consumer = karena_consumer__open(rig.queue);
	items = poll_by_io_uring(karena_consumer__fd(consumer));
	for (__u64 n = 0; n < 3; n++) {
		__u32 messages_before = *messages, items_before = *items;

		ASSERT_EQ(0, send_payload(publisher, 0, n, 64));
		ASSERT_EQ(0, karena_queue__push(rig.queue, n, 0));
		ASSERT_TRUE(eventually(*messages > messages_before && *items > items_before));
		ASSERT_EQ(0, take_payload(subscriber, false, 0, &tally));
		ASSERT_EQ(0, karena_consumer__pop(consumer, &pair));
	}
}

TEST_HARNESS_MAIN
