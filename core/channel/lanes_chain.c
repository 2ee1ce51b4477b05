// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Finding and copying messages in a lane's chain of blocks, any of which may be reused at
 * any moment. Nothing here writes to shared memory. lanes.c has the invariants.
 */
#include "lanes.h"

/* Fill in the rest of @place from the block with its number and id. */
static bool read_first(const struct lanes *lanes, struct lanes_place *place)
{
	const struct karena_lanes_block *block = &lanes->blocks[place->block];
	u32 start = READ_ONCE(block->start);

	place->count = READ_ONCE(block->count);
	if (start > lanes->block_size || start % 8)
		return false;
	place->offset = array_index_nospec(start, lanes->block_size + 1);
	return lanes_still_there(lanes, place) && place->count <= KARENA_CHANNEL_COUNT_MAX;
}

bool lanes_first_place(const struct lanes *lanes, u32 lane, u32 block, struct lanes_place *place)
{
	if (!lanes_admit(lanes, &block))
		return false;
	place->block = block;
	place->id = READ_ONCE(lanes->blocks[block].id);
	return KARENA_LANES_ID_LANE(place->id) == lane && read_first(lanes, place);
}

/* Is @place's block @lane's own, which a repair has emptied and no writer has started again? */
static bool is_emptied(const struct lanes *lanes, u32 lane, const struct lanes_place *place)
{
	return !place->id &&
	       READ_ONCE(lanes->blocks[place->block].home) == KARENA_LANES_HELD + lane &&
	       lanes_still_there(lanes, place);
}

/* Read the number and id of @lane's block, as they were at one moment. Errors as below. */
static int identify_last(const struct lanes *lanes, u32 lane, struct lanes_place *place)
{
	const struct karena_lane_state *shared = &lanes->table[lane];

	place->block = READ_ONCE(shared->block);
	if (place->block == KARENA_LANES_NO_BLOCK)
		return -ENOENT;
	if (!lanes_admit(lanes, &place->block))
		return -EUCLEAN;
	place->id = READ_ONCE(lanes->blocks[place->block].id);
	/* If the block has been reused since, the next load sees that the lane has left it. */
	smp_rmb();
	/* Should it have come back to the lane, lanes_still_there() fences and sees the new id. */
	if (READ_ONCE(shared->block) != place->block || place->id == KARENA_LANES_ID_OPENING)
		return -EAGAIN;
	return 0;
}

/*
 * A lane is in one of three states, and each bounds the head that it can have. A greater head
 * is junk:
 *
 *	it has no block			its floor, which is 0 until a repair
 *	its block has been emptied	the floor plus a block of messages, as its writer may
 *					go on there for a moment
 *	it is filling its block		the block's first message plus a block of messages
 */
int lanes_last_block(const struct lanes *lanes, u32 lane, u64 head, struct lanes_place *place)
{
	const struct karena_lane_state *shared = &lanes->table[lane];
	u32 blockful = lanes->block_size / lanes->prefix;
	int err = identify_last(lanes, lane, place);

	if (err == -ENOENT)
		return head <= READ_ONCE(shared->floor) ? -ENOENT : -EUCLEAN;
	if (err)
		return err;
	if (is_emptied(lanes, lane, place))
		return head <= READ_ONCE(shared->floor) + blockful ? -ENOENT : -EUCLEAN;
	if (KARENA_LANES_ID_LANE(place->id) == lane && read_first(lanes, place))
		return head <= place->count + blockful ? 0 : -EUCLEAN;
	/* The block is none of these. That is damage, unless it has changed as we read. */
	return lanes_still_there(lanes, place) ? -EUCLEAN : -EAGAIN;
}

bool lanes_follow(const struct lanes *lanes, struct lanes_place *place)
{
	struct lanes_place next = {
		.id = place->id + KARENA_LANES_ID_STEP,
		/* Pairs with swap_at(): a lapped reader goes on to a block past its polled head. */
		.block = smp_load_acquire(&lanes->blocks[place->block].next),
	};

	if (!place->id || !lanes_admit(lanes, &next.block) || !read_first(lanes, &next))
		return false;
	*place = next;
	return true;
}

bool lanes_walk(const struct lanes *lanes, struct lanes_place *place, u64 count)
{
	while (place->count < count) {
		struct lanes_prefix prefix;
		u32 size;

		if (!lanes_peek(lanes, place, &prefix))
			return false;
		size = ALIGN(lanes->prefix + prefix.record.len, 8U);
		if (size > lanes->block_size - place->offset)
			return false;
		place->offset += size;
		place->count++;
	}
	return true;
}

bool lanes_copy_out(const struct lanes *lanes, struct lanes_place *place, void *buffer, u32 len)
{
	struct lanes_place at = *place;
	u32 done = 0;

	at.offset += lanes->prefix;
	for (;;) {
		u32 piece = min_t(u32, len - done, lanes->block_size - at.offset);

		if (buffer && piece)
			env_copy_racy((u8 *)buffer + done, lanes_bytes(lanes, at.block) + at.offset,
				      piece);
		if (!lanes_still_there(lanes, &at))
			return false;
		at.offset += ALIGN(piece, 8U);
		done += piece;
		if (done == len)
			break;
		if (!lanes_follow(lanes, &at) || at.count != place->count + 1)
			return false;
		at.offset = 0;
	}
	at.count = place->count + 1;
	*place = at;
	return true;
}

/* Does a message begin in the block of @first, and is it past the block with id @left? */
static bool is_onward(const struct lanes *lanes, const struct lanes_place *first, u64 left)
{
	return first->offset + lanes->prefix <= lanes->block_size &&
	       (!left || seq_before(left, first->id));
}

/*
 * Of @lane's blocks in the ring, between those with ids @left and @last: the latest that begins
 * with message @next or before, or else the oldest. They are in order from the hand on, but for
 * any that the hand has passed over. Those are older, and no longer promised to anyone. The first
 * @leap entries are left out.
 */
static bool search_ring(const struct lanes *lanes, u32 lane, u64 next, u32 leap, u64 left, u64 last,
			struct lanes_place *best)
{
	u32 index = (READ_ONCE(lanes->control->hand) + leap) % lanes->nr_blocks;
	bool found = false;

	for (u32 i = leap; i < lanes->nr_blocks; i++) {
		u64 entry = READ_ONCE(lanes->ring[index]);
		struct lanes_place first;

		index = index + 1 < lanes->nr_blocks ? index + 1 : 0;
		if (KARENA_LANES_ENTRY_LANE(entry) != lane ||
		    !lanes_first_place(lanes, lane, KARENA_LANES_ENTRY_BLOCK(entry), &first) ||
		    !is_onward(lanes, &first, left) || !seq_before(first.id, last))
			continue;
		if (!found || (first.count <= next && seq_before(best->id, first.id)))
			*best = first;
		found = true;
		if (first.count > next)
			break;
	}
	return found;
}

int lanes_seek(const struct lanes *lanes, u32 lane, const struct lanes_track *track, u32 leap,
	       struct lanes_place *place)
{
	u64 next = track->next, left = place->id;
	struct lanes_place last;
	int err = lanes_last_block(lanes, lane, track->head, &last);

	if (err)
		return err;
	if ((last.count > next || !is_onward(lanes, &last, left)) &&
	    search_ring(lanes, lane, next, leap, left, last.id, place))
		return 0;
	if (!is_onward(lanes, &last, left))
		return -ENOENT;
	*place = last;
	return 0;
}
