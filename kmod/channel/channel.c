// SPDX-License-Identifier: GPL-2.0
/* Channels as objects: creating, opening, mapping and freeing them. */
#include <linux/cleanup.h>
#include <linux/cred.h>
#include <linux/file.h>
#include <linux/percpu.h>
#include <linux/pid.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>

#include "channel.h"
#include "core/channel/plan.h"

/*
 * Names that are being created, so that others wait for the result. Otherwise each of
 * many racing creators would allocate a whole channel, and some would meet their limit.
 */
struct creation {
	struct list_head node;
	const char *name;
	kuid_t user; /* only the same user waits, so nobody can hold up another */
};

static LIST_HEAD(creations);
static DECLARE_WAIT_QUEUE_HEAD(creation_done);
static DEFINE_SPINLOCK(creations_lock);

static const struct karena_role_ops user_ops;

static void channel_free(struct karena_object *object)
{
	struct karena_channel *channel = container_of(object, struct karena_channel, object);

	karena_idler_stop(&channel->idler);
	karena_waker_destroy(&channel->waker);
	karena_region_free(&channel->region);
	karena_region_free(&channel->host_region);
	free_percpu(channel->cpus);
	kfree(channel->subscribers);
	kfree(channel->processes);
	kvfree(channel->type);
	kfree(channel);
}

static void channel_unlinked(struct karena_object *object)
{
	struct karena_channel *channel = container_of(object, struct karena_channel, object);

	channel_set_unlinked(karena_channel_core(channel));
	karena_waker_review(&channel->waker);
}

static const struct karena_object_ops channel_ops = {
	.kind = KARENA_KIND_CHANNEL,
	.unlinked = channel_unlinked,
	.free = channel_free,
};

static void init_cpus(struct karena_channel *channel)
{
	u32 number = 0;
	int cpu;

	for_each_possible_cpu(cpu) {
		struct karena_reservation *contexts = per_cpu_ptr(channel->cpus, cpu)->contexts;

		for (int i = 0; i < KARENA_CHANNEL_NESTING; i++)
			karena_context_init(&contexts[i], channel, number, i);
		number++;
	}
}

static int build(struct karena_channel *channel, const struct karena_channel_geometry *geometry,
		 const struct karena_channel_open *request)
{
	const struct karena_channel_config *config = &geometry->config;
	const struct channel_form *form = channel_form_of(config);
	struct karena_channel_header *header;

	channel->cpus = alloc_percpu_gfp(struct karena_channel_cpu, GFP_KERNEL_ACCOUNT);
	channel->subscribers = kcalloc(config->max_subscribers, sizeof(*channel->subscribers),
				       GFP_KERNEL_ACCOUNT);
	channel->processes = kcalloc(config->max_publishers, sizeof(*channel->processes),
				     GFP_KERNEL_ACCOUNT);
	if (!channel->cpus || !channel->subscribers || !channel->processes ||
	    karena_region_alloc(&channel->region, geometry->bytes) ||
	    karena_region_alloc(&channel->host_region, form->host_bytes(geometry)))
		return -ENOMEM;

	header = channel->region.base;
	form->attach(&channel->host.core, geometry, header, (u8 *)header + geometry->shared_offset);
	form->format(&channel->host, channel->host_region.base, (const u64 *)channel->publishers);
	init_cpus(channel);
	channel->has_new_options = karena_config_is_new(&request->config);

	header->creator_pid = task_tgid_vnr(current);
	header->created_ns = channel->object.created_ns;
	memcpy(header->creator_comm, channel->object.comm, sizeof(header->creator_comm));
	memcpy(header->name, channel->object.name, sizeof(header->name));
	if (request->has_schema)
		channel_set_schema(karena_channel_core(channel), &request->schema);
	return 0;
}

static u64 footprint(const struct karena_channel_geometry *geometry)
{
	return geometry->bytes + geometry->nr_cpus * sizeof(struct karena_channel_cpu) +
	       channel_form_of(&geometry->config)->host_bytes(geometry);
}

static struct karena_object *create(const struct karena_channel_open *request)
{
	struct karena_channel_geometry geometry;
	struct karena_channel *channel;
	u64 bytes;
	int err;

	if (channel_plan(&geometry, &request->config, num_possible_cpus(), PAGE_SIZE))
		return ERR_PTR(-EINVAL);
	channel = kzalloc(sizeof(*channel), GFP_KERNEL_ACCOUNT);
	if (!channel)
		return ERR_PTR(-ENOMEM);
	mutex_init(&channel->lock);
	karena_idler_init(&channel->idler);
	karena_waker_init(&channel->waker, karena_channel_core(channel));

	bytes = footprint(&geometry);
	err = karena_object_init(&channel->object, &channel_ops, &request->attr, bytes,
				 karena_released_charge(&geometry, bytes));
	if (err)
		goto free;
	err = build(channel, &geometry, request);
	if (!err)
		err = karena_object_publish(&channel->object);
	if (!err)
		return &channel->object;
	karena_object_abort(&channel->object);
free:
	channel_free(&channel->object);
	return ERR_PTR(err);
}

static bool creation_begin(struct creation *creation)
{
	const struct creation *other;

	guard(spinlock)(&creations_lock);
	list_for_each_entry(other, &creations, node)
		if (uid_eq(other->user, creation->user) && !strcmp(other->name, creation->name))
			return false;
	list_add(&creation->node, &creations);
	return true;
}

static void creation_end(struct creation *creation)
{
	scoped_guard(spinlock, &creations_lock)
		list_del(&creation->node);
	wake_up_all(&creation_done);
}

static struct karena_object *get_or_create(const struct karena_channel_open *request, bool *created)
{
	struct creation creation = { .name = request->attr.name, .user = current_euid() };
	struct karena_object *object;

	if (!(request->attr.flags & KARENA_F_CREATE))
		return karena_object_get(KARENA_KIND_CHANNEL, creation.name) ?: ERR_PTR(-ENOENT);

	if (wait_event_killable(creation_done, creation_begin(&creation)))
		return ERR_PTR(-EINTR);
	do {
		object = karena_object_get(KARENA_KIND_CHANNEL, creation.name);
		*created = !object;
		if (!object)
			object = create(request);
	} while (object == ERR_PTR(-EEXIST) && !fatal_signal_pending(current));
	creation_end(&creation);
	return object;
}

static u32 rights_of_caller(const struct karena_channel *channel)
{
	const struct karena_object *object = &channel->object;
	bool mailbox = karena_channel_core(channel)->geometry.config.pattern ==
		       KARENA_PATTERN_MAILBOX;
	u32 rights = karena_object_owned(object) ? KARENA_RIGHT_OWN : 0;

	if ((rights || !mailbox) && !karena_object_permission(object, MAY_READ))
		rights |= KARENA_RIGHT_SUBSCRIBE;
	if (!karena_object_permission(object, MAY_WRITE))
		rights |= KARENA_RIGHT_PUBLISH;
	return rights;
}

static int open_request_in(struct karena_channel_open *request, void __user *arg)
{
	int err = karena_arg_in(request, schema, arg);

	if (!err)
		err = karena_attr_check(&request->attr);
	if (err || !request->has_schema)
		return err;
	return request->has_schema == 1 ? karena_schema_check(&request->schema) : -EINVAL;
}

static struct karena_role *user_open(void __user *arg)
{
	struct karena_channel_open *request __free(kfree) = kmalloc(sizeof(*request), GFP_KERNEL);
	struct karena_channel_file *file __free(kfree) = kzalloc(sizeof(*file), GFP_KERNEL_ACCOUNT);
	struct karena_object *object;
	int err = request && file ? open_request_in(request, arg) : -ENOMEM;

	if (err)
		return ERR_PTR(err);
	object = get_or_create(request, &file->created);
	if (IS_ERR(object))
		return ERR_CAST(object);

	file->role = (struct karena_role){ .ops = &user_ops, .object = object };
	file->rights = rights_of_caller(karena_channel_of(&file->role));
	karena_released_note_open(file, request);
	if ((request->attr.flags & KARENA_F_EXCL) && !file->created)
		err = -EEXIST;
	else if (!file->rights)
		err = -EACCES;
	if (!err)
		return &no_free_ptr(file)->role;
	karena_object_put(object);
	return ERR_PTR(err);
}

struct karena_role *karena_channel_open(unsigned int cmd, void __user *arg)
{
	switch (cmd) {
	case KARENA_IOC_CHANNEL_OPEN:
		return user_open(arg);
	case KARENA_IOC_CHANNEL_PUBLISH:
		return karena_publisher_open(arg);
	case KARENA_IOC_CHANNEL_SUBSCRIBE:
		return karena_subscriber_open(arg);
	}
	return ERR_PTR(-ENOTTY);
}

int karena_channel_file_derive(struct karena_channel_file *file, int fd, u32 right)
{
	struct file *source __free(fput) = fget(fd);
	const struct karena_role *role;

	if (!source)
		return -EBADF;
	role = karena_file_role(source);
	if (!role || (role->ops != &user_ops && role->ops != &karena_publisher_ops &&
		      role->ops != &karena_subscriber_ops))
		return -EINVAL;
	if (!(container_of_const(role, struct karena_channel_file, role)->rights & right))
		return -EACCES;
	karena_object_hold(role->object);
	file->role.object = role->object;
	file->rights = right;
	return 0;
}

int karena_channel_map(struct karena_channel *channel, struct vm_area_struct *vma, u64 writable,
		       u64 bytes, enum karena_access access)
{
	u64 total = karena_channel_core(channel)->geometry.bytes, offset;

	if (vma->vm_pgoff >= total >> PAGE_SHIFT)
		return -EINVAL;
	offset = (u64)vma->vm_pgoff << PAGE_SHIFT;
	if (offset < writable || offset + (vma->vm_end - vma->vm_start) > writable + bytes)
		access = KARENA_MAP_READ;
	return karena_region_map(&channel->region, vma, offset, total - offset, access);
}

static int user_mmap(struct karena_role *role, struct vm_area_struct *vma)
{
	if (!(container_of(role, struct karena_channel_file, role)->rights &
	      KARENA_RIGHT_SUBSCRIBE))
		return -EACCES;
	return karena_channel_map(karena_channel_of(role), vma, 0, 0, KARENA_MAP_READ);
}

static void user_release(struct karena_role *role)
{
	karena_object_put(role->object);
	kfree(container_of(role, struct karena_channel_file, role));
}

static const struct karena_role_ops user_ops = {
	.ioctl = karena_channel_ioctl,
	.mmap = user_mmap,
	.release = user_release,
};
