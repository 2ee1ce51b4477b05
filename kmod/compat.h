/* SPDX-License-Identifier: GPL-2.0 */
/*
 * All that differs between kernels, and all that we assume of their insides.
 *
 * Vendors backport, so a version number says nothing of what a kernel has. Each difference is
 * found in the headers: a macro by #ifdef, anything else by a probe in Kbuild, which defines a
 * KARENA_HAS_* macro.
 */
#ifndef KARENA_COMPAT_H
#define KARENA_COMPAT_H

#include <linux/bpf.h>
#include <linux/btf.h>
#include <linux/fs.h>
#include <linux/hrtimer.h>
#include <linux/magic.h>
#include <linux/mm.h>
#include <linux/sched.h>
#include <linux/version.h>

/* No header tells whether the verifier refuses a kfunc's argument that may be NULL. */
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 12, 0) || !defined(CONFIG_64BIT)
#error "karena needs a 64-bit kernel, 6.12 or later"
#endif

/* Later kernels treat every kfunc's arguments as trusted, and drop the flag. */
#ifndef KF_TRUSTED_ARGS
#define KF_TRUSTED_ARGS 0
#endif

/* A kernel has hrtimer_init(), or hrtimer_setup(), or both. */
static inline void compat_hrtimer_setup(struct hrtimer *timer,
					enum hrtimer_restart (*function)(struct hrtimer *),
					clockid_t clock, enum hrtimer_mode mode)
{
#ifdef KARENA_HAS_HRTIMER_INIT
	hrtimer_init(timer, clock, mode);
	timer->function = function;
#else
	hrtimer_setup(timer, function, clock, mode);
#endif
}

/* The rest is in no header, so it cannot be probed. Each names the selftest that would fail. */

/*
 * The BPF map behind @file, or NULL, since bpf_map_get() is not for modules. Only the kernel
 * names the files of anonymous inodes. If it chose another name, no heap could be created.
 * Test: heap_test.
 */
static inline struct bpf_map *compat_map_of_file(const struct file *file)
{
	if (file_inode(file)->i_sb->s_magic != ANON_INODE_FS_MAGIC ||
	    strcmp(file->f_path.dentry->d_name.name, "bpf-map"))
		return NULL;
	return file->private_data;
}

/*
 * Does a program use @arena, beside the set-up program of KARENA_HEAP()? The arena's file
 * and each program hold one reference. Only a warning rests on this. Test: upgrade_test.
 */
static inline bool compat_arena_has_programs(const struct bpf_map *arena)
{
	return atomic64_read(&arena->refcnt) > 2;
}

/* Is @err how pinning says that @arena's fault handler got no page? Test: pressure_test. */
static inline bool compat_arena_had_no_page(const struct bpf_map *arena, long err)
{
	return err == -EFAULT && !(arena->map_flags & BPF_F_SEGV_ON_FAULT);
}

/* An arena's pages are not compound, so each pin adds the bias to the count. Test: heap_test. */
static inline bool compat_page_has_two_pins(const struct page *page)
{
	return page_ref_count(page) >= 2 * GUP_PIN_COUNTING_BIAS;
}

/*
 * Is @task running, or waiting to? The scheduler has a full barrier between all that a task does
 * and each change of this word, and of its CPU. Test: isolation_test.
 */
static inline bool compat_task_is_queued(const struct task_struct *task)
{
	return READ_ONCE(task->on_rq);
}

#endif /* KARENA_COMPAT_H */
