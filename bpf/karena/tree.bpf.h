/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Trees: ordered maps of 64-bit keys to 64-bit values. All but ranges is linearizable. */
#ifndef KARENA_TREE_BPF_H
#define KARENA_TREE_BPF_H

#include <karena/heap.bpf.h>

/**
 * bpf_karena_tree_insert() - add a key
 * @tree: handle
 * @key: any value
 * @value: any value
 *
 * Return: 0, -EEXIST, or -ENOMEM.
 */
extern int bpf_karena_tree_insert(__u64 tree, __u64 key, __u64 value) __ksym;

/**
 * bpf_karena_tree_update() - set a key's value, adding the key if need be
 * @tree: handle
 * @key: any value
 * @value: any value
 * @flags: KARENA_TREE_EXIST to add no key, or 0
 *
 * Return: 0, -ENOENT with KARENA_TREE_EXIST, or -ENOMEM.
 */
extern int bpf_karena_tree_update(__u64 tree, __u64 key, __u64 value, __u32 flags) __ksym;

/**
 * bpf_karena_tree_add() - add to a key's value atomically, adding the key if need be
 * @tree: handle
 * @key: any value
 * @delta: the sum wraps round, so this may be a negative number
 * @old: out: the value before, or 0 for a new key; may be NULL
 *
 * Return: 1 if the key is new, 0 if not, or -ENOMEM.
 */
extern int bpf_karena_tree_add(__u64 tree, __u64 key, __u64 delta, __u64 *old) __ksym;

/**
 * bpf_karena_tree_compare_exchange() - replace a value if it is the expected one
 * @tree: handle
 * @key: any value
 * @expected: in: the value that it must have; out, after -ESTALE: the one that it has
 * @desired: its new value
 *
 * Return: 0, -ENOENT, -ESTALE if it has another value, or -ENOMEM.
 */
extern int bpf_karena_tree_compare_exchange(__u64 tree, __u64 key, __u64 *expected,
					    __u64 desired) __ksym;

/**
 * bpf_karena_tree_delete() - remove a key; this needs no memory
 * @tree: handle
 * @key: any value
 * @value: out; may be NULL
 *
 * Return: 0 or -ENOENT.
 */
extern int bpf_karena_tree_delete(__u64 tree, __u64 key, __u64 *value) __ksym;

/**
 * bpf_karena_tree_delete_if() - remove a key if it has the expected value
 * @tree: handle
 * @key: any value
 * @expected: the value that it must have
 *
 * This needs no memory.
 *
 * Return: 0, -ENOENT, or -ESTALE if it has another value.
 */
extern int bpf_karena_tree_delete_if(__u64 tree, __u64 key, __u64 expected) __ksym;

/**
 * bpf_karena_tree_lookup() - find a key's value
 * @tree: handle
 * @key: any value
 * @value: out; may be NULL
 *
 * Return: 0 or -ENOENT.
 */
extern int bpf_karena_tree_lookup(__u64 tree, __u64 key, __u64 *value) __ksym;

/**
 * bpf_karena_tree_floor() - find the greatest key that is at most @key
 * @tree: handle
 * @key: any value
 * @pair: out
 *
 * Return: 0 or -ENOENT.
 */
extern int bpf_karena_tree_floor(__u64 tree, __u64 key, struct karena_pair *pair) __ksym;

/**
 * bpf_karena_tree_ceil() - find the least key that is at least @key
 * @tree: handle
 * @key: any value
 * @pair: out
 *
 * Return: 0 or -ENOENT.
 */
extern int bpf_karena_tree_ceil(__u64 tree, __u64 key, struct karena_pair *pair) __ksym;

/**
 * bpf_karena_tree_min() - find the least key
 * @tree: handle
 * @pair: out
 *
 * Return: 0, or -ENOENT if the tree is empty.
 */
extern int bpf_karena_tree_min(__u64 tree, struct karena_pair *pair) __ksym;

/**
 * bpf_karena_tree_max() - find the greatest key
 * @tree: handle
 * @pair: out
 *
 * Return: 0, or -ENOENT if the tree is empty.
 */
extern int bpf_karena_tree_max(__u64 tree, struct karena_pair *pair) __ksym;

/**
 * bpf_karena_tree_pop_min() - remove the least key
 * @tree: handle
 * @pair: out
 *
 * Return: 0, or -ENOENT if the tree is empty.
 */
extern int bpf_karena_tree_pop_min(__u64 tree, struct karena_pair *pair) __ksym;

/**
 * bpf_karena_tree_pop_max() - remove the greatest key
 * @tree: handle
 * @pair: out
 *
 * Return: 0, or -ENOENT if the tree is empty.
 */
extern int bpf_karena_tree_pop_max(__u64 tree, struct karena_pair *pair) __ksym;

/**
 * bpf_karena_tree_pop_below() - remove the least keys that are below a bound
 * @tree: handle
 * @bound: no key that is this or greater is removed
 * @pairs: out: an array of struct karena_pair
 * @size: of that, in bytes
 *
 * Each key is the least in the tree when it is removed, and goes to one caller
 * only. This needs no memory. To remove them all, call until it returns 0.
 *
 * Return: how many, at most KARENA_TREE_MAX_RANGE; 0 if no key is below @bound.
 */
extern int bpf_karena_tree_pop_below(__u64 tree, __u64 bound, void *pairs, __u32 size) __ksym;

/**
 * bpf_karena_tree_range() - copy the pairs with keys from @first to @last
 * @tree: handle
 * @first: the least key wanted
 * @last: the greatest key wanted
 * @pairs: an array of struct karena_pair
 * @size: of that, in bytes
 *
 * They come in rising order. It is no snapshot: it has every key that was there
 * throughout the call, and only pairs that were there at some time during it.
 * To go on, begin after the last key.
 *
 * Return: how many, at most KARENA_TREE_MAX_RANGE.
 */
extern int bpf_karena_tree_range(__u64 tree, __u64 first, __u64 last, void *pairs,
				 __u32 size) __ksym;

/**
 * bpf_karena_tree_count() - count the keys
 * @tree: handle
 *
 * Return: how many there are; exact while nobody changes the tree.
 */
extern __s64 bpf_karena_tree_count(__u64 tree) __ksym;

#endif /* KARENA_TREE_BPF_H */
