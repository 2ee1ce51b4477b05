// SPDX-License-Identifier: GPL-2.0
/* moodycamel's ConcurrentQueue, doing the work of queue.c in its fastest way: with tokens. */
#define NDEBUG
#include "queue_peer.h"

#include <concurrentqueue/moodycamel/concurrentqueue.h>
#include <urcu/arch.h>

#include "bench.h"

static moodycamel::ConcurrentQueue<karena_pair> queue;
alignas(128) static moodycamel::ProducerToken producer(queue);
alignas(128) static moodycamel::ConsumerToken consumer(queue);

static void work(void *arg, unsigned int consuming)
{
	const uint64_t items = *static_cast<uint64_t *>(arg);
	karena_pair pairs[256];

	for (uint64_t n = 0; !consuming && n < items; n++)
		check(queue.enqueue(producer, { n, n }));
	for (uint64_t n = 0; consuming && n < items;) {
		size_t count = queue.try_dequeue_bulk(consumer, pairs, 256);

		for (size_t i = 0; i < count; i++)
			check(pairs[i].key == n++);
		if (!count)
			caa_cpu_relax();
	}
}

double moodycamel_round(void *items)
{
	return in_parallel(2, work, items) / *static_cast<uint64_t *>(items);
}
