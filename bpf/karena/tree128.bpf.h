/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * Trees with 128-bit keys. Each kfunc does what its namesake in tree.bpf.h does.
 * Either sort returns -EINVAL for a tree whose keys have the other width.
 */
#ifndef KARENA_TREE128_BPF_H
#define KARENA_TREE128_BPF_H

#include <karena/heap.bpf.h>

/**
 * bpf_karena_tree128_insert() - add a key
 * @tree: handle
 * @key: any key
 * @value: any value
 *
 * Return: as bpf_karena_tree_insert().
 */
extern int bpf_karena_tree128_insert(__u64 tree, const struct karena_key128 *key,
				     __u64 value) __ksym;

/**
 * bpf_karena_tree128_update() - set a key's value, adding the key if need be
 * @tree: handle
 * @key: any key
 * @value: any value
 * @flags: KARENA_TREE_EXIST to add no key, or 0
 *
 * Return: as bpf_karena_tree_update().
 */
extern int bpf_karena_tree128_update(__u64 tree, const struct karena_key128 *key, __u64 value,
				     __u32 flags) __ksym;

/**
 * bpf_karena_tree128_add() - add to a key's value atomically, adding the key if need be
 * @tree: handle
 * @key: any key
 * @delta: the sum wraps round
 * @old: out: the value before, or 0 for a new key; may be NULL
 *
 * Return: as bpf_karena_tree_add().
 */
extern int bpf_karena_tree128_add(__u64 tree, const struct karena_key128 *key, __u64 delta,
				  __u64 *old) __ksym;

/**
 * bpf_karena_tree128_compare_exchange() - replace a value if it is the expected one
 * @tree: handle
 * @key: any key
 * @expected: in: the value that it must have; out, after -ESTALE: the one that it has
 * @desired: its new value
 *
 * Return: as bpf_karena_tree_compare_exchange().
 */
extern int bpf_karena_tree128_compare_exchange(__u64 tree, const struct karena_key128 *key,
					       __u64 *expected, __u64 desired) __ksym;

/**
 * bpf_karena_tree128_delete() - remove a key
 * @tree: handle
 * @key: any key
 * @value: out; may be NULL
 *
 * Return: as bpf_karena_tree_delete().
 */
extern int bpf_karena_tree128_delete(__u64 tree, const struct karena_key128 *key,
				     __u64 *value) __ksym;

/**
 * bpf_karena_tree128_delete_if() - remove a key if it has the expected value
 * @tree: handle
 * @key: any key
 * @expected: the value that it must have
 *
 * Return: as bpf_karena_tree_delete_if().
 */
extern int bpf_karena_tree128_delete_if(__u64 tree, const struct karena_key128 *key,
					__u64 expected) __ksym;

/**
 * bpf_karena_tree128_lookup() - find a key's value
 * @tree: handle
 * @key: any key
 * @value: out; may be NULL
 *
 * Return: as bpf_karena_tree_lookup().
 */
extern int bpf_karena_tree128_lookup(__u64 tree, const struct karena_key128 *key,
				     __u64 *value) __ksym;

/**
 * bpf_karena_tree128_floor() - find the greatest key that is at most @key
 * @tree: handle
 * @key: any key
 * @pair: out
 *
 * Return: as bpf_karena_tree_floor().
 */
extern int bpf_karena_tree128_floor(__u64 tree, const struct karena_key128 *key,
				    struct karena_pair128 *pair) __ksym;

/**
 * bpf_karena_tree128_ceil() - find the least key that is at least @key
 * @tree: handle
 * @key: any key
 * @pair: out
 *
 * Return: as bpf_karena_tree_ceil().
 */
extern int bpf_karena_tree128_ceil(__u64 tree, const struct karena_key128 *key,
				   struct karena_pair128 *pair) __ksym;

/**
 * bpf_karena_tree128_min() - find the least key
 * @tree: handle
 * @pair: out
 *
 * Return: as bpf_karena_tree_min().
 */
extern int bpf_karena_tree128_min(__u64 tree, struct karena_pair128 *pair) __ksym;

/**
 * bpf_karena_tree128_max() - find the greatest key
 * @tree: handle
 * @pair: out
 *
 * Return: as bpf_karena_tree_max().
 */
extern int bpf_karena_tree128_max(__u64 tree, struct karena_pair128 *pair) __ksym;

/**
 * bpf_karena_tree128_pop_min() - remove the least key
 * @tree: handle
 * @pair: out
 *
 * Return: as bpf_karena_tree_pop_min().
 */
extern int bpf_karena_tree128_pop_min(__u64 tree, struct karena_pair128 *pair) __ksym;

/**
 * bpf_karena_tree128_pop_max() - remove the greatest key
 * @tree: handle
 * @pair: out
 *
 * Return: as bpf_karena_tree_pop_max().
 */
extern int bpf_karena_tree128_pop_max(__u64 tree, struct karena_pair128 *pair) __ksym;

/**
 * bpf_karena_tree128_pop_below() - remove the least keys that are below a bound
 * @tree: handle
 * @bound: no key that is this or greater is removed
 * @pairs: out: an array of struct karena_pair128
 * @size: of that, in bytes
 *
 * Return: as bpf_karena_tree_pop_below().
 */
extern int bpf_karena_tree128_pop_below(__u64 tree, const struct karena_key128 *bound, void *pairs,
					__u32 size) __ksym;

/**
 * bpf_karena_tree128_range() - copy the pairs with keys from @first to @last
 * @tree: handle
 * @first: the least key wanted
 * @last: the greatest key wanted
 * @pairs: out: an array of struct karena_pair128
 * @size: of that, in bytes
 *
 * Return: as bpf_karena_tree_range().
 */
extern int bpf_karena_tree128_range(__u64 tree, const struct karena_key128 *first,
				    const struct karena_key128 *last, void *pairs,
				    __u32 size) __ksym;

/**
 * bpf_karena_tree128_count() - count the keys
 * @tree: handle
 *
 * Return: as bpf_karena_tree_count().
 */
extern __s64 bpf_karena_tree128_count(__u64 tree) __ksym;

#endif /* KARENA_TREE128_BPF_H */
