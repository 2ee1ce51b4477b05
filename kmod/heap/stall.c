// SPDX-License-Identifier: GPL-2.0
/* The report of stalled readers. Who they are comes from our own records. */
#include <linux/pid_namespace.h>

#include "core/heap/epoch.h"
#include "heap.h"

static void identify(const struct karena_heap *heap, u32 reader, struct karena_stall *stall)
{
	const struct karena_heap_geometry *geometry = &heap->core.geometry;
	u32 first_thread = geometry->guards + geometry->kernel_slots;
	const struct karena_who *who;

	stall->flags = reader < first_thread ? KARENA_STALL_BPF : 0;
	if (reader < geometry->guards)
		who = &heap->guards[reader].who;
	else if (reader >= first_thread)
		who = &heap->threads[reader - first_thread].who;
	else
		return;
	stall->pid = READ_ONCE(who->pid);
	stall->tid = READ_ONCE(who->tid);
}

int karena_stall_next(const struct karena_heap *heap, u32 from, struct karena_stall *stall)
{
	u32 readers = epoch_readers(&heap->core);

	for (u32 i = from; i < readers; i++) {
		u64 epochs = epoch_stalled(&heap->core, i);

		if (epochs) {
			*stall = (struct karena_stall){ .epochs = epochs };
			identify(heap, i, stall);
			return i + 1;
		}
	}
	return -ENOENT;
}

void karena_stall_translate(struct karena_stall *stall)
{
	if (task_active_pid_ns(current) == &init_pid_ns)
		return;
	rcu_read_lock();
	stall->pid = pid_vnr(find_pid_ns(stall->pid, &init_pid_ns));
	stall->tid = pid_vnr(find_pid_ns(stall->tid, &init_pid_ns));
	rcu_read_unlock();
}
