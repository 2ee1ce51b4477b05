// SPDX-License-Identifier: GPL-2.0
/* A queue whose consumer is a BPF program. */
#include <kselftest_harness.h>
#include <sched.h>

#include "consumer.skel.h"
#include "lib/heap_rig.h"
#include "lib/traced_producer.h"

#include "consumer_call.h"

FIXTURE(bpf)
{
	struct heap_rig rig;
	struct consumer_bpf *bpf;
};

FIXTURE_SETUP(bpf)
{
	heap_rig_open(&self->rig, 1 << 20, false, NULL);
	ASSERT_NE(NULL, self->bpf = consumer_bpf__open());
	bpf_program__set_autoload(self->bpf->progs.nested, strstr(_metadata->name, "nested"));
	ASSERT_EQ(0, consumer_bpf__load(self->bpf));
	self->bpf->bss->queue = karena_queue__handle(self->rig.queue);
}

FIXTURE_TEARDOWN(bpf)
{
	consumer_bpf__destroy(self->bpf);
	heap_rig_close(&self->rig);
}

#define TAKE(...) \
	program_run(self->bpf->progs.take, &(struct take){ __VA_ARGS__ }, sizeof(struct take))
#define KEY (((struct karena_pair *)self->bpf->bss->buffer)->key)

static void push_keys(struct heap_rig *rig, __u64 first, __u32 count)
{
	must(CALL(rig, BY_LIBRARY, DRV_PUSH, .key = first, .count = count, .step = 1).sum == count);
}

TEST_F(bpf, items_arrive_whole_and_a_misfit_stays_until_it_is_discarded)
{
	static const int lengths[] = { 0, 1, 15, 17, KARENA_ALLOC_MAX };
	struct karena_queue *queue = self->rig.queue;
	__u64 baseline = heap_in_use(self->rig.heap);
	__u8 in[KARENA_ALLOC_MAX], *out = self->bpf->bss->buffer;

	for (int i = 0; i < sizeof(in); i++)
		in[i] = i * 13 + 1;
	for (int i = 0; i < ARRAY_SIZE(lengths); i++) {
		int len = lengths[i];

		for (int copies = 0; copies < 3; copies++)
			ASSERT_EQ(0, karena_queue__push_bytes(queue, in, len));
		ASSERT_EQ(-EMSGSIZE, TAKE(TAKE_ONE_PAIR));
		ASSERT_EQ(-EMSGSIZE, TAKE(TAKE_PAIR));
		if (len)
			ASSERT_EQ(-EMSGSIZE, TAKE(TAKE_ITEM, len - 1));
		ASSERT_EQ(len, TAKE(TAKE_DISCARD));
		for (int n = 0; n < 3; n++) {
			static const int ops[] = { TAKE_PEEK, TAKE_ITEM, TAKE_ONE_ITEM };

			memset(out, 0, sizeof(in));
			ASSERT_EQ(len, TAKE(ops[n], sizeof(in)));
			ASSERT_EQ(0, memcmp(in, out, len));
		}
	}
	push_keys(&self->rig, 7, 2);
	ASSERT_EQ(0, TAKE(TAKE_ONE_PAIR));
	ASSERT_EQ(7, KEY);
	ASSERT_EQ(0, TAKE(TAKE_PAIR));
	ASSERT_EQ(8, KEY);
	for (int op = 0; op <= TAKE_DISCARD; op++)
		ASSERT_EQ(-EAGAIN, TAKE(op));
	ASSERT_EQ(17, stats_of(karena_queue__structure(queue)).queue.popped);
	ASSERT_EQ(baseline, heap_in_use(self->rig.heap));

	self->bpf->bss->queue = karena_tree__handle(self->rig.tree);
	ASSERT_EQ(-EINVAL, TAKE(TAKE_ONE_PAIR));
	ASSERT_EQ(TURNED_AWAY, TAKE(TAKE_PAIR));
	self->bpf->bss->queue = 0;
	ASSERT_EQ(-ENOENT, TAKE(TAKE_ONE_PAIR));
}

TEST_F(bpf, a_process_keeps_programs_out_until_it_dies)
{
	struct karena_pair pair;
	pid_t child;

	push_keys(&self->rig, 0, 3);
	ASSERT_EQ(0, TAKE(TAKE_PAIR));
	child = child_fork();
	if (!child) {
		must(!karena_consumer__pop(karena_consumer__open(self->rig.queue), &pair));
		raise(SIGSTOP);
	}
	child_wait_stopped(child);
	ASSERT_EQ(-EBUSY, TAKE(TAKE_ONE_PAIR));
	ASSERT_EQ(TURNED_AWAY, TAKE(TAKE_PAIR));
	child_kill(child);
	ASSERT_EQ(0, TAKE(TAKE_PAIR));
	ASSERT_EQ(2, KEY);
}

TEST_F(bpf, a_nested_program_is_turned_away)
{
	push_keys(&self->rig, 0, 3);
	self->bpf->links.nested = bpf_program__attach(self->bpf->progs.nested);
	ASSERT_NE(NULL, self->bpf->links.nested);
	ASSERT_EQ(0, TAKE(TAKE_ONE_PAIR));
	ASSERT_EQ(0, TAKE(TAKE_PAIR));
	ASSERT_EQ(1, KEY);
	ASSERT_EQ(2, self->bpf->bss->nested_runs);
	ASSERT_EQ(0, self->bpf->bss->nested_let_in);
}

/* Its exit status says whether it got the place, and only after the program had let go. */
static pid_t fork_waiter(FIXTURE_DATA(bpf) * self)
{
	pid_t child = child_fork();
	char path[32], state = 0;

	if (!child)
		_exit(!karena_consumer__open(self->rig.queue) || !self->bpf->bss->let_go);
	snprintf(path, sizeof(path), "/proc/%d/stat", child);
	while (state != 'D' && state != 'Z') {
		FILE *stat = fopen(path, "r");

		must(stat && fscanf(stat, "%*d %*s %c", &state) == 1 && !fclose(stat));
		usleep(1000);
	}
	return child;
}

TEST_F(bpf, a_process_waits_for_the_program_and_can_be_killed_meanwhile)
{
	pid_t holder = child_fork(), waiter;

	if (!holder)
		_exit(!!program_run(self->bpf->progs.hold, NULL, 0));
	ASSERT_TRUE(eventually(self->bpf->bss->holding));
	ASSERT_EQ(TURNED_AWAY, TAKE(TAKE_PAIR));
	child_kill(fork_waiter(self));
	waiter = fork_waiter(self);
	self->bpf->bss->let_go = true;
	ASSERT_EQ(0, child_wait(waiter));
	ASSERT_EQ(0, child_wait(holder));
	ASSERT_EQ(-EAGAIN, TAKE(TAKE_PAIR));
}

/* Twice what the heap holds, so the nodes that programs free must come back. */
#define ITEMS 64000

static void consume_as_a_process(FIXTURE_DATA(bpf) * self)
{
	struct karena_consumer *consumer = karena_consumer__open(self->rig.queue);
	struct karena_pair pair;

	must(consumer);
	for (int i = 0; i < 64 && !karena_consumer__pop(consumer, &pair); i++)
		must(pair.key == self->bpf->bss->next_key++);
	karena_consumer__close(consumer);
	usleep(2000);
}

static void push_or_consume(void *arg, unsigned int index)
{
	FIXTURE_DATA(bpf) *self = arg;

	for (__u64 key = 0; !index && key < ITEMS;) {
		if (!karena_queue__push(self->rig.queue, key, 0))
			key++;
		else
			usleep(1000);
	}
	while (index && __atomic_load_n(&self->bpf->bss->next_key, __ATOMIC_RELAXED) < ITEMS) {
		if (index == 1)
			consume_as_a_process(self);
		else if (!program_run(self->bpf->progs.drain, NULL, 0))
			sched_yield();
	}
}

TEST_F(bpf, programs_and_a_process_take_turns_and_see_each_item_once_in_order)
{
	in_threads(5, push_or_consume, self);
	ASSERT_EQ(ITEMS, self->bpf->bss->next_key);
	ASSERT_EQ(0, self->bpf->bss->out_of_order);
	ASSERT_EQ(-EAGAIN, TAKE(TAKE_PAIR));
}

TEST_F(bpf, a_producer_killed_between_its_steps_loses_nothing_however_long_the_queue)
{
	struct karena_structure *queue = karena_queue__structure(self->rig.queue);
	static const __u32 behind[] = { 2, 5000 };

	for (int i = 0; i < ARRAY_SIZE(behind); i++) {
		pid_t producer = fork_traced_producer(self->rig.queue);

		ASSERT_EQ(0, TAKE(TAKE_PAIR));
		while (!karena_queue__length(self->rig.queue))
			step_traced_producer(producer);
		push_keys(&self->rig, 2, behind[i]);
		ASSERT_EQ(-EBUSY, TAKE(TAKE_ONE_PAIR));
		child_kill(producer);

		/* One call does not walk a long queue, and the module does the rest. */
		ASSERT_EQ(i ? -EBUSY : 16, TAKE(TAKE_PEEK, 16));
		ASSERT_TRUE(eventually(stats_of(queue).queue.repairs == i + 1));
		self->bpf->bss->next_key = 1;
		ASSERT_TRUE(eventually(!program_run(self->bpf->progs.drain, NULL, 0) &&
				       self->bpf->bss->next_key == 2 + behind[i]));
		ASSERT_EQ(0, self->bpf->bss->out_of_order);
	}
}

TEST(the_verifier_pairs_open_and_close)
{
	ASSERT_TRUE(is_refused(consumer_bpf__open()->obj, "leaks_consumer", "Unreleased reference",
			       "reference leak"));
	ASSERT_TRUE(is_refused(consumer_bpf__open()->obj, "pops_after_close", "arg#0", "R1"));
}

TEST(a_programs_own_memory_is_no_consumer)
{
	ASSERT_TRUE(is_refused(consumer_bpf__open()->obj, "pops_without_open",
			       "STRUCT bpf_karena_consumer must point to scalar",
			       "expected STRUCT bpf_karena_consumer"));
}

TEST_HARNESS_MAIN
