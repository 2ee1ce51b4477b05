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
#include <linux/err.h>
#include <linux/jiffies.h>
#include <linux/percpu.h>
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

/* A call with a bad handle has no object to count its lost event in, so the module does. */
struct karena_bad_calls {
	u64 calls[KARENA_BAD_HANDLE_CAUSES];
	unsigned long latest; /* in jiffies */
};

DECLARE_PER_CPU(struct karena_bad_calls, karena_bad_calls);

/* In line, since a call would give each kfunc's common path a stack frame. */
static __always_inline void karena_handle_count_bad(u64 value)
{
	if (!value)
		this_cpu_inc(karena_bad_calls.calls[KARENA_HANDLE_ZERO]);
	else if (IS_ERR_VALUE(value))
		this_cpu_inc(karena_bad_calls.calls[KARENA_HANDLE_ERRNO]);
	else if (karena_handle_value(karena_handle_entry(value)) == value)
		this_cpu_inc(karena_bad_calls.calls[KARENA_HANDLE_WRONG_KIND]);
	else
		this_cpu_inc(karena_bad_calls.calls[KARENA_HANDLE_STALE]);
	this_cpu_write(karena_bad_calls.latest, jiffies);
}

/* For a kfunc: the live object of @kind that @value names; or NULL, which is counted. */
static __always_inline struct karena_handle *karena_handle_find(u64 value, enum karena_kind kind)
{
	struct karena_handle *handle = karena_handle_entry(value);

	/* Or each caller would test a found handle for NULL. */
	if (!handle)
		__builtin_unreachable();
	if (likely(handle->key == value + kind))
		return handle;
	karena_handle_count_bad(value);
	return NULL;
}

/* The same for any kind, without counting. */
struct karena_handle *karena_handle_find_any(u64 value);
/* Why karena_handle_find() failed: -EINVAL for another kind, else -ENOENT. */
int karena_handle_error(u64 value);

void karena_bad_handles_report(struct karena_bad_handles *report);

void karena_handles_init(void);
int karena_handle_add(struct karena_handle *handle, enum karena_kind kind);
void karena_handle_remove(struct karena_handle *handle);
/* Returns when no BPF program can still use a handle that was removed before. */
void karena_handles_synchronize(void);

#endif /* KARENA_HANDLE_H */
