/* SPDX-License-Identifier: GPL-2.0 */
/* What a consumer's file keeps for KARENA_IOC_QUEUE_FETCH. */
#ifndef KARENA_QUEUE_FETCH_H
#define KARENA_QUEUE_FETCH_H

#include "heap.h"

struct karena_fetcher {
	struct mutex lock; /* guards all below; nobody waits for it */
	u64 *buffer; /* from the first fetch on */
	u64 popped;
	u32 shown; /* items after those that the caller has been given */
};

void karena_fetcher_init(struct karena_fetcher *fetcher);
void karena_fetcher_destroy(struct karena_fetcher *fetcher);
long karena_fetch_ioctl(struct karena_fetcher *fetcher, struct karena_structure *queue,
			void __user *arg);

#endif /* KARENA_QUEUE_FETCH_H */
