// SPDX-License-Identifier: GPL-2.0
/* An empty section, beside Concurrency Kit's. That one is inline; ours is two calls. */
#include <ck_epoch.h>
#include <stdlib.h>

#include "native.h"

#define SECTIONS 2000000

/* Sections between two polls, each of one block. */
static int run_length;

static double ours_round(void *heap)
{
	struct karena_guard guard;
	double start = now_ns();

	for (int run = SECTIONS / run_length; run; run--) {
		for (int i = run_length; i; i--) {
			check(!karena_epoch__enter(heap, &guard));
			karena_epoch__exit(&guard);
		}
		check(!karena_epoch__retire(heap, karena_heap__alloc(heap, 16)));
		check(karena_epoch__poll(heap) == 1);
	}
	return (now_ns() - start) / SECTIONS;
}

static void peer_free(ck_epoch_entry_t *entry)
{
	free(entry);
}

static double peer_round(void *record)
{
	double start = now_ns();

	for (int run = SECTIONS / run_length; run; run--) {
		for (int i = run_length; i; i--) {
			ck_epoch_begin(record, NULL);
			ck_epoch_end(record, NULL);
		}
		ck_epoch_call(record, malloc(sizeof(ck_epoch_entry_t)), peer_free);
		check(ck_epoch_poll(record));
	}
	return (now_ns() - start) / SECTIONS;
}

void bench_epoch(void)
{
	static ck_epoch_record_t record;
	static ck_epoch_t epoch;
	struct side ours = { ours_round, heap_new(1 << 20) }, peer = { peer_round, &record };

	ck_epoch_init(&epoch);
	ck_epoch_register(&epoch, &record, NULL);
	run_length = SECTIONS;
	compare("native/epoch-section", "ns", 3 * ROUNDS, ours, peer);
	/* Too few for a thread to linger, so each of our sections has its barrier. */
	run_length = 100;
	compare("native/epoch-section-busy", "ns", 3 * ROUNDS, ours, peer);
}
