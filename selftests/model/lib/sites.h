/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Comes before each file that runs in the model. It turns each barrier, acquire and release
 * into a site: a line that scripts/mutants can switch off without building again.
 */
#ifndef KARENA_MODEL_SITES_H
#define KARENA_MODEL_SITES_H

#include "core/env.h"

/* False if this is the line that KARENA_MUTANT names. */
bool model_site_holds(const char *file, u32 line);
bool model_is_mortal(void);

#define site_holds() model_site_holds(__builtin_FILE(), __builtin_LINE())
#define site_fence(order) (site_holds() ? __atomic_thread_fence(order) : (void)0)

#undef smp_mb
#undef smp_rmb
#undef smp_wmb
#undef smp_mb__after_atomic
#undef smp_load_acquire
#undef smp_store_release
#define smp_mb() site_fence(__ATOMIC_SEQ_CST) /* or nothing */
#define smp_rmb() site_fence(__ATOMIC_ACQUIRE) /* or nothing */
#define smp_wmb() site_fence(__ATOMIC_RELEASE) /* or nothing */
#define smp_mb__after_atomic() site_fence(__ATOMIC_SEQ_CST) /* or nothing */
/* Switched off, it is still a marked access. */
#define smp_load_acquire(p) (site_holds() ? __atomic_load_n(p, __ATOMIC_ACQUIRE) : READ_ONCE(*(p)))
/* So is this. */
#define smp_store_release(p, v) \
	(site_holds() ? env_store(p, v, __ATOMIC_RELEASE) : WRITE_ONCE(*(p), v))

/* hooks.c makes a read-modify-write a full barrier only if it stores, as the kernel does. */
#undef env_after_rmw
#define env_after_rmw() ((void)0)

#undef ENV_MORTAL
#define ENV_MORTAL model_is_mortal()

/* The section tells hooks.c whose access it is. */
#undef ENV_RACY
#define ENV_RACY noinline __attribute__((section("model_racy")))

#endif /* KARENA_MODEL_SITES_H */
