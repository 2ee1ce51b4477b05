// SPDX-License-Identifier: GPL-2.0
/* Counts the barriers that the module forces on each CPU. */
#include "vmlinux.h"
#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "GPL";

__u64 barriers[64];

SEC("kprobe/karena_pass_barrier")
int on_barrier(void *ctx)
{
	barriers[bpf_get_smp_processor_id() % 64]++;
	return 0;
}
