/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/* Heaps and their structures: limits, statistics and ioctls. */
#ifndef _UAPI_KARENA_HEAP_ABI_H
#define _UAPI_KARENA_HEAP_ABI_H

#include <karena/abi.h>

#define KARENA_HEAP_MIN_SIZE (64 << 10)
#define KARENA_HEAP_MAX_SIZE (1ULL << 32)
#define KARENA_HEAP_MAX_THREADS 4096
#define KARENA_HEAP_MAX_STRUCTURES 256
#define KARENA_HEAP_MAX_RETIRE_THRESHOLD (1 << 20)
#define KARENA_HEAP_MAX_POLL_BUDGET 1024

/* The most bytes in one allocation, and in one item of a queue. */
#define KARENA_ALLOC_MAX 16368
/* The most bytes, and the most pieces, in one item of an intern store. */
#define KARENA_INTERN_MAX 8192
#define KARENA_INTERN_MAX_PIECES 16
/* The most pairs that one kfunc gives from a tree. */
#define KARENA_TREE_MAX_RANGE 256

/* For a tree's update: fail with -ENOENT rather than add the key. */
#define KARENA_TREE_EXIST (1U << 0)

/* To open a tree with the library: it must be of the form KARENA_TREE_CLASSIC. */
#define KARENA_F_CLASSIC (1U << 8)

/* How a tree is laid out. It keeps the form that it was created with. */
enum karena_tree_form {
	KARENA_TREE_CLASSIC, /* 64-bit keys, one to a leaf; all that karena 0.1 knows */
	KARENA_TREE_FAST, /* 64-bit keys, many to a leaf */
	KARENA_TREE_WIDE, /* 128-bit keys, many to a leaf */
};

/**
 * struct karena_pair - an entry of a tree, or a 16-byte item of a queue
 * @key: any value
 * @value: any value
 */
struct karena_pair {
	__u64 key;
	__u64 value;
};

/**
 * struct karena_key128 - a 128-bit key; keys are ordered by @high, then by @low
 * @high: any value
 * @low: any value
 */
struct karena_key128 {
	__u64 high;
	__u64 low;
};

/**
 * struct karena_pair128 - an entry of a tree with 128-bit keys
 * @key: any value
 * @value: any value
 */
struct karena_pair128 {
	struct karena_key128 key;
	__u64 value;
};

/**
 * struct karena_pieces - parts of one buffer, to be interned as if joined
 * @count: how many there are
 * @offset: where each begins in the buffer
 * @len: the length of each
 */
struct karena_pieces {
	__u32 count;
	__u32 offset[KARENA_INTERN_MAX_PIECES];
	__u32 len[KARENA_INTERN_MAX_PIECES];
};

/**
 * struct karena_stats - a structure's counters, since they were last reset
 * @size: of this structure
 * @kind: KARENA_KIND_QUEUE, KARENA_KIND_TREE or KARENA_KIND_INTERN
 * @items: how many it holds now; never reset
 * @dropped: operations that failed to store something, by cause
 * @dropped.no_memory: -ENOMEM
 * @dropped.too_large: -EMSGSIZE
 * @dropped.contended: -EAGAIN
 * @dropped.corrupt: -EUCLEAN
 * @queue: for a queue
 * @queue.pushed: items added
 * @queue.popped: items taken
 * @queue.repairs: pushes finished on behalf of a dead producer
 * @tree: for a tree
 * @tree.inserts: keys added
 * @tree.deletes: keys deleted or popped
 * @tree.updates: values replaced
 * @tree.retries: times that a change started over
 * @tree.depth: the most branches above a key that an insert or verify has met
 * @intern: for an intern store
 * @intern.stores: first sightings
 * @intern.hits: later sightings
 * @intern.bytes_saved: bytes of the later sightings
 * @intern.growths: doublings of the index
 * @intern.resets: times that it was emptied
 * @intern.bytes: heap memory that it holds now; never reset
 * @intern.payload: the lengths of the items that it holds now, added up; never reset
 * @reserved: room for more
 * @charged: bytes that count against its max_bytes now, or 0 if it has no limit; never reset
 */
struct karena_stats {
	__u32 size;
	__u32 kind;
	__u64 items;
	struct {
		__u64 no_memory;
		__u64 too_large;
		__u64 contended;
		__u64 corrupt;
	} dropped;
	union {
		struct {
			__u64 pushed;
			__u64 popped;
			__u64 repairs;
		} queue;
		struct {
			__u64 inserts;
			__u64 deletes;
			__u64 updates;
			__u64 retries;
			__u64 depth;
		} tree;
		struct {
			__u64 stores;
			__u64 hits;
			__u64 bytes_saved;
			__u64 growths;
			__u64 resets;
			__u64 bytes;
			__u64 payload;
		} intern;
		__u64 reserved[10];
	};
	__u64 charged;
};

/**
 * struct karena_heap_stats - a heap's memory and reclamation
 * @size: of this structure
 * @reserved: zero
 * @capacity: bytes that can be allocated
 * @in_use: bytes allocated, those retired but not yet freed included
 * @pending: blocks retired but not yet freed
 * @epoch: the current epoch
 * @alloc_failures: allocations of a program's own that failed
 * @guard_failures: times that a BPF program found no free epoch guard
 * @free_chunks: chunks of 16 KiB that can still be given to any block size
 */
struct karena_heap_stats {
	__u32 size;
	__u32 reserved;
	__u64 capacity;
	__u64 in_use;
	__u64 pending;
	__u64 epoch;
	__u64 alloc_failures;
	__u64 guard_failures;
	__u64 free_chunks;
};

/**
 * struct karena_stall - a reader that has stayed in its section for long
 * @pid: its process, or 0 if the caller's pid namespace does not show it
 * @tid: its thread, likewise
 * @flags: KARENA_STALL_BPF or 0
 * @reserved: zero
 * @epochs: how many have passed since it entered
 */
struct karena_stall {
	__u32 pid;
	__u32 tid;
	__u32 flags;
	__u32 reserved;
	__u64 epochs;
};

/* The reader is a BPF program that runs in that thread. */
#define KARENA_STALL_BPF (1U << 0)

/**
 * struct karena_heap_geometry - all that a heap's layout and tuning follow from
 * @bytes: of arena pages
 * @arena_address: where the first of them lies in the creator's arena
 * @layout: KARENA_HEAP_LAYOUT
 * @kernel_slots: contexts of the module
 * @guards: epoch guards for BPF programs
 * @max_threads: contexts for userspace threads; 256 by default
 * @max_structures: 16 by default
 * @retire_threshold: retired blocks at which a context starts to poll; 64 by default
 * @poll_budget: the most blocks that one poll frees; 32 by default
 * @stall_threshold: epochs after which a reader counts as stalled; 100 by default
 * @reserved: zero
 * @classic: 1 if libkarena is to give new trees the classic form by default, as in a heap
 *           from karena_heap__create(); else 0
 * @annex: out: 1 if the mapping ends in an annex, which heap_layout.h describes
 */
struct karena_heap_geometry {
	__u64 bytes;
	__u64 arena_address;
	__u32 layout;
	__u32 kernel_slots;
	__u32 guards;
	__u32 max_threads;
	__u32 max_structures;
	__u32 retire_threshold;
	__u32 poll_budget;
	__u32 stall_threshold;
	__u32 reserved[2];
	__u32 classic;
	__u32 annex;
};

/**
 * struct karena_heap_open - argument of KARENA_IOC_HEAP_OPEN
 * @size: of this structure
 * @stage_fd: to create without @address, the file in which the arena's pages are staged
 * @attr: the name; KARENA_F_CREATE needs KARENA_F_EXCL
 * @geometry: in, to create: the fields that have defaults, or 0 for those; out: all
 * @address: to create: where the heap begins, in the caller's writable mapping of an arena
 * @bytes: with @address: its size; both are multiples of the page size
 * @globals: to create: a digest of the layout of the arena's __arena globals, or 0 for none
 *
 * The module gives the range the pages that it lacks, and keeps the pages and the
 * arena for as long as the heap lasts. The caller may then unmap and close the arena.
 * Creating by @address takes CAP_BPF or CAP_SYS_ADMIN.
 */
struct karena_heap_open {
	__u32 size;
	__s32 stage_fd;
	struct karena_object_attr attr;
	struct karena_heap_geometry geometry;
	__u64 address;
	__u64 bytes;
	__u64 globals;
};

/**
 * struct karena_arena_info - the arena that a heap lies in
 * @size: of this structure
 * @flags: KARENA_ARENA_F_FD or 0
 * @id: out: its BPF map ID
 * @map_flags: out: the map's flags
 * @bytes: out: its size, which includes the heap's
 * @globals: out: as the heap's creator gave it
 * @stray_id: out: the ID of the latest stray arena, or 0. A stray arena is one that
 *            KARENA_HEAP() declared, that programs use and that holds no heap, in a process
 *            that opened this heap. Its programs' __arena pointers miss the heap.
 * @reserved: zero
 */
struct karena_arena_info {
	__u32 size;
	__u32 flags;
	__u32 id;
	__u32 map_flags;
	__u64 bytes;
	__u64 globals;
	__u32 stray_id;
	__u32 reserved;
};

/*
 * Have KARENA_IOC_HEAP_ARENA return a new file descriptor of the arena. If the arena
 * is larger than the heap, that takes the heap's owner or CAP_SYS_ADMIN.
 */
#define KARENA_ARENA_F_FD (1U << 0)

/* What KARENA_IOC_MAKE_ROOM makes room for. */
#define KARENA_ROOM_BYTES (1 << 20)

/**
 * struct karena_heap_setup - context of the program that KARENA_HEAP() defines
 * @pages: how many of the arena's to take
 * @bytes: the same in bytes
 * @stage_fd: a file that has had KARENA_IOC_HEAP_STAGE
 * @error: out: 0, or a negative errno
 */
struct karena_heap_setup {
	__u64 pages;
	__u64 bytes;
	__s32 stage_fd;
	__s32 error;
};

/**
 * struct karena_structure_info - a queue, tree or intern store of a heap
 * @size: of this structure
 * @kind: KARENA_KIND_QUEUE, KARENA_KIND_TREE or KARENA_KIND_INTERN
 * @flags: to open: KARENA_F_CREATE, KARENA_F_EXCL
 * @index: its place in the heap, from 0
 * @handle: what BPF programs call it
 * @max_bytes: heap memory that it may take; 0 for no limit
 * @seed: of an intern store's hash; the module draws it
 * @name: NUL-terminated
 * @abilities: in: the KARENA_CAN_* rules that the caller's code follows
 * @form: of a tree, else zero; in: for one that is created; out: of the one that was found
 */
struct karena_structure_info {
	__u32 size;
	__u32 kind;
	__u32 flags;
	__u32 index;
	__u64 handle;
	__u64 max_bytes;
	__u64 seed;
	char name[KARENA_NAME_SIZE];
	__u32 abilities;
	__u32 form;
};

/* The caller counts a queue's or tree's bytes. Without this, one with a max_bytes is -EPROTO. */
#define KARENA_CAN_CHARGE (1U << 0)
/* The caller notices a removal. Without this, the structure stays until the file closes. */
#define KARENA_CAN_LET_GO (1U << 1)
/* The caller knows KARENA_TREE_FAST and KARENA_TREE_WIDE. Without this, such a tree is -EPROTO. */
#define KARENA_CAN_FAST_TREE (1U << 2)

/**
 * struct karena_heap_index - argument of the ioctls that name a slot or a structure
 * @size: of this structure
 * @flags: as the ioctl says, else zero
 * @index: of the slot or structure
 * @heap_fd: for an ioctl that gives a role, a file of the heap; else zero
 * @handle: if not zero, -ENOENT unless the structure at @index has this handle
 */
struct karena_heap_index {
	__u32 size;
	__u32 flags;
	__u32 index;
	__s32 heap_fd;
	__u64 handle;
};

/**
 * struct karena_heap_stall - argument of KARENA_IOC_HEAP_STALL
 * @size: of this structure
 * @reader: where to begin the search; out: where to go on
 * @stall: out: the reader that was found
 */
struct karena_heap_stall {
	__u32 size;
	__u32 reader;
	struct karena_stall stall;
};

/*
 * On any file, with no argument: reclaim memory until KARENA_ROOM_BYTES are free, in
 * the machine and in the caller's cgroup; or -ENOMEM. Newer kernels do not reclaim for
 * an arena, so call this before you create one.
 */
#define KARENA_IOC_MAKE_ROOM KARENA_IO(0x23)

/* Roles for a new file. */

/* No argument. The file will take the pages that bpf_karena_heap_stage() pins. */
#define KARENA_IOC_HEAP_STAGE KARENA_IO(0x20)
/* Takes the rights to read and write. mmap() at offset 0 then gives the whole heap. */
#define KARENA_IOC_HEAP_OPEN KARENA_IO(0x21)
/* struct karena_heap_index: take the consumer's place, or -EBUSY. The file polls. */
#define KARENA_IOC_QUEUE_CONSUME KARENA_IO(0x22)

/* On a heap's file. */

/* struct karena_structure_info: find or create by name; kind 0 finds any. */
#define KARENA_IOC_STRUCTURE_OPEN KARENA_IO(0x28)
/* struct karena_structure_info: describe the one that has .index older ones, or -ENOENT. */
#define KARENA_IOC_STRUCTURE_INFO KARENA_IO(0x29)
/* struct karena_heap_index, out: a slot for the calling thread, or -EUSERS. */
#define KARENA_IOC_THREAD_ADD KARENA_IO(0x2a)
/* struct karena_heap_index: give back a slot of this file, and all that it holds. */
#define KARENA_IOC_THREAD_REMOVE KARENA_IO(0x2b)
/* struct karena_heap_index: take over what this slot caches or has retired, and tidy up. */
#define KARENA_IOC_HEAP_TRIM KARENA_IO(0x2c)
/* The next stalled reader, or -ENOENT. */
#define KARENA_IOC_HEAP_STALL KARENA_IO(0x2d)
/* struct karena_heap_index: wake this queue's consumer. */
#define KARENA_IOC_QUEUE_WAKE KARENA_IO(0x2e)
/* struct karena_heap_index: empty this intern store. */
#define KARENA_IOC_INTERN_RESET KARENA_IO(0x2f)
/* struct karena_heap_index, all zero: returns a new file of the heap, with slots of its own. */
#define KARENA_IOC_HEAP_JOIN KARENA_IO(0x30)
/* struct karena_arena_info */
#define KARENA_IOC_HEAP_ARENA KARENA_IO(0x31)
/* struct karena_heap_index: remove this structure; -EBUSY if a file cannot let go of it. */
#define KARENA_IOC_STRUCTURE_REMOVE KARENA_IO(0x3c)

/* For KARENA_IOC_HEAP_TRIM: merge free blocks even if no allocation has failed. */
#define KARENA_TRIM_ALL (1U << 0)

#endif /* _UAPI_KARENA_HEAP_ABI_H */
