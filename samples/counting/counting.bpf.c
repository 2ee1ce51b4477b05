// SPDX-License-Identifier: GPL-2.0
/* Count the files that each thread creates, and announce its first. */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

KARENA_ARENA(4 << 20);

__u64 counts, newcomers; /* the loader sets these */

SEC("lsm/inode_create")
int BPF_PROG(on_create)
{
	/* By thread: a lookup and an update are two steps, so each key needs one writer. */
	__u64 id = bpf_get_current_pid_tgid(), count = 0;

	if (bpf_karena_tree_lookup(counts, id, &count))
		bpf_karena_queue_push(newcomers, id >> 32, bpf_ktime_get_ns());
	bpf_karena_tree_update(counts, id, count + 1, 0);
	return 0;
}
