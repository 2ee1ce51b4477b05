// SPDX-License-Identifier: GPL-2.0
/* Publish the name of each file that is created. */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

struct event {
	__u32 pid;
	char name[256];
};
KARENA_MESSAGE_TYPE(event);

__u64 channel; /* the loader sets it */

SEC("lsm/inode_create")
int BPF_PROG(on_create, struct inode *dir, struct dentry *dentry)
{
	struct event event = { .pid = bpf_get_current_pid_tgid() >> 32 };
	long len = bpf_probe_read_kernel_str(event.name, sizeof(event.name), dentry->d_name.name);

	/* Only the bytes that are used take room. The channel counts a failure. */
	if (len > 0)
		bpf_karena_channel_publish(channel, &event, sizeof(event.pid) + len);
	return 0;
}
