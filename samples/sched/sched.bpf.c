// SPDX-License-Identifier: GPL-2.0
/*
 * A sched_ext scheduler that runs the task with the earliest deadline. The run queue is one tree
 * for all CPUs, and each task's wait is reported on lanes.
 */
#define BPF_NO_KFUNC_PROTOTYPES
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>

#include "turn.h"

char LICENSE[] SEC("license") = "GPL";

/* What this needs of sched_ext, so that it compiles with the vmlinux.h of any kernel. */
#define DSQ_GLOBAL (1ULL << 63 | 1)
#define DSQ_LOCAL (1ULL << 63 | 2)
#define KICK_IDLE 1
#define OPS_SWITCH_PARTIAL (1ULL << 3)

struct sched_ext_ops___local {
	void (*enqueue)(struct task_struct *task, __u64 flags);
	void (*dispatch)(__s32 cpu, struct task_struct *previous);
	__u64 flags;
	char name[128];
};

void scx_bpf_dsq_insert(struct task_struct *task, __u64 dsq, __u64 slice, __u64 flags) __ksym;
__s32 scx_bpf_task_cpu(const struct task_struct *task) __ksym;
void scx_bpf_kick_cpu(__s32 cpu, __u64 flags) __ksym;
struct task_struct *bpf_task_from_pid(__s32 pid) __ksym;
void bpf_task_release(struct task_struct *task) __ksym;

#define SLICE_NS 5000000
#define NS_FOR_EACH_NICE_LEVEL 1000000

__u64 waiting, turns; /* the loader sets these */

SEC("struct_ops")
void BPF_PROG(enqueue, struct task_struct *task, __u64 flags)
{
	__u64 now = bpf_ktime_get_ns();
	struct karena_key128 key = { now + task->static_prio * NS_FOR_EACH_NICE_LEVEL, task->pid };

	/* With no room in the tree, it goes first. */
	if (bpf_karena_tree128_insert(waiting, &key, now))
		scx_bpf_dsq_insert(task, DSQ_LOCAL, SLICE_NS, flags);
}

SEC("struct_ops")
void BPF_PROG(dispatch, __s32 cpu, struct task_struct *previous)
{
	struct karena_pair128 first;
	struct task_struct *task;
	struct turn turn;

	/* A task may have ended since it was queued. */
	for (int i = 0; i < 64 && !bpf_karena_tree128_pop_min(waiting, &first); i++) {
		task = bpf_task_from_pid(first.key.low);
		if (!task)
			continue;
		/* This CPU takes it from there if it may, and else the task's own. */
		scx_bpf_dsq_insert(task, DSQ_GLOBAL, SLICE_NS, 0);
		scx_bpf_kick_cpu(scx_bpf_task_cpu(task), KICK_IDLE);
		bpf_task_release(task);
		turn = (struct turn){ first.key.low, bpf_ktime_get_ns() - first.value };
		bpf_karena_channel_publish(turns, &turn, sizeof(turn));
		return;
	}
}

SEC(".struct_ops.link")
struct sched_ext_ops___local scheduler = {
	.enqueue = (void *)enqueue,
	.dispatch = (void *)dispatch,
	.flags = OPS_SWITCH_PARTIAL, /* only the tasks that ask for SCHED_EXT */
	.name = "karena",
};
