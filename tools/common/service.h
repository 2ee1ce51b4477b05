/* SPDX-License-Identifier: GPL-2.0 */
/* What commands that run as services share: readiness, and noticing that a peer has restarted. */
#ifndef KARENA_TOOLS_SERVICE_H
#define KARENA_TOOLS_SERVICE_H

#include <karena.h>

/* Tell the service manager that NOTIFY_SOCKET names, if any, that nothing is missed from now on. */
void notify_ready(void);

/* Failed publishes that @subscriber's position leaves out, for one that reads from the start. */
__u64 failed_before_joining(const struct karena_channel *channel,
			    struct karena_subscriber *subscriber);

/*
 * The handle of what has that name now; or 0, with errno set. @fd is any file of the device:
 * opening one each time would be an event for a monitor to print.
 */
__u64 handle_named(int fd, enum karena_kind kind, const char *name);

#endif /* KARENA_TOOLS_SERVICE_H */
