// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Ordered channels: one ring that orders messages, over blocks that hold their bytes.
 * This file has the ring, and ordered_read.c its readers. ordered_block.c fills the
 * blocks, and ordered_claim.c decides which to reuse.
 *
 * A lap is a sequence number divided by the ring's capacity, and an entry's tag is its
 * lap, salted. A place is a block and an offset in it. A block's floor is the sequence
 * number before which its messages are gone. A view is a subscriber's word that it is
 * reading a block in place.
 *
 * Invariants
 *
 * 1. Entry (seq mod capacity) holds the lap and place of the latest message with
 *    such a number. The head is the first number not yet written, and only its
 *    entry is one lap behind while its predecessor's is not. There are no holes.
 * 2. The hint and the anchor are past values of the head. The hint may be stored
 *    late, and so be any distance behind. The anchor only rises, at each claim of a
 *    block, which keeps it close enough to give the high bits that a tag lacks.
 * 3. Only a block's owner writes its bytes, and only past its earlier messages. It
 *    starts from the top again only after it has raised the block's floor past all
 *    of them, fenced, and found that no view names the block.
 * 4. Hence a copy of message seq is whole if floor <= seq after the copy, and a view
 *    stays whole if floor <= seq after it was announced; both unless a repair has come
 *    between, which may turn floors back.
 * 5. A publisher holds nothing but blocks whose owner word names it, and a subscriber
 *    nothing but granted views. That is all there is to take back after a death.
 *
 * A copy that races with the reuse of its block B is thrown away:
 *
 *   reader, at message 7            writer
 *   entry 7 names B
 *   B.floor is 0: starts to copy
 *                                   owns B; B.floor = 8; smp_mb()
 *                                   writes new bytes
 *   copies some of them
 *   smp_rmb()
 *   B.floor is 8: counts 7 as lost
 *
 * Linearization
 *
 * A publish takes effect at its CAS on the head's entry, so the order respects real
 * time. A receive takes effect at its check of the floor, and an empty one at its
 * load of the entry.
 *
 * Progress
 *
 * Publishing is lock-free: an attempt fails only because another has succeeded, and
 * after ORDERED_RETRIES of them the message is dropped. No step waits for anyone. A
 * reader starts over only when it has lost a message, or after a repair. Whatever the
 * shared part holds, every loop ends and every access stays within the region.
 *
 * Tags have 32 bits. A publisher that stops for an exact multiple of 2^32 laps, just
 * before its CAS or its store of the hint, can break the order until a repair. A reader
 * that is just so far behind counts each message as lost until its distance changes.
 */
#include "ordered.h"

/* Further than this from the anchor, tags could be mistaken for those of other laps. */
#define TRUSTED_DISTANCE (1ULL << 30)

/*
 * Only one commit can win each entry, so losers stand aside for a while: without that they
 * all fight for the next, and a slow CPU never gets one. The pause, in units of
 * cpu_relax(), grows with the number of CPUs.
 */
#define PAUSE_MIN 16
#define PAUSE_MAX 256

static s32 laps_at(const struct ordered *ordered, u64 seq)
{
	/* Acquire: if this entry is written, later loads see those before it written. */
	return ordered_laps(ordered, smp_load_acquire(ordered_entry(ordered, seq)), seq);
}

/* From @low, a past head, to one that the head has had during the call. */
static u64 search_head(const struct ordered *ordered, u64 low)
{
	s32 laps = laps_at(ordered, low);
	u64 span = ordered->mask, step;

	if (laps < 0)
		return low;
	/* The entry names the latest message in its slot: the head is within a lap of it. */
	low += ((u64)laps << ordered->shift) + 1;

	/* The head is usually near, so gallop before bisecting. */
	for (step = 1; step <= span; step *= 2) {
		if (laps_at(ordered, low + step - 1) < 0) {
			span = step - 1;
			break;
		}
		low += step;
		span -= step;
	}
	while (span) {
		step = span / 2;
		if (laps_at(ordered, low + step) < 0) {
			span = step;
		} else {
			low += step + 1;
			span -= step + 1;
		}
	}
	return low;
}

bool ordered_find_head(const struct ordered *ordered, u64 *head)
{
	struct karena_channel_control *control = ordered->control;

	for (int tries = 0; tries < 4; tries++) {
		/* Pairs with the CAS of one who saw the ring reach that far. */
		u64 anchor = smp_load_acquire(&control->anchor);
		/* If we see it ahead of the ring, the test below fails. */
		u64 hint = READ_ONCE(control->hint);

		/* A junk hint must not stop the channel, so later tries do without it. */
		*head = search_head(ordered,
				    !tries && hint - anchor < TRUSTED_DISTANCE ? hint : anchor);
		/* The second test fails if we were stopped for so long that tags misled us. */
		if (laps_at(ordered, *head) >= -1 && laps_at(ordered, *head - 1) >= 0 &&
		    READ_ONCE(control->anchor) - anchor < TRUSTED_DISTANCE)
			return true;
	}
	*head = READ_ONCE(control->hint);
	return false;
}

u64 ordered_history(const struct ordered *ordered, u64 head, u64 history)
{
	const struct karena_channel_config *config = &ordered->channel.geometry.config;
	u64 kept = min_t(u64, head - config->first_seq, config->capacity);

	return head - min_t(u64, history, kept);
}

int ordered_append(const struct ordered *ordered, u32 place, u64 *seq)
{
	u32 longest = min_t(u32, PAUSE_MIN + ordered->channel.geometry.nr_cpus, PAUSE_MAX);
	u32 pause = PAUSE_MIN;

	for (int tries = 0; tries < ORDERED_RETRIES; tries++) {
		*seq = READ_ONCE(ordered->control->hint);
		if (ordered_try_append(ordered, place, *seq))
			return 0;
		if (!ordered_find_head(ordered, seq))
			return -EUCLEAN;
		if (ordered_try_append(ordered, place, *seq))
			return 0;
		for (u32 i = 0; i < pause; i++)
			cpu_relax();
		pause = min_t(u32, 4 * pause, longest);
	}
	return -EAGAIN;
}

int ordered_commit_late(struct ordered_writer *writer, u32 place)
{
	u64 seq;
	int err = ordered_append(writer->ordered, place, &seq);

	if (err)
		return err;
	writer->end = seq + 1;
	return ordered_must_wake(writer->ordered, seq);
}

u64 ordered_ask(const struct ordered *ordered, u64 seq)
{
	struct karena_channel_header *header = ordered->channel.header;

	if (!READ_ONCE(header->waiting) || seq_before(seq, READ_ONCE(header->wake_seq)))
		WRITE_ONCE(header->wake_seq, seq);
	WRITE_ONCE(header->waiting, 1);
	/* Pairs with the CAS before ordered_must_wake(). */
	smp_mb();
	return ordered_head(ordered);
}
