// SPDX-License-Identifier: GPL-2.0
/* The peer of capacity.c: a ring buffer that takes any length. The program is never attached. */
#include "vmlinux.h"
#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "GPL";

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 16 << 20);
} ring SEC(".maps");

char message[128 << 10];

/* Returns 1 if the ring buffer is full. */
SEC("raw_tp")
int send_message(const __u64 *args)
{
	__u64 len = args[0];

	return len > sizeof(message) || bpf_ringbuf_output(&ring, message, len, BPF_RB_NO_WAKEUP);
}
