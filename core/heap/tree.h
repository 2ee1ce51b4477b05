/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* The ordered map; tree.c has the design. */
#ifndef KARENA_CORE_TREE_H
#define KARENA_CORE_TREE_H

#include "structure.h"

/* An update word has this much room for the slot of its descriptor. */
#define TREE_MAX_SLOTS (1 << 16)

/*
 * These serve all forms. A key must fit the tree's, and a pair is a struct karena_pair,
 * or in a tree of 128-bit keys a struct karena_pair128. A value or a single pair that is
 * a result may be NULL.
 */

static inline u128 tree_key128(const struct karena_key128 *key)
{
	return (u128)key->high << 64 | key->low;
}

int tree_insert(const struct structure *tree, struct heap_ctx *ctx, u128 key, u64 value);
/* Replace the value, or add the key unless @flags has KARENA_TREE_EXIST. */
int tree_update(const struct structure *tree, struct heap_ctx *ctx, u128 key, u64 value, u32 flags);
/* Add to the value, which for a new key is 0. Returns 1 if the key is new. */
int tree_add(const struct structure *tree, struct heap_ctx *ctx, u128 key, u64 delta, u64 *old);
/* If the value is not *@expected: -ESTALE, and *@expected becomes the value. */
int tree_compare_exchange(const struct structure *tree, struct heap_ctx *ctx, u128 key,
			  u64 *expected, u64 desired);

int tree_delete(const struct structure *tree, struct heap_ctx *ctx, u128 key, u64 *value);
/* -ESTALE if the value is not @expected. */
int tree_delete_if(const struct structure *tree, struct heap_ctx *ctx, u128 key, u64 expected);
/* Delete the least key, or the greatest. */
int tree_pop(const struct structure *tree, struct heap_ctx *ctx, bool greatest, void *pair);
/* Delete the least key while it is below @bound, up to @most times. Returns how often. */
int tree_pop_below(const struct structure *tree, struct heap_ctx *ctx, u128 bound, void *pairs,
		   u32 most);

int tree_lookup(const struct structure *tree, struct heap_ctx *ctx, u128 key, u64 *value);
/* The nearest key that is at least @key, if @up, or at most @key. */
int tree_nearest(const struct structure *tree, struct heap_ctx *ctx, u128 key, bool up, void *pair);
/* The least key, or the greatest. */
int tree_end(const struct structure *tree, struct heap_ctx *ctx, bool greatest, void *pair);
/* Up to @most pairs with keys from @first to @last, rising. Returns how many. */
int tree_range(const struct structure *tree, struct heap_ctx *ctx, u128 first, u128 last,
	       void *pairs, u32 most);
u64 tree_count(const struct structure *tree);

/* The most pairs that a leaf of this form should get in this heap. */
u32 tree_leaf_pairs(const struct heap *heap, enum karena_tree_form form);
int tree_format(const struct structure *tree, struct heap_ctx *ctx);
/* Free every node. Nobody is in the tree, and all dead slots are recovered. May yield. */
void tree_destroy(const struct structure *tree, struct heap_ctx *ctx);
int tree_verify_step(const struct structure *tree, struct heap_ctx *ctx, struct cursor *cursor);
/* Finish the change that the dead owner of @slot was making, if any. */
void tree_recover(struct heap_ctx *heir, struct karena_slot *slot);

#endif /* KARENA_CORE_TREE_H */
