/* SPDX-License-Identifier: GPL-2.0 */
/* What the BPF benchmarks and their loader share. */
#ifndef KARENA_BENCH_CASES_H
#define KARENA_BENCH_CASES_H

#define KEYS 10000
#define PATHS 10000
#define MAX_PRODUCERS 256

struct burst {
	__u64 first; /* the number of the first item */
	__u64 count;
	__u64 flags; /* for the ring buffers */
	__u64 ns; /* out */
	__u64 sum; /* out: of what the look-ups found */
};

struct prefix {
	__u32 bits;
	__u32 address;
};

struct prefix6 {
	__u32 bits;
	__u32 address[4]; /* in network order */
};

struct padded_path {
	char bytes[256];
	__u64 len;
};

#endif /* KARENA_BENCH_CASES_H */
