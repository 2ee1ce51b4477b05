// SPDX-License-Identifier: GPL-2.0
/*
 * A reader's own pipeline. If that opens a file for each line, as a loop that appends to
 * a log does, then each event would cause another for ever.
 *
 * A pipe "feeds" a process if it is its standard input, or fed its parent at the fork.
 * Each event names the pipes that feed its process. Here a reader finds the pipes that its
 * output goes through: its standard output, and that of each process which has one of them
 * as standard input. Pipes are known by inode, which is the same in every namespace.
 *
 * A parent that reads our output from some other file descriptor is not part of it.
 */
#include <ctype.h>
#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "filemon.h"
#include "tools/common/stop.h"

/* 0 if it is not a pipe. This opens nothing, and asks no server. */
static __u64 pipe_id(int dir, const char *path)
{
	struct statx file;

	if (statx(dir, path, AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO, &file) ||
	    !S_ISFIFO(file.stx_mode))
		return 0;
	/* A device's number as the kernel has it. */
	return FILEMON_PIPE_ID(file.stx_dev_major << 20 | file.stx_dev_minor, file.stx_ino);
}

static __u64 pipe_of_process(DIR *proc, const char *pid, int fd)
{
	char path[NAME_MAX + 16];

	snprintf(path, sizeof(path), "%s/fd/%d", pid, fd);
	return pipe_id(dirfd(proc), path);
}

static bool add(struct filter_pipeline *pipeline, __u64 id)
{
	for (int i = 0; id && i < FILTER_PIPES && pipeline->ids[i] != id; i++) {
		if (!pipeline->ids[i]) {
			pipeline->ids[i] = id;
			return true;
		}
	}
	return false;
}

static bool add_next_stages(struct filter_pipeline *pipeline, DIR *proc)
{
	const struct dirent *entry;
	bool added = false;

	rewinddir(proc);
	while ((entry = readdir(proc)))
		if (isdigit((unsigned char)entry->d_name[0]) &&
		    filter_pipeline_has(pipeline, pipe_of_process(proc, entry->d_name, 0)))
			added |= add(pipeline, pipe_of_process(proc, entry->d_name, 1));
	return added;
}

/* The shell may not have started all stages yet, so look again, ever more rarely. */
bool pipeline_update(struct filter_pipeline *pipeline)
{
	static int64_t due_ms, pause_ms = 50;
	static DIR *proc;
	bool added = false;

	if (!due_ms) {
		added = add(pipeline, pipe_id(STDOUT_FILENO, ""));
		proc = added ? opendir("/proc") : NULL;
	}
	if (now_ms() < due_ms)
		return false;
	while (proc && add_next_stages(pipeline, proc))
		added = true;
	pause_ms *= 2;
	due_ms = now_ms() + pause_ms;
	return added;
}
