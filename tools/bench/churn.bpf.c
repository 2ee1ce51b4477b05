// SPDX-License-Identifier: GPL-2.0
/* Inserts and deletes, which retire nodes and so poll. */
#include "vmlinux.h"
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

KARENA_ARENA(16 << 20);

__u64 tree, rounds, failures, ns;

SEC("syscall")
int churn(void *ctx)
{
	__u64 start = bpf_ktime_get_ns();
	int i;

	bpf_for(i, 0, rounds) {
		__u64 key = i * 0x9e3779b97f4a7c15ULL | 1;

		failures += bpf_karena_tree_insert(tree, key, i) != 0;
		failures += bpf_karena_tree_delete(tree, key, NULL) != 0;
	}
	ns = bpf_ktime_get_ns() - start;
	return 0;
}
