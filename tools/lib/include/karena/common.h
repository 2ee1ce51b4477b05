/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * libkarena: conventions, errors, and the list of named objects.
 *
 * A function that returns int returns a negative errno on failure. One that
 * returns a pointer returns NULL and sets errno. Options may be NULL; a zero
 * field takes its default.
 */
#ifndef KARENA_COMMON_H
#define KARENA_COMMON_H

#include <karena/abi.h>
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

#ifdef __cplusplus
extern "C" {
#endif

#define KARENA_API __attribute__((visibility("default")))

/* Declares @name, a struct @type with its size set, the given fields, and zeros. */
#define KARENA_OPTS(type, name, ...) struct type name = { .size = sizeof(struct type), __VA_ARGS__ }

/**
 * karena_last_error() - explain the calling thread's last failure
 *
 * Calls that set up, open, inspect or remove something leave a message that
 * names the cause and, where there is one, the remedy. Data-path calls only
 * return their errno. Names appear in it as they were given, so escape it
 * before it goes to a terminal.
 *
 * Context: Any thread.
 * Return: a string that lasts until this thread's next call into the library.
 */
KARENA_API const char *karena_last_error(void);

/**
 * karena_object__next() - step through the named heaps and channels
 * @info: begin with its size set and all else zero; pass it back for the next
 *
 * Context: Any thread.
 * Return: 0, or -ENOENT after the last.
 */
KARENA_API int karena_object__next(struct karena_object_info *info);

#ifdef __cplusplus
}
#endif

#endif /* KARENA_COMMON_H */
