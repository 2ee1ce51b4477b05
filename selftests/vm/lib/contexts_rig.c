// SPDX-License-Identifier: GPL-2.0
#include "contexts_rig.h"

#include <linux/membarrier.h>
#include <sys/stat.h>
#include <sys/syscall.h>

static void open_channel(struct contexts_rig *rig, int i)
{
	static const __u32 forms[CHANNELS] = { 0, KARENA_CHANNEL_F_LANES,
					       KARENA_CHANNEL_F_LANES | KARENA_CHANNEL_F_TIME };
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL,
		    .config = { .flags = forms[i], .bytes = i ? 128 << 10 : 0 });
	KARENA_OPTS(karena_subscriber_opts, how,
		    .flags = forms[i] & KARENA_CHANNEL_F_TIME ? KARENA_SUBSCRIBE_F_MERGE : 0);
	char name[16];

	snprintf(name, sizeof(name), "contexts-%d", i);
	must((rig->channels[i] = karena_channel__open(name, &opts)));
	must((rig->subscribers[i] = karena_subscriber__new(rig->channels[i], &how)));
	rig->bpf->bss->channels[i] = karena_channel__handle(rig->channels[i]);
}

void contexts_rig_open(struct contexts_rig *rig, bool all, __u64 budget)
{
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
	must((rig->consumer = karena_consumer__open(rig->queue)));
	for (int i = 0; i < CHANNELS; i++)
		open_channel(rig, i);
	rig->bpf->bss->heap = karena_heap__handle(rig->heap);
	rig->bpf->bss->queue = karena_queue__handle(rig->queue);
	rig->bpf->bss->tree = karena_tree__handle(rig->tree);
	rig->bpf->bss->store = karena_intern__handle(rig->store);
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
	for (int i = 0; i < CHANNELS; i++) {
		while (!(err = karena_subscriber__receive(rig->subscribers[i], &event,
							  sizeof(event), &message, 0)))
			must(message.len == sizeof(event) && event.value == ~event.key);
		must(err == -EAGAIN);
	}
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
	const struct outcome *last = &bss->outcomes.publishes[CHANNELS - 1];

	return last->done + last->failed == bss->serial;
}

static void audit_channel(struct contexts_rig *rig, int i)
{
	KARENA_OPTS(karena_channel_health, health);
	KARENA_OPTS(karena_channel_stats, stats);
	KARENA_OPTS(karena_position, position);
	const struct outcome *publishes = &rig->bpf->bss->outcomes.publishes[i];

	must(!karena_channel__stats(rig->channels[i], &stats));
	must(stats.published == publishes->done && stats.dropped == publishes->failed);
	must(!karena_subscriber__position(rig->subscribers[i], &position));
	must(position.received + position.lost == stats.published);
	must(!karena_channel__diagnose(rig->channels[i], &health) && health.healthy);
	printf("# channel %d: %llu received, %llu lost and %llu refused\n", i, position.received,
	       position.lost, stats.dropped);
}

void contexts_rig_audit(struct contexts_rig *rig)
{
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

	printf("# %llu events: %llu popped and %llu refused\n", bss->serial, rig->popped,
	       o->pushes.failed);
	for (int i = 0; i < CHANNELS; i++)
		audit_channel(rig, i);
}

void touch_a_file(void)
{
	char path[64];

	snprintf(path, sizeof(path), "/tmp/karena-touched-%d", gettid());
	must(!mknod(path, S_IFREG | 0600, 0) && !unlink(path));
}
