// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Checking a channel's configuration, and the defaults that both forms have. */
#include "plan.h"

#include "form.h"

#define KIB 1024U
#define MIB (1024U * KIB)

static const char *bad_field(const struct karena_channel_config *config)
{
	u32 known = KARENA_CHANNEL_F_BPF_ONLY | KARENA_CHANNEL_F_LANES;

	if (config->flags & KARENA_CHANNEL_F_LANES)
		known |= KARENA_CHANNEL_F_TIME;
	if (config->capacity > KARENA_CHANNEL_MAX_CAPACITY)
		return "capacity";
	if (config->max_size > KARENA_CHANNEL_MAX_SIZE)
		return "max_size";
	if (config->budget > KARENA_CHANNEL_MAX_BUDGET)
		return "budget";
	if (config->bytes > KARENA_CHANNEL_MAX_BYTES)
		return "bytes";
	if (config->max_writers > KARENA_CHANNEL_MAX_WRITERS)
		return "max_writers";
	if (config->max_publishers > KARENA_CHANNEL_MAX_PUBLISHERS)
		return "max_publishers";
	if (config->max_subscribers >
	    (config->pattern == KARENA_PATTERN_MAILBOX ? 1 : KARENA_CHANNEL_MAX_SUBSCRIBERS))
		return "max_subscribers";
	if (config->max_views > KARENA_CHANNEL_MAX_VIEWS)
		return "max_views";
	if (config->pattern > KARENA_PATTERN_MAILBOX)
		return "pattern";
	if (config->flags & ~known)
		return "flags";
	for (size_t i = 0; i < ARRAY_SIZE(config->reserved); i++)
		if (config->reserved[i])
			return "reserved";
	return NULL;
}

static void set_default(u32 *field, u32 value)
{
	if (!*field)
		*field = value;
}

/* What a total leaves to be chosen, so that no one thing takes much of it. */
static void scale_defaults(struct karena_channel_config *config, u32 page_size)
{
	u64 bytes = config->bytes;

	set_default(&config->max_size,
		    1U << ilog2(plan_clamp(bytes / 128, 256, KARENA_CHANNEL_DEFAULT_SIZE)));
	set_default(&config->max_publishers,
		    plan_clamp(bytes / (512 * KIB), 4, KARENA_CHANNEL_DEFAULT_PUBLISHERS));
	set_default(&config->max_subscribers,
		    plan_clamp(bytes / 32 / page_size, 4, KARENA_CHANNEL_DEFAULT_SUBSCRIBERS));
	set_default(&config->max_views, plan_clamp(bytes / 16 / config->max_size, 1, 16));
}

static void fill_defaults(struct karena_channel_config *config, u32 page_size)
{
	set_default(&config->pattern, KARENA_PATTERN_TOPIC);
	if (config->pattern == KARENA_PATTERN_MAILBOX)
		config->max_subscribers = 1;
	if (config->capacity)
		config->capacity = plan_round_capacity(config->capacity);
	if (config->bytes) {
		scale_defaults(config, page_size);
		return;
	}
	set_default(&config->max_size, KARENA_CHANNEL_DEFAULT_SIZE);
	set_default(&config->max_publishers, KARENA_CHANNEL_DEFAULT_PUBLISHERS);
	set_default(&config->max_subscribers, KARENA_CHANNEL_DEFAULT_SUBSCRIBERS);
	set_default(&config->max_views, plan_clamp(16 * MIB / config->max_size, 2, 16));
}

void plan_default_room(struct karena_channel_config *config)
{
	set_default(&config->capacity, KARENA_CHANNEL_DEFAULT_CAPACITY);
	if (!config->budget)
		config->budget = plan_clamp((u64)config->capacity * KIB, 4 * MIB, 64 * MIB);
}

const char *channel_plan(struct karena_channel_geometry *geometry,
			 const struct karena_channel_config *config, u32 nr_cpus, u32 page_size)
{
	const char *field = bad_field(config);

	if (field)
		return field;
	*geometry = (struct karena_channel_geometry){
		.config = *config,
		.page_size = page_size,
		.nr_cpus = nr_cpus,
	};
	fill_defaults(&geometry->config, page_size);
	return channel_form_of(config)->plan(geometry);
}
