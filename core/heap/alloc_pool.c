// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * The allocator's shared half: stacks of batches and of chunks. alloc.c has the design.
 *
 * A stack's top carries a count of changes, which defeats ABA:
 *
 *	CPU 0				CPU 1
 *	reads top = (7, A)
 *	reads A's link, B
 *					pops A and B, and hands B out
 *					pushes A: top = (10, A)
 *	CAS (7, A) to (8, B) fails
 *
 * Without the count, B would be on the stack while in use. CPU 0 may also read A's link
 * when A is in use again. That gives junk, but the CAS fails then too.
 */
#include "alloc_pool.h"

/* A batch has at most this many blocks, and this many bytes. */
#define BATCH_BLOCKS 64
#define BATCH_BYTES 8192
/* All users together get at most this part of the heap for one batch each of one class. */
#define BATCH_SHARE 64

/* Where an element keeps the link to the one below; NULL for junk. */
static u32 *link_of(const struct heap *heap, bool of_chunks, u32 element)
{
	struct karena_free_block *block;

	if (of_chunks)
		return element <= heap->nr_chunks ? &heap->chunks[element - 1].next : NULL;
	block = heap_deref(&heap->map, element);
	return block ? &block->next_batch : NULL;
}

/* The top element, 0 if there is none, or a negative errno. */
static int pool_pop(const struct heap *heap, struct karena_pool *pool, bool of_chunks)
{
	for (u32 tries = 0; tries < ENV_RETRIES; tries++) {
		/* Pairs with the CAS in pool_push(): the link is there to read. */
		u64 top = smp_load_acquire(&pool->top);
		u32 element = top, *link;

		if (!element)
			return 0;
		link = link_of(heap, of_chunks, element);
		if (!link)
			return -EUCLEAN;
		if (pool_replace(pool, &top, READ_ONCE(*link)))
			return element;
	}
	return -EAGAIN;
}

int pool_pop_batch(const struct heap *heap, u32 class)
{
	return pool_pop(heap, batches_of(heap, class), false);
}

int pool_pop_sorted(const struct heap *heap, u32 class)
{
	int number = pool_pop(heap, sorted_of(heap, class), true);
	u32 ref;

	if (number <= 0)
		return number;
	/* Pairs with the CAS in sort_run(), which starts a new list once it sees the 0. */
	ref = xchg(&heap->notes[number - 1].sorted, 0);
	return heap_holds(&heap->map, ref) ? (int)ref : -EUCLEAN;
}

int pool_take_chunk(const struct heap *heap)
{
	int number = pool_pop(heap, &heap->header->free_chunks, true);
	u32 used;

	if (number)
		return number;
	used = READ_ONCE(heap->header->fresh_chunks);
	for (u32 tries = 0; tries < ENV_RETRIES; tries++) {
		if (used >= heap->nr_chunks)
			return -ENOMEM;
		if (try_cmpxchg(&heap->header->fresh_chunks, &used, used + 1))
			return used + 1;
	}
	return -EAGAIN;
}

/* No counter would do: a program that has no annex takes chunks without telling it. */
u32 alloc_free_chunks(const struct heap *heap, u32 most)
{
	u32 used = min_t(u32, READ_ONCE(heap->header->fresh_chunks), heap->nr_chunks);
	u32 count = heap->nr_chunks - used, number = READ_ONCE(heap->header->free_chunks.top);

	for (most = min_t(u32, most, heap->nr_chunks); count < most; count++) {
		if (number - 1 >= heap->nr_chunks)
			break;
		number = READ_ONCE(heap->chunks[number - 1].next);
	}
	return min_t(u32, count, most);
}

u32 batch_blocks(const struct heap *heap, u32 class)
{
	u32 share = heap->map.span / (BATCH_SHARE / 8) / heap_users(heap);

	return min_t(u32, min_t(u32, share, BATCH_BYTES) / class_bytes(class), BATCH_BLOCKS);
}

u32 *cut_into_batches(const struct heap_map *map, u32 ref, u32 most)
{
	struct karena_free_block *batch = heap_at(map, ref);
	u32 left = READ_ONCE(batch->count);

	most = max_t(u32, most, 1);
	for (u32 walked = 0; left > most && walked < CHUNK_BLOCKS; walked += most) {
		struct karena_free_block *last = batch;

		for (u32 i = 1; last && i < most; i++)
			last = heap_deref(map, READ_ONCE(last->next));
		ref = last ? READ_ONCE(last->next) : 0;
		if (!heap_holds(map, ref))
			break;
		WRITE_ONCE(last->next, 0);
		WRITE_ONCE(batch->count, most);
		WRITE_ONCE(batch->next_batch, ref);
		left -= most;
		batch = heap_at(map, ref);
		WRITE_ONCE(batch->count, left);
	}
	return &batch->next_batch;
}
