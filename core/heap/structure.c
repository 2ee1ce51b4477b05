// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * What all structures have in common. Each slot counts in a row of its own, so
 * no counter is shared; a reset notes the sums and writes to no row.
 */
#include "intern.h"
#include "queue.h"
#include "tree.h"

void structure_attach(struct structure *s, const struct heap *heap,
		      const struct karena_structure_info *info)
{
	*s = (struct structure){
		.root = &heap->roots[info->index],
		.counters = &heap->counters[(size_t)info->index * heap->nr_slots],
		.heap = heap,
		.seed = info->seed,
		.max_bytes = info->max_bytes ?: U64_MAX,
		.index = info->index,
		.kind = info->kind,
		.form = info->form,
		.leaf_pairs = tree_leaf_pairs(heap, info->form),
	};
	s->charges = s->kind == KARENA_KIND_QUEUE ? &s->root->usage.queue : &s->root->usage.tree;
}

int structure_format(const struct structure *s, struct heap_ctx *ctx)
{
	switch (s->kind) {
	case KARENA_KIND_QUEUE:
		return queue_format(s, ctx);
	case KARENA_KIND_TREE:
		return tree_format(s, ctx);
	case KARENA_KIND_INTERN:
		return intern_format(s);
	default:
		return -EINVAL;
	}
}

int structure_verify_step(const struct structure *s, struct heap_ctx *ctx, struct cursor *cursor)
{
	switch (s->kind) {
	case KARENA_KIND_QUEUE:
		return queue_verify_step(s, cursor);
	case KARENA_KIND_TREE:
		return tree_verify_step(s, ctx, cursor);
	default:
		return intern_walk_step(s, ctx, cursor, NULL, NULL);
	}
}

/* The difference is below zero while a pop has overtaken the charge of its push. */
static u64 held_bytes(u64 charged, u64 credited)
{
	return max_t(s64, charged - credited, 0);
}

bool structure_has_room(const struct structure *s, u32 bytes)
{
	u64 charged = READ_ONCE(s->charges->charged), credited;

	/* An old value can only say no, and it spares us the consumer's cache line. */
	if (held_bytes(charged, READ_ONCE(s->charges->credited_seen)) + bytes <= s->max_bytes)
		return true;
	credited = READ_ONCE(s->root->usage.credited);
	if (held_bytes(charged, credited) + bytes > s->max_bytes)
		return false;
	WRITE_ONCE(s->charges->credited_seen, credited);
	return true;
}

u64 structure_charged(const struct structure *s)
{
	u64 charged;

	if (!structure_is_limited(s))
		return 0;
	if (s->kind == KARENA_KIND_INTERN)
		return intern_size(s).bytes;
	charged = READ_ONCE(s->charges->charged);
	return held_bytes(charged, READ_ONCE(s->root->usage.credited));
}

int structure_count_drop(const struct structure *s, const struct heap_ctx *ctx, int err)
{
	if (err == -EDQUOT)
		err = -ENOMEM;
	if (err == -ENOMEM)
		structure_count(s, ctx, COUNT_NO_MEMORY, 1);
	else if (err == -EMSGSIZE)
		structure_count(s, ctx, COUNT_TOO_LARGE, 1);
	else if (err == -EAGAIN)
		structure_count(s, ctx, COUNT_CONTENDED, 1);
	else if (err == -EUCLEAN)
		structure_count(s, ctx, COUNT_CORRUPT, 1);
	return err;
}

u64 structure_sum(const struct structure *s, enum counter counter)
{
	u64 sum = 0;

	for_each_slot(s->heap, walk)
		sum += READ_ONCE(s->counters[roster_slot(s->heap, &walk)].count[counter]);
	return sum;
}

static u64 counted(const struct structure *s, enum counter counter)
{
	/* First, and pairs with structure_reset_stats(): the sum cannot be below it. */
	u64 at_reset = smp_load_acquire(&s->root->count_at_reset[counter]);

	return structure_sum(s, counter) - at_reset;
}

static u64 *event_counter(const struct structure *s, enum event event)
{
	if (s->kind == KARENA_KIND_QUEUE && event == EVENT_QUEUE_POPS)
		return &s->root->queue.popped;
	return &s->root->events[event];
}

static u64 happened(const struct structure *s, enum event event)
{
	/* As in counted(). */
	u64 at_reset = smp_load_acquire(&s->root->events_at_reset[event]);

	return READ_ONCE(*event_counter(s, event)) - at_reset;
}

void structure_stats(const struct structure *s, struct karena_stats *stats)
{
	struct intern_size size;

	memset(stats, 0, sizeof(*stats));
	stats->size = sizeof(*stats);
	stats->kind = s->kind;
	stats->dropped.no_memory = counted(s, COUNT_NO_MEMORY);
	stats->dropped.too_large = counted(s, COUNT_TOO_LARGE);
	stats->dropped.contended = counted(s, COUNT_CONTENDED) + happened(s, EVENT_NO_CONTEXT);
	stats->dropped.corrupt = counted(s, COUNT_CORRUPT);
	stats->charged = structure_charged(s);

	switch (s->kind) {
	case KARENA_KIND_QUEUE:
		stats->items = queue_length(s);
		stats->queue.popped = happened(s, EVENT_QUEUE_POPS);
		stats->queue.pushed = counted(s, COUNT_ADDED);
		stats->queue.repairs = happened(s, EVENT_QUEUE_REPAIRS);
		break;
	case KARENA_KIND_TREE:
		stats->items = tree_count(s);
		stats->tree.inserts = counted(s, COUNT_ADDED);
		stats->tree.deletes = counted(s, COUNT_TREE_DELETES);
		stats->tree.updates = counted(s, COUNT_TREE_UPDATES);
		stats->tree.retries = counted(s, COUNT_TREE_RETRIES);
		stats->tree.depth = READ_ONCE(s->root->tree.depth);
		break;
	default:
		size = intern_size(s);
		stats->items = size.items;
		stats->intern.stores = counted(s, COUNT_ADDED);
		stats->intern.hits = counted(s, COUNT_INTERN_HITS);
		stats->intern.bytes_saved = counted(s, COUNT_INTERN_SAVED);
		stats->intern.growths = happened(s, EVENT_INTERN_GROWTHS);
		stats->intern.resets = happened(s, EVENT_INTERN_RESETS);
		stats->intern.bytes = size.bytes;
		stats->intern.payload = size.payload;
	}
}

void structure_reset_stats(const struct structure *s)
{
	struct karena_root *root = s->root;

	for (u32 i = 0; i < KARENA_COUNTERS; i++)
		/* Pairs with the acquire in counted(). */
		smp_store_release(&root->count_at_reset[i], structure_sum(s, i));
	for (u32 i = 0; i < ARRAY_SIZE(root->events); i++)
		/* Pairs with the acquire in happened(). */
		smp_store_release(&root->events_at_reset[i], READ_ONCE(*event_counter(s, i)));
	if (s->kind == KARENA_KIND_TREE)
		WRITE_ONCE(root->tree.depth, 0);
}
