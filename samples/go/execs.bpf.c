// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/* Publish each exec, and count them by user. */
#include <linux/types.h>
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

KARENA_ARENA(1 << 20);

struct event {
	__u32 pid;
	char comm[16];
};

KARENA_MESSAGE_TYPE(event);

const volatile __u64 channel, counts; /* handles, which the loader sets */

SEC("raw_tp/sched_process_exec")
int on_exec(void *ctx)
{
	struct event event = { .pid = bpf_get_current_pid_tgid() >> 32 };

	bpf_get_current_comm(event.comm, sizeof(event.comm));
	bpf_karena_tree_add(counts, (__u32)bpf_get_current_uid_gid(), 1, NULL);
	bpf_karena_channel_publish(channel, &event, sizeof(event));
	return 0;
}
