// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * A subscriber of a channel with lanes. It keeps a private cursor in each lane, and takes
 * the lanes in turn or merges them by time. lanes.c has the invariants.
 *
 * In each lane, received + lost = next - where it began, and next never passes a head that
 * the watch has seen. A receive takes effect at its last check of a block's id.
 *
 * To merge, it reads the clock, then the heads, and delivers those messages that were older
 * than the hold at that reading, oldest first. A task that publishes A and then B, on whatever
 * CPUs, has committed A before it stamps B. So heads that show a B from before the reading
 * show A too, and A goes first. A message is late only if its own commit came more than the
 * hold after its stamp, and a younger one was delivered in between.
 */
#include "lanes.h"

/* Messages of one lane in a row, while others wait. */
#define TURN 64
/* Polls in one call that may all end in nothing but losses. */
#define MAX_POLLS 1024
/* A time that is this far ahead of the clock is junk, and must not hold up its lane. */
#define FUTURE_NS 1000000000

size_t lanes_reader_bytes(const struct lanes *lanes)
{
	return sizeof(struct lanes_reader) + lanes_watch_bytes(lanes) +
	       lanes->nr_lanes * (sizeof(struct lanes_cursor) + sizeof(struct lanes_candidate));
}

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

/* Leave the cursor's block for a later one. It stays lost if that has nothing to read yet. */
static int move_on(struct lanes_reader *reader, u32 lane)
{
	const struct lanes *lanes = reader->watch.lanes;
	const struct lanes_track *track = &reader->watch.tracks[lane];
	struct lanes_place *place = &reader->cursors[lane].place, first = *place;
	int err = 0;

	place->offset = lanes->block_size;
	if (!lanes_follow(lanes, &first) || first.offset + lanes->prefix > lanes->block_size) {
		first = *place;
		err = lanes_seek(lanes, lane, track->next, track->head, &first);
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

/* Put @lane's cursor on the next message that is left, and read its prefix. */
static int locate(struct lanes_reader *reader, u32 lane, struct lanes_prefix *prefix)
{
	const struct lanes *lanes = reader->watch.lanes;
	const struct lanes_track *track = &reader->watch.tracks[lane];
	const struct lanes_place *place = &reader->cursors[lane].place;

	/* Enough to pass each block, so only a writer that is ahead can use them up. */
	for (u32 tries = lanes->nr_blocks + MAX_POLLS; tries && track->next < track->head;
	     tries--) {
		int err;

		if (lanes_peek(lanes, place, prefix) && lanes_still_there(lanes, place))
			return 0;
		err = move_on(reader, lane);
		if (err)
			return err;
	}
	return -EAGAIN;
}

static __always_inline void deliver(struct lanes_reader *reader, u32 lane,
				    const struct lanes_prefix *prefix, const void *data,
				    struct channel_message *message)
{
	struct lanes_cursor *cursor = &reader->cursors[lane];

	*message = (struct channel_message){
		.data = data,
		.seq = reader->watch.lanes->first_seq + reader->watch.tracks[lane].next++,
		.lost = cursor->gap,
		.time = prefix->time,
		.len = prefix->record.len,
		.publisher = prefix->record.publisher,
		.lane = lane,
	};
	cursor->gap = 0;
	channel_count_received(&reader->common, 1);
}

/* Deliver the message that locate() has found. -EAGAIN if it has gone since. */
static int take(struct lanes_reader *reader, u32 lane, const struct lanes_prefix *prefix,
		void *buffer, size_t room, struct channel_message *message)
{
	const struct lanes *lanes = reader->watch.lanes;
	struct lanes_place *place = &reader->cursors[lane].place, after = *place;
	u32 len = prefix->record.len;

	/* Even if it does not fit: the length may be that of a dead writer's fragment. */
	if (!lanes_copy_out(lanes, &after, len <= room ? buffer : NULL, len)) {
		place->offset = lanes->block_size;
		return -EAGAIN;
	}
	if (len > room) {
		*message = (struct channel_message){ .len = len };
		return -EMSGSIZE;
	}
	*place = after;
	deliver(reader, lane, prefix, buffer, message);
	return 0;
}

/* Ids start anew after a repair, and junk may have led us past a head. */
static noinline void start_over(struct lanes_reader *reader)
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
	}
	WRITE_ONCE(reader->common.page->next_seq, reader->common.next_seq);
}

/* 0 if some lane has messages; else -EAGAIN or -EUCLEAN. */
static __always_inline int poll_lanes(struct lanes_reader *reader)
{
	if (unlikely(READ_ONCE(reader->watch.lanes->channel.header->repairs) !=
		     reader->common.repairs))
		start_over(reader);
	if (lanes_watch_poll(&reader->watch))
		return 0;
	return reader->watch.damaged ? -EUCLEAN : -EAGAIN;
}

/* Give the turn to the next lane that has messages, with a poll after each round. */
static int pass_turn(struct lanes_reader *reader, u32 *polls)
{
	const struct lanes_watch *watch = &reader->watch;

	for (;;) {
		int err;

		while (reader->turn < watch->nr_watched) {
			u32 lane = watch->watched[reader->turn++];
			const struct lanes_track *track = &watch->tracks[lane];

			if (track->next < track->head) {
				reader->lane = lane;
				reader->stop = min_t(u64, track->head, track->next + TURN);
				return 0;
			}
		}
		reader->stop = 0;
		err = ++*polls <= MAX_POLLS ? poll_lanes(reader) : -EAGAIN;
		reader->turn = err ? watch->nr_watched : 0;
		if (err)
			return err;
	}
}

/* The usual case: the next message is whole within the cursor's block. */
static __always_inline bool take_plain(struct lanes_reader *reader, void *buffer, size_t room,
				       struct channel_message *message)
{
	const struct lanes *lanes = reader->watch.lanes;
	struct lanes_place *place = &reader->cursors[reader->lane].place;
	struct lanes_prefix prefix;
	u32 from, end;

	if (unlikely(!lanes_peek(lanes, place, &prefix)))
		return false;
	from = place->offset + lanes->prefix;
	end = ALIGN(from + prefix.record.len, 8U);
	if (unlikely(end > lanes->block_size || prefix.record.len > room))
		return false;
	if (likely(prefix.record.len))
		env_copy_racy(buffer, lanes_bytes(lanes, place->block) + from, prefix.record.len);
	if (!lanes_still_there(lanes, place))
		return false;
	place->offset = end;
	place->count++;
	deliver(reader, reader->lane, &prefix, buffer, message);
	return true;
}

static noinline int take_awkward(struct lanes_reader *reader, void *buffer, size_t room,
				 struct channel_message *message)
{
	struct lanes_prefix prefix;
	int err = locate(reader, reader->lane, &prefix);

	if (!err)
		err = take(reader, reader->lane, &prefix, buffer, room, message);
	/* A lane that is damaged, or losing, must not keep the turn. */
	if (err && err != -EMSGSIZE)
		reader->stop = 0;
	return err;
}

static int read_in_turn(struct channel_reader *common, void *buffer, size_t room,
			struct channel_message *message)
{
	struct lanes_reader *reader = lanes_reader_of(common);
	u32 polls = 0;
	int err;

	do {
		if (reader->watch.tracks[reader->lane].next >= reader->stop) {
			err = pass_turn(reader, &polls);
			if (err)
				return err;
		}
		if (likely(take_plain(reader, buffer, room, message)))
			return 0;
		err = take_awkward(reader, buffer, room, message);
	} while (err == -EAGAIN);
	return err;
}

static void sift_down(struct lanes_merge *merge, u32 at)
{
	struct lanes_candidate *heap = merge->heap, moved = heap[at];

	for (u32 child = 2 * at + 1; child < merge->nr; at = child, child = 2 * at + 1) {
		if (child + 1 < merge->nr && heap[child + 1].time < heap[child].time)
			child++;
		if (moved.time <= heap[child].time)
			break;
		heap[at] = heap[child];
	}
	heap[at] = moved;
}

/* Find @lane's next message, and the @time to sort it by. -EAGAIN if none is old enough. */
static int locate_ripe(struct lanes_reader *reader, u32 lane, struct lanes_prefix *prefix,
		       u64 *time)
{
	const struct lanes_merge *merge = &reader->merge;
	int err = locate(reader, lane, prefix);

	if (err)
		return err;
	*time = prefix->time;
	if (*time <= merge->horizon)
		return 0;
	if (*time - merge->horizon <= merge->hold_ns + FUTURE_NS ||
	    *time <= merge->clock(merge->clock_offset) + FUTURE_NS)
		return -EAGAIN;
	*time = 0;
	return 0;
}

/* Move the horizon, and fill the heap. 0 if it is not empty; else -EAGAIN or -EUCLEAN. */
static int gather(struct lanes_reader *reader)
{
	struct lanes_merge *merge = &reader->merge;
	u64 now = merge->clock(merge->clock_offset);
	int result;

	merge->horizon = now - min_t(u64, now, merge->hold_ns);
	result = poll_lanes(reader);
	if (result)
		return result;
	result = -EAGAIN;
	for (u32 i = 0; i < reader->watch.nr_watched; i++) {
		struct lanes_candidate *candidate = &merge->heap[merge->nr];
		struct lanes_prefix prefix;
		int err;

		candidate->lane = reader->watch.watched[i];
		err = locate_ripe(reader, candidate->lane, &prefix, &candidate->time);
		if (!err)
			merge->nr++;
		else if (err == -EUCLEAN)
			result = err;
	}
	for (u32 at = merge->nr / 2; at--;)
		sift_down(merge, at);
	return merge->nr ? 0 : result;
}

static int read_merged(struct channel_reader *common, void *buffer, size_t room,
		       struct channel_message *message)
{
	struct lanes_reader *reader = lanes_reader_of(common);
	struct lanes_merge *merge = &reader->merge;
	struct lanes_candidate *top = merge->heap;
	u32 polls = 0;

	/* The top's time may be that of a message that has been taken or lost since. */
	for (;;) {
		struct lanes_prefix prefix;
		u64 time;
		int err;

		if (!merge->nr) {
			err = ++polls <= MAX_POLLS ? gather(reader) : -EAGAIN;
			if (err)
				return err;
		}
		if (locate_ripe(reader, top->lane, &prefix, &time)) {
			*top = merge->heap[--merge->nr];
		} else if (time != top->time) {
			top->time = time;
		} else {
			err = take(reader, top->lane, &prefix, buffer, room, message);
			if (err == -EAGAIN)
				continue;
			if (!err) {
				if (time < merge->latest || time != prefix.time)
					message->flags = CHANNEL_MESSAGE_LATE;
				merge->latest = max_t(u64, merge->latest, time);
			}
			return err;
		}
		sift_down(merge, 0);
	}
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

/* Begin up to @history messages before @lane's head. What has gone already is no loss. */
static void begin_lane(struct lanes_reader *reader, u32 lane, u64 history)
{
	struct lanes_track *track = &reader->watch.tracks[lane];
	struct lanes_prefix prefix;

	track->next = track->head - min_t(u64, track->head, history);
	reader->common.next_seq += track->next;
	locate(reader, lane, &prefix);
	reader->cursors[lane].gap = 0;
	reader->common.lost = 0;
}

void lanes_reader_init(struct lanes_reader *reader, const struct lanes *lanes,
		       struct karena_subscriber_page *page,
		       const struct karena_channel_subscribe *how, channel_clock_fn *clock)
{
	struct lanes_watch *watch = &reader->watch;

	*reader = (struct lanes_reader){
		.common.read = how->flags & KARENA_SUBSCRIBE_F_MERGE ? read_merged : read_in_turn,
		.common.page = page,
		.common.next_seq = lanes->first_seq,
		.cursors = (void *)((u8 *)(reader + 1) + lanes_watch_bytes(lanes)),
		.merge.clock = clock,
		.merge.clock_offset = how->clock_offset_ns,
		.merge.hold_ns = lanes_hold_ns(how),
	};
	reader->merge.heap = (void *)(reader->cursors + lanes->nr_lanes);
	lanes_watch_init(watch, lanes, lanes_share_of(how), reader + 1);
	watch->reads = true;
	start_over(reader);
	lanes_watch_poll(watch);
	/* The only place to resume at is the beginning. */
	if (!(how->flags & KARENA_SUBSCRIBE_F_RESUME))
		for (u32 i = 0; i < watch->nr_watched; i++)
			begin_lane(reader, watch->watched[i], how->history);
	reader->turn = watch->nr_watched;
	channel_reader_join(&reader->common, page, how);
}
