// SPDX-License-Identifier: GPL-2.0
/* The rare paths of call.h. */
#include "call.h"

struct karena_ctx *karena_ctx_nested(struct karena_ctx *ctx)
{
	for (int level = 1; level < KARENA_LEVELS; level++)
		if (!READ_ONCE(ctx[level].busy))
			return &ctx[level];
	return NULL;
}

int karena_store_failed(struct karena_structure *structure, struct heap_ctx *ctx, int err)
{
	if (err == -ENOMEM)
		karena_sweep_hurry(structure->heap);
	return structure_count_drop(&structure->core, ctx, err);
}

int karena_result(void *buffer, u32 room, const void *result, size_t size)
{
	if (room < sizeof(room))
		return -EINVAL;
	memcpy_and_pad(buffer, room, result, size, 0);
	memcpy(buffer, &room, sizeof(room));
	return 0;
}
