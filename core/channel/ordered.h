/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Channels: the interface, and the publishers' fast path. channel.c has the protocol. */
#ifndef KARENA_CORE_CHANNEL_H
#define KARENA_CORE_CHANNEL_H

#include <karena/channel_abi.h>

#include "core/env.h"

/* Short names for the format of a ring entry, which channel_abi.h describes. */
#define CHANNEL_OFFSET_BITS KARENA_CHANNEL_OFFSET_BITS
#define CHANNEL_NOWHERE KARENA_CHANNEL_NOWHERE
#define CHANNEL_COUNT_MAX KARENA_CHANNEL_COUNT_MAX

/* Attempts at a commit or a claim. Tests get the kernel's limit, which is the lower. */
#ifdef KARENA_TEST_HOOK
#define CHANNEL_RETRIES ENV_KERNEL_RETRIES
#else
#define CHANNEL_RETRIES ENV_RETRIES
#endif

/* Values of a block's owner word, unlike what a stray store is likely to leave. */
#define CHANNEL_OWNER_PROCESS(slot) (0x6b70000000000000ULL + (slot))
#define CHANNEL_OWNER_CPU(context) (0x6b63000000000000ULL + (context))

/* One address space's private, trusted view of a region. Constant once attached. */
struct channel {
	u64 *ring;
	u64 mask;
	u32 shift;
	u32 small_max; /* the longest message of the first tier */
	struct karena_channel_control *control;
	struct karena_channel_header *header;
	struct karena_channel_block *blocks;
	struct karena_channel_geometry geometry;
};

/* One publishing context: a process's publisher, or one level of nesting on a CPU. */
struct channel_writer {
	const struct channel *channel;
	struct karena_channel_record *record; /* of the open reservation */
	u32 reserved; /* its size */
	u32 large; /* its block, if that is not the small one; else 0 */

	/* The small block that it is filling. */
	struct karena_channel_block *block;
	u8 *next;
	u32 place;
	u32 room; /* bytes left; 0 while it owns none */
	u64 end;
	enum {
		CHANNEL_BLOCK_NONE,
		CHANNEL_BLOCK_OWNED,
		CHANNEL_BLOCK_PARKED
	} state;

	u32 id;
	u64 owner;
	struct karena_publisher_slot *slot; /* NULL in the kernel */
};

struct channel_reader {
	const struct channel *channel;
	struct karena_subscriber_page *page;
	u64 next;
	u64 received;
	u64 lost;
	u64 gap; /* lost since the last message */
	u64 repairs;
	u64 granted; /* a bit for each view */
	u64 held;
};

struct channel_message {
	const void *data;
	u64 seq;
	u64 lost;
	u32 len;
	u32 publisher;
	u32 view;
};

/* What only the module knows, and a check needs. */
struct channel_truth {
	const u64 *publishers; /* a bit for each slot in use */
	u64 past_head; /* the head has been here */
};

/* channel_plan.c */

/*
 * Check @config, fill in its defaults and lay it out. NULL, or the field that is wrong.
 * If config->bytes is too few, @geometry is the smallest that there could be.
 */
const char *channel_plan(struct karena_channel_geometry *geometry,
			 const struct karena_channel_config *config, u32 nr_cpus, u32 page_size);

/* channel_layout.c */

/* @front is where the region's start is mapped, and @shared its shared part. */
void channel_attach(struct channel *channel, const struct karena_channel_geometry *geometry,
		    void *front, void *shared);
/* Make an empty channel of zeroed memory. */
void channel_format(const struct channel *channel);

/* The next three are the module's, and the caller runs one at a time. */

/* Give @count views to subscriber @slot. A bit for each, or 0 if there are too few. */
u64 channel_grant(const struct channel *channel, u32 slot, u32 count);
/* The subscriber has gone: take its views back and clear its page. */
void channel_revoke(const struct channel *channel, u32 slot);
/* The publisher has gone: free its blocks, and update @resume_end for the slot's next user. */
void channel_reap(const struct channel *channel, u32 slot, u64 *resume_end);

/* channel.c */

/* The sequence number of the next message. False if the ring is damaged: then it is a guess. */
bool channel_find_head(const struct channel *channel, u64 *head);
/* Where a subscriber that asks for @history messages begins. */
u64 channel_history(const struct channel *channel, u64 head, u64 history);
/* Make the message at @place the next, wherever the head is. */
int channel_append(const struct channel *channel, u32 place, u64 *seq);
/* The same for a small message, with results as for channel_commit(). */
int channel_commit_late(struct channel_writer *writer, u32 place);

/* @start is as the module has filled it in. */
void channel_reader_init(struct channel_reader *reader, const struct channel *channel,
			 struct karena_subscriber_page *page,
			 const struct karena_channel_subscribe *start);
/* 0, -EAGAIN, -EUCLEAN, or -EMSGSIZE with the length in @message. */
int channel_read(struct channel_reader *reader, void *buffer, size_t room,
		 struct channel_message *message);
/* 0, -EAGAIN, -EUCLEAN or -ENOBUFS. */
int channel_view(struct channel_reader *reader, struct channel_message *message);
int channel_release(struct channel_reader *reader, u32 view);

/* channel_claim.c */

/* Own an empty block of @tier that nobody views. Its number, -ENOMEM, -EAGAIN or -EUCLEAN. */
int channel_block_claim(const struct channel *channel, u32 tier, u64 owner);
/* Own @block again, if it is free and has had no message since its end's low half was @end. */
bool channel_block_regain(struct karena_channel_block *block, u64 owner, u32 end);
/* Free a block whose messages are all before @end, and if it is @filled, count it. */
void channel_block_free(const struct channel *channel, u32 number, u64 owner, u64 end, bool filled);
/* Free a block to which @owner has added no message. */
void channel_block_disown(struct karena_channel_block *block, u64 owner);
/* The same for one that it has just claimed. */
void channel_block_return(const struct channel *channel, u32 number, u64 owner);

/* channel_block.c */

/* For a process; @id signs its messages, and @resume_end is from channel_reap(). */
void channel_writer_init(struct channel_writer *writer, const struct channel *channel, u32 slot,
			 u32 id, u64 resume_end);
void channel_writer_init_cpu(struct channel_writer *writer, const struct channel *channel,
			     u32 context);
/* Free the small block, but go on with it later if nobody has taken it by then. */
void channel_writer_park(struct channel_writer *writer);
int channel_reserve_slow(struct channel_writer *writer, size_t size);
int channel_commit_slow(struct channel_writer *writer, size_t len);
void channel_discard(struct channel_writer *writer);

/* channel_check.c: these take time in proportion to the channel's size. */

/* Fill in the counts of blocks. */
void channel_census(const struct channel *channel, const struct channel_truth *truth,
		    struct karena_channel_stats *stats);
/* If it is healthy, this advances @truth's past head. */
void channel_diagnose(const struct channel *channel, struct channel_truth *truth,
		      struct karena_channel_health *health);
/* Forget all messages and rebuild the rest. Publishers and subscribers may be running. */
void channel_repair(const struct channel *channel, struct channel_truth *truth);

static inline void *channel_shared(const struct channel *channel, u64 offset)
{
	return (u8 *)channel->control + (offset - channel->geometry.shared_offset);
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

static inline u64 channel_head(const struct channel *channel)
{
	u64 head;

	channel_find_head(channel, &head);
	return head;
}

static __always_inline u64 *channel_entry(const struct channel *channel, u64 seq)
{
	return &channel->ring[seq & channel->mask];
}

static __always_inline u32 channel_tag(const struct channel *channel, u64 seq)
{
	return (u32)(seq >> channel->shift) + KARENA_CHANNEL_TAG_SALT;
}

static __always_inline u64 channel_make_entry(const struct channel *channel, u64 seq, u32 place)
{
	return (u64)channel_tag(channel, seq) << 32 | place;
}

/* How many laps @entry is ahead of message @seq: 0 if it is that message, -1 just before. */
static __always_inline s32 channel_laps(const struct channel *channel, u64 entry, u64 seq)
{
	return (u32)(entry >> 32) - channel_tag(channel, seq);
}

static __always_inline u32 channel_record_size(u32 len)
{
	return ALIGN(len + (u32)sizeof(struct karena_channel_record), 8U);
}

/* The tier of block @number, which must exist. */
static __always_inline const struct karena_channel_tier *channel_tier_of(
	const struct channel *channel, u32 number)
{
	const struct karena_channel_tier *tiers = channel->geometry.tiers;
	u32 i = 0;

	while (unlikely(number - tiers[i].first_block >= tiers[i].nr_blocks))
		i++;
	return &tiers[array_index_nospec(i, KARENA_CHANNEL_MAX_TIERS)];
}

static inline u8 *channel_block_bytes(const struct channel *channel,
				      const struct karena_channel_tier *tier, u32 number)
{
	return channel_shared(channel,
			      tier->offset + (u64)(number - tier->first_block) * tier->block_size);
}

/* Where a place is. Nothing that the message's bytes say can take a reader past @max_len. */
struct channel_location {
	struct karena_channel_block *block;
	struct karena_channel_record *record;
	u32 max_len;
};

/* False if @place is not in any block. */
static __always_inline bool channel_locate(const struct channel *channel, u32 place,
					   struct channel_location *at)
{
	u32 offset = place % (1 << CHANNEL_OFFSET_BITS) * 8, number = place >> CHANNEL_OFFSET_BITS;
	const struct karena_channel_tier *tier;
	u32 index;

	if (unlikely(number >= channel->geometry.nr_blocks))
		return false;
	tier = channel_tier_of(channel, number);
	if (unlikely(offset >= tier->block_size))
		return false;
	index = array_index_nospec(number - tier->first_block, tier->nr_blocks);
	offset = array_index_nospec(offset, tier->block_size);

	at->block = &channel->blocks[tier->first_block + index];
	at->record = channel_shared(channel, tier->offset + (u64)index * tier->block_size + offset);
	at->max_len = min_t(u32, tier->max_size, tier->block_size - offset - sizeof(*at->record));
	return true;
}

/* Make the message at @place number @seq, if that is the head. */
static __always_inline bool channel_try_append(const struct channel *channel, u32 place, u64 seq)
{
	u64 *entry = channel_entry(channel, seq), old, tag;

	/* A reader polls this line. Have it on its way while the message's stores drain. */
	prefetchw(entry);
	old = READ_ONCE(*entry);
	tag = (u32)((old >> 32) + 1);
	if (unlikely(tag != channel_tag(channel, seq)))
		return false;
	/* Releases the message's bytes to the acquire in reader_next(). */
	if (unlikely(!try_cmpxchg(entry, &old, tag << 32 | place)))
		return false;
	/* The CAS is a full barrier, so the entries before the hint are written before it. */
	WRITE_ONCE(channel->control->hint, seq + 1);
	return true;
}

/* After the commit of @seq, whose CAS pairs with the fence that follows arming. */
static __always_inline bool channel_must_wake(const struct channel *channel, u64 seq)
{
	const struct karena_channel_header *header = channel->header;

	return unlikely(READ_ONCE(header->waiting)) &&
	       !seq_before(seq, READ_ONCE(header->wake_seq));
}

/* For a @size that is known to be small. */
static __always_inline bool channel_small_has_room(const struct channel_writer *writer, u32 size)
{
	/* Only a repair, or a scribble, takes a block from its owner. */
	return likely(channel_record_size(size) <= writer->room) &&
	       likely(READ_ONCE(writer->block->owner) == writer->owner);
}

static __always_inline bool channel_small_fits(const struct channel_writer *writer, size_t size)
{
	return likely(size <= writer->channel->small_max) && channel_small_has_room(writer, size);
}

static __always_inline void channel_sign(const struct channel_writer *writer,
					 struct karena_channel_record *record, u32 len)
{
	/* Only BPF programs publish from the kernel, and they have no id. */
	*record = (struct karena_channel_record){ len, ENV_MORTAL ? writer->id : 0 };
}

/* Move past a message of @len bytes at the small block's next place. Returns that place. */
static __always_inline u32 channel_small_take(struct channel_writer *writer, u32 len)
{
	u32 place = writer->place, size = channel_record_size(len);

	channel_sign(writer, (struct karena_channel_record *)writer->next, len);
	writer->next += size;
	writer->room -= size;
	writer->place = place + size / 8;
	/* Before the commit, so that no successor of a dead writer overwrites the message. */
	if (ENV_MORTAL && writer->slot)
		WRITE_ONCE(writer->slot->next, writer->place);
	return place;
}

/* Commit that message at the hint. If this fails, channel_commit_late() must follow. */
static __always_inline bool channel_commit_at_hint(struct channel_writer *writer, u32 place,
						   u64 *seq)
{
	const struct channel *channel = writer->channel;

	*seq = READ_ONCE(channel->control->hint);
	if (unlikely(!channel_try_append(channel, place, *seq)))
		return false;
	writer->end = *seq + 1;
	return true;
}

/* Publish the @len bytes that stand at the small block's next place. */
static __always_inline int channel_commit_small(struct channel_writer *writer, u32 len)
{
	u32 place = channel_small_take(writer, len);
	u64 seq;

	if (likely(channel_commit_at_hint(writer, place, &seq)))
		return channel_must_wake(writer->channel, seq);
	return channel_commit_late(writer, place);
}

static __always_inline void channel_reserve_small(struct channel_writer *writer, u32 size)
{
	writer->record = (struct karena_channel_record *)writer->next;
	writer->reserved = size;
}

/* Open a reservation; a writer has one at a time. 0, -EMSGSIZE, -ENOMEM or -EAGAIN. */
static __always_inline int channel_reserve(struct channel_writer *writer, size_t size)
{
	if (unlikely(!channel_small_fits(writer, size)))
		return channel_reserve_slow(writer, size);
	channel_reserve_small(writer, size);
	return 0;
}

static __always_inline void *channel_reserved_data(const struct channel_writer *writer)
{
	return writer->record + 1;
}

static __always_inline bool channel_commit_is_small(const struct channel_writer *writer, size_t len)
{
	return likely(!writer->large) && likely(len <= writer->reserved);
}

/*
 * Publish the reservation, which ends either way. Returns 0; 1 if the caller must
 * also have sleepers woken; or -EMSGSIZE, -EAGAIN or -EUCLEAN.
 */
static __always_inline int channel_commit(struct channel_writer *writer, size_t len)
{
	if (!channel_commit_is_small(writer, len))
		return channel_commit_slow(writer, len);
	return channel_commit_small(writer, len);
}

/* Reserve, copy and commit. */
static __always_inline int channel_publish(struct channel_writer *writer, const void *data,
					   size_t len)
{
	int err = channel_reserve(writer, len);

	if (unlikely(err))
		return err;
	if (likely(len))
		memcpy(channel_reserved_data(writer), data, len);
	return channel_commit(writer, len);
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

#endif /* KARENA_CORE_CHANNEL_H */
