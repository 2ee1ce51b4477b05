/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Interval-based reclamation; epoch.c has the design. */
#ifndef KARENA_CORE_EPOCH_H
#define KARENA_CORE_EPOCH_H

#include "heap.h"

#define EPOCH_STEP 8ULL
/* Epochs that a reader reserves ahead: at first, and at most. */
#define EPOCH_SLACK 4
#define EPOCH_MAX_SLACK 1024
/* Sections within one epoch after which a thread lingers. */
#define EPOCH_QUIET 256

/* One of the module's readers joins the roster here, so once only, and at its first use. */
void epoch_reader_init(struct epoch_reader *reader, const struct heap *heap, u32 index);

/*
 * Begin a section that may be stopped for any time, as an interrupt stops a kfunc's, and a walk
 * in it. Returns the walk's bound: a link that the walk has read is good if epoch_covers() says
 * so afterwards. If not, the walk takes a new bound from epoch_extend() and starts again from a
 * root, since it may be standing on a node that is unlinked.
 */
static __always_inline u64 epoch_enter(struct epoch_reader *reader)
{
	const u64 ahead = EPOCH_SLACK * EPOCH_STEP;
	u64 now;

	if (unlikely(reader->nesting)) {
		reader->nesting++;
		return reader->upper;
	}
	now = READ_ONCE(*reader->epoch);
	/* The exchange below has to wait for each store, so none is made for nothing. */
	if (unlikely(reader->upper != now + ahead)) {
		reader->upper = now + ahead;
		/* The bound may fall, but not below the birth of any block that we have used. */
		WRITE_ONCE(reader->shared->upper, now + ahead);
	}
	/* Before any read of the section; pairs with the barrier in epoch_scan(). */
	xchg(&reader->shared->lower, now | KARENA_READER_INSIDE);
	reader->nesting = 1;
	return now + ahead;
}

/* The link must have been read with acquire. */
static __always_inline bool epoch_covers(const struct epoch_reader *reader, u64 bound)
{
	return likely(!seq_before(bound, READ_ONCE(*reader->epoch)));
}

u64 epoch_extend(struct epoch_reader *reader);

/* For a program's own walk, after it has read a link in any way. 0, or -EAGAIN to restart. */
static inline int epoch_protect(struct epoch_reader *reader, u64 *bound)
{
	/* The link before the epoch; pairs with whatever published the link. */
	smp_rmb();
	if (epoch_covers(reader, *bound))
		return 0;
	*bound = epoch_extend(reader);
	return -EAGAIN;
}

static __always_inline void epoch_exit(struct epoch_reader *reader)
{
	if (likely(!--reader->nesting))
		/* After every read of the section; pairs with the acquire in epoch_scan(). */
		smp_store_release(&reader->shared->lower, 0);
}

/* Take up the reservation that the last section left standing, if it is still current. */
static __always_inline bool epoch_resume(struct epoch_reader *reader)
{
	u64 now = READ_ONCE(*reader->epoch);

	if (READ_ONCE(reader->shared->lower) != (now | KARENA_READER_LINGERS))
		return false;
	WRITE_ONCE(reader->shared->lower, now | KARENA_READER_INSIDE);
	/*
	 * The store before the load, given the barrier that epoch_evict() forces on us.
	 * No test can catch this, because it binds only the compiler.
	 */
	barrier();
	if (READ_ONCE(*reader->epoch) != now)
		return false;
	reader->nesting = 1;
	return true;
}

/* For a thread's own sections, which may be so short that a barrier is most of their cost. */
static __always_inline u64 epoch_enter_lingering(struct epoch_reader *reader)
{
	u64 bound, entered;

	if (epoch_resume(reader))
		return reader->upper;
	bound = epoch_enter(reader);
	if (unlikely(reader->nesting > 1))
		return bound;
	entered = bound - EPOCH_SLACK * EPOCH_STEP;
	reader->quiet = entered == reader->quiet_epoch ? reader->quiet + 1 : 1;
	reader->quiet_epoch = entered;
	reader->parting = reader->quiet < EPOCH_QUIET ? 0 : entered | KARENA_READER_LINGERS;
	return bound;
}

static __always_inline void epoch_exit_lingering(struct epoch_reader *reader)
{
	if (likely(!--reader->nesting))
		/* As in epoch_exit(); also pairs with the CAS in epoch_evict(). */
		smp_store_release(&reader->shared->lower, reader->parting);
}

/* End the reservations of threads that linger in a past epoch; true if there were any. */
bool epoch_evict(const struct heap *heap, heap_barrier_fn *force_barrier);

/* Before the block is published. */
static __always_inline void epoch_stamp(struct heap_ctx *ctx, struct karena_epoch_head *head,
					u64 state)
{
	WRITE_ONCE(head->birth, READ_ONCE(*ctx->reader.epoch));
	WRITE_ONCE(head->state, state);
}

/* Once, after the block was unlinked and a full barrier. */
void epoch_retire(struct heap_ctx *ctx, u32 ref);
/* Free up to the budget of what @ctx has retired. Returns how many. */
u32 epoch_poll(struct heap_ctx *ctx);
void epoch_poll_due(struct heap_ctx *ctx);

/* After retiring; best outside the section, which would hold back the blocks. */
static __always_inline void epoch_poll_if_due(struct heap_ctx *ctx)
{
	if (unlikely(READ_ONCE(ctx->slot->retired_count) >= ctx->next_poll))
		epoch_poll_due(ctx);
}

/* Free all that @ctx has retired and nobody holds. May yield. */
void epoch_drain(struct heap_ctx *ctx);

/* Retired blocks, oldest first. */
struct retired_list {
	u32 first, last, count;
};

struct retired_list epoch_retired_list(struct karena_slot *slot);
/* Make them @ctx's to free. */
void epoch_append(struct heap_ctx *ctx, struct retired_list list);
/* Another context has taken what @ctx has retired. */
void epoch_forget(struct heap_ctx *ctx);
/* Take over what the owner of @slot, who is not using it, has retired. */
void epoch_adopt(struct heap_ctx *heir, struct karena_slot *slot);
/* Mend the list of retired blocks after its owner's death. May yield. */
void epoch_recount(struct heap_ctx *ctx);

static inline u64 epoch_current(const struct heap *heap)
{
	return READ_ONCE(heap->header->epoch) / EPOCH_STEP;
}

/* The same, as the time at which the caller retires what it has just unlinked. */
static inline u64 epoch_after_unlinking(const struct heap *heap)
{
	/* A section that begins in a later epoch must not find the link; see epoch_enter(). */
	smp_mb();
	return epoch_current(heap);
}

/* Always safe. Returns the epoch word as it was, and is a full barrier. */
static inline u64 epoch_advance(const struct heap *heap)
{
	return env_fetch_add(&heap->header->epoch, EPOCH_STEP);
}

/* Advance if a reader is in a section, so that time alone sets later blocks apart from it. */
void epoch_age_readers(const struct heap *heap);

#define EPOCH_INTERVALS 16

/* What the readers held at one moment. */
struct reservations {
	u64 origin;
	u32 count;
	/* As distances from @origin, so that plain comparisons work; by their lower ends. */
	struct interval {
		s64 lower, upper;
	} held[EPOCH_INTERVALS + 1];
};

/* Advance the epoch and find the reservations. They decide only on what was retired before. */
void epoch_scan(struct heap_ctx *ctx, struct reservations *set);
/* Does a reservation meet a life of @age epochs that ended at the epoch word @retired? */
bool epoch_is_held(const struct reservations *set, u64 retired, u64 age);

/* Blocks that are retired and not yet freed, in all contexts. */
u64 epoch_pending(const struct heap *heap);

/* Readers that may be in a section are numbered below this. */
static inline u32 epoch_readers(const struct heap *heap)
{
	return heap->geometry.guards + heap_slots_used(heap);
}

/* How many epochs the reader has been in its section, if that makes it stalled; else 0. */
u64 epoch_stalled(const struct heap *heap, u32 reader);

#endif /* KARENA_CORE_EPOCH_H */
