// SPDX-License-Identifier: GPL-2.0
/* What the sanitizers are told: their options, and which reads race by design. */
#include <sanitizer/asan_interface.h>
#include <sanitizer/tsan_interface.h>
#include <sanitizer/ubsan_interface.h>

#include "core/env.h"

/* A report aborts, so that the test fails and its seed is printed. */
const char *__asan_default_options(void)
{
	/* Fibers keep their frames on their own stacks. */
	return "abort_on_error=1:detect_stack_use_after_return=0";
}

const char *__ubsan_default_options(void)
{
	return "abort_on_error=1:print_stacktrace=1";
}

const char *__tsan_default_options(void)
{
	return "abort_on_error=1:halt_on_error=1";
}

#if __has_feature(thread_sanitizer)
/* TSan intercepts memcpy() and memcmp(), so the compiler must not call them. */
#define __unseen __attribute__((no_sanitize("thread"), no_builtin)) noinline

__unseen static void copy(u8 *to, const u8 *from, size_t len)
{
	for (; len >= 8; len -= 8, to += 8, from += 8)
		__builtin_memcpy_inline(to, from, 8);
	while (len--)
		*to++ = *from++;
}

__unseen static bool equal(const u8 *a, const u8 *b, size_t len)
{
	while (len--) {
		if (*a++ != *b++)
			return false;
	}
	return true;
}
#else
#define copy memcpy
#define equal !memcmp
#endif

/* Both work in two halves, so that a schedule can put a writer between them. */
void env_copy_racy(void *to, const void *from, size_t len)
{
	size_t half = len / 2;

	if (!len)
		return;
	env_step();
	copy(to, from, half);
	env_step();
	copy(to + half, from + half, len - half);
}

bool env_equal_racy(const void *a, const void *b, size_t len)
{
	size_t half = len / 2;
	bool same;

	if (!len)
		return true;
	env_step();
	same = equal(a, b, half);
	env_step();
	return equal(a + half, b + half, len - half) && same;
}
