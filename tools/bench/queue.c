// SPDX-License-Identifier: GPL-2.0
/* One producer and one consumer on two cores, beside moodycamel's queue and liburcu's. */
#define _LGPL_SOURCE
#include <malloc.h>
#include <stdlib.h>
#include <urcu/wfcqueue.h>

#include "native.h"
#include "queue_peer.h"

#define ITEMS 1000000

struct ours {
	struct karena_queue *queue;
	struct karena_consumer *consumer;
	uint64_t items;
};

static void ours_work(void *arg, unsigned int consuming)
{
	const struct ours ours = *(struct ours *)arg;
	struct karena_pair pairs[256];

	for (uint64_t n = 0; !consuming && n < ours.items; n++)
		check(!karena_queue__push(ours.queue, n, n));
	for (uint64_t n = 0; consuming && n < ours.items;) {
		int count = karena_consumer__pop_batch(ours.consumer, pairs, 256);

		for (int i = 0; i < count; i++)
			check(pairs[i].key == n++);
		if (count < 0)
			caa_cpu_relax();
	}
}

static double ours_round(void *arg)
{
	return in_parallel(2, ours_work, arg) / ((struct ours *)arg)->items;
}

struct item {
	struct cds_wfcq_node node;
	struct karena_pair pair;
};

static _Alignas(128) struct __cds_wfcq_head head;
static _Alignas(128) struct cds_wfcq_tail tail;

/* The peer's way to take a batch is to splice. */
static void peer_work(void *unused, unsigned int consuming)
{
	for (uint64_t n = 0; !consuming && n < ITEMS; n++) {
		struct item *item = malloc(sizeof(*item));

		check(item);
		cds_wfcq_node_init(&item->node);
		item->pair = (struct karena_pair){ n, n };
		cds_wfcq_enqueue(&head, &tail, &item->node);
	}
	for (uint64_t n = 0; consuming && n < ITEMS;) {
		struct cds_wfcq_node *node, *next;
		struct __cds_wfcq_head batch;
		struct cds_wfcq_tail batch_tail;

		__cds_wfcq_init(&batch, &batch_tail);
		if (__cds_wfcq_splice_blocking(&batch, &batch_tail, &head, &tail) ==
		    CDS_WFCQ_RET_SRC_EMPTY)
			caa_cpu_relax();
		__cds_wfcq_for_each_blocking_safe(&batch, &batch_tail, node, next)
		{
			check(((struct item *)node)->pair.key == n++);
			free(node);
		}
	}
}

static double peer_round(void *unused)
{
	return in_parallel(2, peer_work, NULL) / ITEMS;
}

/* All of them, in case the consumer takes none until the end. */
static size_t room_for(uint64_t items)
{
	return (items * 32 / 65536 + 16) * 65536;
}

static struct ours *ours_new(uint64_t items)
{
	struct karena_heap *heap = heap_new(room_for(items));
	struct ours *ours = calloc(1, sizeof(*ours));

	check(ours && (ours->queue = karena_queue__open(heap, "queue", NULL)));
	check((ours->consumer = karena_consumer__open(ours->queue)));
	ours->items = items;
	return ours;
}

static double bytes_per_item(uint64_t items)
{
	struct karena_heap *heap = heap_new(room_for(items));
	struct karena_queue *queue = karena_queue__open(heap, "queue", NULL);

	for (uint64_t n = 0; n < items; n++)
		check(!karena_queue__push(queue, n, n));
	return heap_bytes_in_use(heap) / items;
}

void bench_queue(void)
{
	struct side ours = { ours_round, ours_new(ITEMS) };
	uint64_t items = ITEMS;

	__cds_wfcq_init(&head, &tail);
	compare("native/queue-1p1c", "ns", 2 * ROUNDS + 1, ours,
		(struct side){ moodycamel_round, &items });
	compare("native/queue-wfcqueue", "ns", 2 * ROUNDS + 1, ours, (struct side){ peer_round });
	if (wanted("scale/queue-10x-items"))
		compare("scale/queue-10x-items", "ns", 5,
			(struct side){ ours_round, ours_new(10 * ITEMS) }, ours);
	emit("native/queue-memory", "bytes/item", bytes_per_item(ITEMS / 10),
	     malloc_usable_size(malloc(sizeof(struct item))) + sizeof(size_t));
	emit("scale/queue-memory-10x", "bytes/item", bytes_per_item(ITEMS),
	     bytes_per_item(ITEMS / 10));
}
