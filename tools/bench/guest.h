/* SPDX-License-Identifier: GPL-2.0 */
/* What the cases that run in the VM share. */
#ifndef KARENA_BENCH_GUEST_H
#define KARENA_BENCH_GUEST_H

#include "bench.h"
#include "cases.h"
#include "cases.skel.h"

extern struct cases_bpf *bpf;

struct load {
	struct bpf_program *program;
	int copies; /* of each item that must arrive; 0 for look-ups */
	bool asleep; /* each item has to wake a reader */
	__u64 count, sum; /* of look-ups */
	struct burst bursts[MAX_PRODUCERS];
};

#define LOAD(name, ...) ((struct load){ bpf->progs.name, __VA_ARGS__ })

void compare_loads(const char *what, struct load ours, struct load peer);
void bench_trees(struct karena_heap *heap);

#endif /* KARENA_BENCH_GUEST_H */
