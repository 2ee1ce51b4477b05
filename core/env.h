/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * All that core/ knows of its surroundings. It is written with the kernel's
 * types, atomics and barriers; outside the kernel they are built from the
 * compiler's. The caller passes in the context of its CPU or thread.
 */
#ifndef KARENA_CORE_ENV_H
#define KARENA_CORE_ENV_H

#define ENV_KERNEL_RETRIES 1024

#ifdef __KERNEL__

#include <linux/atomic.h>
#include <linux/bitops.h>
#include <linux/build_bug.h>
#include <linux/errno.h>
#include <linux/kernel.h>
#include <linux/log2.h>
#include <linux/minmax.h>
#include <linux/nospec.h>
#include <linux/prefetch.h>
#include <linux/processor.h>
#include <linux/sched.h>
#include <linux/string.h>
#include <linux/types.h>

/* Can this code be stopped for good, or killed, between any two steps? */
#define ENV_MORTAL false
/* How often an operation starts over, each time because another succeeded. */
#define ENV_RETRIES ENV_KERNEL_RETRIES

/* Only for the long walks, which run where they may sleep. */
#define env_yield() cond_resched()
#define env_fetch_add(p, n) atomic64_fetch_add(n, (atomic64_t *)(p))
#define env_copy_racy(to, from, len) memcpy(to, from, len)
#define env_equal_racy(a, b, len) (!memcmp(a, b, len))
#define env_poison(p, len) ((void)0)

#else /* !__KERNEL__ */

#include <errno.h>
#include <linux/types.h>
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;
typedef unsigned __int128 u128;
typedef __s32 s32;
typedef __s64 s64;

#define ENV_MORTAL true
#ifndef ENV_RETRIES
#define ENV_RETRIES (1 << 24)
#endif

/* Tests take control here, before each access to shared memory. */
#ifdef KARENA_TEST_HOOK
void env_step(void);
#else
#define env_step() ((void)0)
#endif

#define env_yield() ((void)0)

/* Let a moment pass. Under a test's scheduler that takes as long as a shared access. */
#if defined(KARENA_TEST_HOOK)
#define cpu_relax() env_step()
#elif defined(__x86_64__)
#define cpu_relax() __builtin_ia32_pause()
#elif defined(__aarch64__)
#define cpu_relax() ({ __asm__ __volatile__("yield"); })
#else
#define cpu_relax() barrier()
#endif

#define READ_ONCE(x) (env_step(), __atomic_load_n(&(x), __ATOMIC_RELAXED))
/*
 * The value first, so that a test can come between a load and the store that uses it.
 * Volatile, since recovery after a death counts on the order of a thread's stores.
 */
#define env_store(p, v, order)                                                         \
	({                                                                             \
		__typeof__(*(p)) __value = (v);                                        \
		env_step();                                                            \
		__atomic_store_n((volatile __typeof__(__value) *)(p), __value, order); \
	})

#define WRITE_ONCE(x, v) env_store(&(x), v, __ATOMIC_RELAXED)
#define smp_load_acquire(p) (env_step(), __atomic_load_n(p, __ATOMIC_ACQUIRE))
#define smp_store_release(p, v) env_store(p, v, __ATOMIC_RELEASE)

#define barrier() __atomic_signal_fence(__ATOMIC_SEQ_CST)
#define smp_mb() __atomic_thread_fence(__ATOMIC_SEQ_CST)
#define smp_rmb() __atomic_thread_fence(__ATOMIC_ACQUIRE)
#define smp_wmb() __atomic_thread_fence(__ATOMIC_RELEASE)

/* As in the kernel, a read-modify-write that stores is a full barrier. */
#ifdef __x86_64__
#define env_after_rmw() barrier()
#else
#define env_after_rmw() smp_mb()
#endif

#define smp_mb__after_atomic() env_after_rmw()

#define env_rmw(op)                                   \
	({                                            \
		__auto_type __ret = (env_step(), op); \
		env_after_rmw();                      \
		__ret;                                \
	})

#define xchg(p, v) env_rmw(__atomic_exchange_n(p, v, __ATOMIC_SEQ_CST))
#define try_cmpxchg(p, old, v) \
	env_rmw(__atomic_compare_exchange_n(p, old, v, false, __ATOMIC_SEQ_CST, __ATOMIC_RELAXED))
#define env_fetch_add(p, n) env_rmw(__atomic_fetch_add(p, n, __ATOMIC_SEQ_CST))

/* Reads that may overlap a writer; the caller validates afterwards. */
#ifdef KARENA_TEST_HOOK
void env_copy_racy(void *to, const void *from, size_t len);
bool env_equal_racy(const void *a, const void *b, size_t len);
#else
#define env_copy_racy(to, from, len) memcpy(to, from, len)
#define env_equal_racy(a, b, len) (!memcmp(a, b, len))
#endif

/* Tests fill what is freed with bytes that make a later use fail. */
#ifdef KARENA_TEST_HOOK
#define env_poison(p, len) memset(p, 0xdb, len)
#else
#define env_poison(p, len) ((void)0)
#endif

/* Marks a function that reads what may have been freed, and validates afterwards. */
#ifdef __has_feature
#if __has_feature(thread_sanitizer)
#define ENV_RACY noinline __attribute__((disable_sanitizer_instrumentation))
#define ENV_WATCHES_RACES true
#endif
#endif

#define __uninitialized
#ifndef __always_inline
#define __always_inline inline __attribute__((__always_inline__))
#endif
#ifndef static_assert
#define static_assert _Static_assert
#endif
#define noinline __attribute__((__noinline__))
#define __aligned(n) __attribute__((__aligned__(n)))
#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)
#define array_index_nospec(index, size) (index)
#define prefetch(p) __builtin_prefetch(p, 0)
#ifdef __x86_64__
/* Unless told of a newer CPU, compilers would only fetch the line for reading. */
#define prefetchw(p) ({ __asm__("prefetchw %0" : : "m"(*(const char *)(p))); })
#else
#define prefetchw(p) __builtin_prefetch(p, 1)
#endif

#define U32_MAX (~0U)
#define U64_MAX (~0ULL)
#define ARRAY_SIZE(a) (sizeof(a) / sizeof((a)[0]))
#define container_of(p, type, member) ((type *)((char *)(p) - offsetof(type, member)))
#define DIV_ROUND_UP(n, d) (((n) + (d) - 1) / (d))
#define ALIGN(n, a) (((n) + (a) - 1) & ~((__typeof__(n))(a) - 1))
#define ilog2(n) (63 - __builtin_clzll(n))
#define __ffs(n) __builtin_ctzll(n)
#define hweight32(n) __builtin_popcount(n)
#define min_t(type, a, b)                  \
	({                                 \
		type __a = (a), __b = (b); \
		__a < __b ? __a : __b;     \
	})
#define max_t(type, a, b)                  \
	({                                 \
		type __x = (a), __y = (b); \
		__x > __y ? __x : __y;     \
	})

#endif /* !__KERNEL__ */

#ifndef ENV_RACY
#define ENV_RACY
#define ENV_WATCHES_RACES false
#endif

/* Add to a counter that has one writer and any number of readers. */
static __always_inline void counter_add(u64 *counter, u64 n)
{
	WRITE_ONCE(*counter, READ_ONCE(*counter) + n);
}

/* Order of sequence numbers and epochs, which may wrap. */
static __always_inline bool seq_before(u64 a, u64 b)
{
	return (s64)(a - b) < 0;
}

#endif /* KARENA_CORE_ENV_H */
