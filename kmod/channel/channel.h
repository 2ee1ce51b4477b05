/* SPDX-License-Identifier: GPL-2.0 */
/* What the module's files about channels share. */
#ifndef KARENA_KMOD_CHANNEL_H
#define KARENA_KMOD_CHANNEL_H

#include <asm/local.h>
#include <linux/mutex.h>

#include "wake.h"
#include "core/channel/ordered.h"
#include "kmod/device.h"
#include "lanes.h"
#include "kmod/region.h"

/* A context for BPF programs to publish in, and what the verifier tracks of a reservation. */
struct karena_reservation {
	struct channel_writer writer;
	local_t free; /* 1 if so */
	u32 inline_lengths; /* how many lengths of message the fast path takes */
	bool nested; /* not its CPU's first, and so seldom used */
	bool plain; /* neither that, nor a lane */

	/* With lanes, @writer has no room, and only says where a reservation's bytes are. */
	u32 lane_lengths; /* as @inline_lengths */
	struct lanes_writer lane; /* its lanes are NULL if the channel has none */
	struct karena_aside *aside; /* of the open reservation, if that is not in place */
};

/* For context @depth of the @cpu'th possible CPU. */
void karena_context_init(struct karena_reservation *context, const struct karena_channel *channel,
			 unsigned int cpu, unsigned int depth);

struct karena_channel_cpu {
	struct karena_reservation contexts[KARENA_CHANNEL_NESTING];
	u64 drops[KARENA_DROP_CAUSES];
};

struct karena_subscriber;

struct karena_channel {
	struct karena_object object;
	struct karena_channel_cpu __percpu *cpus;
	struct channel core; /* with lanes, only its header, pages and slots count */
	struct karena_lanes *lanes; /* NULL if it is ordered */
	struct karena_region region;
	bool has_new_options; /* see channel_released.c */

	/* Guards what follows, and the header but for its words about waking and failures. */
	struct mutex lock;
	DECLARE_BITMAP(publishers, KARENA_CHANNEL_MAX_PUBLISHERS);
	struct channel_truth truth;
	u64 *resume_ends; /* by publisher's slot */
	struct karena_subscriber **subscribers; /* by slot */
	u32 nr_subscribers;
	u64 past_drops[KARENA_DROP_CAUSES]; /* of publishers that have gone */
	u32 last_publisher_id;
	void *type; /* BTF; like the schema, it is set once */
	u32 type_size;

	struct karena_waker waker;
};

/* A file of a channel, in any of its three roles. */
struct karena_channel_file {
	struct karena_role role;
	u32 rights;
	bool created;
	/* See channel_released.c. */
	bool has_new_options;
	bool may_be_listing;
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
/* Map any part read-only, or with @access if it lies within the @bytes from @writable on. */
int karena_channel_map(struct karena_channel *channel, struct vm_area_struct *vma, u64 writable,
		       u64 bytes, enum karena_access access);

/* channel_inspect.c */

/* The ioctls that all three roles have. */
long karena_channel_ioctl(struct karena_role *role, unsigned int cmd, void __user *arg);

/* channel_released.c */

bool karena_config_is_new(const struct karena_channel_config *config);
void karena_released_note_open(struct karena_channel_file *file,
			       const struct karena_channel_open *request);
/* Change @info, which is for @file, if its caller may be one that would fail on the truth. */
void karena_released_adapt_info(struct karena_channel_file *file, struct karena_channel_info *info);
/* How many of a channel's @bytes count against its creator's limit. */
u64 karena_released_charge(const struct karena_channel_geometry *geometry, u64 bytes);
/* -EPROTO, for a caller that does not know lanes. */
int karena_released_refuse_lanes(void);

/* channel_schema.c */

long karena_schema_ioctl(const struct karena_channel_file *file, unsigned int cmd,
			 void __user *arg);
int karena_schema_check(const struct karena_schema *schema);

/* channel_roles.c */

extern const struct karena_role_ops karena_publisher_ops, karena_subscriber_ops;
struct karena_role *karena_publisher_open(void __user *arg);
struct karena_role *karena_subscriber_open(void __user *arg);

#endif /* KARENA_KMOD_CHANNEL_H */
