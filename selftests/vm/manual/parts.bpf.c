// SPDX-License-Identifier: GPL-2.0
/* The examples that are less than a program, each in one that the verifier has to pass. */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

KARENA_ARENA(4 << 20);

__u64 heap, counters, seen, by_age, key, id, now, idle_ns;

#include "queue-obey.h"
#include "queue-program.h"
#include "types-struct.h"

SEC("syscall")
int take_commands(void *ctx)
{
	obey();
	return 0;
}

SEC("syscall")
int count(void *ctx)
{
#include "tree-counter.h"
	return 0;
}

SEC("syscall")
int use(void *ctx)
{
#include "tree-use.h"
	return 0;
}

SEC("syscall")
int expire(void *ctx)
{
#include "tree-expire.h"
	return 0;
}
