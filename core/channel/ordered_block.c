// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * How a channel's writers fill blocks. channel_claim.c says which blocks they get.
 *
 * A writer keeps one block of the first tier for its small messages, and claims a block of
 * a later tier for each large one. To park a small block is to free it unfinished and
 * remember the place: the writer goes on there, unless the block has had other messages
 * since. A process's slot remembers the place for the slot's next user in the same way. So
 * each writer has one unfinished block at most, which the plan of the tier counts on.
 */
#include "ordered.h"

/* A writer owns a small and a large block at most. */
#define MAX_OWNED 2

static void writer_init(struct channel_writer *writer, const struct channel *channel, u64 owner)
{
	*writer = (struct channel_writer){
		.channel = channel,
		.block = channel->blocks,
		.owner = owner,
	};
}

void channel_writer_init_cpu(struct channel_writer *writer, const struct channel *channel,
			     u32 context)
{
	writer_init(writer, channel, CHANNEL_OWNER_CPU(context));
}

/* Is @next, from a publisher's slot, a place in a small block? */
static bool is_small_place(const struct channel *channel, u64 next)
{
	return next && next >> CHANNEL_OFFSET_BITS < channel->geometry.tiers[0].nr_blocks;
}

void channel_writer_init(struct channel_writer *writer, const struct channel *channel, u32 slot,
			 u32 id, u64 resume_end)
{
	u64 next;

	writer_init(writer, channel, CHANNEL_OWNER_PROCESS(slot));
	writer->id = id;
	writer->slot = channel_slot(channel, slot);

	next = READ_ONCE(writer->slot->next);
	if (is_small_place(channel, next)) {
		writer->place = next;
		writer->end = resume_end;
		writer->state = CHANNEL_BLOCK_PARKED;
	}
}

static void free_small(struct channel_writer *writer, bool filled)
{
	writer->state = filled ? CHANNEL_BLOCK_NONE : CHANNEL_BLOCK_PARKED;
	writer->room = 0;
	channel_block_free(writer->channel, writer->place >> CHANNEL_OFFSET_BITS, writer->owner,
			   writer->end, filled);
}

void channel_writer_park(struct channel_writer *writer)
{
	if (writer->state == CHANNEL_BLOCK_OWNED)
		free_small(writer, false);
}

/* Go on at @place, in a small block that the writer owns. */
static void fill_from(struct channel_writer *writer, u32 place)
{
	const struct channel *channel = writer->channel;
	const struct karena_channel_tier *tier = &channel->geometry.tiers[0];
	u32 number = place >> CHANNEL_OFFSET_BITS;
	/* A full block's place is its end; one from a slot may be anything. */
	u32 offset = min_t(u32, place % (1 << CHANNEL_OFFSET_BITS) * 8, tier->block_size);

	writer->state = CHANNEL_BLOCK_OWNED;
	writer->block = &channel->blocks[number];
	writer->next = channel_block_bytes(channel, tier, number) + offset;
	writer->place = place;
	writer->room = tier->block_size - offset;
}

/* Have a small block with room for @size. */
static int make_room(struct channel_writer *writer, u32 size)
{
	const struct channel *channel = writer->channel;
	int number;

	if (writer->state == CHANNEL_BLOCK_PARKED) {
		writer->state = CHANNEL_BLOCK_NONE;
		if (channel_block_regain(&channel->blocks[writer->place >> CHANNEL_OFFSET_BITS],
					 writer->owner, writer->end))
			fill_from(writer, writer->place);
	}
	if (channel_small_fits(writer, size))
		return 0;

	if (writer->state == CHANNEL_BLOCK_OWNED)
		free_small(writer, true);
	/* Until it is counted, the slot's next user must find it; after that, it must not. */
	if (writer->slot)
		WRITE_ONCE(writer->slot->next, 0);
	number = channel_block_claim(channel, 0, writer->owner);
	if (number < 0)
		return number;
	fill_from(writer, (u32)number << CHANNEL_OFFSET_BITS);
	writer->end = READ_ONCE(writer->block->end);
	return 0;
}

static int reserve_large(struct channel_writer *writer, u32 size)
{
	const struct channel *channel = writer->channel;
	const struct karena_channel_tier *tiers = channel->geometry.tiers;
	u32 tier = 1;
	int number;

	while (size > tiers[tier].max_size)
		tier++;
	number = channel_block_claim(channel, tier, writer->owner);
	if (number < 0)
		return number;
	writer->large = number;
	writer->record = (void *)channel_block_bytes(channel, &tiers[tier], number);
	return 0;
}

int channel_reserve_slow(struct channel_writer *writer, size_t size)
{
	int err;

	if (size > writer->channel->geometry.config.max_size)
		return -EMSGSIZE;
	writer->reserved = size;
	if (size > writer->channel->small_max)
		return reserve_large(writer, size);
	err = make_room(writer, size);
	writer->record = (struct karena_channel_record *)writer->next;
	return err;
}

void channel_discard(struct channel_writer *writer)
{
	if (writer->large)
		channel_block_return(writer->channel, writer->large, writer->owner);
	writer->large = 0;
}

int channel_commit_slow(struct channel_writer *writer, size_t len)
{
	const struct channel *channel = writer->channel;
	int err;
	u64 seq;

	if (len > writer->reserved) {
		err = -EMSGSIZE;
	} else if (len <= channel->small_max && !make_room(writer, len)) {
		/* It turned out small, so it need not cost a large block. */
		memcpy(writer->next + sizeof(*writer->record), channel_reserved_data(writer), len);
		err = channel_commit_small(writer, len);
	} else {
		channel_sign(writer, writer->record, len);
		err = channel_append(channel, writer->large << CHANNEL_OFFSET_BITS, &seq);
		if (!err) {
			channel_block_free(channel, writer->large, writer->owner, seq + 1, true);
			writer->large = 0;
			return channel_must_wake(channel, seq);
		}
	}
	channel_discard(writer);
	return err;
}

/*
 * Lower @end, a head, towards @known, the end that block @number had when it was last
 * free. True if it stops just past a message of that block, false if the ring has none.
 */
static bool find_last_message(const struct channel *channel, u32 number, u64 known, u64 *end)
{
	for (u64 left = channel->mask + 1; left && *end != known; left--, --*end) {
		u64 entry = READ_ONCE(*channel_entry(channel, *end - 1));

		if (channel_laps(channel, entry, *end - 1))
			break;
		if ((u32)entry >> CHANNEL_OFFSET_BITS == number)
			return true;
		env_yield();
	}
	return false;
}

void channel_reap(const struct channel *channel, u32 slot, u64 *resume_end)
{
	u64 next = READ_ONCE(channel_slot(channel, slot)->next);
	u64 owner = CHANNEL_OWNER_PROCESS(slot), head = channel_head(channel);
	u32 owned = 0;

	for (u32 number = 0; number < channel->geometry.nr_blocks; number++) {
		struct karena_channel_block *block = &channel->blocks[number];
		u64 known, end = head;
		bool used, unfinished;

		env_yield();
		if (READ_ONCE(block->owner) != owner)
			continue;
		/* Only the ring knows which commits took effect. Junk gets no more searches. */
		known = READ_ONCE(block->end);
		used = ++owned > MAX_OWNED || find_last_message(channel, number, known, &end);
		unfinished = is_small_place(channel, next) && next >> CHANNEL_OFFSET_BITS == number;
		if (used && unfinished)
			*resume_end = end;
		if (end == known)
			channel_block_disown(block, owner);
		else
			channel_block_free(channel, number, owner, end, used && !unfinished);
	}
}
