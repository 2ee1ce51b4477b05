// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Blocks for programs' own structures. Each has a hidden head, which holds its
 * epochs and shows up a second free or a stray address.
 */
#include "block.h"

#include "alloc.h"
#include "epoch.h"

#define BLOCK_LIVE 0x4b434f4c42564c48ULL

static_assert(KARENA_ALLOC_MAX + sizeof(struct karena_epoch_head) == KARENA_CHUNK_SIZE,
	      "the largest block is a chunk");

u64 block_address(const struct heap *heap, const void *byte)
{
	return heap->geometry.arena_address + (byte - heap_at(&heap->map, heap->map.first));
}

void *block_pointer(const struct heap *heap, u64 address, u64 len)
{
	/* As in BPF, only the low half of an arena address counts. */
	u64 offset = (u32)(address - heap->geometry.arena_address), bytes = heap->map.span * 8ULL;

	if (!address || offset > bytes || len > bytes - offset)
		return NULL;
	return heap_at(&heap->map, heap->map.first) + offset;
}

int block_alloc(struct heap_ctx *ctx, u64 size, u64 *address)
{
	struct karena_epoch_head *head;
	int ref;

	if (size - 1 >= KARENA_ALLOC_MAX)
		return size ? -EMSGSIZE : -EINVAL;
	ref = alloc_block(ctx, lasting_class(size + sizeof(*head)));
	if (ref == -ENOMEM && epoch_poll(ctx))
		ref = alloc_block(ctx, lasting_class(size + sizeof(*head)));
	if (ref < 0)
		return ref;
	head = heap_at(&ctx->map, ref);
	epoch_stamp(ctx, head, BLOCK_LIVE);
	*address = block_address(ctx->heap, head + 1);
	return 0;
}

/* Take the block out of use. Returns its ref, or -EINVAL. */
static int claim(struct heap_ctx *ctx, u64 address)
{
	struct karena_epoch_head *head = block_pointer(ctx->heap, address, 1);
	u64 live = BLOCK_LIVE;
	u32 ref;

	if (!head || (unsigned long)head % 16)
		return -EINVAL;
	ref = heap_ref(&ctx->map, --head);
	/* The CAS is also the barrier that epoch_retire() asks for. */
	if (alloc_class_of(ctx->heap, ref) < 0 || !try_cmpxchg(&head->state, &live, 0))
		return -EINVAL;
	return ref;
}

int block_free(struct heap_ctx *ctx, u64 address)
{
	int ref = claim(ctx, address);

	if (ref < 0)
		return ref;
	free_any(ctx, ref);
	return 0;
}

int block_retire(struct heap_ctx *ctx, u64 address)
{
	int ref = claim(ctx, address);

	if (ref < 0)
		return ref;
	epoch_retire(ctx, ref);
	epoch_poll_if_due(ctx);
	return 0;
}
