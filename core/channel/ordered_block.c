// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * How a channel's writers fill blocks. ordered_claim.c says which blocks they get.
 *
 * A writer keeps one block of the first tier for its small messages, and claims a block of
 * a later tier for each large one. To park a small block is to free it unfinished and
 * remember the place: the writer goes on there, unless the block has had other messages
 * since. A process's slot remembers the place for the slot's next user in the same way. So
 * each writer has one unfinished block at most, which the plan of the tier counts on.
 *
 * The exception is a writer that comes back just as another's claim has its block, for the moment
 * that it takes to find that this cannot be reused. The writer leaves it unfinished, and until
 * that has aged the tier has one spare less. Only if no other spare is idle does a claim fail.
 */
#include "ordered.h"

/* A writer owns a small and a large block at most. */
#define MAX_OWNED 2

static void writer_init(struct ordered_writer *writer, const struct ordered *ordered, u64 owner)
{
	*writer = (struct ordered_writer){
		.ordered = ordered,
		.block = ordered->blocks,
		.owner = owner,
	};
}

void ordered_writer_init_cpu(struct ordered_writer *writer, const struct ordered *ordered,
			     u32 context)
{
	writer_init(writer, ordered, ORDERED_OWNER_CPU(context));
}

/* Is @next, from a publisher's slot, a place in a small block? */
static bool is_small_place(const struct ordered *ordered, u64 next)
{
	return next && next >> ORDERED_OFFSET_BITS < ordered->channel.geometry.tiers[0].nr_blocks;
}

void ordered_writer_init(struct ordered_writer *writer, const struct ordered *ordered, u32 slot,
			 u32 id, u64 resume_end)
{
	u64 next;

	writer_init(writer, ordered, ORDERED_OWNER_PROCESS(slot));
	writer->common.id = id;
	writer->slot = channel_slot(&ordered->channel, slot);

	next = READ_ONCE(writer->slot->next);
	if (is_small_place(ordered, next)) {
		writer->place = next;
		writer->end = resume_end;
		writer->state = ORDERED_BLOCK_PARKED;
	}
}

static void free_small(struct ordered_writer *writer, bool filled)
{
	writer->state = filled ? ORDERED_BLOCK_NONE : ORDERED_BLOCK_PARKED;
	writer->room = 0;
	ordered_block_free(writer->ordered, writer->place >> ORDERED_OFFSET_BITS, writer->owner,
			   writer->end, filled);
}

void ordered_writer_park(struct ordered_writer *writer)
{
	if (writer->state == ORDERED_BLOCK_OWNED)
		free_small(writer, false);
}

/* Go on at @place, in a small block that the writer owns. */
static void fill_from(struct ordered_writer *writer, u32 place)
{
	const struct ordered *ordered = writer->ordered;
	const struct karena_channel_tier *tier = &ordered->channel.geometry.tiers[0];
	u32 number = place >> ORDERED_OFFSET_BITS;
	/* A full block's place is its end; one from a slot may be anything. */
	u32 offset = min_t(u32, place % (1 << ORDERED_OFFSET_BITS) * 8, tier->block_size);

	writer->state = ORDERED_BLOCK_OWNED;
	writer->block = &ordered->blocks[number];
	writer->next = ordered_block_bytes(ordered, tier, number) + offset;
	writer->place = place;
	writer->room = tier->block_size - offset;
}

/* Have a small block with room for @size. */
static int make_room(struct ordered_writer *writer, u32 size)
{
	const struct ordered *ordered = writer->ordered;
	int number;

	if (writer->state == ORDERED_BLOCK_PARKED) {
		writer->state = ORDERED_BLOCK_NONE;
		if (ordered_block_regain(&ordered->blocks[writer->place >> ORDERED_OFFSET_BITS],
					 writer->owner, writer->end))
			fill_from(writer, writer->place);
	}
	if (ordered_small_fits(writer, size))
		return 0;

	if (writer->state == ORDERED_BLOCK_OWNED)
		free_small(writer, true);
	/* Until it is counted, the slot's next user must find it; after that, it must not. */
	if (writer->slot)
		WRITE_ONCE(writer->slot->next, 0);
	number = ordered_block_claim(ordered, 0, writer->owner);
	if (number < 0)
		return number;
	fill_from(writer, (u32)number << ORDERED_OFFSET_BITS);
	writer->end = READ_ONCE(writer->block->end);
	return 0;
}

static int reserve_large(struct ordered_writer *writer, u32 size)
{
	const struct ordered *ordered = writer->ordered;
	const struct karena_channel_tier *tiers = ordered->channel.geometry.tiers;
	u32 tier = 1;
	int number;

	while (size > tiers[tier].max_size)
		tier++;
	number = ordered_block_claim(ordered, tier, writer->owner);
	if (number < 0)
		return number;
	writer->large = number;
	writer->common.data = ordered_block_bytes(ordered, &tiers[tier], number) +
			      sizeof(struct karena_channel_record);
	return 0;
}

int ordered_reserve_slow(struct ordered_writer *writer, size_t size)
{
	int err;

	if (size > writer->ordered->channel.geometry.config.max_size)
		return -EMSGSIZE;
	writer->common.reserved = size;
	if (size > writer->ordered->small_max)
		return reserve_large(writer, size);
	err = make_room(writer, size);
	if (!err)
		ordered_reserve_small(writer, size);
	return err;
}

void ordered_discard(struct ordered_writer *writer)
{
	if (writer->large)
		ordered_block_return(writer->ordered, writer->large, writer->owner);
	writer->large = 0;
}

int ordered_commit_slow(struct ordered_writer *writer, size_t len)
{
	const struct ordered *ordered = writer->ordered;
	int err;
	u64 seq;

	if (len > writer->common.reserved) {
		err = -EMSGSIZE;
	} else if (len <= ordered->small_max && !make_room(writer, len)) {
		/* The message turned out small, so it need not cost a large block. */
		memcpy(writer->next + sizeof(struct karena_channel_record), writer->common.data,
		       len);
		err = ordered_commit_small(writer, len);
	} else {
		channel_sign(&writer->common,
			     (struct karena_channel_record *)writer->common.data - 1, len);
		err = ordered_append(ordered, writer->large << ORDERED_OFFSET_BITS, &seq);
		if (!err) {
			ordered_block_free(ordered, writer->large, writer->owner, seq + 1, true);
			writer->large = 0;
			return ordered_must_wake(ordered, seq);
		}
	}
	ordered_discard(writer);
	return err;
}

/*
 * Lower @end, a head, towards @known, the end that block @number had when it was last
 * free. True if it stops just past a message of that block, false if the ring has none.
 */
static bool find_last_message(const struct ordered *ordered, u32 number, u64 known, u64 *end)
{
	for (u64 left = ordered->mask + 1; left && *end != known; left--, --*end) {
		u64 entry = READ_ONCE(*ordered_entry(ordered, *end - 1));

		if (ordered_laps(ordered, entry, *end - 1))
			break;
		if ((u32)entry >> ORDERED_OFFSET_BITS == number)
			return true;
		env_yield();
	}
	return false;
}

void ordered_reap(const struct ordered *ordered, u32 slot, u64 *resume_end)
{
	u64 next = READ_ONCE(channel_slot(&ordered->channel, slot)->next);
	u64 owner = ORDERED_OWNER_PROCESS(slot), head = ordered_head(ordered);
	u32 owned = 0;

	for (u32 number = 0; number < ordered->channel.geometry.nr_blocks; number++) {
		struct karena_channel_block *block = &ordered->blocks[number];
		u64 known, end = head;
		bool used, unfinished;

		env_yield();
		if (READ_ONCE(block->owner) != owner)
			continue;
		/* Only the ring knows which commits took effect. Junk gets no more searches. */
		known = READ_ONCE(block->end);
		used = ++owned > MAX_OWNED || find_last_message(ordered, number, known, &end);
		unfinished = is_small_place(ordered, next) && next >> ORDERED_OFFSET_BITS == number;
		if (used && unfinished)
			*resume_end = end;
		if (end == known)
			ordered_block_disown(block, owner);
		else
			ordered_block_free(ordered, number, owner, end, used && !unfinished);
	}
}
