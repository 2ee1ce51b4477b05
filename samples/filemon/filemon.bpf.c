// SPDX-License-Identifier: GPL-2.0
/*
 * karena-filemon's hooks. They only watch: each allows what it sees.
 *
 * A hook filters by task, takes a draft, walks its path into it, filters by path, and
 * publishes. The larger steps are global functions, which the verifier checks once in a
 * program and not once for each way of getting there.
 */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>

#include "filter.h"
#include "task.bpf.h"

/* The event's header goes just before its path, and a second path just after. */
#define PATH_SPARE_BEFORE sizeof(struct filemon_event)
#define PATH_SPARE_AFTER (2 * FILEMON_PATH_MAX - PATH_LONGEST)
#include "path.bpf.h"

char LICENSE[] SEC("license") = "GPL";

#define FMODE_READ 1
#define FMODE_WRITE 2
#define O_TRUNC 01000
#define RENAME_EXCHANGE 2
#define MNT_INTERNAL 0x4000
#define MNT_NS_INTERNAL (-22L)
#define PF_EXITING 4
/* A hook can be preempted by other tasks that run hooks. */
#define DRAFTS_PER_CPU 8

_Static_assert(PATH_CUT == FILEMON_CUT && PATH_UNREACHABLE == FILEMON_UNREACHABLE &&
		       PATH_DELETED == FILEMON_DELETED,
	       "a walk's flags go into the event as they are");

KARENA_MESSAGE_TYPE(filemon_event);
KARENA_HEAP(KARENA_HEAP_MIN_SIZE); /* the loader sets its size, or leaves it out */

const volatile struct filter filter;
struct filter_pipeline pipeline; /* the monitor's own */

__u64 files, execs, other; /* channels */
__u64 paths, sightings, processes; /* an intern store, a queue and a tree */
__u32 own_pid;
__u64 boot_time_ns; /* what the wall clock showed at boot_ns 0 */

/* A cgroup cannot be renamed, so it is described and filtered only once. */
struct cgroup_note {
	struct filemon_cgroup cgroup;
	bool wanted;
	bool is_cut;
};

struct {
	__uint(type, BPF_MAP_TYPE_CGRP_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct cgroup_note);
} cgroup_notes SEC(".maps");

/* The ids of some that were filtered out. An id is never used again. */
#define UNWANTED_CGROUPS 1024
__u64 unwanted_cgroups[UNWANTED_CGROUPS];

/* An event in the making. It is too large for the stack. */
struct draft {
	__u64 busy;
	struct cgroup_note note;
	struct filemon_pipes pipes;
	char comm[16], process[16];
	__u64 new_path_size; /* with the NUL before it; 0 if there is no second path */
	__u64 new_path_flags;
	struct path_walk walk;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, DRAFTS_PER_CPU);
	__type(key, __u32);
	__type(value, struct draft);
} drafts SEC(".maps");

/* Returns its key, or DRAFTS_PER_CPU if all are busy. */
__noinline int draft_take(__u64 channel)
{
	struct karena_reservation *never;

	for (__u32 i = 0; i < DRAFTS_PER_CPU; i++) {
		__u32 key = i;
		struct draft *draft = bpf_map_lookup_elem(&drafts, &key);

		if (draft && !__sync_lock_test_and_set(&draft->busy, 1))
			return i;
	}
	/* The event is lost. A publish that must fail tells every reader so. */
	never = bpf_karena_channel_reserve(channel, ~0U);
	if (never)
		bpf_karena_channel_discard(never);
	return DRAFTS_PER_CPU;
}

static __always_inline void draft_put(struct draft *draft)
{
	barrier();
	draft->busy = 0;
}

__noinline int draft_note_cgroup(struct draft *draft __arg_nonnull)
{
	struct cgroup *cgroup = bpf_get_current_task_btf()->cgroups->dfl_cgrp;
	struct cgroup_note *note = bpf_cgrp_storage_get(&cgroup_notes, cgroup, NULL, 0);

	if (note) {
		draft->note = *note;
		return 0;
	}
	note = &draft->note;
	note->is_cut = cgroup_describe(&note->cgroup, untrusted(cgroup, struct cgroup));
	note->wanted = filter_cgroup(&filter, note->cgroup.path, note->is_cut);
	bpf_cgrp_storage_get(&cgroup_notes, cgroup, note, BPF_LOCAL_STORAGE_GET_F_CREATE);
	return 0;
}

/* These return whether the event is still wanted. */
__noinline int draft_describe_task(struct draft *draft __arg_nonnull)
{
	const struct task_struct *task = current_task();

	if (!draft->note.wanted) {
		unwanted_cgroups[draft->note.cgroup.id % UNWANTED_CGROUPS] = draft->note.cgroup.id;
		return false;
	}
	copy_name(draft->comm, task);
	/* What ps shows. */
	copy_name(draft->process, task->group_leader);
	if (!filter_text(&filter.comms, draft->comm, draft->process, 0))
		return false;
	pipes_find(&draft->pipes);
	return filter_pipes(&pipeline, &draft->pipes);
}

__noinline int draft_path_is_wanted(struct draft *draft __arg_nonnull)
{
	return filter_path(&filter, path_text(&draft->walk), draft->walk.flags);
}

__noinline int draft_path_is_above_wanted(struct draft *draft __arg_nonnull)
{
	return filter_wants_below(&filter, path_text(&draft->walk), path_len(&draft->walk));
}

static __always_inline bool ids_are_wanted(void)
{
	__u32 pid = bpf_get_current_pid_tgid() >> 32;

	if (pid == own_pid || !filter_number(&filter.pids, pid))
		return false;
	return !filter.uids.count || filter_number(&filter.uids, current_task()->cred->uid.val);
}

/* A draft with the task filled in, or NULL if its events are not wanted. */
static __always_inline struct draft *draft_begin(__u64 channel)
{
	struct draft *draft;
	__u64 cgroup;
	__u32 key;

	if (!ids_are_wanted())
		return NULL;
	cgroup = current_task()->cgroups->dfl_cgrp->kn->id;
	if (filter.cgroups.count && unwanted_cgroups[cgroup % UNWANTED_CGROUPS] == cgroup)
		return NULL;
	key = draft_take(channel);
	draft = bpf_map_lookup_elem(&drafts, &key);
	if (!draft)
		return NULL;
	/* A CPU's next event is mostly of the same cgroup. */
	if (draft->note.cgroup.id != cgroup)
		draft_note_cgroup(draft);
	draft->new_path_size = 0;
	draft->new_path_flags = 0;
	if (draft_describe_task(draft))
		return draft;
	draft_put(draft);
	return NULL;
}

/* The tree remembers who forked a process, even after that one has gone. */
__noinline int parent_of(__u32 pid)
{
	const struct task_struct *task = current_task();
	__u64 parent = 0;

	if (!bpf_karena_tree_lookup(processes, pid, &parent))
		return parent;
	/* The process is older than the monitor. */
	parent = task->real_parent->tgid;
	if (!(task->flags & PF_EXITING))
		bpf_karena_tree_insert(processes, pid, parent);
	return parent;
}

/* The event has its path whether or not the store has room for it. */
__noinline int is_first_sighting(struct draft *draft __arg_nonnull, __u32 pid)
{
	__u64 id = 0;

	if (bpf_karena_intern(paths, path_text(&draft->walk), path_len(&draft->walk), &id) != 1)
		return false;
	bpf_karena_queue_push(sightings, id, pid);
	return true;
}

__noinline int publish(struct draft *draft __arg_nonnull, __u64 channel, __u32 op, __u32 flags)
{
	struct filemon_event *event = (struct filemon_event *)path_text(&draft->walk) - 1;
	__u64 size = sizeof(*event) + draft->walk.len + draft->new_path_size;
	const struct task_struct *task = current_task();

	event->path_offset = sizeof(*event);
	event->op = op;
	event->pid = task->tgid;
	event->ppid = parent_of(event->pid);
	event->uid = task->cred->uid.val;
	event->flags = flags | draft->walk.flags;
	if (is_first_sighting(draft, event->pid))
		event->flags |= FILEMON_FIRST;
	__builtin_memcpy((__u64 *)event->comm, (__u64 *)draft->comm, sizeof(event->comm));
	event->mntns = task->nsproxy->mnt_ns->ns.inum;
	event->new_path_flags = draft->new_path_flags;
	event->pipes = draft->pipes;
	event->cgroup = draft->note.cgroup;
	__builtin_memcpy((__u64 *)event->process, (__u64 *)draft->process, sizeof(event->process));
	event->cgroup_flags = draft->note.is_cut * FILEMON_CUT;
	/* Last, so that the order of times is as near as can be to the channel's. */
	event->boot_ns = bpf_ktime_get_boot_ns();
	event->time_ns = event->boot_ns + boot_time_ns;
	barrier_var(size);
	if (size <= sizeof(*event) + 2 * FILEMON_PATH_MAX)
		bpf_karena_channel_publish(channel, event, size);
	return 0;
}

/*
 * Is a stacked file system, such as overlayfs, opening a file of the one beneath? While
 * a task looks up a path, its own open is the one on the mount that it has come to. At
 * other times such opens are known by their mount, which is in no namespace.
 */
static __always_inline bool is_backing_open(const struct file *file)
{
	const struct nameidata *lookup = current_task()->nameidata;
	const struct vfsmount *mnt = file->f_path.mnt;
	const void *mount = (void *)mnt - bpf_core_field_offset(struct mount, mnt);

	if (lookup && lookup->path.mnt)
		return lookup->path.mnt != mnt;
	return (long)untrusted(mount, struct mount)->mnt_ns == MNT_NS_INTERNAL &&
	       !(mnt->mnt_flags & MNT_INTERNAL);
}

static __always_inline __u32 access_of(const struct file *file)
{
	/* O_RDONLY | O_TRUNC empties a file too. */
	bool writes = file->f_mode & FMODE_WRITE || file->f_flags & O_TRUNC;

	return (file->f_mode & FMODE_READ ? FILEMON_READ : 0) | (writes ? FILEMON_WRITE : 0);
}

SEC("lsm/file_open")
int BPF_PROG(on_open, struct file *file)
{
	const struct file *view = untrusted(file, struct file);
	struct draft *draft = draft_begin(files);
	bool create, open;

	if (!draft)
		return 0;
	/* The hooks for creating also run for a file that turns out to be there. */
	create = view->f_mode & PATH_FMODE_CREATED && filter_op(&filter, FILEMON_CREATE, 0);
	open = filter_op(&filter, FILEMON_OPEN, access_of(view));
	if ((create || open) && !is_backing_open(view)) {
		path_of_file(&draft->walk, file);
		if (create && draft_path_is_wanted(draft))
			publish(draft, files, FILEMON_CREATE, 0);
		if (open && draft_path_is_wanted(draft))
			publish(draft, files, FILEMON_OPEN, access_of(view));
	}
	draft_put(draft);
	return 0;
}

/* This hook runs for the file that was asked for, and again for each interpreter in turn. */
SEC("lsm/bprm_check_security")
int BPF_PROG(on_exec, struct linux_binprm *binary)
{
	const struct linux_binprm *view = untrusted(binary, struct linux_binprm);
	__u32 op = view->interp == view->filename ? FILEMON_EXEC : FILEMON_INTERP;
	__u64 channel = op == FILEMON_EXEC ? execs : other;
	struct draft *draft = filter_op(&filter, op, 0) ? draft_begin(channel) : NULL;

	if (!draft)
		return 0;
	path_of_file(&draft->walk, binary->file);
	if (draft_path_is_wanted(draft))
		publish(draft, channel, op, 0);
	draft_put(draft);
	return 0;
}

static __always_inline const struct vfsmount *mount_of(const struct path *dir)
{
	return untrusted(dir, struct path)->mnt;
}

static __always_inline void report_name(__u32 op, const struct path *dir, struct dentry *name)
{
	struct draft *draft = filter_op(&filter, op, 0) ? draft_begin(files) : NULL;

	if (!draft)
		return;
	path_of_dentry(&draft->walk, mount_of(dir), name);
	if (draft_path_is_wanted(draft))
		publish(draft, files, op, 0);
	draft_put(draft);
}

SEC("lsm/path_mknod")
int BPF_PROG(on_mknod, const struct path *dir, struct dentry *name)
{
	/* Within a path's look-up it is an open(), which on_open() reports. */
	if (!current_task()->nameidata)
		report_name(FILEMON_CREATE, dir, name);
	return 0;
}

SEC("lsm/path_unlink")
int BPF_PROG(on_unlink, const struct path *dir, struct dentry *name)
{
	report_name(FILEMON_UNLINK, dir, name);
	return 0;
}

/* Move the path behind the place where the next one will end. */
__noinline int draft_keep_as_new_path(struct draft *draft __arg_nonnull)
{
	struct path_walk *walk = &draft->walk;

	bpf_probe_read_kernel(walk->bytes + PATH_END + 1, path_len(walk), path_text(walk));
	draft->new_path_size = 1 + walk->len;
	draft->new_path_flags = walk->flags;
	return 0;
}

static __always_inline bool draft_name_is_wanted(struct draft *draft, __u32 op)
{
	return draft_path_is_wanted(draft) ||
	       (op == FILEMON_RENAME && draft_path_is_above_wanted(draft));
}

/* The kernel has made sure that both names are on one mount. Either may pass the filter. */
static __always_inline void report_names(__u32 op, __u32 flags, const struct path *dir,
					 struct dentry *old_name, struct dentry *new_name)
{
	struct draft *draft = filter_op(&filter, op, 0) ? draft_begin(other) : NULL;
	bool wanted;

	if (!draft)
		return;
	path_of_dentry(&draft->walk, mount_of(dir), new_name);
	wanted = draft_name_is_wanted(draft, op);
	draft_keep_as_new_path(draft);
	path_of_dentry(&draft->walk, mount_of(dir), old_name);
	if (wanted || draft_name_is_wanted(draft, op))
		publish(draft, other, op, flags);
	draft_put(draft);
}

SEC("lsm/path_rename")
int BPF_PROG(on_rename, const struct path *old_dir, struct dentry *old_name, const struct path *dir,
	     struct dentry *new_name, unsigned int how)
{
	__u32 flags = 0;

	if (how & RENAME_EXCHANGE)
		flags = FILEMON_EXCHANGE;
	else if (untrusted(new_name, struct dentry)->d_inode)
		flags = FILEMON_REPLACES;
	report_names(FILEMON_RENAME, flags, dir, old_name, new_name);
	return 0;
}

SEC("lsm/path_link")
int BPF_PROG(on_link, struct dentry *old_name, const struct path *dir, struct dentry *new_name)
{
	/* A file from O_TMPFILE gets its first name. */
	if (!untrusted(old_name, struct dentry)->d_inode->i_nlink)
		report_name(FILEMON_CREATE, dir, new_name);
	else
		report_names(FILEMON_LINK, 0, dir, old_name, new_name);
	return 0;
}

SEC("tp_btf/sched_process_fork")
int BPF_PROG(on_fork, struct task_struct *parent, struct task_struct *child)
{
	if (child->pid == child->tgid)
		bpf_karena_tree_update(processes, child->tgid, parent->tgid, 0);
	pipes_pass_on(child);
	return 0;
}

SEC("tp_btf/sched_process_exit")
int BPF_PROG(on_exit, struct task_struct *task)
{
	if (!untrusted(task, struct task_struct)->signal->live.counter)
		bpf_karena_tree_delete(processes, task->tgid, NULL);
	return 0;
}

/*
 * The monitor runs this now and then, since its own getpid() and CLOCK_BOOTTIME may be
 * those of a namespace. boot_time_ns never falls, so no event's time does. The clock was
 * read a moment ago, so each estimate is too low, and the greatest is the best.
 */
SEC("syscall")
int note_pid_and_time(__u64 *wall_clock_ns)
{
	__s64 estimate = *wall_clock_ns - bpf_ktime_get_boot_ns();

	own_pid = bpf_get_current_pid_tgid() >> 32;
	if (estimate > (__s64)boot_time_ns)
		boot_time_ns = estimate;
	return 0;
}
