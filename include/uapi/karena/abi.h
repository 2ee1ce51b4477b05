/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * /dev/karena: what heaps and channels have in common.
 *
 * An ioctl's argument begins with its own size, and grows only at its end. The
 * module reads missing fields as zero, and answers -E2BIG if a field that it
 * does not know is set. Unknown flags and non-zero reserved fields are -EINVAL.
 * Arguments have no implicit padding, and so one layout for 32-bit and 64-bit callers.
 *
 * A new file has no role. One successful ioctl gives it one for life: a heap's
 * user, a queue's consumer, a channel's publisher, and so on.
 */
#ifndef _UAPI_KARENA_ABI_H
#define _UAPI_KARENA_ABI_H

/* A BPF program that has the types from vmlinux.h, or from a header of its own, gets no others. */
#if !defined(__VMLINUX_H__) && (!defined(__BPF_HELPERS__) || defined(_LINUX_TYPES_H))
#include <linux/ioctl.h>
#include <linux/types.h>
#endif

#define KARENA_DEVICE "/dev/karena"

/* Changes only if programs built for an earlier value would break. */
#define KARENA_ABI_VERSION 1

/* Room for a name and its NUL. A name is one or more bytes, any but NUL. */
#define KARENA_NAME_SIZE 128
/* Heaps, their structures and channels that can exist at once. */
#define KARENA_MAX_HANDLES 16384

enum karena_kind {
	KARENA_KIND_HEAP = 1,
	KARENA_KIND_CHANNEL = 2,
	KARENA_KIND_QUEUE = 3,
	KARENA_KIND_TREE = 4,
	KARENA_KIND_INTERN = 5,
};

/* Create it if there is none of that name. */
#define KARENA_F_CREATE (1U << 0)
/* With KARENA_F_CREATE: fail with -EEXIST if there is one. */
#define KARENA_F_EXCL (1U << 1)
/* Keep it until it is unlinked, not just until its last user goes. */
#define KARENA_F_PERSIST (1U << 2)
/* The gid field is set; else the group is the creator's. */
#define KARENA_F_GID (1U << 3)

/**
 * struct karena_object_attr - name and rights of a heap or channel
 * @name: NUL-terminated
 * @flags: KARENA_F_*
 * @mode: read and write bits, as for a file
 * @gid: the group, with KARENA_F_GID; the creator must belong to it or have CAP_CHOWN
 * @reserved: zero
 */
struct karena_object_attr {
	char name[KARENA_NAME_SIZE];
	__u32 flags;
	__u32 mode;
	__u32 gid;
	__u32 reserved;
};

/**
 * struct karena_object_info - what anyone may know of a heap or channel
 * @size: of this structure
 * @kind: KARENA_KIND_HEAP or KARENA_KIND_CHANNEL
 * @handle: what BPF programs call it; later objects have greater handles
 * @bytes: kernel memory that it holds
 * @created_ns: CLOCK_REALTIME
 * @flags: KARENA_F_PERSIST or 0
 * @mode: read and write bits
 * @uid: owner
 * @gid: group
 * @pid: the creator's, or 0 if the caller's pid namespace does not show it
 * @users: open files that use it
 * @comm: the creator's command name
 * @name: NUL-terminated
 */
struct karena_object_info {
	__u32 size;
	__u32 kind;
	__u64 handle;
	__u64 bytes;
	__u64 created_ns;
	__u32 flags;
	__u32 mode;
	__u32 uid;
	__u32 gid;
	__u32 pid;
	__u32 users;
	char comm[16];
	char name[KARENA_NAME_SIZE];
};

/* Channels with lanes, with their times, merges and split readers. */
#define KARENA_FEATURE_LANES (1ULL << 0)
/* The bytes and max_writers of a channel's configuration. */
#define KARENA_FEATURE_SIZING (1ULL << 1)
/* KARENA_SUBSCRIBE_F_LOSSES, and the header's count of failed publishes. */
#define KARENA_FEATURE_LOSSES (1ULL << 2)
/* KARENA_IOC_CHANNEL_GET_TYPE and KARENA_IOC_CHANNEL_SET_TYPE. */
#define KARENA_FEATURE_TYPES (1ULL << 3)
/* KARENA_IOC_BAD_HANDLES. */
#define KARENA_FEATURE_BAD_HANDLES (1ULL << 4)
/* Creating a heap by address and with globals, KARENA_IOC_MAKE_ROOM, KARENA_IOC_HEAP_ARENA. */
#define KARENA_FEATURE_ARENAS (1ULL << 5)
/* The KARENA_CAN_* abilities: fast and wide trees, limits on queues and trees, and removal. */
#define KARENA_FEATURE_ABILITIES (1ULL << 6)
/* The classic field of a heap's geometry. */
#define KARENA_FEATURE_CLASSIC_HEAPS (1ULL << 7)
/* KARENA_SUBSCRIBE_F_UNLINKED, and the word of a channel's header that it is about. */
#define KARENA_FEATURE_UNLINKED (1ULL << 8)
/* The ioctls of run_abi.h. */
#define KARENA_FEATURE_RUN (1ULL << 9)
/* The lost field of a channel's statistics. */
#define KARENA_FEATURE_LOST_TOTAL (1ULL << 10)

/**
 * struct karena_version - argument of KARENA_IOC_VERSION
 * @size: of this structure
 * @abi: out: the module's KARENA_ABI_VERSION
 * @features: out: KARENA_FEATURE_*
 *
 * Modules 0.1 and 0.2 both give no features. One of those that has KARENA_IOC_BAD_HANDLES
 * is 0.2, and has all up to KARENA_FEATURE_ABILITIES.
 */
struct karena_version {
	__u32 size;
	__u32 abi;
	__u64 features;
};

/**
 * struct karena_unlink - argument of KARENA_IOC_UNLINK
 * @size: of this structure
 * @kind: KARENA_KIND_HEAP or KARENA_KIND_CHANNEL
 * @name: NUL-terminated
 */
struct karena_unlink {
	__u32 size;
	__u32 kind;
	char name[KARENA_NAME_SIZE];
};

/* What was wrong with the handle that a kfunc was given. */
enum karena_bad_handle {
	KARENA_HANDLE_ZERO, /* it was never set */
	KARENA_HANDLE_ERRNO, /* it is the error of a find kfunc */
	KARENA_HANDLE_STALE, /* its object has gone, or never was */
	KARENA_HANDLE_WRONG_KIND, /* it names another kind of object */
	KARENA_BAD_HANDLE_CAUSES
};

/**
 * struct karena_bad_handles - kfunc calls that found no object, since the module was loaded
 * @size: of this structure
 * @flags: zero
 * @age_ms: out: time since the latest such call; 0 if there was none
 * @calls: out: how many, by enum karena_bad_handle
 */
struct karena_bad_handles {
	__u32 size;
	__u32 flags;
	__u64 age_ms;
	__u64 calls[KARENA_BAD_HANDLE_CAUSES];
};

/* Numbers 0x00 to 0x1f are common, 0x20 to 0x3f the heap's, 0x40 to 0x5f the channel's. */
#define KARENA_IO(nr) _IO(0xBA, nr)

#define KARENA_IOC_VERSION KARENA_IO(0x00)
/* struct karena_object_info: the first named object after .handle, or -ENOENT. */
#define KARENA_IOC_NEXT KARENA_IO(0x01)
/* Remove a name. Users keep the object. For its owner, or with CAP_FOWNER. */
#define KARENA_IOC_UNLINK KARENA_IO(0x02)
/* struct karena_object_info: the object that this file uses. */
#define KARENA_IOC_INFO KARENA_IO(0x03)
#define KARENA_IOC_BAD_HANDLES KARENA_IO(0x04)

#endif /* _UAPI_KARENA_ABI_H */
