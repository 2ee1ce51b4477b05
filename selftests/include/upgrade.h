/* SPDX-License-Identifier: GPL-2.0 */
/* What upgrade_test.c and the versions of its program share. */
#ifndef KARENA_TEST_UPGRADE_H
#define KARENA_TEST_UPGRADE_H

/* An ioctl that nothing answers. Its argument is the event's number, from 1. */
#define UPGRADE_EVENT 0x75706772
#define UPGRADE_STATE_KEY 1

struct upgrade_handles {
	__u64 heap, tree, queue;
};

/* A block of the heap, which programs reach only through an __arena pointer. */
struct upgrade_state {
	__u64 latest; /* event */
	__u64 by_version[4];
};

#endif /* KARENA_TEST_UPGRADE_H */
