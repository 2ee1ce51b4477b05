// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* A heap as a whole: its layout, its contexts and its statistics. */
#include "alloc.h"
#include "epoch.h"
#include "handover.h"
#include "queue.h"
#include "tree.h"

/* In a smaller heap, a second chunk for a size would cost more than it could ever free. */
#define MIN_CHUNKS_APART 16

/* The compiler may count on a type's alignment, and a ref can name any word. */
#define ANY_WORD_CAN_BE(type) static_assert(__alignof__(type) <= 8, #type " is over-aligned")

ANY_WORD_CAN_BE(struct karena_free_block);
ANY_WORD_CAN_BE(struct karena_chain);
ANY_WORD_CAN_BE(struct karena_queue_node);
ANY_WORD_CAN_BE(struct karena_tree_node);
ANY_WORD_CAN_BE(struct karena_intern_entry);
ANY_WORD_CAN_BE(struct karena_intern_table);

static bool setting(u32 *value, u32 fallback, u32 most)
{
	if (!*value)
		*value = fallback;
	return *value <= most;
}

int heap_geometry_complete(struct karena_heap_geometry *g)
{
	for (size_t i = 0; i < ARRAY_SIZE(g->reserved); i++)
		if (g->reserved[i])
			return -EINVAL;
	if (g->bytes < KARENA_HEAP_MIN_SIZE || g->bytes > KARENA_HEAP_MAX_SIZE || g->classic > 1)
		return -EINVAL;
	g->layout = KARENA_HEAP_LAYOUT;
	g->annex = 1;
	if (setting(&g->kernel_slots, 1, TREE_MAX_SLOTS - KARENA_HEAP_MAX_THREADS) &&
	    setting(&g->guards, 1, TREE_MAX_SLOTS) &&
	    setting(&g->max_threads, 256, KARENA_HEAP_MAX_THREADS) &&
	    setting(&g->max_structures, 16, KARENA_HEAP_MAX_STRUCTURES) &&
	    setting(&g->retire_threshold, 64, KARENA_HEAP_MAX_RETIRE_THRESHOLD) &&
	    setting(&g->poll_budget, 32, KARENA_HEAP_MAX_POLL_BUDGET) &&
	    setting(&g->stall_threshold, 100, U32_MAX))
		return 0;
	return -EINVAL;
}

struct layout {
	size_t readers, slots, roots, counters, chunks, end;
};

static struct layout lay_out(const struct karena_heap_geometry *g)
{
	size_t slots = g->kernel_slots + g->max_threads;
	struct layout at;

	at.readers = sizeof(struct karena_heap_header);
	at.slots = at.readers + (g->guards + slots) * sizeof(struct karena_reader);
	at.roots = at.slots + slots * sizeof(struct karena_slot);
	at.counters = at.roots + g->max_structures * sizeof(struct karena_root);
	at.chunks = at.counters + g->max_structures * slots * sizeof(struct karena_lane);
	at.end = at.chunks + g->bytes / KARENA_CHUNK_SIZE * sizeof(struct karena_chunk);
	return at;
}

size_t heap_control_size(const struct karena_heap_geometry *geometry)
{
	return ALIGN(lay_out(geometry).end, KARENA_HEAP_ALIGN);
}

size_t heap_size_without_annex(const struct karena_heap_geometry *geometry)
{
	return heap_control_size(geometry) + geometry->bytes + KARENA_CHUNK_SIZE;
}

/* From the start of the mapping, like the others. */
struct annex_layout {
	size_t header, caches, handles, roster, notes, end;
};

static struct annex_layout lay_out_annex(const struct karena_heap_geometry *g)
{
	size_t caches = (g->kernel_slots + g->max_threads) * KARENA_CLASSES;
	struct annex_layout at;

	at.header = ALIGN(heap_size_without_annex(g), KARENA_HEAP_ALIGN);
	at.caches = at.header + sizeof(struct karena_annex);
	at.handles = at.caches + caches * sizeof(struct karena_cache);
	at.roster = ALIGN(at.handles + g->max_structures * sizeof(u64), 64);
	at.notes = ALIGN(at.roster + (g->guards + g->kernel_slots) * sizeof(u32), 64);
	at.end = at.notes + g->bytes / KARENA_CHUNK_SIZE * sizeof(struct karena_chunk_note);
	return at;
}

size_t heap_mapping_size(const struct karena_heap_geometry *geometry)
{
	return ALIGN(lay_out_annex(geometry).end, KARENA_CHUNK_SIZE);
}

size_t heap_tail_size(const struct karena_heap_geometry *geometry)
{
	return heap_mapping_size(geometry) - heap_control_size(geometry) - geometry->bytes;
}

void heap_attach(struct heap *heap, const struct karena_heap_geometry *geometry, void *base)
{
	u32 nr_chunks = geometry->bytes / KARENA_CHUNK_SIZE;
	struct annex_layout annex = lay_out_annex(geometry);
	struct layout at = lay_out(geometry);

	*heap = (struct heap){
		.map = { base, heap_control_size(geometry) / 8, nr_chunks * CHUNK_WORDS },
		.header = base,
		.readers = base + at.readers,
		.slots = base + at.slots,
		.roots = base + at.roots,
		.counters = base + at.counters,
		.chunks = base + at.chunks,
		.annex = base + annex.header,
		.lasting_caches = base + annex.caches,
		.handles = base + annex.handles,
		.roster = base + annex.roster,
		.notes = base + annex.notes,
		.nr_chunks = nr_chunks,
		.nr_slots = geometry->kernel_slots + geometry->max_threads,
		.lasting = geometry->annex && nr_chunks >= MIN_CHUNKS_APART ? LASTING : 0,
		.roster_size = geometry->annex ? geometry->guards + geometry->kernel_slots : 0,
		.geometry = *geometry,
	};
}

void heap_format(const struct heap *heap)
{
	heap->header->magic = KARENA_HEAP_MAGIC;
	heap->header->layout = KARENA_HEAP_LAYOUT;
	heap->header->slots_used = heap->geometry.kernel_slots;
	memset(heap->annex, 0, (void *)&heap->notes[heap->nr_chunks] - (void *)heap->annex);
}

void roster_join(const struct heap *heap, u32 reader)
{
	u32 at;

	if (reader >= heap->roster_size)
		return;
	at = READ_ONCE(heap->annex->roster_count);
	/* Each failure is another reader's one success, so this does not run out. */
	for (u32 tries = 0; tries < heap->roster_size && at < heap->roster_size; tries++) {
		if (try_cmpxchg(&heap->annex->roster_count, &at, at + 1)) {
			/* The barrier of the reader's first epoch_enter() orders both stores. */
			WRITE_ONCE(heap->roster[at], reader + 1);
			return;
		}
	}
}

u32 heap_users(const struct heap *heap)
{
	struct roster_walk walk = roster_walk_begin(heap);

	return max_t(s32, walk.listed + walk.end - walk.next_unlisted, 1);
}

void heap_announce_slot(const struct heap *heap, u32 index)
{
	/* The barrier of the slot's first epoch_enter() orders this before its reads. */
	if (index >= heap_slots_used(heap))
		WRITE_ONCE(heap->header->slots_used, index + 1);
}

void heap_ctx_init(struct heap_ctx *ctx, const struct heap *heap, u32 index)
{
	*ctx = (struct heap_ctx){
		.map = heap->map,
		.slot = &heap->slots[index],
		.index = index,
		.next_poll = heap->geometry.retire_threshold,
		.heap = heap,
		.lasting = slot_cache(heap, index, LASTING),
	};
	epoch_reader_init(&ctx->reader, heap, heap->geometry.guards + index);
}

bool heap_recover(struct heap_ctx *heir, u32 index)
{
	struct heap_ctx dead;
	bool mid_push;

	heap_ctx_init(&dead, heir->heap, index);
	handover_answer(&dead);
	/* The dead thread's reservation still stands, and keeps the nodes of its last change. */
	tree_recover(heir, dead.slot);
	mid_push = queue_recover(heir, dead.slot);
	epoch_recount(&dead);
	epoch_adopt(heir, dead.slot);
	alloc_recount(&dead);
	alloc_flush(&dead);
	WRITE_ONCE(dead.slot->call, 0);
	/* The exchange in queue_recover() has put all reads under the reservation before this. */
	WRITE_ONCE(dead.reader.shared->lower, 0);
	return mid_push;
}

void heap_stats(const struct heap *heap, struct karena_heap_stats *stats)
{
	*stats = (struct karena_heap_stats){
		.size = sizeof(*stats),
		.capacity = (u64)heap->nr_chunks * KARENA_CHUNK_SIZE,
		.pending = epoch_pending(heap),
		.epoch = epoch_current(heap),
		.guard_failures = READ_ONCE(heap->header->guard_failures),
		.free_chunks = alloc_free_chunks(heap, U32_MAX),
	};
	for_each_slot(heap, walk) {
		u32 index = roster_slot(heap, &walk);
		struct karena_slot *slot = &heap->slots[index];

		stats->in_use += READ_ONCE(slot->taken) - alloc_cached(heap, index);
		stats->alloc_failures += READ_ONCE(slot->alloc_failures);
	}
	/* The sum is not a snapshot. */
	stats->in_use = min_t(u64, max_t(s64, stats->in_use, 0), stats->capacity);
}
