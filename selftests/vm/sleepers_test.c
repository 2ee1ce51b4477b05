// SPDX-License-Identifier: GPL-2.0
/*
 * Who wakes a sleeper: the publisher, or the thread karena_wake. The test shares one CPU with
 * that thread, so its own priority decides whether the thread can run, and no clock is needed.
 */
#include <glob.h>
#include <kselftest_harness.h>
#include <sched.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>

#include "lib/channel_user.h"

#define FEW 8
#define CROWD 1024

/* Priorities on either side of the thread's. */
#define BELOW 10
#define ABOVE 90

static bool file_has(const char *path, const char *words)
{
	FILE *file = fopen(path, "r");
	char line[64] = "";

	if (file) {
		fgets(line, sizeof(line), file);
		fclose(file);
	}
	return strstr(line, words);
}

static pid_t find_wake_thread(void)
{
	glob_t names;

	must(!glob("/proc/[0-9]*/comm", 0, NULL, &names));
	for (size_t i = 0; i < names.gl_pathc; i++)
		if (file_has(names.gl_pathv[i], "karena_wake\n"))
			return atoi(names.gl_pathv[i] + strlen("/proc/"));
	must(!"karena_wake runs");
	return 0;
}

/* 0 is ordinary. */
static void set_priority(int priority)
{
	must(!sched_setscheduler(0, priority ? SCHED_FIFO : SCHED_OTHER,
				 &(struct sched_param){ priority }));
}

FIXTURE(sleepers)
{
	struct karena_channel *channel;
	struct karena_publisher *publisher;
	pid_t thread;
	cpu_set_t threads_cpus;
};

FIXTURE_VARIANT(sleepers)
{
	__u32 flags;
};

FIXTURE_VARIANT_ADD(sleepers, ordered){ 0 };
FIXTURE_VARIANT_ADD(sleepers, lanes){ KARENA_CHANNEL_F_LANES };

FIXTURE_SETUP(sleepers)
{
	cpu_set_t own;

	self->channel = CHANNEL(.flags = variant->flags, .max_size = 8, .max_subscribers = CROWD);
	self->publisher = karena_publisher__new(self->channel, NULL);
	self->thread = find_wake_thread();
	move_to_cpu(0);
	must(!sched_getaffinity(self->thread, sizeof(own), &self->threads_cpus));
	must(!sched_getaffinity(0, sizeof(own), &own));
	must(!sched_setaffinity(self->thread, sizeof(own), &own));
}

FIXTURE_TEARDOWN(sleepers)
{
	must(!sched_setaffinity(self->thread, sizeof(self->threads_cpus), &self->threads_cpus));
}

static void add_to(int epoll, struct karena_subscriber *subscriber)
{
	struct epoll_event event = { EPOLLIN };

	must(subscriber);
	must(!epoll_ctl(epoll, EPOLL_CTL_ADD, karena_subscriber__fd(subscriber), &event));
}

/* An epoll set of @count new subscribers, which sleep with the caller's present priority. */
static int put_to_sleep(const struct karena_channel *channel, int count,
			struct karena_subscriber_opts how)
{
	int epoll = epoll_create1(0);

	while (count--)
		add_to(epoll, subscriber_new(channel, how));
	return epoll;
}

#define ASLEEP(channel, count, ...) \
	put_to_sleep(channel, count, (struct karena_subscriber_opts){ __VA_ARGS__ })

static int count_ready(int epoll)
{
	static struct epoll_event events[CROWD];

	return epoll_wait(epoll, events, CROWD, 0);
}

static void publish_at(FIXTURE_DATA(sleepers) * self, int priority)
{
	set_priority(priority);
	must(!karena_publisher__publish(self->publisher, "x", 1));
}

static int count_delay_timers(void)
{
	FILE *list = fopen("/proc/timer_list", "r");
	char line[256];
	int count = 0;

	while (fgets(line, sizeof(line), list))
		count += !!strstr(line, "delay_is_over");
	fclose(list);
	return count;
}

TEST_F(sleepers, the_publisher_wakes_eight_itself)
{
	int epoll = ASLEEP(self->channel, FEW);

	ASSERT_EQ(0, count_ready(epoll));
	publish_at(self, ABOVE);
	ASSERT_EQ(FEW, count_ready(epoll));
}

TEST_F(sleepers, the_publisher_starts_their_timers_and_ends_their_batches)
{
	int epoll = ASLEEP(self->channel, FEW, .batch = 2, .max_delay_us = 60000000);

	ASSERT_EQ(0, count_delay_timers());
	publish_at(self, ABOVE);
	ASSERT_EQ(0, count_ready(epoll));
	ASSERT_EQ(FEW, count_delay_timers());
	publish_at(self, ABOVE);
	ASSERT_EQ(FEW, count_ready(epoll));
}

TEST_F(sleepers, of_a_crowd_the_publisher_wakes_only_eight_real_time_ones)
{
	int ordinary = ASLEEP(self->channel, 2 * FEW), urgent;

	set_priority(BELOW);
	urgent = ASLEEP(self->channel, FEW + 1);
	publish_at(self, ABOVE);
	ASSERT_EQ(FEW, channel_stats_of(self->channel).wakeups);
	ASSERT_EQ(FEW, count_ready(urgent));
	ASSERT_EQ(0, count_ready(ordinary));
	ASSERT_TRUE(eventually(count_ready(urgent) + count_ready(ordinary) == 3 * FEW + 1));
}

/* They became real-time only after they had gone to sleep, for all that the module knows. */
TEST_F(sleepers, the_rest_wait_for_no_ordinary_thread)
{
	int epoll = ASLEEP(self->channel, FEW + 4);

	/* Let the thread end any rest. */
	usleep(50000);
	publish_at(self, BELOW);
	ASSERT_EQ(FEW + 4, count_ready(epoll));
}

TEST_F(sleepers, one_in_many_epoll_sets_is_left_to_the_thread_and_holds_up_no_other)
{
	struct karena_subscriber *greedy = SUBSCRIBER(self->channel);
	int last = -1, modest;

	for (int i = 0; i <= FEW; i++)
		add_to(last = epoll_create1(0), greedy);
	modest = ASLEEP(self->channel, 1);
	publish_at(self, ABOVE);
	ASSERT_EQ(1, count_ready(modest));
	ASSERT_EQ(0, count_ready(last));
	ASSERT_TRUE(eventually(count_ready(last) == 1));
}

TEST_F(sleepers, the_thread_rests_when_a_user_keeps_it_at_work)
{
	char path[32];
	pid_t caller;

	ASLEEP(self->channel, 256, .batch = 2, .max_delay_us = 60000000);
	caller = child_fork();
	move_to_cpu(1);
	while (!caller)
		ioctl(karena_publisher__fd(self->publisher), KARENA_IOC_CHANNEL_WAKE);
	snprintf(path, sizeof(path), "/proc/%d/wchan", self->thread);
	EXPECT_TRUE(eventually(file_has(path, "karena_wake_thread_pace")));
	child_kill(caller);
}

TEST_HARNESS_MAIN
