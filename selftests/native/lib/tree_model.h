/* SPDX-License-Identifier: GPL-2.0 */
/* A plain model of the tree over a fixed set of keys, and a check of histories against it. */
#ifndef KARENA_TEST_TREE_MODEL_H
#define KARENA_TEST_TREE_MODEL_H

#include "core/tree.h"

enum tree_verb {
	INSERT,
	UPDATE,
	REPLACE,
	DELETE,
	LOOKUP,
	FLOOR,
	CEIL,
	POP_MIN,
	POP_MAX,
	VERBS
};

struct tree_call {
	enum tree_verb verb;
	u64 key;
	u64 value; /* never 0 */
	int ret;
	struct karena_pair result;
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
