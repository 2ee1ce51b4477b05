// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * A trim turns chunks whose blocks are all free back into free chunks. Only the module
 * trims, and one trim at a time.
 *
 * It first pops a size's batches one by one, and moves each block to a list in the note
 * of its chunk. A chunk that has such a list is on its class's "sorted" stack. Then it
 * pops those chunks: a full list frees the chunk, and any other goes back as batches.
 *
 * Invariant: the trim holds one batch or one chunk's list at a time. All other free
 * blocks are on a stack, where an allocation can take them, even from under the trim:
 *
 *	trim				allocation
 *	reads note.sorted = A
 *					finds no batch and no free chunk
 *					pops the chunk from the sorted stack
 *					exchanges note.sorted with 0, and owns A's list
 *	CAS A to (B, A) fails
 *	CAS 0 to (B)
 *	pushes the chunk again
 *
 * Had the trim's CAS come between the pop and the exchange, B would have gone with A.
 * The trim sees 0 only after a pop, so a chunk is never on the stack twice.
 */
#include "alloc_pool.h"

/* A reserve is at most this part of a heap. */
#define RESERVE_SHARE 16

struct trim {
	const struct heap *heap;
	u32 size; /* the class without LASTING */
	u32 budget; /* of blocks: no honest walk is longer */
	u32 changes; /* that the trim itself has made to the stacks of batches */
	u32 freed; /* chunks */
};

static u32 blocks_in_chunk(u32 size)
{
	return KARENA_CHUNK_SIZE / class_bytes(size);
}

/* Add @count blocks of one chunk, linked from @first to @last, to that chunk's list. */
static void sort_run(struct trim *trim, u32 first, struct karena_free_block *last, u32 count)
{
	const struct heap *heap = trim->heap;
	struct karena_free_block *head = heap_at(&heap->map, first), *below;
	u32 number = chunk_number(&heap->map, first), *list = &heap->notes[number - 1].sorted;
	u32 seen = READ_ONCE(*list);

	/* Others only ever clear the word, so an honest heap takes two rounds at most. */
	for (u32 tries = 0; tries < 2; tries++) {
		below = heap_deref(&heap->map, seen);
		WRITE_ONCE(last->next, seen);
		WRITE_ONCE(head->count, count + (below ? READ_ONCE(below->count) : 0));
		if (try_cmpxchg(list, &seen, first))
			break;
	}
	if (!seen)
		pool_push_patiently(sorted_of(heap, class_in_chunk(heap, number, trim->size)),
				    number, &heap->chunks[number - 1].next);
}

static void sort_batch(struct trim *trim, u32 ref)
{
	const struct heap_map *map = &trim->heap->map;
	u32 first = ref, count = 0;

	for (u32 walked = 1; heap_holds(map, ref) && trim->budget; walked++) {
		struct karena_free_block *block = heap_at(map, ref);

		ref = READ_ONCE(block->next);
		count++;
		if (!--trim->budget || !heap_holds(map, ref) ||
		    chunk_number(map, ref) != chunk_number(map, first)) {
			sort_run(trim, first, block, count);
			first = ref;
			count = 0;
		}
		/* Only junk is this long, so nobody misses it meanwhile. */
		if (!(walked % (4 * CHUNK_BLOCKS)))
			env_yield();
	}
}

static void sort_batches(struct trim *trim, u32 class)
{
	const struct heap *heap = trim->heap;
	u32 most = heap->nr_chunks * blocks_in_chunk(trim->size);
	int batch;

	/* Others may free as fast as we sort. The spare half is for the last batch. */
	trim->budget = 2 * most;
	while (trim->budget > most && (batch = pool_pop_batch(heap, class)) > 0) {
		trim->changes++;
		sort_batch(trim, batch);
		env_yield();
	}
}

static void give_back_sorted(struct trim *trim, u32 class)
{
	const struct heap *heap = trim->heap;

	for (u32 left = heap->nr_chunks; left; left--) {
		int ref = pool_pop_sorted(heap, class);
		struct karena_free_block *list;
		u32 number, *bottom;

		if (ref == -EAGAIN)
			continue;
		if (ref <= 0)
			return;
		list = heap_at(&heap->map, ref);
		number = chunk_number(&heap->map, ref);
		if (READ_ONCE(list->count) == blocks_in_chunk(trim->size)) {
			/* The chunk's next user may have no annex, and so leave this. */
			WRITE_ONCE(heap->notes[number - 1].lasting, 0);
			pool_push_patiently(&heap->header->free_chunks, number,
					    &heap->chunks[number - 1].next);
			trim->freed++;
		} else {
			bottom = cut_into_batches(&heap->map, ref, batch_blocks(heap, class));
			pool_push_patiently(batches_of(heap, class), ref, bottom);
			trim->changes++;
		}
		env_yield();
	}
}

/* Count a stack's blocks until there are @enough. Others change it, so this is a guess. */
static u32 count_blocks(const struct heap *heap, u32 class, u32 enough)
{
	u32 ref = READ_ONCE(batches_of(heap, class)->top), count = 0;
	struct karena_free_block *batch;

	while (count < enough && (batch = heap_deref(&heap->map, ref))) {
		count += min_t(u32, READ_ONCE(batch->count) - 1, enough) + 1;
		ref = READ_ONCE(batch->next_batch);
	}
	return count;
}

/*
 * Both classes of a size are sorted together, since a program that has no annex frees
 * a lasting block as one of the other class.
 */
static u32 trim_size(const struct heap *heap, u32 size, struct alloc_trimmer *trimmer)
{
	struct trim trim = { .heap = heap, .size = size };
	u32 class, free = 0;

	for (class = size; class <= (size | heap->lasting); class += LASTING) {
		trim.changes += READ_ONCE(batches_of(heap, class)->top) >> 32;
		free += count_blocks(heap, class, blocks_in_chunk(size));
	}
	/* With no chunk to gain, we would only hide the size's last batch for a moment. */
	if (trim.changes == trimmer->changes[size] || free < blocks_in_chunk(size))
		return 0;
	for (class = size; class <= (size | heap->lasting); class += LASTING)
		sort_batches(&trim, class);
	for (class = size; class <= (size | heap->lasting); class += LASTING)
		give_back_sorted(&trim, class);
	trimmer->changes[size] = trim.changes;
	return trim.freed;
}

/* Move a size's lasting batches to its other stack. Returns the changes made to the two. */
static u32 share_lasting(const struct heap *heap, u32 size)
{
	u32 most = heap->nr_chunks * blocks_in_chunk(size), moved = 0;
	int batch;

	while (moved < most && (batch = pool_pop_batch(heap, size | LASTING)) > 0) {
		struct karena_free_block *block = heap_at(&heap->map, batch);

		pool_push_patiently(batches_of(heap, size), batch, &block->next_batch);
		moved++;
		env_yield();
	}
	return 2 * moved;
}

/*
 * A program that has no annex sees neither sorted chunks nor lasting batches. When it finds
 * nothing, it asks for a trim and tries once more. So in a mixed heap:
 * - The size that ran out is not sorted. Else each thread's trim would hide the blocks
 *   from the second try of the one before, and make the next one ask for another.
 * - If there is no free chunk for that second try, it gets the lasting batches.
 */
u32 alloc_trim(const struct heap *heap, struct alloc_trimmer *trimmer, u64 wanted)
{
	u64 spared = READ_ONCE(heap->annex->mixed) ? wanted : 0;
	u32 freed = 0;

	for (u32 size = 0; size < KARENA_CLASSES; size++)
		if (!(spared & 1ULL << size))
			freed += trim_size(heap, size, trimmer);
	alloc_share(heap, trimmer);
	return freed;
}

void alloc_share(const struct heap *heap, struct alloc_trimmer *trimmer)
{
	if (!READ_ONCE(heap->annex->mixed) || alloc_free_chunks(heap, 1))
		return;
	/* Moving blocks is no reason to sort them again. */
	for (u32 size = 0; size < KARENA_CLASSES; size++)
		trimmer->changes[size] += share_lasting(heap, size);
}

static u32 reserve_lacks(const struct heap *heap, const struct alloc_trimmer *trimmer)
{
	return min_t(u32, heap->nr_chunks / RESERVE_SHARE, RESERVE_CHUNKS) - trimmer->reserved;
}

void alloc_announce_reserve(const struct heap *heap, const struct alloc_trimmer *trimmer)
{
	if (READ_ONCE(heap->annex->reserve_lacks) != reserve_lacks(heap, trimmer))
		WRITE_ONCE(heap->annex->reserve_lacks, reserve_lacks(heap, trimmer));
}

void alloc_reserve(const struct heap *heap, struct alloc_trimmer *trimmer)
{
	int number;

	/* First, or a tree would leave chunks for us that we have had. */
	if (reserve_lacks(heap, trimmer))
		WRITE_ONCE(heap->annex->reserve_lacks, 0);
	while (reserve_lacks(heap, trimmer) && (number = pool_take_chunk(heap)) > 0)
		trimmer->reserve[trimmer->reserved++] = number;
	alloc_announce_reserve(heap, trimmer);
}

bool alloc_unreserve(const struct heap *heap, struct alloc_trimmer *trimmer)
{
	u32 number;

	if (!trimmer->reserved)
		return false;
	number = trimmer->reserve[--trimmer->reserved];
	alloc_announce_reserve(heap, trimmer);
	pool_push_patiently(&heap->header->free_chunks, number, &heap->chunks[number - 1].next);
	return true;
}
