/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* What queues, trees and intern stores have in common: a root, counters, and verify. */
#ifndef KARENA_CORE_STRUCTURE_H
#define KARENA_CORE_STRUCTURE_H

#include "heap.h"

/* Private and constant. */
struct structure {
	struct karena_root *root;
	struct karena_lane *counters; /* a row for each slot */
	const struct heap *heap;
	u64 seed;
	u64 max_bytes; /* U64_MAX for no limit */
	struct karena_charges *charges;
	u32 index;
	enum karena_kind kind;
	/* For a tree: */
	enum karena_tree_form form;
	u32 leaf_pairs; /* a leaf with this many is split; those who share it need not agree */
};

/* Indexes in a slot's row of counters. */
enum counter {
	COUNT_ADDED, /* pushes, inserts, first sightings */
	COUNT_TREE_DELETES = 1,
	COUNT_TREE_UPDATES,
	COUNT_TREE_RETRIES,
	COUNT_INTERN_HITS = 1,
	COUNT_INTERN_SAVED,
	COUNT_NO_MEMORY = 4,
	COUNT_TOO_LARGE,
	COUNT_CONTENDED,
	COUNT_CORRUPT,
};

/* Indexes in a root's events. */
enum event {
	EVENT_NO_CONTEXT,
	EVENT_QUEUE_REPAIRS = 1,
	EVENT_QUEUE_POPS, /* only its value at the last reset is kept here */
	EVENT_INTERN_GROWTHS = 1,
	EVENT_INTERN_RESETS,
};

static __always_inline void structure_count(const struct structure *s, const struct heap_ctx *ctx,
					    enum counter counter, u64 n)
{
	counter_add(&s->counters[ctx->index].count[counter], n);
}

static inline void structure_event(const struct structure *s, enum event event)
{
	env_fetch_add(&s->root->events[event], 1);
}

/*
 * Count an operation that was to store something, if @err means that it was lost.
 * Returns the error for its caller. Within core/, -EDQUOT says that the structure is at
 * its max_bytes, where no sweep can help; callers get -ENOMEM for it.
 */
int structure_count_drop(const struct structure *s, const struct heap_ctx *ctx, int err);

/*
 * A queue's or tree's max_bytes. An operation asks structure_fits() first, and charges
 * once it has taken effect, so racing ones can pass the limit by one item each. That
 * order also means that a producer's death can never use up the limit.
 */

static __always_inline bool structure_is_limited(const struct structure *s)
{
	return unlikely(s->max_bytes != U64_MAX);
}

/* 0 unless it is limited. */
u64 structure_charged(const struct structure *s);
bool structure_has_room(const struct structure *s, u32 bytes);

static __always_inline bool structure_fits(const struct structure *s, u32 bytes)
{
	return !structure_is_limited(s) || structure_has_room(s, bytes);
}

static __always_inline void structure_charge(const struct structure *s, u32 bytes)
{
	if (structure_is_limited(s))
		env_fetch_add(&s->charges->charged, bytes);
}

static __always_inline void structure_credit(const struct structure *s, u32 bytes)
{
	if (structure_is_limited(s))
		env_fetch_add(&s->root->usage.credited, bytes);
}

/* @info's index must be below the heap's max_structures. */
void structure_attach(struct structure *s, const struct heap *heap,
		      const struct karena_structure_info *info);
int structure_format(const struct structure *s, struct heap_ctx *ctx);

u64 structure_sum(const struct structure *s, enum counter counter);
void structure_stats(const struct structure *s, struct karena_stats *stats);
void structure_reset_stats(const struct structure *s);

/* Where a long walk has got to; zero at first. */
struct cursor {
	u64 at;
	u64 at_high; /* of a 128-bit key */
	u64 steps;
	u64 popped; /* from a queue, when the walk was last at its tail */
	u32 end;
	bool started;
};

/*
 * Check the next part of the structure, which others may be changing. Returns 1
 * if there is more, 0 at the end, or a negative errno.
 */
int structure_verify_step(const struct structure *s, struct heap_ctx *ctx, struct cursor *cursor);

#endif /* KARENA_CORE_STRUCTURE_H */
