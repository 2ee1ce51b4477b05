// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Interval-based reclamation (Wen, Izraelevitz, Cai, Beadle, Scott, PPoPP 2018).
 *
 * A block lives from its birth epoch, read before it is published, to its retire
 * epoch, read after it is unlinked. A reader reserves the epochs from the one in
 * which it entered up to a bound that it raises as it goes. A block is freed
 * when its life meets no reservation.
 *
 * Invariant: a reader uses only blocks that were linked at some time after it
 * entered, so they are retired at or after its lower end, and that it found
 * while the epoch was within its bound, so they were born within that too.
 *
 * Polls and allocations advance the epoch, whatever the readers do. A stopped reader
 * thus holds what was alive when it stopped, and what was born in the few epochs that
 * it reserved ahead, and nothing younger.
 *
 * Entering takes a barrier, between the store of the reservation and the first read of
 * a link. A thread that enters section after section while the epoch stands still
 * "lingers": it leaves its reservation standing between them, tagged LINGERS for INSIDE,
 * and so needs no barrier. To a poll it is one long section. It stops when it finds that
 * the epoch has moved. If it has gone idle instead, the module "evicts" it: it clears
 * the reservation, and must not do so under a thread that is just coming back:
 *
 *	thread, in epoch_resume()		module, in epoch_evict()
 *	reads epoch = 5, lower = 5|LINGERS
 *						reads epoch = 6
 *	lower = 5|INSIDE, in its store buffer
 *						forces a barrier on each thread
 *	reads the epoch again			CAS lower from 5|LINGERS to 0
 *
 * If the thread's store came before the forced barrier, as here, the barrier makes it
 * visible and the CAS fails: the reservation has stood all along. If it comes after, the
 * CAS may win, and blocks may be freed before the store is seen. But then the thread's
 * second read is after the barrier too and finds 6, so it enters in the ordinary way.
 *
 * Progress: everything here is wait-free. A poll looks at each reader once and at
 * a fixed number of blocks.
 */
#include "epoch.h"

#include "alloc.h"

/* A poll looks at this many blocks for each that it may free, to get past held ones. */
#define LOOKS_PER_FREE 4

static u64 without_tags(u64 word)
{
	return word & ~(EPOCH_STEP - 1);
}

void epoch_reader_init(struct epoch_reader *reader, const struct heap *heap, u32 index)
{
	*reader = (struct epoch_reader){
		.shared = &heap->readers[index],
		.epoch = &heap->header->epoch,
		.upper = 1, /* no epoch, so that the first section publishes its own */
	};
	roster_join(heap, index);
}

u64 epoch_extend(struct epoch_reader *reader)
{
	u64 now = READ_ONCE(*reader->epoch);
	u64 entered = without_tags(READ_ONCE(reader->shared->lower));
	/* As far ahead again as the section has lasted, so that a slow walk does end. */
	u64 upper = now + min_t(u64, now - entered, EPOCH_MAX_SLACK * EPOCH_STEP);

	if (seq_before(reader->upper, upper)) {
		reader->upper = upper;
		/* Before the walk starts again; pairs with the barrier in epoch_scan(). */
		xchg(&reader->shared->upper, upper);
	}
	return reader->upper;
}

/* Epochs between two intervals; 0 if they meet. Junk may make it meaningless. */
static u64 gap(struct interval a, struct interval b)
{
	s64 lower = max_t(s64, a.lower, b.lower), upper = min_t(s64, a.upper, b.upper);

	return lower > upper ? (u64)lower - upper : 0;
}

/*
 * Widening is always safe, so a full set joins its closest two. Those are not a
 * stopped reader's and a running one's for long, which would hold all in between.
 */
static void reserve(struct reservations *set, struct interval add)
{
	struct interval *held = set->held;
	u32 i, closest = 0;

	for (i = set->count++; i && held[i - 1].lower > add.lower; i--)
		held[i] = held[i - 1];
	held[i] = add;
	if (set->count == 1)
		return;

	for (i = 1; i + 1 < set->count; i++)
		if (gap(held[i], held[i + 1]) < gap(held[closest], held[closest + 1]))
			closest = i;
	if (set->count <= EPOCH_INTERVALS && gap(held[closest], held[closest + 1]))
		return;
	held[closest].upper = max_t(s64, held[closest].upper, held[closest + 1].upper);
	set->count--;
	for (i = closest + 1; i < set->count; i++)
		held[i] = held[i + 1];
}

/* A thread that frees should not be in its own way. */
static void stop_lingering(struct epoch_reader *reader)
{
	reader->parting = 0;
	if (READ_ONCE(reader->shared->lower) & KARENA_READER_LINGERS)
		/* As in epoch_exit(). */
		smp_store_release(&reader->shared->lower, 0);
}

void epoch_scan(struct heap_ctx *ctx, struct reservations *set)
{
	const struct heap *heap = ctx->heap;

	if (ENV_MORTAL)
		stop_lingering(&ctx->reader);
	/*
	 * Also a barrier between the unlinking and the scan: a reader that the scan
	 * misses joined, entered or raised its bound too late to find these blocks.
	 */
	set->origin = epoch_advance(heap);
	set->count = 0;
	for_each_reader(heap, walk) {
		struct karena_reader *reader = &heap->readers[walk.reader];
		/* Pairs with the exchange in epoch_enter() and the release in epoch_exit(). */
		u64 lower = smp_load_acquire(&reader->lower), upper;

		if (!lower)
			continue;
		/* Perhaps of a later section; that covers what the one of @lower used. */
		upper = READ_ONCE(reader->upper);
		lower = without_tags(lower);
		reserve(set, (struct interval){ lower - set->origin, upper - set->origin });
	}
}

/* As good as for ever. */
#define AGE_UNKNOWN (1ULL << 61)

static __always_inline bool is_held(const struct reservations *set, u64 retired_word, u64 age)
{
	u64 retired = without_tags(retired_word) - set->origin;
	s64 born = retired - (age >= U32_MAX ? AGE_UNKNOWN : age * EPOCH_STEP);

	for (u32 i = 0; i < set->count; i++)
		if (born <= set->held[i].upper && (s64)retired >= set->held[i].lower)
			return true;
	return false;
}

bool epoch_is_held(const struct reservations *set, u64 retired, u64 age)
{
	return is_held(set, retired, age);
}

/* At every step the links from retired_head are right; epoch_recount() can work out the rest. */
static void append(struct heap_ctx *ctx, u32 first, u32 last, u32 count)
{
	struct karena_slot *slot = ctx->slot;
	struct karena_epoch_head *tail = heap_deref(&ctx->map, READ_ONCE(slot->retired_tail));

	if (READ_ONCE(slot->retired_head) && tail)
		WRITE_ONCE(tail->next, first);
	else
		WRITE_ONCE(slot->retired_head, first);
	WRITE_ONCE(slot->retired_tail, last);
	WRITE_ONCE(slot->retired_count, READ_ONCE(slot->retired_count) + count);
}

void epoch_retire(struct heap_ctx *ctx, u32 ref)
{
	struct karena_epoch_head *head = heap_at(&ctx->map, ref);
	u64 now = READ_ONCE(*ctx->reader.epoch);
	u64 age = (now - READ_ONCE(head->birth)) / EPOCH_STEP;

	WRITE_ONCE(head->state, now | KARENA_RETIRED);
	WRITE_ONCE(head->age, min_t(u64, age, U32_MAX));
	WRITE_ONCE(head->next, 0);
	append(ctx, ref, ref, 1);
}

/* The reader's lower end, if it lingers in an epoch before @now; else 0. */
static u64 left_standing(struct karena_reader *reader, u64 now)
{
	u64 lower = READ_ONCE(reader->lower);

	return lower & KARENA_READER_LINGERS && seq_before(lower, now) ? lower : 0;
}

static bool anyone_is_left_standing(const struct heap *heap, u64 now)
{
	for_each_reader(heap, walk)
		if (left_standing(&heap->readers[walk.reader], now))
			return true;
	return false;
}

bool epoch_evict(const struct heap *heap, heap_barrier_fn *force_barrier)
{
	u64 now = READ_ONCE(heap->header->epoch);

	if (!anyone_is_left_standing(heap, now))
		return false;

	/* Then epoch_resume() has either made its store visible, or will see @now. */
	force_barrier(heap);
	for_each_reader(heap, walk) {
		struct karena_reader *reader = &heap->readers[walk.reader];
		u64 lower = left_standing(reader, now);

		if (lower)
			try_cmpxchg(&reader->lower, &lower, 0);
	}
	return true;
}

void epoch_age_readers(const struct heap *heap)
{
	for_each_reader(heap, walk) {
		if (READ_ONCE(heap->readers[walk.reader].lower) & KARENA_READER_INSIDE) {
			epoch_advance(heap);
			return;
		}
	}
}

/* Look at up to @looks blocks, oldest first. Those still held go to the back. */
static u32 collect(struct heap_ctx *ctx, u32 looks, u32 budget)
{
	struct karena_slot *slot = ctx->slot;
	struct reservations set;
	u32 freed = 0;

	epoch_scan(ctx, &set);
	while (looks-- && freed < budget) {
		u32 ref = READ_ONCE(slot->retired_head);
		struct karena_epoch_head *head = heap_deref(&ctx->map, ref);

		if (!head) {
			WRITE_ONCE(slot->retired_head, 0);
			WRITE_ONCE(slot->retired_count, 0);
			break;
		}
		WRITE_ONCE(slot->retired_head, READ_ONCE(head->next));
		WRITE_ONCE(slot->retired_count, READ_ONCE(slot->retired_count) - 1);
		if (!is_held(&set, READ_ONCE(head->state), READ_ONCE(head->age)) &&
		    free_any(ctx, ref)) {
			freed++;
		} else {
			WRITE_ONCE(head->next, 0);
			append(ctx, ref, ref, 1);
		}
	}
	return freed;
}

u32 epoch_poll(struct heap_ctx *ctx)
{
	u32 pending = READ_ONCE(ctx->slot->retired_count);
	u32 threshold = ctx->heap->geometry.retire_threshold;
	u32 budget = ctx->heap->geometry.poll_budget, freed;

	if (!pending)
		return 0;
	freed = collect(ctx, min_t(u32, pending, LOOKS_PER_FREE * budget), budget);
	/*
	 * A poll that used its budget is followed at once while there is a backlog.
	 * Otherwise polls come twice as often as would just keep up.
	 */
	pending -= freed;
	ctx->next_poll = max_t(u32, threshold, freed == budget ? 0 : pending + budget / 2);
	return freed;
}

void epoch_poll_due(struct heap_ctx *ctx)
{
	u32 budget = ctx->heap->geometry.poll_budget, freed = 0;

	/* However small the budget, gain on the two blocks that a delete retires. */
	while (epoch_poll(ctx) == budget && (freed += budget) < 4 &&
	       READ_ONCE(ctx->slot->retired_count) >= ctx->next_poll)
		;
}

/* No honest list is longer. */
static u32 most_blocks(const struct heap_ctx *ctx)
{
	return ctx->map.span / (2 * sizeof(struct karena_epoch_head) / 8);
}

void epoch_drain(struct heap_ctx *ctx)
{
	u32 left = min_t(u32, READ_ONCE(ctx->slot->retired_count), most_blocks(ctx));

	while (left) {
		u32 looks = min_t(u32, left, 4096);

		collect(ctx, looks, looks);
		left -= looks;
		env_yield();
	}
	ctx->next_poll = ctx->heap->geometry.retire_threshold;
}

struct retired_list epoch_retired_list(struct karena_slot *slot)
{
	struct retired_list list;

	list.first = READ_ONCE(slot->retired_head);
	list.last = READ_ONCE(slot->retired_tail);
	list.count = READ_ONCE(slot->retired_count);
	return list;
}

void epoch_append(struct heap_ctx *ctx, struct retired_list list)
{
	if (list.first)
		append(ctx, list.first, list.last, list.count);
}

static void clear_retired(struct karena_slot *slot)
{
	WRITE_ONCE(slot->retired_head, 0);
	WRITE_ONCE(slot->retired_count, 0);
}

void epoch_forget(struct heap_ctx *ctx)
{
	clear_retired(ctx->slot);
	ctx->next_poll = ctx->heap->geometry.retire_threshold;
}

void epoch_adopt(struct heap_ctx *heir, struct karena_slot *slot)
{
	epoch_append(heir, epoch_retired_list(slot));
	clear_retired(slot);
}

void epoch_recount(struct heap_ctx *ctx)
{
	u32 ref = READ_ONCE(ctx->slot->retired_head), count = 0;
	struct karena_epoch_head *head;

	while (count < most_blocks(ctx) && (head = heap_deref(&ctx->map, ref))) {
		WRITE_ONCE(ctx->slot->retired_tail, ref);
		ref = READ_ONCE(head->next);
		if (!(++count % 1024))
			env_yield();
	}
	WRITE_ONCE(ctx->slot->retired_count, count);
}

u64 epoch_pending(const struct heap *heap)
{
	u64 pending = 0;

	for_each_slot(heap, walk) {
		struct karena_slot *slot = &heap->slots[roster_slot(heap, &walk)];

		if (READ_ONCE(slot->handover) != KARENA_HANDOVER_DONE)
			pending += READ_ONCE(slot->retired_count);
	}
	return pending;
}

u64 epoch_stalled(const struct heap *heap, u32 reader)
{
	/* First, so that a reader who comes and goes does not look old. */
	u64 now = smp_load_acquire(&heap->header->epoch);
	u64 lower = READ_ONCE(heap->readers[reader].lower);
	s64 epochs = (s64)(now - without_tags(lower)) / (s64)EPOCH_STEP;

	if (!(lower & KARENA_READER_INSIDE) || epochs < heap->geometry.stall_threshold)
		return 0;
	return epochs;
}
