/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * What channels of both forms have: a header, a page for each subscriber, a slot for each
 * publishing process, and a shared part. A form's own structures begin with those of this file.
 * form.h has the table through which all but the hot paths reach a form.
 */
#ifndef KARENA_CORE_CHANNEL_COMMON_H
#define KARENA_CORE_CHANNEL_COMMON_H

#include <karena/channel_abi.h>

#include "core/env.h"

/* One address space's private, trusted view of a region. Constant once attached. */
struct channel {
	struct karena_channel_geometry geometry;
	const struct channel_form *form;
	u8 *shared;
	struct karena_channel_header *header; /* last, beside what a form's hot paths read */
};

/* One who publishes: a process's publisher, or one level of nesting on a CPU. */
struct channel_writer {
	u8 *data; /* of the latest reservation */
	u32 reserved; /* its size */
	u32 id; /* signs its messages; 0 on a CPU */
};

/* Laid out as the library's struct karena_message, which describes the fields. */
struct channel_message {
	const void *data;
	u64 seq;
	u64 lost;
	u32 len;
	u32 publisher;
	u32 view; /* 1 plus the index of its view; 0 for a copy */
	u16 lane;
	u16 flags;
	u64 time;
};

/* In a merge: a younger message has been delivered already. */
#define CHANNEL_MESSAGE_LATE (1U << 0)

/* What is left of the caller's room for messages. Each begins at a multiple of 8 in the buffer. */
struct channel_batch {
	u8 *buffer;
	u8 *end;
	struct channel_message *messages;
	u32 count;
};

/* As the library's karena_sample_fn. */
typedef int channel_callback_fn(void *arg, void *data, size_t len);

struct channel_callback {
	channel_callback_fn *call;
	void *arg;
};

/* A subscriber's private state. Its page has a copy of the counts. */
struct channel_reader {
	/*
	 * Add messages to @batch, which has room. Returns why it stopped short, or else 0:
	 * -EAGAIN, -EUCLEAN, or -EMSGSIZE with only the length in the next of the messages.
	 */
	int (*read)(struct channel_reader *reader, struct channel_batch *batch);
	/*
	 * After a read: pass to @callback whatever can come next at little cost and with no
	 * loss, by way of @buffer. Stops if that returns less than 0, and returns its last result.
	 * NULL if nothing is cheaper than a read.
	 */
	int (*call_runs)(struct channel_reader *reader, const struct channel_callback *callback,
			 u8 *buffer, size_t room);
	bool flushing; /* reads end where the latest flush has said */
	struct karena_subscriber_page *page;
	u64 next_seq; /* with lanes: first_seq plus its count in each */
	u64 received;
	u64 lost;
	u64 repairs;
	u64 granted; /* a bit for each view */
	u64 held;
};

/* The clock of messages' times, given the module's clock_offset_ns. */
typedef u64 channel_clock_fn(s64 offset);

/* @front is where the region's start is mapped, and @shared its shared part. */
void channel_attach(struct channel *channel, const struct karena_channel_geometry *geometry,
		    void *front, void *shared);
/* Fill in what the header says of the layout. */
void channel_format_header(const struct channel *channel);

/* The next three are the module's, and the caller runs one at a time. */

/* Give @count views to subscriber @slot. A bit for each, or 0 if there are too few. */
u64 channel_grant(const struct channel *channel, u32 slot, u32 count);
/* The subscriber has gone: take its views back and clear its page. */
void channel_revoke(const struct channel *channel, u32 slot);
/* Once only. */
void channel_set_schema(const struct channel *channel, const struct karena_schema *schema);

/* If so, the header's schema can be read, and all that was written before it was set. */
static inline bool channel_has_schema(const struct channel *channel)
{
	/* Pairs with channel_set_schema(). */
	return smp_load_acquire(&channel->header->has_schema);
}

/* For the module, at any time. */
static inline void channel_set_unlinked(const struct channel *channel)
{
	/* Pairs with channel_is_unlinked(). */
	smp_store_release(&channel->header->unlinked, 1);
}

/* If so, a read then finds all that the one who unlinked it had published. */
static inline bool channel_is_unlinked(const struct channel *channel)
{
	/* Pairs with channel_set_unlinked(). */
	return smp_load_acquire(&channel->header->unlinked);
}

/* Take up @page, and the views that @how grants. The counts stay. */
void channel_reader_join(struct channel_reader *reader, struct karena_subscriber_page *page,
			 const struct karena_channel_subscribe *how);
/* @view is as in a message. 0, or -EINVAL if it is not held. */
int channel_release(struct channel_reader *reader, u32 view);

/* Up to @count messages, and at least one. Returns how many, or an error as for a reader's read. */
static __always_inline int channel_read_batch(struct channel_reader *reader, void *buffer,
					      size_t room, struct channel_message *messages,
					      u32 count)
{
	/* A caller may say SIZE_MAX, and the end must not wrap. */
	u8 *end = (u8 *)((unsigned long)buffer + min_t(size_t, room, U32_MAX));
	struct channel_batch batch = { buffer, end, messages, count };
	int err = reader->read(reader, &batch);

	/* Whatever stops a batch will stop the next one too, and be reported there. */
	return likely(batch.count < count) ? (int)(count - batch.count) : err;
}

/* The same for one message. 0 or an error. */
static __always_inline int channel_read(struct channel_reader *reader, void *buffer, size_t room,
					struct channel_message *message)
{
	return min_t(int, channel_read_batch(reader, buffer, room, message, 1), 0);
}

/* Field by field: compilers build a literal on the stack, and reading it back from there stalls. */
static __always_inline void channel_describe(struct channel_message *message,
					     struct karena_channel_record record, u64 seq,
					     const void *data)
{
	message->data = data;
	message->seq = seq;
	message->lost = 0;
	message->len = record.len;
	message->publisher = record.publisher;
	message->view = 0;
	message->lane = 0;
	message->flags = 0;
	message->time = 0;
}

/* Where the next message goes after @len bytes at @data, which is NULL if there is no room at all. */
static __always_inline u8 *channel_past(u8 *data, u32 len)
{
	return (u8 *)((unsigned long)data + ALIGN(len, 8U));
}

/* @count messages have been filled in, and their bytes and padding go up to @end. */
static __always_inline void channel_batch_add(struct channel_batch *batch, u32 count, u8 *end)
{
	batch->buffer = end;
	batch->messages += count;
	batch->count -= count;
}

static __always_inline bool channel_batch_has_room(const struct channel_batch *batch)
{
	return batch->count && batch->buffer <= batch->end;
}

/* env_copy_racy(), but the usual lengths take no call: they go from both ends, and may overlap. */
static __always_inline void channel_copy_out(u8 *to, const u8 *from, u32 len)
{
	if (likely(len >= 32 && len <= 64)) {
		env_copy_racy(to, from, 32);
		env_copy_racy(to + len - 32, from + len - 32, 32);
	} else if (len >= 16 && len < 32) {
		env_copy_racy(to, from, 16);
		env_copy_racy(to + len - 16, from + len - 16, 16);
	} else if (len) {
		env_copy_racy(to, from, len);
	}
}

/* The index of a view that is granted and not held, or -ENOBUFS. */
static inline int channel_unused_view(const struct channel_reader *reader)
{
	u64 unused = reader->granted & ~reader->held;

	return unused ? (int)__ffs(unused) : -ENOBUFS;
}

/* Put 0, or 1 plus the number of a block, in the page's view @index. */
static inline void channel_announce_view(struct channel_reader *reader, u32 index, u32 value)
{
	/* Our reads of the last block come before its reuse; pairs with viewed_block(). */
	smp_store_release(&reader->page->views[index], value);
}

static __always_inline void channel_count_received(struct channel_reader *reader, u64 count)
{
	reader->received += count;
	reader->next_seq += count;
	WRITE_ONCE(reader->page->received, reader->received);
	WRITE_ONCE(reader->page->next_seq, reader->next_seq);
}

static inline void channel_count_lost(struct channel_reader *reader, u64 count)
{
	reader->lost += count;
	reader->next_seq += count;
	WRITE_ONCE(reader->page->next_seq, reader->next_seq);
	/*
	 * After the cursor, or the statistics could count the gap twice. No test can catch this,
	 * because they are the module's, and not in the model.
	 */
	smp_store_release(&reader->page->lost, reader->lost);
}

/* @offset is in the region, and within its shared part. */
static inline void *channel_shared(const struct channel *channel, u64 offset)
{
	return channel->shared + (offset - channel->geometry.shared_offset);
}

static inline struct karena_publisher_slot *channel_slot(const struct channel *channel, u32 slot)
{
	struct karena_publisher_slot *slots;

	slots = channel_shared(channel, channel->geometry.publishers_offset);
	return slots + slot;
}

static inline u64 channel_page_offset(const struct karena_channel_geometry *geometry, u32 slot)
{
	return geometry->subscribers_offset + (u64)slot * geometry->page_size;
}

static inline struct karena_subscriber_page *channel_page(const struct channel *channel, u32 slot)
{
	return (void *)((u8 *)channel->header + channel_page_offset(&channel->geometry, slot));
}

static __always_inline u32 channel_record_size(u32 len)
{
	return ALIGN(len + (u32)sizeof(struct karena_channel_record), 8U);
}

static __always_inline void channel_sign(const struct channel_writer *writer, void *record, u32 len)
{
	/* In the kernel the id is known to be 0, which saves a load. */
	union {
		struct karena_channel_record fields;
		u64 word; /* one store, where the fields would be two */
	} sign = { { len, ENV_MORTAL ? writer->id : 0 } };

	*(u64 *)record = sign.word;
}

static inline enum karena_drop channel_drop_cause(int err)
{
	switch (err) {
	case -EMSGSIZE:
		return KARENA_DROP_TOO_LARGE;
	case -ENOMEM:
		return KARENA_DROP_NO_BLOCK;
	case -EBUSY:
		return KARENA_DROP_NESTING;
	case -EAGAIN:
		return KARENA_DROP_CONTENTION;
	default:
		return KARENA_DROP_DAMAGED;
	}
}

static inline void channel_conclude(struct karena_channel_health *health)
{
	health->healthy = !(health->bad_control | health->bad_entries | health->bad_messages |
			    health->bad_blocks | health->leaked_blocks);
}

#endif /* KARENA_CORE_CHANNEL_COMMON_H */
