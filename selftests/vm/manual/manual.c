// SPDX-License-Identifier: GPL-2.0
/*
 * The manual's C, as scripts/extract-examples gives it, with what the pages leave out around it.
 * "manual NAME" runs one example, for manual_test.sh.
 */
#include <bpf/bpf.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <karena.h>
#include <kselftest.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "agent.skel.h"
#include "deny.skel.h"
#include "opens.skel.h"
#include "parts.skel.h"
#include "rules.skel.h"
#include "seen.skel.h"

#include "lanes-callbacks.h"

#define must(condition)                                                     \
	do {                                                                \
		if (!(condition))                                           \
			errx(1, "%s: %s", #condition, karena_last_error()); \
	} while (0)

static int pop_execs(struct karena_heap *heap)
{
#include "queue-pop.h"
}

static void limit_and_remove(struct karena_heap *heap)
{
#include "heap-limit.h"
	must(events && !karena_queue__push(events, 1, 2));
#include "heap-remove.h"
	must(karena_queue__push(events, 1, 2) == -ENOENT);
}

static int run_heap(void)
{
#include "heap-loader.h"
	limit_and_remove(heap);
	return pop_execs(heap);
}

static int run_intern(void)
{
#include "intern-loader.h"
	return 1;
}

static int run_lanes(void)
{
#include "lanes-loader.h"
	return 1;
}

static void end_the_sleep(int number)
{
}

static int run_tree(void)
{
	signal(SIGUSR1, end_the_sleep);
#include "tree-loader.h"
	return 0;
}

struct rules {
	int verdict;
};

static int replace(struct rules_bpf *skel, struct karena_heap *heap, int verdict)
{
#include "epoch-replace.h"
	return 0;
}

static int run_epoch(void)
{
	struct rules_bpf *skel = rules_bpf__open();
	struct karena_heap *heap = karena_heap__open_for(skel->obj, "rules", NULL);
	struct cache *current_cache = malloc(1), *fresh = NULL;
	int opened[3];

	must(heap);
	skel->bss->heap = karena_heap__handle(heap);
	must(!rules_bpf__load(skel) && !rules_bpf__attach(skel));
	for (int i = 0; i < ARRAY_SIZE(opened); i++)
		opened[i] = replace(skel, heap, i == 1) ?: open("/", O_RDONLY);
	must(opened[0] >= 0 && opened[1] < 0 && opened[2] >= 0);
#include "epoch-own.h"
	karena_heap__close(heap);
	return 0;
}

static bool runs(const struct bpf_program *program)
{
	LIBBPF_OPTS(bpf_test_run_opts, opts);

	return !bpf_prog_test_run_opts(bpf_program__fd(program), &opts);
}

static void set_type(struct karena_channel *channel, struct parts_bpf *skel)
{
#include "types-set.h"
}

static int run_parts(void)
{
	struct karena_tree *blocked, *counters, *seen;
	struct parts_bpf *skel = parts_bpf__open();
	struct karena_tree128 *by_age;
	struct karena_queue *commands;
	struct karena_heap *heap;
	__u64 *counter;

#include "deploy-heap.h"
	must(heap && (counter = karena_heap__alloc(heap, sizeof(*counter))));
	must((commands = karena_queue__open(heap, "commands", NULL)));
	must((blocked = karena_tree__open(heap, "blocked", NULL)));
	must((counters = karena_tree__open(heap, "counters", NULL)));
	must((seen = karena_tree__open(heap, "seen", NULL)));
	must((by_age = karena_tree128__open(heap, "by_age", NULL)));
	skel->bss->heap = karena_heap__handle(heap);
	skel->bss->commands = karena_queue__handle(commands);
	skel->bss->blocked = karena_tree__handle(blocked);
	skel->bss->counters = karena_tree__handle(counters);
	skel->bss->seen = karena_tree__handle(seen);
	skel->bss->by_age = karena_tree128__handle(by_age);
	must(!parts_bpf__load(skel));

	must(!karena_queue__push(commands, 7, 1) && runs(skel->progs.take_commands));
	must(karena_tree__count(blocked) == 1);

	*counter = 41;
	must(!karena_tree__insert(counters, 0, karena_heap__address(heap, counter)));
	must(runs(skel->progs.count) && *counter == 42);

	must(runs(skel->progs.use) && runs(skel->progs.expire) && karena_tree__count(seen) == 1);
	skel->bss->now = -1ULL;
	must(runs(skel->progs.expire) && karena_tree__count(seen) == 0);
	return 0;
}

static int run_channel(void)
{
#include "channel-size.h"
	KARENA_OPTS(karena_subscriber_opts, how, .flags = KARENA_SUBSCRIBE_F_LOSSES);
	struct karena_channel *channel = karena_channel__open("events", &opts);
	struct karena_subscriber *subscriber;
	struct karena_publisher *publisher;
	struct karena_message message;
	char buffer[257] = {};
	int err;

	must(channel && (subscriber = karena_subscriber__new(channel, &how)));
	set_type(channel, parts_bpf__open());
	must((publisher = karena_publisher__new(channel, NULL)));
	must(karena_publisher__publish(publisher, buffer, sizeof(buffer)) == -EMSGSIZE);
#include "channel-losses.h"
	return 0;
}

static int run_options(void)
{
	const int k = 1, n = 2;

#include "lanes-readers.h"
#include "library-options.h"
	return how.size != sizeof(how) || opts.size != sizeof(opts);
}

int main(int argc, char **argv)
{
	static const struct {
		const char *name;
		int (*run)(void);
	} examples[] = {
		{ "channel", run_channel }, { "epoch", run_epoch }, { "heap", run_heap },
		{ "intern", run_intern },   { "lanes", run_lanes }, { "options", run_options },
		{ "parts", run_parts },	    { "tree", run_tree },
	};

	setlinebuf(stdout);
	for (int i = 0; i < ARRAY_SIZE(examples); i++)
		if (argc == 2 && !strcmp(argv[1], examples[i].name))
			return examples[i].run();
	errx(2, "name an example");
}
