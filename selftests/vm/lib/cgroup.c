// SPDX-License-Identifier: GPL-2.0
#include "cgroup.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "task.h"

#define CGROUP "/sys/fs/cgroup/karena-test"

static void set(const char *path, const char *text)
{
	int fd = open(path, O_WRONLY);

	must(write(fd, text, strlen(text)) > 0 && !close(fd));
}

long number_in_file(const char *path, const char *key)
{
	int fd = open(path, O_RDONLY);
	char text[4096] = {}, *found;

	must(read(fd, text, sizeof(text) - 1) > 0 && !close(fd));
	must((found = strstr(text, key)));
	return atol(found + strlen(key));
}

void cgroup_make(const char *max)
{
	set("/sys/fs/cgroup/cgroup.subtree_control", "+memory");
	must(!mkdir(CGROUP, 0755));
	set(CGROUP "/memory.max", max);
}

void cgroup_enter(void)
{
	set(CGROUP "/cgroup.procs", "0");
}

void cgroup_remove(void)
{
	must(!rmdir(CGROUP));
}

long cgroup_bytes(void)
{
	return number_in_file(CGROUP "/memory.current", "");
}

long cgroup_file_bytes(void)
{
	return number_in_file(CGROUP "/memory.stat", "\nfile ");
}
