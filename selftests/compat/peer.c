// SPDX-License-Identifier: GPL-2.0
/*
 * One of several processes, built from different releases, that share a heap and a channel.
 * It uses only what the first release has.
 *
 *   peer make          create them, to last
 *   peer open          open them, and create any structure that is missing
 *   peer remove        remove them, if they exist
 *   peer work N        be worker N: use every structure, from BPF and from here in turn,
 *                      and print how many words it was the first to intern
 *   peer subscribe     check that each worker's messages come whole and in order
 *   peer consume       the same for the queue
 *   peer check         once the workers have ended: check what is in the tree
 *   peer copy          create a channel from the configuration that another reports
 *   peer globals       fill a heap that lies beside __arena globals, and check both
 */
#include <bpf/bpf.h>
#include <err.h>
#include <karena.h>
#include <stdio.h>
#include <unistd.h>

#include "peer.skel.h"
#include "peer_globals.skel.h"

#define WORKERS 3
#define STEPS 3000
/* A worker keeps its last KEPT keys in the tree. */
#define KEPT 100
#define WORDS 500
#define WAIT_MS 120000

#define need(condition) \
	((condition) ? (void)0 : errx(1, "not %s: %s", #condition, karena_last_error()))

static struct karena_channel *channel;
static struct karena_intern *store;
static struct karena_queue *queue;
static struct karena_heap *heap;
static struct karena_tree *tree;

static __u64 key_of(__u64 worker, __u64 step)
{
	return (step + 1) * WORKERS + worker;
}

static void open_structures(void)
{
	need((queue = karena_queue__open(heap, "queue", NULL)));
	need((tree = karena_tree__open(heap, "tree", NULL)));
	need((store = karena_intern__open(heap, "store", NULL)));
}

static void make(void)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_PERSIST,
		    .config = { .capacity = 16384 });
	KARENA_OPTS(karena_heap_opts, lasting, .flags = KARENA_F_PERSIST);
	struct peer_bpf *bpf = peer_bpf__open_and_load();

	need(bpf && (heap = karena_heap__create(bpf->obj, "mixed", &lasting)));
	need(karena_channel__open("mixed", &opts));
	open_structures();
}

static void copy(void)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL);
	KARENA_OPTS(karena_channel_info, first);
	KARENA_OPTS(karena_channel_info, second);

	need((channel = karena_channel__open("original", &opts)));
	need(!karena_channel__info(channel, NULL, &first));
	opts.config = first.geometry.config;
	need((channel = karena_channel__open("copy", &opts)));
	need(!karena_channel__info(channel, NULL, &second));
	need(!memcmp(&first.geometry.config, &second.geometry.config, sizeof(opts.config)));
	for (__u32 i = 0; i < first.geometry.nr_tiers; i++)
		need(first.geometry.tiers[i].keeps == second.geometry.tiers[i].keeps);
}

static void use_globals(void)
{
	struct peer_globals_bpf *bpf = peer_globals_bpf__open_and_load();
	struct bpf_test_run_opts run = { .sz = sizeof(run) };

	need(bpf && (heap = karena_heap__create(bpf->obj, "globals", NULL)));
	need((tree = karena_tree__open(heap, "tree", NULL)));
	for (__u64 key = 0; !karena_tree__insert(tree, key, key); key++)
		;
	need(!bpf_prog_test_run_opts(bpf_program__fd(bpf->progs.overwrite), &run));
	need(run.retval == 7 && !karena_structure__verify(karena_tree__structure(tree)));
}

static void remove_both(void)
{
	karena_channel__unlink("mixed", NULL);
	karena_heap__unlink("mixed");
}

static int step_here(struct karena_publisher *publisher, __u64 key, __u64 old_key, __u64 word)
{
	struct karena_pair pair = { key, ~key };
	void *block = karena_heap__alloc(heap, 16 + word);
	__u64 id, value;

	need(block && !karena_epoch__retire(heap, block));
	need(!karena_queue__push(queue, key, ~key) && !karena_tree__insert(tree, key, ~key));
	need(!karena_publisher__publish(publisher, &pair, sizeof(pair)));
	need(!old_key || (!karena_tree__delete(tree, old_key, &value) && value == ~old_key));
	return karena_intern__intern(store, &word, sizeof(word), &id);
}

static void work(__u64 worker)
{
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	struct peer_bpf *bpf = peer_bpf__open_and_load();
	int firsts = 0;

	need(publisher && bpf);
	bpf->bss->queue = karena_queue__handle(queue);
	bpf->bss->tree = karena_tree__handle(tree);
	bpf->bss->store = karena_intern__handle(store);
	bpf->bss->channel = karena_channel__handle(channel);

	/* Begin together. */
	need(!karena_tree__insert(tree, worker, 0));
	for (__u64 other = 0, value; other < WORKERS; other++)
		while (karena_tree__lookup(tree, other, &value))
			usleep(1000);

	for (__u64 i = 0; i < STEPS; i++) {
		__u64 job[] = { key_of(worker, i), i < KEPT ? 0 : key_of(worker, i - KEPT),
				i % WORDS };
		LIBBPF_OPTS(bpf_test_run_opts, run, .ctx_in = job, .ctx_size_in = sizeof(job));

		if (i % 2)
			need(!bpf_prog_test_run_opts(bpf_program__fd(bpf->progs.step), &run));
		else
			run.retval = step_here(publisher, job[0], job[1], job[2]);
		need(run.retval <= 1);
		firsts += run.retval;
	}
	printf("%d\n", firsts);
}

static void check_order(struct karena_pair pair)
{
	static __u64 steps[WORKERS];
	__u64 worker = pair.key % WORKERS;

	need(pair.value == ~pair.key && pair.key == key_of(worker, steps[worker]++));
}

static void subscribe(void)
{
	KARENA_OPTS(karena_subscriber_opts, how, .history = WORKERS * STEPS, .views = 1);
	struct karena_subscriber *subscriber = karena_subscriber__new(channel, &how);
	struct karena_message message;
	struct karena_pair pair;

	need(subscriber);
	for (int i = 0; i < WORKERS * STEPS; i++) {
		if (i % 2) {
			need(!karena_subscriber__receive(subscriber, &pair, sizeof(pair), &message,
							 WAIT_MS));
		} else {
			need(!karena_subscriber__view(subscriber, &message, WAIT_MS));
			memcpy(&pair, message.data, sizeof(pair));
			need(!karena_subscriber__release(subscriber, &message));
		}
		need(!message.lost);
		check_order(pair);
	}
}

static void consume(void)
{
	struct karena_consumer *consumer = karena_consumer__open(queue);
	struct karena_pair pair;

	need(consumer);
	for (int i = 0; i < WORKERS * STEPS; i++) {
		while (karena_consumer__pop(consumer, &pair))
			need(!karena_consumer__wait(consumer, WAIT_MS));
		check_order(pair);
	}
}

static void check_tree(void)
{
	struct karena_pair pair;

	for (__u64 key = key_of(WORKERS - 1, STEPS - 1); key >= key_of(0, STEPS - KEPT); key--)
		need(!karena_tree__pop_max(tree, &pair) && pair.key == key && pair.value == ~key);
	need(karena_tree__count(tree) == WORKERS);
}

static void use_existing(const char *role, const char *number)
{
	need((channel = karena_channel__open("mixed", NULL)));
	need((heap = karena_heap__open("mixed")));
	open_structures();
	if (!strcmp(role, "work") && number)
		work(atoi(number));
	else if (!strcmp(role, "subscribe"))
		subscribe();
	else if (!strcmp(role, "consume"))
		consume();
	else if (!strcmp(role, "check"))
		check_tree();
	else
		need(!strcmp(role, "open"));
}

int main(int argc, char **argv)
{
	need(argc > 1);
	if (!strcmp(argv[1], "make"))
		make();
	else if (!strcmp(argv[1], "remove"))
		remove_both();
	else if (!strcmp(argv[1], "copy"))
		copy();
	else if (!strcmp(argv[1], "globals"))
		use_globals();
	else
		use_existing(argv[1], argv[2]);
	return 0;
}
