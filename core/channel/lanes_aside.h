/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* The module's buffers for BPF programs' reservations that do not fit in their lane's block. */
#ifndef KARENA_CORE_CHANNEL_LANES_ASIDE_H
#define KARENA_CORE_CHANNEL_LANES_ASIDE_H

#include "common.h"

struct lanes_asides {
	/* Equal buffers: the small and the large. */
	struct aside_kind {
		u8 *first;
		size_t stride;
		u32 count;
		u32 size;
	} kinds[2];
};

u64 lanes_asides_bytes(const struct karena_channel_geometry *geometry);
/* @memory is zeroed, and has that many. */
void lanes_asides_init(struct lanes_asides *asides, const struct karena_channel_geometry *geometry,
		       void *memory);
/* Wait-free. NULL if all that have @size are taken. @lane spreads the callers. */
void *lanes_aside_get(const struct lanes_asides *asides, u32 lane, u32 size);
void lanes_aside_put(void *buffer);

#endif /* KARENA_CORE_CHANNEL_LANES_ASIDE_H */
