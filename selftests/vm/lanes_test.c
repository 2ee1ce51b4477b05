// SPDX-License-Identifier: GPL-2.0
/* Channels with lanes, through the module: publishers of each kind, options, refusals, deaths. */
#include <fcntl.h>
#include <kselftest_harness.h>
#include <sys/ioctl.h>

#include "channel.skel.h"
#include "lib/channel_user.h"
#include "lib/heap_rig.h"
#include "seeds.h"

#define MAX_SIZE 40000

FIXTURE(lanes)
{
	struct karena_channel *channel;
	struct karena_subscriber *subscriber;
	struct karena_channel_info info;
	struct karena_message message;
	__u64 buffer[MAX_SIZE / 8];
};

FIXTURE_SETUP(lanes)
{
	self->channel = CHANNEL(.flags = KARENA_CHANNEL_F_LANES, .bytes = 512 << 10,
				.max_size = MAX_SIZE, .max_writers = 2, .max_views = 2,
				.max_publishers = 4, .first_seq = 1000);
	self->subscriber = SUBSCRIBER(self->channel, .views = 2,
				      .flags = KARENA_SUBSCRIBE_F_LOSSES);
	self->info.size = sizeof(self->info);
	ASSERT_NE(NULL, self->subscriber);
	ASSERT_EQ(0, karena_channel__info(self->channel, NULL, &self->info));
}

FIXTURE_TEARDOWN(lanes)
{
	EXPECT_TRUE(channel_is_healthy(self->channel));
}

static int receive(FIXTURE_DATA(lanes) * self)
{
	return karena_subscriber__receive(self->subscriber, self->buffer, MAX_SIZE, &self->message,
					  0);
}

TEST_F(lanes, each_cpu_and_publisher_has_a_lane_that_its_messages_name)
{
	const struct karena_channel_geometry *geometry = &self->info.geometry;
	struct karena_publisher *publishers[2];
	__u64 counts[4] = {};
	struct heap_rig rig;

	ASSERT_EQ(KARENA_LANES_VERSION, self->info.version);
	heap_rig_open(&rig, 1 << 20, false, NULL);
	for (__u64 i = 0; i < 2; i++) {
		publishers[i] = karena_publisher__new(self->channel, NULL);
		move_to_cpu(i);
		CALL(&rig, BY_BPF, DRV_PUBLISH + i, .key = i << 32, .value = 64, .len = 64,
		     .count = 500, .step = 1, .handle = karena_channel__handle(self->channel));
		for (__u64 key = (2 + i) << 32; (__u32)key < 500; key++)
			ASSERT_EQ(0, karena_publisher__publish(publishers[i], &key, sizeof(key)));
	}
	ASSERT_EQ(2000, position_of(self->subscriber).lag);
	while (!receive(self)) {
		__u32 sender = self->buffer[0] >> 32;

		ASSERT_EQ(sender < 2 ? KARENA_CPU_LANE(geometry, sender, 0) :
				       KARENA_PROCESS_LANE(geometry, sender - 2),
			  self->message.lane);
		ASSERT_EQ(sender < 2 ? 0 : karena_publisher__id(publishers[sender - 2]),
			  self->message.publisher);
		ASSERT_EQ(counts[sender], (__u32)self->buffer[0]);
		ASSERT_EQ(1000 + counts[sender]++, self->message.seq);
	}
	ASSERT_EQ(2000, position_of(self->subscriber).received);
	ASSERT_EQ(2000, channel_stats_of(self->channel).published);
	ASSERT_EQ(2, channel_stats_of(self->channel).blocks_bpf);
	ASSERT_EQ(2, channel_stats_of(self->channel).blocks_publishers);
}

TEST_F(lanes, every_size_arrives_whole_from_bpf_and_each_failure_is_counted)
{
	__u64 handle = karena_channel__handle(self->channel);
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	for (__u32 len = 0; len <= 12000; len += len < 300 ? 1 : 300) {
		ASSERT_TRUE(heap_rig_round_trip(&rig, handle, self->subscriber, len));

		ASSERT_EQ(0, CALL(&rig, BY_BPF, DRV_RESERVE, .key = len, .value = 8 + len,
				  .len = 8 + 3 * len, .handle = handle)
				     .ret);
		ASSERT_EQ(0, receive(self));
		ASSERT_EQ(8 + len, self->message.len);
		ASSERT_EQ(len, self->buffer[0]);
	}

	ASSERT_EQ(-1000,
		  CALL(&rig, BY_BPF, DRV_RESERVE, .len = MAX_SIZE + 1, .handle = handle).ret);
	for (__u32 len = 8; len <= MAX_SIZE; len *= MAX_SIZE / 8) {
		ASSERT_EQ(-EMSGSIZE, CALL(&rig, BY_BPF, DRV_RESERVE, .value = len + 1, .len = len,
					  .handle = handle)
					     .ret);
		ASSERT_EQ(0, CALL(&rig, BY_BPF, DRV_RESERVE, .value = -1, .len = len, .count = 100,
				  .handle = handle)
				     .ret);
	}
	ASSERT_EQ(3, channel_stats_of(self->channel).dropped);
	ASSERT_EQ(-EOVERFLOW, receive(self));
	ASSERT_EQ(3, self->message.failed);
	ASSERT_EQ(-EAGAIN, receive(self));
}

TEST_F(lanes, nested_reservations_have_lanes_of_their_own_and_one_takes_a_path)
{
	struct channel_bpf *bpf = channel_bpf__open_and_load();

	move_to_cpu(1);
	bpf->bss->channel = karena_channel__handle(self->channel);
	ASSERT_EQ(KARENA_CHANNEL_NESTING, program_run(bpf->progs.nest, NULL, 0));
	ASSERT_EQ(1, channel_stats_of(self->channel).drops[KARENA_DROP_NESTING]);
	for (int i = 0; i < KARENA_CHANNEL_NESTING; i++) {
		ASSERT_EQ(0, receive(self));
		ASSERT_EQ(KARENA_CPU_LANE(&self->info.geometry, 1, self->message.len),
			  self->message.lane);
	}

	/* Only max_writers of these can be open, and the rest are refused. */
	bpf->data->nest_size = MAX_SIZE;
	ASSERT_EQ(2, program_run(bpf->progs.nest, NULL, 0));
	ASSERT_EQ(7, channel_stats_of(self->channel).drops[KARENA_DROP_NO_BLOCK]);
	ASSERT_EQ(0, receive(self));
	ASSERT_EQ(0, receive(self));

	ASSERT_EQ(0, channel_bpf__attach(bpf));
	bpf->bss->pid = getpid();
	for (int i = 0; i < 300; i++) {
		ASSERT_EQ(0, close(open("/dev/../dev/null", O_RDONLY)));
		ASSERT_EQ(0, receive(self));
		ASSERT_STREQ("/dev/null", (char *)self->buffer);
	}
}

TEST_F(lanes, a_stopped_subscriber_loses_only_its_own_and_its_views_stay_whole)
{
	KARENA_OPTS(karena_subscriber_stats, stats);
	struct karena_publisher *publisher = karena_publisher__new(self->channel, NULL);
	struct karena_subscriber *quick = SUBSCRIBER(self->channel);
	struct tally quick_tally = { 1000 }, slow_tally = { 1002 };
	struct karena_message views[3];

	for (int n = 0; n < 400; n++) {
		ASSERT_EQ(0, send_payload(publisher, 0, n, n % 10 ? 16 + n : MAX_SIZE));
		ASSERT_EQ(0, take_payload(quick, false, 0, &quick_tally));
		if (n < 3)
			ASSERT_EQ(n < 2 ? 0 : -ENOBUFS,
				  karena_subscriber__view(self->subscriber, &views[n], 0));
	}
	ASSERT_EQ(0, quick_tally.lost);
	ASSERT_EQ(0, karena_channel__next_subscriber(self->channel, &stats));
	ASSERT_EQ(2, stats.views_held);
	ASSERT_EQ(398, stats.lag);
	for (int n = 0; n < 2; n++) {
		ASSERT_TRUE(payload_is_whole(views[n].data, views[n].len));
		ASSERT_EQ(0, karena_subscriber__release(self->subscriber, &views[n]));
	}

	while (!take_payload(self->subscriber, true, 0, &slow_tally))
		continue;
	ASSERT_LT(0, slow_tally.lost);
	ASSERT_EQ(398, slow_tally.received + slow_tally.lost);
	ASSERT_EQ(slow_tally.lost, stats.overrun);
}

TEST_F(lanes, a_stale_view_cannot_release_the_message_with_its_number_in_another_lane)
{
	struct karena_message view, stale;

	for (int i = 0; i < 2; i++)
		ASSERT_EQ(0, send_payload(karena_publisher__new(self->channel, NULL), i, 0, 16));
	ASSERT_EQ(0, karena_subscriber__view(self->subscriber, &view, 0));
	stale = view;
	ASSERT_EQ(0, karena_subscriber__release(self->subscriber, &view));
	ASSERT_EQ(0, karena_subscriber__view(self->subscriber, &view, 0));
	ASSERT_EQ(stale.seq, view.seq);
	ASSERT_EQ(stale.view, view.view);
	ASSERT_EQ(-EINVAL, karena_subscriber__release(self->subscriber, &stale));
	ASSERT_EQ(0, karena_subscriber__release(self->subscriber, &view));
}

TEST_F(lanes, history_and_a_forked_child_begin_where_they_should)
{
	struct karena_publisher *publisher = karena_publisher__new(self->channel, NULL);
	struct karena_subscriber *late;
	struct tally tally = { 1090 };
	pid_t child;

	for (int n = 0; n < 100; n++)
		ASSERT_EQ(0, send_payload(publisher, 0, n, 300));
	late = SUBSCRIBER(self->channel, .history = 10);
	ASSERT_EQ(0, take_payload(late, false, 0, &tally));
	child = child_fork();
	/* No further, or the parent might take the child's message. */
	while (tally.received < 10)
		must(!take_payload(late, false, 0, &tally));
	must(!tally.lost);
	if (!child)
		_exit(send_payload(publisher, 1, 0, 16));
	ASSERT_EQ(0, child_wait(child));

	self->subscriber = late;
	ASSERT_EQ(0, receive(self));
	ASSERT_EQ(KARENA_PROCESS_LANE(&self->info.geometry, 1), self->message.lane);
	late = SUBSCRIBER(self->channel, .flags = KARENA_SUBSCRIBE_F_RESUME, .seq = 1000);
	ASSERT_EQ(101, position_of(late).lag);
}

static void publish_until_killed(const struct karena_channel *channel, __u32 sender)
{
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);

	for (__u64 n = 0;; n++)
		must(!send_payload(publisher, sender, n, n % 4 ? 100 : MAX_SIZE));
}

TEST_F(lanes, killed_publishers_leave_no_torn_message_and_the_counts_add_up)
{
	__u64 seed = chosen_seed();
	struct karena_position position;
	int err;

	for (int round = 0; round < scaled(12); round++) {
		__u64 goal = position_of(self->subscriber).received + 1 + next_random(&seed) % 40;
		pid_t children[2];

		for (int i = 0; i < 2; i++) {
			children[i] = child_fork();
			if (!children[i])
				publish_until_killed(self->channel, i);
		}
		while (position_of(self->subscriber).received < goal)
			if (!receive(self))
				ASSERT_TRUE(payload_is_whole(self->buffer, self->message.len));
		child_kill(children[0]);
		child_kill(children[1]);
		ASSERT_TRUE(channel_is_healthy(self->channel));
	}
	while ((err = receive(self)) != -EAGAIN)
		ASSERT_TRUE(err == -EOVERFLOW || payload_is_whole(self->buffer, self->message.len));
	position = position_of(self->subscriber);
	ASSERT_EQ(channel_stats_of(self->channel).published, position.received + position.lost);
	ASSERT_EQ(0, channel_stats_of(self->channel).blocks_publishers);
}

TEST_F(lanes, what_cannot_apply_is_refused_with_its_reason)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE,
		    .config.flags = KARENA_CHANNEL_F_TIME);
	struct karena_channel *ordered = CHANNEL(.max_size = 64);

	ASSERT_FAILS(EINVAL, "needs lanes", karena_channel__open("timed", &opts));
	opts.config = (struct karena_channel_config){ .flags = KARENA_CHANNEL_F_LANES,
						      .bytes = 99 };
	ASSERT_FAILS(EINVAL, "bytes", karena_channel__open("tiny", &opts));
	ASSERT_FAILS(EOPNOTSUPP, "each lane numbers its own",
		     SUBSCRIBER(self->channel, .flags = KARENA_SUBSCRIBE_F_RESUME, .seq = 1001));
	ASSERT_FAILS(EOPNOTSUPP, "carry no time",
		     SUBSCRIBER(self->channel, .flags = KARENA_SUBSCRIBE_F_MERGE));
	ASSERT_FAILS(EINVAL, "no reader 2 of 2",
		     SUBSCRIBER(self->channel, .reader = 2, .readers = 2));
	ASSERT_FAILS(EINVAL, "counts only with", SUBSCRIBER(self->channel, .merge_delay_us = 1));
	ASSERT_FAILS(EINVAL, "not both",
		     SUBSCRIBER(self->channel, .flags = KARENA_SUBSCRIBE_F_MERGE,
				.merge_delay_us = 1, .batch = 2, .max_delay_us = 1));
	ASSERT_FAILS(EOPNOTSUPP, "no lanes", SUBSCRIBER(ordered, .readers = 2));
	ASSERT_FAILS(EOPNOTSUPP, "no lanes",
		     SUBSCRIBER(ordered, .flags = KARENA_SUBSCRIBE_F_MERGE));
	ASSERT_FAILS(ENOBUFS, "views", SUBSCRIBER(self->channel, .views = 1));
	ASSERT_FAILS(EROFS, "BPF programs only",
		     karena_publisher__new(CHANNEL(.flags = KARENA_CHANNEL_F_LANES |
							    KARENA_CHANNEL_F_BPF_ONLY),
					   NULL));
}

TEST_F(lanes, a_program_that_knows_no_lanes_gets_no_place_and_a_subscriber_cannot_write_them)
{
	const struct karena_channel_geometry *geometry = &self->info.geometry;
	int channel_fd = karena_channel__fd(self->channel), fd = open(KARENA_DEVICE, O_RDWR);
	struct karena_channel_subscribe subscribe = { offsetof(typeof(subscribe), reader),
						      channel_fd };
	struct karena_channel_publish publish = { offsetof(typeof(publish), clock_offset_ns),
						  channel_fd };

	ASSERT_EQ(-1, ioctl(fd, KARENA_IOC_CHANNEL_SUBSCRIBE, &subscribe));
	ASSERT_EQ(EPROTO, errno);
	ASSERT_EQ(-1, ioctl(fd, KARENA_IOC_CHANNEL_PUBLISH, &publish));
	ASSERT_EQ(EPROTO, errno);
	ASSERT_EQ(MAP_FAILED,
		  mmap(NULL, geometry->page_size, PROT_READ | PROT_WRITE, MAP_SHARED,
		       karena_subscriber__fd(self->subscriber), geometry->shared_offset));
	ASSERT_EQ(EACCES, errno);
}

TEST_HARNESS_MAIN
