/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A plain model of the tree over a fixed set of keys, and a check of histories against it.
 * Its keys have 64 bits. In a wide tree they are spread over both words, in the same order.
 */
#ifndef KARENA_TEST_TREE_MODEL_H
#define KARENA_TEST_TREE_MODEL_H

#include "core/heap/tree.h"
#include "test_heap.h"

/* Leaves of a few pairs split, thin out and go within the few steps of a schedule. */
struct tree_shape {
	enum karena_tree_form form;
	u32 leaf_pairs; /* 0 for as many as the heap gives */
};

/* It has a limit that it never meets, so that it counts its bytes. */
struct structure *test_tree(struct test_heap *h, struct tree_shape shape);
/* Fill the context's caches, so that a schedule's steps go to the algorithm. */
void test_tree_warm(const struct structure *tree, struct heap_ctx *ctx);
u64 test_tree_bytes(const struct structure *tree);

u128 tree_model_key(const struct structure *tree, u64 key);
/* tree_range(), in the model's keys; @most is at most 256. */
int tree_model_range(const struct structure *tree, struct heap_ctx *ctx, u64 first, u64 last,
		     struct karena_pair *pairs, u32 most);

enum tree_verb {
	/* These may add a key: */
	INSERT,
	UPDATE,
	ADD,
	/* These name one that must be there: */
	REPLACE,
	EXCHANGE,
	DELETE,
	DELETE_IF,
	LOOKUP,
	/* These search: */
	FLOOR,
	CEIL,
	MIN,
	MAX,
	POP_MIN,
	POP_MAX,
	POP_BELOW, /* of up to POP_BATCH keys */
	REPACK, /* joins leaves at the key, and changes no pair */
	VERBS
};

#define POP_BATCH 2

struct tree_call {
	enum tree_verb verb;
	u64 key;
	u64 value; /* never 0 */
	u64 expected;
	int ret;
	struct karena_pair results[POP_BATCH];
	u64 began;
	u64 ended; /* 0 if it never returned: then it may have taken effect, or not */
};

struct tree_model {
	const u64 *keys; /* rising */
	u64 *values; /* 0 where the key is absent */
	u32 count;
};

/* Make the call, and fill in what came of it, and when. */
void tree_call_run(struct tree_call *call, const struct structure *tree, struct heap_ctx *ctx);
/* Make the call on the model. True if it has the same outcome there. */
bool tree_model_agrees(struct tree_model *model, const struct tree_call *call);
/* Is there an order of at most 64 calls that fits both their times and the model? */
bool tree_history_linearizable(struct tree_model *model, const struct tree_call *calls, u32 count);

#endif /* KARENA_TEST_TREE_MODEL_H */
