// SPDX-License-Identifier: GPL-2.0
/* Queues through the real module. */
#include <fcntl.h>
#include <sys/epoll.h>
#include <sys/stat.h>
#include <time.h>

#include "both_sides.h"
#include "lib/traced_producer.h"

#define FILES 500

static __u64 nanoseconds_now(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

/* Notes the time before each file, and after the last. */
static void create_files(int cpu, __u64 *times)
{
	char path[64];

	move_to_cpu(cpu);
	snprintf(path, sizeof(path), "/tmp/karena-queue-%d", getpid());
	for (int i = 0; i < FILES; i++) {
		times[i] = nanoseconds_now();
		must(!mknod(path, S_IFREG | 0600, 0) && !unlink(path));
	}
	times[FILES] = nanoseconds_now();
	_exit(0);
}

TEST(each_file_made_arrives_once_and_in_order)
{
	__u64(*times)[FILES + 1] = memory_shared(4 * sizeof(*times)), stamps[4][FILES];
	struct karena_consumer *consumer;
	struct karena_pair pair;
	int seen[4] = {}, total = 0;
	struct heap_rig rig;
	pid_t makers[4];

	heap_rig_open(&rig, 1 << 20, true, NULL);
	ASSERT_NE(NULL, consumer = karena_consumer__open(rig.queue));
	ASSERT_NE(NULL, rig.bpf->links.on_create = bpf_program__attach(rig.bpf->progs.on_create));
	for (int i = 0; i < 4; i++) {
		makers[i] = child_fork();
		if (!makers[i])
			create_files(i, times[i]);
	}
	while (total < 4 * FILES) {
		ASSERT_EQ(0, karena_consumer__wait(consumer, 60000));
		while (!karena_consumer__pop(consumer, &pair)) {
			for (int i = 0; i < 4; i++) {
				if (pair.key != makers[i])
					continue;
				ASSERT_LT(seen[i], FILES);
				stamps[i][seen[i]++] = pair.value;
				total++;
			}
		}
	}
	for (int i = 0; i < 4; i++) {
		ASSERT_EQ(0, child_wait(makers[i]));
		for (int n = 0; n < FILES; n++) {
			ASSERT_GE(stamps[i][n], times[i][n]);
			ASSERT_LE(stamps[i][n], times[i][n + 1]);
		}
	}
	ASSERT_EQ(-EAGAIN, karena_consumer__pop(consumer, &pair));
}

TEST_F(by, a_full_heap_is_counted_and_recovers_once_drained)
{
	struct karena_consumer *consumer = karena_consumer__open(self->rig.queue);
	struct karena_structure *queue = karena_queue__structure(self->rig.queue);
	struct call pushed = DO(DRV_PUSH, .count = 33000, .step = 1);
	struct karena_pair pairs[100];
	__u64 popped = 0, last = 0;
	int count;

	ASSERT_EQ(-ENOMEM, pushed.ret);
	ASSERT_GT(pushed.sum, 32000);
	ASSERT_EQ(33000 - pushed.sum, stats_of(queue).dropped.no_memory);
	ASSERT_EQ(pushed.sum, DO(DRV_LENGTH).ret);
	while ((count = karena_consumer__pop_batch(consumer, pairs, 100)) > 0) {
		for (int i = 0; i < count; last = pairs[i++].key)
			ASSERT_TRUE(!popped++ || pairs[i].key > last);
	}
	ASSERT_EQ(-EAGAIN, count);
	ASSERT_EQ(pushed.sum, popped);
	ASSERT_EQ(popped, stats_of(queue).queue.popped);
	ASSERT_EQ(32000, DO(DRV_PUSH, .count = 32000).sum);
}

TEST_F(by, memory_of_drained_pairs_comes_to_serve_long_items)
{
	struct karena_consumer *consumer = karena_consumer__open(self->rig.queue);
	struct karena_pair pairs[100];

	ASSERT_EQ(-ENOMEM, DO(DRV_PUSH, .count = 33000).ret);
	while (karena_consumer__pop_batch(consumer, pairs, 100) > 0)
		;
	for (int i = 0; i < 50; i++)
		ASSERT_TRUE(eventually(!DO(DRV_PUSH_BYTES, .len = KARENA_ALLOC_MAX).ret));
}

static int add_length(void *sum, const void *bytes, size_t len)
{
	*(size_t *)sum += len;
	return 0;
}

TEST_F(by, bytes_arrive_whole_and_can_be_looked_at_first)
{
	static const int lengths[] = { 0, 1, 15, 17, 4096, KARENA_ALLOC_MAX };
	struct karena_consumer *consumer = karena_consumer__open(self->rig.queue);
	__u8 *in = heap_rig_buffer(&self->rig, 0), out[KARENA_ALLOC_MAX];
	__u64 handle = karena_queue__handle(self->rig.queue), value;
	struct karena_pair pair;
	size_t sum = 0;

	for (int i = 0; i < DRIVER_BUFFER; i++)
		in[i] = i * 13;
	for (int i = 0; i < ARRAY_SIZE(lengths); i++)
		ASSERT_EQ(0, DO(DRV_PUSH_BYTES, .len = lengths[i]).ret);
	ASSERT_EQ(-EMSGSIZE, DO(DRV_PUSH_BYTES, .len = KARENA_ALLOC_MAX + 1).ret);
	ASSERT_EQ(1, stats_of(karena_queue__structure(self->rig.queue)).dropped.too_large);
	ASSERT_EQ(0, DO(DRV_PUSH, .key = 7, .value = 70).ret);
	ASSERT_EQ(0, DO(DRV_PUSH, .key = 7, .value = 71).ret);

	ASSERT_EQ(0, DO(DRV_VERIFY, .handle = handle).ret);
	ASSERT_EQ(0, karena_queue__search(self->rig.queue, 7, &value));
	ASSERT_EQ(70, value);
	ASSERT_EQ(-ENOENT, karena_queue__search(self->rig.queue, 8, &value));
	ASSERT_EQ(0, karena_queue__each(self->rig.queue, add_length, &sum));
	ASSERT_EQ(33 + 4096 + KARENA_ALLOC_MAX + 32, sum);

	for (int i = 0; i < ARRAY_SIZE(lengths); i++) {
		ASSERT_EQ(-EMSGSIZE, karena_consumer__pop(consumer, &pair));
		ASSERT_EQ(lengths[i], karena_consumer__peek(consumer, out, sizeof(out)));
		ASSERT_EQ(lengths[i], karena_consumer__pop_bytes(consumer, out, lengths[i]));
		ASSERT_EQ(0, memcmp(in, out, lengths[i]));
	}
	ASSERT_EQ(2, DO(DRV_LENGTH).ret);
}

/* The producer sends the next item only once the last has been taken. */
static void ping_pong(struct __test_metadata *_metadata, struct heap_rig *rig, enum side side,
		      __u32 trigger)
{
	struct karena_consumer *consumer = karena_consumer__open(rig->queue);
	struct epoll_event event = { .events = EPOLLIN | trigger };
	int epoll = epoll_create1(0), taken = 0, ack[2];
	struct karena_pair pair;
	pid_t producer;

	ASSERT_EQ(0, pipe(ack));
	ASSERT_EQ(0, epoll_ctl(epoll, EPOLL_CTL_ADD, karena_consumer__fd(consumer), &event));
	ASSERT_EQ(0, epoll_wait(epoll, &event, 1, 0));
	ASSERT_EQ(-ETIMEDOUT, karena_consumer__wait(consumer, 1));
	producer = child_fork();
	if (!producer) {
		move_to_cpu(1);
		for (int i = 0; i < 500; i++)
			must(!CALL(rig, side, DRV_PUSH, .key = i).ret &&
			     read(ack[0], &pair, 1) == 1);
		_exit(0);
	}
	while (taken < 500) {
		ASSERT_EQ(1, epoll_wait(epoll, &event, 1, 20000));
		while (!karena_consumer__pop(consumer, &pair)) {
			ASSERT_EQ(taken++, pair.key);
			ASSERT_EQ(1, write(ack[1], "", 1));
		}
	}
	ASSERT_EQ(0, child_wait(producer));
	ASSERT_EQ(0, epoll_wait(epoll, &event, 1, 0));
	karena_consumer__close(consumer);
}

TEST_F(by, epoll_loses_no_wake_up_level_or_edge)
{
	ping_pong(_metadata, &self->rig, variant->side, 0);
	ping_pong(_metadata, &self->rig, variant->side, EPOLLET);
}

TEST(one_consumer_at_a_time_and_the_next_goes_on_after_a_kill)
{
	struct karena_consumer *consumer;
	struct karena_pair pair;
	struct heap_rig rig;
	pid_t first;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	CALL(&rig, BY_BPF, DRV_PUSH, .count = 3, .step = 1);
	first = child_fork();
	if (!first) {
		must(!karena_consumer__pop(karena_consumer__open(rig.queue), &pair));
		raise(SIGSTOP);
	}
	child_wait_stopped(first);
	ASSERT_EQ(NULL, karena_consumer__open(rig.queue));
	ASSERT_EQ(EBUSY, errno);
	ASSERT_NE(NULL, strstr(karena_last_error(), "it has a consumer"));
	child_kill(first);
	ASSERT_NE(NULL, consumer = karena_consumer__open(rig.queue));
	ASSERT_EQ(0, karena_consumer__pop(consumer, &pair));
	ASSERT_EQ(1, pair.key);
}

TEST(a_producer_killed_between_its_steps_loses_nobody_elses_items)
{
	struct karena_consumer *consumer;
	struct karena_pair pairs[8];
	struct heap_rig rig;
	pid_t producer;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	consumer = karena_consumer__open(rig.queue);
	producer = fork_traced_producer(rig.queue);
	ASSERT_EQ(0, karena_consumer__pop(consumer, pairs));
	while (karena_consumer__pop(consumer, pairs) == -EAGAIN)
		step_traced_producer(producer);

	ASSERT_EQ(0, CALL(&rig, BY_BPF, DRV_PUSH, .key = 2).ret);
	ASSERT_EQ(0, CALL(&rig, BY_LIBRARY, DRV_PUSH, .key = 3).ret);
	ASSERT_EQ(-EBUSY, karena_consumer__pop(consumer, pairs));
	ASSERT_EQ(-ETIMEDOUT, karena_consumer__wait(consumer, 30));
	child_kill(producer);
	ASSERT_EQ(0, karena_consumer__wait(consumer, 20000));
	ASSERT_EQ(3, karena_consumer__pop_batch(consumer, pairs, 8));
	for (int i = 0; i < 3; i++)
		ASSERT_EQ(i + 1, pairs[i].key);
	ASSERT_EQ(1, stats_of(karena_queue__structure(rig.queue)).queue.repairs);
}

TEST(the_consumer_is_woken_though_the_producer_stops_before_its_call)
{
	struct epoll_event event = { .events = EPOLLIN };
	struct karena_consumer *consumer;
	int epoll = epoll_create1(0);
	struct karena_pair pair;
	struct heap_rig rig;
	pid_t producer;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	consumer = karena_consumer__open(rig.queue);
	producer = fork_traced_producer(rig.queue);
	ASSERT_EQ(0, karena_consumer__pop(consumer, &pair));
	ASSERT_EQ(0, epoll_ctl(epoll, EPOLL_CTL_ADD, karena_consumer__fd(consumer), &event));
	while (karena_consumer__peek(consumer, &pair, sizeof(pair)) < 0)
		step_traced_producer(producer);
	ASSERT_EQ(1, epoll_wait(epoll, &event, 1, 20000));
	child_kill(producer);
}

#define ITEMS 50000

/* Thread 0 consumes; the others push, from BPF and from the library by turns. */
static void push_or_pop(void *arg, unsigned int index)
{
	struct heap_rig *rig = arg;
	struct karena_consumer *consumer;
	struct karena_pair pairs[64];
	__u64 next[7] = {};

	if (index) {
		must(CALL(rig, index % 2, DRV_PUSH, .value = index, .count = ITEMS, .step = 1)
			     .sum == ITEMS);
		return;
	}
	must((consumer = karena_consumer__open(rig->queue)));
	for (int left = 6 * ITEMS; left;) {
		int count = karena_consumer__pop_batch(consumer, pairs, 64);

		if (count < 0)
			must(count != -EUCLEAN && !karena_consumer__wait(consumer, 20000));
		for (int i = 0; i < count; i++, left--)
			must(pairs[i].value < 7 && pairs[i].key == next[pairs[i].value]++);
	}
}

TEST(bpf_and_threads_push_at_once_each_in_order)
{
	struct heap_rig rig;
	__u64 baseline;

	heap_rig_open(&rig, 12 << 20, false, NULL);
	baseline = heap_in_use(rig.heap);
	in_threads(7, push_or_pop, &rig);
	ASSERT_EQ(6 * ITEMS, stats_of(karena_queue__structure(rig.queue)).queue.pushed);
	ASSERT_EQ(baseline, heap_in_use(rig.heap));
}

TEST_HARNESS_MAIN
