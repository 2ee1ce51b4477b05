// SPDX-License-Identifier: GPL-2.0
/* Channels between processes, under load and with deaths. */
#include <kselftest_harness.h>

#include "lib/channel_user.h"

struct traffic {
	struct karena_channel *channel;
	int ready;
	bool over;
	__u64 sent, refused;
	__u64 progress[3];
};

static bool is_over(struct traffic *t)
{
	return __atomic_load_n(&t->over, __ATOMIC_ACQUIRE);
}

static __u32 length_of(__u64 number)
{
	return number % 8 < 2 ? 6000 + number % 999 : PAYLOAD_MIN + number % 200;
}

/* Sends @count messages, or until it is over. */
static pid_t fork_publisher(struct traffic *t, __u32 sender, __u64 count)
{
	struct karena_publisher *publisher;
	pid_t child = child_fork();

	if (child)
		return child;
	must((publisher = karena_publisher__new(t->channel, NULL)));
	for (__u64 n = 0; n < count && !is_over(t); n++) {
		int err = send_payload(publisher, sender, n, length_of(n));

		must(!err || err == -ENOMEM);
		__atomic_fetch_add(err ? &t->refused : &t->sent, 1, __ATOMIC_RELAXED);
		if (n % 32 == 0)
			usleep(count == -1ULL ? 2000 : 1);
	}
	_exit(0);
}

/* Checks each message, and at the end that received + lost = published. */
static pid_t fork_subscriber(struct traffic *t, bool view, __u64 *progress)
{
	struct karena_subscriber *subscriber;
	struct karena_position end;
	struct tally tally = {};
	pid_t child = child_fork();
	bool last;

	if (child)
		return child;
	must((subscriber = SUBSCRIBER(t->channel, .views = view)));
	__atomic_fetch_add(&t->ready, 1, __ATOMIC_RELEASE);
	do {
		int err;

		last = is_over(t);
		while (!(err = take_payload(subscriber, view, last ? 0 : 20, &tally)))
			__atomic_store_n(progress, tally.received, __ATOMIC_RELAXED);
		must(err == -EAGAIN);
	} while (!last);
	end = position_of(subscriber);
	must(end.received == tally.received && end.lost >= tally.lost);
	_exit(end.received + end.lost != channel_stats_of(t->channel).published);
}

static void mix(struct __test_metadata *_metadata, int publishers, int subscribers, __u32 capacity)
{
	struct traffic *t = memory_shared(sizeof(*t));
	pid_t readers[16], writers[16];

	t->channel = CHANNEL(.capacity = capacity, .max_size = 8000, .budget = 1 << 16,
			     .max_views = 8);
	for (int i = 0; i < subscribers; i++)
		readers[i] = fork_subscriber(t, (i + capacity / 2) % 2, t->progress);
	ASSERT_TRUE(eventually(__atomic_load_n(&t->ready, __ATOMIC_ACQUIRE) == subscribers));
	for (int i = 0; i < publishers; i++)
		writers[i] = fork_publisher(t, i, 6400 / publishers);
	for (int i = 0; i < publishers; i++)
		ASSERT_EQ(0, child_wait(writers[i]));
	__atomic_store_n(&t->over, true, __ATOMIC_RELEASE);
	for (int i = 0; i < subscribers; i++)
		ASSERT_EQ(0, child_wait(readers[i]));

	ASSERT_GT(t->progress[0], 0);
	ASSERT_EQ(t->sent, channel_stats_of(t->channel).published);
	ASSERT_EQ(t->refused, channel_stats_of(t->channel).dropped);
	ASSERT_TRUE(channel_is_idle(t->channel));
}

TEST(mixes_keep_messages_whole_in_order_and_accounted_for)
{
	for (__u32 capacity = 2; capacity <= 256; capacity *= 128) {
		mix(_metadata, 1, 1, capacity);
		mix(_metadata, 2, 4, capacity);
		mix(_metadata, 8, 8, capacity);
		mix(_metadata, 16, 16, capacity);
	}
}

TEST(a_pool_that_keeps_running_out_refuses_counts_and_recovers)
{
	struct karena_channel *channel = CHANNEL(.capacity = 2, .max_size = 8000, .budget = 1,
						 .max_views = 1, .max_writers = 2);
	struct karena_subscriber *subscriber = SUBSCRIBER(channel);
	struct karena_publisher *publishers[16];
	struct tally tally = {};
	__u64 refused = 0;

	for (int i = 0; i < 16; i++)
		publishers[i] = karena_publisher__new(channel, NULL);
	for (__u64 round = 0; round < 100; round++) {
		void *rooms[16];

		for (int i = 0; i < 16; i++) {
			rooms[i] = karena_publisher__reserve(publishers[i], 8000);
			ASSERT_TRUE(rooms[i] || (i && errno == ENOMEM));
			refused += !rooms[i];
		}
		for (int i = 0; i < 16 && rooms[i]; i++) {
			payload_fill(rooms[i], i, round, 8000);
			ASSERT_EQ(0, karena_publisher__commit(publishers[i], 8000));
			ASSERT_EQ(0, take_payload(subscriber, false, 0, &tally));
		}
	}
	ASSERT_GT(refused, 100);
	ASSERT_EQ(refused, channel_stats_of(channel).drops[KARENA_DROP_NO_BLOCK]);
	ASSERT_EQ(1600 - refused, tally.received);
}

/* It says so once it first holds something, and then goes on until it is killed. */
static pid_t fork_victim(struct karena_channel *channel, int round, int said)
{
	struct karena_subscriber *subscriber;
	struct karena_publisher *publisher;
	struct karena_message view;
	pid_t child = child_fork();

	if (child)
		return child;
	if (round % 2) {
		must((subscriber = SUBSCRIBER(channel, .views = 1, .history = 16)));
		for (__u64 n = 0;; n++) {
			must(!karena_subscriber__view(subscriber, &view, -1));
			must(n || write(said, "", 1) == 1);
			must(payload_is_whole(view.data, view.len) &&
			     !karena_subscriber__release(subscriber, &view));
		}
	}
	must((publisher = karena_publisher__new(channel, NULL)));
	for (__u64 n = (__u64)round << 32;; n++) {
		void *room = karena_publisher__reserve(publisher, length_of(n));

		must((__u32)n || write(said, "", 1) == 1);
		if (room) {
			payload_fill(room, 9, n, length_of(n));
			karena_publisher__commit(publisher, length_of(n));
		}
	}
}

TEST(a_thousand_kills_stall_nobody_tear_nothing_and_leak_nothing)
{
	struct traffic *t = memory_shared(sizeof(*t));
	pid_t writer, readers[2];
	int said[2];

	ASSERT_EQ(0, pipe(said));
	t->channel = CHANNEL(.capacity = 64, .max_size = 8000, .budget = 1 << 16,
			     .max_publishers = 2, .max_subscribers = 3, .max_views = 2);
	for (int i = 0; i < 2; i++)
		readers[i] = fork_subscriber(t, i, &t->progress[i]);
	ASSERT_TRUE(eventually(__atomic_load_n(&t->ready, __ATOMIC_ACQUIRE) == 2));
	writer = fork_publisher(t, 0, -1ULL);

	for (int round = 0; round < 1000; round++) {
		pid_t victim = fork_victim(t->channel, round, said[1]);
		__u64 before[2] = { t->progress[0], t->progress[1] };
		char byte;

		ASSERT_EQ(1, read(said[0], &byte, 1));
		usleep(round * 7919 % 500);
		child_kill(victim);
		for (int i = 0; i < 2 && round % 50 == 0; i++)
			ASSERT_TRUE(eventually(__atomic_load_n(&t->progress[i], __ATOMIC_RELAXED) >
					       before[i]));
	}
	child_kill(writer);
	__atomic_store_n(&t->over, true, __ATOMIC_RELEASE);
	for (int i = 0; i < 2; i++)
		ASSERT_EQ(0, child_wait(readers[i]));
	ASSERT_EQ(0, t->refused);
	ASSERT_TRUE(channel_is_idle(t->channel));
}

TEST(a_stopped_subscribers_view_stays_whole_while_the_ring_wraps)
{
	struct karena_channel *channel = CHANNEL(.capacity = 8, .max_size = 8000,
						 .budget = 1 << 16);
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	struct karena_message views[3];
	pid_t holder;

	ASSERT_EQ(0, send_payload(publisher, 0, 0, 100));
	ASSERT_EQ(0, send_payload(publisher, 0, 1, 8000));
	holder = child_fork();
	if (!holder) {
		struct karena_subscriber *subscriber = SUBSCRIBER(channel, .views = 2,
								  .history = 2);

		must(!karena_subscriber__view(subscriber, &views[0], 0) &&
		     !karena_subscriber__view(subscriber, &views[1], 0));
		raise(SIGSTOP);
		must(karena_subscriber__view(subscriber, &views[2], 0) == -ENOBUFS);
		for (int i = 0; i < 2; i++)
			must(payload_is_whole(views[i].data, views[i].len) &&
			     payload_number(views[i].data) == i);
		_exit(0);
	}
	child_wait_stopped(holder);
	for (__u64 n = 2; n < 30000; n++)
		ASSERT_EQ(0, send_payload(publisher, 0, n, n % 16 ? 200 : 8000));
	kill(holder, SIGCONT);
	ASSERT_EQ(0, child_wait(holder));
}

TEST(small_messages_mixed_with_large_ones_and_8_mib_frames_arrive_whole)
{
	struct karena_channel *channel = CHANNEL();
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	struct karena_subscriber *subscriber = SUBSCRIBER(channel);
	struct tally tally = {};

	/* The reader stays a whole ring behind. */
	for (__u64 n = 0; n < 12000; n++) {
		ASSERT_EQ(0, send_payload(publisher, 0, n, n % 100 ? 64 : 65536));
		if (n >= 4095)
			ASSERT_EQ(0, take_payload(subscriber, false, 0, &tally));
	}
	ASSERT_EQ(0, tally.lost);
	ASSERT_EQ(-EMSGSIZE, send_payload(publisher, 0, 0, 65537));

	channel = CHANNEL(.capacity = 2, .max_size = 8 << 20);
	publisher = karena_publisher__new(channel, NULL);
	subscriber = SUBSCRIBER(channel, .views = 1);
	tally = (struct tally){};
	for (__u64 n = 0; n < 4; n++) {
		ASSERT_EQ(0, send_payload(publisher, 0, n, 8 << 20));
		ASSERT_EQ(0, take_payload(subscriber, n / 2, 0, &tally));
	}
}

TEST(history_and_100_restarts_repeat_nothing_and_report_every_gap)
{
	struct karena_channel *channel = CHANNEL(.capacity = 32, .first_seq = -2000ULL);
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	struct tally tally = { .next_seq = -2000ULL };
	__u64 sent = 0;

	for (int restart = 0; restart < 100; restart++) {
		struct karena_subscriber *subscriber;

		for (int n = restart * 37 % 80; n >= 0; n--)
			ASSERT_EQ(0, send_payload(publisher, 0, sent++, 40));
		subscriber = SUBSCRIBER(channel, .history = restart);
		ASSERT_EQ(restart < 32 ? restart : 32, position_of(subscriber).lag);
		karena_subscriber__free(subscriber);

		subscriber = SUBSCRIBER(channel, .flags = KARENA_SUBSCRIBE_F_RESUME,
					.seq = tally.next_seq);
		for (int n = 0; n < 20 + restart && !take_payload(subscriber, false, 0, &tally);
		     n++)
			ASSERT_EQ(tally.next_seq + 2000, tally.next_number[0]);
		karena_subscriber__free(subscriber);
	}
	ASSERT_GT(tally.lost, 0);
	ASSERT_EQ(sent, tally.received + tally.lost);
	ASSERT_EQ(NULL, SUBSCRIBER(channel, .flags = KARENA_SUBSCRIBE_F_RESUME,
				   .seq = tally.next_seq + 1));
	ASSERT_EQ(ERANGE, errno);
}

TEST_HARNESS_MAIN
