// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Freeing a structure that has been removed, and that nobody is in any more. */
#include "destroy.h"

#include "intern.h"
#include "queue.h"
#include "tree.h"

/* From the head, since a producer that died may have left a break in the other links. */
static void queue_destroy(const struct structure *queue, struct heap_ctx *ctx)
{
	u32 ref = READ_ONCE(queue->root->queue.head), stub = READ_ONCE(queue->root->queue.tail);

	/* No honest queue is longer. */
	for (u32 left = ctx->map.span / 2; left && alloc_class_of(ctx->heap, ref) >= 0; left--) {
		struct karena_queue_node *node = heap_at(&ctx->map, ref);
		u32 prev = READ_ONCE(node->prev);

		free_any(ctx, ref);
		if (ref == stub)
			return;
		ref = prev;
		if (!(left % 1024))
			env_yield();
	}
}

void structure_destroy(const struct structure *s, struct heap_ctx *ctx)
{
	if (s->kind == KARENA_KIND_QUEUE)
		queue_destroy(s, ctx);
	else if (s->kind == KARENA_KIND_TREE)
		tree_destroy(s, ctx);
	else
		/* A section may still hold bytes that it has resolved, so they are retired. */
		intern_reset(s, ctx);
}

void structure_clear(const struct structure *s)
{
	memset(s->root, 0, sizeof(*s->root));
	memset(s->counters, 0, s->heap->nr_slots * sizeof(*s->counters));
}
