// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Channels with lanes: the writers. lanes_read.c has the readers, and lanes_watch.c how
 * they learn of messages.
 *
 * A lane is a stream of messages with one writer. Its head counts them. Its bytes run
 * through a chain of equal blocks from the channel's pool, and a long message goes on
 * from one block to the next. The writer holds only the last block of the chain. All
 * other blocks of the pool are in the ring, in the order in which they became full.
 *
 * To go on, a writer swaps its full block for the oldest. It draws a ticket from the hand,
 * a counter that all share, and the ticket names the entry to swap with. A lane's first swap
 * has nothing to give, and leaves a hole in the ring, which others pass over.
 *
 * Invariants
 *
 * 1. Each block is in one entry of the ring or held by one lane. During a swap the entry is
 *    busy: it has the full block, and the lane's "taking" word has the other. That is all
 *    there is to put right after a death.
 * 2. Only its holder writes a block, and only past the messages in it. It writes from the
 *    top again only after it has given the block a new id.
 * 3. Hence a copy of a message before the head is whole if its blocks still have their ids.
 * 4. Retention: a block that goes into the ring with ticket t stays until ticket
 *    t + nr_blocks. Besides one ticket for each block that is filled, a lap of the hand
 *    spends one on each hole and one on each writer that is stopped in a swap. Nothing that
 *    a reader does, and no reservation, takes a message away.
 *
 * A swap, with a reader that is a lap behind in the block that goes:
 *
 *	writer of lane 1			reader of lane 0
 *						copies half a message from B
 *	draws ticket t
 *	CAS entry t: B -> A, busy
 *	B.id = opening
 *	smp_wmb()
 *	B.count, B.start; B.id = A.id + step
 *	A.next = B; lane.block = B
 *	CAS entry t: not busy
 *	writes over the message			copies the other half
 *						smp_rmb()
 *						B.id has changed: it seeks, and
 *						counts the messages that it passes
 *
 * A writer that dies or fails in the middle of a long message leaves blocks that are ahead
 * of the head. The next one gives the last of them a new id and starts it afresh. That
 * breaks the chain, so readers cannot take the fragment for the message with its number.
 *
 * Linearization
 *
 * A publish takes effect at its store of the head. Lanes have no order between them.
 *
 * Progress
 *
 * A commit is a few plain stores, and a swap normally three atomic operations, none of
 * which waits for anyone. A swap draws again only if its entry is a hole or busy, or the
 * hand has gone a whole lap meanwhile. Whatever the shared part holds, every loop ends
 * and every access stays within the region.
 */
#include "lanes.h"

/* Tickets that a swap may draw beyond those that holes and busy entries can account for. */
#define SPARE_TICKETS 1024
/* A message that does not fit begins a new block if that wastes no more than this part. */
#define WASTE_RATIO 8

static u32 block_of(const struct lanes_writer *writer)
{
	return writer->block ? writer->block - writer->lanes->blocks : KARENA_LANES_NO_BLOCK;
}

void lanes_writer_init(struct lanes_writer *writer, const struct lanes *lanes, u32 lane,
		       u32 publisher, u64 count)
{
	*writer = (struct lanes_writer){
		.common.id = publisher,
		.count = count,
		.lane = &lanes->table[lane],
		.lanes = lanes,
	};
}

static u64 draw_ticket(const struct lanes *lanes)
{
	return env_fetch_add(&lanes->control->hand, 1);
}

/* Forget what a block held, and make @first the place of its first message. */
static void lanes_open_block(const struct lanes *lanes, const struct lanes_place *first)
{
	struct karena_lanes_block *block = &lanes->blocks[first->block];

	WRITE_ONCE(block->id, KARENA_LANES_ID_OPENING);
	/* Pairs with lanes_still_there(). */
	smp_wmb();
	WRITE_ONCE(block->count, first->count);
	WRITE_ONCE(block->start, first->offset);
	WRITE_ONCE(block->next, KARENA_LANES_NO_BLOCK);
	WRITE_ONCE(block->home, KARENA_LANES_HELD + KARENA_LANES_ID_LANE(first->id));
	/* Last, since a repair can make the block the lane's before we do. A full barrier. */
	xchg(&block->id, first->id);
}

/*
 * Start @lane's own @block afresh, with message @count and as the first of a new chain. It has
 * no message that a reader may have, so here the id can come last, when the rest is true.
 */
static struct lanes_place restart_block(const struct lanes *lanes, u32 lane, u32 block, u64 count)
{
	struct lanes_place first = { lanes_make_id(lane, draw_ticket(lanes)), count, block, 0 };

	WRITE_ONCE(lanes->blocks[block].count, count);
	WRITE_ONCE(lanes->blocks[block].start, 0);
	WRITE_ONCE(lanes->blocks[block].next, KARENA_LANES_NO_BLOCK);
	/* A full barrier: after those for lanes_last_block(), and before any new bytes. */
	xchg(&lanes->blocks[block].id, first.id);
	return first;
}

/* The end of a swap: @entry, which is busy, has put the full block at @index. */
static void finish_swap(const struct lanes *lanes, u32 index, u64 entry)
{
	u32 full = KARENA_LANES_ENTRY_BLOCK(entry);

	if (lanes_admit(lanes, &full))
		/* Pairs with judge_block(): who sees this sees that the lane has left the block. */
		smp_store_release(&lanes->blocks[full].home, index);
	/* Releases the block to its next holder. It fails only if a repair has come between. */
	try_cmpxchg(&lanes->ring[index], &entry, entry & ~KARENA_LANES_ENTRY_BUSY);
}

static void move_to(struct lanes_writer *writer, const struct lanes_place *place, u32 offset)
{
	const struct lanes *lanes = writer->lanes;

	writer->block = &lanes->blocks[place->block];
	writer->id = place->id;
	writer->next = lanes_bytes(lanes, place->block) + offset;
	writer->room = lanes->block_size - offset;
}

/* Has the hand gone a lap since @ticket, so that @entry may hold a recent block? */
static bool is_stale(const struct lanes *lanes, u64 ticket, u64 entry)
{
	u64 last_lap = lanes_make_entry(ticket / lanes->nr_blocks - 1, 0, 0);

	/* This only spares a look at the hand, which all writers fight over. */
	if (likely((entry ^ last_lap) >> KARENA_LANES_ENTRY_LAP_SHIFT == 0))
		return false;
	/* A plain load might give a hand that is older than @entry. */
	return env_fetch_add(&lanes->control->hand, 0) - ticket > lanes->nr_blocks;
}

static void prefetch_block(const struct lanes *lanes, u32 block)
{
	prefetchw(&lanes->blocks[block]);
	for (u32 at = 0; at < min_t(u32, lanes->block_size, LANES_AHEAD); at += 64)
		prefetchw(lanes_bytes(lanes, block) + at);
}

/* Swap the writer's block for the one that @ticket names. -ENOENT if there is none to take. */
static int swap_at(struct lanes_writer *writer, u64 ticket, struct lanes_place *first)
{
	const struct lanes *lanes = writer->lanes;
	u32 index = ticket % lanes->nr_blocks, lane = lanes_writer_lane(writer);
	u64 busy = lanes_make_entry(ticket / lanes->nr_blocks, lane, block_of(writer)) |
		   KARENA_LANES_ENTRY_BUSY;
	u64 entry;

	/* Each line of a swap is likely to be another writer's. Fetch it once, and early. */
	prefetchw(&lanes->ring[index]);
	entry = READ_ONCE(lanes->ring[index]);
	first->block = KARENA_LANES_ENTRY_BLOCK(entry);
	if ((entry & KARENA_LANES_ENTRY_BUSY) || !lanes_admit(lanes, &first->block))
		return -ENOENT;
	prefetch_block(lanes, first->block);
	if (is_stale(lanes, ticket, entry))
		return -EAGAIN;
	WRITE_ONCE(writer->lane->taking, first->block);
	if (!try_cmpxchg(&lanes->ring[index], &entry, busy))
		return -EAGAIN;

	first->id = writer->block ? writer->id + KARENA_LANES_ID_STEP : lanes_make_id(lane, ticket);
	lanes_open_block(lanes, first);
	/* The opening has ended with a full barrier, for lanes_follow() and lanes_last_block(). */
	if (writer->block)
		WRITE_ONCE(writer->block->next, first->block);
	WRITE_ONCE(writer->lane->block, first->block);
	finish_swap(lanes, index, busy);
	move_to(writer, first, 0);
	return 0;
}

/* Go on at the top of another block, whose first @tail bytes end the present message. */
static int swap_block(struct lanes_writer *writer, u32 tail)
{
	struct lanes_place first = { .count = writer->count + !!tail, .offset = tail };
	u32 tickets = 2 * writer->lanes->nr_lanes + SPARE_TICKETS;
	int result = -EUCLEAN;

	if (writer->block)
		prefetchw(writer->block);
	/* After a repair the block may not be ours to give. */
	while (tickets-- && (!writer->block || READ_ONCE(writer->block->id) == writer->id)) {
		int err = swap_at(writer, draw_ticket(writer->lanes), &first);

		if (!err)
			return 0;
		if (err == -EAGAIN)
			result = err;
	}
	writer->placed = false;
	writer->room = 0;
	return result;
}

/* Find where the lane ends: for a new writer, after a failed swap, or after a repair. */
static int resume(struct lanes_writer *writer)
{
	const struct lanes *lanes = writer->lanes;
	u32 lane = lanes_writer_lane(writer), block = READ_ONCE(writer->lane->block);
	u64 floor = READ_ONCE(writer->lane->floor);
	struct lanes_place place;

	writer->placed = false;
	writer->room = 0;
	writer->block = NULL;
	if (floor > writer->count && floor <= LANES_MOST_LEAPT_TO)
		writer->count = floor;
	if (block == KARENA_LANES_NO_BLOCK)
		return 0;
	if (!lanes_admit(lanes, &block) ||
	    READ_ONCE(lanes->blocks[block].home) != KARENA_LANES_HELD + lane)
		return -EUCLEAN;

	if (!lanes_first_place(lanes, lane, block, &place) || place.count > writer->count)
		place = restart_block(lanes, lane, block, writer->count);
	else if (!lanes_walk(lanes, &place, writer->count))
		place.offset = lanes->block_size;
	move_to(writer, &place, place.offset);
	return 0;
}

/* Be ready to write a message of @len bytes. */
static int prepare(struct lanes_writer *writer, size_t len)
{
	int err;

	if (len > writer->lanes->max_size)
		return -EMSGSIZE;
	if (writer->placed && writer->block && READ_ONCE(writer->block->id) == writer->id)
		return 0;
	err = resume(writer);
	writer->placed = !err;
	return err;
}

static bool is_nearly_full(const struct lanes_writer *writer)
{
	return writer->room <= writer->lanes->block_size / WASTE_RATIO;
}

/* Leave the rest of the block unused. */
static int skip_block(struct lanes_writer *writer)
{
	if (writer->room)
		lanes_sign(writer, KARENA_LANES_SKIP, 0);
	return swap_block(writer, 0);
}

int lanes_reserve_slow(struct lanes_writer *writer, size_t size)
{
	const struct lanes *lanes = writer->lanes;
	int err = prepare(writer, size);

	if (err || lanes->prefix + size <= writer->room)
		return err;
	if (lanes->prefix + size > lanes->block_size || !is_nearly_full(writer))
		return LANES_ASIDE;
	return skip_block(writer);
}

int lanes_publish_slow(struct lanes_writer *writer, const void *data, size_t len, u64 time)
{
	const struct lanes *lanes = writer->lanes;
	int err = prepare(writer, len);
	u32 done = 0;

	if (!err && lanes->prefix + len > writer->room && is_nearly_full(writer))
		err = skip_block(writer);
	if (err)
		return err;
	lanes_stamp(writer, time);
	lanes_sign(writer, len, lanes->prefix);

	while (done < len) {
		u32 left = len - done, piece;

		if (!writer->room) {
			err = swap_block(writer, min_t(u32, ALIGN(left, 8U), lanes->block_size));
			if (err)
				return err;
		}
		piece = min_t(u32, left, writer->room);
		memcpy(writer->next, (const u8 *)data + done, piece);
		writer->next += ALIGN(piece, 8U);
		writer->room -= ALIGN(piece, 8U);
		done += piece;
	}
	return lanes_commit_quietly(writer) ? 0 : lanes_commit_alarmed(writer);
}

int lanes_commit_slow(struct lanes_writer *writer, size_t len, u64 time)
{
	const void *aside = writer->aside;

	lanes_discard(writer);
	if (len > writer->common.reserved)
		return -EMSGSIZE;
	return lanes_publish(writer, aside, len, time);
}

void lanes_ring_bell(const struct lanes *lanes, u32 lane)
{
	env_fetch_add(&lanes->control->bells[lane / KARENA_LANES_GROUP], 1);
	env_fetch_add(&lanes->control->bell, 1);
}

int lanes_commit_alarmed(struct lanes_writer *writer)
{
	const struct lanes *lanes = writer->lanes;
	u64 quiet = KARENA_LANE_QUIET, waiting;

	if (xchg(&writer->lane->alarm, KARENA_LANE_QUIET) == KARENA_LANE_IDLE)
		lanes_ring_bell(lanes, lanes_writer_lane(writer));
	writer->count++;
	/* The exchange has released the message. */
	WRITE_ONCE(writer->lane->head, writer->count);
	/* Pairs with the fence of one who has set this word: it sees the head, or we see it. */
	smp_mb();
	waiting = READ_ONCE(lanes->channel.header->waiting);
	/* If this fails, the module has just asked for the next message, or begun to do the same. */
	if (unlikely(waiting == KARENA_LANES_WAITING_IN_A_CROWD))
		try_cmpxchg(&writer->lane->alarm, &quiet, KARENA_LANE_IDLE);
	return !!waiting;
}

void lanes_reap(const struct lanes *lanes, struct lanes_truth *truth, u32 lane)
{
	struct karena_lane_state *shared = &lanes->table[lane];
	u32 taken = READ_ONCE(shared->taking);
	u64 head = lanes_learn(lanes, truth, lane);

	for (u32 index = 0; index < lanes->nr_blocks; index++) {
		u64 entry = READ_ONCE(lanes->ring[index]);

		if ((entry & KARENA_LANES_ENTRY_BUSY) && KARENA_LANES_ENTRY_LANE(entry) == lane &&
		    lanes_admit(lanes, &taken)) {
			u64 id = lanes_make_id(lane, draw_ticket(lanes));

			lanes_open_block(lanes, &(struct lanes_place){ id, head, taken, 0 });
			WRITE_ONCE(shared->block, taken);
			finish_swap(lanes, index, entry);
			break;
		}
		env_yield();
	}
	WRITE_ONCE(shared->begun, head);
	/* The writer may have died with the lane awake and the bell not rung. */
	lanes_ring_bell(lanes, lane);
}
