// SPDX-License-Identifier: GPL-2.0
/*
 * Named objects. One lives while it has users (open files, and through them
 * mappings), or while it is persistent and still has its name. BPF programs are
 * not users: when it goes, their handles turn stale.
 */
#include <linux/cleanup.h>
#include <linux/cred.h>
#include <linux/fs.h>
#include <linux/mutex.h>
#include <linux/pid.h>
#include <linux/rculist.h>
#include <linux/timekeeping.h>

#include "account.h"
#include "object.h"

/* Guards the list of names, and each object's users and linked. */
static DEFINE_MUTEX(objects_lock);
/* In order of handles. kfuncs walk it under RCU. */
static LIST_HEAD(names);
static struct workqueue_struct *free_queue;
struct workqueue_struct *karena_work_queue;

int karena_name_check(const char *name)
{
	if (!name[0])
		return -EINVAL;
	return strnlen(name, KARENA_NAME_SIZE) < KARENA_NAME_SIZE ? 0 : -ENAMETOOLONG;
}

int karena_attr_check(const struct karena_object_attr *attr)
{
	if (attr->flags & ~(KARENA_F_CREATE | KARENA_F_EXCL | KARENA_F_PERSIST | KARENA_F_GID))
		return -EINVAL;
	if ((attr->flags & KARENA_F_EXCL) && !(attr->flags & KARENA_F_CREATE))
		return -EINVAL;
	if ((attr->mode & ~0666) || attr->reserved)
		return -EINVAL;
	return karena_name_check(attr->name);
}

static void uncharge(struct karena_account *account, u64 bytes, struct pid *creator)
{
	karena_account_uncharge(account, bytes);
	put_pid(creator);
}

static void object_free(struct work_struct *work)
{
	struct karena_object *object = container_of(work, struct karena_object, free_work);
	struct karena_account *account = object->account;
	struct pid *creator = object->creator;
	u64 charged = object->charged;

	karena_handles_synchronize();
	object->ops->free(object);
	uncharge(account, charged, creator);
}

int karena_object_init(struct karena_object *object, const struct karena_object_ops *ops,
		       const struct karena_object_attr *attr, u64 bytes, u64 charge)
{
	kgid_t gid = current_fsgid();

	if (attr->flags & KARENA_F_GID) {
		gid = make_kgid(current_user_ns(), attr->gid);
		if (!gid_valid(gid))
			return -EINVAL;
		if (!in_group_p(gid) && !capable(CAP_CHOWN))
			return -EPERM;
	}

	object->account = karena_account_charge(charge);
	if (object->account == ERR_PTR(-EDQUOT)) {
		/* What the caller has just closed counts until it is freed. */
		flush_workqueue(free_queue);
		object->account = karena_account_charge(charge);
	}
	if (IS_ERR(object->account))
		return PTR_ERR(object->account);

	object->ops = ops;
	object->bytes = bytes;
	object->charged = charge;
	object->creator = get_pid(task_tgid(current));
	object->created_ns = ktime_get_real_ns();
	object->persist = attr->flags & KARENA_F_PERSIST;
	object->mode = attr->mode;
	object->uid = current_fsuid();
	object->gid = gid;
	get_task_comm(object->comm, current);
	strscpy_pad(object->name, attr->name, sizeof(object->name));
	INIT_WORK(&object->free_work, object_free);
	return 0;
}

void karena_object_abort(struct karena_object *object)
{
	uncharge(object->account, object->charged, object->creator);
}

int karena_object_grow(struct karena_object *object, u64 bytes)
{
	int err = karena_account_grow(object->account, bytes);

	if (err)
		return err;
	guard(mutex)(&objects_lock);
	WRITE_ONCE(object->bytes, object->bytes + bytes);
	object->charged += bytes;
	return 0;
}

/* Under the lock, or in a BPF program. */
static struct karena_object *lookup(enum karena_kind kind, const char *name)
{
	struct karena_object *object;

	list_for_each_entry_lockless(object, &names, named)
		if (object->handle.kind == kind && !strncmp(object->name, name, KARENA_NAME_SIZE))
			return object;
	return NULL;
}

int karena_object_publish(struct karena_object *object)
{
	int err;

	guard(mutex)(&objects_lock);
	if (lookup(object->ops->kind, object->name))
		return -EEXIST;
	err = karena_handle_add(&object->handle, object->ops->kind);
	if (err)
		return err;
	object->users = 1;
	object->linked = true;
	list_add_tail_rcu(&object->named, &names);
	return 0;
}

struct karena_object *karena_object_get(enum karena_kind kind, const char *name)
{
	struct karena_object *object;

	guard(mutex)(&objects_lock);
	object = lookup(kind, name);
	if (object)
		object->users++;
	return object;
}

s64 karena_object_find(enum karena_kind kind, const char *name)
{
	const struct karena_object *object = lookup(kind, name);

	return object ? (s64)karena_handle_value(&object->handle) : -ENOENT;
}

void karena_object_hold(struct karena_object *object)
{
	guard(mutex)(&objects_lock);
	object->users++;
}

/* Take away the name, if it still has it, and the object too if it is unused. */
static void drop(struct karena_object *object)
{
	if (object->linked)
		list_del_rcu(&object->named);
	object->linked = false;
	if (object->users) {
		if (object->ops->unlinked)
			object->ops->unlinked(object);
		return;
	}
	karena_handle_remove(&object->handle);
	if (object->ops->revoke)
		object->ops->revoke(object);
	queue_work(free_queue, &object->free_work);
}

void karena_object_put(struct karena_object *object)
{
	guard(mutex)(&objects_lock);
	if (!--object->users && !(object->persist && object->linked))
		drop(object);
}

int karena_object_unlink(enum karena_kind kind, const char *name)
{
	struct karena_object *object;

	guard(mutex)(&objects_lock);
	object = lookup(kind, name);
	if (!object)
		return -ENOENT;
	if (!karena_object_owned(object))
		return -EPERM;
	drop(object);
	return 0;
}

int karena_object_permission(const struct karena_object *object, int mask)
{
	umode_t mode = object->mode;

	if (uid_eq(current_fsuid(), object->uid))
		mode >>= 6;
	else if (in_group_p(object->gid))
		mode >>= 3;
	return !(mask & ~mode) || capable(CAP_DAC_OVERRIDE) ? 0 : -EACCES;
}

bool karena_object_owned(const struct karena_object *object)
{
	return uid_eq(current_fsuid(), object->uid) || capable(CAP_FOWNER);
}

void karena_object_describe(const struct karena_object *object, struct karena_object_info *info)
{
	*info = (struct karena_object_info){
		.size = info->size,
		.kind = object->handle.kind,
		.handle = karena_handle_value(&object->handle),
		.bytes = READ_ONCE(object->bytes),
		.created_ns = object->created_ns,
		.flags = object->persist ? KARENA_F_PERSIST : 0,
		.mode = object->mode,
		.uid = from_kuid_munged(current_user_ns(), object->uid),
		.gid = from_kgid_munged(current_user_ns(), object->gid),
		.pid = pid_vnr(object->creator),
		.users = data_race(object->users), /* only for show */
	};
	memcpy(info->comm, object->comm, sizeof(info->comm));
	memcpy(info->name, object->name, sizeof(info->name));
}

int karena_object_next(struct karena_object_info *info)
{
	const struct karena_object *object;

	guard(mutex)(&objects_lock);
	list_for_each_entry(object, &names, named) {
		if (karena_handle_value(&object->handle) > info->handle) {
			karena_object_describe(object, info);
			return 0;
		}
	}
	return -ENOENT;
}

int karena_objects_init(void)
{
	karena_handles_init();
	free_queue = alloc_workqueue("karena_free", WQ_UNBOUND, 0);
	if (!free_queue)
		return -ENOMEM;
	karena_work_queue = alloc_workqueue("karena", WQ_UNBOUND, 0);
	if (karena_work_queue)
		return 0;
	destroy_workqueue(free_queue);
	return -ENOMEM;
}

/* No file is open and no program is loaded, so only persistent objects are left. */
void karena_objects_exit(void)
{
	struct karena_object *object, *next;

	mutex_lock(&objects_lock);
	list_for_each_entry_safe(object, next, &names, named)
		drop(object);
	mutex_unlock(&objects_lock);
	destroy_workqueue(free_queue);
	destroy_workqueue(karena_work_queue);
}
