// SPDX-License-Identifier: GPL-2.0
/* No wake-up is lost, and no object is stuck, when BPF programs run on a dying CPU. */
#include <kselftest_harness.h>
#include <fcntl.h>
#include <sys/epoll.h>

#include "hotplug.skel.h"
#include "lib/channel_user.h"
#include "lib/heap_rig.h"

#define PATIENCE_MS 20000

FIXTURE(cpu)
{
	struct hotplug_bpf *bpf;
	struct heap_rig rig;
	struct karena_channel *channel;
	struct karena_subscriber *subscriber;
	struct karena_consumer *consumer;
	int epolls[2]; /* of the subscriber and of the consumer */
	__u64 taken[2];
};

static int epoll_of(int fd)
{
	struct epoll_event event = { EPOLLIN };
	int epoll = epoll_create1(0);

	must(!epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event));
	return epoll;
}

FIXTURE_SETUP(cpu)
{
	move_to_cpu(0);
	ASSERT_NE(NULL, self->bpf = hotplug_bpf__open_and_load());
	heap_rig_open(&self->rig, 1 << 20, false, NULL);
	self->channel = CHANNEL(.max_size = 8);
	self->subscriber = SUBSCRIBER(self->channel);
	self->consumer = karena_consumer__open(self->rig.queue);
	self->epolls[0] = epoll_of(karena_subscriber__fd(self->subscriber));
	self->epolls[1] = epoll_of(karena_consumer__fd(self->consumer));
	self->bpf->bss->channel = karena_channel__handle(self->channel);
	self->bpf->bss->queue = karena_queue__handle(self->rig.queue);
}

FIXTURE_TEARDOWN_PARENT(cpu)
{
	cpu_set_online(1, true);
}

/* Read all that was sent, but only when epoll says so. It leaves both readers armed. */
static bool hear_all(FIXTURE_DATA(cpu) * self)
{
	struct karena_message message;
	struct epoll_event event;
	struct karena_pair pair;
	__u64 number;

	for (int i = 0; i < 2; i++) {
		while (self->taken[i] < self->bpf->bss->events) {
			if (epoll_wait(self->epolls[i], &event, 1, PATIENCE_MS) != 1)
				return false;
			while (!(i ? karena_consumer__pop(self->consumer, &pair) :
				     karena_subscriber__receive(self->subscriber, &number,
								sizeof(number), &message, 0)))
				self->taken[i]++;
		}
		if (epoll_wait(self->epolls[i], &event, 1, 0))
			return false;
	}
	return true;
}

TEST_F_TIMEOUT(cpu, its_last_event_wakes_readers_and_so_do_later_ones, 120)
{
	ASSERT_NE(NULL, bpf_program__attach(self->bpf->progs.at_death));
	cpu_set_online(1, false);
	ASSERT_EQ(1, self->bpf->bss->events);
	ASSERT_TRUE(hear_all(self));
	program_run(self->bpf->progs.on_demand, NULL, 0);
	ASSERT_TRUE(hear_all(self));
}

static void change_or_listen(void *arg, unsigned int index)
{
	static bool done;

	move_to_cpu(0);
	if (index) {
		struct karena_subscriber *subscriber = arg;
		struct karena_message message;
		__u64 number;

		while (!__atomic_load_n(&done, __ATOMIC_RELAXED))
			karena_subscriber__receive(subscriber, &number, sizeof(number), &message,
						   10);
		return;
	}
	cpu_set_online(1, false);
	cpu_set_online(1, true);
	cpu_set_online(1, false);
	__atomic_store_n(&done, true, __ATOMIC_RELAXED);
}

/* A second subscriber keeps arming, so that each step has someone to wake. */
TEST_F_TIMEOUT(cpu, events_at_each_step_down_and_up_leave_wakeups_working, 120)
{
	ASSERT_NE(NULL, bpf_program__attach(self->bpf->progs.at_each_step));
	in_threads(2, change_or_listen, SUBSCRIBER(self->channel, .batch = 2, .max_delay_us = 50));
	ASSERT_GT(self->bpf->bss->events, 10);
	ASSERT_TRUE(hear_all(self));
	program_run(self->bpf->progs.on_demand, NULL, 0);
	ASSERT_TRUE(hear_all(self));
}

TEST_F_TIMEOUT(cpu, objects_that_it_used_last_are_freed_while_it_is_offline, 120)
{
	struct karena_queue *overflow = karena_queue__open(self->rig.heap, "overflow", NULL);

	self->bpf->bss->overflow = karena_queue__handle(overflow);
	ASSERT_NE(NULL, bpf_program__attach(self->bpf->progs.at_death));
	cpu_set_online(1, false);
	ASSERT_EQ(1, self->bpf->bss->refusals);

	ASSERT_NE(NULL, bpf_program__attach(self->bpf->progs.on_free));
	karena_subscriber__free(self->subscriber);
	karena_channel__close(self->channel);
	karena_consumer__close(self->consumer);
	heap_rig_close(&self->rig);
	ASSERT_TRUE(eventually(self->bpf->bss->regions_freed >= 2));
}

TEST_HARNESS_MAIN
