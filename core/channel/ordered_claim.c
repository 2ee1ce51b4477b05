// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Which of a channel's blocks a writer may reuse, and so which messages are kept.
 *
 * A tier is an array of equal blocks. A block is free if its owner word is 0, and free
 * blocks hold the messages. A block is filled when its writer has no more use for it: a
 * large block after its one message, a small one when the next message does not fit. Each
 * tier counts its filled blocks, and a block's stamp is that count when it was last freed.
 *
 * Retention
 *
 *   A block's messages are dropped only if all of them have left the ring, or if the
 *   tier's count is more than kept_blocks past the block's stamp.
 *
 * empty_block() alone drops messages, and it tests this while it owns the block. The head
 * and the count only rise, so a writer that was stopped errs towards keeping. Only commits
 * raise them: reservations, discards and views do not. A claim that finds no such block
 * fails. ordered_plan.c chooses kept_blocks so that this keeps what a tier promises, and
 * adds spare blocks so that claims do not fail.
 *
 * The hand, a tier's index of where to look next, has no part in that. It sends concurrent
 * claims to different blocks, and makes the oldest messages tend to go first.
 *
 * Publishers that were linked with version 0.1 choose blocks by their own rule, and neither
 * count nor stamp. A stamp includes part of the block's end, so that their blocks show as
 * unstamped. Nothing says how old those are, so they go last, and the oldest first.
 *
 * Views
 *
 * A writer raises the block's floor, fences and reads the views. A subscriber announces
 * its view, fences and reads the floor. So one of them sees the other:
 *
 *   writer                          subscriber, at message 7 in block B
 *                                   views[0] = B
 *   B.floor = 8
 *   smp_mb()                        smp_mb()
 *   views[0] is B: leaves the       B.floor is 8: counts 7 as lost, or
 *   bytes alone, tries another      B.floor is 0: uses the bytes
 *
 * Hence a view that is announced after a block was emptied is void, and a block that was
 * once seen empty and unviewed can be used until it gets another message. That defeats a
 * subscriber who moves its views to each block that a writer tries: one pass over the views
 * cannot find them in more blocks than there are views.
 */
#include "ordered.h"

/* A search is no snapshot, and can miss blocks that come and go. So many do not all miss. */
#define FRUITLESS_SEARCHES 8
/* Unstamped blocks among which a search picks the oldest. */
#define UNSTAMPED_MAX 64

struct claim {
	const struct ordered *ordered;
	const struct karena_channel_tier *tier;
	u64 *hand;
	const u64 *filled;
	u64 owner;
	u64 oldest; /* no message before this one is in the ring */
	u64 given_up; /* unstamped blocks may lose the messages before this one */

	/* The blocks that it has emptied. It owns one at most, in case it is stopped. */
	u32 nr_emptied;
	struct emptied {
		u32 number;
		u32 end; /* the low half */
	} *emptied;
};

static u64 make_stamp(u64 end, u64 count)
{
	return end << 32 | (u32)count;
}

static bool is_stamp_of(const struct claim *claim, u64 stamp, u64 end)
{
	/* The module of version 0.1 plans no kept_blocks, so in its channels no stamp counts. */
	return stamp >> 32 == (u32)end && claim->tier->kept_blocks;
}

static bool is_reusable(const struct claim *claim, const struct karena_channel_block *block)
{
	u64 end = READ_ONCE(block->end), stamp;

	if (!seq_before(claim->oldest, end) || !seq_before(READ_ONCE(block->floor), end))
		return true;
	stamp = READ_ONCE(block->stamp);
	if (!is_stamp_of(claim, stamp, end))
		return !seq_before(claim->given_up, end);
	return (u32)(READ_ONCE(*claim->filled) - stamp) > claim->tier->kept_blocks;
}

static bool has_emptied(const struct claim *claim, u32 number)
{
	for (u32 i = 0; i < claim->nr_emptied; i++)
		if (claim->emptied[i].number == number)
			return true;
	return false;
}

/* The index of the first block from @index on that looks free and reusable, or -1. */
static int search_from(struct claim *claim, u32 index)
{
	u32 nr = claim->tier->nr_blocks, unstamped = 0;
	int oldest = -1;
	u64 oldest_end = 0;

	for (u32 left = nr; left && unstamped < UNSTAMPED_MAX;
	     left--, index = index + 1 < nr ? index + 1 : 0) {
		u32 number = claim->tier->first_block + array_index_nospec(index, nr);
		const struct karena_channel_block *block = &claim->ordered->blocks[number];
		u64 end;

		if (READ_ONCE(block->owner) || has_emptied(claim, number))
			continue;
		if (is_reusable(claim, block))
			return index;
		end = READ_ONCE(block->end);
		if (!is_stamp_of(claim, READ_ONCE(block->stamp), end) &&
		    (!unstamped++ || seq_before(end, oldest_end))) {
			oldest = index;
			oldest_end = end;
		}
	}
	if (unstamped)
		claim->given_up = oldest_end;
	return oldest;
}

/*
 * Short messages leave the ring long before the hand is round. Turn back to blocks that have
 * been out of it for a while, so that few cache lines and pages are in use.
 */
static u32 turn_back(const struct claim *claim, u32 index)
{
	u32 earlier = array_index_nospec(index / 2, claim->tier->nr_blocks);
	const struct karena_channel_block *block =
		&claim->ordered->blocks[claim->tier->first_block + earlier];
	u64 long_gone = claim->oldest - claim->ordered->mask / 2;

	if (!READ_ONCE(block->owner) && seq_before(READ_ONCE(block->end), long_gone))
		return earlier;
	return index;
}

/* Search from the hand, and move it on. A block's number, or -1. */
static int search(struct claim *claim)
{
	u32 nr = claim->tier->nr_blocks;
	u64 hand = env_fetch_add(claim->hand, 1);
	int index = search_from(claim, turn_back(claim, (u32)hand++ % nr));

	if (index < 0)
		return -1;
	/* If this fails, a later search does it. */
	if (hand != (index + 1) % nr)
		try_cmpxchg(claim->hand, &hand, (index + 1) % nr);
	return claim->tier->first_block + array_index_nospec((u32)index, nr);
}

void ordered_block_disown(struct karena_channel_block *block, u64 owner)
{
	/* After a repair it may be another's. */
	if (READ_ONCE(block->owner) != owner)
		return;
	/* Releases its words and bytes to the next owner's CAS. */
	smp_store_release(&block->owner, 0);
}

static bool own_block(struct karena_channel_block *block, u64 owner)
{
	u64 none = 0;

	return try_cmpxchg(&block->owner, &none, owner);
}

bool ordered_block_regain(struct karena_channel_block *block, u64 owner, u32 end)
{
	if ((u32)READ_ONCE(block->end) != end || !own_block(block, owner))
		return false;
	if ((u32)READ_ONCE(block->end) == end)
		return true;
	ordered_block_disown(block, owner);
	return false;
}

/* Own block @number and drop its messages, if that is allowed. Views of them may remain. */
static bool empty_block(struct claim *claim, u32 number)
{
	struct karena_channel_block *block = &claim->ordered->blocks[number];
	u64 end;

	if (!own_block(block, claim->owner))
		return false;
	if (!is_reusable(claim, block)) {
		ordered_block_disown(block, claim->owner);
		return false;
	}
	end = READ_ONCE(block->end);
	WRITE_ONCE(block->floor, end);
	/* The floor before new bytes, and before loads of views: see copy_out(), ordered_view(). */
	smp_mb();
	claim->emptied[claim->nr_emptied++] = (struct emptied){ number, end };
	return true;
}

/* The number of the block that @view holds; if none, a number that no block has. */
static u32 viewed_block(const struct ordered *ordered, u32 view)
{
	/* Pairs with channel_revoke(). Only the module writes the header. */
	u32 grant = smp_load_acquire(&ordered->channel.header->grants[view]);

	if (grant - 1 >= ordered->channel.geometry.config.max_subscribers)
		return U32_MAX;
	/* Pairs with channel_announce_view(). */
	return smp_load_acquire(&channel_page(&ordered->channel, grant - 1)->views[view]) - 1;
}

/* Take off the list the latest emptied block that no view holds. Each view is read once. */
static bool pop_unviewed(struct claim *claim, struct emptied *found)
{
	/* Pairs with channel_revoke(). */
	u32 nr_grants = smp_load_acquire(&claim->ordered->channel.header->nr_grants);
	bool viewed[KARENA_CHANNEL_MAX_VIEWS + 1] = {};

	for (u32 view = 0; view < min_t(u32, nr_grants, KARENA_CHANNEL_MAX_VIEWS); view++) {
		u32 number = viewed_block(claim->ordered, view);

		for (u32 i = 0; i < claim->nr_emptied; i++)
			viewed[i] |= claim->emptied[i].number == number;
	}
	for (u32 i = claim->nr_emptied; i--;) {
		if (!viewed[i]) {
			*found = claim->emptied[i];
			claim->emptied[i] = claim->emptied[--claim->nr_emptied];
			return true;
		}
	}
	return false;
}

static void advance_anchor(const struct ordered *ordered, u64 head)
{
	u64 anchor = READ_ONCE(ordered->control->anchor);

	/* If this fails, another has just advanced it. */
	if (seq_before(anchor, head))
		try_cmpxchg(&ordered->control->anchor, &anchor, head);
}

int ordered_block_claim(const struct ordered *ordered, u32 tier, u64 owner)
{
	/* Whenever it has more than there are views, pop_unviewed() takes one off. */
	struct emptied emptied[KARENA_CHANNEL_MAX_VIEWS + 1] __uninitialized;
	struct claim claim = {
		.ordered = ordered,
		.tier = &ordered->channel.geometry.tiers[tier],
		.hand = &ordered->control->tiers[tier].hand,
		.filled = &ordered->control->filled[tier],
		.owner = owner,
		.emptied = emptied,
	};
	u32 fruitless = 0;
	u64 head;

	if (!ordered_find_head(ordered, &head))
		return -EUCLEAN;
	advance_anchor(ordered, head);
	claim.oldest = head - ordered->channel.geometry.config.capacity;
	claim.given_up = claim.oldest;

	for (int tries = 0; tries < ORDERED_RETRIES; tries++) {
		int number = search(&claim);
		struct emptied found;
		bool any;

		if (number < 0 && ++fruitless == FRUITLESS_SEARCHES)
			return -ENOMEM;
		if (number < 0 || !empty_block(&claim, number))
			continue;
		any = pop_unviewed(&claim, &found);
		if (any && found.number == (u32)number)
			return number;
		ordered_block_disown(&ordered->blocks[number], owner);
		if (any && ordered_block_regain(&ordered->blocks[found.number], owner, found.end))
			return found.number;
	}
	return -EAGAIN;
}

/* What a writer has kept from before a repair may have come from the junk. */
static u64 sound_end(const struct ordered *ordered, u64 end)
{
	u64 first = ordered->channel.geometry.config.first_seq, head;

	/* A guessed head may be too low, and an end below a message would let it be torn. */
	if (likely(!READ_ONCE(ordered->channel.header->repairs)) ||
	    !ordered_find_head(ordered, &head))
		return end;
	return end - first <= head - first ? end : head;
}

void ordered_block_free(const struct ordered *ordered, u32 number, u64 owner, u64 end, bool filled)
{
	u32 tier = ordered_tier_of(ordered, number) - ordered->channel.geometry.tiers;
	struct karena_channel_block *block = &ordered->blocks[number];
	u64 *count = &ordered->control->filled[tier];

	end = sound_end(ordered, end);
	if (READ_ONCE(block->owner) != owner)
		return;
	/* A death from here on may count it twice. One never counted would stay kept too long. */
	WRITE_ONCE(block->stamp,
		   make_stamp(end, filled ? env_fetch_add(count, 1) : READ_ONCE(*count)));
	WRITE_ONCE(block->end, end);
	ordered_block_disown(block, owner);
}

void ordered_block_return(const struct ordered *ordered, u32 number, u64 owner)
{
	const struct karena_channel_tier *tier = ordered_tier_of(ordered, number);
	u64 index = number - tier->first_block, after = (index + 1) % tier->nr_blocks;

	ordered_block_disown(&ordered->blocks[number], owner);
	/* The block is empty, so the next claim should have it rather than one with a message. */
	try_cmpxchg(&ordered->control->tiers[tier - ordered->channel.geometry.tiers].hand, &after,
		    index);
}
