/* SPDX-License-Identifier: GPL-2.0 */
/* All that differs between the kernels that we support. */
#ifndef KARENA_COMPAT_H
#define KARENA_COMPAT_H

#include <linux/btf.h>
#include <linux/hrtimer.h>
#include <linux/version.h>

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 12, 0) || !defined(CONFIG_64BIT)
#error "karena needs a 64-bit kernel, 6.12 or later"
#endif

/* Later kernels treat every kfunc's arguments as trusted, and drop the flag. */
#ifndef KF_TRUSTED_ARGS
#define KF_TRUSTED_ARGS 0
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 13, 0)
static inline void hrtimer_setup(struct hrtimer *timer,
				 enum hrtimer_restart (*function)(struct hrtimer *),
				 clockid_t clock, enum hrtimer_mode mode)
{
	hrtimer_init(timer, clock, mode);
	timer->function = function;
}
#endif

#endif /* KARENA_COMPAT_H */
