/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Handles: the numbers by which BPF programs name objects.
 *
 * A handle is a table index under a serial number that is never used again. An
 * object is freed only after every BPF program that could have looked it up
 * has returned, so a kfunc takes no reference, and a pointer that an acquire
 * kfunc returns is good until the program ends.
 */
#ifndef KARENA_HANDLE_H
#define KARENA_HANDLE_H

#include <karena/abi.h>
#include <linux/compiler.h>
#include <linux/rcupdate.h>

struct karena_handle {
	u64 key; /* the handle plus the kind: one comparison checks both */
	enum karena_kind kind;
};

/* Never NULL: free entries point at a handle that matches nothing. */
extern struct karena_handle __rcu *karena_handles[KARENA_MAX_HANDLES];

static inline u64 karena_handle_value(const struct karena_handle *handle)
{
	return handle->key - handle->kind;
}

static __always_inline struct karena_handle *karena_handle_entry(u64 value)
{
	/* Under RCU or RCU Tasks Trace, whichever the program runs in. */
	return rcu_dereference_raw(karena_handles[value % KARENA_MAX_HANDLES]);
}

/* The live object of @kind that @value names, or NULL. */
static __always_inline struct karena_handle *karena_handle_find(u64 value, enum karena_kind kind)
{
	struct karena_handle *handle = karena_handle_entry(value);

	/* Or each caller would test a found handle for NULL. */
	if (!handle)
		__builtin_unreachable();
	return likely(handle->key == value + kind) ? handle : NULL;
}

/* The same for any kind. */
struct karena_handle *karena_handle_find_any(u64 value);
/* Why karena_handle_find() failed: -EINVAL for another kind, else -ENOENT. */
int karena_handle_error(u64 value);

void karena_handles_init(void);
int karena_handle_add(struct karena_handle *handle, enum karena_kind kind);
void karena_handle_remove(struct karena_handle *handle);
/* Returns when no BPF program can still use a handle that was removed before. */
void karena_handles_synchronize(void);

#endif /* KARENA_HANDLE_H */
