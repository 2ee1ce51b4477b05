// SPDX-License-Identifier: GPL-2.0
/* /dev/karena: the common ioctls, and the passing of all else to a file's role. */
#include <linux/anon_inodes.h>
#include <linux/cleanup.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/mutex.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#include "kmod/heap/arena.h"
#include "device.h"

struct karena_file {
	struct mutex open_lock; /* so that only one ioctl gives it a role */
	struct karena_role *role;
};

static const struct file_operations karena_fops;

int karena_copy_in(void *to, size_t size, size_t min_size, const void __user *arg)
{
	u32 given;
	int err;

	if (get_user(given, (const u32 __user *)arg))
		return -EFAULT;
	if (given < min_size)
		return -EINVAL;
	if (given > PAGE_SIZE)
		return -E2BIG;
	err = copy_struct_from_user(to, size, arg, given);
	/* The caller may have changed it between the two reads. */
	*(u32 *)to = given;
	return err;
}

int karena_copy_out(void __user *arg, const void *from, size_t size)
{
	return copy_to_user(arg, from, min_t(size_t, size, *(const u32 *)from)) ? -EFAULT : 0;
}

struct karena_role *karena_file_role(const struct file *file)
{
	struct karena_file *kfile = file->private_data;

	/* Pairs with the release in give_role(). */
	return file->f_op == &karena_fops ? smp_load_acquire(&kfile->role) : NULL;
}

static long ioctl_version(void __user *arg)
{
	struct karena_version version;
	int err = karena_arg_in(&version, features, arg);

	if (err)
		return err;
	version.abi = KARENA_ABI_VERSION;
	version.features = KARENA_FEATURE_LANES | KARENA_FEATURE_SIZING | KARENA_FEATURE_LOSSES |
			   KARENA_FEATURE_TYPES | KARENA_FEATURE_BAD_HANDLES |
			   KARENA_FEATURE_ARENAS | KARENA_FEATURE_ABILITIES |
			   KARENA_FEATURE_CLASSIC_HEAPS | KARENA_FEATURE_UNLINKED |
			   KARENA_FEATURE_RUN | KARENA_FEATURE_LOST_TOTAL;
	return karena_arg_out(arg, &version);
}

static long ioctl_next(void __user *arg)
{
	struct karena_object_info info;
	int err = karena_arg_in(&info, name, arg);

	if (err)
		return err;
	err = karena_object_next(&info);
	if (err)
		return err;
	return karena_arg_out(arg, &info);
}

static long ioctl_bad_handles(void __user *arg)
{
	struct karena_bad_handles report;
	int err = karena_arg_in(&report, calls, arg);

	if (err)
		return err;
	if (report.flags)
		return -EINVAL;
	karena_bad_handles_report(&report);
	return karena_arg_out(arg, &report);
}

static long ioctl_info(const struct karena_role *role, void __user *arg)
{
	struct karena_object_info info;
	int err = karena_arg_in(&info, name, arg);

	if (err)
		return err;
	if (!role || !role->object)
		return -EINVAL;
	karena_object_describe(role->object, &info);
	return karena_arg_out(arg, &info);
}

static long ioctl_unlink(void __user *arg)
{
	struct karena_unlink unlink;
	int err = karena_arg_in(&unlink, name, arg);

	if (err)
		return err;
	err = karena_name_check(unlink.name);
	if (err)
		return err;
	if (unlink.kind != KARENA_KIND_HEAP && unlink.kind != KARENA_KIND_CHANNEL)
		return -EINVAL;
	return karena_object_unlink(unlink.kind, unlink.name);
}

static long give_role(struct karena_file *kfile, unsigned int cmd, void __user *arg)
{
	struct karena_role *role = ERR_PTR(-ENOTTY);

	if (mutex_lock_killable(&kfile->open_lock))
		return -EINTR;
	if (!kfile->role) {
		role = karena_heap_open(cmd, arg);
		if (role == ERR_PTR(-ENOTTY))
			role = karena_channel_open(cmd, arg);
		if (!IS_ERR(role))
			/* Pairs with the acquire in karena_file_role(). */
			smp_store_release(&kfile->role, role);
	}
	mutex_unlock(&kfile->open_lock);
	return PTR_ERR_OR_ZERO(role);
}

static long karena_ioctl(struct file *file, unsigned int cmd, unsigned long address)
{
	struct karena_role *role = karena_file_role(file);
	void __user *arg = (void __user *)address;

	switch (cmd) {
	case KARENA_IOC_VERSION:
		return ioctl_version(arg);
	case KARENA_IOC_NEXT:
		return ioctl_next(arg);
	case KARENA_IOC_UNLINK:
		return ioctl_unlink(arg);
	case KARENA_IOC_INFO:
		return ioctl_info(role, arg);
	case KARENA_IOC_MAKE_ROOM:
		return karena_make_room(KARENA_ROOM_BYTES >> PAGE_SHIFT);
	case KARENA_IOC_BAD_HANDLES:
		return ioctl_bad_handles(arg);
	}
	if (!role)
		return give_role(file->private_data, cmd, arg);
	return role->ops->ioctl ? role->ops->ioctl(role, cmd, arg) : -ENOTTY;
}

static int karena_mmap(struct file *file, struct vm_area_struct *vma)
{
	struct karena_role *role = karena_file_role(file);

	return role && role->ops->mmap ? role->ops->mmap(role, vma) : -ENODEV;
}

static __poll_t karena_poll(struct file *file, poll_table *wait)
{
	struct karena_role *role = karena_file_role(file);

	return role && role->ops->poll ? role->ops->poll(role, file, wait) : EPOLLERR;
}

static struct karena_file *file_new(struct karena_role *role)
{
	struct karena_file *kfile = kzalloc(sizeof(*kfile), GFP_KERNEL_ACCOUNT);

	if (kfile) {
		mutex_init(&kfile->open_lock);
		kfile->role = role;
	}
	return kfile;
}

int karena_role_install(struct karena_role *role)
{
	struct karena_file *kfile = file_new(role);
	int fd = -ENOMEM;

	if (kfile)
		fd = anon_inode_getfd("[karena]", &karena_fops, kfile, O_RDWR | O_CLOEXEC);
	if (fd < 0) {
		role->ops->release(role);
		kfree(kfile);
	}
	return fd;
}

static int karena_open(struct inode *inode, struct file *file)
{
	file->private_data = file_new(NULL);
	return file->private_data ? nonseekable_open(inode, file) : -ENOMEM;
}

static int karena_release(struct inode *inode, struct file *file)
{
	struct karena_file *kfile = file->private_data;

	if (kfile->role)
		kfile->role->ops->release(kfile->role);
	kfree(kfile);
	return 0;
}

static const struct file_operations karena_fops = {
	.owner = THIS_MODULE,
	.open = karena_open,
	.release = karena_release,
	.unlocked_ioctl = karena_ioctl,
	/* Addresses have 64 bits, and no argument has a long or implicit padding. */
	.compat_ioctl = compat_ptr_ioctl,
	.mmap = karena_mmap,
	.poll = karena_poll,
};

static struct miscdevice karena_device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "karena",
	.fops = &karena_fops,
	.mode = 0660,
};

int karena_device_init(void)
{
	return misc_register(&karena_device);
}

void karena_device_exit(void)
{
	misc_deregister(&karena_device);
}
