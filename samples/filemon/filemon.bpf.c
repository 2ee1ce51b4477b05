// SPDX-License-Identifier: GPL-2.0
/* karena-filemon's hooks. They only watch: each allows what it sees. */
#include "vmlinux.h"
#include <bpf/bpf_core_read.h>
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>

#include "event.h"

char LICENSE[] SEC("license") = "GPL";

#define FMODE_CREATED (1 << 20)
#define PF_EXITING 4
#define NAME_MAX 255
/* Hooks can be preempted by other tasks that run them. */
#define SCRATCH_PER_CPU 8

/* The loader sizes it. */
KARENA_HEAP(1 << 20);

__u64 files, execs; /* channels */
__u64 paths, sightings, processes; /* an intern store, a queue and a tree */
__u32 own_pid;
__u64 no_scratch; /* events that were lost before they got to a channel */

/* The path is built backwards from FILEMON_PATH_MAX, and the event is put before it. */
struct scratch {
	__u64 busy;
	/* As large as the verifier thinks that an offset plus a length can be. */
	char bytes[sizeof(struct filemon_event) + 2 * FILEMON_PATH_MAX];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, SCRATCH_PER_CPU);
	__type(key, __u32);
	__type(value, struct scratch);
} scratches SEC(".maps");

struct walk {
	struct scratch *scratch;
	__u64 mount; /* addresses, so that the verifier sees each turn alike */
	__u64 dentry;
	__u64 start;
	bool whole;
};

static struct scratch *scratch_take(void)
{
	for (__u32 i = 0; i < SCRATCH_PER_CPU; i++) {
		__u32 key = i;
		struct scratch *scratch = bpf_map_lookup_elem(&scratches, &key);

		if (scratch && !__sync_lock_test_and_set(&scratch->busy, 1))
			return scratch;
	}
	return NULL;
}

/* Read a dentry's sequence count, after all earlier loads and before all later ones. */
static __u32 name_version(struct dentry *dentry)
{
	__u32 version, unused = 0;

	/* BPF has no read barrier, but an exchange is a full one. */
	__sync_lock_test_and_set(&unused, 0);
	version = dentry->d_seq.seqcount.sequence;
	__sync_lock_test_and_set(&unused, 0);
	return version;
}

/*
 * One step towards the root of the mount namespace. bpf_d_path() would stop at the
 * root of a chroot, give nothing for a long path, and is refused in some hooks.
 */
static long step_up(__u32 index, struct walk *walk)
{
	struct dentry *dentry = bpf_core_cast((void *)walk->dentry, struct dentry);
	struct mount *mount = bpf_core_cast((void *)walk->mount, struct mount);
	char *path = walk->scratch->bytes + sizeof(struct filemon_event);
	__u32 version = name_version(dentry);
	__u64 len = dentry->d_name.len & NAME_MAX, start = walk->start - len - 1;
	__u64 parent = (__u64)BPF_CORE_READ(dentry, d_parent);

	if (dentry == mount->mnt.mnt_root) {
		walk->whole = mount->mnt_parent == mount;
		walk->dentry = (__u64)BPF_CORE_READ(mount, mnt_mountpoint);
		walk->mount = (__u64)BPF_CORE_READ(mount, mnt_parent);
		return walk->whole;
	}
	if (start >= FILEMON_PATH_MAX)
		return 1;
	path[start] = '/';
	bpf_probe_read_kernel(path + start + 1, len, dentry->d_name.name);
	/* During a rename the length may be another name's, and the bytes anything: try again. */
	if (version & 1 || name_version(dentry) != version)
		return 0;
	walk->start = start;
	/* A pipe or a memfd is in no directory. */
	walk->whole = dentry->d_parent == dentry;
	walk->dentry = parent;
	return walk->whole;
}

/* The tree remembers who forked a process, even after that one has gone. */
static __u32 parent_of(__u32 pid)
{
	struct task_struct *task = bpf_get_current_task_btf();
	__u64 parent = 0;

	if (!bpf_karena_tree_lookup(processes, pid, &parent))
		return parent;
	/* It is older than the monitor. */
	parent = task->real_parent->tgid;
	if (!(task->flags & PF_EXITING))
		bpf_karena_tree_insert(processes, pid, parent);
	return parent;
}

static void publish(struct walk *walk, enum filemon_op op, __u32 pid)
{
	struct filemon_event event = {
		.path_offset = sizeof(event),
		.op = op,
		.flags = walk->whole ? 0 : FILEMON_CUT,
		.pid = pid,
		.ppid = parent_of(pid),
		.uid = bpf_get_current_uid_gid(),
		.boot_ns = bpf_ktime_get_boot_ns(),
	};
	__u64 start = walk->start % FILEMON_PATH_MAX, len = FILEMON_PATH_MAX - start, id = 0;
	char *message = walk->scratch->bytes + start;

	/* The event has its path whether or not the store has room for it. */
	if (bpf_karena_intern(paths, message + sizeof(event), len, &id) == 1) {
		event.flags |= FILEMON_FIRST;
		bpf_karena_queue_push(sightings, id, pid);
	}
	bpf_get_current_comm(event.comm, sizeof(event.comm));
	bpf_probe_read_kernel(message, sizeof(event), &event);
	bpf_karena_channel_publish(op == FILEMON_EXEC ? execs : files, message,
				   sizeof(event) + len);
}

__noinline int report(enum filemon_op op, __u64 vfsmount, __u64 dentry)
{
	__u32 pid = bpf_get_current_pid_tgid() >> 32;
	struct walk walk = {
		.mount = vfsmount - bpf_core_field_offset(struct mount, mnt),
		.dentry = dentry,
		.start = FILEMON_PATH_MAX,
	};

	if (pid == own_pid)
		return 0;
	walk.scratch = scratch_take();
	if (!walk.scratch) {
		__sync_fetch_and_add(&no_scratch, 1);
		return 0;
	}
	/* A name takes two bytes or more; the rest is for mounts. */
	bpf_loop(FILEMON_PATH_MAX, step_up, &walk, 0);
	if (walk.start == FILEMON_PATH_MAX) {
		walk.start = FILEMON_PATH_MAX - 1;
		walk.scratch->bytes[sizeof(struct filemon_event) + FILEMON_PATH_MAX - 1] = '/';
	}
	publish(&walk, op, pid);
	walk.scratch->busy = 0;
	return 0;
}

static void report_file(enum filemon_op op, struct file *file)
{
	struct path path;

	bpf_core_read(&path, sizeof(path), &file->f_path);
	report(op, (__u64)path.mnt, (__u64)path.dentry);
}

SEC("lsm/file_open")
int BPF_PROG(on_open, struct file *file)
{
	/* The hooks for creating also run for a file that turns out to be there. */
	if (file->f_mode & FMODE_CREATED)
		report_file(FILEMON_CREATE, file);
	report_file(FILEMON_OPEN, file);
	return 0;
}

SEC("lsm/bprm_creds_for_exec")
int BPF_PROG(on_exec, struct linux_binprm *binary)
{
	report_file(FILEMON_EXEC, binary->file);
	return 0;
}

static void report_entry(enum filemon_op op, const struct path *dir, struct dentry *dentry)
{
	__u64 address;

	/* Through memory, since a pointer with a type is no number to the verifier. */
	bpf_probe_read_kernel(&address, sizeof(address), &dentry);
	report(op, (__u64)BPF_CORE_READ(dir, mnt), address);
}

SEC("lsm/path_mknod")
int BPF_PROG(on_mknod, const struct path *dir, struct dentry *dentry)
{
	/* Within a path's look-up it is an open(), which on_open() reports. */
	if (!bpf_get_current_task_btf()->nameidata)
		report_entry(FILEMON_CREATE, dir, dentry);
	return 0;
}

SEC("lsm/path_unlink")
int BPF_PROG(on_unlink, const struct path *dir, struct dentry *dentry)
{
	report_entry(FILEMON_UNLINK, dir, dentry);
	return 0;
}

SEC("tp_btf/sched_process_fork")
int BPF_PROG(on_fork, struct task_struct *parent, struct task_struct *child)
{
	if (child->pid == child->tgid)
		bpf_karena_tree_update(processes, child->tgid, parent->tgid, 0);
	return 0;
}

SEC("tp_btf/sched_process_exit")
int BPF_PROG(on_exit, struct task_struct *task)
{
	if (!task->signal->live.counter)
		bpf_karena_tree_delete(processes, task->tgid, NULL);
	return 0;
}

/* The loader's getpid() would be wrong in a pid namespace. */
SEC("syscall")
int note_own_pid(void *ctx)
{
	own_pid = bpf_get_current_pid_tgid() >> 32;
	return 0;
}
