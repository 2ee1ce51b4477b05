// SPDX-License-Identifier: GPL-2.0
/* Count the files that each process creates, and announce its first. */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

KARENA_ARENA(4 << 20);

__u64 counts, newcomers; /* the loader sets these */

SEC("lsm/inode_create")
int BPF_PROG(on_create)
{
	__u64 pid = bpf_get_current_pid_tgid() >> 32;

	/* However many CPUs race, no count is lost, and only one is told that the key is new. */
	if (bpf_karena_tree_add(counts, pid, 1, NULL) == 1)
		bpf_karena_queue_push(newcomers, pid, bpf_ktime_get_ns());
	return 0;
}
