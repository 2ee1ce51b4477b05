/* SPDX-License-Identifier: GPL-2.0 */
/* The thread that wakes the sleepers that are too many for a publisher. */
#ifndef KARENA_WAKE_THREAD_H
#define KARENA_WAKE_THREAD_H

#include <linux/kthread.h>

/* For any context that may take a spinlock. Each work must be short. */
void karena_wake_thread_queue(struct kthread_work *work);
/* For each work, as it ends. It began at this local_clock(). May sleep. */
void karena_wake_thread_pace(u64 began);

int karena_wake_thread_init(void);
void karena_wake_thread_exit(void);

#endif /* KARENA_WAKE_THREAD_H */
