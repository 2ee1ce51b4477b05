// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Error messages, and structures that begin with their size. */
#include <stdarg.h>
#include <stdio.h>

#include "internal.h"

static __thread char last_error[512];

const char *karena_last_error(void)
{
	return last_error;
}

int fail(int err, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	errno = -err; /* for %m */
	vsnprintf(last_error, sizeof(last_error), format, args);
	va_end(args);
	errno = -err;
	return err;
}

static int size_of(const void *sized, u32 *size)
{
	memcpy(size, sized, sizeof(*size));
	if (*size < sizeof(*size) || *size > 1 << 16)
		return fail(-EINVAL,
			    "a structure's size field is %u: declare it with KARENA_OPTS()", *size);
	return 0;
}

int options_read(void *to, size_t size, const void *options)
{
	const u8 *bytes = options;
	u32 given;

	memset(to, 0, size);
	if (!options)
		return 0;
	if (size_of(options, &given))
		return -EINVAL;
	for (size_t i = size; i < given; i++)
		if (bytes[i])
			return fail(-E2BIG, "the option at byte %zu needs a newer libkarena", i);
	memcpy(to, options, min_t(size_t, size, given));
	return 0;
}

int result_write(void *result, const void *from, size_t size)
{
	u32 room;

	if (size_of(result, &room))
		return -EINVAL;
	memset(result, 0, room);
	memcpy(result, from, min_t(size_t, size, room));
	memcpy(result, &room, sizeof(room));
	return 0;
}

int name_copy(char *to, const char *name)
{
	size_t len = name ? strlen(name) : 0;

	if (!len)
		return fail(-EINVAL, "the name is empty");
	if (len >= KARENA_NAME_SIZE)
		return fail(-ENAMETOOLONG, "the name has %zu bytes; the most is %d", len,
			    KARENA_NAME_SIZE - 1);
	memset(to, 0, KARENA_NAME_SIZE);
	memcpy(to, name, len);
	return 0;
}
