// SPDX-License-Identifier: GPL-2.0
/*
 * Limits on the objects and memory of users without CAP_SYS_RESOURCE: one for
 * each user, and one for all of them together, since a person may own many
 * uids. Memory cgroups apply to everyone besides.
 */
#include <linux/capability.h>
#include <linux/cleanup.h>
#include <linux/cred.h>
#include <linux/list.h>
#include <linux/moduleparam.h>
#include <linux/mutex.h>
#include <linux/sizes.h>
#include <linux/slab.h>

#include "account.h"

static unsigned int user_max_objects = 64;
module_param(user_max_objects, uint, 0644);
MODULE_PARM_DESC(user_max_objects, "Heaps and channels that one unprivileged user may own");

static unsigned long user_max_bytes = SZ_256M;
module_param(user_max_bytes, ulong, 0644);
MODULE_PARM_DESC(user_max_bytes, "Bytes that one unprivileged user's objects may hold");

/* All unprivileged users together get this many times one user's limits. */
#define ALL_USERS_SHARES 4

struct karena_account {
	struct list_head node;
	kuid_t uid;
	u64 objects;
	u64 bytes;
};

static DEFINE_MUTEX(accounts_lock);
static LIST_HEAD(accounts);
static struct karena_account all_users;

static bool has_bytes(const struct karena_account *account, u64 bytes, unsigned int shares)
{
	return (account->bytes + bytes) / shares <= READ_ONCE(user_max_bytes);
}

static bool has_room(const struct karena_account *account, u64 bytes, unsigned int shares)
{
	return account->objects / shares < READ_ONCE(user_max_objects) &&
	       has_bytes(account, bytes, shares);
}

static void adjust(struct karena_account *account, s64 objects, s64 bytes)
{
	all_users.objects += objects;
	all_users.bytes += bytes;
	account->objects += objects;
	account->bytes += bytes;
	if (!account->objects) {
		list_del(&account->node);
		kfree(account);
	}
}

static struct karena_account *find_or_add(kuid_t uid)
{
	struct karena_account *account;

	list_for_each_entry(account, &accounts, node)
		if (uid_eq(account->uid, uid))
			return account;
	account = kzalloc(sizeof(*account), GFP_KERNEL_ACCOUNT);
	if (account) {
		account->uid = uid;
		list_add(&account->node, &accounts);
	}
	return account;
}

struct karena_account *karena_account_charge(u64 bytes)
{
	struct karena_account *account;

	/* Either capability lifts the limits, as it does RLIMIT_NPROC. */
	if (ns_capable_noaudit(&init_user_ns, CAP_SYS_RESOURCE) ||
	    ns_capable_noaudit(&init_user_ns, CAP_SYS_ADMIN))
		return NULL;

	guard(mutex)(&accounts_lock);
	account = find_or_add(current_euid());
	if (!account)
		return ERR_PTR(-ENOMEM);
	if (!has_room(account, bytes, 1) || !has_room(&all_users, bytes, ALL_USERS_SHARES)) {
		adjust(account, 0, 0);
		return ERR_PTR(-EDQUOT);
	}
	adjust(account, 1, bytes);
	return account;
}

int karena_account_grow(struct karena_account *account, u64 bytes)
{
	if (!account)
		return 0;
	guard(mutex)(&accounts_lock);
	if (!has_bytes(account, bytes, 1) || !has_bytes(&all_users, bytes, ALL_USERS_SHARES))
		return -EDQUOT;
	adjust(account, 0, bytes);
	return 0;
}

void karena_account_uncharge(struct karena_account *account, u64 bytes)
{
	if (!account)
		return;
	guard(mutex)(&accounts_lock);
	adjust(account, -1, -bytes);
}
