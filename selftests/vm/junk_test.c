// SPDX-License-Identifier: GPL-2.0
/*
 * Junk in shared memory, while kfuncs and the module's own work run on it. Each call
 * must return a known result. A step outside the region meets vmap's guard pages.
 */
#include <karena/heap_layout.h>
#include <kselftest_harness.h>

#include "lib/channel_user.h"
#include "lib/heap_rig.h"
#include "lib/run_rig.h"
#include "seeds.h"

struct victim {
	struct heap_rig rig;
	__u64 seed;
	__u64 refusals;
	int heap_fd;

	__u32 *words; /* all that can be written */
	size_t count;
	size_t hot[3][2]; /* ranges of those that are in use */
	struct karena_channel *channel;
};

static void scribble(struct victim *v, __u64 *seed)
{
	const size_t *range = v->hot[next_random(seed) % 3];
	size_t at = range[0] + next_random(seed) % range[1];
	__u32 junk[] = {
		next_random(seed) << 1, /* anything */
		at / 2 & ~3, /* a link to its own node: a cycle */
		v->words[range[0] + next_random(seed) % range[1]], /* a link to another */
		v->words[at] ^ 1 << next_random(seed) % 32,
		v->count / 2 - next_random(seed) % 2100, /* about the end */
		-(next_random(seed) % 16), /* a huge length, or 0 */
		KARENA_ALLOC_MAX,
	};

	/* Most of the control area is unused, and junk there changes nothing. */
	for (int tries = 0; tries < 64 && !v->words[at]; tries++)
		at = range[0] + next_random(seed) % range[1];
	v->words[at] = junk[next_random(seed) % ARRAY_SIZE(junk)];
}

static void check_result(struct victim *v, __s64 ret)
{
	must(ret >= 0 || ret == -EUCLEAN || ret == -ENOENT || ret == -EEXIST || ret == -ENOMEM ||
	     ret == -EAGAIN || ret == -EINVAL || ret == -EMSGSIZE || ret == -EBUSY || ret == -1000);
	if (ret == -EUCLEAN)
		__atomic_fetch_add(&v->refusals, 1, __ATOMIC_RELAXED);
}

/* The same work, as the module does it for a process. */
static void use_by_ioctl(struct victim *v, unsigned int lane, __u64 *seed)
{
	void *buffer = heap_rig_buffer(&v->rig, lane);
	struct karena_run run = { .op = next_random(seed) % (KARENA_OP_INTERN_READ + 1),
				  .key.low = next_random(seed) % 300,
				  .last.low = -1,
				  .buffer = (uintptr_t)buffer,
				  .buffer_size = next_random(seed) % 1024 };
	struct karena_structure *structure = karena_queue__structure(v->rig.queue);
	struct karena_consumer *consumer;

	if (run.op >= KARENA_OP_INTERN)
		structure = karena_intern__structure(v->rig.store);
	else if (run.op > KARENA_OP_QUEUE_PUSH)
		structure = karena_tree__structure(v->rig.tree);
	must(!run_on(v->heap_fd, structure, &run));
	check_result(v, run.result == -ESTALE ? 0 : run.result);

	consumer = run.op ? NULL : karena_consumer__open(v->rig.queue);
	for (int taken = 0, count = 1; consumer && count > 0 && taken < 40; taken += count) {
		count = fetch(karena_consumer__fd(consumer), taken, buffer, 1024);
		check_result(v, count);
	}
	karena_consumer__close(consumer);
}

static void use_heap(struct victim *v, unsigned int lane, __u64 *seed)
{
	const __u64 handles[] = { v->rig.bpf->bss->queue, v->rig.bpf->bss->tree,
				  karena_intern__handle(v->rig.store) };
	struct call call = {
		next_random(seed) % DRV_PUBLISH,    lane,	next_random(seed) % 300,
		.len = 1 + next_random(seed) % 200, .count = 8, .step = 3
	};

	call.value = call.op == DRV_RANGE ? -1ULL : 0;
	if (call.op >= DRV_STATS && call.op <= DRV_VERIFY)
		call.handle = handles[next_random(seed) % 3];
	if (call.op == DRV_FREE || call.op == DRV_RETIRE)
		call.key = CALL(&v->rig, BY_BPF, DRV_ALLOC, .len = call.len).ret;
	if (call.op == DRV_READ || call.op == DRV_RESOLVE)
		call.key = CALL(&v->rig, BY_BPF, DRV_INTERN_KEY, .key = call.key).value;
	check_result(v, heap_rig_call(&v->rig, BY_BPF, call).ret);
	use_by_ioctl(v, lane, seed);
	/* These have the module walk a slot's lists, and merge free blocks. */
	if (next_random(seed) % 32 == 0)
		must(!karena_heap__trim(v->rig.heap) && !karena_epoch__unregister(v->rig.heap));
}

static void use_channel(struct victim *v, unsigned int lane, __u64 *seed)
{
	KARENA_OPTS(karena_subscriber_opts, how, .history = 64);
	KARENA_OPTS(karena_channel_health, health);
	KARENA_OPTS(karena_channel_stats, stats);
	__u32 len = 8 + next_random(seed) % (next_random(seed) % 4 ? 100 : 9000);
	struct karena_subscriber *subscriber;
	struct karena_message message;

	check_result(v, CALL(&v->rig, BY_BPF, DRV_PUBLISH + len % 2, lane, .value = len / 2,
			     .len = len, .count = 8, .handle = karena_channel__handle(v->channel))
				.ret);
	if (next_random(seed) % 16)
		return;
	subscriber = karena_subscriber__new(v->channel, &how);
	for (int i = 0; subscriber && i < 64; i++)
		check_result(v,
			     karena_subscriber__receive(subscriber, heap_rig_buffer(&v->rig, lane),
							DRIVER_BUFFER, &message, i == 63));
	karena_subscriber__free(subscriber);
	karena_publisher__free(karena_publisher__new(v->channel, NULL));
	check_result(v, karena_channel__stats(v->channel, &stats));
	must(!karena_channel__diagnose(v->channel, &health));
	check_result(v, health.healthy ? 0 : -EUCLEAN);
	if (len % 2)
		must(!karena_channel__repair(v->channel, NULL));
}

/* Each thread scribbles between its calls, and so during the others'. */
static void use_and_scribble(void *arg, unsigned int lane)
{
	struct victim *v = arg;
	__u64 seed = v->seed * DRIVER_LANES + lane;

	for (int n = 0; n < 300; n++) {
		(v->channel ? use_channel : use_heap)(v, lane, &seed);
		if (n >= 30)
			scribble(v, &seed);
	}
}

FIXTURE(junk)
{
	struct heap_rig neighbour;
	struct karena_subscriber *subscriber;
};

FIXTURE_SETUP(junk)
{
	heap_rig_open(&self->neighbour, 1 << 20, false, NULL);
	CALL(&self->neighbour, BY_BPF, DRV_INSERT, .count = 5000, .step = 1);
	self->subscriber = karena_topic__subscribe("neighbour", NULL, NULL);
	ASSERT_EQ(0, karena_publisher__publish(karena_topic__advertise("neighbour", NULL), "whole",
					       6));
}

FIXTURE_TEARDOWN(junk)
{
	struct karena_message message;
	char bytes[8];

	EXPECT_EQ(5000, CALL(&self->neighbour, BY_BPF, DRV_LOOKUP, .count = 5000, .step = 1).sum);
	EXPECT_EQ(0, karena_structure__verify(karena_tree__structure(self->neighbour.tree)));
	EXPECT_EQ(0,
		  karena_subscriber__receive(self->subscriber, bytes, sizeof(bytes), &message, 0));
	EXPECT_STREQ("whole", bytes);
}

/* With small numbers, which can pass for chunks and readers, and with links. */
static void spoil_annex(struct victim *v, size_t bytes_before)
{
	const struct karena_heap_geometry *g = karena_heap__geometry(v->rig.heap);
	size_t slots = g->kernel_slots + g->max_threads;
	size_t bytes = sizeof(struct karena_annex) +
		       slots * KARENA_CLASSES * sizeof(struct karena_cache) +
		       (g->guards + g->kernel_slots) * sizeof(__u32) +
		       g->bytes / KARENA_CHUNK_SIZE * sizeof(struct karena_chunk_note);
	__u32 *words = v->words + ((bytes_before - 1) | (KARENA_HEAP_ALIGN - 1)) / 4 + 1;

	for (size_t i = 0; i < bytes / 4; i++)
		words[i] = next_random(&v->seed) % (next_random(&v->seed) % 2 ? 80 : v->count / 2);
}

TEST_F(junk, in_a_heap_spoils_only_that_heap)
{
	KARENA_OPTS(karena_heap_opts, opts, .max_threads = 4, .max_structures = 3,
		    .retire_threshold = 4);
	struct victim v = { .seed = chosen_seed() << 20 };

	for (int round = 0; round < scaled(6); round++, v.seed++) {
		size_t bytes, chunks;

		heap_rig_open(&v.rig, 1 << 20, false, &opts);
		v.heap_fd = heap_file(v.rig.name);
		v.words = (__u32 *)heap_header_of(v.rig.heap, &bytes);
		v.count = bytes / 4;
		chunks = v.count - ((1 << 20) + KARENA_CHUNK_SIZE) / 4;
		memcpy(v.hot,
		       (size_t[3][2]){ { 0, chunks / 2 }, { chunks, 16384 }, { chunks, 1 << 18 } },
		       sizeof(v.hot));
		CALL(&v.rig, BY_BPF, DRV_INSERT, .count = 100, .step = 3);
		in_threads(3, use_and_scribble, &v);

		/* And at last nothing but junk. */
		for (size_t i = 0; i < v.count; i++)
			v.words[i] = round % 2 ? next_random(&v.seed) % (v.count / 2) : i / 2;
		spoil_annex(&v, bytes);
		in_threads(1, use_and_scribble, &v);
		ASSERT_EQ(0, karena_structure__remove(karena_queue__structure(v.rig.queue)));
		ASSERT_EQ(0, karena_structure__remove(karena_tree__structure(v.rig.tree)));
		ASSERT_EQ(0, karena_structure__remove(karena_intern__structure(v.rig.store)));
		close(v.heap_fd);
		heap_rig_close(&v.rig);
	}
	ASSERT_GT(v.refusals, 0);
}

/* The @control_bytes from @control_offset in the shared part get a third of the junk. */
static void spoil_a_channel(struct __test_metadata *_metadata, FIXTURE_DATA(junk) * self,
			    struct karena_channel_config config, size_t control_offset,
			    size_t control_bytes)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE, .config = config);
	KARENA_OPTS(karena_channel_health, health);
	KARENA_OPTS(karena_channel_info, info);
	struct victim v = { self->neighbour, chosen_seed() << 20 };
	const struct karena_channel_geometry *g = &info.geometry;

	ASSERT_NE(NULL, v.channel = karena_channel__open("junk", &opts));
	ASSERT_EQ(0, karena_channel__info(v.channel, NULL, &info));
	v.count = (g->bytes - g->shared_offset) / 4;
	v.words = mmap(NULL, v.count * 4, PROT_READ | PROT_WRITE, MAP_SHARED,
		       karena_publisher__fd(karena_publisher__new(v.channel, NULL)),
		       g->shared_offset);
	ASSERT_NE(MAP_FAILED, v.words);
	memcpy(v.hot,
	       (size_t[3][2]){ { control_offset / 4, control_bytes / 4 },
			       { 0, (g->tiers[0].offset - g->shared_offset) / 4 },
			       { 0, v.count } },
	       sizeof(v.hot));

	for (int round = 0; round < scaled(4); round++, v.seed++) {
		in_threads(3, use_and_scribble, &v);
		for (size_t i = 0; round % 2 && i < v.count; i++)
			v.words[i] = next_random(&v.seed) << 1;
		in_threads(1, use_and_scribble, &v);
		ASSERT_EQ(0, karena_channel__repair(v.channel, NULL));
		ASSERT_EQ(1000, CALL(&v.rig, BY_BPF, DRV_PUBLISH, .len = 64, .count = 1000,
				     .handle = karena_channel__handle(v.channel))
					.sum);
		ASSERT_EQ(0, karena_channel__diagnose(v.channel, &health));
		ASSERT_TRUE(health.healthy);
	}
	ASSERT_GT(v.refusals, 0);
}

TEST_F(junk, in_a_channel_spoils_only_that_channel_until_a_repair)
{
	struct karena_channel_config config = { .capacity = 64,
						.max_size = 16384,
						.budget = 1 << 16 };

	spoil_a_channel(_metadata, self, config, 0, sizeof(struct karena_channel_control));
}

TEST(junk_that_keeps_a_subscriber_readable_does_not_undo_its_time_out)
{
	KARENA_OPTS(karena_channel_info, info);
	struct karena_channel *channel = CHANNEL(.capacity = 8, .max_size = 8);
	struct karena_subscriber *subscriber = SUBSCRIBER(channel);
	struct karena_subscriber_page *page;
	struct karena_message message;

	ASSERT_EQ(0, karena_channel__info(channel, NULL, &info));
	page = mmap(NULL, getpagesize(), PROT_READ | PROT_WRITE, MAP_SHARED,
		    karena_subscriber__fd(subscriber), info.geometry.subscribers_offset);
	ASSERT_NE(MAP_FAILED, page);
	ASSERT_EQ(0, karena_publisher__publish(karena_publisher__new(channel, NULL), "", 0));
	ASSERT_EQ(0, karena_subscriber__receive(subscriber, NULL, 0, &message, 0));
	page->next_seq--;
	ASSERT_EQ(-EAGAIN, karena_subscriber__receive(subscriber, NULL, 0, &message, 20));
}

TEST_F(junk, in_lanes_spoils_only_that_channel_until_a_repair)
{
	struct karena_channel_config config = { .flags = KARENA_CHANNEL_F_LANES,
						.max_size = 16384,
						.bytes = 1 << 16 };

	spoil_a_channel(_metadata, self, config, sizeof(struct karena_lanes_control),
			4 * sizeof(struct karena_lane_state));
}

TEST_HARNESS_MAIN
