/* SPDX-License-Identifier: GPL-2.0 */
/* A heap in a real arena, with one structure of each kind, and both ways to call on them. */
#ifndef KARENA_TEST_HEAP_RIG_H
#define KARENA_TEST_HEAP_RIG_H

#include <karena.h>

#include "driver.skel.h"
#include "driver_call.h"
#include "task.h"

enum side {
	BY_BPF,
	BY_LIBRARY
};

struct heap_rig {
	struct driver_bpf *bpf;
	struct karena_heap *heap;
	struct karena_queue *queue;
	struct karena_tree *tree;
	struct karena_intern *store;
	char name[32];
};

/* The hooks are loaded only if @hooks. */
void heap_rig_open(struct heap_rig *rig, size_t bytes, bool hooks,
		   const struct karena_heap_opts *opts);
void heap_rig_close(struct heap_rig *rig);
/* For many calls of karena_heap__create(), where an arena for each heap would cost too much. */
struct bpf_object *loaded_arena(size_t bytes);

/* Returns @call, with its results filled in. */
struct call heap_rig_call(struct heap_rig *rig, enum side side, struct call call);
#define CALL(rig, side, ...) heap_rig_call(rig, side, (struct call){ __VA_ARGS__ })

static inline void *heap_rig_buffer(struct heap_rig *rig, unsigned int lane)
{
	return rig->bpf->bss->buffers[lane];
}

/* Does a message of @len bytes that BPF publishes reach @subscriber, and fill just that room? */
bool heap_rig_round_trip(struct heap_rig *rig, __u64 handle, struct karena_subscriber *subscriber,
			 __u32 len);

struct karena_stats stats_of(struct karena_structure *structure);
struct karena_heap_stats heap_stats_of(struct karena_heap *heap);
/* After freeing all that can be. */
__u64 heap_in_use(struct karena_heap *heap);

/* The shared bytes, as heap_layout.h has them, and how many there are. */
struct karena_heap_header *heap_header_of(struct karena_heap *heap, size_t *size);

#endif /* KARENA_TEST_HEAP_RIG_H */
