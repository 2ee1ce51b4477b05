// SPDX-License-Identifier: GPL-2.0
/* Counts the wake-ups of one thread that come from a timer or a worker, and not from a publisher. */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>

char LICENSE[] SEC("license") = "GPL";

__u32 reader;
__u64 late;
bool in_timer[64], in_work[64];

#define MARK(event, flags, value)                               \
	SEC("tp_btf/" #event)                                   \
	int event(void *ctx)                                    \
	{                                                       \
		flags[bpf_get_smp_processor_id() % 64] = value; \
		return 0;                                       \
	}

MARK(timer_expire_entry, in_timer, true)
MARK(timer_expire_exit, in_timer, false)
MARK(workqueue_execute_start, in_work, true)
MARK(workqueue_execute_end, in_work, false)

SEC("tp_btf/sched_waking")
int BPF_PROG(on_waking, struct task_struct *task)
{
	__u32 cpu = bpf_get_smp_processor_id() % 64;

	/* A work may have gone to sleep, and left its CPU to a publisher. */
	if (task->pid == reader &&
	    (in_timer[cpu] || (in_work[cpu] && !bpf_get_current_task_btf()->mm)))
		__sync_fetch_and_add(&late, 1);
	return 0;
}
