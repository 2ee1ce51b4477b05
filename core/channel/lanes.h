/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Channels with lanes: the interface, and the writers' fast path. lanes.c has the protocol. */
#ifndef KARENA_CORE_CHANNEL_LANES_H
#define KARENA_CORE_CHANNEL_LANES_H

#include <karena/lanes_abi.h>

#include "common.h"
#include "wake.h"

/* How far ahead a writer fetches its block, in bytes. */
#define LANES_AHEAD 1024

struct lanes {
	struct channel channel;
	u8 *pool;
	struct karena_lanes_block *blocks;
	u32 block_size;
	u32 prefix; /* bytes before a message's own: its record, and its time if it has one */
	u32 max_size;
	u32 nr_blocks;
	u32 nr_lanes;
	u32 nr_cpu_lanes; /* they come first */
	u64 first_seq;
	struct karena_lanes_control *control;
	struct karena_lane_state *table;
	u64 *ring;
};

/* What stands before a message. Without KARENA_CHANNEL_F_TIME it ends before the time. */
struct lanes_prefix {
	struct karena_channel_record record;
	u64 time;
};

/* Where message number @count of a lane begins, for as long as the block has this id. */
struct lanes_place {
	u64 id;
	u64 count;
	u32 block;
	u32 offset;
};

struct lanes_writer {
	struct channel_writer common;
	u8 *next;
	u32 room; /* bytes from @next to the end of the block; 0 unless @placed */
	u64 count;
	struct karena_lane_state *lane;
	struct karena_lanes_block *block; /* NULL if it has none */
	u64 id; /* that it gave the block */
	const struct lanes *lanes;
	void *aside; /* the open reservation's buffer; NULL if it is in the block */
	bool placed; /* @next, @block and @id agree with the lane */
};

/* The lanes whose number is @reader, modulo @readers. */
struct lanes_share {
	u32 reader;
	u32 readers;
};

struct lanes_track {
	u64 head; /* as last seen */
	u64 next; /* a reader's next message */
	bool watched;
};

/* Follows the heads of a share of the lanes, at no cost for those that are idle. */
struct lanes_watch {
	const struct lanes *lanes;
	struct lanes_track *tracks; /* by lane */
	u16 *watched; /* lanes that are not idle, or that the reader has yet to finish */
	u32 nr_watched;
	u32 nr_polled; /* heads that the last poll read */
	bool reads; /* it is a reader's */
	bool damaged; /* the last poll met a head that cannot be right */
	u64 total; /* of the heads */
	u64 bell;
	u64 *bells;
	struct lanes_share share;
};

/* How far past a known value a counter may be, for a repair to believe it unaided. */
#define LANES_CREDIBLE_DISTANCE (1ULL << 32)
/* No count gets past this at one leap, so that junk cannot take a lane near its end. */
#define LANES_MOST_LEAPT_TO (KARENA_CHANNEL_COUNT_MAX / 2)

/* What only the module knows of a lane. */
struct lanes_fact {
	u64 head; /* it has been here */
	const u64 *own_count; /* its writer's, if that is a CPU; junk can only raise it */
	u64 oldest; /* scratch, for lanes_kept() */
	u64 count_at_barrier; /* the own count, when its writer was last made to pass one */
	bool unreached; /* the latest barrier has not come to its writer while it dozed */
	bool awake; /* at the last lanes_doze() it was not idle */
};

struct lanes_truth {
	const u64 *publishers; /* a bit for each slot in use */
	struct lanes_fact *facts; /* by lane; zero at first */
	u64 hand; /* it has been here */
};

/* lanes_plan.c and lanes_layout.c: as in struct channel_form. */

const char *lanes_plan(struct karena_channel_geometry *geometry);
/* A smaller pool is raised to this many bytes, for the sake of speed. */
u64 lanes_least_pool(const struct karena_channel_geometry *geometry);
void lanes_attach(struct lanes *lanes, const struct karena_channel_geometry *geometry, void *front,
		  void *shared);
void lanes_format(const struct lanes *lanes);

/* lanes_chain.c: reading blocks that may be reused at any moment. */

/* The place of the first message in @block. False if it has another lane, or is changing. */
bool lanes_first_place(const struct lanes *lanes, u32 lane, u32 block, struct lanes_place *place);
/*
 * The same for the block that @lane is filling, which must bear out @head, read before.
 * 0; -ENOENT if it has none with messages; -EAGAIN if it has just moved on; or -EUCLEAN.
 */
int lanes_last_block(const struct lanes *lanes, u32 lane, u64 head, struct lanes_place *place);
/* Move @place to the first message of the next block in its chain. */
bool lanes_follow(const struct lanes *lanes, struct lanes_place *place);
/* Move @place on to message @count, if that begins in the same block or at its very end. */
bool lanes_walk(const struct lanes *lanes, struct lanes_place *place, u64 count);
/*
 * Copy out the @len bytes of the message at @place, and move past it. False if it is gone.
 * With no @buffer it only finds that out.
 */
bool lanes_copy_out(const struct lanes *lanes, struct lanes_place *place, void *buffer, u32 len);
/*
 * Find the block to go on in, for one who has left @place's block and is at @track. The pool's
 * @leap oldest blocks are left out. 0; -ENOENT if all before the track's head are gone; -EAGAIN to
 * ask again; or -EUCLEAN.
 */
int lanes_seek(const struct lanes *lanes, u32 lane, const struct lanes_track *track, u32 leap,
	       struct lanes_place *place);

/* lanes.c */

/* @count is from lanes_learn(), and @publisher signs its messages. */
void lanes_writer_init(struct lanes_writer *writer, const struct lanes *lanes, u32 lane,
		       u32 publisher, u64 count);
int lanes_reserve_slow(struct lanes_writer *writer, size_t size);
int lanes_publish_slow(struct lanes_writer *writer, const void *data, size_t len, u64 time);
int lanes_commit_slow(struct lanes_writer *writer, size_t len, u64 time);
int lanes_commit_alarmed(struct lanes_writer *writer);
/* Have readers look at @lane's group. */
void lanes_ring_bell(const struct lanes *lanes, u32 lane);
/* For the module: @lane's writer has gone, at any step. Leave the lane fit for another. */
void lanes_reap(const struct lanes *lanes, struct lanes_truth *truth, u32 lane);

/* lanes_watch.c */

size_t lanes_watch_bytes(const struct lanes *lanes);
/* @memory is zeroed, and has lanes_watch_bytes(). */
void lanes_watch_init(struct lanes_watch *watch, const struct lanes *lanes,
		      struct lanes_share share, void *memory);
/* Read the heads again. Returns whether any lane is ahead of the reader. */
bool lanes_watch_poll(struct lanes_watch *watch);
/* For the module: as the ask of struct channel_form. The head is first_seq plus the total. */
u64 lanes_watch_ask(struct lanes_watch *watch, u64 seq, enum channel_doubt *doubt);
/* The sum of a share's heads, read from each lane. */
u64 lanes_total(const struct lanes *lanes, struct lanes_share share);

/* The next three are the module's, and the caller runs one at a time. */

/* Bring @truth's head of @lane up to date, unless the lane's own is junk. Returns it. */
u64 lanes_learn(const struct lanes *lanes, struct lanes_truth *truth, u32 lane);
/* Begin to make idle the lanes that have not moved since the last call. False if all are idle. */
bool lanes_doze(const struct lanes *lanes, struct lanes_truth *truth);
/* Finish that. Each lane's writer has passed a full barrier since, unless it is unreached. */
void lanes_make_idle(const struct lanes *lanes, const struct lanes_truth *truth);

/* lanes_check.c: the module's, one at a time. They take time in proportion to the pool. */

/* Fill in the counts of messages and blocks. */
void lanes_census(const struct lanes *lanes, struct lanes_truth *truth,
		  struct karena_channel_stats *stats);
/* How many messages of @share can still be read, at most. */
u64 lanes_kept(const struct lanes *lanes, struct lanes_truth *truth, struct lanes_share share);
void lanes_diagnose(const struct lanes *lanes, struct lanes_truth *truth,
		    struct karena_channel_health *health);
/* Forget all messages and rebuild the rest. Writers and readers may be running. */
void lanes_repair(const struct lanes *lanes, struct lanes_truth *truth);

/* Is @lane dozing, with no commit to be seen under way? */
static inline bool lanes_is_dozing(const struct lanes *lanes, u32 lane)
{
	const struct karena_lane_state *state = &lanes->table[lane];

	return READ_ONCE(state->alarm) == KARENA_LANE_DOZING &&
	       READ_ONCE(state->begun) == READ_ONCE(state->head);
}

static __always_inline bool lanes_are_timed(const struct lanes *lanes)
{
	return lanes->prefix == sizeof(struct lanes_prefix);
}

static inline u32 lanes_writer_lane(const struct lanes_writer *writer)
{
	return writer->lane - writer->lanes->table;
}

static inline u64 lanes_watch_head(struct lanes_watch *watch)
{
	lanes_watch_poll(watch);
	return watch->lanes->first_seq + watch->total;
}

static inline struct lanes_share lanes_share_of(const struct karena_channel_subscribe *how)
{
	return (struct lanes_share){ how->reader, how->readers ?: 1 };
}

/* A sleeper's timer may run twice for a message, so this is half the delay that it allows. */
static inline u64 lanes_hold_ns(const struct karena_channel_subscribe *how)
{
	return how->merge_delay_us * 1000ULL / 2;
}

static inline bool lanes_share_has(struct lanes_share share, u32 lane)
{
	return lane % share.readers == share.reader;
}

/* Is @block, which came from shared memory, a block's number? Then it is safe to use. */
static __always_inline bool lanes_admit(const struct lanes *lanes, u32 *block)
{
	if (unlikely(*block >= lanes->nr_blocks))
		return false;
	*block = array_index_nospec(*block, lanes->nr_blocks);
	return true;
}

static __always_inline u8 *lanes_bytes(const struct lanes *lanes, u32 block)
{
	return lanes->pool + (size_t)block * lanes->block_size;
}

static inline u64 lanes_make_entry(u64 lap, u32 lane, u32 block)
{
	return lap << KARENA_LANES_ENTRY_LAP_SHIFT | (u64)lane << KARENA_LANES_ENTRY_LANE_SHIFT |
	       block;
}

/* An id for @lane that is past all that it has had, as each of those took a ticket. */
static inline u64 lanes_make_id(u32 lane, u64 ticket)
{
	return (ticket + 1) * KARENA_LANES_ID_STEP + lane + 1;
}

/* After reading from @place's block: was that what the place means? */
static __always_inline bool lanes_still_there(const struct lanes *lanes,
					      const struct lanes_place *place)
{
	/* Pairs with lanes_open_block(): who sees new bytes sees the new id. */
	smp_rmb();
	return likely(READ_ONCE(lanes->blocks[place->block].id) == place->id);
}

/* Read a prefix of @size bytes, once. It is yet to be validated. */
static __always_inline struct lanes_prefix lanes_load_prefix(const u8 *from, u32 size)
{
	struct lanes_prefix prefix = {};

	env_copy_racy(&prefix.record, from, sizeof(prefix.record));
	if (size == sizeof(prefix))
		env_copy_racy(&prefix.time, from + sizeof(prefix.record), sizeof(prefix.time));
	/* No test can catch this, because it only keeps the compiler from reading twice. */
	barrier();
	return prefix;
}

/* The same at @place. False if no message begins there. */
static __always_inline bool lanes_peek(const struct lanes *lanes, const struct lanes_place *place,
				       struct lanes_prefix *prefix)
{
	if (unlikely(place->offset + lanes->prefix > lanes->block_size))
		return false;
	*prefix = lanes_load_prefix(lanes_bytes(lanes, place->block) +
					    array_index_nospec(place->offset, lanes->block_size),
				    lanes->prefix);
	return likely(prefix->record.len <= lanes->max_size);
}

/* Is there room for @size bytes, prefix and padding included? */
static __always_inline bool lanes_has_room(const struct lanes_writer *writer, u32 size)
{
	/* Only a repair, or a scribble, changes the id under the writer. */
	return likely(size <= writer->room) && likely(READ_ONCE(writer->block->id) == writer->id);
}

static __always_inline bool lanes_fits(const struct lanes_writer *writer, size_t len)
{
	const struct lanes *lanes = writer->lanes;

	return likely(len <= lanes->max_size) && lanes_has_room(writer, lanes->prefix + len);
}

/* Sign the message of @len bytes at the writer's place, and move @size bytes on. */
static __always_inline void lanes_sign(struct lanes_writer *writer, u32 len, u32 size)
{
	u8 *record = writer->next;

	/* The block was last another CPU's. Its first lines were fetched at the swap. */
	if (likely(writer->room > LANES_AHEAD))
		prefetchw(record + LANES_AHEAD);
	writer->next += size;
	writer->room -= size;
	channel_sign(&writer->common, record, len);
}

/* Does a message need a time? If so, the caller reads the clock next. */
static __always_inline bool lanes_prepare_time(const struct lanes_writer *writer)
{
	if (!lanes_are_timed(writer->lanes))
		return false;
	/*
	 * A merge counts on this task's last commit being visible by the time that it reads.
	 * That commit may have been in another lane, and its head still be in the store buffer.
	 */
	smp_mb();
	return true;
}

static __always_inline void lanes_stamp(struct lanes_writer *writer, u64 time)
{
	if (lanes_are_timed(writer->lanes))
		((struct lanes_prefix *)writer->next)->time = time;
}

/* Publish the message that has been written. If this fails, lanes_commit_alarmed() must. */
static __always_inline bool lanes_commit_quietly(struct lanes_writer *writer)
{
	struct karena_lane_state *lane = writer->lane;
	u64 head = writer->count + 1;

	WRITE_ONCE(lane->begun, head);
	/* No test can catch this, because it is for the compiler: see lanes_make_idle(). */
	barrier();
	if (unlikely(READ_ONCE(lane->alarm) < head + KARENA_LANE_WAKE))
		return false;
	writer->count = head;
	/* Releases the message to the acquire in lanes_watch_poll(). */
	smp_store_release(&lane->head, head);
	return true;
}

/* lanes_reserve() has no room in one piece. */
#define LANES_ASIDE 1

/* Open a reservation in the block, which has room for it. */
static __always_inline void lanes_reserve_here(struct lanes_writer *writer, u32 size)
{
	writer->common.data = writer->next + writer->lanes->prefix;
	writer->common.reserved = size;
}

/*
 * Open a reservation; a writer has one at a time. Returns 0; LANES_ASIDE if the caller must
 * bring a buffer for it to lanes_reserve_aside(); or -EMSGSIZE, -EAGAIN or -EUCLEAN.
 */
static __always_inline int lanes_reserve(struct lanes_writer *writer, size_t size)
{
	int result = lanes_fits(writer, size) ? 0 : lanes_reserve_slow(writer, size);

	if (likely(!result))
		lanes_reserve_here(writer, size);
	return result;
}

static inline void lanes_reserve_aside(struct lanes_writer *writer, void *buffer, u32 size)
{
	writer->aside = buffer;
	writer->common.data = buffer;
	writer->common.reserved = size;
}

static inline void lanes_discard(struct lanes_writer *writer)
{
	writer->aside = NULL;
}

/* Publish the @len bytes that stand at the writer's place. 0, or 1 as for lanes_commit(). */
static __always_inline int lanes_commit_here(struct lanes_writer *writer, u32 len, u64 time)
{
	lanes_stamp(writer, time);
	lanes_sign(writer, len, ALIGN(writer->lanes->prefix + len, 8U));
	return lanes_commit_quietly(writer) ? 0 : lanes_commit_alarmed(writer);
}

static __always_inline bool lanes_commit_is_here(const struct lanes_writer *writer, size_t len)
{
	return likely(!writer->aside) && likely(len <= writer->common.reserved);
}

/*
 * Publish the reservation, which ends either way. Returns 0; 1 if the caller must also have
 * sleepers woken; or -EMSGSIZE, -EAGAIN or -EUCLEAN.
 */
static __always_inline int lanes_commit(struct lanes_writer *writer, size_t len, u64 time)
{
	if (!lanes_commit_is_here(writer, len))
		return lanes_commit_slow(writer, len, time);
	return lanes_commit_here(writer, len, time);
}

/* Reserve, copy and commit. */
static __always_inline int lanes_publish(struct lanes_writer *writer, const void *data, size_t len,
					 u64 time)
{
	if (!lanes_fits(writer, len))
		return lanes_publish_slow(writer, data, len, time);
	if (likely(len))
		memcpy(writer->next + writer->lanes->prefix, data, len);
	return lanes_commit_here(writer, len, time);
}

#endif /* KARENA_CORE_CHANNEL_LANES_H */
