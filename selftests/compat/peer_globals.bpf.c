// SPDX-License-Identifier: GPL-2.0
/* For peer.c: an arena that has globals beside its heap. */
#include "vmlinux.h"
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

KARENA_HEAP(256 << 10);

volatile __u64 __arena table[1024] = { 7 };

SEC("syscall")
int overwrite(void *ctx)
{
	int first = table[0];

	for (int i = 0; i < 1024; i++)
		table[i] = ~0ULL;
	return first;
}
