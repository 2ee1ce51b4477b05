// SPDX-License-Identifier: GPL-2.0
/* Publish each program that is run, on the channel "execs". It needs no loader of its own. */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

struct event {
	__u32 pid;
	char path[256];
};

KARENA_MESSAGE_TYPE(event);

static __s64 channel;

SEC("tp_btf/sched_process_exec")
int BPF_PROG(on_exec, struct task_struct *task, pid_t old_pid, struct linux_binprm *program)
{
	struct event event = { .pid = task->tgid };
	long len = bpf_probe_read_kernel_str(event.path, sizeof(event.path), program->filename);

	if (len <= 0)
		return 0;
	len += sizeof(event.pid);
	if (channel > 0 && bpf_karena_channel_publish(channel, &event, len) != -2 /* ENOENT */)
		return 0;
	/* The first event, or the channel has been removed and perhaps created again. */
	channel = bpf_karena_channel_find("execs");
	if (channel > 0)
		bpf_karena_channel_publish(channel, &event, len);
	return 0;
}
