/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * Channels: their limits, their shared memory and their ioctls.
 *
 * A channel's region has three parts, which differ in who may write them:
 *
 *   the header            only the module
 *   a page per subscriber that subscriber
 *   the shared part       publishers: control, publishers' slots, blocks, ring, data
 *
 * An offset given to mmap() is an offset in the region. core/channel/ordered.c has the
 * protocol.
 */
#ifndef _UAPI_KARENA_CHANNEL_ABI_H
#define _UAPI_KARENA_CHANNEL_ABI_H

#include <karena/abi.h>

#define KARENA_CHANNEL_MAGIC 0x6863616e6572616bULL /* "karenach", little-endian */
#define KARENA_CHANNEL_VERSION 1

#define KARENA_CHANNEL_DEFAULT_CAPACITY 4096
#define KARENA_CHANNEL_DEFAULT_SIZE (64 << 10)
#define KARENA_CHANNEL_DEFAULT_PUBLISHERS 32
#define KARENA_CHANNEL_DEFAULT_SUBSCRIBERS 64

#define KARENA_CHANNEL_MAX_CAPACITY (1 << 24)
#define KARENA_CHANNEL_MAX_SIZE (64 << 20)
#define KARENA_CHANNEL_MAX_BUDGET (4ULL << 30)
#define KARENA_CHANNEL_MAX_BYTES (4ULL << 30)
#define KARENA_CHANNEL_MAX_WRITERS 65536
#define KARENA_CHANNEL_MAX_PUBLISHERS 1024
#define KARENA_CHANNEL_MAX_SUBSCRIBERS 1024
#define KARENA_CHANNEL_MAX_VIEWS 64
#define KARENA_CHANNEL_MAX_TIERS 8
#define KARENA_CHANNEL_MAX_DELAY_US 60000000
/* Reservations and publishes that BPF programs can have open on one CPU, in one channel. */
#define KARENA_CHANNEL_NESTING 8

/* Only BPF programs publish: nobody maps the shared part writable. */
#define KARENA_CHANNEL_F_BPF_ONLY (1U << 0)
/* Each CPU and publisher has an order of its own, and the layout is that of lanes_abi.h. */
#define KARENA_CHANNEL_F_LANES (1U << 1)
/* With lanes: each message carries the time of its commit, as bpf_ktime_get_ns() gives it. */
#define KARENA_CHANNEL_F_TIME (1U << 2)

enum karena_channel_pattern {
	KARENA_PATTERN_TOPIC = 1,
	KARENA_PATTERN_BROADCAST = 2,
	KARENA_PATTERN_MAILBOX = 3, /* one subscriber, who must be the owner */
};

/**
 * struct karena_channel_config - what a channel's creator chooses; zero takes the default
 * @capacity: messages in the ring; rounded up to a power of two, at least 2
 * @max_size: bytes in the longest message
 * @budget: bytes of recent messages that each tier of sizes keeps at least; by default
 *          1 KiB times @capacity, from 4 to 64 MiB
 * @first_seq: sequence number of the first message
 * @max_publishers: processes' publishers; BPF programs do not count
 * @max_subscribers: subscribers
 * @max_views: zero-copy views of all subscribers together; by default 16, and
 *             down to 2 as @max_size grows from 1 to 8 MiB
 * @pattern: an enum karena_channel_pattern; by default a topic
 * @flags: KARENA_CHANNEL_F_*
 * @max_writers: reservations and publishes that each tier of large messages has room for
 *               at once; by default one for each CPU and publisher, as far as memory allows
 * @bytes: size of the whole channel, as one gives a ring buffer's; the fields that are
 *         zero are then derived from it
 * @reserved: zero
 */
struct karena_channel_config {
	__u32 capacity;
	__u32 max_size;
	__u64 budget;
	__u64 first_seq;
	__u32 max_publishers;
	__u32 max_subscribers;
	__u32 max_views;
	__u32 pattern;
	__u32 flags;
	__u32 max_writers;
	__u64 bytes;
	__u32 reserved[2];
};

/**
 * struct karena_channel_tier - equal blocks, for messages of one range of sizes
 * @offset: of its first block's bytes, in the region
 * @max_size: its longest message
 * @block_size: bytes from one block to the next
 * @first_block: number of its first block
 * @nr_blocks: spares included
 * @keeps: messages of @max_size that it is sure to keep
 * @kept_blocks: a block is not reused until this many more have been filled, unless its
 *               messages have left the ring
 */
struct karena_channel_tier {
	__u64 offset;
	__u32 max_size;
	__u32 block_size;
	__u32 first_block;
	__u32 nr_blocks;
	__u32 keeps;
	__u32 kept_blocks;
};

/**
 * struct karena_channel_geometry - where everything is; offsets are in the region
 * @config: with the defaults filled in
 * @bytes: size of the region
 * @subscribers_offset: a struct karena_subscriber_page every @page_size bytes
 * @shared_offset: the shared part, which begins with struct karena_channel_control
 * @publishers_offset: array of struct karena_publisher_slot
 * @blocks_offset: array of struct karena_channel_block
 * @ring_offset: array of 64-bit entries
 * @page_size: the unit of mapping
 * @nr_cpus: CPUs that it has spare blocks for
 * @nr_blocks: in all tiers
 * @nr_tiers: elements of @tiers in use
 * @tiers: from the smallest messages up
 */
struct karena_channel_geometry {
	struct karena_channel_config config;
	__u64 bytes;
	__u64 subscribers_offset;
	__u64 shared_offset;
	__u64 publishers_offset;
	__u64 blocks_offset;
	__u64 ring_offset;
	__u32 page_size;
	__u32 nr_cpus;
	__u32 nr_blocks;
	__u32 nr_tiers;
	struct karena_channel_tier tiers[KARENA_CHANNEL_MAX_TIERS];
};

/**
 * struct karena_schema - what a channel's messages are; karena only stores and compares it
 * @identity: names the type, for example by a hash of its definition
 * @layout: fingerprint of its binary layout
 * @name: for people; need not end in a NUL
 * @version: the user's
 * @identity_algo: the user's tag for how @identity was made
 * @layout_algo: the same for @layout
 * @flags: the user's
 * @reserved: zero
 */
struct karena_schema {
	__u8 identity[64];
	__u8 layout[64];
	char name[128];
	__u32 version;
	__u32 identity_algo;
	__u32 layout_algo;
	__u32 flags;
	__u8 reserved[240];
};

/* Why a message was not published. */
enum karena_drop {
	KARENA_DROP_TOO_LARGE, /* -EMSGSIZE */
	KARENA_DROP_NO_BLOCK, /* -ENOMEM: open reservations hold every spare block of that size */
	KARENA_DROP_NESTING, /* -EBUSY: KARENA_CHANNEL_NESTING are open on that CPU */
	KARENA_DROP_CONTENTION, /* -EAGAIN: other publishers won every retry */
	KARENA_DROP_DAMAGED, /* -EUCLEAN */
	KARENA_DROP_CAUSES
};

/* Length of the arrays that count drops, with room for more causes. */
#define KARENA_DROP_SLOTS 8

/* Shared memory. Padding keeps what changes often on cache lines of its own. */

struct karena_channel_header {
	__u64 magic;
	__u32 version;
	__u32 creator_pid; /* in the creator's pid namespace */
	__u64 created_ns; /* CLOCK_REALTIME */
	char creator_comm[16];
	__u32 has_schema; /* set, for good, after the schema is written */
	/*
	 * All publishes that have failed are @failed plus the drops[] of the first
	 * @nr_publisher_slots. Load @failed first, with acquire: the sum may then be
	 * too low for a moment, while a publisher leaves, but is never too high.
	 */
	__u32 nr_publisher_slots;
	__u64 failed;
	__u64 unlinked; /* 1, for good, once the name is no longer this channel's */
	char name[KARENA_NAME_SIZE];
	struct karena_channel_geometry geometry;
	struct karena_schema schema;

	__u64 waiting; /* not zero: whoever commits wake_seq or later must tell the module */
	__u64 wake_seq;
	__u64 pad1[6];

	__u64 repairs; /* times that the ring was rebuilt */
	__u64 repair_seq; /* its head just after the last time */
	__u32 nr_grants; /* no element of grants[] from here on is in use */
	__u32 pad2[11];
	/* For each view: 0, or 1 plus the number of the subscriber that has it. */
	__u32 grants[KARENA_CHANNEL_MAX_VIEWS];
};

struct karena_subscriber_page {
	__u64 next_seq;
	__u64 received;
	__u64 lost;
	__u64 failed; /* the channel's count when it last looked; at first, when it joined */
	__u64 pad[12];
	/* For each view granted to it: 0, or 1 plus the number of the block that it holds. */
	__u32 views[KARENA_CHANNEL_MAX_VIEWS];
};

struct karena_channel_control {
	__u64 hint; /* a past value of the head, usually the latest */
	__u64 pad0[15];
	__u64 anchor; /* a past value of the head that never goes back */
	__u64 filled[KARENA_CHANNEL_MAX_TIERS]; /* blocks that writers have finished, by tier */
	__u64 pad1[7];
	struct {
		__u64 hand; /* modulo the tier's blocks: where the next search for one begins */
		__u64 cutoff; /* a past value of the head; only publishers of version 0.1 use it */
	} tiers[KARENA_CHANNEL_MAX_TIERS];
};

struct karena_publisher_slot {
	__u64 drops[KARENA_DROP_SLOTS];
	__u64 next; /* place of its next small message, for whoever has the slot next */
	__u64 pad[7];
};

struct karena_channel_block {
	__u64 owner; /* 0 if free */
	__u64 floor; /* messages before this one are gone from it */
	__u64 end; /* while it is free: all its messages are before this one */
	__u64 stamp; /* when it was last freed: the low halves of @end and, below, of filled[] */
};

/*
 * The ring is an array of config.capacity 64-bit entries. Message seq has entry
 * seq % capacity, whose high half is a tag and whose low half is a place:
 *
 *   tag    (seq / capacity + KARENA_CHANNEL_TAG_SALT) % 2^32
 *   place  a block's number << KARENA_CHANNEL_OFFSET_BITS | the offset of the message's
 *          struct karena_channel_record in that block, in units of 8 bytes
 */
#define KARENA_CHANNEL_OFFSET_BITS 12
/* Keeps wiped memory from passing for a ring. */
#define KARENA_CHANNEL_TAG_SALT 0x3c6ef372U
/* The place in an entry that has no message. */
#define KARENA_CHANNEL_NOWHERE 0xffffffffU
/* No count of messages gets this far, so a greater one is junk. */
#define KARENA_CHANNEL_COUNT_MAX (1ULL << 56)

/* Before each message's bytes, at a multiple of 8. */
struct karena_channel_record {
	__u32 len;
	__u32 publisher;
};

/* Arguments of ioctls. */

/* What a file may do. Its opener's rights are fixed at KARENA_IOC_CHANNEL_OPEN. */
#define KARENA_RIGHT_SUBSCRIBE (1U << 0)
#define KARENA_RIGHT_PUBLISH (1U << 1)
#define KARENA_RIGHT_OWN (1U << 2)

/**
 * struct karena_channel_open - argument of KARENA_IOC_CHANNEL_OPEN
 * @size: of this structure
 * @has_schema: 1 if a new channel is to have @schema, else 0
 * @attr: name, and how to create it
 * @config: for a new channel; not compared with an existing one's
 * @schema: for a new channel
 */
struct karena_channel_open {
	__u32 size;
	__u32 has_schema;
	struct karena_object_attr attr;
	struct karena_channel_config config;
	struct karena_schema schema;
};

/**
 * struct karena_channel_info - what does not change in a channel
 * @size: of this structure
 * @version: of its layout: KARENA_CHANNEL_VERSION or KARENA_LANES_VERSION
 * @rights: KARENA_RIGHT_* of the file that asked
 * @created: 1 if opening that file created the channel
 * @geometry: its configuration and layout
 * @reserved: zero. A caller whose structure ends before this may be libkarena 0.1, and gets
 *            0 for a max_writers that nobody has set.
 */
struct karena_channel_info {
	__u32 size;
	__u32 version;
	__u32 rights;
	__u32 created;
	struct karena_channel_geometry geometry;
	__u64 reserved;
};

/* The caller knows lanes. A channel that has them answers -EPROTO without this. */
#define KARENA_PUBLISH_F_LANES (1U << 0)

/**
 * struct karena_channel_publish - argument of KARENA_IOC_CHANNEL_PUBLISH
 * @size: of this structure
 * @channel_fd: a file of the channel that has KARENA_RIGHT_PUBLISH
 * @flags: KARENA_PUBLISH_F_*
 * @slot: out: index of its struct karena_publisher_slot
 * @id: out: what it signs its messages with; never 0
 * @reserved: zero
 * @resume_end: out: @end of the block that the slot's last user left unfinished
 * @clock_offset_ns: out: how far the caller's CLOCK_MONOTONIC is ahead of messages' times
 */
struct karena_channel_publish {
	__u32 size;
	__s32 channel_fd;
	__u32 flags;
	__u32 slot;
	__u32 id;
	__u32 reserved;
	__u64 resume_end;
	__s64 clock_offset_ns;
};

/* Begin at the sequence number given, not at the head. */
#define KARENA_SUBSCRIBE_F_RESUME (1U << 0)
/* The file is also readable while more publishes have failed than its page says. */
#define KARENA_SUBSCRIBE_F_LOSSES (1U << 1)
/* Receive the lanes' messages in order of time. The channel needs KARENA_CHANNEL_F_TIME. */
#define KARENA_SUBSCRIBE_F_MERGE (1U << 2)
/* The caller knows lanes. A channel that has them answers -EPROTO without this. */
#define KARENA_SUBSCRIBE_F_LANES (1U << 3)
/* The file is also readable, with POLLHUP, once the header says that the channel is unlinked. */
#define KARENA_SUBSCRIBE_F_UNLINKED (1U << 4)

/**
 * struct karena_channel_subscribe - argument of KARENA_IOC_CHANNEL_SUBSCRIBE
 * @size: of this structure
 * @channel_fd: a file of the channel that has KARENA_RIGHT_SUBSCRIBE
 * @flags: KARENA_SUBSCRIBE_F_*
 * @views: how many views it wants
 * @history: begin up to this many messages before the head
 * @seq: with KARENA_SUBSCRIBE_F_RESUME, where to begin; out: where it begins
 * @batch: wake it only when this many messages wait...
 * @max_delay_us: ...or one has waited this long
 * @slot: out: index of its page
 * @reserved: zero
 * @granted: out: a bit for each element of its page's views[] that counts
 * @repairs: out: the header's, when @seq was chosen
 * @reader: with lanes: it reads those whose number is this, modulo @readers
 * @readers: how many split the lanes between them; 0 is as 1
 * @merge_delay_us: with KARENA_SUBSCRIBE_F_MERGE: the reader holds messages back for
 *                  half of this, and the file is readable within all of it
 * @reserved2: zero
 * @clock_offset_ns: out: how far the caller's CLOCK_MONOTONIC is ahead of messages' times
 */
struct karena_channel_subscribe {
	__u32 size;
	__s32 channel_fd;
	__u32 flags;
	__u32 views;
	__u64 history;
	__u64 seq;
	__u32 batch;
	__u32 max_delay_us;
	__u32 slot;
	__u32 reserved;
	__u64 granted;
	__u64 repairs;
	__u32 reader;
	__u32 readers;
	__u32 merge_delay_us;
	__u32 reserved2;
	__s64 clock_offset_ns;
};

/**
 * struct karena_channel_wait - argument of KARENA_IOC_CHANNEL_WAIT
 * @size: of this structure
 * @flags: zero
 * @deadline_ns: when to fail with -ETIME, on the CLOCK_MONOTONIC of the caller's time
 *               namespace; negative for never
 */
struct karena_channel_wait {
	__u32 size;
	__u32 flags;
	__s64 deadline_ns;
};

/**
 * struct karena_channel_stats - a channel's counters
 * @size: of this structure
 * @publishers: processes' publishers now
 * @subscribers: subscribers now
 * @views: views granted to them
 * @next_seq: the head: sequence number of the next message
 * @published: messages since it was created
 * @dropped: messages that publishers failed to publish; the sum of @drops
 * @drops: by enum karena_drop
 * @wakeups: times that a subscriber was woken
 * @repairs: times that the ring was rebuilt
 * @blocks: all of them
 * @blocks_free: those that no publisher is filling; they hold the messages
 * @blocks_bpf: those that BPF programs are filling; a CPU keeps one between messages
 * @blocks_publishers: those that processes are filling
 * @lost: messages that subscribers have missed, added up over all that there have been. It never
 *        falls. It is by their own word, but none counts for more than was published while it
 *        was subscribed.
 */
struct karena_channel_stats {
	__u32 size;
	__u32 publishers;
	__u32 subscribers;
	__u32 views;
	__u64 next_seq;
	__u64 published;
	__u64 dropped;
	__u64 drops[KARENA_DROP_SLOTS];
	__u64 wakeups;
	__u64 repairs;
	__u32 blocks;
	__u32 blocks_free;
	__u32 blocks_bpf;
	__u32 blocks_publishers;
	__u64 lost;
};

/**
 * struct karena_subscriber_stats - one subscriber; the counts are its own word
 * @size: of this structure
 * @id: 1 plus the index of its page
 * @pid: of the process that subscribed, or 0 if the caller's pid namespace does not show it
 * @views: granted to it
 * @views_held: of those, in use
 * @reserved: zero
 * @next_seq: the message that it reads next
 * @received: messages
 * @lost: messages that it has found gone
 * @lag: messages from @next_seq to the head
 * @overrun: the part of @lag that has left the ring, and that it will find gone
 * @comm: command name of the process that subscribed
 */
struct karena_subscriber_stats {
	__u32 size;
	__u32 id;
	__u32 pid;
	__u32 views;
	__u32 views_held;
	__u32 reserved;
	__u64 next_seq;
	__u64 received;
	__u64 lost;
	__u64 lag;
	__u64 overrun;
	char comm[16];
};

/**
 * struct karena_channel_health - what is wrong with a channel
 * @size: of this structure
 * @healthy: 1 if all the counts below are zero
 * @bad_control: words that locate the head or a free block, and cannot be right
 * @bad_entries: ring entries out of order, or pointing nowhere
 * @bad_messages: messages with an impossible length
 * @bad_blocks: blocks with impossible sequence numbers
 * @leaked_blocks: blocks held in the name of no live publisher
 * @reserved: zero
 */
struct karena_channel_health {
	__u32 size;
	__u32 healthy;
	__u32 bad_control;
	__u32 bad_entries;
	__u32 bad_messages;
	__u32 bad_blocks;
	__u32 leaked_blocks;
	__u32 reserved;
};

/**
 * struct karena_channel_schema - argument of the two schema ioctls
 * @size: of this structure
 * @flags: zero
 * @schema: the descriptor
 */
struct karena_channel_schema {
	__u32 size;
	__u32 flags;
	struct karena_schema schema;
};

#define KARENA_TYPE_MAX_BYTES (64 << 10)

/**
 * struct karena_channel_type - argument of the two type ioctls
 * @size: of this structure
 * @btf_size: bytes at @btf, at most KARENA_TYPE_MAX_BYTES; out: bytes that the type has
 * @btf: address of raw BTF whose type 1 is the message; the module does not look into it
 * @schema: to set, the schema that comes with the type; otherwise unused
 */
struct karena_channel_type {
	__u32 size;
	__u32 btf_size;
	__u64 btf;
	struct karena_schema schema;
};

/* These give a new file its role. A full channel answers -EUSERS, or for views -ENOBUFS. */
#define KARENA_IOC_CHANNEL_OPEN KARENA_IO(0x40)
#define KARENA_IOC_CHANNEL_PUBLISH KARENA_IO(0x41)
#define KARENA_IOC_CHANNEL_SUBSCRIBE KARENA_IO(0x42)

/* For a file in any of the three roles. */
#define KARENA_IOC_CHANNEL_INFO KARENA_IO(0x43)
#define KARENA_IOC_CHANNEL_STATS KARENA_IO(0x44)
/* struct karena_subscriber_stats: the first subscriber after .id, or -ENOENT. */
#define KARENA_IOC_CHANNEL_NEXT_SUBSCRIBER KARENA_IO(0x45)
/* struct karena_channel_health. A repair takes KARENA_RIGHT_OWN, and reports what it found. */
#define KARENA_IOC_CHANNEL_DIAGNOSE KARENA_IO(0x46)
#define KARENA_IOC_CHANNEL_REPAIR KARENA_IO(0x47)
/* -ENODATA if there is none. */
#define KARENA_IOC_CHANNEL_GET_SCHEMA KARENA_IO(0x48)
/* -EEXIST if there is one. Takes KARENA_RIGHT_PUBLISH or KARENA_RIGHT_OWN. */
#define KARENA_IOC_CHANNEL_CLAIM_SCHEMA KARENA_IO(0x49)
/* -ENODATA if there is none, or -EMSGSIZE if it has more than .btf_size bytes. */
#define KARENA_IOC_CHANNEL_GET_TYPE KARENA_IO(0x4c)
/* Claims the schema too, so -EEXIST if there is one. Takes KARENA_RIGHT_OWN. */
#define KARENA_IOC_CHANNEL_SET_TYPE KARENA_IO(0x4d)

/* For a publisher that finds the header's waiting word set. No argument. */
#define KARENA_IOC_CHANNEL_WAKE KARENA_IO(0x4a)
/* For a subscriber: sleep until its file is readable. */
#define KARENA_IOC_CHANNEL_WAIT KARENA_IO(0x4b)

#endif /* _UAPI_KARENA_CHANNEL_ABI_H */
