/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Trees: ordered maps of 64-bit keys to 64-bit values. All but ranges is linearizable. */
#ifndef KARENA_TREE_H
#define KARENA_TREE_H

#include <karena/heap.h>

#ifdef __cplusplus
extern "C" {
#endif

struct karena_tree;

/**
 * karena_tree__open() - find or create a tree
 * @heap: an open heap
 * @name: within the heap
 * @opts: NULL to create it if it is not there
 *
 * A new tree gets the fast form; or the classic one, with the flag KARENA_F_CLASSIC or in a
 * heap from karena_heap__create(). Programs that were linked statically with karena 0.1 can
 * open only the classic form.
 *
 * A macro turns each call into one of karena_tree__open_v3(). The symbol of this
 * name, which older programs call, creates trees of the classic form.
 *
 * Context: Any thread.
 * Return: the tree, which lasts until the heap is closed; NULL with ENOENT,
 * EEXIST, ENOSPC, ENOMEM, or EINVAL if the name is of another kind, of a tree
 * with 128-bit keys, or, with KARENA_F_CLASSIC, of a tree of the fast form.
 */
KARENA_API struct karena_tree *karena_tree__open(struct karena_heap *heap, const char *name,
						 const struct karena_structure_opts *opts);

/**
 * karena_tree__open_v2() - karena_tree__open(), with the fast form in any heap
 * @heap: an open heap
 * @name: within the heap
 * @opts: NULL to create it if it is not there
 *
 * Context: Any thread.
 * Return: as karena_tree__open().
 */
KARENA_API struct karena_tree *karena_tree__open_v2(struct karena_heap *heap, const char *name,
						    const struct karena_structure_opts *opts);

/**
 * karena_tree__open_v3() - the symbol behind karena_tree__open(), for other languages
 * @heap: an open heap
 * @name: within the heap
 * @opts: NULL to create it if it is not there
 *
 * Context: Any thread.
 * Return: as karena_tree__open().
 */
KARENA_API struct karena_tree *karena_tree__open_v3(struct karena_heap *heap, const char *name,
						    const struct karena_structure_opts *opts);

#define karena_tree__open(...) karena_tree__open_v3(__VA_ARGS__)

/**
 * karena_tree__handle() - get the handle by which BPF programs name it
 * @tree: an open tree
 *
 * Context: Any thread.
 * Return: the handle.
 */
KARENA_API __u64 karena_tree__handle(const struct karena_tree *tree);

/**
 * karena_tree__structure() - get it as a structure, for stats and verify
 * @tree: an open tree
 *
 * Context: Any thread.
 * Return: the structure.
 */
KARENA_API struct karena_structure *karena_tree__structure(struct karena_tree *tree);

/**
 * karena_tree__insert() - add a key
 * @tree: an open tree
 * @key: any value
 * @value: any value
 *
 * Context: Any thread.
 * Return: 0, -EEXIST, or -ENOMEM.
 */
KARENA_API int karena_tree__insert(struct karena_tree *tree, __u64 key, __u64 value);

/**
 * karena_tree__update() - set a key's value, adding the key if need be
 * @tree: an open tree
 * @key: any value
 * @value: any value
 * @flags: KARENA_TREE_EXIST to add no key, or 0
 *
 * Context: Any thread.
 * Return: 0, -ENOENT with KARENA_TREE_EXIST, or -ENOMEM.
 */
KARENA_API int karena_tree__update(struct karena_tree *tree, __u64 key, __u64 value, __u32 flags);

/**
 * karena_tree__add() - add to a key's value atomically, adding the key if need be
 * @tree: an open tree
 * @key: any value
 * @delta: the sum wraps round, so this may be a negative number
 * @old: out: the value before, or 0 for a new key; may be NULL
 *
 * Context: Any thread.
 * Return: 1 if the key is new, 0 if not, or -ENOMEM.
 */
KARENA_API int karena_tree__add(struct karena_tree *tree, __u64 key, __u64 delta, __u64 *old);

/**
 * karena_tree__compare_exchange() - replace a value if it is the expected one
 * @tree: an open tree
 * @key: any value
 * @expected: in: the value that it must have; out, after -ESTALE: the one that it has
 * @desired: its new value
 *
 * Context: Any thread.
 * Return: 0, -ENOENT, -ESTALE if it has another value, or -ENOMEM.
 */
KARENA_API int karena_tree__compare_exchange(struct karena_tree *tree, __u64 key, __u64 *expected,
					     __u64 desired);

/**
 * karena_tree__delete() - remove a key; this needs no memory
 * @tree: an open tree
 * @key: any value
 * @value: out; may be NULL
 *
 * Context: Any thread.
 * Return: 0 or -ENOENT.
 */
KARENA_API int karena_tree__delete(struct karena_tree *tree, __u64 key, __u64 *value);

/**
 * karena_tree__delete_if() - remove a key if it has the expected value
 * @tree: an open tree
 * @key: any value
 * @expected: the value that it must have
 *
 * This needs no memory.
 *
 * Context: Any thread.
 * Return: 0, -ENOENT, or -ESTALE if it has another value.
 */
KARENA_API int karena_tree__delete_if(struct karena_tree *tree, __u64 key, __u64 expected);

/**
 * karena_tree__lookup() - find a key's value
 * @tree: an open tree
 * @key: any value
 * @value: out; may be NULL
 *
 * Context: Any thread.
 * Return: 0 or -ENOENT.
 */
KARENA_API int karena_tree__lookup(struct karena_tree *tree, __u64 key, __u64 *value);

/**
 * karena_tree__floor() - find the greatest key that is at most @key
 * @tree: an open tree
 * @key: any value
 * @pair: out; may be NULL
 *
 * Context: Any thread.
 * Return: 0 or -ENOENT.
 */
KARENA_API int karena_tree__floor(struct karena_tree *tree, __u64 key, struct karena_pair *pair);

/**
 * karena_tree__ceil() - find the least key that is at least @key
 * @tree: an open tree
 * @key: any value
 * @pair: out; may be NULL
 *
 * Context: Any thread.
 * Return: 0 or -ENOENT.
 */
KARENA_API int karena_tree__ceil(struct karena_tree *tree, __u64 key, struct karena_pair *pair);

/**
 * karena_tree__min() - find the least key
 * @tree: an open tree
 * @pair: out; may be NULL
 *
 * Context: Any thread.
 * Return: 0, or -ENOENT if the tree is empty.
 */
KARENA_API int karena_tree__min(struct karena_tree *tree, struct karena_pair *pair);

/**
 * karena_tree__max() - find the greatest key
 * @tree: an open tree
 * @pair: out; may be NULL
 *
 * Context: Any thread.
 * Return: 0, or -ENOENT if the tree is empty.
 */
KARENA_API int karena_tree__max(struct karena_tree *tree, struct karena_pair *pair);

/**
 * karena_tree__pop_min() - remove the least key
 * @tree: an open tree
 * @pair: out; may be NULL
 *
 * Context: Any thread.
 * Return: 0, or -ENOENT if the tree is empty.
 */
KARENA_API int karena_tree__pop_min(struct karena_tree *tree, struct karena_pair *pair);

/**
 * karena_tree__pop_max() - remove the greatest key
 * @tree: an open tree
 * @pair: out; may be NULL
 *
 * Context: Any thread.
 * Return: 0, or -ENOENT if the tree is empty.
 */
KARENA_API int karena_tree__pop_max(struct karena_tree *tree, struct karena_pair *pair);

/**
 * karena_tree__pop_below() - remove the least keys that are below a bound
 * @tree: an open tree
 * @bound: no key that is this or greater is removed
 * @pairs: out
 * @most: at least 1
 *
 * Each key is the least in the tree when it is removed, and goes to one caller
 * only. This needs no memory. To remove them all, call until it returns 0.
 *
 * Context: Any thread.
 * Return: how many; 0 if no key is below @bound.
 */
KARENA_API int karena_tree__pop_below(struct karena_tree *tree, __u64 bound,
				      struct karena_pair *pairs, size_t most);

/**
 * karena_tree__range() - copy the pairs with keys from @first to @last
 * @tree: an open tree
 * @first: the least key wanted
 * @last: the greatest key wanted
 * @pairs: out
 * @most: at least 1
 *
 * They come in rising order. It is no snapshot: it has every key that was there
 * throughout the call, and only pairs that were there at some time during it.
 * To go on, begin after the last key.
 *
 * Context: Any thread.
 * Return: how many; fewer than @most only at the end of the range.
 */
KARENA_API int karena_tree__range(struct karena_tree *tree, __u64 first, __u64 last,
				  struct karena_pair *pairs, size_t most);

/**
 * karena_tree__count() - count the keys
 * @tree: an open tree
 *
 * Context: Any thread.
 * Return: how many there are; exact while nobody changes the tree.
 */
KARENA_API __u64 karena_tree__count(const struct karena_tree *tree);

#ifdef __cplusplus
}
#endif

#endif /* KARENA_TREE_H */
