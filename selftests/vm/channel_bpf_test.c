// SPDX-License-Identifier: GPL-2.0
/* Channels with BPF programs as their publishers. */
#include <fcntl.h>
#include <kselftest_harness.h>

#include "channel.skel.h"
#include "lib/channel_user.h"
#include "lib/heap_rig.h"

#define EVENTS 1000000

/* Each message begins with its number, which is also its place in the order. */
static void count_events(struct karena_subscriber *subscriber, __u64 *received)
{
	static __u64 buffer[256 * 8];
	struct karena_message messages[256];
	__u64 next = 0;

	while (next < EVENTS) {
		int count = karena_subscriber__receive_batch(subscriber, buffer, sizeof(buffer),
							     messages, 256, 60000);

		must(count > 0);
		for (struct karena_message *m = messages; m < messages + count; next = m++->seq + 1)
			must(m->seq == next + m->lost && m->len == 64 &&
			     *(__u64 *)m->data == m->seq);
		__atomic_store_n(received, *received + count, __ATOMIC_RELEASE);
	}
	must(*received + position_of(subscriber).lost == EVENTS);
}

TEST(four_subscribers_get_a_million_events_and_a_stopped_one_loses_only_its_own)
{
	KARENA_OPTS(karena_object_info, info);
	struct karena_channel *channel = CHANNEL(.capacity = 32768,
						 .flags = KARENA_CHANNEL_F_BPF_ONLY);
	__u64 *received = memory_shared(4 * sizeof(*received));
	struct heap_rig rig;
	pid_t readers[4];

	heap_rig_open(&rig, 1 << 20, false, NULL);
	ASSERT_EQ(0, karena_channel__info(channel, &info, NULL));
	for (int i = 0; i < 4; i++) {
		readers[i] = child_fork();
		if (readers[i])
			continue;
		if (i == 1)
			become_user(NOBODY);
		count_events(SUBSCRIBER(karena_channel__open(info.name, NULL), .batch = 1024,
					.max_delay_us = 2000),
			     &received[i]);
		_exit(0);
	}
	ASSERT_TRUE(eventually(channel_stats_of(channel).subscribers == 4));
	kill(readers[3], SIGSTOP);
	child_wait_stopped(readers[3]);

	for (__u64 sent = 0; sent < EVENTS; sent += 20000) {
		move_to_cpu(sent / 20000);
		ASSERT_EQ(20000, CALL(&rig, BY_BPF, DRV_PUBLISH + sent / 20000 % 3 / 2, .key = sent,
				      .value = 64, .len = 64, .count = 20000, .step = 1,
				      .handle = info.handle)
					 .sum);
		for (int i = 0; i < 3; i++)
			ASSERT_TRUE(eventually(__atomic_load_n(&received[i], __ATOMIC_ACQUIRE) ==
					       sent + 20000));
	}
	kill(readers[3], SIGCONT);
	for (int i = 0; i < 4; i++) {
		ASSERT_EQ(0, child_wait(readers[i]));
		ASSERT_EQ(i < 3 ? EVENTS : 32768, received[i]);
	}
	ASSERT_EQ(0, channel_stats_of(channel).subscribers);
	ASSERT_TRUE(channel_is_idle(channel));
}

struct relay {
	struct heap_rig rig;
	struct karena_channel *channel;
	__u64 turn;
};

/* Even runners publish from BPF, and odd ones from userspace. */
static void run_relay(void *arg, unsigned int index)
{
	struct relay *relay = arg;
	struct karena_publisher *publisher = karena_publisher__new(relay->channel, NULL);

	for (__u64 step = index; step < 400; step += 4) {
		while (__atomic_load_n(&relay->turn, __ATOMIC_ACQUIRE) != step)
			usleep(50);
		must(index % 2 ? !karena_publisher__publish(publisher, &step, sizeof(step)) :
				 !CALL(&relay->rig, BY_BPF, DRV_PUBLISH, index, step,
				       .len = sizeof(step),
				       .handle = karena_channel__handle(relay->channel))
					  .ret);
		__atomic_store_n(&relay->turn, step + 1, __ATOMIC_RELEASE);
	}
}

TEST(steps_made_in_turn_on_different_cpus_arrive_in_that_order)
{
	struct relay relay = { .channel = CHANNEL(.first_seq = -200ULL) };
	struct karena_subscriber *subscriber = SUBSCRIBER(relay.channel);
	struct karena_message message;
	__u64 got;

	heap_rig_open(&relay.rig, 1 << 20, false, NULL);
	in_threads(4, run_relay, &relay);
	for (__u64 step = 0; step < 400; step++) {
		ASSERT_EQ(0,
			  karena_subscriber__receive(subscriber, &got, sizeof(got), &message, 0));
		ASSERT_EQ(step, got);
		ASSERT_EQ(step - 200, message.seq);
		ASSERT_EQ(step % 2, !!message.publisher);
	}
}

TEST(every_size_arrives_whole_and_each_failure_is_counted)
{
	struct karena_channel *channel = CHANNEL(.max_size = 12000);
	struct karena_subscriber *subscriber = SUBSCRIBER(channel);
	__u64 handle = karena_channel__handle(channel);
	struct karena_message message;
	struct heap_rig rig;
	__u8 out[16];

	heap_rig_open(&rig, 1 << 20, false, NULL);
	for (__u32 len = 0; len <= 12000; len += len < 300 ? 1 : 300)
		ASSERT_TRUE(heap_rig_round_trip(&rig, handle, subscriber, len));

	ASSERT_EQ(-EMSGSIZE, CALL(&rig, BY_BPF, DRV_PUBLISH, .len = 12001, .handle = handle).ret);
	ASSERT_EQ(-1000, CALL(&rig, BY_BPF, DRV_RESERVE, .len = -1, .handle = handle).ret);
	ASSERT_EQ(-EMSGSIZE,
		  CALL(&rig, BY_BPF, DRV_RESERVE, .value = 9, .len = 8, .handle = handle).ret);
	ASSERT_EQ(0,
		  CALL(&rig, BY_BPF, DRV_RESERVE, .value = -1, .len = 9000, .handle = handle).ret);
	ASSERT_EQ(-EAGAIN, karena_subscriber__receive(subscriber, out, 16, &message, 0));
	ASSERT_EQ(3, channel_stats_of(channel).drops[KARENA_DROP_TOO_LARGE]);

	ASSERT_EQ(-EINVAL, CALL(&rig, BY_BPF, DRV_PUBLISH, .handle = rig.bpf->bss->queue).ret);
	karena_subscriber__free(subscriber);
	karena_channel__close(channel);
	ASSERT_EQ(-ENOENT, CALL(&rig, BY_BPF, DRV_PUBLISH, .handle = handle).ret);
}

TEST(a_reservation_takes_a_path_in_place_and_reservations_nest)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE, .prefix = "space");
	struct karena_channel *channel = karena_channel__open("paths", &opts);
	struct karena_subscriber *subscriber = SUBSCRIBER(channel);
	struct channel_bpf *bpf = channel_bpf__open_and_load();
	struct karena_message message;
	char path[64];

	ASSERT_EQ(-ENOENT, program_run(bpf->progs.find, NULL, 0));
	ASSERT_EQ(karena_channel__handle(channel), bpf->bss->channel);
	ASSERT_EQ(KARENA_CHANNEL_NESTING, program_run(bpf->progs.nest, NULL, 0));
	ASSERT_EQ(1, channel_stats_of(channel).drops[KARENA_DROP_NESTING]);
	for (int len = KARENA_CHANNEL_NESTING - 1; len >= 0; len--) {
		ASSERT_EQ(0,
			  karena_subscriber__receive(subscriber, path, sizeof(path), &message, 0));
		ASSERT_EQ(len, message.len);
	}

	ASSERT_EQ(0, channel_bpf__attach(bpf));
	bpf->bss->pid = getpid();
	ASSERT_GE(open("/dev/../dev/null", O_RDONLY), 0);
	ASSERT_EQ(0, karena_subscriber__receive(subscriber, path, sizeof(path), &message, 0));
	ASSERT_EQ(sizeof("/dev/null"), message.len);
	ASSERT_STREQ("/dev/null", path);
}

TEST(the_verifier_refuses_misuse)
{
	ASSERT_TRUE(is_refused(channel_bpf__open()->obj, "leaks_reservation",
			       "Unreleased reference", "reference leak"));
	ASSERT_TRUE(is_refused(channel_bpf__open()->obj, "writes_after_commit",
			       "invalid mem access 'scalar'", "!read_ok"));
	ASSERT_TRUE(is_refused(channel_bpf__open()->obj, "writes_past_the_end",
			       "invalid access to memory", "outside of the allowed"));
}

TEST_HARNESS_MAIN
