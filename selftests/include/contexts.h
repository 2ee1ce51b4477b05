/* SPDX-License-Identifier: GPL-2.0 */
/* What progs/contexts.bpf.c counts. */
#ifndef KARENA_TEST_CONTEXTS_H
#define KARENA_TEST_CONTEXTS_H

/* The tree is kept at about this size, and the store is given this many distinct items. */
#define TREE_KEYS 200
#define ITEMS 1000

/* An ordered one, one with lanes, and one with lanes and times. */
#define CHANNELS 3

enum source {
	FROM_LSM,
	FROM_SLEEPABLE_LSM,
	FROM_FENTRY,
	FROM_FEXIT,
	FROM_KPROBE,
	FROM_TRACEPOINT,
	FROM_RAW_TRACEPOINT,
	FROM_TIMER,
	FROM_XDP,
	FROM_TC,
	FROM_SYSCALL,
	FROM_NMI,
	SOURCES
};

struct outcome {
	__u64 done;
	__u64 failed;
};

struct outcomes {
	struct outcome pushes, inserts, pops, publishes[CHANNELS];
	__u64 firsts;
};

#endif /* KARENA_TEST_CONTEXTS_H */
