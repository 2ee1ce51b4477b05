/* SPDX-License-Identifier: GPL-2.0 */
/* /dev/karena: files, their roles, and the copying of ioctl arguments. */
#ifndef KARENA_DEVICE_H
#define KARENA_DEVICE_H

#include <linux/fs.h>
#include <linux/poll.h>

#include "object.h"

struct karena_role;

/* Only release is required. Calls may run at the same time, but for release. */
struct karena_role_ops {
	long (*ioctl)(struct karena_role *role, unsigned int cmd, void __user *arg);
	int (*mmap)(struct karena_role *role, struct vm_area_struct *vma);
	__poll_t (*poll)(struct karena_role *role, struct file *file, poll_table *wait);
	/* The last fd and mapping have gone: give back all that it held, and free it. */
	void (*release)(struct karena_role *role);
};

/* What a file is for; part of a larger structure that has the role's state. */
struct karena_role {
	const struct karena_role_ops *ops;
	struct karena_object *object; /* may be NULL */
};

/*
 * An ioctl that gives a new file its role. Returns the role or an ERR_PTR(),
 * -ENOTTY if @cmd is not one of its own.
 */
struct karena_role *karena_heap_open(unsigned int cmd, void __user *arg);
struct karena_role *karena_channel_open(unsigned int cmd, void __user *arg);

/* An fd for a new file with @role, or an errno; then the role has been released. */
int karena_role_install(struct karena_role *role);

/* The role of @file; NULL if it has none or is not ours. */
struct karena_role *karena_file_role(const struct file *file);

/*
 * Copy an argument that begins with its size. @min_size is its size when it was
 * first released. Copying out fills as much as the caller has room for, and
 * relies on the size field that was copied in.
 */
int karena_copy_in(void *to, size_t size, size_t min_size, const void __user *arg);
int karena_copy_out(void __user *arg, const void *from, size_t size);

#define karena_arg_in(to, last_of_first_release, arg) \
	karena_copy_in(to, sizeof(*(to)), offsetofend(typeof(*(to)), last_of_first_release), arg)
#define karena_arg_out(arg, from) karena_copy_out(arg, from, sizeof(*(from)))

int karena_device_init(void);
void karena_device_exit(void);

#endif /* KARENA_DEVICE_H */
