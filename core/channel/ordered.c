// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Channels: one ring that orders messages, over blocks that hold their bytes.
 * This file has the ring and its readers. channel_block.c fills the blocks, and
 * channel_claim.c decides which to reuse.
 *
 * A lap is a sequence number divided by the ring's capacity, and an entry's tag is its
 * lap, salted. A place is a block and an offset in it. A block's floor is the sequence
 * number before which its messages are gone. A view is a subscriber's word that it is
 * reading a block in place.
 *
 * Invariants
 *
 * 1. Entry (seq mod capacity) holds the lap and place of the latest message with
 *    such a number. The head is the first number not yet written, and only its
 *    entry is one lap behind while its predecessor's is not. There are no holes.
 * 2. The hint and the anchor are past values of the head. The hint may be stored
 *    late, and so be any distance behind. The anchor only rises, at each claim of a
 *    block, which keeps it close enough to give the high bits that a tag lacks.
 * 3. Only a block's owner writes its bytes, and only past its earlier messages. It
 *    starts from the top again only after it has raised the block's floor past all
 *    of them, fenced, and found that no view names the block.
 * 4. Hence a copy of message seq is whole if floor <= seq after the copy, and a view
 *    stays whole if floor <= seq after it was announced; both unless a repair has come
 *    between, which may turn floors back.
 * 5. A publisher holds nothing but blocks whose owner word names it, and a subscriber
 *    nothing but granted views. That is all there is to take back after a death.
 *
 * A copy that races with the reuse of its block B is thrown away:
 *
 *   reader, at message 7            writer
 *   entry 7 names B
 *   B.floor is 0: starts to copy
 *                                   owns B; B.floor = 8; smp_mb()
 *                                   writes new bytes
 *   copies some of them
 *   smp_rmb()
 *   B.floor is 8: counts 7 as lost
 *
 * Linearization
 *
 * A publish takes effect at its CAS on the head's entry, so the order respects real
 * time. A receive takes effect at its check of the floor, and an empty one at its
 * load of the entry.
 *
 * Progress
 *
 * Publishing is lock-free: an attempt fails only because another has succeeded, and
 * after CHANNEL_RETRIES of them the message is dropped. No step waits for anyone. A
 * reader starts over only when it has lost a message, or after a repair. Whatever the
 * shared part holds, every loop ends and every access stays within the region.
 *
 * Tags have 32 bits. A publisher that stops for an exact multiple of 2^32 laps, just
 * before its CAS or its store of the hint, can break the order until a repair. A reader
 * that is just so far behind counts each message as lost until its distance changes.
 */
#include "ordered.h"

/* Further than this from the anchor, tags could be mistaken for those of other laps. */
#define TRUSTED_DISTANCE (1ULL << 30)

/*
 * Only one commit can win each entry, so losers stand aside for a while: without that they
 * all fight for the next, and a slow CPU never gets one. The pause, in units of
 * cpu_relax(), grows with the number of CPUs.
 */
#define PAUSE_MIN 16
#define PAUSE_MAX 256

static s32 laps_at(const struct channel *channel, u64 seq)
{
	/* Acquire: if this entry is written, later loads see those before it written. */
	return channel_laps(channel, smp_load_acquire(channel_entry(channel, seq)), seq);
}

/* From @low, a past head, to one that the head has had during the call. */
static u64 search_head(const struct channel *channel, u64 low)
{
	s32 laps = laps_at(channel, low);
	u64 span = channel->mask, step;

	if (laps < 0)
		return low;
	/* The entry names the latest message in its slot: the head is within a lap of it. */
	low += ((u64)laps << channel->shift) + 1;

	/* It is usually near, so gallop before bisecting. */
	for (step = 1; step <= span; step *= 2) {
		if (laps_at(channel, low + step - 1) < 0) {
			span = step - 1;
			break;
		}
		low += step;
		span -= step;
	}
	while (span) {
		step = span / 2;
		if (laps_at(channel, low + step) < 0) {
			span = step;
		} else {
			low += step + 1;
			span -= step + 1;
		}
	}
	return low;
}

bool channel_find_head(const struct channel *channel, u64 *head)
{
	struct karena_channel_control *control = channel->control;

	for (int tries = 0; tries < 4; tries++) {
		/* Pairs with the CAS of one who saw the ring reach that far. */
		u64 anchor = smp_load_acquire(&control->anchor);
		/* If we see it ahead of the ring, the test below fails. */
		u64 hint = READ_ONCE(control->hint);

		/* A junk hint must not stop the channel, so later tries do without it. */
		*head = search_head(channel,
				    !tries && hint - anchor < TRUSTED_DISTANCE ? hint : anchor);
		/* The second test fails if we were stopped for so long that tags misled us. */
		if (laps_at(channel, *head) >= -1 && laps_at(channel, *head - 1) >= 0 &&
		    READ_ONCE(control->anchor) - anchor < TRUSTED_DISTANCE)
			return true;
	}
	*head = READ_ONCE(control->hint);
	return false;
}

u64 channel_history(const struct channel *channel, u64 head, u64 history)
{
	const struct karena_channel_config *config = &channel->geometry.config;
	u64 kept = min_t(u64, head - config->first_seq, config->capacity);

	return head - min_t(u64, history, kept);
}

int channel_append(const struct channel *channel, u32 place, u64 *seq)
{
	u32 longest = min_t(u32, PAUSE_MIN + channel->geometry.nr_cpus, PAUSE_MAX);
	u32 pause = PAUSE_MIN;

	for (int tries = 0; tries < CHANNEL_RETRIES; tries++) {
		*seq = READ_ONCE(channel->control->hint);
		if (channel_try_append(channel, place, *seq))
			return 0;
		if (!channel_find_head(channel, seq))
			return -EUCLEAN;
		if (channel_try_append(channel, place, *seq))
			return 0;
		for (u32 i = 0; i < pause; i++)
			cpu_relax();
		pause = min_t(u32, 4 * pause, longest);
	}
	return -EAGAIN;
}

int channel_commit_late(struct channel_writer *writer, u32 place)
{
	u64 seq;
	int err = channel_append(writer->channel, place, &seq);

	if (err)
		return err;
	writer->end = seq + 1;
	return channel_must_wake(writer->channel, seq);
}

void channel_reader_init(struct channel_reader *reader, const struct channel *channel,
			 struct karena_subscriber_page *page,
			 const struct karena_channel_subscribe *start)
{
	*reader = (struct channel_reader){
		.channel = channel,
		.page = page,
		.next = start->seq,
		.repairs = start->repairs,
		.granted = start->granted,
	};
	WRITE_ONCE(page->next_seq, start->seq);
}

static void reader_skip(struct channel_reader *reader, u64 count)
{
	reader->next += count;
	reader->gap += count;
	reader->lost += count;
	WRITE_ONCE(reader->page->lost, reader->lost);
	WRITE_ONCE(reader->page->next_seq, reader->next);
}

static __always_inline void reader_deliver(struct channel_reader *reader,
					   struct channel_message *message)
{
	message->seq = reader->next;
	message->lost = reader->gap;
	reader->gap = 0;
	WRITE_ONCE(reader->page->received, ++reader->received);
	WRITE_ONCE(reader->page->next_seq, ++reader->next);
}

/* The reader's entry is neither its message nor empty, or there has been a repair. */
static noinline int reader_seek(struct channel_reader *reader)
{
	const struct channel *channel = reader->channel;
	/* Pairs with the release in channel_repair(). */
	u64 repairs = smp_load_acquire(&channel->header->repairs);
	u64 repair_seq = READ_ONCE(channel->header->repair_seq), head, oldest;

	if (!channel_find_head(channel, &head))
		return -EUCLEAN;
	/* The head may be of a later repair. */
	if (READ_ONCE(channel->header->repairs) != repairs)
		return 0;
	oldest = head - channel->geometry.config.capacity;
	if (repairs != reader->repairs) {
		reader->repairs = repairs;
		/* Junk had led it astray, or the repair could not tell how far we had come. */
		if (repair_seq - reader->next > CHANNEL_COUNT_MAX) {
			reader->next = repair_seq;
			WRITE_ONCE(reader->page->next_seq, reader->next);
		}
		/* The head may have leapt so far that the tags would not tell. */
		if (seq_before(reader->next, oldest))
			reader_skip(reader, oldest - reader->next);
		return 0;
	}
	if (!seq_before(reader->next, oldest))
		return -EUCLEAN;
	reader_skip(reader, oldest - reader->next);
	return 0;
}

static __always_inline bool reader_missed_repair(const struct channel_reader *reader)
{
	return unlikely(READ_ONCE(reader->channel->header->repairs) != reader->repairs);
}

/* 0 with the next message's place; 1 if the reader has moved on instead; or an error. */
static __always_inline int reader_next(struct channel_reader *reader, struct channel_location *at)
{
	const struct channel *channel = reader->channel;
	/* Pairs with the CAS in channel_try_append(). */
	u64 entry = smp_load_acquire(channel_entry(channel, reader->next));
	s32 laps = channel_laps(channel, entry, reader->next);

	if (reader_missed_repair(reader) || unlikely(laps && laps != -1)) {
		int err = reader_seek(reader);

		return err ? err : 1;
	}
	if (unlikely(laps))
		return -EAGAIN;
	if (likely(channel_locate(channel, (u32)entry, at)))
		return 0;
	reader_skip(reader, 1);
	return 1;
}

/* Enough to pass a ring of lost messages, so only new messages can use it up. */
static u64 reader_tries(const struct channel_reader *reader)
{
	return reader->channel->mask + 1024;
}

static __always_inline bool reader_intact(const struct channel_reader *reader,
					  const struct channel_location *at)
{
	/* A repair may turn the floors back. */
	return !seq_before(reader->next, READ_ONCE(at->block->floor)) &&
	       !reader_missed_repair(reader);
}

/* After a repair, the number may belong to a new message. */
static void reader_lose(struct channel_reader *reader)
{
	if (!reader_missed_repair(reader))
		reader_skip(reader, 1);
}

/* Copy the record, and the bytes if they fit. False if the message is gone. */
static __always_inline bool copy_out(const struct channel_reader *reader,
				     const struct channel_location *at,
				     struct karena_channel_record *record, void *buffer,
				     size_t room)
{
	/* This only spares a slow reader the copy. */
	if (unlikely(!reader_intact(reader, at)))
		return false;
	env_copy_racy(record, at->record, sizeof(*record));
	/*
	 * The length that is checked must be the one that is used. No test can catch this,
	 * because it binds only the compiler.
	 */
	barrier();
	if (unlikely(record->len > at->max_len))
		return false;
	if (likely(record->len && record->len <= room))
		env_copy_racy(buffer, at->record + 1, record->len);
	/* Pairs with the fence in empty_block(): who sees new bytes sees the new floor. */
	smp_rmb();
	return reader_intact(reader, at);
}

int channel_read(struct channel_reader *reader, void *buffer, size_t room,
		 struct channel_message *message)
{
	for (u64 tries = reader_tries(reader); tries; tries--) {
		struct karena_channel_record record;
		struct channel_location at;
		int err = reader_next(reader, &at);

		if (err < 0)
			return err;
		if (err)
			continue;

		if (unlikely(!copy_out(reader, &at, &record, buffer, room))) {
			reader_lose(reader);
			continue;
		}

		message->data = buffer;
		message->len = record.len;
		message->publisher = record.publisher;
		if (unlikely(record.len > room))
			return -EMSGSIZE;
		reader_deliver(reader, message);
		return 0;
	}
	return -EAGAIN;
}

static void announce(struct channel_reader *reader, u32 view, u32 value)
{
	/* Our reads of the last block come before its reuse; pairs with viewed_block(). */
	smp_store_release(&reader->page->views[view], value);
}

int channel_view(struct channel_reader *reader, struct channel_message *message)
{
	u64 unused = reader->granted & ~reader->held;
	u32 view;

	if (!unused)
		return -ENOBUFS;
	view = __builtin_ctzll(unused);

	for (u64 tries = reader_tries(reader); tries; tries--) {
		struct channel_location at;
		int err = reader_next(reader, &at);

		if (err < 0)
			return err;
		if (err)
			continue;

		announce(reader, view, at.block - reader->channel->blocks + 1);
		/* Pairs with the fence in empty_block(): it sees our word, or we its floor. */
		smp_mb();
		message->len = reader_intact(reader, &at) ? READ_ONCE(at.record->len) : U32_MAX;
		if (likely(message->len <= at.max_len)) {
			message->data = at.record + 1;
			message->publisher = READ_ONCE(at.record->publisher);
			message->view = view;
			reader->held |= 1ULL << view;
			reader_deliver(reader, message);
			return 0;
		}
		announce(reader, view, 0);
		reader_lose(reader);
	}
	return -EAGAIN;
}

int channel_release(struct channel_reader *reader, u32 view)
{
	if (view >= KARENA_CHANNEL_MAX_VIEWS || !(reader->held >> view & 1))
		return -EINVAL;
	reader->held &= ~(1ULL << view);
	announce(reader, view, 0);
	return 0;
}
