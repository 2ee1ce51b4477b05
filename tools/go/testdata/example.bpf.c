// SPDX-License-Identifier: GPL-2.0
/* Publish each exec, with the number of them that its user has made. */
#include "vmlinux.h"
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

KARENA_ARENA(1 << 20);

const volatile __u64 execs, counts; /* handles, which the loader sets */

SEC("raw_tp/sched_process_exec")
int on_exec(void *ctx)
{
	struct {
		__u64 earlier;
		char comm[16];
	} event = {};

	bpf_get_current_comm(event.comm, sizeof(event.comm));
	bpf_karena_tree_add(counts, (__u32)bpf_get_current_uid_gid(), 1, &event.earlier);
	bpf_karena_channel_publish(execs, &event, sizeof(event));
	return 0;
}
