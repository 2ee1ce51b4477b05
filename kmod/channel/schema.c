// SPDX-License-Identifier: GPL-2.0
/*
 * A channel's schema and the BTF of its messages. The module stores both and interprets
 * neither. They are set once, together and in one step, so no claimant can die half-way.
 */
#include <linux/cleanup.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#include "channel.h"

int karena_schema_check(const struct karena_schema *schema)
{
	return memchr_inv(schema->reserved, 0, sizeof(schema->reserved)) ? -EINVAL : 0;
}

/* On success @type, which may be NULL, is the channel's. */
static int claim(struct karena_channel *channel, const struct karena_schema *schema, void *type,
		 u32 type_size)
{
	int err = karena_schema_check(schema);

	if (err)
		return err;
	guard(mutex)(&channel->lock);
	if (channel_has_schema(karena_channel_core(channel)))
		return -EEXIST;
	if (type) {
		err = karena_object_grow(&channel->object, type_size);
		if (err)
			return err;
	}
	channel->type = type;
	channel->type_size = type_size;
	channel_set_schema(karena_channel_core(channel), schema);
	return 0;
}

static long ioctl_schema(struct karena_channel *channel, bool claiming, void __user *arg)
{
	struct karena_channel_schema request;
	int err = karena_arg_in(&request, schema, arg);

	if (err)
		return err;
	if (request.flags)
		return -EINVAL;
	if (claiming)
		return claim(channel, &request.schema, NULL, 0);
	if (!channel_has_schema(karena_channel_core(channel)))
		return -ENODATA;
	request.schema = karena_channel_core(channel)->header->schema;
	return karena_arg_out(arg, &request);
}

static long ioctl_set_type(struct karena_channel *channel, void __user *arg)
{
	struct karena_channel_type request;
	int err = karena_arg_in(&request, schema, arg);
	void *type;

	if (err)
		return err;
	if (!request.btf_size || request.btf_size > KARENA_TYPE_MAX_BYTES)
		return -EMSGSIZE;
	type = kvmalloc(request.btf_size, GFP_KERNEL_ACCOUNT);
	if (!type)
		return -ENOMEM;
	if (copy_from_user(type, u64_to_user_ptr(request.btf), request.btf_size))
		err = -EFAULT;
	else
		err = claim(channel, &request.schema, type, request.btf_size);
	if (err)
		kvfree(type);
	return err;
}

static long ioctl_get_type(const struct karena_channel *channel, void __user *arg)
{
	struct karena_channel_type request;
	int err = karena_arg_in(&request, schema, arg);

	if (err)
		return err;
	if (!channel_has_schema(karena_channel_core(channel)) || !channel->type)
		return -ENODATA;
	if (request.btf_size < channel->type_size)
		return -EMSGSIZE;
	if (copy_to_user(u64_to_user_ptr(request.btf), channel->type, channel->type_size))
		return -EFAULT;
	request.btf_size = channel->type_size;
	return karena_arg_out(arg, &request);
}

long karena_schema_ioctl(const struct karena_channel_file *file, unsigned int cmd, void __user *arg)
{
	struct karena_channel *channel = karena_channel_of(&file->role);

	switch (cmd) {
	case KARENA_IOC_CHANNEL_GET_SCHEMA:
		return ioctl_schema(channel, false, arg);
	case KARENA_IOC_CHANNEL_CLAIM_SCHEMA:
		if (!(file->rights & (KARENA_RIGHT_OWN | KARENA_RIGHT_PUBLISH)))
			return -EACCES;
		return ioctl_schema(channel, true, arg);
	case KARENA_IOC_CHANNEL_GET_TYPE:
		return ioctl_get_type(channel, arg);
	case KARENA_IOC_CHANNEL_SET_TYPE:
		if (!(file->rights & KARENA_RIGHT_OWN))
			return -EPERM;
		return ioctl_set_type(channel, arg);
	}
	return -ENOTTY;
}
