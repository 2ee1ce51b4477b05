/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* The ordered map; tree.c has the design. */
#ifndef KARENA_CORE_TREE_H
#define KARENA_CORE_TREE_H

#include "structure.h"

/* An update word has this much room for the slot of its descriptor. */
#define TREE_MAX_SLOTS (1 << 16)

/* Values and pairs that are results may be NULL. */

int tree_insert(const struct structure *tree, struct heap_ctx *ctx, u64 key, u64 value);
/* Replace the value, or add the key unless @flags has KARENA_TREE_EXIST. */
int tree_update(const struct structure *tree, struct heap_ctx *ctx, u64 key, u64 value, u32 flags);
int tree_delete(const struct structure *tree, struct heap_ctx *ctx, u64 key, u64 *value);
/* Delete the least key, or the greatest. */
int tree_pop(const struct structure *tree, struct heap_ctx *ctx, bool greatest,
	     struct karena_pair *pair);

int tree_lookup(const struct structure *tree, struct heap_ctx *ctx, u64 key, u64 *value);
/* The nearest key that is at least @key, if @up, or at most @key. */
int tree_nearest(const struct structure *tree, struct heap_ctx *ctx, u64 key, bool up,
		 struct karena_pair *pair);
/* Up to @most pairs with keys from @first to @last, rising. Returns how many. */
int tree_range(const struct structure *tree, struct heap_ctx *ctx, u64 first, u64 last,
	       struct karena_pair *pairs, u32 most);
u64 tree_count(const struct structure *tree);

int tree_format(const struct structure *tree, struct heap_ctx *ctx);
int tree_verify_step(const struct structure *tree, struct heap_ctx *ctx, struct cursor *cursor);
/* Finish the change that the dead owner of @slot was making, if any. */
void tree_recover(struct heap_ctx *heir, struct karena_slot *slot);

#endif /* KARENA_CORE_TREE_H */
