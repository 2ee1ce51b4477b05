// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * A subscriber's cursor in one lane: finding its next message, and counting what it has lost.
 *
 * In each lane, received + lost = next - where it began, and next never passes a head that
 * the watch has seen.
 *
 * A cursor that has been lapped goes on at the lane's oldest block, so a reader that was stalled
 * gets all that is left. But that block is the next to be reused, and a reader that is too slow
 * would spend its time seeking. So when lanes are lapped again and again, the reader leaps: all
 * its cursors leave out the oldest blocks, twice as many each time, up to half of the pool. If only
 * the lapped ones did, one lane could stay just ahead of the hand and take all the reader's time.
 */
#include "lanes_read.h"

/* Steps of a cursor beyond one for each block, after which it gives way to the other lanes. */
#define SPARE_STEPS 1024
/* Times that a reader may be lapped again before it leaps, and by when it leaps furthest. */
#define FREE_STRIKES 3
#define MAX_STRIKES 24

/* Count the messages of @lane before @count as lost. */
static void lose_until(struct lanes_reader *reader, u32 lane, u64 count)
{
	struct lanes_track *track = &reader->watch.tracks[lane];
	u64 lost = count - track->next;

	if (count <= track->next)
		return;
	track->next = count;
	reader->cursors[lane].gap += lost;
	reader->gaps = true;
	channel_count_lost(&reader->common, lost);
}

/* @lane has been lapped. If that was soon after the last time, it is a strike. */
static void note_lap(struct lanes_reader *reader, u32 lane)
{
	const struct lanes *lanes = reader->watch.lanes;
	struct lanes_cursor *cursor = &reader->cursors[lane];
	u64 hand = READ_ONCE(lanes->control->hand);
	bool again = cursor->lapped_at && hand != cursor->lapped_at &&
		     hand - cursor->lapped_at < lanes->nr_blocks;

	if (hand - reader->lapped_at >= lanes->nr_blocks)
		reader->strikes = 0;
	if (again && !reader->leap) {
		reader->strikes = min_t(u32, reader->strikes + 1, MAX_STRIKES);
		reader->leap = min_t(u32, 1U << reader->strikes >> (FREE_STRIKES + 1),
				     lanes->nr_blocks / 2);
	}
	reader->lapped_at = hand;
	cursor->lapped_at = hand;
}

/*
 * Leave the cursor's block for a later one, which is not among the pool's @leap oldest. The cursor
 * stays lost if that has nothing to read yet.
 */
static int move_on(struct lanes_reader *reader, u32 lane, u32 leap)
{
	const struct lanes *lanes = reader->watch.lanes;
	const struct lanes_track *track = &reader->watch.tracks[lane];
	struct lanes_place *place = &reader->cursors[lane].place, first = *place;
	int err = 0;

	place->offset = lanes->block_size;
	if (leap || !lanes_follow(lanes, &first) ||
	    first.offset + lanes->prefix > lanes->block_size) {
		first = *place;
		err = lanes_seek(lanes, lane, track, leap, &first);
		if (!err && first.count > track->next)
			note_lap(reader, lane);
	}
	/* A block with no message before the head may yet be started afresh. */
	if (err == -ENOENT || (!err && first.count >= track->head)) {
		lose_until(reader, lane, track->head);
		return 0;
	}
	if (err)
		return err == -EAGAIN ? 0 : err;

	lose_until(reader, lane, first.count);
	if (!lanes_walk(lanes, &first, track->next))
		first.offset = lanes->block_size;
	*place = first;
	return 0;
}

void lanes_cursor_leap(struct lanes_reader *reader, u32 lane)
{
	move_on(reader, lane, reader->leap);
}

int lanes_cursor_locate(struct lanes_reader *reader, u32 lane, struct lanes_prefix *prefix)
{
	const struct lanes *lanes = reader->watch.lanes;
	const struct lanes_track *track = &reader->watch.tracks[lane];
	const struct lanes_place *place = &reader->cursors[lane].place;

	/* Enough to pass each block, so only a writer that is ahead can use them up. */
	for (u32 tries = lanes->nr_blocks + SPARE_STEPS; tries && track->next < track->head;
	     tries--) {
		int err;

		if (lanes_peek(lanes, place, prefix) && lanes_still_there(lanes, place))
			return 0;
		err = move_on(reader, lane, 0);
		if (err)
			return err;
	}
	return -EAGAIN;
}

void lanes_cursor_begin(struct lanes_reader *reader, u32 lane, u64 history)
{
	struct lanes_track *track = &reader->watch.tracks[lane];
	struct lanes_prefix prefix;

	track->next = track->head - min_t(u64, track->head, history);
	reader->common.next_seq += track->next;
	lanes_cursor_locate(reader, lane, &prefix);
	reader->cursors[lane].gap = 0;
	reader->cursors[lane].lapped_at = 0;
	reader->common.lost = 0;
}

void lanes_cursors_start_over(struct lanes_reader *reader)
{
	const struct lanes *lanes = reader->watch.lanes;

	/* Pairs with the end of lanes_repair(). */
	reader->common.repairs = smp_load_acquire(&lanes->channel.header->repairs);
	for (u32 lane = 0; lane < lanes->nr_lanes; lane++) {
		struct lanes_track *track = &reader->watch.tracks[lane];
		u64 next = min_t(u64, track->next, READ_ONCE(lanes->table[lane].head));

		reader->common.next_seq -= track->next - next;
		track->next = next;
		reader->cursors[lane].place = (struct lanes_place){ .offset = lanes->block_size };
		reader->cursors[lane].lapped_at = 0;
	}
	reader->strikes = 0;
	reader->leap = 0;
	reader->damaged = false;
	WRITE_ONCE(reader->common.page->next_seq, reader->common.next_seq);
}

void lanes_take_gap(struct channel_reader *common, struct channel_message *message)
{
	struct lanes_reader *reader = lanes_reader_of(common);
	const struct lanes *lanes = reader->watch.lanes;

	for (u32 lane = 0; reader->gaps && lane < lanes->nr_lanes; lane++) {
		if (!reader->cursors[lane].gap)
			continue;
		*message = (struct channel_message){
			.seq = lanes->first_seq + reader->watch.tracks[lane].next,
			.lost = reader->cursors[lane].gap,
			.lane = lane,
		};
		reader->cursors[lane].gap = 0;
		return;
	}
	reader->gaps = false;
}
