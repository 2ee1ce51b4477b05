/* SPDX-License-Identifier: GPL-2.0 */
/* A heap in plain memory, with the module's part played by the test. */
#ifndef KARENA_TEST_HEAP_H
#define KARENA_TEST_HEAP_H

#include "core/heap/alloc.h"
#include "core/heap/structure.h"
#include "schedule.h"

/* Steps cost about ten times as much under TSan. */
#if __has_feature(thread_sanitizer)
#define SCALED(count) ((count) / 10)
#else
#define SCALED(count) (count)
#endif

#define CONTEXTS 16

struct test_heap {
	struct heap heap;
	struct heap_ctx janitor;
	struct heap_ctx ctx[CONTEXTS];
	struct structure structures[3];
	u32 nr_structures;
	struct alloc_trimmer trimmer;
};

/* The geometry's zero fields take their defaults. */
struct test_heap *test_heap_new(struct karena_heap_geometry geometry);
void test_heap_free(struct test_heap *h);

/* Small, and so eager to reclaim that a block is reused as soon as may be. */
struct test_heap *test_heap_eager(void);

struct structure *test_structure(struct test_heap *h, enum karena_kind kind);
/* With the kind, form and max_bytes of @info. */
struct structure *test_structure_like(struct test_heap *h, struct karena_structure_info info);
int test_verify(struct test_heap *h, const struct structure *s);

/* Give a context a full cache, so that a schedule's steps go to the algorithm. */
void test_heap_warm(struct heap_ctx *ctx, u32 bytes);
/* Do what the module does when the owner of @ctx has gone, and make @ctx usable again. */
void test_heap_bury(struct test_heap *h, struct heap_ctx *ctx);
/* With all contexts idle: free all that can be freed, and return the bytes in use. */
u64 test_heap_quiesce(struct test_heap *h);
/* Merge free blocks into chunks. */
void test_heap_trim(struct test_heap *h);

#endif /* KARENA_TEST_HEAP_H */
