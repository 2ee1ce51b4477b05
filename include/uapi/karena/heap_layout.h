/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * The bytes of a heap, as its mapping shows them:
 *
 *	header, readers, slots, roots, counters, chunk table	the module's pages
 *	chunks							the arena's pages
 *	one chunk of slack					the module's pages
 *	annex, its caches, handles, roster and chunk notes	the module's pages
 *
 * struct karena_heap_geometry gives the counts, and the chunks begin at the next
 * multiple of KARENA_HEAP_ALIGN. A link, or ref, counts 8-byte words from the
 * start of the mapping; 0 is none. Thanks to the slack, a block of any size
 * that begins in the chunks ends within the mapping.
 *
 * The annex begins at the next multiple of KARENA_HEAP_ALIGN after the slack. It is
 * optional: a program that does not map it works on the same heap, only without what
 * struct karena_annex lists.
 *
 * Every user of the heap can write all of this, and the module trusts none of it.
 */
#ifndef _UAPI_KARENA_HEAP_LAYOUT_H
#define _UAPI_KARENA_HEAP_LAYOUT_H

#include <karena/heap_abi.h>

#define KARENA_HEAP_MAGIC 0x504145484e52414bULL /* "KARNHEAP" */
#define KARENA_HEAP_LAYOUT 1

#define KARENA_HEAP_ALIGN 65536
#define KARENA_CHUNK_SIZE 16384
/* Blocks of 16 to 128 bytes in steps of 16, then four sizes to each doubling. */
#define KARENA_CLASSES 36

/* Not for what lies in the chunks, to which a junk ref gives only 8 bytes of alignment. */
#define __karena_line __attribute__((__aligned__(64)))

/* A Treiber stack: a count of changes in the high half, the top in the low half. */
struct karena_pool {
	__u64 top __karena_line;
};

struct karena_heap_header {
	__u64 magic;
	__u32 layout;
	__u32 slots_used; /* no later slot has ever been handed out */

	__u64 epoch __karena_line; /* in steps of 8, which leaves three bits for tags */

	__u64 wanted __karena_line; /* the bit of the class that ran out last */
	__u64 generation; /* the last that an intern store took */
	__u64 guard_failures;
	__u32 fresh_chunks; /* how many have ever been used */

	struct karena_pool free_chunks; /* by number, from 1 */
	struct karena_pool batches[KARENA_CLASSES];
};

struct karena_chunk {
	__u32 next; /* number of the next free chunk, or of the next in a chain */
	__u32 size_class; /* KARENA_CLASSES in a chain */
};

/* A free block. The last two fields count only in the first of a batch. */
struct karena_free_block {
	__u32 next;
	__u32 count;
	__u32 next_batch;
};

/* The epochs whose blocks a reader may hold. The guards' come first, then the slots'. */
struct karena_reader {
	__u64 lower __karena_line; /* with one of the tags below; or 0, to hold nothing */
	__u64 upper;
};

#define KARENA_READER_INSIDE 1
#define KARENA_READER_LINGERS 2 /* between sections, and still holding */

/* The first 16 bytes of a block that can be retired. */
struct karena_epoch_head {
	union {
		__u64 birth;
		struct { /* once retired */
			__u32 next;
			__u32 age; /* epochs from birth to retirement; saturates */
		};
	};
	__u64 state; /* the owner's; once retired, that epoch with KARENA_RETIRED */
};

#define KARENA_RETIRED 7

/* The first bytes of a chain of chunks, which is retired and freed as one block. */
struct karena_chain {
	struct karena_epoch_head head;
	__u64 chunks; /* how many in the high half, the newest's number in the low half */
};

/* The descriptor of a slot's latest change to a tree. */
struct karena_tree_op {
	__u64 id __karena_line; /* the update word that it leaves behind */
	__u64 expected; /* the update word that @old must still have; or its live word */
	__u32 kind;
	__u32 root;
	__u32 parent;
	__u32 side;
	__u32 old;
	__u32 replacement;
	/* For finishing after the owner's death: */
	__u32 leaf; /* that goes with @old */
	__u32 structure;
	__u32 stage;
	/* Stale after a change by karena 0.1, which touches no tree that needs them: */
	__s32 growth; /* in bytes, for a tree with a max_bytes */
	__u64 verdict; /* whether a pop from a leaf of many pairs may go ahead */
};

struct karena_cache {
	__u32 head;
	__u32 count;
	__u32 spare; /* a whole batch */
	__u32 spare_count;
};

/* The state of one context: a thread, or a level of nesting on a CPU. */
struct karena_slot {
	__u64 taken; /* bytes from the shared pools, less those given back */
	__u64 alloc_failures;
	__u32 retired_head;
	__u32 retired_tail;
	__u32 retired_count;
	__u32 pushing; /* the node of a push in progress; bit 0 until it may be in the queue */
	struct karena_cache caches[KARENA_CLASSES];
	__u32 call; /* KARENA_CALL_*, written by a thread; 0 if it does not say */
	__u32 handover; /* KARENA_HANDOVER_*, or 0 */
	struct karena_tree_op op;
};

#define KARENA_CALL_NONE 1 /* the thread is between calls */
#define KARENA_CALL_HEAP 2 /* in a call that touches no structure */
#define KARENA_CALL_STRUCTURE 3 /* plus the index of the one that it touches */

#define KARENA_HANDOVER_ASKED 1 /* the module wants the caches and the retired blocks */
#define KARENA_HANDOVER_DONE 2 /* it has them: those fields of the slot are stale */

/* Keeps long-lived blocks apart, lists who has used the heap, and shows removals. */
struct karena_annex {
	struct karena_pool lasting[KARENA_CLASSES]; /* batches of long-lived blocks */
	/* During a trim: chunks by number, those of long-lived blocks second. */
	struct karena_pool sorted[2][KARENA_CLASSES];

	__u32 roster_count __karena_line;
	__u32 mixed; /* 1 once a program has mapped the heap without the annex */
	__u32 reserve_lacks; /* the last free chunks that large trees leave for the module */
	/*
	 * Then, each from the start of a cache line:
	 *	struct karena_cache caches[slots][KARENA_CLASSES], for long-lived blocks
	 *	__u64 handles[max_structures], of the structure at each index, or 0
	 *	__u32 roster[guards + kernel_slots], each reader in use, by its number plus 1
	 *	struct karena_chunk_note notes[chunks]
	 */
};

struct karena_chunk_note {
	__u32 lasting; /* 1 if its blocks are for long-lived things */
	__u32 sorted; /* during a trim: a list of its free blocks */
};

#define KARENA_COUNTERS 8

/* One slot's counters for one structure. In spite of the name, no channel has one. */
struct karena_lane {
	__u64 count[KARENA_COUNTERS] __karena_line;
};

struct karena_queue_node {
	__u32 next;
	__u32 prev;
	__u32 len;
	__u32 producer; /* its slot; 0 for the kernel */
	__u64 data[];
};

struct karena_queue_root {
	__u32 head __karena_line; /* the newest node */
	__u32 waiting; /* the consumer may be asleep */
	__u32 deaths; /* of producers, in the middle of a push to any queue */

	__u64 tail __karena_line; /* pops so far in the high half, the stub in the low half */
	__u64 popped;
	__u64 stop_seen; /* pops over deaths, when the consumer last found nothing to pop */
	__u32 deaths_settled; /* deaths when the queue was last empty */
};

/* A branch, or a leaf of the classic form. A link to any leaf has bit 0 set. */
struct karena_tree_node {
	struct karena_epoch_head head; /* a branch's state is its update word */
	__u64 key; /* of a branch: the greatest that belongs on its left */
	union {
		__u32 child[2];
		__u64 value;
	};
};

struct karena_tree_wide_branch {
	struct karena_tree_node node; /* its key is the high half */
	__u64 low;
};

/* A leaf of the fast or the wide form. */
struct karena_tree_leaf {
	struct karena_epoch_head head;
	__u32 live; /* a bit for each pair that is still in the tree */
	__u16 count; /* of pairs */
	__u16 bytes; /* of its block */
	__u64 pairs[]; /* struct karena_pair or struct karena_pair128, by rising key */
};

struct karena_tree_root {
	__u32 node;
	__u32 depth;
};

struct karena_intern_entry {
	__u32 len;
	__u32 check; /* tells a real id from a made-up one */
	__u8 bytes[];
};

#define KARENA_BUCKET_SLOTS 7

struct karena_intern_bucket {
	__u64 slot[KARENA_BUCKET_SLOTS]; /* a hash in the high half, an entry in the low half */
	__u32 children; /* two buckets side by side, once this one is full */
	__u32 depth;
};

#define KARENA_INTERN_PAGES 2048
#define KARENA_INTERN_PAGE_HINTS 1024

struct karena_intern_table {
	struct karena_chain chain;
	__u32 cursor[2]; /* where the next entry, and the next part of the index, go */
	__u64 splits;
	__u64 items;
	__u64 payload; /* bytes in the items, but for those that karena 0.1 has added */
	__u64 pad0;

	__u32 level; /* how many bits of a hash choose a hint */
	__u32 pad1[15];
	struct karena_intern_bucket root;
	__u32 pages[KARENA_INTERN_PAGES];
};

struct karena_intern_root {
	__u64 table; /* the generation in the high half; 0 in the low half while empty */
};

struct karena_charges {
	__u64 charged; /* bytes that have ever gone into the structure */
	__u64 credited_seen; /* a recent value of credited */
};

/* For a queue or tree with a max_bytes. It fills the ends of the root's first two lines. */
struct karena_usage {
	__u64 pad0[6];
	struct karena_charges queue; /* beside the head, which a producer holds anyway */
	__u64 pad1[5];
	struct karena_charges tree; /* away from the link that every lookup reads */
	__u64 credited; /* bytes that have ever come out */
};

struct karena_root {
	union {
		struct karena_queue_root queue;
		struct karena_tree_root tree;
		struct karena_intern_root intern;
		struct karena_usage usage;
	};
	__u64 events[4] __karena_line; /* counts of rare things */
	__u64 events_at_reset[4];
	__u64 count_at_reset[KARENA_COUNTERS];
};

#endif /* _UAPI_KARENA_HEAP_LAYOUT_H */
