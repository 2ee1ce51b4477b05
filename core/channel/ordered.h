/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Ordered channels: the interface, and the writers' fast path. ordered.c has the protocol. */
#ifndef KARENA_CORE_CHANNEL_ORDERED_H
#define KARENA_CORE_CHANNEL_ORDERED_H

#include "common.h"

/* Short names for the format of a ring entry, which channel_abi.h describes. */
#define ORDERED_OFFSET_BITS KARENA_CHANNEL_OFFSET_BITS
#define ORDERED_NOWHERE KARENA_CHANNEL_NOWHERE

/* Attempts at a commit or a claim. Tests get the kernel's limit, which is the lower. */
#ifdef KARENA_TEST_HOOK
#define ORDERED_RETRIES ENV_KERNEL_RETRIES
#else
#define ORDERED_RETRIES ENV_RETRIES
#endif

/* Values of a block's owner word, unlike what a stray store is likely to leave. */
#define ORDERED_OWNER_PROCESS(slot) (0x6b70000000000000ULL + (slot))
#define ORDERED_OWNER_CPU(context) (0x6b63000000000000ULL + (context))

struct ordered {
	struct channel channel;
	u64 *ring;
	u64 mask;
	u32 shift;
	u32 small_max; /* the longest message of the first tier */
	struct karena_channel_control *control;
	struct karena_channel_block *blocks;
};

struct ordered_writer {
	struct channel_writer common;
	const struct ordered *ordered;
	u32 large; /* the open reservation's block, if that is not the small one; else 0 */

	/* The small block that it is filling. */
	struct karena_channel_block *block;
	u8 *next;
	u32 place;
	u32 room; /* bytes left; 0 while it owns none */
	u64 end;
	enum {
		ORDERED_BLOCK_NONE,
		ORDERED_BLOCK_OWNED,
		ORDERED_BLOCK_PARKED
	} state;

	u64 owner;
	struct karena_publisher_slot *slot; /* NULL in the kernel */
};

struct ordered_reader {
	struct channel_reader common;
	const struct ordered *ordered;
	u64 gap; /* lost since the last message */
	u64 flush_end; /* the head at the latest flush */
};

#define ordered_reader_of(reader) container_of(reader, struct ordered_reader, common)

/* What only the module knows, and a check needs. */
struct ordered_truth {
	const u64 *publishers; /* a bit for each slot in use */
	u64 past_head; /* the head has been here */
};

/* ordered_plan.c and ordered_layout.c: as in struct channel_form. */

const char *ordered_plan(struct karena_channel_geometry *geometry);
void ordered_attach(struct ordered *ordered, const struct karena_channel_geometry *geometry,
		    void *front, void *shared);
void ordered_format(const struct ordered *ordered);

/* ordered.c */

/* The sequence number of the next message. False if the ring is damaged: then it is a guess. */
bool ordered_find_head(const struct ordered *ordered, u64 *head);
/* Where a subscriber that asks for @history messages begins. */
u64 ordered_history(const struct ordered *ordered, u64 head, u64 history);
/* Make the message at @place the next, wherever the head is. */
int ordered_append(const struct ordered *ordered, u32 place, u64 *seq);
/* The same for a small message, with results as for ordered_commit(). */
int ordered_commit_late(struct ordered_writer *writer, u32 place);
/* For the module: as the ask of struct channel_form, which never has a doubt. */
u64 ordered_ask(const struct ordered *ordered, u64 seq);

/* ordered_read.c */

/* @how is as the module has filled it in. */
void ordered_reader_init(struct ordered_reader *reader, const struct ordered *ordered,
			 struct karena_subscriber_page *page,
			 const struct karena_channel_subscribe *how);
/* 0, -EAGAIN, -EUCLEAN or -ENOBUFS. */
int ordered_view(struct channel_reader *reader, struct channel_message *message);

/* ordered_claim.c */

/* Own an empty block of @tier that nobody views. Its number, -ENOMEM, -EAGAIN or -EUCLEAN. */
int ordered_block_claim(const struct ordered *ordered, u32 tier, u64 owner);
/* Own @block again, if it is free and has had no message since its end's low half was @end. */
bool ordered_block_regain(struct karena_channel_block *block, u64 owner, u32 end);
/* Free a block whose messages are all before @end, and if it is @filled, count it. */
void ordered_block_free(const struct ordered *ordered, u32 number, u64 owner, u64 end, bool filled);
/* Free a block to which @owner has added no message. */
void ordered_block_disown(struct karena_channel_block *block, u64 owner);
/* The same for one that it has just claimed. */
void ordered_block_return(const struct ordered *ordered, u32 number, u64 owner);

/* ordered_block.c */

/* For a process; @id signs its messages, and @resume_end is from ordered_reap(). */
void ordered_writer_init(struct ordered_writer *writer, const struct ordered *ordered, u32 slot,
			 u32 id, u64 resume_end);
void ordered_writer_init_cpu(struct ordered_writer *writer, const struct ordered *ordered,
			     u32 context);
/* Free the small block, but go on with it later if nobody has taken it by then. */
void ordered_writer_park(struct ordered_writer *writer);
int ordered_reserve_slow(struct ordered_writer *writer, size_t size);
int ordered_commit_slow(struct ordered_writer *writer, size_t len);
void ordered_discard(struct ordered_writer *writer);
/* For the module: a publisher has gone. Free its blocks, and update its slot's @resume_end. */
void ordered_reap(const struct ordered *ordered, u32 slot, u64 *resume_end);

/* ordered_check.c: these take time in proportion to the channel's size. */

/* Fill in the counts of messages and blocks. */
void ordered_census(const struct ordered *ordered, const struct ordered_truth *truth,
		    struct karena_channel_stats *stats);
/* If it is healthy, this advances @truth's past head. */
void ordered_diagnose(const struct ordered *ordered, struct ordered_truth *truth,
		      struct karena_channel_health *health);
/* Forget all messages and rebuild the rest. Publishers and subscribers may be running. */
void ordered_repair(const struct ordered *ordered, struct ordered_truth *truth);

static inline u64 ordered_head(const struct ordered *ordered)
{
	u64 head;

	ordered_find_head(ordered, &head);
	return head;
}

static __always_inline u64 *ordered_entry(const struct ordered *ordered, u64 seq)
{
	return &ordered->ring[seq & ordered->mask];
}

static __always_inline u32 ordered_tag(const struct ordered *ordered, u64 seq)
{
	return (u32)(seq >> ordered->shift) + KARENA_CHANNEL_TAG_SALT;
}

static __always_inline u64 ordered_make_entry(const struct ordered *ordered, u64 seq, u32 place)
{
	return (u64)ordered_tag(ordered, seq) << 32 | place;
}

/* How many laps @entry is ahead of message @seq: 0 if it is that message, -1 just before. */
static __always_inline s32 ordered_laps(const struct ordered *ordered, u64 entry, u64 seq)
{
	return (u32)(entry >> 32) - ordered_tag(ordered, seq);
}

/* The tier of block @number, which must exist. */
static __always_inline const struct karena_channel_tier *ordered_tier_of(
	const struct ordered *ordered, u32 number)
{
	const struct karena_channel_tier *tiers = ordered->channel.geometry.tiers;
	u32 i = 0;

	while (unlikely(number - tiers[i].first_block >= tiers[i].nr_blocks))
		i++;
	return &tiers[array_index_nospec(i, KARENA_CHANNEL_MAX_TIERS)];
}

static inline u8 *ordered_block_bytes(const struct ordered *ordered,
				      const struct karena_channel_tier *tier, u32 number)
{
	return channel_shared(&ordered->channel,
			      tier->offset + (u64)(number - tier->first_block) * tier->block_size);
}

/* Where a place is. Nothing that the message's bytes say can take a reader past @max_len. */
struct ordered_location {
	struct karena_channel_block *block;
	struct karena_channel_record *record;
	u32 max_len;
};

/* False if @place is not in any block. */
static __always_inline bool ordered_locate(const struct ordered *ordered, u32 place,
					   struct ordered_location *at)
{
	u32 offset = place % (1 << ORDERED_OFFSET_BITS) * 8, number = place >> ORDERED_OFFSET_BITS;
	const struct karena_channel_tier *tier;
	u32 index;

	if (unlikely(number >= ordered->channel.geometry.nr_blocks))
		return false;
	tier = ordered_tier_of(ordered, number);
	if (unlikely(offset >= tier->block_size))
		return false;
	index = array_index_nospec(number - tier->first_block, tier->nr_blocks);
	offset = array_index_nospec(offset, tier->block_size);

	at->block = &ordered->blocks[tier->first_block + index];
	at->record = channel_shared(&ordered->channel,
				    tier->offset + (u64)index * tier->block_size + offset);
	at->max_len = min_t(u32, tier->max_size, tier->block_size - offset - sizeof(*at->record));
	return true;
}

/* Make the message at @place number @seq, if that is the head. */
static __always_inline bool ordered_try_append(const struct ordered *ordered, u32 place, u64 seq)
{
	u64 tag = ordered_tag(ordered, seq), *entry = ordered_entry(ordered, seq), old;

	/* A reader polls this line. Have it on its way while the message's stores drain. */
	prefetchw(entry);
	old = READ_ONCE(*entry);
	if (unlikely((u32)((old >> 32) + 1) != tag))
		return false;
	/* Releases the message's bytes to the acquire in reader_next(). */
	if (unlikely(!try_cmpxchg(entry, &old, tag << 32 | place)))
		return false;
	/* The CAS is a full barrier, so the entries before the hint are written before it. */
	WRITE_ONCE(ordered->control->hint, seq + 1);
	return true;
}

/* After the commit of @seq, whose CAS pairs with the fence that follows arming. */
static __always_inline bool ordered_must_wake(const struct ordered *ordered, u64 seq)
{
	const struct karena_channel_header *header = ordered->channel.header;

	return unlikely(READ_ONCE(header->waiting)) &&
	       !seq_before(seq, READ_ONCE(header->wake_seq));
}

/* For a @size that is known to be small. */
static __always_inline bool ordered_small_has_room(const struct ordered_writer *writer, u32 size)
{
	/* Only a repair, or a scribble, takes a block from its owner. */
	return likely(channel_record_size(size) <= writer->room) &&
	       likely(READ_ONCE(writer->block->owner) == writer->owner);
}

static __always_inline bool ordered_small_fits(const struct ordered_writer *writer, size_t size)
{
	return likely(size <= writer->ordered->small_max) && ordered_small_has_room(writer, size);
}

/* Move past a message of @len bytes at the small block's next place. Returns that place. */
static __always_inline u32 ordered_small_take(struct ordered_writer *writer, u32 len)
{
	u32 place = writer->place, size = channel_record_size(len);

	channel_sign(&writer->common, writer->next, len);
	writer->next += size;
	writer->room -= size;
	writer->place = place + size / 8;
	/* Before the commit, so that no successor of a dead writer overwrites the message. */
	if (ENV_MORTAL && writer->slot)
		WRITE_ONCE(writer->slot->next, writer->place);
	return place;
}

/* Commit that message at the hint. If this fails, ordered_commit_late() must follow. */
static __always_inline bool ordered_commit_at_hint(struct ordered_writer *writer, u32 place,
						   u64 *seq)
{
	const struct ordered *ordered = writer->ordered;

	*seq = READ_ONCE(ordered->control->hint);
	if (unlikely(!ordered_try_append(ordered, place, *seq)))
		return false;
	writer->end = *seq + 1;
	return true;
}

/* Publish the @len bytes that stand at the small block's next place. */
static __always_inline int ordered_commit_small(struct ordered_writer *writer, u32 len)
{
	u32 place = ordered_small_take(writer, len);
	u64 seq;

	if (likely(ordered_commit_at_hint(writer, place, &seq)))
		return ordered_must_wake(writer->ordered, seq);
	return ordered_commit_late(writer, place);
}

static __always_inline void ordered_reserve_small(struct ordered_writer *writer, u32 size)
{
	writer->common.data = writer->next + sizeof(struct karena_channel_record);
	writer->common.reserved = size;
}

/* Open a reservation; a writer has one at a time. 0, -EMSGSIZE, -ENOMEM or -EAGAIN. */
static __always_inline int ordered_reserve(struct ordered_writer *writer, size_t size)
{
	if (unlikely(!ordered_small_fits(writer, size)))
		return ordered_reserve_slow(writer, size);
	ordered_reserve_small(writer, size);
	return 0;
}

static __always_inline bool ordered_commit_is_small(const struct ordered_writer *writer, size_t len)
{
	return likely(!writer->large) && likely(len <= writer->common.reserved);
}

/*
 * Publish the reservation, which ends either way. Returns 0; 1 if the caller must
 * also have sleepers woken; or -EMSGSIZE, -EAGAIN or -EUCLEAN.
 */
static __always_inline int ordered_commit(struct ordered_writer *writer, size_t len)
{
	if (!ordered_commit_is_small(writer, len))
		return ordered_commit_slow(writer, len);
	return ordered_commit_small(writer, len);
}

/* Reserve, copy and commit. */
static __always_inline int ordered_publish(struct ordered_writer *writer, const void *data,
					   size_t len)
{
	int err = ordered_reserve(writer, len);

	if (unlikely(err))
		return err;
	if (likely(len))
		memcpy(writer->common.data, data, len);
	return ordered_commit(writer, len);
}

#endif /* KARENA_CORE_CHANNEL_ORDERED_H */
