// SPDX-License-Identifier: GPL-2.0
/*
 * For tests only: real NMIs, which an emulated CPU has no performance counters to raise.
 * Writing a CPU's number to the parameter "raise" sends it one. Only x86 lets a module do
 * that; elsewhere the CPU gets an ordinary interrupt.
 */
#include <linux/delay.h>
#include <linux/module.h>
#include <linux/smp.h>

/* Where a BPF program attaches. */
noinline void karena_test_nmi(void);
noinline void karena_test_nmi(void)
{
	barrier();
}

#ifdef CONFIG_X86
#include <asm/apic.h>
#include <asm/nmi.h>

static int on_nmi(unsigned int type, struct pt_regs *regs)
{
	karena_test_nmi();
	return NMI_HANDLED;
}

static void interrupt(unsigned int cpu)
{
	__apic_send_IPI_mask(cpumask_of(cpu), NMI_VECTOR);
}

static int __init nmi_init(void)
{
	return register_nmi_handler(NMI_LOCAL, on_nmi, 0, "karena_test");
}

static void __exit nmi_exit(void)
{
	/* For the last one to arrive. */
	msleep(200);
	unregister_nmi_handler(NMI_LOCAL, "karena_test");
}

module_init(nmi_init);
module_exit(nmi_exit);
#else
static void on_interrupt(void *unused)
{
	karena_test_nmi();
}

static void interrupt(unsigned int cpu)
{
	smp_call_function_single(cpu, on_interrupt, NULL, true);
}
#endif

static int raise_nmi(const char *value, const struct kernel_param *param)
{
	unsigned int cpu;
	int err = kstrtouint(value, 10, &cpu);

	preempt_disable();
	if (!err && cpu < nr_cpu_ids && cpu_online(cpu))
		interrupt(cpu);
	preempt_enable();
	return err;
}

static const struct kernel_param_ops raise_ops = { .set = raise_nmi };
module_param_cb(raise, &raise_ops, NULL, 0200);

MODULE_DESCRIPTION("Raises NMIs for karena's tests");
MODULE_LICENSE("GPL");
