/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A file's path, in a BPF program that does not sleep. Include vmlinux.h first. This
 * header needs nothing of karena, and is meant to be copied:
 *
 *	struct path_walk *walk = ...;	a map value that no other task is using
 *
 *	path_of_file(walk, file);
 *	bpf_printk("%s", path_text(walk));
 *
 * Invariant: the text begins with '/' only if it is the whole way from the root of the
 * current task's mount namespace to a name that exists, or is about to. Any other text
 * has one of the flags below.
 *
 * bpf_d_path() is no substitute: it stops at the root of a chroot, shows a detached
 * mount as if it were the root, fails on a long path, and is refused in some hooks.
 */
#ifndef PATH_BPF_H
#define PATH_BPF_H

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>

/* The text is only the end of the path, from just after a '/'. */
#define PATH_CUT (1 << 1)
/* "(unreachable)/x", or for a file in no directory the kernel's name, such as "pipe:[7]". */
#define PATH_UNREACHABLE (1 << 2)
/* "(deleted)/x": the file had that name. */
#define PATH_DELETED (1 << 3)

/* Bytes before and after the longest text that are the includer's to use. */
#ifndef PATH_SPARE_BEFORE
#define PATH_SPARE_BEFORE 0
#define PATH_SPARE_AFTER 0
#endif

#define PATH_LONGEST 4096
#define PATH_MARK_ROOM 16
#define PATH_END (PATH_SPARE_BEFORE + PATH_MARK_ROOM + PATH_LONGEST)
/* Names, mounts, and names that are read again. */
#define PATH_STEPS 16384

/*
 * The text is built backwards from PATH_END. All state is here and none on the stack, so
 * the verifier sees each step alike, and checks one step instead of dozens.
 */
struct path_walk {
	__u64 mount, dentry; /* where the walk is */
	__u64 len, flags; /* of the text so far */
	/* The verifier allows for the longest name at the last place. */
	char bytes[PATH_END + 1 + PATH_LONGEST + PATH_SPARE_AFTER];
};

static __always_inline __u64 path_len(const struct path_walk *walk)
{
	__u64 len = walk->len;

	barrier_var(len);
	return len < PATH_MARK_ROOM + PATH_LONGEST ? len : PATH_MARK_ROOM + PATH_LONGEST;
}

/* Where a text of @len bytes begins. The verifier takes no negative offset, even halfway. */
static __always_inline char *path_place(struct path_walk *walk, __u64 len)
{
	__u64 offset = PATH_END - len;

	barrier_var(offset);
	return walk->bytes + offset;
}

/* The text ends with a NUL. */
static __always_inline char *path_text(struct path_walk *walk)
{
	return path_place(walk, path_len(walk));
}

static __always_inline void path_read_barrier(void)
{
#ifndef __TARGET_ARCH_x86
	__u64 unused = 0;

	/* BPF has no read barrier, but an exchange is a full one. */
	__sync_lock_test_and_set(&unused, 0);
#endif
	barrier();
}

/* Odd during a rename, and different after one. Pairs with the kernel's __d_move(). */
static __always_inline __u32 path_name_version(const struct dentry *dentry)
{
	__u32 version;

	path_read_barrier();
	version = dentry->d_seq.seqcount.sequence;
	path_read_barrier();
	return version;
}

/* To the verifier a pointer is no number, until it has been through a map's value. */
static __always_inline void path_go_to(struct path_walk *walk, const void *mount,
				       const void *dentry)
{
	walk->mount = (__u64)mount;
	walk->dentry = (__u64)dentry;
	barrier();
}

/* The steps return 1 to end the walk. It counts as cut until one of them comes to a root. */
static __always_inline long path_leave_mount(struct path_walk *walk, const struct mount *mount)
{
	const struct task_struct *task = bpf_core_cast(bpf_get_current_task_btf(),
						       struct task_struct);
	const struct mount *parent = mount->mnt_parent;

	if (parent != mount) {
		path_go_to(walk, parent, mount->mnt_mountpoint);
		return 0;
	}
	walk->flags &= ~PATH_CUT;
	/* The mount may be detached, lazily unmounted, or of another namespace. */
	if (mount != task->nsproxy->mnt_ns->root)
		walk->flags |= PATH_UNREACHABLE;
	return 1;
}

/*
 * No lock can be taken here, and a name's length, address and bytes change one by one:
 *
 *	this walk			rename("LLL...L", "s")
 *	reads len = 200
 *					name = the dentry's own 40 bytes; len = 1
 *	reads name, copies 200 bytes: "s", and then kernel memory
 *
 * So a name counts only if its version is the same before and after. RCU keeps an old
 * name's memory while the program runs. What a failed try copied lies before the text.
 */
static __always_inline long path_add_name(struct path_walk *walk, const struct dentry *dentry)
{
	__u32 version = path_name_version(dentry);
	const struct dentry *parent = dentry->d_parent;
	const void *name = dentry->d_name.name;
	__u64 len = dentry->d_name.len, total = walk->len + len + 1;
	char *slash;

	if (version & 1 || path_name_version(dentry) != version)
		return 0;
	/* Not the root of its mount: it was moved out of a bind mount, or opened by handle. */
	if (parent == dentry) {
		walk->flags = (walk->flags & ~PATH_CUT) | PATH_UNREACHABLE;
		return 1;
	}
	barrier_var(total);
	if (len >= PATH_LONGEST || total > PATH_LONGEST)
		return 1;
	slash = path_place(walk, total);
	*slash = '/';
	if (bpf_probe_read_kernel(slash + 1, len, name) || path_name_version(dentry) != version)
		return 0;
	walk->len = total;
	walk->dentry = (__u64)parent;
	return 0;
}

static long path_step(__u64 index, struct path_walk **ctx)
{
	struct path_walk *walk = *ctx;
	const struct dentry *dentry = bpf_core_cast((void *)walk->dentry, struct dentry);
	const struct mount *mount = bpf_core_cast((void *)walk->mount, struct mount);

	if (dentry == mount->mnt.mnt_root)
		return path_leave_mount(walk, mount);
	return path_add_name(walk, dentry);
}

static __always_inline void path_prepend(struct path_walk *walk, const char *mark)
{
	__u64 len = __builtin_strlen(mark);

	walk->len += len;
	__builtin_memcpy(path_text(walk), mark, len);
}

/* A global function is verified once, however many call it. */
__noinline int path_finish(struct path_walk *walk __arg_nonnull)
{
	bpf_loop(PATH_STEPS, path_step, &walk, 0);
	if (walk->flags & PATH_CUT) {
		if (walk->len)
			walk->len--;
		return 0;
	}
	if (!walk->len)
		path_prepend(walk, "/");
	if (walk->flags & PATH_UNREACHABLE)
		path_prepend(walk, "(unreachable)");
	else if (walk->flags & PATH_DELETED)
		path_prepend(walk, "(deleted)");
	return 0;
}

static __always_inline void path_start(struct path_walk *walk, const struct vfsmount *mnt,
				       const struct dentry *dentry)
{
	path_go_to(walk, mnt, dentry);
	walk->mount -= bpf_core_field_offset(struct mount, mnt);
	walk->len = 0;
	walk->flags = PATH_CUT;
	walk->bytes[PATH_END] = '\0';
}

/* The kernel's d_unlinked(), for a dentry that has a file. A mount keeps its root's name. */
static __always_inline bool path_is_deleted(const struct vfsmount *mnt, const struct dentry *dentry)
{
	return !dentry->d_hash.pprev && dentry->d_inode && dentry->d_parent != dentry &&
	       dentry != mnt->mnt_root;
}

/* The path of @dentry as seen through @mnt, as the path_*() LSM hooks have them. */
static __always_inline void path_of_dentry(struct path_walk *walk, const struct vfsmount *mnt,
					   const struct dentry *dentry)
{
	path_start(walk, mnt, dentry);
	if (path_is_deleted(bpf_core_cast(mnt, struct vfsmount),
			    bpf_core_cast(dentry, struct dentry)))
		walk->flags |= PATH_DELETED;
	path_finish(walk);
}

/* What the kernel calls a pipe, a memfd or the like, less the '/' that it puts before some. */
static __always_inline void path_ask_kernel(struct path_walk *walk, struct file *file)
{
	__s64 size = bpf_d_path(&file->f_path, walk->bytes, PATH_LONGEST / 2);

	walk->flags = PATH_UNREACHABLE;
	if (size < 2 || size > PATH_LONGEST / 2) {
		walk->flags |= PATH_CUT;
		return;
	}
	bpf_probe_read_kernel(path_place(walk, size - 1), size, walk->bytes);
	walk->len = size - 1 - (walk->bytes[0] == '/');
}

#define PATH_FMODE_CREATED (1 << 20)

/* The path of a file, in a hook that may call bpf_d_path(). */
static __always_inline void path_of_file(struct path_walk *walk, struct file *file)
{
	const struct file *view = bpf_core_cast(file, struct file);
	const struct dentry *dentry = view->f_path.dentry;
	const struct vfsmount *mnt = view->f_path.mnt;

	path_start(walk, mnt, dentry);
	if (dentry->d_op && dentry->d_op->d_dname && dentry != mnt->mnt_root) {
		path_ask_kernel(walk, file);
		return;
	}
	/* Where case is ignored, a new file's name is not in the cache, and so looks deleted. */
	if (path_is_deleted(mnt, dentry) && !(view->f_mode & PATH_FMODE_CREATED))
		walk->flags |= PATH_DELETED;
	path_finish(walk);
}

#endif /* PATH_BPF_H */
