// SPDX-License-Identifier: GPL-2.0
/* Sends a burst of numbered messages to a channel or a queue or, for handle 0, to a ring buffer. */
#include "vmlinux.h"
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 19);
} ring SEC(".maps");

struct event {
	__u64 others[7];
	__u64 number;
};

KARENA_MESSAGE_TYPE(event);

static long send_one(__u32 index, __u64 *channel)
{
	struct event message = { .number = index };

	if (*channel)
		bpf_karena_channel_publish(*channel, &message, sizeof(message));
	else
		bpf_ringbuf_output(&ring, &message, sizeof(message), 0);
	return 0;
}

SEC("raw_tp/unattached")
int send(__u64 *ctx)
{
	__u64 channel = ctx[0];

	bpf_loop(ctx[1], send_one, &channel, 0);
	return 0;
}

static long push_one(__u32 index, __u64 *queue)
{
	struct karena_pair pair = { .value = index };

	if (*queue)
		bpf_karena_queue_push(*queue, pair.key, pair.value);
	else
		bpf_ringbuf_output(&ring, &pair, sizeof(pair), 0);
	return 0;
}

SEC("raw_tp/unattached")
int push(__u64 *ctx)
{
	__u64 queue = ctx[0];

	bpf_loop(ctx[1], push_one, &queue, 0);
	return 0;
}
