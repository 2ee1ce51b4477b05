// SPDX-License-Identifier: GPL-2.0
/* A program of each type that kfuncs.rst lists, but struct_ops, which samples/sched has. */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

__u64 channel, tree;

#define PROGRAM(name, section)                                              \
	SEC(section) int name##_program(void *ctx)                          \
	{                                                                   \
		__u64 value = 0;                                            \
                                                                            \
		bpf_karena_tree_add(tree, 1, 1, &value);                    \
		bpf_karena_channel_publish(channel, &value, sizeof(value)); \
		return 0;                                                   \
	}

PROGRAM(lsm, "lsm/file_open");
PROGRAM(fentry, "fentry/do_exit");
PROGRAM(fexit, "fexit/ksys_read");
PROGRAM(kprobe, "kprobe/do_exit");
PROGRAM(tracepoint, "tp/sched/sched_switch");
PROGRAM(raw_tracepoint, "raw_tp/sched_switch");
PROGRAM(perf_event, "perf_event");
PROGRAM(xdp, "xdp");
PROGRAM(tc, "tc");
PROGRAM(syscall, "syscall");
PROGRAM(cgroup_skb, "cgroup_skb/ingress");
PROGRAM(cgroup_sock_addr, "cgroup/connect4");
PROGRAM(sockops, "sockops");
PROGRAM(sk_msg, "sk_msg");
PROGRAM(socket_filter, "socket");
PROGRAM(sk_lookup, "sk_lookup");
PROGRAM(netfilter, "netfilter");
PROGRAM(iterator, "iter/task");
