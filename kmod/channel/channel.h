/* SPDX-License-Identifier: GPL-2.0 */
/* What the module's files about channels share. */
#ifndef KARENA_KMOD_CHANNEL_H
#define KARENA_KMOD_CHANNEL_H

#include <asm/local.h>
#include <linux/mutex.h>
#include <linux/workqueue.h>

#include "core/channel/form.h"
#include "kmod/device.h"
#include "kmod/region.h"
#include "wake.h"

struct karena_channel;

enum karena_context_kind {
	KARENA_CONTEXT_ORDERED,
	KARENA_CONTEXT_ORDERED_NESTED, /* not its CPU's first, and so seldom used */
	KARENA_CONTEXT_LANE,
};

/* A context for BPF programs to publish in, and what the verifier tracks of a reservation. */
struct karena_reservation {
	local_t free; /* 1 if so */
	enum karena_context_kind kind;
	u32 inline_lengths; /* how many lengths of message a kfunc copies in line */
	union any_writer writer;
	struct karena_channel *channel;
};

/* For context @depth of the @cpu'th possible CPU. */
void karena_context_init(struct karena_reservation *context, struct karena_channel *channel,
			 unsigned int cpu, unsigned int depth);

struct karena_channel_cpu {
	struct karena_reservation contexts[KARENA_CHANNEL_NESTING];
	u64 drops[KARENA_DROP_CAUSES];
};

struct karena_subscriber;

/* The idler is started only for a channel with lanes. */
struct karena_idler {
	struct delayed_work work;
	bool any_awake; /* at its last run */
};

struct karena_channel {
	struct karena_object object;
	struct karena_channel_cpu __percpu *cpus;
	struct channel_host host; /* what changes in it is under @lock */
	struct karena_region region;
	struct karena_region host_region; /* never mapped */
	bool has_new_options; /* see released.c */

	/* Guards what follows, and the header but for its words about waking, failures and unlinking. */
	struct mutex lock;
	DECLARE_BITMAP(publishers, KARENA_CHANNEL_MAX_PUBLISHERS);
	struct pid **processes; /* by publisher's slot */
	struct karena_subscriber **subscribers; /* by slot */
	u32 nr_subscribers;
	u64 past_drops[KARENA_DROP_CAUSES]; /* of publishers that have gone */
	u64 lost; /* by all subscribers that there have been, as of the last look at each */
	u32 last_publisher_id;
	void *type; /* BTF; like the schema, it is set once */
	u32 type_size;
	struct karena_idler idler;

	struct karena_waker waker;
};

/* A file of a channel, in any of its three roles. */
struct karena_channel_file {
	struct karena_role role;
	u32 rights;
	bool created;
	/* See released.c. */
	bool has_new_options;
	bool may_be_listing;
};

struct karena_subscriber {
	struct karena_channel_file file;
	struct karena_sleeper sleeper;
	u32 slot;
	u64 granted;
	u64 published_before; /* it joined */
	u64 counted; /* of its losses, in the channel's */
	struct pid *pid;
	char comm[TASK_COMM_LEN];
};

static inline struct karena_channel *karena_channel_of(const struct karena_role *role)
{
	return container_of(role->object, struct karena_channel, object);
}

static inline const struct channel *karena_channel_core(const struct karena_channel *channel)
{
	return &channel->host.core.common;
}

static inline const struct channel_form *karena_channel_form(const struct karena_channel *channel)
{
	return channel->host.core.common.form;
}

/* channel.c */

/* Make @file a user, with only @right, of the channel of @fd, which must have that right. */
int karena_channel_file_derive(struct karena_channel_file *file, int fd, u32 right);
/* Map any part read-only, or with @access if it lies within the @bytes from @writable on. */
int karena_channel_map(struct karena_channel *channel, struct vm_area_struct *vma, u64 writable,
		       u64 bytes, enum karena_access access);

/* inspect.c */

/* The ioctls that all three roles have. */
long karena_channel_ioctl(struct karena_role *role, unsigned int cmd, void __user *arg);
/* With the channel's lock. The second brings its total up to date with one subscriber. */
u64 karena_channel_published(struct karena_channel *channel);
void karena_channel_count_losses(struct karena_channel *channel,
				 struct karena_subscriber *subscriber, u64 published);

/* lanes_idler.c */

void karena_idler_init(struct karena_idler *idler);
/* With the channel's lock. It then runs until there is no subscriber. */
void karena_idler_start(struct karena_idler *idler);
void karena_idler_stop(struct karena_idler *idler);

/* released.c */

bool karena_config_is_new(const struct karena_channel_config *config);
void karena_released_note_open(struct karena_channel_file *file,
			       const struct karena_channel_open *request);
/* Change @info, which is for @file, if its caller may be one that would fail on the truth. */
void karena_released_adapt_info(struct karena_channel_file *file, struct karena_channel_info *info);
/* How many of a channel's @bytes count against its creator's limit. */
u64 karena_released_charge(const struct karena_channel_geometry *geometry, u64 bytes);
/* 0, or -EPROTO if a caller's @flags lack those that say that it @knows the channel's form. */
int karena_released_check_form(u32 flags, u32 knows);

/* schema.c */

long karena_schema_ioctl(const struct karena_channel_file *file, unsigned int cmd,
			 void __user *arg);
int karena_schema_check(const struct karena_schema *schema);

/* roles.c */

extern const struct karena_role_ops karena_publisher_ops, karena_subscriber_ops;
struct karena_role *karena_publisher_open(void __user *arg);
struct karena_role *karena_subscriber_open(void __user *arg);

#endif /* KARENA_KMOD_CHANNEL_H */
