/* SPDX-License-Identifier: GPL-2.0 */
/* Named objects, heaps and channels: names, rights, limits and lifetime. */
#ifndef KARENA_OBJECT_H
#define KARENA_OBJECT_H

#include <linux/list.h>
#include <linux/sched.h>
#include <linux/uidgid.h>
#include <linux/workqueue.h>

#include "handle.h"

struct karena_object;

struct karena_object_ops {
	enum karena_kind kind;
	/* Optional. It has lost its name, but still has users. */
	void (*unlinked)(struct karena_object *object);
	/* Optional. The last user has gone: remove any further handles. */
	void (*revoke)(struct karena_object *object);
	/* No file, mapping or BPF program can reach it any more. May sleep. */
	void (*free)(struct karena_object *object);
};

/* Read-only once published, but for what object.c changes under its lock. */
struct karena_object {
	struct karena_handle handle;
	const struct karena_object_ops *ops;
	struct list_head named; /* in the list of names, while @linked */
	struct work_struct free_work;
	struct karena_account *account;
	struct pid *creator;
	u64 bytes;
	u64 charged; /* to @account */
	u64 created_ns;
	unsigned int users;
	bool linked;
	bool persist;
	umode_t mode;
	kuid_t uid;
	kgid_t gid;
	char comm[TASK_COMM_LEN];
	char name[KARENA_NAME_SIZE];
};

/* For objects' periodic work. It is unbound, and so keeps off isolated CPUs. */
extern struct workqueue_struct *karena_work_queue;

/* 0 if @name, an array of KARENA_NAME_SIZE from userspace, holds a name. */
int karena_name_check(const char *name);
int karena_attr_check(const struct karena_object_attr *attr);

/*
 * To create: karena_object_init() adds @charge to the caller's account, or
 * fails with -EDQUOT; then allocate @bytes; then karena_object_publish(), which
 * makes the caller the first user, or fails with -EEXIST or -ENOSPC. After a
 * failure past karena_object_init(), call karena_object_abort() and free it.
 */
int karena_object_init(struct karena_object *object, const struct karena_object_ops *ops,
		       const struct karena_object_attr *attr, u64 bytes, u64 charge);
int karena_object_publish(struct karena_object *object);
void karena_object_abort(struct karena_object *object);
/* For a user of @object: charge further @bytes to its creator's limits. 0 or -EDQUOT. */
int karena_object_grow(struct karena_object *object, u64 bytes);

/* Become a user of the object of that name; NULL if there is none. */
struct karena_object *karena_object_get(enum karena_kind kind, const char *name);
/* Add a user to an object that has one. */
void karena_object_hold(struct karena_object *object);
void karena_object_put(struct karena_object *object);

/* 0 if the caller has the rights in @mask (MAY_READ, MAY_WRITE), else -EACCES. */
int karena_object_permission(const struct karena_object *object, int mask);
/* Is the caller its owner, or privileged to act as such? */
bool karena_object_owned(const struct karena_object *object);

/* For kfuncs, in any context: the handle of the object of that name, or -ENOENT. */
s64 karena_object_find(enum karena_kind kind, const char *name);

void karena_object_describe(const struct karena_object *object, struct karena_object_info *info);
int karena_object_next(struct karena_object_info *info);
int karena_object_unlink(enum karena_kind kind, const char *name);

int karena_objects_init(void);
void karena_objects_exit(void);

#endif /* KARENA_OBJECT_H */
