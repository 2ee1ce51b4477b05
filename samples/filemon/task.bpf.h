/* SPDX-License-Identifier: GPL-2.0 */
/* What an event says of its task, beyond what a helper gives: its cgroup and its pipes. */
#ifndef KARENA_FILEMON_TASK_BPF_H
#define KARENA_FILEMON_TASK_BPF_H

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>

#include "event.h"

#define S_IFMT 0170000
#define S_IFIFO 0010000

/*
 * To read through, and nothing else. For each pointer that a program takes from a trusted
 * one, the verifier searches all the kernel's types by name, up to four times.
 */
#define untrusted(pointer, type) ((const type *)bpf_core_cast(pointer, type))

static __always_inline const struct task_struct *current_task(void)
{
	return untrusted(bpf_get_current_task_btf(), struct task_struct);
}

/* The kernel pads a name with zeros, to 16 bytes. @name is aligned to 8. */
static __always_inline void copy_name(char *name, const struct task_struct *task)
{
	const __u64 *words = (const __u64 *)task->comm;

	((__u64 *)name)[0] = words[0];
	((__u64 *)name)[1] = words[1];
}

struct cgroup_walk {
	struct filemon_cgroup *result;
	struct cgroup **ancestors;
};

/* Until the walk ends, the result's id is the length of its path. */
static long cgroup_add_name(__u32 index, struct cgroup_walk *walk)
{
	struct filemon_cgroup *result = walk->result;
	struct cgroup *cgroup = NULL;
	__u64 len = result->id;

	if (len >= sizeof(result->path))
		return 1;
	bpf_probe_read_kernel(&cgroup, sizeof(cgroup), walk->ancestors + index + 1);
	result->path[len] = '/';
	result->id += bpf_probe_read_kernel_str(result->path + len + 1, sizeof(result->path) - len,
						BPF_CORE_READ(cgroup, kn, name));
	return 0;
}

/*
 * Returns whether the path is cut. To find that out it writes a byte past @result, which for the
 * verifier's sake must be followed by as much room again.
 */
static __always_inline bool cgroup_describe(struct filemon_cgroup *result,
					    const struct cgroup *cgroup)
{
	struct cgroup_walk walk = { result, (struct cgroup **)cgroup->ancestors };
	bool is_cut;

	*result = (struct filemon_cgroup){ .path = "/" };
	bpf_loop(cgroup->level, cgroup_add_name, &walk, 0);
	is_cut = result->id >= sizeof(result->path);
	result->path[sizeof(result->path) - 1] = '\0';
	result->id = cgroup->kn->id;
	return is_cut;
}

/* The pipes that fed a task's parent when it forked. */
struct {
	__uint(type, BPF_MAP_TYPE_TASK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct filemon_pipes);
} inherited_pipes SEC(".maps");

/* The id of the current task's standard input if that is a pipe, else 0. */
static __always_inline __u64 input_pipe(void)
{
	const struct files_struct *files = current_task()->files;
	const struct inode *inode;
	const struct file *file;

	if (!files)
		return 0;
	/* The verifier follows no pointer to a pointer, but it does follow a list's head. */
	file = untrusted(untrusted(files->fdt->fd, struct hlist_head)->first, struct file);
	if (!file)
		return 0;
	inode = file->f_inode;
	if ((inode->i_mode & S_IFMT) != S_IFIFO)
		return 0;
	return FILEMON_PIPE_ID(inode->i_sb->s_dev, inode->i_ino);
}

/* The pipes that feed the current task. */
__noinline int pipes_find(struct filemon_pipes *pipes __arg_nonnull)
{
	const struct filemon_pipes *inherited =
		bpf_task_storage_get(&inherited_pipes, bpf_get_current_task_btf(), NULL, 0);
	__u64 own = input_pipe();

	*pipes = (struct filemon_pipes){};
	if (inherited)
		*pipes = *inherited;
	if (!own || own == pipes->ids[0])
		return 0;
	for (int i = FILEMON_PIPES - 1; i; i--)
		pipes->ids[i] = pipes->ids[i - 1];
	pipes->ids[0] = own;
	return 0;
}

static __always_inline void pipes_pass_on(struct task_struct *child)
{
	struct filemon_pipes pipes = {};

	pipes_find(&pipes);
	if (pipes.ids[0])
		bpf_task_storage_get(&inherited_pipes, child, &pipes,
				     BPF_LOCAL_STORAGE_GET_F_CREATE);
}

#endif /* KARENA_FILEMON_TASK_BPF_H */
