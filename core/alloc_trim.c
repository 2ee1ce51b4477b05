// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Turning chunks whose blocks are all free back into free chunks. Only the module does this. */
#include "alloc_pool.h"

/* A walk over every block of a stack that the caller has to itself. */
struct stack_walk {
	u32 next;
	u32 next_batch;
	u32 budget;
};

/* Reads both links before it returns a block, so the caller may reuse them. */
static u32 stack_walk_next(const struct heap_map *map, struct stack_walk *walk)
{
	u32 ref = walk->next ?: walk->next_batch;
	struct karena_free_block *block = heap_deref(map, ref);

	if (!block || !walk->budget--)
		return 0;
	if (!walk->next)
		walk->next_batch = READ_ONCE(block->next_batch);
	walk->next = READ_ONCE(block->next);
	if (!(walk->budget % 1024))
		env_yield();
	return ref;
}

/* A stack of batches that is being built in private. */
struct restack {
	u32 top;
	u32 top_count;
	u32 *bottom; /* the link that will lead to whatever lies below */
};

static void restack_add(const struct heap_map *map, struct restack *stack, u32 ref, u32 class)
{
	struct karena_free_block *block = heap_at(map, ref), *top = heap_at(map, stack->top);
	bool joins = stack->top && stack->top_count < class_batch(class);

	stack->top_count = joins ? stack->top_count + 1 : 1;
	WRITE_ONCE(block->next, joins ? stack->top : 0);
	WRITE_ONCE(block->count, stack->top_count);
	WRITE_ONCE(block->next_batch, joins ? READ_ONCE(top->next_batch) : stack->top);
	if (!stack->top || (joins && stack->bottom == &top->next_batch))
		stack->bottom = &block->next_batch;
	stack->top = ref;
}

/* Trimming has nowhere else to put what it holds, but it has time. */
static void pool_push_patiently(struct karena_pool *pool, u32 first, u32 *link)
{
	for (u32 rounds = 0; rounds < 1024 && !pool_push(pool, first, link); rounds++)
		env_yield();
}

/*
 * Sort the stack that was @taken from the pool of @class. Returns the pool's top, if
 * all that it then holds has been sorted; else 0.
 */
static u64 trim_class(const struct heap *heap, u16 *free_blocks, u32 class, u64 taken)
{
	struct karena_pool *pool = &heap->header->batches[class];
	const struct heap_map *map = &heap->map;
	u32 bytes = class_bytes(class), whole = KARENA_CHUNK_SIZE / bytes, ref;
	const struct stack_walk start = { .next_batch = taken, .budget = map->span / (bytes / 8) };
	u64 empty = halves((taken >> 32) + 1, 0), sorted = empty;
	struct stack_walk walk = start;
	struct restack kept = {};

	memset(free_blocks, 0, heap->nr_chunks * sizeof(*free_blocks));
	while ((ref = stack_walk_next(map, &walk)))
		free_blocks[chunk_number(map, ref) - 1]++;

	walk = start;
	while ((ref = stack_walk_next(map, &walk)))
		if (free_blocks[chunk_number(map, ref) - 1] != whole)
			restack_add(map, &kept, ref, class);
	if (kept.top && pool_replace(pool, &empty, kept.top)) {
		sorted = halves((empty >> 32) + 1, kept.top);
	} else if (kept.top) {
		pool_push_patiently(pool, kept.top, kept.bottom);
		sorted = 0;
	}

	/* Only now, when the walk no longer needs the links in them. */
	for (u32 number = 1; number <= heap->nr_chunks; number++) {
		if (free_blocks[number - 1] == whole)
			pool_push_patiently(&heap->header->free_chunks, number,
					    &heap->chunks[number - 1].next);
		if (!(number % 1024))
			env_yield();
	}
	return sorted;
}

/*
 * Each stack is taken whole and sorted in private. Meanwhile its class looks
 * empty, which is why the class that has just run out is spared.
 */
void alloc_trim(const struct heap *heap, struct alloc_trimmer *trimmer, u64 spared_classes)
{
	for (u32 class = 0; class < KARENA_CLASSES; class ++) {
		struct karena_pool *pool = &heap->header->batches[class];
		u64 top = READ_ONCE(pool->top);

		if (spared_classes & 1ULL << class || top == trimmer->tops[class])
			continue;
		for (u32 tries = 0; (u32)top && tries < ENV_RETRIES; tries++) {
			if (pool_replace(pool, &top, 0)) {
				trimmer->tops[class] = trim_class(heap, trimmer->free_blocks, class,
								  top);
				break;
			}
		}
	}
}
