// SPDX-License-Identifier: GPL-2.0
/* A program of each type, all at work on one queue, tree and store, and each form of channel. */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>

#include "../../include/contexts.h"

char LICENSE[] SEC("license") = "GPL";

KARENA_ARENA(32 << 20);

__u64 heap, queue, tree, store, channels[CHANNELS];
__u64 budget; /* of runs for each source */
__u64 runs[SOURCES], serial;
struct outcomes outcomes;

static __always_inline void note(struct outcome *outcome, int ret)
{
	__sync_fetch_and_add(ret < 0 ? &outcome->failed : &outcome->done, 1);
}

static __always_inline int publish(__u64 channel, struct karena_pair *event)
{
	struct karena_reservation *room;
	void *bytes;

	if (!(event->key & 1))
		return bpf_karena_channel_publish(channel, event, sizeof(*event));
	room = bpf_karena_channel_reserve(channel, sizeof(*event));
	if (!room)
		return -1;
	bytes = bpf_karena_channel_data(room, sizeof(*event));
	if (bytes)
		*(struct karena_pair *)bytes = *event;
	return bpf_karena_channel_commit(room, sizeof(*event));
}

__noinline int work(__u64 source)
{
	struct bpf_karena_guard *guard;
	struct karena_pair event, least;
	__u64 item, id;

	if (source >= SOURCES || runs[source] >= budget)
		return 0;
	__sync_fetch_and_add(&runs[source], 1);
	event.key = __sync_fetch_and_add(&serial, 1);
	event.value = ~event.key;
	guard = bpf_karena_epoch_enter(heap);

	note(&outcomes.pushes, bpf_karena_queue_push(queue, event.key, event.value));
	note(&outcomes.inserts, bpf_karena_tree_insert(tree, event.key, event.value));
	if (event.key >= TREE_KEYS)
		note(&outcomes.pops, bpf_karena_tree_pop_min(tree, &least));
	item = event.key % ITEMS;
	if (bpf_karena_intern(store, &item, sizeof(item), &id) == 1)
		__sync_fetch_and_add(&outcomes.firsts, 1);

#pragma unroll
	for (int i = 0; i < CHANNELS; i++)
		note(&outcomes.publishes[i], publish(channels[i], &event));
	if (guard)
		bpf_karena_epoch_exit(guard);
	return 0;
}

#define SOURCE(section, name, source, result) \
	SEC(section)                          \
	int name(void *ctx)                   \
	{                                     \
		work(source);                 \
		return result;                \
	}

SOURCE("lsm/inode_create", on_create, FROM_LSM, 0)
SOURCE("lsm.s/inode_unlink", on_unlink, FROM_SLEEPABLE_LSM, 0)
/* These two run inside another program's kfunc, which then holds the CPU's first context. */
SOURCE("fentry/karena:epoch_retire", on_retire, FROM_FENTRY, 0)
SOURCE("fexit/karena:op_begin", on_flagged, FROM_FEXIT, 0)
SOURCE("kprobe/vfs_create", on_probe, FROM_KPROBE, 0)
SOURCE("tracepoint/sched/sched_switch", on_switch, FROM_TRACEPOINT, 0)
SOURCE("raw_tracepoint/sched_wakeup", on_wakeup, FROM_RAW_TRACEPOINT, 0)
SOURCE("perf_event", on_timer, FROM_TIMER, 0)
SOURCE("xdp", on_packet, FROM_XDP, XDP_PASS)
SOURCE("tcx/ingress", on_ingress, FROM_TC, TCX_NEXT)
SOURCE("syscall", on_call, FROM_SYSCALL, 0)
SOURCE("fentry/karena_test:karena_test_nmi", on_nmi, FROM_NMI, 0)
