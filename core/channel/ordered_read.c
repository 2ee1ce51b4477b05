// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* A subscriber of an ordered channel. ordered.c has the invariants. */
#include "ordered.h"

static void reader_skip(struct ordered_reader *reader, u64 count)
{
	reader->gap += count;
	channel_count_lost(&reader->common, count);
}

static __always_inline void reader_deliver(struct ordered_reader *reader, const void *data,
					   struct karena_channel_record record,
					   struct channel_message *message)
{
	channel_describe(message, record, reader->common.next_seq, data);
	message->lost = reader->gap;
	reader->gap = 0;
	channel_count_received(&reader->common, 1);
}

/* The reader's entry is neither its message nor empty, or there has been a repair. */
static noinline int reader_seek(struct ordered_reader *reader)
{
	const struct ordered *ordered = reader->ordered;
	/* Pairs with the release in ordered_repair(). */
	u64 repairs = smp_load_acquire(&ordered->channel.header->repairs);
	u64 repair_seq = READ_ONCE(ordered->channel.header->repair_seq), head, oldest;

	if (!ordered_find_head(ordered, &head))
		return -EUCLEAN;
	/* The head may be of a later repair. */
	if (READ_ONCE(ordered->channel.header->repairs) != repairs)
		return 0;
	oldest = head - ordered->channel.geometry.config.capacity;
	if (repairs != reader->common.repairs) {
		reader->common.repairs = repairs;
		/* Junk had led it astray, or the repair could not tell how far we had come. */
		if (repair_seq - reader->common.next_seq > KARENA_CHANNEL_COUNT_MAX) {
			reader->common.next_seq = repair_seq;
			WRITE_ONCE(reader->common.page->next_seq, reader->common.next_seq);
		}
		/* The head may have leapt so far that the tags would not tell. */
		if (seq_before(reader->common.next_seq, oldest))
			reader_skip(reader, oldest - reader->common.next_seq);
		return 0;
	}
	if (!seq_before(reader->common.next_seq, oldest))
		return -EUCLEAN;
	reader_skip(reader, oldest - reader->common.next_seq);
	return 0;
}

static __always_inline bool reader_missed_repair(const struct ordered_reader *reader)
{
	return unlikely(READ_ONCE(reader->ordered->channel.header->repairs) !=
			reader->common.repairs);
}

static __always_inline bool has_flushed(const struct ordered_reader *reader)
{
	return unlikely(reader->common.flushing) &&
	       !seq_before(reader->common.next_seq, reader->flush_end);
}

/* 0 with the next message's place; 1 if the reader has moved on instead; or an error. */
static __always_inline int reader_next(struct ordered_reader *reader, struct ordered_location *at)
{
	const struct ordered *ordered = reader->ordered;
	/* Pairs with the CAS in ordered_try_append(). */
	u64 entry = smp_load_acquire(ordered_entry(ordered, reader->common.next_seq));
	s32 laps = ordered_laps(ordered, entry, reader->common.next_seq);

	/* Before any seek, which could find more that is lost for as long as publishers go on. */
	if (has_flushed(reader) && !reader_missed_repair(reader))
		return -EAGAIN;
	if (reader_missed_repair(reader) || unlikely(laps && laps != -1)) {
		int err = reader_seek(reader);

		return err ? err : 1;
	}
	if (unlikely(laps))
		return -EAGAIN;
	if (likely(ordered_locate(ordered, (u32)entry, at)))
		return 0;
	reader_skip(reader, 1);
	return 1;
}

/* Enough to pass a ring of lost messages, so only new messages can use it up. */
static u64 reader_tries(const struct ordered_reader *reader)
{
	return reader->ordered->mask + 1024;
}

static __always_inline bool reader_intact(const struct ordered_reader *reader,
					  const struct ordered_location *at)
{
	/* A repair may turn the floors back. */
	return !seq_before(reader->common.next_seq, READ_ONCE(at->block->floor)) &&
	       !reader_missed_repair(reader);
}

/* After a repair, the number may belong to a new message. */
static void reader_lose(struct ordered_reader *reader)
{
	if (!reader_missed_repair(reader))
		reader_skip(reader, 1);
}

/* Copy the record, and the bytes if they fit. False if the message is gone. */
static __always_inline bool copy_out(const struct ordered_reader *reader,
				     const struct ordered_location *at,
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
	if (likely(record->len <= room))
		channel_copy_out(buffer, (const u8 *)(at->record + 1), record->len);
	/* Pairs with the fence in empty_block(): who sees new bytes sees the new floor. */
	smp_rmb();
	return reader_intact(reader, at);
}

static int ordered_read(struct channel_reader *common, struct channel_batch *batch)
{
	struct ordered_reader *reader = ordered_reader_of(common);

	for (u64 tries = reader_tries(reader); tries; tries--) {
		size_t room = batch->end - batch->buffer;
		struct karena_channel_record record;
		struct ordered_location at;
		int err = reader_next(reader, &at);

		if (err < 0)
			return err;
		if (err)
			continue;

		if (unlikely(!copy_out(reader, &at, &record, batch->buffer, room))) {
			reader_lose(reader);
			continue;
		}
		if (unlikely(record.len > room)) {
			*batch->messages = (struct channel_message){ .len = record.len };
			return -EMSGSIZE;
		}
		reader_deliver(reader, batch->buffer, record, batch->messages);
		channel_batch_add(batch, 1, channel_past(batch->buffer, record.len));
		if (!channel_batch_has_room(batch))
			return 0;
	}
	return -EAGAIN;
}

int ordered_view(struct channel_reader *common, struct channel_message *message)
{
	struct ordered_reader *reader = ordered_reader_of(common);
	int view = channel_unused_view(common);

	if (view < 0)
		return view;
	for (u64 tries = reader_tries(reader); tries; tries--) {
		struct karena_channel_record record;
		struct ordered_location at;
		int err = reader_next(reader, &at);

		if (err < 0)
			return err;
		if (err)
			continue;

		channel_announce_view(common, view, at.block - reader->ordered->blocks + 1);
		/* Pairs with the fence in empty_block(): it sees our word, or we its floor. */
		smp_mb();
		record.len = reader_intact(reader, &at) ? READ_ONCE(at.record->len) : U32_MAX;
		if (likely(record.len <= at.max_len)) {
			record.publisher = READ_ONCE(at.record->publisher);
			reader_deliver(reader, at.record + 1, record, message);
			message->view = view + 1;
			common->held |= 1ULL << view;
			return 0;
		}
		channel_announce_view(common, view, 0);
		reader_lose(reader);
	}
	return -EAGAIN;
}

void ordered_reader_init(struct ordered_reader *reader, const struct ordered *ordered,
			 struct karena_subscriber_page *page,
			 const struct karena_channel_subscribe *how)
{
	*reader = (struct ordered_reader){
		.common = { .read = ordered_read, .next_seq = how->seq, .repairs = how->repairs },
		.ordered = ordered,
	};
	channel_reader_join(&reader->common, page, how);
}
