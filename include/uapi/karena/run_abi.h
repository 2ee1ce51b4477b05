/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * Having the module work on a heap's structures, for programs that do not link libkarena.
 * It needs KARENA_FEATURE_RUN, and neither a mapping nor a thread's slot.
 */
#ifndef _UAPI_KARENA_RUN_ABI_H
#define _UAPI_KARENA_RUN_ABI_H

#include <karena/heap_abi.h>

/*
 * Each is the kfunc of that name, and has its result. The comments name the fields of struct
 * karena_run that it reads and, after the arrow, those that it sets.
 */
enum karena_op {
	KARENA_OP_STATS, /* -> buffer: a struct karena_stats, as much as fits */
	KARENA_OP_QUEUE_PUSH, /* buffer */
	KARENA_OP_TREE_INSERT, /* key, value */
	KARENA_OP_TREE_UPDATE, /* key, value, flags */
	KARENA_OP_TREE_ADD, /* key, value -> value: the old one */
	KARENA_OP_TREE_COMPARE_EXCHANGE, /* key, value: the expected one, desired -> value */
	KARENA_OP_TREE_DELETE, /* key -> value */
	KARENA_OP_TREE_DELETE_IF, /* key, value */
	KARENA_OP_TREE_LOOKUP, /* key -> value */
	KARENA_OP_TREE_FLOOR, /* key -> key, value */
	KARENA_OP_TREE_CEIL, /* key -> key, value */
	KARENA_OP_TREE_MIN, /* -> key, value */
	KARENA_OP_TREE_MAX, /* -> key, value */
	KARENA_OP_TREE_POP_MIN, /* -> key, value */
	KARENA_OP_TREE_POP_MAX, /* -> key, value */
	KARENA_OP_TREE_POP_BELOW, /* key -> buffer: pairs */
	KARENA_OP_TREE_RANGE, /* key, last -> buffer: pairs */
	KARENA_OP_INTERN, /* buffer -> value: the id */
	KARENA_OP_INTERN_FIND, /* buffer -> value: the id */
	KARENA_OP_INTERN_READ, /* value: the id -> buffer */
};

/**
 * struct karena_run - argument of KARENA_IOC_STRUCTURE_RUN
 * @size: of this structure
 * @op: an enum karena_op
 * @handle: of the structure
 * @index: its place in the heap
 * @result: out: the operation's, which may be a negative errno
 * @key: in a tree of 64-bit keys, its high half is zero
 * @last: likewise
 * @value: as the operation says
 * @desired: likewise
 * @buffer: an address. Pairs in it are as wide as the tree's.
 * @buffer_size: bytes there
 * @flags: as the operation says, else zero
 *
 * The ioctl fails, with no effect, only if it cannot run the operation: -ENOENT says that the
 * structure is gone, and never that a key is. A store that finds no room has the heap swept, and
 * is tried again, before it counts as dropped.
 */
struct karena_run {
	__u32 size;
	__u32 op;
	__u64 handle;
	__u32 index;
	__s32 result;
	struct karena_key128 key;
	struct karena_key128 last;
	__u64 value;
	__u64 desired;
	__u64 buffer;
	__u32 buffer_size;
	__u32 flags;
};

/* A buffer of this size holds any item, and KARENA_IOC_QUEUE_FETCH fills no more. */
#define KARENA_FETCH_BYTES 16384

/**
 * struct karena_queue_fetch - argument of KARENA_IOC_QUEUE_FETCH
 * @size: of this structure
 * @buffer_size: bytes at @buffer; 0 to fetch nothing
 * @buffer: an address
 * @taken: how many of the items that this file has fetched are done with, since it was opened
 *
 * The call first pops items until @taken have been, which stands even if it then fails. Then it
 * copies the oldest items, and leaves them in the queue: a consumer that ends loses none. Each
 * is a __u64 with its length, and then its bytes, up to the next multiple of 8.
 */
struct karena_queue_fetch {
	__u32 size;
	__u32 buffer_size;
	__u64 buffer;
	__u64 taken;
};

/* On a heap's file. */
#define KARENA_IOC_STRUCTURE_RUN KARENA_IO(0x32)
/*
 * On a consumer's file. Returns how many items it has copied; -EAGAIN, -EBUSY or -EMSGSIZE as
 * a pop does, and -EBUSY too while another such call runs; or -ENOENT if the queue is gone.
 */
#define KARENA_IOC_QUEUE_FETCH KARENA_IO(0x33)

#endif /* _UAPI_KARENA_RUN_ABI_H */
