// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * The order in which a subscriber reads lanes, and the copying. lanes.c has the invariants.
 *
 * It reads in rounds. A round begins with a poll of the heads, and delivers all messages before
 * those, by a key. That is the age of a message's block, so that the blocks which will be reused
 * first are read first; or in a merge, the message's time. Messages that follow each other in one
 * block are a run. A run is copied and then validated as a whole, so a receive takes effect at
 * that check of the block's id.
 *
 * To merge, it reads the clock, then the heads, and delivers those messages that were older
 * than the hold at that reading. A task that publishes A and then B, on whatever CPUs, has
 * committed A before it stamps B. So heads that show a B from before the reading show A too, and
 * A goes first. A message is late only if its own commit came more than the hold after its stamp,
 * and a younger one was delivered in between.
 *
 * A flush is one round, with no hold.
 *
 * A reader that keeps up with a busy writer would take the head and the latest bytes from the
 * writer's cache at every few messages, and so halve its speed. So if a head has moved even while
 * the reader took a short round, it lets a microsecond or two pass before the next.
 */
#include "lanes_read.h"

/* Rounds in one call that may all end in nothing but losses. */
#define MAX_ROUNDS 1024
/* A time that is this far ahead of the clock is junk, and must not hold up its lane. */
#define FUTURE_NS 1000000000
/* Bytes that are copied at once for a callback: few enough to be in the first cache still. */
#define RUN_BYTES 4096
/* How far ahead in each lane a merge fetches. */
#define MERGE_AHEAD 128
/* Calls of cpu_relax() by a reader at a writer's heels. */
#define HEELS_PAUSE 64

size_t lanes_reader_bytes(const struct lanes *lanes)
{
	return sizeof(struct lanes_reader) + lanes_watch_bytes(lanes) +
	       lanes->nr_lanes * (sizeof(struct lanes_cursor) + sizeof(struct lanes_candidate));
}

static __always_inline void sift_down(struct lanes_reader *reader, u32 at)
{
	struct lanes_candidate *heap = reader->round, moved = heap[at];
	u32 nr = reader->nr_round;

	for (u32 child = 2 * at + 1; child < nr; at = child, child = 2 * at + 1) {
		/* With no branch, which would be mispredicted half of the time. */
		child += heap[child + (child + 1 < nr)].key < heap[child].key;
		if (moved.key <= heap[child].key)
			break;
		heap[at] = heap[child];
	}
	heap[at] = moved;
}

/* Take the top lane out of the round. */
static __always_inline void drop_top(struct lanes_reader *reader)
{
	if (!--reader->nr_round)
		return;
	*reader->round = reader->round[reader->nr_round];
	sift_down(reader, 0);
}

/* How many blocks will be reused before the one at @home. One that a lane holds comes last. */
static u32 age_key(const struct lanes *lanes, u32 home, u32 oldest)
{
	if (home >= lanes->nr_blocks)
		return lanes->nr_blocks;
	return home - oldest + (home < oldest ? lanes->nr_blocks : 0);
}

static u32 home_of(const struct lanes_reader *reader, u32 lane)
{
	return READ_ONCE(reader->watch.lanes->blocks[reader->cursors[lane].place.block].home);
}

static u32 oldest_entry(const struct lanes *lanes)
{
	return READ_ONCE(lanes->control->hand) % lanes->nr_blocks;
}

/* With a hand from before it went into the ring, the youngest block would seem the oldest. */
static bool is_left_out(const struct lanes_reader *reader, u32 lane)
{
	u32 home = home_of(reader, lane);

	/* No test can catch this, because it only spares a block from a loss that is counted. */
	smp_rmb();
	return age_key(reader->watch.lanes, home, oldest_entry(reader->watch.lanes)) < reader->leap;
}

static bool is_from_the_future(const struct lanes_merge *merge, u64 time)
{
	return time - merge->horizon > merge->hold_ns + FUTURE_NS &&
	       time > merge->clock(merge->clock_offset) + FUTURE_NS;
}

/* Find @lane's next message in this round, and its @key. Results as for lanes_cursor_locate(). */
static int locate(struct lanes_reader *reader, u32 lane, struct lanes_prefix *prefix, u64 *key)
{
	const struct lanes_merge *merge = &reader->merge;
	int err = lanes_cursor_locate(reader, lane, prefix);

	if (err) {
		reader->damaged |= err == -EUCLEAN;
		return err;
	}
	if (!merge->clock)
		*key = age_key(reader->watch.lanes, home_of(reader, lane), reader->oldest);
	else if (prefix->time <= merge->horizon)
		*key = prefix->time;
	else if (is_from_the_future(merge, prefix->time))
		*key = 0;
	else
		return -EAGAIN;
	return 0;
}

/* A flush gives up nothing that it could have. */
static bool must_leap(const struct lanes_reader *reader)
{
	return unlikely(reader->leap) && !reader->common.flushing;
}

/* Give each lane of the round its key, after any leap, and make a heap of those that are left. */
static noinline void sort_round(struct lanes_reader *reader)
{
	bool leaps = must_leap(reader);

	if (!reader->merge.clock)
		reader->oldest = oldest_entry(reader->watch.lanes);
	for (u32 i = reader->nr_round; i--;) {
		struct lanes_candidate *candidate = &reader->round[i];
		struct lanes_prefix prefix;
		int err = locate(reader, candidate->lane, &prefix, &candidate->key);

		if (leaps && !err && is_left_out(reader, candidate->lane)) {
			lanes_cursor_leap(reader, candidate->lane);
			err = locate(reader, candidate->lane, &prefix, &candidate->key);
		}
		if (err)
			*candidate = reader->round[--reader->nr_round];
	}
	if (leaps)
		reader->leap = 0;
	for (u32 at = reader->nr_round / 2; at--;)
		sift_down(reader, at);
}

/* 0, -EAGAIN or -EUCLEAN. With 0 the round may be empty, if all that it had is lost or damaged. */
static int begin_round(struct lanes_reader *reader)
{
	const struct karena_channel_header *header = reader->watch.lanes->channel.header;
	struct lanes_watch *watch = &reader->watch;
	struct lanes_merge *merge = &reader->merge;
	u64 lost = reader->common.lost;

	for (u32 i = 0; unlikely(reader->at_heels) && i < HEELS_PAUSE; i++)
		cpu_relax();
	reader->nr_round = 0;
	if (merge->clock) {
		u64 now = merge->clock(merge->clock_offset);

		merge->horizon = now -
				 min_t(u64, now, reader->common.flushing ? 0 : merge->hold_ns);
	}
	if (unlikely(READ_ONCE(header->repairs) != reader->common.repairs))
		lanes_cursors_start_over(reader);
	if (!lanes_watch_poll(watch)) {
		reader->at_heels = false;
		reader->leap = 0;
		return watch->damaged ? -EUCLEAN : -EAGAIN;
	}

	for (u32 i = 0; i < watch->nr_watched; i++) {
		u32 lane = watch->watched[i];

		if (watch->tracks[lane].next < watch->tracks[lane].head)
			reader->round[reader->nr_round++].lane = lane;
	}
	if (reader->nr_round == 1 && !merge->clock && !must_leap(reader))
		return 0;
	sort_round(reader);
	return reader->nr_round || reader->damaged || reader->common.lost != lost ? 0 : -EAGAIN;
}

int lanes_flush(struct channel_reader *common)
{
	struct lanes_reader *reader = lanes_reader_of(common);

	common->flushing = true;
	begin_round(reader);
	return reader->watch.damaged ? -EUCLEAN : 0;
}

/* @lane's cursor has passed @count messages, and is at @offset of the same block or a later one. */
static __always_inline void pass(struct lanes_reader *reader, u32 lane, u32 count, u32 offset)
{
	reader->cursors[lane].place.offset = offset;
	reader->cursors[lane].place.count += count;
	reader->watch.tracks[lane].next += count;
	channel_count_received(&reader->common, count);
}

static __always_inline void describe(struct channel_message *message,
				     const struct lanes_prefix *prefix, u32 lane, u64 seq,
				     const void *data)
{
	channel_describe(message, prefix->record, seq, data);
	message->lane = lane;
	message->time = prefix->time;
}

/* The next @count of @batch are whole, and @lane's cursor has passed them. */
static __always_inline void deliver(struct lanes_reader *reader, u32 lane, u32 count,
				    struct channel_batch *batch, u8 *end)
{
	batch->messages->lost = reader->cursors[lane].gap;
	reader->cursors[lane].gap = 0;
	channel_batch_add(batch, count, end);
}

static __always_inline void mark_if_late(struct lanes_merge *merge, struct channel_message *message)
{
	if (unlikely(message->time < merge->latest))
		message->flags = CHANNEL_MESSAGE_LATE;
	else
		merge->latest = message->time;
}

/* The youngest message that the top lane of a merge may give before another lane's turn. */
static __always_inline u64 turn_ends(const struct lanes_reader *reader)
{
	u64 until = reader->merge.horizon;

	for (u32 child = 1; child < min_t(u32, reader->nr_round, 3); child++)
		until = min_t(u64, until, reader->round[child].key);
	return until;
}

/*
 * Take a run from the top lane, of messages that are whole within its block. False if there is
 * none. @prefix_size and @merges are constants.
 */
static __always_inline bool take_run(struct lanes_reader *reader, struct channel_batch *batch,
				     u32 prefix_size, bool merges)
{
	const struct lanes *lanes = reader->watch.lanes;
	u32 lane = reader->round->lane, size = lanes->block_size, max_size = lanes->max_size;
	const struct lanes_place *place = &reader->cursors[lane].place;
	const struct lanes_track *track = &reader->watch.tracks[lane];
	const u8 *bytes = lanes_bytes(lanes, place->block);
	u64 left = track->head - track->next, seq = lanes->first_seq + track->next;
	u64 until = merges ? turn_ends(reader) : 0, after = 0;
	u32 most = min_t(u64, left, batch->count), offset = place->offset, count;
	struct channel_message *messages = batch->messages;
	u8 *to = batch->buffer, *end = batch->end;

	for (count = 0; count < most && offset + prefix_size <= size; count++) {
		struct lanes_prefix prefix = lanes_load_prefix(bytes + offset, prefix_size);
		u32 len = prefix.record.len, from = offset + prefix_size;

		if (unlikely(len > max_size || len > size - from || len > end - to))
			break;
		if (merges && prefix.time > until) {
			after = prefix.time;
			break;
		}
		channel_copy_out(to, bytes + from, len);
		describe(&messages[count], &prefix, lane, seq + count, to);
		to = channel_past(to, len);
		offset = from + ALIGN(len, 8U);
	}
	/* The CPU would not, if it has many lanes to follow. */
	if (merges)
		prefetch(bytes + offset + MERGE_AHEAD);
	if ((!count && !after) || !lanes_still_there(lanes, place))
		return false;

	if (count) {
		for (u32 i = 0; merges && i < count; i++)
			mark_if_late(&reader->merge, &messages[i]);
		pass(reader, lane, count, offset);
		deliver(reader, lane, count, batch, to);
	}
	if (count == left) {
		drop_top(reader);
		return true;
	}
	if (!after || after > reader->merge.horizon)
		return count;
	reader->round->key = after;
	sift_down(reader, 0);
	return true;
}

/* Deliver the message that locate() has found, in however many blocks. -EAGAIN if it has gone. */
static int take_one(struct lanes_reader *reader, const struct lanes_prefix *prefix,
		    struct channel_batch *batch)
{
	const struct lanes *lanes = reader->watch.lanes;
	u32 lane = reader->round->lane, len = prefix->record.len;
	struct lanes_place *place = &reader->cursors[lane].place, after = *place;
	struct channel_message *message = batch->messages;
	bool fits = len <= batch->end - batch->buffer;

	/* Even if it does not fit: the length may be that of a dead writer's fragment. */
	if (!lanes_copy_out(lanes, &after, fits ? batch->buffer : NULL, len)) {
		place->offset = lanes->block_size;
		return -EAGAIN;
	}
	if (!fits) {
		*message = (struct channel_message){ .len = len };
		return -EMSGSIZE;
	}
	describe(message, prefix, lane, lanes->first_seq + reader->watch.tracks[lane].next,
		 batch->buffer);
	if (reader->merge.clock && prefix->time > reader->merge.horizon)
		message->flags = CHANNEL_MESSAGE_LATE;
	else if (reader->merge.clock)
		mark_if_late(&reader->merge, message);
	place->block = after.block;
	place->id = after.id;
	pass(reader, lane, 1, after.offset);
	deliver(reader, lane, 1, batch, channel_past(batch->buffer, len));
	return 0;
}

/* The top lane has no run. Move it on, down the heap or out of the round. 0 or -EMSGSIZE. */
static noinline int take_step(struct lanes_reader *reader, struct channel_batch *batch)
{
	struct lanes_candidate *top = reader->round;
	struct lanes_prefix prefix;
	u64 key;
	int err = locate(reader, top->lane, &prefix, &key);

	if (must_leap(reader)) {
		/* Within the round, or it might never come to the lanes that are last. */
		sort_round(reader);
	} else if (err) {
		drop_top(reader);
	} else if (key != top->key) {
		top->key = key;
		sift_down(reader, 0);
	} else if (take_one(reader, &prefix, batch) == -EMSGSIZE) {
		return -EMSGSIZE;
	}
	return 0;
}

/* The round has just ended, and its last lane is still at the top. */
static __always_inline void note_heels(struct lanes_reader *reader)
{
	u32 lane = reader->round->lane;

	reader->at_heels = READ_ONCE(reader->watch.lanes->table[lane].head) !=
			   reader->watch.tracks[lane].head;
}

/* Not if it has been repaired since. In a flush, only after all that the other lanes have. */
static noinline bool must_tell_of_damage(struct lanes_reader *reader)
{
	if (READ_ONCE(reader->watch.lanes->channel.header->repairs) != reader->common.repairs &&
	    !reader->common.flushing)
		reader->damaged = false;
	return reader->damaged && !(reader->common.flushing && reader->nr_round);
}

static __always_inline int read_batch(struct channel_reader *common, struct channel_batch *batch,
				      u32 prefix_size, bool merges)
{
	struct lanes_reader *reader = lanes_reader_of(common);
	u32 wanted = batch->count, rounds = 0;
	int err = 0;

	do {
		/* A batch that has messages returns those, and leaves this to the next. */
		if (unlikely(reader->damaged) && must_tell_of_damage(reader)) {
			reader->damaged = batch->count < wanted;
			return -EUCLEAN;
		}
		if (likely(reader->nr_round)) {
			if (!take_run(reader, batch, prefix_size, merges))
				err = take_step(reader, batch);
			else if (!reader->nr_round && (rounds || reader->at_heels))
				note_heels(reader);
			continue;
		}
		/* Each poll takes a cache line from a writer, so one that gave messages will do. */
		if (common->flushing || rounds == MAX_ROUNDS || (rounds && batch->count < wanted))
			return -EAGAIN;
		rounds++;
		err = begin_round(reader);
	} while (!err && channel_batch_has_room(batch));
	return err;
}

static int read_untimed(struct channel_reader *reader, struct channel_batch *batch)
{
	return read_batch(reader, batch, sizeof(struct karena_channel_record), false);
}

static int read_timed(struct channel_reader *reader, struct channel_batch *batch)
{
	return read_batch(reader, batch, sizeof(struct lanes_prefix), false);
}

static int read_merged(struct channel_reader *reader, struct channel_batch *batch)
{
	return read_batch(reader, batch, sizeof(struct lanes_prefix), true);
}

/*
 * Copy up to @room bytes of @lane's block, which may end in the middle of a message or go past the
 * head. Returns how many; 0 if the block has gone.
 */
static u32 copy_run(const struct lanes_reader *reader, u32 lane, u8 *buffer, size_t room)
{
	const struct lanes *lanes = reader->watch.lanes;
	const struct lanes_place *place = &reader->cursors[lane].place;
	const struct lanes_track *track = &reader->watch.tracks[lane];
	u64 left = min_t(u64, track->head - track->next, RUN_BYTES), bytes;
	struct lanes_prefix prefix;

	if (!left || !lanes_peek(lanes, place, &prefix))
		return 0;
	/* A guess, so as not to take cache lines that the writer is filling. */
	bytes = min_t(u64, left * ALIGN(lanes->prefix + prefix.record.len, 8U), RUN_BYTES);
	bytes = min_t(u64, min_t(u64, bytes, room), lanes->block_size - place->offset);
	env_copy_racy(buffer, lanes_bytes(lanes, place->block) + place->offset, bytes);
	return lanes_still_there(lanes, place) ? bytes : 0;
}

static int call_runs(struct channel_reader *common, const struct channel_callback *callback,
		     u8 *buffer, size_t room)
{
	struct lanes_reader *reader = lanes_reader_of(common);
	const struct lanes *lanes = reader->watch.lanes;
	u32 lane = reader->round->lane, prefix_size = lanes->prefix, max_size = lanes->max_size;
	const struct lanes_track *track = &reader->watch.tracks[lane];
	channel_callback_fn *call = callback->call;
	void *arg = callback->arg;
	int result = 0;
	u32 count;

	if (!reader->nr_round || reader->cursors[lane].gap)
		return 0;
	do {
		u8 *at = buffer, *end = buffer + copy_run(reader, lane, buffer, room & ~7UL);
		u32 most = min_t(u64, track->head - track->next, RUN_BYTES);

		for (count = 0; count < most && result >= 0 && end - at >= prefix_size; count++) {
			u32 len = ((const struct karena_channel_record *)at)->len;
			u8 *data = at + prefix_size;

			if (unlikely(len > max_size || len > end - data))
				break;
			at = data + ALIGN(len, 8U);
			result = call(arg, data, len);
		}
		pass(reader, lane, count, reader->cursors[lane].place.offset + (at - buffer));
	} while (count && result >= 0);
	if (track->next == track->head) {
		drop_top(reader);
		if (!reader->nr_round)
			note_heels(reader);
	}
	return result;
}

void lanes_reader_init(struct lanes_reader *reader, const struct lanes *lanes,
		       struct karena_subscriber_page *page,
		       const struct karena_channel_subscribe *how, channel_clock_fn *clock)
{
	struct lanes_watch *watch = &reader->watch;

	*reader = (struct lanes_reader){
		.common.read = lanes_are_timed(lanes) ? read_timed : read_untimed,
		.common.call_runs = call_runs,
		.common.page = page,
		.common.next_seq = lanes->first_seq,
		.cursors = (void *)((u8 *)(reader + 1) + lanes_watch_bytes(lanes)),
	};
	reader->round = (void *)(reader->cursors + lanes->nr_lanes);
	if (how->flags & KARENA_SUBSCRIBE_F_MERGE) {
		reader->common.read = read_merged;
		reader->common.call_runs = NULL;
		reader->merge = (struct lanes_merge){ clock, how->clock_offset_ns,
						      lanes_hold_ns(how) };
	}
	lanes_watch_init(watch, lanes, lanes_share_of(how), reader + 1);
	watch->reads = true;
	lanes_cursors_start_over(reader);
	lanes_watch_poll(watch);
	/* The only place to resume at is the beginning. */
	if (!(how->flags & KARENA_SUBSCRIBE_F_RESUME))
		for (u32 i = 0; i < watch->nr_watched; i++)
			lanes_cursor_begin(reader, watch->watched[i], how->history);
	channel_reader_join(&reader->common, page, how);
}
