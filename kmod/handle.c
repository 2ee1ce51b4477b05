// SPDX-License-Identifier: GPL-2.0
/* The table of handles. */
#include <linux/idr.h>
#include <linux/rcupdate_trace.h>

#include "handle.h"

struct karena_handle __rcu *karena_handles[KARENA_MAX_HANDLES];

/*
 * A key matches only values whose index is just below the key's own. So two
 * vacant entries, each filed in the half of the table far from its key, spare
 * every look-up a test for NULL.
 */
static struct karena_handle vacant[2] = {
	{ .key = KARENA_MAX_HANDLES * 3 / 4 },
	{ .key = KARENA_MAX_HANDLES / 4 },
};

DEFINE_PER_CPU(struct karena_bad_calls, karena_bad_calls);

static DEFINE_IDA(indexes);
static atomic64_t serial;

static void vacate(unsigned int index)
{
	rcu_assign_pointer(karena_handles[index], &vacant[index / (KARENA_MAX_HANDLES / 2)]);
}

void karena_handles_init(void)
{
	for (unsigned int index = 0; index < KARENA_MAX_HANDLES; index++)
		vacate(index);
}

struct karena_handle *karena_handle_find_any(u64 value)
{
	struct karena_handle *handle = karena_handle_entry(value);

	return karena_handle_value(handle) == value ? handle : NULL;
}

int karena_handle_error(u64 value)
{
	return karena_handle_find_any(value) ? -EINVAL : -ENOENT;
}

void karena_bad_handles_report(struct karena_bad_handles *report)
{
	unsigned long age = ULONG_MAX;
	int cpu;

	*report = (struct karena_bad_handles){ .size = report->size };
	for_each_possible_cpu(cpu) {
		const struct karena_bad_calls *bad = per_cpu_ptr(&karena_bad_calls, cpu);
		unsigned long latest = READ_ONCE(bad->latest);

		for (int cause = 0; cause < KARENA_BAD_HANDLE_CAUSES; cause++)
			report->calls[cause] += READ_ONCE(bad->calls[cause]);
		/* A 64-bit count of jiffies begins far from 0. */
		if (latest)
			age = min(age, jiffies - latest);
	}
	if (age != ULONG_MAX)
		report->age_ms = jiffies64_to_msecs(age);
}

int karena_handle_add(struct karena_handle *handle, enum karena_kind kind)
{
	int index = ida_alloc_max(&indexes, KARENA_MAX_HANDLES - 1, GFP_KERNEL);

	if (index < 0)
		return index;
	handle->kind = kind;
	handle->key = atomic64_inc_return(&serial) * KARENA_MAX_HANDLES + index + kind;
	rcu_assign_pointer(karena_handles[index], handle);
	return 0;
}

void karena_handle_remove(struct karena_handle *handle)
{
	unsigned int index = karena_handle_value(handle) % KARENA_MAX_HANDLES;

	vacate(index);
	ida_free(&indexes, index);
}

void karena_handles_synchronize(void)
{
	synchronize_rcu_tasks_trace();
	synchronize_rcu();
}
