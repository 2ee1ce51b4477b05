// SPDX-License-Identifier: GPL-2.0
/* What the Go tests have BPF do; and the headers' types, for comparing layouts. */
#include "vmlinux.h"
#include <karena.bpf.h>
#include <karena/lanes_abi.h>
#include <karena/run_abi.h>

#define WRITERS 4
#define WORDS 512

char LICENSE[] SEC("license") = "GPL";

KARENA_ARENA(1 << 20);

struct {
	struct karena_version version;
	struct karena_bad_handles bad_handles;
	struct karena_object_info object_info;
	struct karena_unlink unlink;
	struct karena_heap_open heap_open;
	struct karena_arena_info arena_info;
	struct karena_structure_info structure_info;
	struct karena_heap_index heap_index;
	struct karena_stats stats;
	struct karena_run run;
	struct karena_queue_fetch queue_fetch;
	struct karena_channel_type channel_type;
	struct karena_channel_open channel_open;
	struct karena_channel_info channel_info;
	struct karena_channel_subscribe subscribe;
	struct karena_channel_header header;
	struct karena_subscriber_page page;
	struct karena_publisher_slot slot;
	struct karena_channel_block block;
	struct karena_lanes_control control;
	struct karena_lane_state lane;
	struct karena_lanes_block lanes_block;
} types;

struct burst {
	__u64 channel, writer, first, count, words;
};

__u64 buffers[WRITERS][WORDS];

/* The first, middle and last words have the message's number. Without a length, that gives it. */
static long publish_one(__u32 index, struct burst *burst)
{
	__u64 *buffer = buffers[burst->writer % WRITERS], number = burst->first + index;
	__u64 last = (burst->words ? burst->words - 1 : number * 37) % WORDS;

	buffer[0] = number;
	buffer[last / 2] = number;
	buffer[last] = number;
	bpf_karena_channel_publish(burst->channel, buffer, 8 * last + 8);
	return 0;
}

SEC("raw_tp/unattached")
int publish(struct burst *ctx)
{
	struct burst burst = { ctx->channel, ctx->writer, ctx->first, ctx->count, ctx->words };

	bpf_loop(burst.count, publish_one, &burst, 0);
	return 0;
}

static long push_one(__u32 index, struct burst *burst)
{
	return !!bpf_karena_queue_push(burst->channel, burst->writer, burst->first + index);
}

SEC("raw_tp/unattached")
int push(struct burst *ctx)
{
	struct burst burst = { ctx->channel, ctx->writer, ctx->first, ctx->count };

	return bpf_loop(burst.count, push_one, &burst, 0);
}

/* Counts its runs in a tree. */
SEC("raw_tp/unattached")
int count(__u64 *ctx)
{
	int err = karena_heap_check(ctx[0]);
	__u64 before = 0;

	if (err)
		return err;
	bpf_karena_tree_add(ctx[1], 1, 1, &before);
	return before + 1;
}

/* The same in a block of the heap. */
SEC("raw_tp/unattached")
int count_in_place(__u64 *ctx)
{
	__u64 heap = ctx[0], tree = ctx[1], address;
	int err = karena_heap_check(heap);

	if (err)
		return err;
	if (bpf_karena_tree_lookup(tree, 1, &address)) {
		address = bpf_karena_heap_alloc(heap, 8);
		*(__u64 __arena *)karena_pointer(address) = 0;
		bpf_karena_tree_insert(tree, 1, address);
	}
	return ++*(__u64 __arena *)karena_pointer(address);
}
