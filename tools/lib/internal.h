/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* What the library's files share. */
#ifndef KARENA_LIB_INTERNAL_H
#define KARENA_LIB_INTERNAL_H

#include <karena/common.h>

#include "core/env.h"

#define __printf(a, b) __attribute__((__format__(__printf__, a, b)))

/* Set errno and the message of karena_last_error(). Returns @err, a negative errno. */
__printf(2, 3) int fail(int err, const char *format, ...);
/* The same for a function that returns a pointer. */
#define fail_null(err, ...) (fail(err, __VA_ARGS__), NULL)

/* Copy a caller's size-prefixed options, which may be NULL, older or newer. */
int options_read(void *to, size_t size, const void *options);
/* Fill as much of a caller's size-prefixed result as it has room for. */
int result_write(void *result, const void *from, size_t size);

/* Copy @name into an array of KARENA_NAME_SIZE, or say what is wrong with it. */
int name_copy(char *to, const char *name);

/* A new close-on-exec file of the device, its ABI checked; or a negative errno. */
int device_open(void);
/* The KARENA_FEATURE_* of the module, given any file of the device. */
u64 device_features(int fd);
/* 0 if the module has @features; else fail() with @err, and say that @what needs a newer one. */
int device_require(int fd, u64 features, int err, const char *what);
/* ioctl(), with a negative errno. It leaves no message. */
int device_ioctl(int fd, unsigned long cmd, void *arg);

/* fail() for an error of creating, opening or removing (@verb) a named object. */
int object_fail(int err, const char *verb, enum karena_kind kind, const char *name);
int object_unlink(enum karena_kind kind, const char *name);
int object_info(int fd, struct karena_object_info *info);

/* What to say when the module is not loaded. */
const char *machine_module_missing(void);

#endif /* KARENA_LIB_INTERNAL_H */
