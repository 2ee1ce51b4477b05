// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * A channel's blocks: how writers claim, fill and free them. channel.c has the
 * invariants.
 *
 * There is no list of free blocks. A block is free if its owner word is 0, and it
 * keeps its messages until the tier's hand comes round to it again. A writer keeps
 * one block of the first tier for its small messages, and claims a block of a later
 * tier for each large one.
 */
#include "channel.h"

/* Blocks that one search looks at, which bounds its time in a huge tier. */
#define SEARCH_MAX 4096
/* Searches that a claim may lose to other writers. */
#define SEARCH_RETRIES (ENV_RETRIES / 64)

/* The state of one claim. */
struct claim {
	const struct channel *channel;
	u32 tier;
	u64 owner;
	u64 head;
	u64 end; /* of the block that it took last */
	const u32 *passed; /* blocks that it found viewed, and freed again */
	u32 nr_passed;
	u32 lost; /* searches */
};

static bool has_passed(const struct claim *claim, u32 number)
{
	for (u32 i = 0; i < claim->nr_passed; i++)
		if (claim->passed[i] == number)
			return true;
	return false;
}

/* What a writer has kept from before a repair may have come from the junk. */
static u64 sound_end(const struct channel *channel, u64 end)
{
	u64 first = channel->geometry.config.first_seq, head;

	/* A guessed head may be too low, and an end below a message would let it be torn. */
	if (likely(!READ_ONCE(channel->header->repairs)) || !channel_find_head(channel, &head))
		return end;
	return end - first <= head - first ? end : head;
}

static void free_block(const struct channel *channel, struct karena_channel_block *block, u64 owner,
		       u64 end)
{
	end = sound_end(channel, end);
	/* After a repair it may be another's. */
	if (READ_ONCE(block->owner) != owner)
		return;
	WRITE_ONCE(block->end, end);
	/* Releases the end and our writes to the next owner's CAS. */
	smp_store_release(&block->owner, 0);
}

/* Own @block, provided that it is free and nothing was added since it ended at @end. */
static bool own_block(struct karena_channel_block *block, u64 owner, u64 end)
{
	u64 none = 0;

	if (!try_cmpxchg(&block->owner, &none, owner))
		return false;
	if (READ_ONCE(block->end) == end)
		return true;
	/* Passes on the release that our CAS acquired. */
	smp_store_release(&block->owner, 0);
	return false;
}

/* Own @block and forget its messages. Views of them may remain. */
static bool take_block(struct claim *claim, struct karena_channel_block *block, u64 end)
{
	if (!own_block(block, claim->owner, end))
		return false;
	claim->end = end;
	WRITE_ONCE(block->floor, end);
	/* The floor before new bytes, and before loads of views: see copy_out(), channel_view(). */
	smp_mb();
	return true;
}

/*
 * Take the first block from the hand on that holds nothing wanted. Failing that the
 * tier is over its budget: take the oldest, and give up the oldest eighth with it,
 * so that long searches are rare. Returns its number, -ENOMEM or -EAGAIN.
 */
static int take_oldest(struct claim *claim)
{
	const struct channel *channel = claim->channel;
	const struct karena_channel_tier *tier = &channel->geometry.tiers[claim->tier];
	struct karena_channel_block *blocks = channel->blocks + tier->first_block;
	u64 *hand = &channel->control->tiers[claim->tier].hand;
	u64 *cutoff = &channel->control->tiers[claim->tier].cutoff;
	u64 wanted = claim->head - channel->geometry.config.capacity;
	u64 from = READ_ONCE(*hand), given_up = READ_ONCE(*cutoff), oldest_end = 0, newest_end = 0;
	u32 nr = tier->nr_blocks, index = from < nr ? from : 0, left;
	int oldest = -ENOMEM;

	if (seq_before(wanted, given_up) && !seq_before(claim->head, given_up))
		wanted = given_up;

	for (left = min_t(u32, nr, SEARCH_MAX); left;
	     left--, index = index + 1 < nr ? index + 1 : 0) {
		struct karena_channel_block *block = &blocks[array_index_nospec(index, nr)];
		u64 end;

		if (READ_ONCE(block->owner))
			continue;
		end = READ_ONCE(block->end);
		if (!seq_before(wanted, end) || READ_ONCE(block->floor) == end) {
			if (has_passed(claim, tier->first_block + index))
				continue;
			if (take_block(claim, block, end))
				goto taken;
			if (oldest < 0)
				oldest = -EAGAIN;
			continue;
		}
		if (oldest < 0 || seq_before(newest_end, end))
			newest_end = end;
		if (oldest < 0 || seq_before(end, oldest_end)) {
			oldest = index;
			oldest_end = end;
		}
	}
	if (oldest < 0) {
		try_cmpxchg(hand, &from, index);
		return oldest;
	}

	index = array_index_nospec((u32)oldest, nr);
	if (!take_block(claim, &blocks[index], oldest_end))
		return -EAGAIN;
	WRITE_ONCE(*cutoff, oldest_end + (newest_end - oldest_end) / 8);
taken:
	/* A CAS, so that a writer that was stopped does not turn the hand back. */
	try_cmpxchg(hand, &from, index + 1 < nr ? index + 1 : 0);
	return tier->first_block + index;
}

/* The number of the block that @view holds; if none, a number that no block has. */
static u32 viewed_block(const struct channel *channel, u32 view)
{
	/* Pairs with channel_revoke(). Only the module writes the header. */
	u32 grant = smp_load_acquire(&channel->header->grants[view]);

	if (grant - 1 >= channel->geometry.config.max_subscribers)
		return U32_MAX;
	/* Pairs with announce(). */
	return smp_load_acquire(&channel_page(channel, grant - 1)->views[view]) - 1;
}

/* The index of one of @numbers that no view holds, or -1. Each view is read once. */
static int find_unviewed(const struct channel *channel, const u32 *numbers, u32 count)
{
	/* Pairs with channel_revoke(). */
	u32 nr_grants = smp_load_acquire(&channel->header->nr_grants);
	bool viewed[KARENA_CHANNEL_MAX_VIEWS + 1];

	memset(viewed, 0, count);
	for (u32 view = 0; view < min_t(u32, nr_grants, KARENA_CHANNEL_MAX_VIEWS); view++) {
		u32 number = viewed_block(channel, view);

		for (u32 i = 0; i < count; i++)
			viewed[i] |= numbers[i] == number;
	}
	for (u32 i = 0; i < count; i++)
		if (!viewed[i])
			return i;
	return -1;
}

static int take_another(struct claim *claim)
{
	int number;

	do {
		number = take_oldest(claim);
	} while (number == -EAGAIN && ++claim->lost < SEARCH_RETRIES);
	return number;
}

/*
 * A subscriber moves its views to each block that we take, the latest being @first. Keep
 * them all: with one block more than there are views, one pass over those finds a block.
 */
static noinline int outnumber_views(struct claim *claim, u32 first)
{
	const struct channel *channel = claim->channel;
	u32 taken[KARENA_CHANNEL_MAX_VIEWS + 1], count = 1;
	int number = -ENOMEM, found = -1;

	taken[0] = first;
	while (found < 0 && count <= channel->geometry.config.max_views) {
		number = take_another(claim);
		if (number < 0)
			break;
		taken[count++] = number;
		if (!find_unviewed(channel, &taken[count - 1], 1))
			found = count - 1;
	}
	if (found < 0)
		found = find_unviewed(channel, taken, count);

	for (int i = 0; i < (int)count; i++) {
		struct karena_channel_block *block = &channel->blocks[taken[i]];

		if (i == found)
			claim->end = READ_ONCE(block->end);
		else
			free_block(channel, block, claim->owner, READ_ONCE(block->end));
	}
	if (found >= 0)
		return taken[found];
	return number < 0 ? number : -ENOMEM;
}

/* A view holds block @taken. Own one block at a time, in case we are stopped. */
static noinline int take_past_views(struct claim *claim, u32 taken)
{
	const struct channel *channel = claim->channel;
	u32 passed[KARENA_CHANNEL_MAX_VIEWS];
	int number = -EAGAIN;
	bool viewed = true;

	claim->passed = passed;
	while (viewed && claim->nr_passed < channel->geometry.config.max_views) {
		free_block(channel, &channel->blocks[taken], claim->owner, claim->end);
		passed[claim->nr_passed++] = taken;
		number = take_another(claim);
		taken = number;
		viewed = number >= 0 && find_unviewed(channel, &taken, 1) < 0;
	}
	claim->passed = NULL;
	claim->nr_passed = 0;
	return viewed ? outnumber_views(claim, taken) : number;
}

static void advance_anchor(const struct channel *channel, u64 head)
{
	u64 anchor = READ_ONCE(channel->control->anchor);

	/* If this fails, another has just advanced it. */
	if (seq_before(anchor, head))
		try_cmpxchg(&channel->control->anchor, &anchor, head);
}

/* The number of a block of @tier to fill from its top, with its @end; or an error. */
static int claim_block(const struct channel_writer *writer, u32 tier, u64 *end)
{
	struct claim claim = { .channel = writer->channel, .tier = tier, .owner = writer->owner };
	int number = -EAGAIN;
	u32 taken;

	for (int tries = 0; number == -EAGAIN && tries < SEARCH_RETRIES; tries++) {
		if (!channel_find_head(claim.channel, &claim.head))
			return -EUCLEAN;
		advance_anchor(claim.channel, claim.head);
		number = take_oldest(&claim);
	}
	if (number < 0)
		return number;
	taken = number;
	if (find_unviewed(claim.channel, &taken, 1) < 0)
		number = take_past_views(&claim, taken);
	*end = claim.end;
	return number;
}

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

	/* Or a run of short-lived publishers would use a block each, and push history out. */
	next = READ_ONCE(writer->slot->next);
	if (is_small_place(channel, next)) {
		writer->place = next;
		writer->end = resume_end;
		writer->state = CHANNEL_BLOCK_PARKED;
	}
}

void channel_writer_park(struct channel_writer *writer)
{
	if (writer->state != CHANNEL_BLOCK_OWNED)
		return;
	writer->state = CHANNEL_BLOCK_PARKED;
	writer->room = 0;
	free_block(writer->channel, writer->block, writer->owner, writer->end);
}

static void fill_from(struct channel_writer *writer, const struct channel_location *at, u32 place)
{
	writer->state = CHANNEL_BLOCK_OWNED;
	writer->block = at->block;
	writer->next = (u8 *)at->record;
	writer->place = place;
	writer->room = writer->channel->geometry.tiers[0].block_size -
		       place % (1 << CHANNEL_OFFSET_BITS) * 8;
}

/* What the slot says must be true of any block that we own when we die. */
static void leave_word(struct channel_writer *writer, u32 next)
{
	if (writer->slot)
		WRITE_ONCE(writer->slot->next, next);
}

static void unpark(struct channel_writer *writer)
{
	struct channel_location at;

	writer->state = CHANNEL_BLOCK_NONE;
	leave_word(writer, 0);
	if (!channel_locate(writer->channel, writer->place, &at) ||
	    !own_block(at.block, writer->owner, writer->end))
		return;
	fill_from(writer, &at, writer->place);
	leave_word(writer, writer->place);
}

/* Have a small block with room for @size. */
static int make_room(struct channel_writer *writer, u32 size)
{
	struct channel_location at;
	int number;

	if (writer->state == CHANNEL_BLOCK_PARKED)
		unpark(writer);
	if (channel_small_fits(writer, size))
		return 0;

	leave_word(writer, 0);
	channel_writer_park(writer);
	writer->state = CHANNEL_BLOCK_NONE;
	number = claim_block(writer, 0, &writer->end);
	if (number < 0)
		return number;
	if (!channel_locate(writer->channel, (u32)number << CHANNEL_OFFSET_BITS, &at))
		return -EUCLEAN;
	fill_from(writer, &at, (u32)number << CHANNEL_OFFSET_BITS);
	return 0;
}

static int reserve_large(struct channel_writer *writer, u32 size)
{
	const struct channel *channel = writer->channel;
	struct channel_location at;
	u32 tier = 1;
	int number;

	while (size > channel->geometry.tiers[tier].max_size)
		tier++;
	number = claim_block(writer, tier, &writer->large_end);
	if (number < 0)
		return number;
	if (!channel_locate(channel, (u32)number << CHANNEL_OFFSET_BITS, &at))
		return -EUCLEAN;
	writer->large = number;
	writer->record = at.record;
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
	const struct channel *channel = writer->channel;
	const struct karena_channel_tier *tier;

	if (!writer->large)
		return;
	tier = channel_tier_of(channel, writer->large);
	free_block(channel, &channel->blocks[writer->large], writer->owner, writer->large_end);
	/* It is empty, so the next claim should have it rather than one with a message. */
	WRITE_ONCE(channel->control->tiers[tier - channel->geometry.tiers].hand,
		   writer->large - tier->first_block);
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
			free_block(channel, &channel->blocks[writer->large], writer->owner,
				   seq + 1);
			writer->large = 0;
			return channel_must_wake(channel, seq);
		}
	}
	channel_discard(writer);
	return err;
}

void channel_reap(const struct channel *channel, u32 slot, u64 *resume_end)
{
	u64 next = READ_ONCE(channel_slot(channel, slot)->next);
	u64 owner = CHANNEL_OWNER_PROCESS(slot);
	/* Which of its commits took effect is not known, but all are before the head. */
	u64 head = channel_head(channel);

	for (u32 number = 0; number < channel->geometry.nr_blocks; number++) {
		if (READ_ONCE(channel->blocks[number].owner) == owner) {
			if (is_small_place(channel, next) && next >> CHANNEL_OFFSET_BITS == number)
				*resume_end = head;
			free_block(channel, &channel->blocks[number], owner, head);
		}
		env_yield();
	}
}
