// SPDX-License-Identifier: GPL-2.0
#include "contexts_rig.h"

#include <linux/membarrier.h>
#include <sys/stat.h>
#include <sys/syscall.h>

void contexts_rig_open(struct contexts_rig *rig, bool all, __u64 budget)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL);
	struct bpf_program *program;

	*rig = (struct contexts_rig){ contexts_bpf__open() };
	must(rig->bpf);
	bpf_object__for_each_program(program, rig->bpf->obj)
		bpf_program__set_autoload(program, all || program == rig->bpf->progs.on_create);
	must((rig->heap = karena_heap__open_for(rig->bpf->obj, "contexts", NULL)));
	must(!contexts_bpf__load(rig->bpf));
	must((rig->queue = karena_queue__open(rig->heap, "queue", NULL)));
	must((rig->tree = karena_tree__open(rig->heap, "tree", NULL)));
	must((rig->store = karena_intern__open(rig->heap, "store", NULL)));
	must((rig->channel = karena_channel__open("contexts", &opts)));
	must((rig->consumer = karena_consumer__open(rig->queue)));
	must((rig->subscriber = karena_subscriber__new(rig->channel, NULL)));
	rig->bpf->bss->heap = karena_heap__handle(rig->heap);
	rig->bpf->bss->queue = karena_queue__handle(rig->queue);
	rig->bpf->bss->tree = karena_tree__handle(rig->tree);
	rig->bpf->bss->store = karena_intern__handle(rig->store);
	rig->bpf->bss->channel = karena_channel__handle(rig->channel);
	rig->bpf->bss->budget = budget;
}

void contexts_rig_drain(struct contexts_rig *rig)
{
	struct karena_message message;
	struct karena_pair event;
	int err;

	for (; !(err = karena_consumer__pop(rig->consumer, &event)); rig->popped++)
		must(event.value == ~event.key);
	must(err == -EAGAIN || err == -EBUSY);
	while (!(err = karena_subscriber__receive(rig->subscriber, &event, sizeof(event), &message,
						  0)))
		must(message.len == sizeof(event) && event.value == ~event.key);
	must(err == -EAGAIN);
}

/* Failures may come of a lack of contexts or retries, and of nothing else. */
static void audit_structure(struct karena_structure *structure, __u64 items, __u64 failed)
{
	struct karena_stats stats = stats_of(structure);

	must(stats.items == items && stats.dropped.contended == failed);
	must(!stats.dropped.corrupt && !stats.dropped.no_memory);
	must(!karena_structure__verify(structure));
}

static bool is_quiet(const struct contexts_bpf__bss *bss)
{
	return bss->outcomes.publishes.done + bss->outcomes.publishes.failed == bss->serial;
}

void contexts_rig_audit(struct contexts_rig *rig)
{
	KARENA_OPTS(karena_channel_health, health);
	KARENA_OPTS(karena_channel_stats, stats);
	KARENA_OPTS(karena_position, position);
	struct contexts_bpf__bss *bss = rig->bpf->bss;
	const struct outcomes *o = &bss->outcomes;
	struct karena_pair pairs[2 * TREE_KEYS];

	bss->budget = 0;
	must(!syscall(SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0) && eventually(is_quiet(bss)));
	contexts_rig_drain(rig);

	must(rig->popped == o->pushes.done);
	audit_structure(karena_queue__structure(rig->queue), 0, o->pushes.failed);
	must(karena_tree__range(rig->tree, 0, -1ULL, pairs, 2 * TREE_KEYS) ==
	     o->inserts.done - o->pops.done);
	audit_structure(karena_tree__structure(rig->tree), o->inserts.done - o->pops.done,
			o->inserts.failed);
	must(o->firsts == ITEMS);
	audit_structure(karena_intern__structure(rig->store), ITEMS,
			stats_of(karena_intern__structure(rig->store)).dropped.contended);

	must(!karena_channel__stats(rig->channel, &stats));
	must(stats.published == o->publishes.done && stats.dropped == o->publishes.failed);
	must(!karena_subscriber__position(rig->subscriber, &position));
	must(position.received + position.lost == stats.published);
	must(!karena_channel__diagnose(rig->channel, &health) && health.healthy);
	printf("# %llu events: %llu popped and %llu refused; %llu received, %llu lost and %llu refused\n",
	       bss->serial, rig->popped, o->pushes.failed, position.received, position.lost,
	       stats.dropped);
}

void touch_a_file(void)
{
	char path[64];

	snprintf(path, sizeof(path), "/tmp/karena-touched-%d", gettid());
	must(!mknod(path, S_IFREG | 0600, 0) && !unlink(path));
}
