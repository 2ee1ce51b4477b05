// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Vyukov's node-based queue, for many producers and one consumer.
 *
 * The tail is the stub: a node whose item has been taken. A push exchanges the head,
 * which is where it takes effect, and then links the old head to its node. Between
 * those two steps the list has a break. A pop takes effect when it makes the stub's
 * successor the stub. The old stub can be freed at once: its one remaining writer has
 * made the link that the pop followed.
 *
 * Invariants: the links from the tail lead to the head, but for the breaks. Each
 * node's prev is the node before it. A thread, which can die in a break, writes prev
 * before its exchange, and so needs a compare-and-exchange; the kernel writes prev
 * just after. So the consumer can always find the far side of a dead thread's break,
 * by going back from the head, and mend it:
 *
 *	thread 1	names A in its slot, sets A's prev to stub S, makes A the head; dies
 *	thread 2	pushes B after A
 *	consumer	S has no next, and the head is not S: -EBUSY
 *	module		clears thread 1's slot, and counts a death
 *	consumer	sees the count, and goes back from B to A, whose prev is S. The slot
 *			of A's producer does not name A, so it links S to A itself.
 *
 * Progress: a push is wait-free in the kernel and lock-free in a thread. A pop waits
 * for nobody; at the break of a live producer it says -EBUSY. The walk back is as long
 * as the queue, so the kernel makes it in strides, one to a call.
 */
#include "queue.h"

/* Most breaks last a moment, so a walker looks this often before it reports one. */
#define BREAK_LOOKS 256
/* About as long as a cache line takes to go to another core and back. */
#define CAUGHT_UP_LOOKS 16

/* No honest walk is longer. */
static u32 most_nodes(const struct heap_map *map)
{
	return map->span / (sizeof(struct karena_queue_node) / 8);
}

int queue_format(const struct structure *queue, struct heap_ctx *ctx)
{
	int ref = alloc_block(ctx, queue_class(sizeof(struct karena_pair)));

	if (ref < 0)
		return ref;
	queue_node_init(ctx, ref, sizeof(struct karena_pair));
	WRITE_ONCE(ctx->slot->pushing, 0);
	WRITE_ONCE(queue->root->queue.head, ref);
	WRITE_ONCE(queue->root->queue.tail, ref);
	return 0;
}

int queue_push_bytes(const struct structure *queue, struct heap_ctx *ctx, const void *bytes,
		     size_t len)
{
	struct karena_queue_node *node;
	int ref, ret;

	if (len > KARENA_ALLOC_MAX)
		return -EMSGSIZE;
	if (!structure_fits(queue, class_bytes(queue_class(len))))
		return -EDQUOT;
	ref = alloc_block(ctx, queue_class(len));
	if (ref < 0)
		return ref;
	node = queue_node_init(ctx, ref, len);
	if (len)
		memcpy(node->data, bytes, len);
	ret = queue_link(queue, ctx, node, ref);
	structure_charge(queue, class_bytes(queue_class(len)));
	return ret;
}

/* Out of line, so that a queue without a limit pays one branch for it. */
noinline int queue_push_limited(const struct structure *queue, struct heap_ctx *ctx, u64 key,
				u64 value)
{
	struct karena_pair pair = { key, value };

	return queue_push_bytes(queue, ctx, &pair, sizeof(pair));
}

/*
 * Go back from @ref, the head, to the node after @stub. Returns its ref; -EBUSY if it cannot
 * be told yet; or, only with @mend, -EINPROGRESS after one stride. While the break stands the
 * consumer frees no node beyond it, so the next call can go on from where this one stopped.
 */
static int find_far_side(const struct heap_map *map, u32 stub, u32 ref, struct queue_mend *mend)
{
	u32 steps = 0;

	if (mend && READ_ONCE(mend->at)) {
		ref = READ_ONCE(mend->at);
		steps = mend->steps;
	}
	while (steps < most_nodes(map) && heap_holds(map, ref)) {
		struct karena_queue_node *node = heap_at(map, ref);
		/* Each exchange of the head released the nodes before it. */
		u32 prev = READ_ONCE(node->prev);

		if (prev == stub)
			return ref;
		/* The kernel is about to write it; that push will end in a moment. */
		if (!prev)
			return -EBUSY;
		ref = prev;
		if (!(++steps % QUEUE_MEND_STRIDE) && mend) {
			WRITE_ONCE(mend->at, ref);
			mend->steps = steps;
			return -EINPROGRESS;
		}
	}
	return -EUCLEAN;
}

/* Close the break between @stub and @ref if its producer is dead. 0 if the link is there now. */
static int repair(const struct structure *queue, u32 stub, u32 ref)
{
	const struct heap *heap = queue->heap;
	struct karena_queue_node *before = heap_at(&heap->map, stub);
	struct karena_queue_node *node = heap_at(&heap->map, ref);
	u32 producer = READ_ONCE(node->producer);

	if (producer >= heap->nr_slots)
		return -EUCLEAN;
	/* Pairs with queue_link(): a producer that has moved on has made its link. */
	if (!producer || smp_load_acquire(&heap->slots[producer].pushing) == ref)
		return -EBUSY;
	if (!READ_ONCE(before->next)) {
		/* For the walkers, as in queue_link(). */
		smp_store_release(&before->next, ref);
		structure_event(queue, EVENT_QUEUE_REPAIRS);
	}
	return 0;
}

/*
 * To read the head takes its cache line from the producers, and makes their next push wait.
 * So a consumer that has only just caught up with them first watches the link for a moment.
 */
static noinline bool link_comes_soon(const struct structure *queue, u64 tail)
{
	struct karena_queue_node *stub = heap_at(&queue->heap->map, tail);

	if (READ_ONCE(queue->root->queue.stop_seen) >> 32 == tail >> 32)
		return false;
	for (int i = 0; i < CAUGHT_UP_LOOKS; i++) {
		cpu_relax();
		/* Pairs with the release in queue_link(). */
		if (smp_load_acquire(&stub->next))
			return true;
	}
	return false;
}

/* The stub has no successor: say why, or return 0 if it has one after all. */
static noinline int explain_stop(const struct structure *queue, u64 tail, struct queue_mend *mend)
{
	struct karena_queue_root *root = &queue->root->queue;
	u32 stub = tail;
	/* Before the head; pairs with the exchange in queue_recover(). */
	u32 deaths = smp_load_acquire(&root->deaths);
	/* Pairs with the exchanges in queue_swap_head(). */
	u32 head = smp_load_acquire(&root->head);
	int err = -EBUSY;

	if (head == stub) {
		WRITE_ONCE(root->deaths_settled, deaths);
		err = -EAGAIN;
	} else if (unlikely(deaths != READ_ONCE(root->deaths_settled))) {
		int far_side = find_far_side(&queue->heap->map, stub, head, mend);

		/* Undecided: leave the death unseen, so that the fd stays readable. */
		if (far_side < 0)
			return far_side;
		err = repair(queue, stub, far_side);
	}
	WRITE_ONCE(root->stop_seen, halves(tail >> 32, deaths));
	return err;
}

/* Where the consumer stands: the stub, and once queue_front() has found it, the oldest item. */
struct front {
	u64 tail;
	struct karena_queue_node *node;
	u32 ref;
	u32 len;
	struct queue_mend *mend; /* NULL if a walk may take any time */
};

static __always_inline int queue_front(const struct structure *queue, const struct heap_map *map,
				       struct front *front, bool explain)
{
	struct karena_queue_node *stub = heap_deref(map, front->tail);

	if (unlikely(!stub))
		return -EUCLEAN;
	/* Pairs with the release in queue_link(). */
	front->ref = smp_load_acquire(&stub->next);
	if (!front->ref) {
		int err = 0;

		if (!explain)
			return -EAGAIN;
		if (front->mend || !link_comes_soon(queue, front->tail))
			err = explain_stop(queue, front->tail, front->mend);
		if (err)
			return err;
		/* One of the two has acquired the node. */
		front->ref = READ_ONCE(stub->next);
	}
	front->node = heap_deref(map, front->ref);
	if (unlikely(!front->node))
		return -EUCLEAN;
	front->len = READ_ONCE(front->node->len);
	return likely(front->len <= KARENA_ALLOC_MAX) ? 0 : -EUCLEAN;
}

/* Make the front item the stub, and free the old one. */
static __always_inline void advance(const struct structure *queue, struct heap_ctx *ctx,
				    struct front *front)
{
	struct karena_queue_root *root = &queue->root->queue;
	u32 ref = front->tail, len;
	struct karena_queue_node *stub = heap_at(&ctx->map, ref);

	/* First, so that a consumer's death cannot leave an item charged that has gone. */
	if (structure_is_limited(queue))
		structure_credit(queue, class_bytes(queue_class(front->len)));
	front->tail = halves((front->tail >> 32) + 1, front->ref);
	/* Pairs with the acquire in tail_of(). */
	smp_store_release(&root->tail, front->tail);
	counter_add(&root->popped, 1);
	/* A walker that sees the stub reused sees the new tail; pairs with overtaken(). */
	smp_wmb();

	len = READ_ONCE(stub->len);
	if (likely(len == sizeof(struct karena_pair)))
		free_block(ctx, ref, queue_class(sizeof(struct karena_pair)));
	else if (len <= KARENA_ALLOC_MAX)
		free_block(ctx, ref, queue_class(len));
}

int queue_take(const struct structure *queue, struct heap_ctx *ctx, struct queue_mend *mend,
	       enum queue_take how, void *buffer, size_t size)
{
	struct front front = { .tail = READ_ONCE(queue->root->queue.tail), .mend = mend };
	int err = queue_front(queue, &queue->heap->map, &front, true);

	if (mend && err != -EINPROGRESS && err != -EBUSY)
		WRITE_ONCE(mend->at, 0);
	if (err)
		return err;
	if (how != QUEUE_DISCARD) {
		if (front.len > size || (how == QUEUE_POP_EXACT && front.len != size))
			return -EMSGSIZE;
		if (front.len)
			memcpy(buffer, front.node->data, front.len);
	}
	if (how != QUEUE_PEEK)
		advance(queue, ctx, &front);
	return front.len;
}

int queue_pop_pairs(const struct structure *queue, struct heap_ctx *ctx, struct karena_pair *pairs,
		    u32 most)
{
	struct front front = { .tail = READ_ONCE(queue->root->queue.tail) };
	int err = -EINVAL;
	u32 count;

	for (count = 0; count < most; count++) {
		/* Explaining takes the head's cache line from the producers. */
		err = queue_front(queue, &ctx->map, &front, !count);
		if (!err && unlikely(front.len != sizeof(*pairs)))
			err = -EMSGSIZE;
		if (err)
			break;
		pairs[count] = (struct karena_pair){ front.node->data[0], front.node->data[1] };
		advance(queue, ctx, &front);
	}
	return count ? (int)count : err;
}

int queue_copy_oldest(const struct structure *queue, struct queue_mend *mend, u64 *buffer,
		      u32 *size)
{
	struct front front = { .tail = READ_ONCE(queue->root->queue.tail), .mend = mend };
	const struct heap_map map = queue->heap->map;
	u32 count = 0, used = 0, room = *size / 8;
	int err = queue_front(queue, &map, &front, true);

	if (err)
		return err;
	do {
		u32 words = 1 + DIV_ROUND_UP(front.len, 8);

		if (words > room - used)
			break;
		buffer[used] = front.len;
		if (likely(front.len == sizeof(struct karena_pair)))
			memcpy(&buffer[used + 1], front.node->data, sizeof(struct karena_pair));
		else
			memcpy(&buffer[used + 1], front.node->data, front.len);
		used += words;
		count++;
		front.tail = front.ref;
	} while (!queue_front(queue, &map, &front, false));
	if (!count)
		return -EMSGSIZE;
	*size = used * 8;
	return count;
}

int queue_discard(const struct structure *queue, struct heap_ctx *ctx, u32 most)
{
	struct front front = { .tail = READ_ONCE(queue->root->queue.tail) };
	u32 count;

	for (count = 0; count < most && !queue_front(queue, &ctx->map, &front, false); count++)
		advance(queue, ctx, &front);
	return count ? (int)count : -EUCLEAN;
}

static u64 tail_of(const struct structure *queue)
{
	/* Pairs with the release in advance(). */
	return smp_load_acquire(&queue->root->queue.tail);
}

/* May the node at position @at have been freed while we read it? */
static bool overtaken(const struct structure *queue, u64 at)
{
	/* Pairs with the barrier in advance(). */
	smp_rmb();
	return (s32)((u32)(tail_of(queue) >> 32) - (u32)(at >> 32)) > 0;
}

static void walk_from_tail(const struct structure *queue, struct cursor *cursor)
{
	cursor->popped = READ_ONCE(queue->root->queue.popped);
	cursor->at = tail_of(queue);
}

/* A walker can rest for longer than 32 bits of position tell. No queue is 2^30 long. */
static bool left_behind(const struct structure *queue, const struct cursor *cursor)
{
	return overtaken(queue, cursor->at) ||
	       READ_ONCE(queue->root->queue.popped) - cursor->popped > 1 << 30;
}

/* The item after the node at the cursor, which may be freed under us. */
static ENV_RACY int read_next(const struct structure *queue, const struct cursor *cursor, u32 *next,
			      void *buffer, size_t size)
{
	const struct heap_map *map = &queue->heap->map;
	struct karena_queue_node *node = heap_deref(map, cursor->at);
	u32 len;

	if (!node)
		return -EUCLEAN;
	/* Pairs with the release in queue_link(). */
	*next = smp_load_acquire(&node->next);
	if (!*next)
		return READ_ONCE(queue->root->queue.head) == (u32)cursor->at ? -ENOENT : -EBUSY;
	node = heap_deref(map, *next);
	if (!node || READ_ONCE(node->prev) != (u32)cursor->at)
		return -EUCLEAN;
	len = READ_ONCE(node->len);
	if (len > KARENA_ALLOC_MAX)
		return -EUCLEAN;
	if (size)
		env_copy_racy(buffer, node->data, min_t(size_t, len, size));
	return len;
}

int queue_walk_next(const struct structure *queue, struct cursor *cursor, void *buffer, size_t size)
{
	const struct heap_map *map = &queue->heap->map;

	if (!cursor->started) {
		/* Before the tail, whose node may come back as a later head. */
		cursor->end = smp_load_acquire(&queue->root->queue.head);
		walk_from_tail(queue, cursor);
		cursor->started = true;
		if (!heap_holds(map, cursor->end))
			return -EUCLEAN;
	}

	for (u32 tries = 0; tries < ENV_RETRIES; tries++) {
		u32 next = 0;
		int len;

		/*
		 * The consumer may have carried us past the end. A cycle needs no count:
		 * it has a node whose prev is wrong.
		 */
		if ((u32)cursor->at == cursor->end || cursor->steps >= most_nodes(map))
			return -ENOENT;
		len = read_next(queue, cursor, &next, buffer, size);
		if (left_behind(queue, cursor)) {
			walk_from_tail(queue, cursor);
			continue;
		}
		if (len == -EBUSY && tries < BREAK_LOOKS)
			continue;
		if (len >= 0) {
			cursor->at = halves((cursor->at >> 32) + 1, next);
			cursor->steps++;
		}
		return len;
	}
	return -EAGAIN;
}

int queue_search(const struct structure *queue, u64 key, u64 *value)
{
	struct cursor cursor = {};
	struct karena_pair pair;
	int len;

	while ((len = queue_walk_next(queue, &cursor, &pair, sizeof(pair))) >= 0) {
		if (len == sizeof(pair) && pair.key == key) {
			*value = pair.value;
			return 0;
		}
	}
	return len;
}

int queue_verify_step(const struct structure *queue, struct cursor *cursor)
{
	for (u32 i = 0; i < 256; i++) {
		int len = queue_walk_next(queue, cursor, NULL, 0);

		if (len < 0)
			return len == -ENOENT || len == -EBUSY ? 0 : len;
	}
	return 1;
}

bool queue_is_empty(const struct structure *queue)
{
	u32 head = READ_ONCE(queue->root->queue.head);

	return head == (u32)tail_of(queue);
}

u64 queue_length(const struct structure *queue)
{
	u64 popped = READ_ONCE(queue->root->queue.popped);

	if (queue_is_empty(queue))
		return 0;
	return max_t(s64, structure_sum(queue, COUNT_ADDED) - popped, 1);
}

int queue_arm(const struct structure *queue)
{
	struct karena_queue_root *root = &queue->root->queue;
	struct karena_queue_node *stub;
	u32 deaths;
	u64 tail;

	WRITE_ONCE(root->waiting, 1);
	/* A push that we miss below sees the flag; pairs with its exchange. */
	smp_mb();
	tail = tail_of(queue);
	if (READ_ONCE(root->head) == (u32)tail)
		return -EAGAIN;
	stub = heap_deref(&queue->heap->map, tail);
	if (!stub || READ_ONCE(stub->next) || overtaken(queue, tail))
		return 0;
	/* A pop may mend this very break, unless it has tried since the last death. */
	deaths = READ_ONCE(root->deaths);
	if (deaths != READ_ONCE(root->deaths_settled) &&
	    halves(tail >> 32, deaths) != READ_ONCE(root->stop_seen))
		return 0;
	return -EBUSY;
}

bool queue_recover(struct heap_ctx *heir, struct karena_slot *slot)
{
	u32 pushing = xchg(&slot->pushing, 0);

	if (!(pushing & PUSH_PRIVATE))
		return pushing;
	if (alloc_class_of(heir->heap, pushing - PUSH_PRIVATE) >= 0)
		free_any(heir, pushing - PUSH_PRIVATE);
	return false;
}

void queue_note_death(const struct structure *queue)
{
	struct karena_queue_root *root = &queue->root->queue;

	/* The exchange in queue_recover() has put the clearing of the slot before this. */
	WRITE_ONCE(root->deaths, READ_ONCE(root->deaths) + 1);
}
