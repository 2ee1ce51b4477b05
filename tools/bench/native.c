// SPDX-License-Identifier: GPL-2.0
/* The cases that are timed on the host. */
#include "native.h"

#include <limits.h>
#include <malloc.h>

int main(void)
{
	/* A heap keeps its pages from round to round, so the peers' malloc() may too. */
	mallopt(M_TRIM_THRESHOLD, INT_MAX);
	mallopt(M_TOP_PAD, 64 << 20);
	pin(0);
	bench_publish();
	bench_channel();
	bench_capacity();
	bench_timed();
	bench_lanes();
	bench_queue();
	bench_epoch();
	bench_tree();
	bench_intern();
	return 0;
}
