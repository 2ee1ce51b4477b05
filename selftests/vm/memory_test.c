// SPDX-License-Identifier: GPL-2.0
/* A heap's memory through the real module: bursts, idle threads, stopped readers and limits. */
#include <karena/heap_layout.h>
#include <pthread.h>
#include <signal.h>

#include "both_sides.h"

static __u64 drain(struct karena_consumer *consumer)
{
	struct karena_pair pairs[256];
	__u64 count = 0;
	int got;

	while ((got = karena_consumer__pop_batch(consumer, pairs, 256)) > 0)
		count += got;
	return count;
}

static __u64 chunks_of(struct karena_heap *heap)
{
	return heap_stats_of(heap).capacity / KARENA_CHUNK_SIZE;
}

TEST(after_a_burst_chunks_come_free_by_themselves_though_a_tree_grew_during_it)
{
	struct heap_rig rig;

	move_to_cpu(0);
	heap_rig_open(&rig, 2 << 20, false, NULL);
	for (__u64 key = 0; !CALL(&rig, BY_BPF, DRV_PUSH, .count = 400).ret; key++)
		CALL(&rig, BY_BPF, DRV_INSERT, .key = key);
	ASSERT_EQ(0, heap_stats_of(rig.heap).free_chunks);
	/* So that the sweep which the failure asked for finds nothing to gain. */
	usleep(100000);
	ASSERT_GT(drain(karena_consumer__open(rig.queue)), 50000);
	ASSERT_TRUE(eventually(heap_stats_of(rig.heap).free_chunks > chunks_of(rig.heap) / 8));
	ASSERT_EQ(0, karena_heap__trim(rig.heap));
	ASSERT_GE(heap_stats_of(rig.heap).free_chunks, chunks_of(rig.heap) - 8);
	ASSERT_EQ(1, CALL(&rig, BY_BPF, DRV_INTERN_KEY).ret);
	ASSERT_EQ(0, CALL(&rig, BY_BPF, DRV_PUSH_BYTES, .len = 100).ret);
}

struct trickle {
	struct heap_rig rig;
	struct karena_consumer *consumer;
	int trims_left;
};

static void push_or_trim(void *arg, unsigned int index)
{
	struct trickle *t = arg;

	while (__atomic_load_n(&t->trims_left, __ATOMIC_RELAXED)) {
		if (index) {
			must(!karena_heap__trim(t->rig.heap));
			__atomic_sub_fetch(&t->trims_left, 1, __ATOMIC_RELAXED);
		} else {
			must(CALL(&t->rig, BY_BPF, DRV_PUSH, .count = 200).sum == 200);
			must(drain(t->consumer) == 200);
		}
	}
}

/* Live blocks in every chunk keep all the free ones in their size, for each trim to sort. */
TEST(no_allocation_fails_while_trims_sort_its_size)
{
	struct trickle t = { .trims_left = 20 };
	struct karena_queue *pins;

	move_to_cpu(0);
	heap_rig_open(&t.rig, 2 << 20, false, NULL);
	pins = karena_queue__open(t.rig.heap, "pins", NULL);
	t.consumer = karena_consumer__open(t.rig.queue);
	while (!CALL(&t.rig, BY_BPF, DRV_PUSH, .count = 300).ret)
		CALL(&t.rig, BY_BPF, DRV_PUSH, .handle = karena_queue__handle(pins));
	drain(t.consumer);
	karena_structure__reset_stats(karena_queue__structure(t.rig.queue));
	in_threads(2, push_or_trim, &t);
	ASSERT_LE(heap_stats_of(t.rig.heap).free_chunks, 1);
	ASSERT_EQ(0, stats_of(karena_queue__structure(t.rig.queue)).dropped.no_memory);
}

struct idler {
	struct heap_rig rig;
	pthread_barrier_t idle;
};

/* Leaves one block of each chunk in its cache, or retired. */
static void scatter_or_take(void *arg, unsigned int index)
{
	struct idler *idler = arg;
	struct karena_heap *heap = idler->rig.heap;
	static void *blocks[64 * 256];
	__u64 count = 0;

	if (!index) {
		while ((blocks[count] = karena_heap__alloc(heap, 48)))
			count++;
		for (__u64 i = 0; i < count; i++)
			must(i % 256 == 0 || !karena_heap__free(heap, blocks[i]));
		for (__u64 i = 0; i < count; i += 256)
			must(!(i % 512 ? karena_heap__free : karena_epoch__retire)(heap,
										   blocks[i]));
	}
	pthread_barrier_wait(&idler->idle);
	if (index) {
		/* Idle threads are asked at most every 10 ms. */
		usleep(50000);
		while (karena_heap__alloc(heap, KARENA_ALLOC_MAX))
			count++;
		must(count >= chunks_of(heap) - 4);
	}
	pthread_barrier_wait(&idler->idle);
	/* It knows that it has nothing left. */
	must(index || (!karena_heap__alloc(heap, 48) && !karena_epoch__poll(heap)));
}

TEST(an_idle_thread_keeps_no_chunk_from_those_who_need_it)
{
	struct idler idler;

	heap_rig_open(&idler.rig, 1 << 20, false, NULL);
	pthread_barrier_init(&idler.idle, NULL, 2);
	in_threads(2, scatter_or_take, &idler);
}

static pid_t stop_in_a_section(struct karena_heap *heap)
{
	pid_t reader = child_fork();
	struct karena_guard guard;

	if (!reader) {
		must(!karena_epoch__enter(heap, &guard));
		raise(SIGSTOP);
		_exit(0);
	}
	child_wait_stopped(reader);
	return reader;
}

TEST_F(by, a_reader_that_stops_in_an_empty_heap_holds_little_and_is_named)
{
	pid_t reader = stop_in_a_section(self->rig.heap);
	static __s64 blocks[1025];
	struct karena_stall stall;
	int count = 0;

	while ((blocks[count] = DO(DRV_ALLOC, .len = 1000).ret) > 0)
		count++;
	ASSERT_GT(karena_epoch__stall(self->rig.heap, 0, &stall), 0);
	ASSERT_EQ(reader, stall.pid);
	while (count)
		ASSERT_EQ(0, DO(DRV_RETIRE, .key = blocks[--count]).ret);
	ASSERT_LT(heap_in_use(self->rig.heap), 64 << 10);
}

TEST_F(by, a_stopped_reader_is_named_after_resets_and_holds_no_later_generation)
{
	__u64 before = heap_in_use(self->rig.heap), entered;
	pid_t reader = stop_in_a_section(self->rig.heap);
	struct karena_stall stall;

	/* Time alone takes the epoch past what the reader has reserved. */
	entered = karena_epoch__current(self->rig.heap);
	ASSERT_TRUE(eventually(karena_epoch__current(self->rig.heap) > entered + 4));
	for (int generation = 0; generation < 6; generation++) {
		ASSERT_EQ(6000, DO(DRV_INTERN_KEY, .count = 6000, .step = 1).firsts);
		ASSERT_EQ(0, DO(DRV_RESET).ret);
		ASSERT_EQ(before, heap_in_use(self->rig.heap));
	}
	ASSERT_GT(karena_epoch__stall(self->rig.heap, 0, &stall), 0);
	ASSERT_EQ(reader, stall.pid);
}

#define LIMIT (64 << 10)

TEST_F(by, a_queue_that_nobody_drains_stops_at_its_limit_and_starves_no_tree)
{
	KARENA_OPTS(karena_structure_opts, opts, .flags = KARENA_F_CREATE, .max_bytes = LIMIT);
	struct karena_stats stats;
	struct call pushes;

	ASSERT_NE(NULL, self->rig.queue = karena_queue__open(self->rig.heap, "small", &opts));
	pushes = DO(DRV_PUSH, .count = 40000);
	ASSERT_EQ(-ENOMEM, pushes.ret);
	ASSERT_EQ(LIMIT / 32, pushes.sum);
	stats = stats_of(karena_queue__structure(self->rig.queue));
	ASSERT_EQ(40000 - LIMIT / 32, stats.dropped.no_memory);
	ASSERT_EQ(LIMIT, stats.charged);
	ASSERT_EQ(5000, DO(DRV_INSERT, .count = 5000, .step = 1).sum);

	ASSERT_EQ(LIMIT / 32, drain(karena_consumer__open(self->rig.queue)));
	ASSERT_EQ(LIMIT / 256, DO(DRV_PUSH_BYTES, .len = 240, .count = 1000).sum);
}

TEST_F(by, a_tree_stops_at_its_limit_and_takes_keys_again_after_deletes)
{
	KARENA_OPTS(karena_structure_opts, opts, .flags = KARENA_F_CREATE, .max_bytes = LIMIT);
	__u64 before = heap_in_use(self->rig.heap);
	struct call inserts;

	ASSERT_NE(NULL, self->rig.tree = karena_tree__open(self->rig.heap, "small", &opts));
	for (int round = 0; round < 2; round++) {
		inserts = DO(DRV_INSERT, .count = 6000, .step = 1);
		ASSERT_EQ(-ENOMEM, inserts.ret);
		ASSERT_GE(inserts.sum, LIMIT / 64);
		ASSERT_LE(heap_in_use(self->rig.heap) - before, LIMIT + 1024);
		ASSERT_EQ(0, DO(DRV_UPDATE, .key = 1, .value = 5).ret);
		ASSERT_EQ(inserts.sum, DO(DRV_DELETE, .count = 6000, .step = 1).sum);
	}
}

TEST_F(by, a_store_at_its_limit_refuses_without_asking_for_a_sweep)
{
	KARENA_OPTS(karena_structure_opts, opts, .flags = KARENA_F_CREATE, .max_bytes = LIMIT);
	void *block = karena_heap__alloc(self->rig.heap, 16);
	struct karena_stats stats;
	struct call calls;

	/* Only a sweep that this thread asks for would free it. */
	ASSERT_EQ(0, karena_epoch__retire(self->rig.heap, block));
	ASSERT_NE(NULL, self->rig.store = karena_intern__open(self->rig.heap, "small", &opts));
	calls = DO(DRV_INTERN_KEY, .count = 5000, .step = 1);
	ASSERT_EQ(-ENOMEM, calls.ret);
	ASSERT_EQ(1, karena_epoch__pending(self->rig.heap));
	stats = stats_of(karena_intern__structure(self->rig.store));
	ASSERT_EQ(5000 - calls.sum, stats.dropped.no_memory);
	ASSERT_EQ(8 * calls.sum, stats.intern.payload);
}

TEST(an_id_from_one_heap_means_nothing_in_another)
{
	struct heap_rig rigs[3];
	int resolved = 0;
	char bytes[16];
	__u64 ids[3];

	for (int i = 0; i < 3; i++) {
		heap_rig_open(&rigs[i], 1 << 20, false, NULL);
		ASSERT_EQ(1, karena_intern__intern(rigs[i].store, &i, sizeof(i), &ids[i]));
		/* Exact as a JSON number. */
		ASSERT_LT(ids[i], 1ULL << 53);
	}
	/* Chance may make one pair alike, once in a million runs. */
	for (int i = 0; i < 3; i++)
		resolved += karena_intern__read(rigs[i].store, ids[(i + 1) % 3], bytes,
						sizeof(bytes)) != -ENOENT;
	ASSERT_LE(resolved, 1);
}

static void count_free(void *counter)
{
	++*(int *)counter;
}

struct holder {
	struct karena_heap *heap;
	int freed;
};

static void retire_in_thread(void *arg, unsigned int index)
{
	struct holder *holder = arg;

	must(!karena_epoch__retire_own(holder->heap, &holder->freed, count_free, 0));
	must(!karena_epoch__poll(holder->heap));
}

TEST(an_own_object_outlasts_sections_and_its_thread_and_is_freed_once)
{
	struct karena_guard guard;
	struct heap_rig rig;
	struct holder holder;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	holder = (struct holder){ rig.heap };
	ASSERT_EQ(-EINVAL, karena_epoch__retire_own(rig.heap, &holder, NULL, 0));
	ASSERT_EQ(-EINVAL, karena_epoch__retire_own(rig.heap, &holder, count_free, 1ULL << 40));
	ASSERT_EQ(0, karena_epoch__enter(rig.heap, &guard));
	in_threads(1, retire_in_thread, &holder);
	ASSERT_EQ(1, karena_epoch__pending(rig.heap));
	ASSERT_EQ(0, holder.freed);
	karena_epoch__exit(&guard);
	ASSERT_EQ(1, karena_epoch__poll(rig.heap));
	ASSERT_EQ(0, karena_epoch__poll(rig.heap));
	ASSERT_EQ(1, holder.freed);

	ASSERT_EQ(0, karena_epoch__retire_own(rig.heap, &holder.freed, count_free, 0));
	ASSERT_EQ(0, karena_heap__trim(rig.heap));
	ASSERT_EQ(2, holder.freed);
	ASSERT_EQ(0, karena_epoch__retire_own(rig.heap, &holder.freed, count_free, 0));
	heap_rig_close(&rig);
	ASSERT_EQ(3, holder.freed);
}

TEST(a_stopped_reader_holds_few_own_objects_if_their_births_are_given)
{
	struct heap_rig rig;
	int freed[2] = {};

	heap_rig_open(&rig, 1 << 20, false, NULL);
	stop_in_a_section(rig.heap);
	for (int n = 0; n < 10000; n++)
		ASSERT_EQ(0, karena_epoch__retire_own(rig.heap, &freed[0], count_free,
						      karena_epoch__current(rig.heap)));
	ASSERT_GT(freed[0], 8500);
	for (int n = 0; n < 10000; n++)
		ASSERT_EQ(0, karena_epoch__retire_own(rig.heap, &freed[1], count_free, 0));
	ASSERT_EQ(0, freed[1]);
}

TEST(own_objects_are_freed_again_soon_after_a_stall)
{
	struct karena_guard guard;
	struct heap_rig rig;
	int freed = 0;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	ASSERT_EQ(0, karena_epoch__enter(rig.heap, &guard));
	for (int n = 0; n < 20000; n++)
		ASSERT_EQ(0, karena_epoch__retire_own(rig.heap, &freed, count_free, 0));
	karena_epoch__exit(&guard);
	ASSERT_EQ(0, freed);
	for (int n = 0; n < 64; n++)
		ASSERT_EQ(0, karena_epoch__retire_own(rig.heap, &freed, count_free, 0));
	ASSERT_GE(freed, 20000);
}

TEST(one_trim_frees_an_own_object_that_an_idle_thread_lingers_over)
{
	struct karena_guard guard;
	struct heap_rig rig;
	int freed = 0;
	pid_t child;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	child = child_fork();
	if (!child) {
		for (int n = 0; n < 1000; n++) {
			must(!karena_epoch__enter(rig.heap, &guard));
			karena_epoch__exit(&guard);
		}
		_exit(raise(SIGSTOP));
	}
	ASSERT_EQ(child, waitpid(child, NULL, WUNTRACED));
	ASSERT_EQ(0, karena_epoch__retire_own(rig.heap, &freed, count_free, 0));
	ASSERT_EQ(0, karena_heap__trim(rig.heap));
	ASSERT_EQ(1, freed);
	child_kill(child);
}

/* Stands for each node of a list in turn. */
struct list {
	struct karena_heap *heap;
	int left, depth, deepest;
};

static void retire_next(void *arg)
{
	struct list *list = arg;

	if (++list->depth > list->deepest)
		list->deepest = list->depth;
	if (--list->left)
		must(!karena_epoch__retire_own(list->heap, list, retire_next, 0));
	list->depth--;
}

TEST(a_function_that_retires_the_next_node_does_not_run_within_itself)
{
	struct list list = { .left = 1000 };
	struct heap_rig rig;
	int freed = 0;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	list.heap = rig.heap;
	ASSERT_EQ(0, karena_epoch__retire_own(rig.heap, &list, retire_next, 0));
	for (__u32 n = 1; n < karena_heap__geometry(rig.heap)->retire_threshold; n++)
		ASSERT_EQ(0, karena_epoch__retire_own(rig.heap, &freed, count_free, 0));
	ASSERT_LT(list.left, 1000);
	heap_rig_close(&rig);
	ASSERT_EQ(0, list.left);
	ASSERT_EQ(1, list.deepest);
}

struct config {
	struct karena_heap *heap;
	int *current;
};

static void spoil_and_free(void *object)
{
	*(volatile int *)object = 0;
	free(object);
}

static void read_or_replace(void *arg, unsigned int index)
{
	struct config *config = arg;

	for (int n = 0; n < 20000; n++) {
		struct karena_guard guard;
		int *value;

		if (index % 2) {
			must((value = malloc(sizeof(*value))));
			*value = 42;
			value = __atomic_exchange_n(&config->current, value, __ATOMIC_ACQ_REL);
			must(!karena_epoch__retire_own(config->heap, value, spoil_and_free, 0));
			continue;
		}
		must(!karena_epoch__enter(config->heap, &guard));
		value = __atomic_load_n(&config->current, __ATOMIC_ACQUIRE);
		if (n % 500 == 0)
			usleep(1000);
		must(*value == 42);
		karena_epoch__exit(&guard);
	}
}

TEST(readers_never_see_an_own_object_freed)
{
	struct config config = { .current = malloc(sizeof(int)) };
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	config.heap = rig.heap;
	*config.current = 42;
	in_threads(4, read_or_replace, &config);
	ASSERT_EQ(0, karena_heap__trim(rig.heap));
	ASSERT_EQ(0, karena_epoch__pending(rig.heap));
}

TEST_HARNESS_MAIN
