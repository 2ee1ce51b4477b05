/* SPDX-License-Identifier: GPL-2.0 */
/* The structures that progs/contexts.bpf.c feeds, their readers, and the books. */
#ifndef KARENA_TEST_CONTEXTS_RIG_H
#define KARENA_TEST_CONTEXTS_RIG_H

#include "heap_rig.h"

#include "contexts.h"
#include "contexts.skel.h"

struct contexts_rig {
	struct contexts_bpf *bpf;
	struct karena_heap *heap;
	struct karena_queue *queue;
	struct karena_tree *tree;
	struct karena_intern *store;
	struct karena_channel *channels[CHANNELS];
	struct karena_consumer *consumer;
	struct karena_subscriber *subscribers[CHANNELS];
	__u64 popped;
};

/* Loads all programs, or only the LSM hook on creation. It attaches none. */
void contexts_rig_open(struct contexts_rig *rig, bool all, __u64 budget);
/* Take and check what has arrived. */
void contexts_rig_drain(struct contexts_rig *rig);
/* Stop the programs; then each count must add up, and each structure verify. */
void contexts_rig_audit(struct contexts_rig *rig);

/* Create and remove a file, which runs the LSM hooks and the kprobe. */
void touch_a_file(void);

#endif /* KARENA_TEST_CONTEXTS_RIG_H */
