/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* A subscriber of a channel with lanes. lanes_read.c has the design. */
#ifndef KARENA_CORE_CHANNEL_LANES_READ_H
#define KARENA_CORE_CHANNEL_LANES_READ_H

#include "lanes.h"

struct lanes_cursor {
	struct lanes_place place; /* of the next message; lost if its offset is the block's size */
	u64 gap; /* messages lost since the last */
	u64 lapped_at; /* the hand when it last found its message gone; 0 if never */
};

/* A lane that has messages left in this round. */
struct lanes_candidate {
	u64 key; /* of its next message, or of one that has been taken or lost since */
	u32 lane;
};

/* For a reader that merges. */
struct lanes_merge {
	channel_clock_fn *clock; /* NULL if it does not */
	s64 clock_offset;
	u64 hold_ns; /* how old a message must be */
	u64 horizon; /* this round's messages are no younger */
	u64 latest; /* the greatest time delivered */
};

/* The reader's arrays follow it in memory. */
struct lanes_reader {
	struct channel_reader common;
	struct lanes_watch watch;
	struct lanes_cursor *cursors; /* by lane */
	struct lanes_candidate *round; /* a heap, with the least key on top */
	u32 nr_round;
	u32 oldest; /* the entry of the ring that the hand was at when the round began */
	u32 strikes; /* times in a row that it has been lapped again */
	u32 leap; /* of the oldest blocks, how many it is about to leave out */
	bool at_heels; /* a writer has published during the last round */
	bool damaged; /* a lane has left the round for that, and no read has said so yet */
	bool gaps; /* some cursor may have one */
	u64 lapped_at; /* the latest of the cursors' */
	struct lanes_merge merge;
};

#define lanes_reader_of(reader) container_of(reader, struct lanes_reader, common)

/* lanes_read.c: as in struct channel_form. */

size_t lanes_reader_bytes(const struct lanes *lanes);
void lanes_reader_init(struct lanes_reader *reader, const struct lanes *lanes,
		       struct karena_subscriber_page *page,
		       const struct karena_channel_subscribe *how, channel_clock_fn *clock);
int lanes_flush(struct channel_reader *reader);

/* lanes_cursor.c */

/* Begin up to @history messages before @lane's head. What has gone already is no loss. */
void lanes_cursor_begin(struct lanes_reader *reader, u32 lane, u64 history);
/*
 * Put @lane's cursor on the next message that is left, and read its prefix. 0; -EAGAIN if there
 * is none before the head that was polled; or -EUCLEAN.
 */
int lanes_cursor_locate(struct lanes_reader *reader, u32 lane, struct lanes_prefix *prefix);
/* After that: give up @lane's messages in the blocks that the reader's leap leaves out. */
void lanes_cursor_leap(struct lanes_reader *reader, u32 lane);
/* Ids start anew after a repair, and junk may have led a cursor past its head. */
void lanes_cursors_start_over(struct lanes_reader *reader);
/* As in struct channel_form. */
void lanes_take_gap(struct channel_reader *reader, struct channel_message *message);

#endif /* KARENA_CORE_CHANNEL_LANES_READ_H */
