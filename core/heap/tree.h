/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* The ordered map; tree.c has the design. */
#ifndef KARENA_CORE_TREE_H
#define KARENA_CORE_TREE_H

#include "alloc.h"
#include "structure.h"

/* An update word has this much room for the slot of its descriptor. */
#define TREE_MAX_SLOTS (1 << 16)

/* Packed trees with fewer keys than this do not repay a reserve for repacks. */
#define TREE_KEYS_FOR_RESERVE 4096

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

/* Is this structure a tree whose leaves hold many pairs? */
static inline bool tree_is_packed(const struct structure *tree)
{
	return tree->kind == KARENA_KIND_TREE && tree->form != KARENA_TREE_CLASSIC;
}

/*
 * Have so many of a structure's keys been deleted since its count of that was *@deletes, that a
 * repack is worth its time? If so, this updates *@deletes. Only packed trees ever have.
 */
bool tree_repack_is_due(const struct structure *tree, u64 *deletes);

/* What the repacks of one sweep share. */
struct tree_pass {
	struct alloc_trimmer *trimmer;
	u32 spared_chunks; /* stop with no more than this many free; with 0, use the reserve too */
	u32 steps, trims; /* so far */
	bool has_freed; /* since its last trim */
};

/* For the module: give back the room of deleted pairs. False if it could not all. May yield. */
bool tree_repack(const struct structure *tree, struct heap_ctx *ctx, struct tree_pass *pass);
/* Turn what the pass has freed so far into chunks. May yield. */
void tree_pass_end(struct heap_ctx *ctx, struct tree_pass *pass);

/* The most pairs that a leaf of this form should get in this heap. */
u32 tree_leaf_pairs(const struct heap *heap, enum karena_tree_form form);
int tree_format(const struct structure *tree, struct heap_ctx *ctx);
/* Free every node. Nobody is in the tree, and all dead slots are recovered. May yield. */
void tree_destroy(const struct structure *tree, struct heap_ctx *ctx);
int tree_verify_step(const struct structure *tree, struct heap_ctx *ctx, struct cursor *cursor);
/* Finish the change that the dead owner of @slot was making, if any. */
void tree_recover(struct heap_ctx *heir, struct karena_slot *slot);

#endif /* KARENA_CORE_TREE_H */
