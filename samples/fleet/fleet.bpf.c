// SPDX-License-Identifier: GPL-2.0
/* Report each new process: on a channel where karena is loaded, else through a ring buffer. */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>

#define KARENA_OPTIONAL
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} ring SEC(".maps");

struct event {
	__u32 pid;
	__u32 parent;
};

KARENA_MESSAGE_TYPE(event);

__u64 channel; /* the loader sets it, if there is one */

SEC("tp_btf/sched_process_fork")
int BPF_PROG(on_fork, struct task_struct *parent, struct task_struct *child)
{
	struct event event = { .pid = child->pid, .parent = parent->tgid };

	if (karena_is_loaded() && channel)
		bpf_karena_channel_publish(channel, &event, sizeof(event));
	else
		bpf_ringbuf_output(&ring, &event, sizeof(event), 0);
	return 0;
}
