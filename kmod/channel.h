/* SPDX-License-Identifier: GPL-2.0 */
/* What the module's files about channels share. */
#ifndef KARENA_KMOD_CHANNEL_H
#define KARENA_KMOD_CHANNEL_H

#include <asm/local.h>
#include <linux/irq_work.h>
#include <linux/mutex.h>
#include <linux/spinlock.h>
#include <linux/timer.h>
#include <linux/wait.h>

#include "compat.h"
#include "core/channel.h"
#include "device.h"
#include "region.h"

/* A context for BPF programs to publish in, and what the verifier tracks of a reservation. */
struct karena_reservation {
	struct channel_writer writer;
	local_t free; /* 1 if so */
	u32 inline_lengths; /* how many lengths of message the fast path takes */
	bool nested; /* not its CPU's first, and so seldom used */
};

/* @number counts the contexts of all CPUs, each CPU's together. */
void karena_context_init(struct karena_reservation *context, const struct channel *channel,
			 unsigned int number);

struct karena_channel_cpu {
	struct karena_reservation contexts[KARENA_CHANNEL_NESTING];
	u64 drops[KARENA_DROP_CAUSES];
};

struct karena_subscriber;

struct karena_channel {
	struct karena_object object;
	struct karena_channel_cpu __percpu *cpus;
	struct channel core;
	struct karena_region region;

	/* Guards what follows, and the header but for its two words about waking. */
	struct mutex lock;
	DECLARE_BITMAP(publishers, KARENA_CHANNEL_MAX_PUBLISHERS);
	struct channel_truth truth;
	u64 *resume_ends; /* by publisher's slot */
	struct karena_subscriber **subscribers; /* by slot */
	u64 past_drops[KARENA_DROP_CAUSES]; /* of publishers that have gone */
	u32 last_publisher_id;

	/* Guards what follows, each struct karena_sleeper, and those two words. */
	spinlock_t wake_lock;
	struct list_head armed;
	u64 wakeups;
	int nr_publishers;
	struct timer_list backstop;
	struct irq_work wake_work;
};

/* A file of a channel, in any of its three roles. */
struct karena_channel_file {
	struct karena_role role;
	u32 rights;
	bool created;
};

/* When a subscriber is to be woken. */
struct karena_sleeper {
	struct karena_channel *channel;
	const u64 *cursor; /* in its page, so it may be anything */
	u32 batch;
	ktime_t max_delay;
	wait_queue_head_t queue;
	struct hrtimer timer;
	struct list_head armed;
	u64 wake_seq; /* while armed: the message that we want to hear of */
	u64 full_seq; /* the one that fills the batch */
	u64 due; /* it has been woken for the messages before this one */
	bool timing;
};

struct karena_subscriber {
	struct karena_channel_file file;
	struct karena_sleeper sleeper;
	u32 slot;
	u64 granted;
	struct pid *pid;
	char comm[TASK_COMM_LEN];
};

static inline struct karena_channel *karena_channel_of(const struct karena_role *role)
{
	return container_of(role->object, struct karena_channel, object);
}

/* channel.c */

/* Make @file a user, with only @right, of the channel of @fd, which must have that right. */
int karena_channel_file_derive(struct karena_channel_file *file, int fd, u32 right);
/* Map any part read-only, or writable if it lies within the @bytes from @writable on. */
int karena_channel_map(struct karena_channel *channel, struct vm_area_struct *vma, u64 writable,
		       u64 bytes);

/* channel_inspect.c */

/* The ioctls that all three roles have. */
long karena_channel_ioctl(struct karena_role *role, unsigned int cmd, void __user *arg);
int karena_schema_check(const struct karena_schema *schema);
/* Add the counts in a publisher's @slot to @drops, unless they are junk. */
void karena_channel_add_drops(const struct karena_channel *channel, u32 slot, u64 *drops);

/* channel_roles.c */

extern const struct karena_role_ops karena_publisher_ops, karena_subscriber_ops;
struct karena_role *karena_publisher_open(void __user *arg);
struct karena_role *karena_subscriber_open(void __user *arg);

/* channel_wake.c */

void karena_channel_wake_init(struct karena_channel *channel);
/* Wake those whose messages have come. Not for NMIs or BPF programs: they queue wake_work. */
void karena_channel_wake(struct karena_channel *channel);
/* A process has come, or gone, perhaps between a commit and its call to wake. */
void karena_channel_count_publishers(struct karena_channel *channel, int change);
void karena_sleeper_init(struct karena_sleeper *sleeper, struct karena_channel *channel,
			 const u64 *cursor, const struct karena_channel_subscribe *how);
void karena_sleeper_destroy(struct karena_sleeper *sleeper);
/* Wake it whatever has come. */
void karena_sleeper_kick(struct karena_sleeper *sleeper);
__poll_t karena_sleeper_poll(struct karena_sleeper *sleeper);
int karena_sleeper_wait(struct karena_sleeper *sleeper, s64 deadline_ns);

#endif /* KARENA_KMOD_CHANNEL_H */
