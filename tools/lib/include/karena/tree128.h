/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Trees with 128-bit keys. Each call does what its namesake in tree.h does. */
#ifndef KARENA_TREE128_H
#define KARENA_TREE128_H

#include <karena/heap.h>

#ifdef __cplusplus
extern "C" {
#endif

struct karena_tree128;

/**
 * karena_tree128__open() - find or create a tree with 128-bit keys
 * @heap: an open heap
 * @name: within the heap
 * @opts: NULL to create it if it is not there
 *
 * Context: Any thread.
 * Return: the tree, which lasts until the heap is closed; NULL with ENOENT,
 * EEXIST, ENOSPC, ENOMEM, or EINVAL if the name is not of such a tree.
 */
KARENA_API struct karena_tree128 *karena_tree128__open(struct karena_heap *heap, const char *name,
						       const struct karena_structure_opts *opts);

/**
 * karena_tree128__handle() - get the handle by which BPF programs name it
 * @tree: an open tree
 *
 * Context: Any thread.
 * Return: the handle.
 */
KARENA_API __u64 karena_tree128__handle(const struct karena_tree128 *tree);

/**
 * karena_tree128__structure() - get it as a structure, for stats and verify
 * @tree: an open tree
 *
 * Context: Any thread.
 * Return: the structure.
 */
KARENA_API struct karena_structure *karena_tree128__structure(struct karena_tree128 *tree);

/**
 * karena_tree128__insert() - add a key
 * @tree: an open tree
 * @key: any key
 * @value: any value
 *
 * Context: Any thread.
 * Return: as karena_tree__insert().
 */
KARENA_API int karena_tree128__insert(struct karena_tree128 *tree, const struct karena_key128 *key,
				      __u64 value);

/**
 * karena_tree128__update() - set a key's value, adding the key if need be
 * @tree: an open tree
 * @key: any key
 * @value: any value
 * @flags: KARENA_TREE_EXIST to add no key, or 0
 *
 * Context: Any thread.
 * Return: as karena_tree__update().
 */
KARENA_API int karena_tree128__update(struct karena_tree128 *tree, const struct karena_key128 *key,
				      __u64 value, __u32 flags);

/**
 * karena_tree128__add() - add to a key's value atomically, adding the key if need be
 * @tree: an open tree
 * @key: any key
 * @delta: the sum wraps round
 * @old: out: the value before, or 0 for a new key; may be NULL
 *
 * Context: Any thread.
 * Return: as karena_tree__add().
 */
KARENA_API int karena_tree128__add(struct karena_tree128 *tree, const struct karena_key128 *key,
				   __u64 delta, __u64 *old);

/**
 * karena_tree128__compare_exchange() - replace a value if it is the expected one
 * @tree: an open tree
 * @key: any key
 * @expected: in: the value that it must have; out, after -ESTALE: the one that it has
 * @desired: its new value
 *
 * Context: Any thread.
 * Return: as karena_tree__compare_exchange().
 */
KARENA_API int karena_tree128__compare_exchange(struct karena_tree128 *tree,
						const struct karena_key128 *key, __u64 *expected,
						__u64 desired);

/**
 * karena_tree128__delete() - remove a key
 * @tree: an open tree
 * @key: any key
 * @value: out; may be NULL
 *
 * Context: Any thread.
 * Return: as karena_tree__delete().
 */
KARENA_API int karena_tree128__delete(struct karena_tree128 *tree, const struct karena_key128 *key,
				      __u64 *value);

/**
 * karena_tree128__delete_if() - remove a key if it has the expected value
 * @tree: an open tree
 * @key: any key
 * @expected: the value that it must have
 *
 * Context: Any thread.
 * Return: as karena_tree__delete_if().
 */
KARENA_API int karena_tree128__delete_if(struct karena_tree128 *tree,
					 const struct karena_key128 *key, __u64 expected);

/**
 * karena_tree128__lookup() - find a key's value
 * @tree: an open tree
 * @key: any key
 * @value: out; may be NULL
 *
 * Context: Any thread.
 * Return: as karena_tree__lookup().
 */
KARENA_API int karena_tree128__lookup(struct karena_tree128 *tree, const struct karena_key128 *key,
				      __u64 *value);

/**
 * karena_tree128__floor() - find the greatest key that is at most @key
 * @tree: an open tree
 * @key: any key
 * @pair: out; may be NULL
 *
 * Context: Any thread.
 * Return: as karena_tree__floor().
 */
KARENA_API int karena_tree128__floor(struct karena_tree128 *tree, const struct karena_key128 *key,
				     struct karena_pair128 *pair);

/**
 * karena_tree128__ceil() - find the least key that is at least @key
 * @tree: an open tree
 * @key: any key
 * @pair: out; may be NULL
 *
 * Context: Any thread.
 * Return: as karena_tree__ceil().
 */
KARENA_API int karena_tree128__ceil(struct karena_tree128 *tree, const struct karena_key128 *key,
				    struct karena_pair128 *pair);

/**
 * karena_tree128__min() - find the least key
 * @tree: an open tree
 * @pair: out; may be NULL
 *
 * Context: Any thread.
 * Return: as karena_tree__min().
 */
KARENA_API int karena_tree128__min(struct karena_tree128 *tree, struct karena_pair128 *pair);

/**
 * karena_tree128__max() - find the greatest key
 * @tree: an open tree
 * @pair: out; may be NULL
 *
 * Context: Any thread.
 * Return: as karena_tree__max().
 */
KARENA_API int karena_tree128__max(struct karena_tree128 *tree, struct karena_pair128 *pair);

/**
 * karena_tree128__pop_min() - remove the least key
 * @tree: an open tree
 * @pair: out; may be NULL
 *
 * Context: Any thread.
 * Return: as karena_tree__pop_min().
 */
KARENA_API int karena_tree128__pop_min(struct karena_tree128 *tree, struct karena_pair128 *pair);

/**
 * karena_tree128__pop_max() - remove the greatest key
 * @tree: an open tree
 * @pair: out; may be NULL
 *
 * Context: Any thread.
 * Return: as karena_tree__pop_max().
 */
KARENA_API int karena_tree128__pop_max(struct karena_tree128 *tree, struct karena_pair128 *pair);

/**
 * karena_tree128__pop_below() - remove the least keys that are below a bound
 * @tree: an open tree
 * @bound: no key that is this or greater is removed
 * @pairs: out
 * @most: at least 1
 *
 * Context: Any thread.
 * Return: as karena_tree__pop_below().
 */
KARENA_API int karena_tree128__pop_below(struct karena_tree128 *tree,
					 const struct karena_key128 *bound,
					 struct karena_pair128 *pairs, size_t most);

/**
 * karena_tree128__range() - copy the pairs with keys from @first to @last
 * @tree: an open tree
 * @first: the least key wanted
 * @last: the greatest key wanted
 * @pairs: out
 * @most: at least 1
 *
 * Context: Any thread.
 * Return: as karena_tree__range().
 */
KARENA_API int karena_tree128__range(struct karena_tree128 *tree, const struct karena_key128 *first,
				     const struct karena_key128 *last, struct karena_pair128 *pairs,
				     size_t most);

/**
 * karena_tree128__count() - count the keys
 * @tree: an open tree
 *
 * Context: Any thread.
 * Return: as karena_tree__count().
 */
KARENA_API __u64 karena_tree128__count(const struct karena_tree128 *tree);

#ifdef __cplusplus
}
#endif

#endif /* KARENA_TREE128_H */
