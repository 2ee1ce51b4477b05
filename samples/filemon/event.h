/* SPDX-License-Identifier: GPL-2.0 */
/* What karena-filemon publishes. Fields are only ever added just before the path. */
#ifndef KARENA_FILEMON_EVENT_H
#define KARENA_FILEMON_EVENT_H

#define FILEMON_PATH_MAX 4096

enum filemon_op {
	FILEMON_CREATE,
	FILEMON_OPEN,
	FILEMON_UNLINK,
	FILEMON_EXEC,
	FILEMON_OPS
};

/* No event has had this path since the store of paths was last emptied. */
#define FILEMON_FIRST (1 << 0)
/* The path was longer; this is its end. */
#define FILEMON_CUT (1 << 1)

/* The path follows at @path_offset, without a NUL, up to the end of the message. */
struct filemon_event {
	__u16 path_offset;
	__u8 op;
	__u8 flags;
	__u32 pid;
	__u32 ppid;
	__u32 uid;
	__u64 boot_ns;
	char comm[16];
};

#endif /* KARENA_FILEMON_EVENT_H */
