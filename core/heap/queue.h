/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Vyukov's MPSC queue; queue.c has the design. */
#ifndef KARENA_CORE_QUEUE_H
#define KARENA_CORE_QUEUE_H

#include "alloc.h"
#include "structure.h"

/* In a slot's pushing: the node is not yet in any queue. */
#define PUSH_PRIVATE 1

static __always_inline u32 queue_class(u32 len)
{
	return alloc_class(sizeof(struct karena_queue_node) + len);
}

/* Begin the node at @ref, which the caller has allocated and will fill. */
static __always_inline struct karena_queue_node *queue_node_init(struct heap_ctx *ctx, u32 ref,
								 u32 len)
{
	struct karena_queue_node *node = heap_at(&ctx->map, ref);

	WRITE_ONCE(node->next, 0);
	WRITE_ONCE(node->prev, 0);
	WRITE_ONCE(node->len, len);
	WRITE_ONCE(node->producer, ENV_MORTAL ? ctx->index : 0);
	if (ENV_MORTAL)
		WRITE_ONCE(ctx->slot->pushing, ref | PUSH_PRIVATE);
	return node;
}

/*
 * The consumer wrote last to the nodes that we get from our cache, and an exchange waits for
 * each store. Free nodes mostly lie in rows, so fetch the one that is a few pushes ahead.
 */
static __always_inline void queue_fetch_ahead(struct heap_ctx *ctx, u32 ref, u32 class)
{
	u32 ahead = ref + 4 * (READ_ONCE(ctx->slot->caches[class].head) - ref);

	if (heap_holds(&ctx->map, ahead))
		prefetchw(heap_at(&ctx->map, ahead));
}

/* Make @node the head. Returns the old head, which its prev then names too. */
static __always_inline u32 queue_swap_head(struct karena_queue_root *root, struct heap_ctx *ctx,
					   struct karena_queue_node *node, u32 ref)
{
	u32 prev;

	/* Either exchange is a full barrier: it publishes our next, and acquires theirs. */
	if (!ENV_MORTAL) {
		prev = xchg(&root->head, ref);
		WRITE_ONCE(node->prev, prev);
		return prev;
	}

	/* The old head must not die with us in a register, so it is noted first. */
	prev = READ_ONCE(root->head);
	WRITE_ONCE(ctx->slot->pushing, ref);
	do {
		WRITE_ONCE(node->prev, prev);
	} while (!try_cmpxchg(&root->head, &prev, ref));
	return prev;
}

static __always_inline int queue_link(const struct structure *queue, struct heap_ctx *ctx,
				      struct karena_queue_node *node, u32 ref)
{
	struct karena_queue_root *root = &queue->root->queue;
	u32 prev = queue_swap_head(root, ctx, node, ref);
	int ret = -EUCLEAN;

	if (heap_holds(&ctx->map, prev)) {
		struct karena_queue_node *before = heap_at(&ctx->map, prev);

		structure_count(queue, ctx, COUNT_ADDED, 1);
		/* Pairs with the acquire in queue_front(). */
		smp_store_release(&before->next, ref);
		/* After the exchange; pairs with the barrier in queue_arm(). */
		ret = unlikely(READ_ONCE(root->waiting)) ? 1 : 0;
	}
	if (ENV_MORTAL) {
		/* The link before this store, and the next push's too; pairs with repair(). */
		smp_wmb();
		WRITE_ONCE(ctx->slot->pushing, 0);
	}
	return ret;
}

int queue_push_limited(const struct structure *queue, struct heap_ctx *ctx, u64 key, u64 value);

/* Returns 0, or 1 if the caller must wake the consumer, or a negative errno. */
static __always_inline int queue_push(const struct structure *queue, struct heap_ctx *ctx, u64 key,
				      u64 value)
{
	struct karena_queue_node *node;
	int ref;

	if (structure_is_limited(queue))
		return queue_push_limited(queue, ctx, key, value);
	ref = alloc_block(ctx, queue_class(sizeof(struct karena_pair)));
	if (unlikely(ref < 0))
		return ref;
	queue_fetch_ahead(ctx, ref, queue_class(sizeof(struct karena_pair)));
	node = queue_node_init(ctx, ref, sizeof(struct karena_pair));
	node->data[0] = key;
	node->data[1] = value;
	return queue_link(queue, ctx, node, ref);
}

int queue_push_bytes(const struct structure *queue, struct heap_ctx *ctx, const void *bytes,
		     size_t len);

/*
 * For the one consumer. Each returns -EAGAIN if the queue is empty, -EBUSY if the
 * next item's producer is between its two steps, and -EMSGSIZE, leaving the item,
 * if it does not fit. Pairs are items of exactly 16 bytes.
 */

/* How far a consumer that must not take long has come in its walk to a break; zero at first. */
struct queue_mend {
	u32 at; /* 0 if there is no such walk */
	u32 steps;
};

#define QUEUE_MEND_STRIDE 256

enum queue_take {
	QUEUE_PEEK, /* needs no context */
	QUEUE_POP,
	QUEUE_POP_EXACT, /* only an item that fills the buffer */
	QUEUE_DISCARD, /* needs no buffer */
};

/*
 * Returns the item's length. With @mend, the call's work is bounded, and -EINPROGRESS says
 * that the next call may get further.
 */
int queue_take(const struct structure *queue, struct heap_ctx *ctx, struct queue_mend *mend,
	       enum queue_take how, void *buffer, size_t size);

static inline int queue_peek(const struct structure *queue, void *buffer, size_t size)
{
	return queue_take(queue, NULL, NULL, QUEUE_PEEK, buffer, size);
}

static inline int queue_pop(const struct structure *queue, struct heap_ctx *ctx, void *buffer,
			    size_t size)
{
	return queue_take(queue, ctx, NULL, QUEUE_POP, buffer, size);
}

/* Returns how many, from 1 to @most. */
int queue_pop_pairs(const struct structure *queue, struct heap_ctx *ctx, struct karena_pair *pairs,
		    u32 most);

/*
 * Copy the oldest items, as many as fit in *@size bytes, and leave them. Each is a word with its
 * length, and then its bytes in whole words. Returns how many, and sets *@size to their bytes.
 */
int queue_copy_oldest(const struct structure *queue, struct queue_mend *mend, u64 *buffer,
		      u32 *size);
/* Pop from 1 to @most items that the consumer has seen. Returns how many, or -EUCLEAN. */
int queue_discard(const struct structure *queue, struct heap_ctx *ctx, u32 most);

/* For anyone. */

/*
 * Copy up to @size bytes of the next item that is still in the queue, and return
 * its length; -ENOENT after the last that was there when the walk began, and
 * -EBUSY at a break. If the consumer overtakes it, it may go on to later items.
 */
int queue_walk_next(const struct structure *queue, struct cursor *cursor, void *buffer,
		    size_t size);
/* The value of the oldest pair with that key. */
int queue_search(const struct structure *queue, u64 key, u64 *value);
/* Only reads, and only two words. */
bool queue_is_empty(const struct structure *queue);
u64 queue_length(const struct structure *queue);

/* Ask for a wake-up at the next push. 0 if a pop is worth trying now, else -EAGAIN or -EBUSY. */
int queue_arm(const struct structure *queue);

static inline void queue_disarm(const struct structure *queue)
{
	WRITE_ONCE(queue->root->queue.waiting, 0);
}

int queue_format(const struct structure *queue, struct heap_ctx *ctx);
int queue_verify_step(const struct structure *queue, struct cursor *cursor);

/* True if the dead owner of @slot may have broken a queue: each must then be told. */
bool queue_recover(struct heap_ctx *heir, struct karena_slot *slot);
/* By the caller of queue_recover(). Calls must not overlap. */
void queue_note_death(const struct structure *queue);

#endif /* KARENA_CORE_QUEUE_H */
