/* SPDX-License-Identifier: GPL-2.0 */
/* What karena-filemon publishes. Fields are only ever added just before the path. */
#ifndef KARENA_FILEMON_EVENT_H
#define KARENA_FILEMON_EVENT_H

/* The longest path that an event has: 4096 bytes and a mark. */
#define FILEMON_PATH_MAX (4096 + 16)
#define FILEMON_PIPES 4

/*
 * Followers of version 0.1 stop at an operation after FILEMON_EXEC, so those go to a
 * channel of their own. Later followers skip what they do not know.
 */
enum filemon_op {
	FILEMON_CREATE,
	FILEMON_OPEN,
	FILEMON_UNLINK,
	FILEMON_EXEC,
	FILEMON_RENAME,
	FILEMON_LINK,
	FILEMON_INTERP,
	FILEMON_OPS
} __attribute__((packed));

/* No event has had this path since the store of paths was last emptied. */
#define FILEMON_FIRST (1 << 0)
/* As PATH_CUT, PATH_UNREACHABLE and PATH_DELETED in path.bpf.h. */
#define FILEMON_CUT (1 << 1)
#define FILEMON_UNREACHABLE (1 << 2)
#define FILEMON_DELETED (1 << 3)
/* An open may read the file; it may write or truncate it. */
#define FILEMON_READ (1 << 4)
#define FILEMON_WRITE (1 << 5)
/* A rename takes the place of a file; it swaps two files. */
#define FILEMON_REPLACES (1 << 6)
#define FILEMON_EXCHANGE (1 << 7)

/* A cgroup's path, or its first 255 bytes, and a NUL. */
struct filemon_cgroup {
	__u64 id;
	char path[256];
};

/* The pipes that feed a process, the nearest first: see pipeline.c. 0 is none. */
struct filemon_pipes {
	__u64 ids[FILEMON_PIPES];
};

#define FILEMON_PIPE_ID(device, inode) ((__u64)(device) << 32 ^ (inode))

/*
 * The path begins at @path_offset and goes to the end of the message, without a NUL.
 * In a rename or a link, a NUL and the new path follow it.
 */
struct filemon_event {
	__u16 path_offset;
	enum filemon_op op;
	__u8 flags;
	__u32 pid;
	__u32 ppid;
	__u32 uid;
	__u64 boot_ns;
	char comm[16];
	/* In version 0.1 the path begins here. */
	__u64 time_ns;
	__u32 mntns;
	__u32 new_path_flags; /* FILEMON_CUT, FILEMON_UNREACHABLE and FILEMON_DELETED */
	struct filemon_pipes pipes;
	struct filemon_cgroup cgroup;
	/* In version 0.2 the path begins here. */
	char process[16]; /* the command name of its main thread */
	__u64 cgroup_flags; /* FILEMON_CUT */
	char path[];
};

#endif /* KARENA_FILEMON_EVENT_H */
