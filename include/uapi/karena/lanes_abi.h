/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * The shared memory of a channel with KARENA_CHANNEL_F_LANES.
 *
 * The header, the subscribers' pages, the publishers' slots and the ioctls are
 * those of channel_abi.h. The geometry's other fields locate:
 *
 *   shared_offset     struct karena_lanes_control, and right after it a
 *                     struct karena_lane_state for each of KARENA_NR_LANES()
 *   blocks_offset     nr_blocks of struct karena_lanes_block
 *   ring_offset       nr_blocks 64-bit entries: the full blocks, oldest first
 *   tiers[0].offset   the pool: nr_blocks times tiers[0].block_size bytes
 *
 * A lane counts its messages from 0; a message's sequence number is its count
 * plus config.first_seq. Documentation/lanes.rst has the reader's protocol, and
 * core/channel/lanes.c the writer's.
 */
#ifndef _UAPI_KARENA_LANES_ABI_H
#define _UAPI_KARENA_LANES_ABI_H

#include <karena/channel_abi.h>

/* In place of KARENA_CHANNEL_VERSION. */
#define KARENA_LANES_VERSION 2

#define KARENA_LANES_MAX 0xffff
/* The lane of BPF programs on @cpu while @depth others there have a publish open. */
#define KARENA_CPU_LANE(geometry, cpu, depth) ((depth) * (geometry)->nr_cpus + (cpu))
/* The lane of the process that has publisher's slot @slot. */
#define KARENA_PROCESS_LANE(geometry, slot) (KARENA_CHANNEL_NESTING * (geometry)->nr_cpus + (slot))
#define KARENA_NR_LANES(geometry) KARENA_PROCESS_LANE(geometry, (geometry)->config.max_publishers)

/* In place of a block's number. */
#define KARENA_LANES_NO_BLOCK 0xfffffU

/* Lanes that share an element of bells[]. */
#define KARENA_LANES_GROUP 32

struct karena_lanes_control {
	__u64 hand; /* tickets drawn; the oldest full block is in entry hand % nr_blocks */
	__u64 pad0[15];
	/* A lane that stops being idle adds 1 to its group's element of @bells, then to @bell. */
	__u64 bell;
	__u64 pad1[15];
	__u64 bells[(KARENA_LANES_MAX + 1) / KARENA_LANES_GROUP];
};

/* Values of a lane's alarm. Readers only tell the first from all others. */
#define KARENA_LANE_IDLE 0 /* its head does not move before the bells have */
#define KARENA_LANE_DOZING 1 /* it is about to be made idle */
#define KARENA_LANE_WAKE 2 /* plus a count: a sleeper wants to hear of that message */
#define KARENA_LANE_QUIET (~0ULL)

/* In the header's waiting: a writer that tells the module may also make its lane idle. */
#define KARENA_LANES_WAITING_IN_A_CROWD 2

struct karena_lane_state {
	__u64 head; /* messages published */
	__u64 begun; /* commits begun: @head, or one more */
	__u64 pad0[6];
	__u64 alarm;
	__u64 floor; /* a repair forgot the messages before this one */
	__u32 block; /* the one that it is filling */
	__u32 taking; /* the one that it last tried to take from the ring */
	__u64 pad1[5];
};

/*
 * A block's id names a lane and a place in that lane's chain of blocks. The ids of a
 * lane rise, modulo 2^64, and that of the next block in a chain is one step greater.
 */
#define KARENA_LANES_ID_STEP (1ULL << 16)
/* Of no lane. A block has it while a writer sets it up; who meets it should look again. */
#define KARENA_LANES_ID_OPENING KARENA_LANES_ID_STEP
#define KARENA_LANES_ID_LANE(id) ((__u32)((id) % KARENA_LANES_ID_STEP) - 1)

struct karena_lanes_block {
	__u64 id; /* changes before any of its messages do; 0 while it has none */
	__u64 count; /* of the first message that begins in it, or would */
	__u32 start; /* that message's offset: the bytes before it end the last message */
	__u32 next; /* the number of the next block in the chain */
	__u32 home; /* where it is: an entry's index, or KARENA_LANES_HELD plus a lane */
	__u32 pad;
};

#define KARENA_LANES_HELD (1U << 31)

/*
 * A message is a struct karena_channel_record; with KARENA_CHANNEL_F_TIME, a 64-bit
 * time; its bytes; and padding to a multiple of 8. The bytes may run on at the top of
 * the following blocks, but the record and the time are never split: a block with too
 * little left for them is full. So is one whose next record has this length.
 */
#define KARENA_LANES_SKIP 0xffffffffU

/* An entry of the ring. Without a block it is a hole. */
#define KARENA_LANES_ENTRY_BLOCK(entry) ((__u32)(entry) & KARENA_LANES_NO_BLOCK)
#define KARENA_LANES_ENTRY_LANE_SHIFT 20
#define KARENA_LANES_ENTRY_LANE(entry) \
	((__u32)((entry) >> KARENA_LANES_ENTRY_LANE_SHIFT) & KARENA_LANES_MAX)
/* That lane's writer, which put the block here, has not finished. */
#define KARENA_LANES_ENTRY_BUSY (1ULL << 36)
/* The rest is the low bits of that writer's ticket / nr_blocks. */
#define KARENA_LANES_ENTRY_LAP_SHIFT 37

#endif /* _UAPI_KARENA_LANES_ABI_H */
