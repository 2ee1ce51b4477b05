/* SPDX-License-Identifier: GPL-2.0 */
/* The native tests' heap, in the model's shared memory. */
#ifndef KARENA_MODEL_HEAP_RIG_H
#define KARENA_MODEL_HEAP_RIG_H

#include "lib/test_heap.h"
#include "model.h"

/* In setup: share a new heap, whose chunks hold junk. test_heap_free() ends it. */
struct test_heap *model_heap(struct test_heap *h);

static inline void model_heap_barrier(const struct heap *heap)
{
	model_barrier_everywhere();
}

#endif /* KARENA_MODEL_HEAP_RIG_H */
