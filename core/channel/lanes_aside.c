// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Each buffer follows a cache line whose first word says whether it is taken. */
#include "lanes_aside.h"

#define LINE 64U
/* A path and a kilobyte beside it: what BPF programs reserve for bpf_d_path(). */
#define SMALL_ASIDE (5U << 10)

/* Returns the bytes of both kinds. */
static u64 plan_kinds(struct aside_kind kinds[2], const struct karena_channel_geometry *geometry)
{
	const struct karena_channel_config *config = &geometry->config;
	u32 contexts = geometry->nr_cpus * KARENA_CHANNEL_NESTING;
	u64 bytes = 0;

	kinds[0].size = min_t(u32, config->max_size, SMALL_ASIDE);
	kinds[0].count = min_t(u32, 2 * geometry->nr_cpus + KARENA_CHANNEL_NESTING, contexts);
	kinds[1].size = config->max_size;
	kinds[1].count = 0;
	if (config->max_size > SMALL_ASIDE)
		kinds[1].count = min_t(u32, config->max_writers, contexts);
	for (int i = 0; i < 2; i++) {
		kinds[i].stride = LINE + ALIGN(kinds[i].size, LINE);
		bytes += kinds[i].count * kinds[i].stride;
	}
	return bytes;
}

u64 lanes_asides_bytes(const struct karena_channel_geometry *geometry)
{
	struct aside_kind kinds[2];

	return plan_kinds(kinds, geometry);
}

void lanes_asides_init(struct lanes_asides *asides, const struct karena_channel_geometry *geometry,
		       void *memory)
{
	struct aside_kind *kinds = asides->kinds;

	plan_kinds(kinds, geometry);
	kinds[0].first = memory;
	kinds[1].first = kinds[0].first + kinds[0].count * kinds[0].stride;
}

void *lanes_aside_get(const struct lanes_asides *asides, u32 lane, u32 size)
{
	for (int large = size > asides->kinds[0].size; large < 2; large++) {
		const struct aside_kind *kind = &asides->kinds[large];

		for (u32 i = 0; i < kind->count; i++) {
			u8 *line = kind->first + (lane + i) % kind->count * kind->stride;

			if (!READ_ONCE(*(u32 *)line) && !xchg((u32 *)line, 1))
				return line + LINE;
		}
	}
	return NULL;
}

void lanes_aside_put(void *buffer)
{
	/* After our last use of the bytes; pairs with the next user's exchange. */
	smp_store_release((u32 *)((u8 *)buffer - LINE), 0);
}
