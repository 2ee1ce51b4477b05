// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* The type that a channel carries. Apart from channel.c, so that only its users need libbpf. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "internal.h"
#include "type_internal.h"

/* Put the channel's name before the message of the failure that has just happened. */
static int blame(const struct karena_channel *channel, const char *what)
{
	int err = -errno;
	char cause[512];

	snprintf(cause, sizeof(cause), "%s", karena_last_error());
	return fail(err, "channel \"%s\" %s: %s", channel->name, what, cause);
}

struct karena_type *karena_channel__type(const struct karena_channel *channel)
{
	void *bytes = malloc(KARENA_TYPE_MAX_BYTES);
	struct karena_channel_type arg = { sizeof(arg), KARENA_TYPE_MAX_BYTES, (uintptr_t)bytes };
	struct karena_type *type = NULL;
	int err = -ENODATA;

	if (!bytes)
		err = -ENOMEM;
	else if (device_features(channel->fd) & KARENA_FEATURE_TYPES)
		err = device_ioctl(channel->fd, KARENA_IOC_CHANNEL_GET_TYPE, &arg);

	if (err == -ENODATA) {
		err = fail(-ENODATA, "channel \"%s\" has no type", channel->name);
	} else if (err) {
		channel_fail(err, "read the type of", channel);
	} else {
		type = karena_type__from_btf(bytes, arg.btf_size, NULL);
		if (!type)
			err = blame(channel, "has a type that cannot be used");
	}
	free(bytes);
	if (err)
		errno = -err;
	return type;
}

int karena_channel__check_type(const struct karena_channel *channel,
			       const struct karena_type *expected)
{
	struct karena_type *found = karena_channel__type(channel);
	int err;

	if (!found)
		return -errno;
	err = karena_type__diff(found, expected);
	karena_type__free(found);
	return err ? blame(channel, "has messages of another layout") : 0;
}

int karena_channel__claim_type(struct karena_channel *channel, const struct karena_type *type)
{
	struct karena_channel_type arg = { .size = sizeof(arg) };
	u32 max_size = channel->geometry.config.max_size;
	int err, same;

	if (type->min_len > max_size)
		return fail(
			-EMSGSIZE,
			"a \"%s\" has at least %llu bytes, and channel \"%s\" takes %u: create it with a greater max_size",
			type->name, type->min_len, channel->name, max_size);
	if (device_require(channel->fd, KARENA_FEATURE_TYPES, -EOPNOTSUPP, "a typed channel"))
		return -errno;
	arg.btf = (uintptr_t)type_btf_bytes(type, &arg.btf_size);
	karena_type__schema(type, &arg.schema);
	err = device_ioctl(channel->fd, KARENA_IOC_CHANNEL_SET_TYPE, &arg);
	if (!err)
		return 0;

	same = karena_channel__check_type(channel, type);
	if (same != -ENODATA)
		return same;
	if (err == -EEXIST)
		return fail(err, "channel \"%s\" has a schema already, so it cannot get a type",
			    channel->name);
	if (err == -EPERM)
		return fail(err, "only its owner or root can give channel \"%s\" a type",
			    channel->name);
	return channel_fail(err, "set the type of", channel);
}

int karena_channel__set_type(struct karena_channel *channel, const struct bpf_object *object,
			     const char *name)
{
	struct karena_type *type = karena_type__from_object(object, name);
	int err;

	if (!type)
		return -errno;
	err = karena_channel__claim_type(channel, type);
	karena_type__free(type);
	return err;
}
