// SPDX-License-Identifier: GPL-2.0
/*
 * A forced barrier reaches those who use an object, and no other CPU. In each case a thread of
 * this process spins on CPU 1. One of the boots that run this has that CPU isolated.
 */
#include <fcntl.h>
#include <kselftest_harness.h>
#include <pthread.h>

#include "barrier.skel.h"
#include "lib/channel_user.h"
#include "lib/heap_rig.h"

FIXTURE(barrier)
{
	struct barrier_bpf *bpf;
	struct heap_rig rig;
	pthread_t spinner;
	int wanted, done; /* steps of the spinner's */
};

enum {
	SPIN = 1,
	TAKE_A_SLOT,
	END
};

static void *spin(void *arg)
{
	FIXTURE_DATA(barrier) *self = arg;

	move_to_cpu(1);
	while (self->done != END) {
		int step = __atomic_load_n(&self->wanted, __ATOMIC_ACQUIRE);

		if (step == TAKE_A_SLOT && self->done != step)
			must(!karena_epoch__register(self->rig.heap));
		__atomic_store_n(&self->done, step, __ATOMIC_RELEASE);
	}
	return NULL;
}

static void have_spinner(FIXTURE_DATA(barrier) * self, int step)
{
	__atomic_store_n(&self->wanted, step, __ATOMIC_RELEASE);
	must(eventually(__atomic_load_n(&self->done, __ATOMIC_ACQUIRE) == step));
}

FIXTURE_SETUP(barrier)
{
	move_to_cpu(0);
	heap_rig_open(&self->rig, 1 << 20, false, NULL);
	ASSERT_NE(NULL, self->bpf = barrier_bpf__open_and_load());
	ASSERT_EQ(0, barrier_bpf__attach(self->bpf));
	ASSERT_EQ(0, pthread_create(&self->spinner, NULL, spin, self));
	have_spinner(self, SPIN);
}

FIXTURE_TEARDOWN(barrier)
{
	have_spinner(self, END);
	pthread_join(self->spinner, NULL);
}

static __u64 barriers_on(FIXTURE_DATA(barrier) * self, int cpu)
{
	return __atomic_load_n(&self->bpf->bss->barriers[cpu], __ATOMIC_RELAXED);
}

TEST_F(barrier, a_heap_interrupts_only_the_threads_that_have_a_slot)
{
	ASSERT_EQ(0, karena_epoch__register(self->rig.heap));
	ASSERT_EQ(0, karena_structure__remove(karena_tree__structure(self->rig.tree)));
	ASSERT_LT(0, barriers_on(self, 0));
	ASSERT_EQ(0, barriers_on(self, 1));

	have_spinner(self, TAKE_A_SLOT);
	ASSERT_EQ(0, karena_structure__remove(karena_queue__structure(self->rig.queue)));
	ASSERT_LT(0, barriers_on(self, 1));
}

static const struct karena_lane_state *lanes_of(struct karena_channel *channel,
						struct karena_channel_geometry *geometry)
{
	KARENA_OPTS(karena_channel_info, info);
	const char *region;

	must(!karena_channel__info(channel, NULL, &info));
	*geometry = info.geometry;
	region = mmap(NULL, geometry->bytes, PROT_READ, MAP_SHARED,
		      karena_subscriber__fd(SUBSCRIBER(channel)), 0);
	must(region != MAP_FAILED);
	return (const void *)(region + geometry->shared_offset +
			      sizeof(struct karena_lanes_control));
}

static bool comes_to(const struct karena_lane_state *lane, __u64 alarm)
{
	return eventually(__atomic_load_n(&lane->alarm, __ATOMIC_RELAXED) == alarm);
}

static bool cpu_1_is_isolated(void)
{
	char first = 0;

	return read(open("/sys/devices/system/cpu/isolated", O_RDONLY), &first, 1) && first == '1';
}

TEST_F(barrier, lanes_interrupt_only_their_writers_and_no_isolated_cpu_on_suspicion)
{
	struct karena_channel *channel = CHANNEL(.flags = KARENA_CHANNEL_F_LANES, .bytes = 1 << 20);
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	struct karena_channel_geometry geometry;
	const struct karena_lane_state *lanes = lanes_of(channel, &geometry);
	const struct karena_lane_state *own = &lanes[KARENA_PROCESS_LANE(&geometry, 0)];

	ASSERT_EQ(0, CALL(&self->rig, BY_BPF, DRV_PUBLISH, .len = 8,
			  .handle = karena_channel__handle(channel))
			     .ret);
	ASSERT_TRUE(comes_to(lanes, KARENA_LANE_IDLE));
	ASSERT_LT(0, barriers_on(self, 0));
	ASSERT_EQ(0, barriers_on(self, 1));

	/* Any thread of this process may be the one that publishes. */
	ASSERT_EQ(0, send_payload(publisher, 0, 0, 16));
	if (!cpu_1_is_isolated()) {
		ASSERT_TRUE(comes_to(own, KARENA_LANE_IDLE));
		ASSERT_LT(0, barriers_on(self, 1));
		return;
	}
	ASSERT_TRUE(comes_to(own, KARENA_LANE_DOZING));
	usleep(500000);
	ASSERT_EQ(KARENA_LANE_DOZING, own->alarm);
	ASSERT_EQ(0, barriers_on(self, 1));
}

TEST_F(barrier, junk_in_the_lanes_has_no_cpu_interrupted_and_keeps_no_other_lane_awake)
{
	struct karena_channel *channel = CHANNEL(.flags = KARENA_CHANNEL_F_LANES, .bytes = 1 << 20);
	int fd = karena_publisher__fd(karena_publisher__new(channel, NULL));
	struct karena_channel_geometry geometry;
	const struct karena_lane_state *seen = lanes_of(channel, &geometry);
	char *shared = mmap(NULL, geometry.bytes - geometry.shared_offset, PROT_READ | PROT_WRITE,
			    MAP_SHARED, fd, geometry.shared_offset);
	struct karena_lane_state *lanes = (void *)(shared + sizeof(struct karena_lanes_control));
	__u32 stuck = KARENA_PROCESS_LANE(&geometry, 0);

	ASSERT_NE(MAP_FAILED, shared);
	lanes[stuck] = (struct karena_lane_state){ .begun = 1, .alarm = KARENA_LANE_DOZING };
	for (int round = 0; round < 3; round++) {
		lanes[1].alarm = KARENA_LANE_DOZING;
		lanes[stuck + 1].alarm = KARENA_LANE_DOZING;
		ASSERT_TRUE(comes_to(&seen[1], KARENA_LANE_IDLE));
		ASSERT_TRUE(comes_to(&seen[stuck + 1], KARENA_LANE_IDLE));
	}
	ASSERT_EQ(0, barriers_on(self, 1));
}

TEST_HARNESS_MAIN
