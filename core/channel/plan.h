/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* From a channel's configuration to its geometry. */
#ifndef KARENA_CORE_CHANNEL_PLAN_H
#define KARENA_CORE_CHANNEL_PLAN_H

#include "common.h"

/*
 * Check @config, fill in its defaults and lay it out. NULL, or the field that is wrong.
 * If config->bytes is too few, geometry->bytes is the least that would do.
 */
const char *channel_plan(struct karena_channel_geometry *geometry,
			 const struct karena_channel_config *config, u32 nr_cpus, u32 page_size);

/* The rest is for the forms. */

/* The defaults of the capacity and the budget, in a @config without a total. */
void plan_default_room(struct karena_channel_config *config);

static inline u64 plan_clamp(u64 value, u64 low, u64 high)
{
	return min_t(u64, high, max_t(u64, low, value));
}

static inline u32 plan_round_capacity(u32 n)
{
	return n <= 2 ? 2 : 2U << ilog2(n - 1);
}

static inline u32 plan_processes(const struct karena_channel_config *config)
{
	return config->flags & KARENA_CHANNEL_F_BPF_ONLY ? 0 : config->max_publishers;
}

/* All who could have a reservation open at once. */
static inline u32 plan_writers(const struct karena_channel_config *config, u32 nr_cpus)
{
	return plan_processes(config) + nr_cpus * KARENA_CHANNEL_NESTING;
}

#endif /* KARENA_CORE_CHANNEL_PLAN_H */
