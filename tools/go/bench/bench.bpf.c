// SPDX-License-Identifier: GPL-2.0
/* Sends a burst of numbered messages to a channel or, for handle 0, to a ring buffer. */
#include "vmlinux.h"
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 19);
} ring SEC(".maps");

static long send_one(__u32 index, __u64 *channel)
{
	__u64 message[8] = { [7] = index };

	if (*channel)
		bpf_karena_channel_publish(*channel, message, sizeof(message));
	else
		bpf_ringbuf_output(&ring, message, sizeof(message), 0);
	return 0;
}

SEC("raw_tp/unattached")
int send(__u64 *ctx)
{
	__u64 channel = ctx[0];

	bpf_loop(ctx[1], send_one, &channel, 0);
	return 0;
}
