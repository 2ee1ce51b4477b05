// SPDX-License-Identifier: GPL-2.0
/* The rare paths of call.h. */
#include "call.h"

struct karena_ctx *karena_ctx_find(struct karena_ctx *ctx)
{
	for (int level = 0; level < KARENA_LEVELS; level++, ctx++) {
		u32 state = READ_ONCE(ctx->state);

		/* A CAS, or an NMI in between could put it on the roster a second time. */
		if (state == KARENA_CTX_UNUSED &&
		    try_cmpxchg(&ctx->state, &state, KARENA_CTX_BUSY)) {
			heap_ctx_init(&ctx->core, ctx->core.heap, ctx->slot);
			return ctx;
		}
		if (state == KARENA_CTX_FREE)
			return ctx;
	}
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
