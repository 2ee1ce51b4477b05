// SPDX-License-Identifier: GPL-2.0
/* Making, removing, describing and checking channels. */
#include "cli.h"

/* Ring buffers are often this many bytes, or more; so many messages can take 200 MiB. */
#define SURPRISING_CAPACITY (64 << 10)

static int describe(const struct request *request, const struct karena_channel *channel)
{
	KARENA_OPTS(karena_object_info, object);
	KARENA_OPTS(karena_channel_info, info);
	static const char *const patterns[] = { "unknown", "topic", "broadcast", "mailbox" };
	struct json_object *result = json_object_new_object(), *tiers;
	const struct karena_channel_config *config = &info.geometry.config;

	if (karena_channel__info(channel, &object, &info))
		return failed();
	describe_object(result, &object);
	json_add_field(result, &info, version);
	json_add_text(result, "pattern",
		      patterns[config->pattern < ARRAY_SIZE(patterns) ? config->pattern : 0]);
	json_add_bool(result, "bpf_only", config->flags & KARENA_CHANNEL_F_BPF_ONLY);
	json_add_bool(result, "lanes", config->flags & KARENA_CHANNEL_F_LANES);
	json_add_bool(result, "time", config->flags & KARENA_CHANNEL_F_TIME);
	json_add_number(result, "size", config->bytes);
	json_add_field(result, config, capacity);
	json_add_field(result, config, max_size);
	json_add_field(result, config, budget);
	json_add_field(result, config, max_writers);
	json_add_field(result, config, max_publishers);
	json_add_field(result, config, max_subscribers);
	json_add_field(result, config, max_views);
	tiers = json_add_array(result, "tiers");
	for (__u32 i = 0; i < info.geometry.nr_tiers; i++) {
		const struct karena_channel_tier *tier = &info.geometry.tiers[i];
		struct json_object *row = json_add_object(tiers, NULL);

		json_add_field(row, tier, max_size);
		json_add_field(row, tier, keeps);
		json_add_field(row, tier, block_size);
		json_add_number(row, "blocks", tier->nr_blocks);
	}
	return report(request, result, EXIT_SUCCESS);
}

/* Say so if the channel has taken more memory than its creator is likely to expect. */
static void mention_size(const struct request *request, const struct karena_channel *channel)
{
	KARENA_OPTS(karena_channel_info, info);
	const struct karena_channel_config *asked = &request->create.config;
	const struct karena_channel_tier *pool = &info.geometry.tiers[0];
	double mib;

	if (karena_channel__info(channel, NULL, &info))
		return;
	mib = info.geometry.bytes / 1048576.0;
	/* With lanes, --size is the pool's, rounded up to a block. No other form exceeds it. */
	if (asked->bytes && (pool->nr_blocks - 1ULL) * pool->block_size >= asked->bytes)
		complain("\"%s\" takes %.1f MiB, more than --size: its %u CPUs need spare blocks",
			 request->names[0], mib, info.geometry.nr_cpus);
	else if (!asked->bytes && asked->capacity >= SURPRISING_CAPACITY)
		complain("\"%s\" takes %.0f MiB: --capacity counts messages; for bytes, use --size",
			 request->names[0], mib);
}

int do_create(const struct request *request)
{
	struct karena_channel_opts opts = request->create;
	struct karena_channel *channel;
	struct karena_type *type;

	if (!type_options_load(&request->type, &type))
		return EXIT_FAILURE;
	opts.size = sizeof(opts);
	opts.flags |= KARENA_F_CREATE | KARENA_F_EXCL | KARENA_F_PERSIST;
	channel = karena_channel__open(request->names[0], &opts);
	if (!channel)
		return failed();
	if (type && karena_channel__claim_type(channel, type)) {
		failed();
		karena_channel__unlink(request->names[0], NULL);
		return EXIT_FAILURE;
	}
	mention_size(request, channel);
	return request->json ? describe(request, channel) : EXIT_SUCCESS;
}

int do_rm(const struct request *request)
{
	return karena_channel__unlink(request->names[0], NULL) ? failed() : EXIT_SUCCESS;
}

int do_info(const struct request *request)
{
	struct karena_channel *channel = karena_channel__open(request->names[0], NULL);

	return channel ? describe(request, channel) : failed();
}

static struct json_object *health_of(const char *name, const struct karena_channel_health *health)
{
	struct json_object *result = json_object_new_object();

	json_add_text(result, "name", name);
	json_add_bool(result, "healthy", health->healthy);
	json_add_field(result, health, bad_control);
	json_add_field(result, health, bad_entries);
	json_add_field(result, health, bad_messages);
	json_add_field(result, health, bad_blocks);
	json_add_field(result, health, leaked_blocks);
	return result;
}

int do_diagnose(const struct request *request)
{
	KARENA_OPTS(karena_channel_health, health);
	struct karena_channel *channel = karena_channel__open(request->names[0], NULL);

	if (!channel || karena_channel__diagnose(channel, &health))
		return failed();
	if (!health.healthy)
		complain("a publisher has written over \"%s\": stop it, then run \"karena repair\"",
			 request->names[0]);
	return report(request, health_of(request->names[0], &health),
		      health.healthy ? EXIT_SUCCESS : EXIT_NO);
}

int do_repair(const struct request *request)
{
	KARENA_OPTS(karena_channel_health, before);
	KARENA_OPTS(karena_channel_health, after);
	struct karena_channel *channel = karena_channel__open(request->names[0], NULL);
	struct json_object *result;

	if (!channel || karena_channel__repair(channel, &before) ||
	    karena_channel__diagnose(channel, &after))
		return failed();
	result = health_of(request->names[0], &after);
	json_add_bool(result, "repaired", !before.healthy);
	if (!after.healthy)
		complain("\"%s\" is damaged again: stop the publisher that writes over it",
			 request->names[0]);
	return report(request, result, after.healthy ? EXIT_SUCCESS : EXIT_NO);
}

static void add_hex(struct json_object *to, const char *key, const __u8 bytes[64])
{
	char hex[129];

	for (int i = 0; i < 64; i++)
		sprintf(hex + 2 * i, "%02x", bytes[i]);
	json_add_text(to, key, hex);
}

/* In the order of enum karena_schema_field. */
static const char *const schema_fields[] = { "identity",      "layout",	     "name", "version",
					     "identity_algo", "layout_algo", "flags" };

/* *@type is NULL if the channel has none. */
static int read_schema(const char *name, struct karena_schema *schema, struct karena_type **type,
		       struct json_object *to)
{
	struct karena_channel *channel = karena_channel__open(name, NULL);
	int err = channel ? karena_channel__schema(channel, schema) : -EINVAL;

	if (err == -ENODATA) {
		complain("channel \"%s\" has no schema: its creator or a publisher can give it one",
			 name);
		return EXIT_NO;
	}
	if (err)
		return failed();
	*type = karena_channel__type(channel);
	if (!*type && errno != ENODATA)
		return failed();
	/* The Go package leaves the fingerprints to us. */
	if (*type && !schema->identity_algo && !schema->layout_algo)
		karena_type__schema(*type, schema);
	json_add_bytes(to, "name", schema->name, strnlen(schema->name, sizeof(schema->name)));
	json_add_field(to, schema, version);
	add_hex(to, "identity", schema->identity);
	json_add_field(to, schema, identity_algo);
	add_hex(to, "layout", schema->layout);
	json_add_field(to, schema, layout_algo);
	json_add_field(to, schema, flags);
	return EXIT_SUCCESS;
}

int do_schema(const struct request *request)
{
	struct json_object *result = json_object_new_object();
	struct karena_schema schema;
	struct karena_type *type;
	int status = read_schema(request->names[0], &schema, &type, result);
	char *c;

	if (status == EXIT_NO && request->json)
		puts("null");
	if (status)
		return status;
	if (!type)
		return report(request, result, EXIT_SUCCESS);

	c = karena_type__to_c(type);
	if (!c)
		return failed();
	if (!request->json) {
		fputs(c, stdout);
		return EXIT_SUCCESS;
	}
	json_add_text(result, "c", c);
	return report(request, result, EXIT_SUCCESS);
}

int do_schema_diff(const struct request *request)
{
	struct json_object *result = json_object_new_object(), *differences, *sides[2];
	struct karena_schema schemas[2];
	struct karena_type *types[2];
	unsigned int fields;
	bool types_differ;

	for (int i = 0; i < 2; i++) {
		sides[i] = json_object_new_object();
		if (read_schema(request->names[i], &schemas[i], &types[i], sides[i]))
			return EXIT_FAILURE;
	}
	fields = karena_schema__diff(&schemas[0], &schemas[1]);
	types_differ = types[0] && types[1] && karena_type__diff(types[0], types[1]);
	json_add_bool(result, "equal", !fields && !types_differ);
	if (types_differ)
		json_add_text(result, "type_difference", karena_last_error());
	differences = json_add_array(result, "differences");
	for (size_t bit = 0; bit < ARRAY_SIZE(schema_fields); bit++) {
		struct json_object *row;

		if (!(fields >> bit & 1))
			continue;
		row = json_add_object(differences, NULL);
		json_add_text(row, "field", schema_fields[bit]);
		for (int i = 0; i < 2; i++) {
			const char *key = i ? "b" : "a", *name = schemas[i].name;

			if (1U << bit == KARENA_SCHEMA_NAME)
				json_add_bytes(row, key, name,
					       strnlen(name, sizeof(schemas[i].name)));
			else
				json_object_object_add(row, key,
						       json_object_get(json_object_object_get(
							       sides[i], schema_fields[bit])));
		}
	}
	return report(request, result, fields || types_differ ? EXIT_NO : EXIT_SUCCESS);
}
