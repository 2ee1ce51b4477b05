// SPDX-License-Identifier: GPL-2.0
/* An empty section, beside Concurrency Kit's. That one is inline; ours is two calls. */
#include <ck_epoch.h>

#include "native.h"

#define SECTIONS 2000000

static double ours_round(void *heap)
{
	struct karena_guard guard;
	double start = now_ns();

	for (int i = 0; i < SECTIONS; i++) {
		check(!karena_epoch__enter(heap, &guard));
		karena_epoch__exit(&guard);
	}
	return (now_ns() - start) / SECTIONS;
}

static double peer_round(void *record)
{
	double start = now_ns();

	for (int i = 0; i < SECTIONS; i++) {
		ck_epoch_begin(record, NULL);
		ck_epoch_end(record, NULL);
	}
	return (now_ns() - start) / SECTIONS;
}

void bench_epoch(void)
{
	static ck_epoch_record_t record;
	static ck_epoch_t epoch;

	ck_epoch_init(&epoch);
	ck_epoch_register(&epoch, &record, NULL);
	compare("native/epoch-section", "ns", 3 * ROUNDS,
		(struct side){ ours_round, heap_new(1 << 20) },
		(struct side){ peer_round, &record });
}
