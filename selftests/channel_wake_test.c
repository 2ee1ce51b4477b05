// SPDX-License-Identifier: GPL-2.0
/* Sleeping on a channel. */
#include <kselftest_harness.h>
#include <sys/epoll.h>
#include <sys/resource.h>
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

	for (__u64 n = 0; n < 1000; n++)
		ASSERT_EQ(0, send_payload(publisher, 0, n, 64) ?:
				     take_payload(subscriber, false, -1, &tally));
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

TEST_HARNESS_MAIN
