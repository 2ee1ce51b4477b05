/* SPDX-License-Identifier: GPL-2.0 */
/* The kernel's harness, with a time limit that suits an emulated CPU and sanitizers. */
#ifndef KARENA_KSELFTEST_HARNESS_H
#define KARENA_KSELFTEST_HARNESS_H

/* Spelled as in core/env.h, so that the two may be included in any order. */
#define ARRAY_SIZE(a) (sizeof(a) / sizeof((a)[0]))

#include_next <kselftest_harness.h>

#undef TEST_TIMEOUT_DEFAULT
#define TEST_TIMEOUT_DEFAULT 240

#endif /* KARENA_KSELFTEST_HARNESS_H */
