// SPDX-License-Identifier: GPL-2.0
/* Watches a process make a heap, and kills it part of the way. */
#include "vmlinux.h"
#include <bpf/bpf_helpers.h>
#include <bpf/bpf_tracing.h>

#define SIGKILL 9

char LICENSE[] SEC("license") = "GPL";

__u32 creator, kill_at, pages, largest_batch;

SEC("tp_btf/mm_page_alloc")
int BPF_PROG(on_page)
{
	if (bpf_get_current_pid_tgid() >> 32 != creator)
		return 0;
	/* It can fail, as in an interrupt, so keep trying. */
	if (++pages >= kill_at)
		bpf_send_signal(SIGKILL);
	return 0;
}

/* Newer kernels have interrupts off for the whole of this call. */
SEC("fentry/bpf_arena_alloc_pages")
int BPF_PROG(on_batch, void *arena, void *address, __u32 count)
{
	if (count > largest_batch)
		largest_batch = count;
	return 0;
}
