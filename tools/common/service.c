// SPDX-License-Identifier: GPL-2.0
/* Readiness as systemd's Type=notify wants it, and what a follower asks of a new channel. */
#include "service.h"

#include <errno.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "text.h"

static int send_ready(int fd, const char *path)
{
	struct sockaddr_un to = { AF_UNIX };
	size_t len = strlen(path);

	errno = EAFNOSUPPORT;
	if (len > sizeof(to.sun_path) || (*path != '/' && *path != '@'))
		return -1;
	memcpy(to.sun_path, path, len);
	if (*path == '@')
		to.sun_path[0] = '\0';
	return sendto(fd, "READY=1", 7, MSG_NOSIGNAL, (struct sockaddr *)&to,
		      offsetof(struct sockaddr_un, sun_path) + len);
}

void notify_ready(void)
{
	const char *path = getenv("NOTIFY_SOCKET");
	const char *service = getenv("SYSTEMD_EXEC_PID");
	int fd;

	/* A script that runs a command is not ready because the command is. */
	if (!path || !*path || (service && strtol(service, NULL, 10) != getpid()))
		return;
	fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	if (fd < 0 || send_ready(fd, path) < 0)
		complain("cannot tell NOTIFY_SOCKET \"%s\" of being ready: %m", path);
	if (fd >= 0)
		close(fd);
	unsetenv("NOTIFY_SOCKET");
}

__u64 failed_before_joining(const struct karena_channel *channel,
			    struct karena_subscriber *subscriber)
{
	KARENA_OPTS(karena_channel_stats, stats);
	KARENA_OPTS(karena_position, position);

	/* In this order, one that fails in between is counted twice, and not left out. */
	if (karena_subscriber__position(subscriber, &position) ||
	    karena_channel__stats(channel, &stats) || stats.dropped < position.failed)
		return 0;
	return stats.dropped - position.failed;
}

__u64 handle_named(int fd, enum karena_kind kind, const char *name)
{
	struct karena_object_info object = { .size = sizeof(object) };

	while (!ioctl(fd, KARENA_IOC_NEXT, &object))
		if (object.kind == kind && !strcmp(object.name, name))
			return object.handle;
	return 0;
}
