// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Channels' schema descriptors. */
#include "internal.h"

int karena_channel__schema(const struct karena_channel *channel, struct karena_schema *schema)
{
	struct karena_channel_schema arg = { .size = sizeof(arg) };
	int err = device_ioctl(channel->fd, KARENA_IOC_CHANNEL_GET_SCHEMA, &arg);

	if (err == -ENODATA)
		return fail(err, "channel \"%s\" has no schema", channel->name);
	if (err)
		return channel_fail(err, "read the schema of", channel);
	*schema = arg.schema;
	return 0;
}

int karena_channel__claim_schema(struct karena_channel *channel, const struct karena_schema *schema)
{
	struct karena_channel_schema arg = { .size = sizeof(arg), .schema = *schema };
	int err = device_ioctl(channel->fd, KARENA_IOC_CHANNEL_CLAIM_SCHEMA, &arg);

	if (err == -EEXIST)
		return fail(err, "channel \"%s\" has a schema already", channel->name);
	if (err == -EINVAL)
		return fail(err, "the schema's reserved bytes are not zero");
	return err ? channel_fail(err, "set the schema of", channel) : 0;
}

unsigned int karena_schema__diff(const struct karena_schema *a, const struct karena_schema *b)
{
	unsigned int fields = 0;

	if (memcmp(a->identity, b->identity, sizeof(a->identity)))
		fields |= KARENA_SCHEMA_IDENTITY;
	if (memcmp(a->layout, b->layout, sizeof(a->layout)))
		fields |= KARENA_SCHEMA_LAYOUT;
	if (strncmp(a->name, b->name, sizeof(a->name)))
		fields |= KARENA_SCHEMA_NAME;
	if (a->version != b->version)
		fields |= KARENA_SCHEMA_VERSION;
	if (a->identity_algo != b->identity_algo)
		fields |= KARENA_SCHEMA_IDENTITY_ALGO;
	if (a->layout_algo != b->layout_algo)
		fields |= KARENA_SCHEMA_LAYOUT_ALGO;
	if (a->flags != b->flags)
		fields |= KARENA_SCHEMA_FLAGS;
	return fields;
}
