// SPDX-License-Identifier: GPL-2.0
/* What a subscriber learns of failed publishes, and of a loss that no message follows. */
#include <kselftest_harness.h>
#include <linux/seccomp.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "lib/channel_user.h"
#include "lib/heap_rig.h"

#define MAX_SIZE 64

FIXTURE(losses)
{
	struct karena_channel *channel;
	struct karena_publisher *publisher;
	struct karena_subscriber *plain, *told;
	struct karena_message message;
	char buffer[4 * MAX_SIZE];
};

static void fail_to_publish(struct karena_publisher *publisher, int count)
{
	while (count--)
		must(send_payload(publisher, 0, 0, MAX_SIZE + 8) == -EMSGSIZE);
}

FIXTURE_SETUP(losses)
{
	self->channel = CHANNEL(.capacity = 16, .max_size = MAX_SIZE);
	self->publisher = karena_publisher__new(self->channel, NULL);
	/* Not the subscribers' concern. */
	fail_to_publish(self->publisher, 5);
	self->plain = SUBSCRIBER(self->channel);
	self->told = SUBSCRIBER(self->channel, .flags = KARENA_SUBSCRIBE_F_LOSSES);
}

FIXTURE_TEARDOWN(losses)
{
}

#define RECEIVE(subscriber, timeout_ms)                                                            \
	karena_subscriber__receive(subscriber, self->buffer, sizeof(self->buffer), &self->message, \
				   timeout_ms)

TEST_F(losses, the_total_has_no_more_of_a_subscriber_than_was_published_in_its_time)
{
	KARENA_OPTS(karena_channel_info, info);
	struct karena_subscriber *liar;
	struct karena_subscriber_page *page;

	for (int i = 0; i < 10; i++)
		ASSERT_EQ(0, send_payload(self->publisher, 0, i, MAX_SIZE));
	liar = SUBSCRIBER(self->channel);
	ASSERT_EQ(0, karena_channel__info(self->channel, NULL, &info));
	page = mmap(NULL, info.geometry.page_size, PROT_WRITE, MAP_SHARED,
		    karena_subscriber__fd(liar),
		    info.geometry.subscribers_offset + 2 * info.geometry.page_size);
	ASSERT_NE(MAP_FAILED, page);
	page->lost = ~0ULL;
	EXPECT_EQ(0, channel_stats_of(self->channel).lost);
	ASSERT_EQ(0, send_payload(self->publisher, 0, 10, MAX_SIZE));
	EXPECT_EQ(1, channel_stats_of(self->channel).lost);
	/* To take it back hides none of the 5 that each of the other two loses. */
	page->lost = 0;
	munmap(page, info.geometry.page_size);
	karena_subscriber__free(liar);
	for (int i = 11; i < 16 + 5; i++)
		ASSERT_EQ(0, send_payload(self->publisher, 0, i, MAX_SIZE));
	EXPECT_EQ(1 + 2 * 5, channel_stats_of(self->channel).lost);
}

TEST_F(losses, failures_of_programs_and_of_living_and_dead_processes_add_up)
{
	struct karena_publisher *other = karena_publisher__new(self->channel, NULL);
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	CALL(&rig, BY_BPF, DRV_PUBLISH, .len = MAX_SIZE + 8, .count = 100,
	     .handle = karena_channel__handle(self->channel));
	fail_to_publish(self->publisher, 10);
	fail_to_publish(other, 1);
	karena_publisher__free(other);
	/* It takes the slot that the other has left. */
	fail_to_publish(karena_publisher__new(self->channel, NULL), 1000);

	ASSERT_EQ(-EAGAIN, RECEIVE(self->plain, 0));
	ASSERT_EQ(1111, position_of(self->plain).failed);
	ASSERT_EQ(-EOVERFLOW, RECEIVE(self->told, 0));
	ASSERT_EQ(1111, self->message.failed);
	ASSERT_EQ(0, self->message.lost);
	ASSERT_EQ(-EAGAIN, RECEIVE(self->told, 0));
	ASSERT_EQ(1111, position_of(self->told).failed);
	ASSERT_EQ(5 + 1111, channel_stats_of(self->channel).dropped);
}

TEST_F(losses, learning_of_them_takes_no_system_call)
{
	pid_t child = child_fork();

	if (!child) {
		KARENA_OPTS(karena_position, position);
		bool right;

		must(RECEIVE(self->told, 0) == -EAGAIN);
		fail_to_publish(self->publisher, 10);
		must(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT));
		right = RECEIVE(self->told, 0) == -EOVERFLOW && self->message.failed == 10 &&
			!karena_subscriber__position(self->told, &position) &&
			position.failed == 10;
		syscall(SYS_exit, !right);
	}
	ASSERT_EQ(0, child_wait(child));
}

TEST_F(losses, a_batch_ends_before_the_report_and_does_not_swallow_it)
{
	struct karena_message messages[4];

	ASSERT_EQ(0, send_payload(self->publisher, 0, 0, MAX_SIZE));
	fail_to_publish(self->publisher, 2);
	ASSERT_EQ(1, karena_subscriber__receive_batch(self->told, self->buffer,
						      sizeof(self->buffer), messages, 4, 0));
	ASSERT_EQ(-EOVERFLOW,
		  karena_subscriber__receive_batch(self->told, self->buffer, sizeof(self->buffer),
						   messages, 4, 0));
	ASSERT_EQ(2, messages[0].failed);
}

TEST_F(losses, a_failure_wakes_only_the_sleeper_that_asked)
{
	struct epoll_event events[2] = { { EPOLLIN, { .u32 = 0 } }, { EPOLLIN, { .u32 = 1 } } };
	int epoll = epoll_create1(0);
	struct heap_rig rig;

	/* Without a process that publishes, nothing else makes the module look. */
	karena_publisher__free(self->publisher);
	heap_rig_open(&rig, 1 << 20, false, NULL);
	ASSERT_EQ(0, epoll_ctl(epoll, EPOLL_CTL_ADD, karena_subscriber__fd(self->plain), events));
	ASSERT_EQ(0,
		  epoll_ctl(epoll, EPOLL_CTL_ADD, karena_subscriber__fd(self->told), events + 1));
	for (int round = 0; round < 2; round++) {
		ASSERT_EQ(0, epoll_wait(epoll, events, 2, 0));
		CALL(&rig, BY_BPF, DRV_PUBLISH, .len = MAX_SIZE + 8,
		     .handle = karena_channel__handle(self->channel));
		ASSERT_EQ(1, epoll_wait(epoll, events, 2, 20000));
		ASSERT_EQ(1, events[0].data.u32);
		ASSERT_EQ(-EOVERFLOW, RECEIVE(self->told, -1));
	}
}

/* A repair forgets the messages, and so makes a loss that none follows. */
TEST_F(losses, a_loss_at_the_end_is_reported_once)
{
	KARENA_OPTS(karena_channel_info, info);
	struct karena_channel_control *control;

	for (int n = 0; n < 3; n++)
		ASSERT_EQ(0, send_payload(self->publisher, 0, n, MAX_SIZE));
	ASSERT_EQ(0, karena_channel__info(self->channel, NULL, &info));
	control = mmap(NULL, sizeof(*control), PROT_READ | PROT_WRITE, MAP_SHARED,
		       karena_publisher__fd(self->publisher), info.geometry.shared_offset);
	control->anchor = 1ULL << 60;
	ASSERT_EQ(0, karena_channel__repair(self->channel, NULL));

	ASSERT_EQ(-EAGAIN, RECEIVE(self->plain, 0));
	ASSERT_EQ(-EOVERFLOW, RECEIVE(self->told, -1));
	ASSERT_GE(self->message.lost, 3);
	ASSERT_EQ(self->message.seq, self->message.lost);
	ASSERT_EQ(-EAGAIN, RECEIVE(self->told, 0));

	ASSERT_EQ(0, send_payload(self->publisher, 0, 3, MAX_SIZE));
	ASSERT_EQ(0, RECEIVE(self->told, 0));
	ASSERT_EQ(0, self->message.lost);
	ASSERT_EQ(0, RECEIVE(self->plain, 0));
	ASSERT_EQ(self->message.seq, self->message.lost);
}

TEST_HARNESS_MAIN
