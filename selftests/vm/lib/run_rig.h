/* SPDX-License-Identifier: GPL-2.0 */
/* The ioctls of run_abi.h, as a program without the library makes them. */
#ifndef KARENA_TEST_RUN_RIG_H
#define KARENA_TEST_RUN_RIG_H

#include <errno.h>
#include <fcntl.h>
#include <karena.h>
#include <karena/run_abi.h>
#include <stdint.h>
#include <string.h>
#include <sys/ioctl.h>

#include "task.h"

static inline int ioctl_result(int fd, unsigned long cmd, void *arg)
{
	int ret = ioctl(fd, cmd, arg);

	return ret < 0 ? -errno : ret;
}

static inline int heap_file(const char *name)
{
	struct karena_heap_open request = { sizeof(request) };
	int fd = open(KARENA_DEVICE, O_RDWR);

	strcpy(request.attr.name, name);
	must(!ioctl(fd, KARENA_IOC_HEAP_OPEN, &request));
	return fd;
}

/* Returns the ioctl's error if it fails, and else leaves the operation's in @run. */
static inline int run_on(int fd, struct karena_structure *structure, struct karena_run *run)
{
	run->size = sizeof(*run);
	run->handle = karena_structure__info(structure)->handle;
	run->index = karena_structure__info(structure)->index;
	return ioctl_result(fd, KARENA_IOC_STRUCTURE_RUN, run);
}

static inline int fetch(int fd, __u64 taken, void *buffer, __u32 size)
{
	struct karena_queue_fetch request = { sizeof(request), size, (uintptr_t)buffer, taken };

	return ioctl_result(fd, KARENA_IOC_QUEUE_FETCH, &request);
}

#endif /* KARENA_TEST_RUN_RIG_H */
