// SPDX-License-Identifier: GPL-2.0
/* Callbacks, flushes and the loss of a channel's name, for each way of reading. */
#include <kselftest_harness.h>
#include <poll.h>

#include "lib/channel_user.h"

#define PATIENCE_MS 20000
#define MAX_SIZE 20000
#define LANES (KARENA_CHANNEL_F_LANES | KARENA_CHANNEL_F_TIME)

FIXTURE(reading)
{
	struct karena_channel *channel;
	struct karena_publisher *publisher;
	struct karena_subscriber *subscriber;
	__u64 sent;
	/* What the callbacks have seen. */
	__u64 next, lost, failed;
	__u64 stop_at; /* the callback refuses to go on after this many */
	unsigned int echoes; /* messages that it publishes for each */
};

FIXTURE_VARIANT(reading)
{
	__u32 channel_flags, flags;
};

/* clang-format off */
FIXTURE_VARIANT_ADD(reading, ordered) { 0 };
FIXTURE_VARIANT_ADD(reading, lanes) { KARENA_CHANNEL_F_LANES };
FIXTURE_VARIANT_ADD(reading, timed) { LANES };
FIXTURE_VARIANT_ADD(reading, merged) { LANES, KARENA_SUBSCRIBE_F_MERGE };
/* clang-format on */

static __u32 len_of(__u64 number)
{
	return number % 101 == 100 ? MAX_SIZE : PAYLOAD_MIN + number * 7 % 90;
}

static void send(FIXTURE_DATA(reading) * self, unsigned int count)
{
	for (; count; count--, self->sent++)
		must(!send_payload(self->publisher, 0, self->sent, len_of(self->sent)));
}

static int on_sample(void *ctx, void *data, size_t size)
{
	FIXTURE_DATA(reading) *self = ctx;

	/* First, since whatever is published meanwhile must not change these bytes. */
	send(self, self->echoes);
	must(!((unsigned long)data % 8) && size == len_of(self->next));
	must(payload_is_whole(data, size) && payload_number(data) == self->next);
	must(karena_subscriber__consume(self->subscriber) == -EBUSY);
	return ++self->next == self->stop_at ? -EAGAIN : 1;
}

static void on_loss(void *ctx, const struct karena_message *loss)
{
	FIXTURE_DATA(reading) *self = ctx;

	must(!loss->data && (!loss->lost || loss->seq == self->next + loss->lost));
	self->next += loss->lost;
	self->lost += loss->lost;
	self->failed += loss->failed;
}

static void subscribe(FIXTURE_DATA(reading) * self, __u32 flags, __u32 merge_delay_us)
{
	karena_subscriber__free(self->subscriber);
	self->subscriber =
		SUBSCRIBER(self->channel, .flags = flags, .sample_cb = on_sample,
			   .lost_cb = on_loss, .ctx = self,
			   .merge_delay_us = flags & KARENA_SUBSCRIBE_F_MERGE ? merge_delay_us : 0);
	must(self->subscriber);
}

FIXTURE_SETUP(reading)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL,
		    .config = { .flags = variant->channel_flags,
				.max_size = MAX_SIZE,
				.max_publishers = 2 });

	if (variant->channel_flags)
		opts.config.bytes = 256 << 10;
	else
		opts.config.capacity = 1024;
	ASSERT_NE(NULL, self->channel = karena_channel__open("reading", &opts));
	ASSERT_NE(NULL, self->publisher = karena_publisher__new(self->channel, NULL));
	subscribe(self, variant->flags, 0);
}

FIXTURE_TEARDOWN(reading)
{
	EXPECT_TRUE(channel_is_healthy(self->channel));
	karena_channel__unlink("reading", NULL);
}

TEST_F(reading, a_callback_gets_each_message_and_can_stop_after_any)
{
	ASSERT_EQ(0, karena_subscriber__consume(self->subscriber));
	ASSERT_EQ(0, karena_subscriber__poll(self->subscriber, 10));
	for (unsigned int round = 1; round < 30; round++) {
		self->stop_at = self->sent + round * 3;
		send(self, 250);
		ASSERT_EQ(-EAGAIN, karena_subscriber__poll(self->subscriber, PATIENCE_MS));
		ASSERT_EQ(self->stop_at, position_of(self->subscriber).received);
		ASSERT_EQ(250 - round * 3, karena_subscriber__consume(self->subscriber));
	}
	ASSERT_EQ(self->sent, self->next);
	ASSERT_EQ(0, self->lost);
}

TEST_F(reading, a_poll_sleeps_until_there_is_a_message)
{
	pid_t child = child_fork();

	if (!child) {
		usleep(100000);
		send(self, 1);
		_exit(0);
	}
	ASSERT_EQ(1, karena_subscriber__poll(self->subscriber, -1));
	ASSERT_EQ(0, child_wait(child));
}

TEST_F(reading, a_callback_that_is_overrun_sees_whole_messages_and_learns_of_each_loss)
{
	static char too_long[MAX_SIZE + 1];

	send(self, 100);
	self->echoes = 1500;
	ASSERT_EQ(0, karena_subscriber__flush(self->subscriber));
	ASSERT_LT(0, karena_subscriber__consume(self->subscriber));
	self->echoes = 0;
	ASSERT_EQ(-ENODATA, karena_subscriber__consume(self->subscriber));
	ASSERT_EQ(-EMSGSIZE, karena_publisher__publish(self->publisher, too_long, MAX_SIZE + 1));
	ASSERT_LT(0, karena_subscriber__consume(self->subscriber));
	ASSERT_EQ(self->sent, self->next);
	ASSERT_LT(0, self->lost);
	ASSERT_EQ(position_of(self->subscriber).lost, self->lost);
	ASSERT_EQ(1, self->failed);
}

TEST_F(reading, a_flush_gives_what_came_before_it_and_ends_under_a_faster_publisher)
{
	struct tally tally = {};

	subscribe(self, variant->flags, KARENA_CHANNEL_MAX_DELAY_US);
	for (int flush = 0; flush < 2; flush++) {
		__u64 before = (send(self, 60), self->sent);
		int err;

		ASSERT_EQ(0, karena_subscriber__flush(self->subscriber));
		while (!(err = take_payload(self->subscriber, false, -1, &tally)))
			send(self, 2);
		ASSERT_EQ(-ENODATA, err);
		ASSERT_EQ(before, tally.received);
	}
	/* A merge holds messages back again. */
	ASSERT_EQ(variant->flags ? -EAGAIN : 0, take_payload(self->subscriber, false, 0, &tally));
}

TEST_F(reading, a_flush_ends_though_publishes_go_on_overrunning_the_reader_and_failing)
{
	static char buffer[MAX_SIZE + 1];
	struct karena_message message;
	int err, reads = 0;

	send(self, 10);
	ASSERT_EQ(0, karena_subscriber__flush(self->subscriber));
	send(self, 3000);
	do {
		send(self, 1);
		karena_publisher__publish(self->publisher, buffer, sizeof(buffer));
		err = karena_subscriber__receive(self->subscriber, buffer, MAX_SIZE, &message, 0);
		ASSERT_GT(20, ++reads);
	} while (!err || err == -EOVERFLOW);
	ASSERT_EQ(-ENODATA, err);
}

TEST_F(reading, who_asks_is_woken_and_told_after_the_last_message_that_the_name_is_gone)
{
	struct karena_subscriber *other = SUBSCRIBER(self->channel);
	struct pollfd fds[2] = { { karena_subscriber__fd(other), POLLIN }, { 0, POLLIN } };
	struct tally tally = {};
	pid_t child;

	subscribe(self, variant->flags | KARENA_SUBSCRIBE_F_UNLINKED, KARENA_CHANNEL_MAX_DELAY_US);
	fds[1].fd = karena_subscriber__fd(self->subscriber);
	child = child_fork();
	if (!child) {
		usleep(100000);
		_exit(!!karena_channel__unlink("reading", NULL));
	}
	ASSERT_EQ(-ESTALE, karena_subscriber__poll(self->subscriber, -1));
	ASSERT_EQ(0, child_wait(child));
	ASSERT_EQ(1, poll(fds, 2, 0));
	ASSERT_EQ(POLLIN | POLLHUP, fds[1].revents);

	/* Those who have the channel can still publish on it. */
	send(self, 5);
	for (int n = 0; n < 5; n++)
		ASSERT_EQ(0, take_payload(self->subscriber, false, -1, &tally));
	ASSERT_EQ(-ESTALE, take_payload(self->subscriber, false, -1, &tally));
	tally = (struct tally){};
	while (tally.received < 5)
		ASSERT_EQ(0, take_payload(other, false, 0, &tally));
	ASSERT_EQ(-EAGAIN, take_payload(other, false, 10, &tally));
}

TEST_F(reading, callbacks_that_are_missing_are_named)
{
	ASSERT_FAILS(EINVAL, "sample_cb", SUBSCRIBER(self->channel, .lost_cb = on_loss));
	ASSERT_EQ(-EINVAL, karena_subscriber__consume(SUBSCRIBER(self->channel)));
	ASSERT_NE(NULL, strstr(karena_last_error(), "sample_cb"));
}

TEST_HARNESS_MAIN
