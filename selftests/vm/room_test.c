// SPDX-License-Identifier: GPL-2.0
/* A heap has room whenever the manual says so. */
#include <karena/heap_layout.h>
#include <kselftest_harness.h>
#include <linux/perf_event.h>
#include <pthread.h>
#include <sys/param.h>
#include <sys/syscall.h>
#include <sys/sysinfo.h>

#include "churn.h"
#include "lib/heap_rig.h"
#include "room.skel.h"
#include "seeds.h"

#define COUNTERS 1000
#define MAX_THREADS 16

static struct karena_heap *heap_of(__u64 bytes)
{
	KARENA_OPTS(karena_heap_opts, opts, .flags = KARENA_F_EXCL, .bytes = bytes);
	struct karena_heap *heap;
	static int number;
	char name[32];

	snprintf(name, sizeof(name), "room-%d-%d", getpid(), number++);
	must((heap = karena_heap__open_or_create(name, &opts)));
	return heap;
}

static struct karena_tree *tree_with(struct karena_heap *heap, __u64 keys)
{
	struct karena_tree *tree = karena_tree__open(heap, "counters", NULL);

	for (__u64 key = 0; key < keys; key++)
		must(!karena_tree__insert(tree, key, 0));
	return tree;
}

/* Every @period_ms an interrupt on CPU 0 adds to @burst counters. */
static struct room_bpf *count_in_interrupts(struct karena_tree *tree, __u64 burst, __u64 period_ms)
{
	struct perf_event_attr timer = { PERF_TYPE_SOFTWARE, sizeof(timer), PERF_COUNT_SW_CPU_CLOCK,
					 .sample_period = period_ms * 1000000 };
	struct room_bpf *bpf = room_bpf__open_and_load();

	must(bpf);
	bpf->bss->tree = karena_tree__handle(tree);
	bpf->bss->counters = COUNTERS;
	bpf->bss->burst = burst;
	bpf->links.on_timer = bpf_program__attach_perf_event(
		bpf->progs.on_timer, syscall(SYS_perf_event_open, &timer, -1, 0, -1, 0));
	must(bpf->links.on_timer);
	return bpf;
}

/* Each burst retires more than the heap's size. */
TEST(an_interrupted_kfunc_holds_back_only_what_it_could_have_seen)
{
	struct room_bpf *bpf = count_in_interrupts(tree_with(heap_of(512 << 10), COUNTERS), 6000,
						   400);

	move_to_cpu(0);
	while (bpf->bss->interrupted_reads < 6)
		program_run(bpf->progs.read_counters, NULL, 0);
	ASSERT_EQ(0, bpf->bss->refused);
}

static void add_to_any(void *tree, unsigned int index)
{
	for (__u64 n = 0; n < 20000; n++)
		must(!karena_tree__add(tree, churn_mix(n << 8 | index) % 50000, 1, NULL));
}

TEST(threads_wait_for_what_preempted_threads_hold_back)
{
	struct karena_tree *tree = tree_with(heap_of(3 << 20), 50000);

	in_threads(MAX_THREADS, add_to_any, tree);
	ASSERT_EQ(0, stats_of(karena_tree__structure(tree)).dropped.no_memory);
}

struct pool {
	struct karena_tree *tree;
	pthread_barrier_t done;
};

static void *add_and_idle(void *arg)
{
	struct pool *pool = arg;

	for (__u64 key = 0; key < 60; key++)
		must(!karena_tree__add(pool->tree, key * 16, 1, NULL));
	pthread_barrier_wait(&pool->done);
	for (;;)
		pause();
}

TEST(idle_threads_give_up_their_retired_leaves_before_anything_fails)
{
	struct karena_heap *heap = heap_of(2 << 20);
	struct pool pool = { tree_with(heap, COUNTERS) };
	pthread_t thread;

	pthread_barrier_init(&pool.done, NULL, 2);
	for (int i = 0; i < 48; i++) {
		ASSERT_EQ(0, pthread_create(&thread, NULL, add_and_idle, &pool));
		pthread_barrier_wait(&pool.done);
	}
	ASSERT_TRUE(eventually(heap_stats_of(heap).in_use < (2 << 20) / 16));
	ASSERT_EQ(0, heap_stats_of(heap).alloc_failures);
}

/* How often the stack of free 32-byte blocks has changed. A trim pops and pushes all of it. */
static __u32 stack_changes(struct karena_heap *heap)
{
	size_t size;

	return heap_header_of(heap, &size)->batches[1].top >> 32;
}

TEST(refusals_do_not_each_sort_the_blocks_that_a_few_others_pin)
{
	struct karena_consumer *consumer;
	struct karena_pair pairs[300];
	struct karena_queue *pins;
	struct heap_rig rig;
	__u32 by_one_trim, before;

	heap_rig_open(&rig, 32 << 20, false, NULL);
	pins = karena_queue__open(rig.heap, "pins", NULL);
	consumer = karena_consumer__open(rig.queue);
	while (!CALL(&rig, BY_BPF, DRV_PUSH, .count = 300).ret)
		CALL(&rig, BY_BPF, DRV_PUSH, .handle = karena_queue__handle(pins));
	while (karena_consumer__pop_batch(consumer, pairs, 300) > 0)
		;
	by_one_trim = -stack_changes(rig.heap);
	ASSERT_EQ(0, karena_heap__trim(rig.heap));
	by_one_trim += stack_changes(rig.heap);
	while (karena_heap__alloc(rig.heap, KARENA_ALLOC_MAX))
		;

	before = stack_changes(rig.heap);
	for (int i = 0; i < 20; i++) {
		ASSERT_EQ(300, CALL(&rig, BY_LIBRARY, DRV_PUSH, .count = 300).sum);
		ASSERT_EQ(300, karena_consumer__pop_batch(consumer, pairs, 300));
		ASSERT_EQ(NULL, karena_heap__alloc(rig.heap, 200));
	}
	ASSERT_LT(stack_changes(rig.heap) - before, 5 * by_one_trim);
}

TEST(a_heap_of_just_256_kib_a_cpu_gets_large_leaves)
{
	struct karena_heap *heap = heap_of(MAX(libbpf_num_possible_cpus(), 2) * (256ULL << 10));

	tree_with(heap, 5000);
	ASSERT_LE(heap_in_use(heap), 5000 * 26);
}

TEST(the_recipe_for_expiry_keeps_one_entry_an_id_and_only_while_it_is_used)
{
	struct karena_heap *heap = heap_of(1 << 20);
	struct karena_tree128 *by_age = karena_tree128__open(heap, "by_age", NULL);
	struct karena_tree *seen = tree_with(heap, 0);
	struct room_bpf *bpf = room_bpf__open_and_load();

	bpf->bss->seen = karena_tree__handle(seen);
	bpf->bss->by_age = karena_tree128__handle(by_age);
	bpf->bss->idle_ns = 100;
	/* Id 1 is used at time 0, and id 2 from then until 500. */
	for (__u64 now = 0; now < 700; now++) {
		bpf->bss->now = now;
		bpf->bss->id = now ? 2 : 1;
		if (now <= 500)
			program_run(bpf->progs.use, NULL, 0);
		program_run(bpf->progs.expire, NULL, 0);
		ASSERT_EQ((now <= 100) + (now && now <= 600), karena_tree__count(seen));
		ASSERT_EQ(karena_tree__count(seen), karena_tree128__count(by_age));
	}
}

FIXTURE(full){};

FIXTURE_VARIANT(full)
{
	enum churn_keys keys;
	__u64 max_bytes;
	__u32 least_percent;
};

FIXTURE_VARIANT_ADD(full, heap_of_rising_keys){ CHURN_RISING, 0, 50 };
FIXTURE_VARIANT_ADD(full, heap_of_random_keys){ CHURN_RANDOM, 0, 50 };
FIXTURE_VARIANT_ADD(full, limit_of_rising_keys){ CHURN_RISING, 512 << 10, 25 };
FIXTURE_VARIANT_ADD(full, limit_of_random_keys){ CHURN_RANDOM, 512 << 10, 25 };

FIXTURE_SETUP(full)
{
}

FIXTURE_TEARDOWN(full)
{
}

/* The last chunks go between two of the module's looks. */
TEST(a_tree_that_becomes_large_leaves_the_reserve_for_repacks)
{
	struct karena_heap *heap = heap_of(1 << 20);
	struct karena_tree *tree = tree_with(heap, 4095);

	while (heap_stats_of(heap).free_chunks > 4)
		ASSERT_NE(NULL, karena_heap__alloc(heap, KARENA_ALLOC_MAX));
	for (__u64 key = 4095; !karena_tree__insert(tree, key, 0); key++)
		;
	/* Only what was left of the chunks that it had. */
	ASSERT_LT(karena_tree__count(tree), 4095 + 2500);
}

TEST_F(full, takes_half_as_many_keys_as_were_deleted)
{
	KARENA_OPTS(karena_structure_opts, opts, .flags = KARENA_F_CREATE,
		    .max_bytes = variant->max_bytes);

	for (__u32 percent = variant->least_percent; percent < 100; percent += 40) {
		struct karena_heap *heap = heap_of(variant->max_bytes ? 4 << 20 : 1 << 20);
		struct karena_tree *tree = karena_tree__open(heap, "tree", &opts);
		struct churn next = { variant->keys }, old = next;
		__u64 deleted = 0, added = 0;

		for (int refused = 0; refused < 300; next.made++)
			refused += !!karena_tree__insert(tree, churn_key(&next), 0);
		for (; old.made < next.made; old.made++)
			if (churn_mix(~old.made) % 100 < percent)
				deleted += !karena_tree__delete(tree, churn_key(&old), NULL);
		for (__u64 n = 0; n < deleted && added < deleted / 2; n++, next.made++)
			added += !karena_tree__insert(tree, churn_key(&next), 0);
		ASSERT_GT(deleted, 4000);
		ASSERT_EQ(deleted / 2, added);
		ASSERT_EQ(0, karena_structure__verify(karena_tree__structure(tree)));
		karena_heap__close(heap);
	}
}

/* Any agent: each of its threads churns a tree of its own, and pushes what it deletes. */

#define BACKLOG 2000

struct worker {
	struct churn churn;
	enum karena_tree_form form;
	struct karena_tree *tree;
	struct karena_tree128 *wide;
};

struct agent {
	unsigned int threads;
	struct worker workers[MAX_THREADS];
	struct karena_queue *queue;
	struct room_bpf *bpf; /* if it counts in interrupts */
	int pushes;
};

/* The tables of Documentation/sizing.rst. */
static __u64 manuals_size(const struct agent *agent, bool interrupts)
{
	const __u64 chunk = 16 << 10, sizes = 6;
	__u64 trees = COUNTERS * 64, users = agent->threads + 1 + 2 * get_nprocs(), sum;

	for (unsigned int i = 0; i < agent->threads; i++)
		trees += agent->workers[i].churn.live *
			 (agent->workers[i].form == KARENA_TREE_WIDE ? 96 : 64);
	sum = trees + BACKLOG * 32 + sizes * chunk + users * 2 * chunk + 4 * chunk;
	sum += trees * (interrupts ? 1 + agent->threads : 1);
	return sum + sum / 32;
}

static int change(struct worker *worker, __u64 key, bool inserts)
{
	struct karena_key128 wide = { key, churn_mix(key) };

	if (worker->wide)
		return inserts ? karena_tree128__insert(worker->wide, &wide, 0) :
				 karena_tree128__delete(worker->wide, &wide, NULL);
	return inserts ? karena_tree__insert(worker->tree, key, 0) :
			 karena_tree__delete(worker->tree, key, NULL);
}

static void work(void *arg, unsigned int index)
{
	struct agent *agent = arg;
	struct worker *worker = &agent->workers[index];
	struct churn *churn = &worker->churn;
	__u64 *keys = calloc(churn->live, sizeof(*keys));

	for (; churn->made < 6 * churn->live; churn->made++) {
		__u64 *key = &keys[churn_place(churn)];

		must(churn->made < churn->live || !change(worker, *key, false));
		*key = churn_key(churn);
		must(!change(worker, *key, true));
		if (churn->made % 16 == 0 &&
		    __atomic_add_fetch(&agent->pushes, 1, __ATOMIC_RELAXED) <= BACKLOG)
			must(!karena_queue__push(agent->queue, *key, 0));
		if (agent->bpf && !index && churn->made % 4096 == 0)
			program_run(agent->bpf->progs.read_counters, NULL, 0);
	}
	free(keys);
}

static void open_tree(struct karena_heap *heap, struct worker *worker, unsigned int index)
{
	KARENA_OPTS(karena_structure_opts, opts, .flags = KARENA_F_CREATE);
	char name[16];

	snprintf(name, sizeof(name), "tree%u", index);
	opts.flags |= worker->form == KARENA_TREE_CLASSIC ? KARENA_F_CLASSIC : 0;
	if (worker->form == KARENA_TREE_WIDE)
		must((worker->wide = karena_tree128__open(heap, name, &opts)));
	else
		must((worker->tree = karena_tree__open(heap, name, &opts)));
}

TEST(a_heap_of_the_manuals_size_never_refuses)
{
	srandom(chosen_seed());
	for (int round = 0; round < scaled(8); round++) {
		struct agent agent = { 1 + random() % 8 };
		bool interrupts = random() % 2;
		struct karena_tree *counters;
		struct karena_heap *heap;

		for (unsigned int i = 0; i < agent.threads; i++)
			agent.workers[i] = (struct worker){
				{ random() % CHURN_PATTERNS, random() % CHURN_LIFETIMES,
				  100 + random() % 24000 / agent.threads, random() },
				random() % 3
			};
		heap = heap_of(manuals_size(&agent, interrupts));
		counters = tree_with(heap, COUNTERS);
		must((agent.queue = karena_queue__open(heap, "queue", NULL)));
		for (unsigned int i = 0; i < agent.threads; i++)
			open_tree(heap, &agent.workers[i], i);
		if (interrupts)
			agent.bpf = count_in_interrupts(counters, 1 + random() % 1000, 100);
		in_threads(agent.threads, work, &agent);
		room_bpf__destroy(agent.bpf);
		ASSERT_EQ(0, stats_of(karena_tree__structure(counters)).dropped.no_memory);
		karena_heap__close(heap);
	}
}

TEST_HARNESS_MAIN
