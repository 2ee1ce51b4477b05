// SPDX-License-Identifier: GPL-2.0
/* Waiting for lanes: wake-ups, batches, idle lanes, readers that split them, and merging. */
#include <fcntl.h>
#include <kselftest_harness.h>
#include <poll.h>
#include <sched.h>
#include <sys/epoll.h>

#include "late_wakes.skel.h"
#include "lib/channel_user.h"
#include "lib/heap_rig.h"

/* Only what would otherwise never come takes this long. */
#define PATIENCE_MS 20000

FIXTURE(wake)
{
	struct karena_channel *channel;
	struct karena_publisher *publishers[2];
	struct karena_channel_info info;
	struct heap_rig rig;
};

FIXTURE_SETUP(wake)
{
	self->channel = CHANNEL(.flags = KARENA_CHANNEL_F_LANES | KARENA_CHANNEL_F_TIME,
				.bytes = 1 << 20);
	for (int i = 0; i < 2; i++)
		self->publishers[i] = karena_publisher__new(self->channel, NULL);
	self->info.size = sizeof(self->info);
	ASSERT_EQ(0, karena_channel__info(self->channel, NULL, &self->info));
	heap_rig_open(&self->rig, 1 << 20, false, NULL);
}

FIXTURE_TEARDOWN(wake)
{
	EXPECT_TRUE(channel_is_healthy(self->channel));
}

/* Senders 0 and 1 are processes, and 2 and 3 are BPF programs on two CPUs. */
static void send_number(FIXTURE_DATA(wake) * self, unsigned int sender, __u64 number)
{
	if (sender < 2) {
		must(!karena_publisher__publish(self->publishers[sender], &number, sizeof(number)));
		return;
	}
	move_to_cpu(sender);
	must(!CALL(&self->rig, BY_BPF, DRV_PUBLISH, .key = number, .len = sizeof(number),
		   .handle = karena_channel__handle(self->channel))
		      .ret);
}

/* The next message's number, or -1. */
static __s64 take_number(struct karena_subscriber *subscriber, int timeout_ms)
{
	struct karena_message message;
	__u64 number;

	if (karena_subscriber__receive(subscriber, &number, sizeof(number), &message, timeout_ms))
		return -1;
	must(!message.lost && !message.flags);
	return number;
}

static bool is_readable(struct karena_subscriber *subscriber, int timeout_ms)
{
	struct pollfd fd = { karena_subscriber__fd(subscriber), POLLIN };

	return poll(&fd, 1, timeout_ms) == 1;
}

static int edges_of(struct karena_subscriber *subscriber)
{
	struct epoll_event event = { EPOLLIN | EPOLLET };
	int fd = epoll_create1(0);

	must(!epoll_ctl(fd, EPOLL_CTL_ADD, karena_subscriber__fd(subscriber), &event));
	return fd;
}

static bool has_edge(int epoll, int timeout_ms)
{
	struct epoll_event event;

	return epoll_wait(epoll, &event, 1, timeout_ms) == 1;
}

struct rally {
	FIXTURE_DATA(wake) * self;
	struct karena_subscriber *subscriber;
	struct late_wakes_bpf *bpf;
	__s64 taken;
};

#define RALLY 300

/* Half of the messages are sent just as the reader goes to sleep, and half when it has. */
static void play(void *arg, unsigned int reads)
{
	struct rally *rally = arg;
	int epoll = reads ? edges_of(rally->subscriber) : -1;

	if (reads)
		rally->bpf->bss->reader = gettid();
	for (__s64 n = 0; n < RALLY; n++) {
		__s64 got;

		if (!reads) {
			while (__atomic_load_n(&rally->taken, __ATOMIC_ACQUIRE) != n)
				sched_yield();
			if (n % 4 > 1)
				usleep(2000);
			send_number(rally->self, n / 50 % 3, n);
			continue;
		}
		while ((got = take_number(rally->subscriber, n % 2 ? PATIENCE_MS : 0)) < 0)
			must(!(n % 2) && has_edge(epoll, PATIENCE_MS));
		must(got == n);
		__atomic_store_n(&rally->taken, n + 1, __ATOMIC_RELEASE);
	}
}

TEST_F_TIMEOUT(wake, no_wake_up_is_lost, 120)
{
	struct rally rally = { self, SUBSCRIBER(self->channel), late_wakes_bpf__open_and_load() };

	ASSERT_NE(NULL, rally.bpf);
	ASSERT_EQ(0, late_wakes_bpf__attach(rally.bpf));
	in_threads(2, play, &rally);
	ASSERT_EQ(RALLY, position_of(rally.subscriber).received);
	ASSERT_LT(0, channel_stats_of(self->channel).wakeups);
	/* The module's timer would hide any loss. It is meant only for a commit that meets a sleep. */
	TH_LOG("%llu wake-ups were late", rally.bpf->bss->late);
	ASSERT_GE(RALLY / 10, rally.bpf->bss->late);
}

static bool all_are_idle(const struct karena_lane_state *lanes, __u32 count)
{
	while (count--)
		if (__atomic_load_n(&lanes[count].alarm, __ATOMIC_RELAXED) != KARENA_LANE_IDLE)
			return false;
	return true;
}

TEST_F(wake, quiet_lanes_become_idle_and_still_wake_a_sleeper)
{
	const struct karena_channel_geometry *geometry = &self->info.geometry;
	struct karena_subscriber *subscriber = SUBSCRIBER(self->channel);
	const char *region = mmap(NULL, geometry->bytes, PROT_READ, MAP_SHARED,
				  karena_subscriber__fd(subscriber), 0);
	const void *lanes = region + geometry->shared_offset + sizeof(struct karena_lanes_control);
	int epoll = edges_of(subscriber);

	for (int n = 0; n < 4; n++) {
		ASSERT_FALSE(has_edge(epoll, 0));
		send_number(self, n % 2 * 2, n);
		ASSERT_TRUE(has_edge(epoll, PATIENCE_MS));
		ASSERT_EQ(n, take_number(subscriber, 0));
		ASSERT_TRUE(eventually(all_are_idle(lanes, KARENA_NR_LANES(geometry))));
		ASSERT_EQ(-1, take_number(subscriber, 0));
	}
}

TEST_F(wake, a_batch_is_counted_over_the_lanes_and_a_lone_message_comes_after_the_delay)
{
	struct karena_subscriber *patient = SUBSCRIBER(self->channel, .batch = 50,
						       .max_delay_us = KARENA_CHANNEL_MAX_DELAY_US);
	struct karena_subscriber *hasty = SUBSCRIBER(self->channel, .batch = 1000,
						     .max_delay_us = 50000);
	int epoll = edges_of(patient);
	double start = seconds_now();
	__u64 wakeups;

	send_number(self, 3, 0);
	ASSERT_TRUE(is_readable(hasty, PATIENCE_MS));
	ASSERT_LE(0.05, seconds_now() - start);
	karena_subscriber__free(hasty);
	wakeups = channel_stats_of(self->channel).wakeups;
	for (int n = 1; n < 49; n++)
		send_number(self, n % 4, n);
	ASSERT_FALSE(has_edge(epoll, 100));
	send_number(self, 0, 49);
	ASSERT_TRUE(has_edge(epoll, PATIENCE_MS));
	ASSERT_EQ(wakeups + 1, channel_stats_of(self->channel).wakeups);
}

TEST_F(wake, readers_that_split_the_lanes_are_woken_for_their_own)
{
	struct karena_subscriber *readers[2];
	int epolls[2];

	for (int k = 0; k < 2; k++) {
		readers[k] = SUBSCRIBER(self->channel, .reader = k, .readers = 2);
		epolls[k] = edges_of(readers[k]);
	}
	/* The lanes of processes begin at an even number. */
	for (int n = 0; n < 12; n++) {
		send_number(self, n % 4, n);
		ASSERT_TRUE(has_edge(epolls[n % 2], PATIENCE_MS));
		ASSERT_FALSE(is_readable(readers[!(n % 2)], 0));
		ASSERT_EQ(-1, take_number(readers[!(n % 2)], 0));
		ASSERT_EQ(n, take_number(readers[n % 2], 0));
	}
	ASSERT_EQ(12, channel_stats_of(self->channel).wakeups);
}

TEST_F(wake, a_merge_shows_a_task_in_order_on_whatever_cpus_and_is_readable_only_when_it_is)
{
	struct karena_subscriber *at_once = SUBSCRIBER(self->channel,
						       .flags = KARENA_SUBSCRIBE_F_MERGE);
	struct karena_subscriber *held = SUBSCRIBER(self->channel,
						    .flags = KARENA_SUBSCRIBE_F_MERGE,
						    .merge_delay_us = 200000);
	int epoll = edges_of(held);
	double last_sent = 0;

	for (int n = 0; n < 100; n++) {
		last_sent = seconds_now();
		send_number(self, n * 7 % 11 % 4, n);
		usleep(n % 20 ? 0 : 30000);
	}
	for (int n = 0; n < 100; n++)
		ASSERT_EQ(n, take_number(at_once, 0));
	for (__s64 n = 0, got; n < 100;) {
		ASSERT_TRUE(has_edge(epoll, PATIENCE_MS));
		ASSERT_EQ(n++, take_number(held, 0));
		while ((got = take_number(held, 0)) >= 0)
			ASSERT_EQ(n++, got);
	}
	ASSERT_LE(0.1, seconds_now() - last_sent);

	send_number(self, 2, 100);
	ASSERT_EQ(100, take_number(held, PATIENCE_MS));
	ASSERT_FALSE(is_readable(held, 0));
}

TEST_F(wake, times_are_the_kernels_in_any_time_namespace)
{
	static const char offsets[] = "monotonic 1000000 0\n";
	struct karena_subscriber *subscriber = SUBSCRIBER(self->channel,
							  .flags = KARENA_SUBSCRIBE_F_MERGE,
							  .merge_delay_us = 20000);
	double before = seconds_now();
	struct karena_message message;
	__u64 number;
	pid_t child;

	ASSERT_EQ(0, unshare(CLONE_NEWTIME));
	ASSERT_LT(0, write(open("/proc/self/timens_offsets", O_WRONLY), offsets, strlen(offsets)));
	send_number(self, 2, 0);
	child = child_fork();
	if (!child) {
		double start = seconds_now();

		send_number(self, 0, 1);
		must(take_number(subscriber, PATIENCE_MS) == 0);
		must(take_number(subscriber, PATIENCE_MS) == 1);
		_exit(seconds_now() - start < 0.01);
	}
	ASSERT_EQ(0, child_wait(child));
	send_number(self, 3, 2);
	for (int n = 0; n < 3; n++) {
		ASSERT_EQ(0, karena_subscriber__receive(subscriber, &number, sizeof(number),
							&message, PATIENCE_MS));
		ASSERT_EQ(n, number);
		ASSERT_LE(before, message.time_ns / 1e9);
		ASSERT_GE(seconds_now(), message.time_ns / 1e9);
	}
}

TEST_HARNESS_MAIN
