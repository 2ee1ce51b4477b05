/* SPDX-License-Identifier: GPL-2.0 */
/* Calls that a kfunc leaves to a context which may take locks. Use this, not irq_work. */
#ifndef KARENA_DEFER_H
#define KARENA_DEFER_H

#include <linux/cpumask.h>
#include <linux/irq_work.h>
#include <linux/llist.h>
#include <linux/smp.h>

struct karena_deferred {
	struct irq_work irq_work;
	void (*call)(struct karena_deferred *deferred);
	struct llist_node node;
	unsigned long listed; /* bit 0: @node is in use */
};

/* @call runs on an online CPU, perhaps in an interrupt and on several CPUs at once. */
void karena_deferred_init(struct karena_deferred *deferred,
			  void (*call)(struct karena_deferred *deferred));
/* Wait for all calls that were asked for. Nobody may ask for another. */
void karena_deferred_sync(struct karena_deferred *deferred);

void karena_defer_to_thread(struct karena_deferred *deferred);

/*
 * Have the call begin soon after this one; several requests may share a call. For any
 * context that cannot migrate, such as a BPF program's, NMIs included.
 */
static __always_inline void karena_defer(struct karena_deferred *deferred)
{
	if (IS_ENABLED(CONFIG_PREEMPT_RT) || unlikely(!cpu_online(raw_smp_processor_id())))
		karena_defer_to_thread(deferred);
	else
		irq_work_queue(&deferred->irq_work);
}

int karena_defer_init(void);
void karena_defer_exit(void);

#endif /* KARENA_DEFER_H */
