// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* The device, and what heaps and channels have in common. */
#include <fcntl.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "internal.h"

int device_ioctl(int fd, unsigned long cmd, void *arg)
{
	int ret = ioctl(fd, cmd, arg);

	return ret < 0 ? -errno : ret;
}

static int explain_open(int err)
{
	if (err == -EACCES || err == -EPERM)
		return fail(err, "no right to open " KARENA_DEVICE
				 ": join the group \"karena\" and log in again, or run as root");
	if (err != -ENOENT && err != -ENODEV && err != -ENXIO)
		return fail(err, "cannot open " KARENA_DEVICE ": %m");
	/* Not -ENOENT, which says that a name is not there. */
	if (access("/sys/module/karena", F_OK))
		return fail(-ENODEV, "%s", machine_module_missing());
	return fail(-ENODEV, "the karena module is loaded, but there is no " KARENA_DEVICE
			     ": mount devtmpfs, or pass the device into this container");
}

int device_open(void)
{
	struct karena_version version = { .size = sizeof(version) };
	int fd = open(KARENA_DEVICE, O_RDWR | O_CLOEXEC);

	if (fd < 0)
		return explain_open(-errno);
	if (!device_ioctl(fd, KARENA_IOC_VERSION, &version) && version.abi == KARENA_ABI_VERSION)
		return fd;
	close(fd);
	return fail(
		-EPROTO,
		"the module has ABI version %u and libkarena %d: install both from one release, then reload the module",
		version.abi, KARENA_ABI_VERSION);
}

u64 device_features(int fd)
{
	struct karena_bad_handles report = { .size = sizeof(report) };
	struct karena_version version = { .size = sizeof(version) };

	device_ioctl(fd, KARENA_IOC_VERSION, &version);
	/* As abi.h says: the first two releases name none, and only this tells them apart. */
	if (!version.features && !device_ioctl(fd, KARENA_IOC_BAD_HANDLES, &report))
		return 2 * KARENA_FEATURE_ABILITIES - 1;
	return version.features;
}

int device_require(int fd, u64 features, int err, const char *what)
{
	if (!(features & ~device_features(fd)))
		return 0;
	return fail(err, "%s needs a newer module than the one that is loaded: reload it", what);
}

static const char *cause(int err)
{
	switch (-err) {
	case ENOENT:
		return "there is none of that name; \"karena list\" shows what there is";
	case EEXIST:
		return "the name is taken; choose another, or remove the old one";
	case EACCES:
		return "its owner, group and mode do not allow it; \"karena list\" shows them";
	case EPERM:
		return "that takes its owner or root, and a group that the caller belongs to";
	case EDQUOT:
		return "this user's limit is reached; remove objects, or raise user_max_objects or user_max_bytes in /sys/module/karena/parameters";
	case ENOSPC:
		return "the module has no handle left; remove objects";
	case ENOMEM:
		return "out of memory; make it smaller, or raise the memory cgroup's limit";
	default:
		return strerror(-err);
	}
}

int object_fail(int err, const char *verb, enum karena_kind kind, const char *name)
{
	return fail(err, "cannot %s %s \"%s\": %s", verb,
		    kind == KARENA_KIND_HEAP ? "heap" : "channel", name, cause(err));
}

int object_unlink(enum karena_kind kind, const char *name)
{
	struct karena_unlink arg = { .size = sizeof(arg), .kind = kind };
	int err = name_copy(arg.name, name);
	int fd;

	if (err)
		return err;
	fd = device_open();
	if (fd < 0)
		return fd;
	err = device_ioctl(fd, KARENA_IOC_UNLINK, &arg);
	close(fd);
	return err ? object_fail(err, "remove", kind, name) : 0;
}

int object_info(int fd, struct karena_object_info *info)
{
	struct karena_object_info arg = { .size = sizeof(arg) };
	int err = device_ioctl(fd, KARENA_IOC_INFO, &arg);

	return err ? fail(err, "cannot describe the object: %m") :
		     result_write(info, &arg, sizeof(arg));
}

int karena_object__next(struct karena_object_info *info)
{
	struct karena_object_info arg = { .size = sizeof(arg), .handle = info->handle };
	int fd = device_open(), err;

	if (fd < 0)
		return fd;
	err = device_ioctl(fd, KARENA_IOC_NEXT, &arg);
	close(fd);
	return err ? fail(err, "cannot list further objects: %m") :
		     result_write(info, &arg, sizeof(arg));
}
