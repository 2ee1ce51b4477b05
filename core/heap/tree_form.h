/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * All that differs between the forms of tree: how wide a key is, and how a leaf holds its pairs.
 *
 *	form	words a key	pairs a leaf
 *	classic	1		1
 *	fast	1		up to 30
 *	wide	2		up to 20
 *
 * A leaf's pairs are sorted and never change. Each has a bit in the leaf's live word, and
 * only those whose bits are set are in the tree. To "strike" a pair is to clear its bit.
 * A bit is never set again, and a leaf is unlinked rather than lose its last. So a classic
 * leaf needs no such word: its one pair is always live.
 */
#ifndef KARENA_CORE_TREE_FORM_H
#define KARENA_CORE_TREE_FORM_H

#include "tree.h"

/* Call @function with @form as a constant, so that each form gets code of its own. */
#define FOR_FORM(form, function, ...)                                                   \
	(likely((form) == KARENA_TREE_FAST) ? function(KARENA_TREE_FAST, __VA_ARGS__) : \
	 (form) == KARENA_TREE_WIDE	    ? function(KARENA_TREE_WIDE, __VA_ARGS__) : \
					      function(KARENA_TREE_CLASSIC, __VA_ARGS__))

static __always_inline bool is_wide(enum karena_tree_form form)
{
	return form == KARENA_TREE_WIDE;
}

static __always_inline u32 key_words(enum karena_tree_form form)
{
	return is_wide(form) ? 2 : 1;
}

static __always_inline u32 pair_words(enum karena_tree_form form)
{
	return key_words(form) + 1;
}

static __always_inline u128 key_max(enum karena_tree_form form)
{
	return is_wide(form) ? ~(u128)0 : U64_MAX;
}

/* Compilers make several instructions of a shift and an or. */
static __always_inline u128 key_of_halves(u64 high, u64 low)
{
	const bool little = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__;
	union {
		u64 halves[2];
		u128 key;
	} both = { { little ? low : high, little ? high : low } };

	return both.key;
}

/* Compilers do not always see that a high half is zero. */
static __always_inline bool key_less(enum karena_tree_form form, u128 a, u128 b)
{
	return is_wide(form) ? a < b : (u64)a < (u64)b;
}

static __always_inline bool key_equal(enum karena_tree_form form, u128 a, u128 b)
{
	return is_wide(form) ? a == b : (u64)a == (u64)b;
}

/* Branches. The pivot is the greatest key that belongs on the left. */

static __always_inline u32 branch_bytes(enum karena_tree_form form)
{
	return is_wide(form) ? ALIGN(sizeof(struct karena_tree_wide_branch), 16) :
			       sizeof(struct karena_tree_node);
}

static __always_inline u128 pivot_of(enum karena_tree_form form, struct karena_tree_node *branch)
{
	u128 pivot = READ_ONCE(branch->key);

	if (is_wide(form))
		pivot = key_of_halves(pivot,
				      READ_ONCE(((struct karena_tree_wide_branch *)branch)->low));
	return pivot;
}

static __always_inline void set_pivot(enum karena_tree_form form, struct karena_tree_node *branch,
				      u128 pivot)
{
	if (is_wide(form)) {
		WRITE_ONCE(((struct karena_tree_wide_branch *)branch)->low, (u64)pivot);
		pivot >>= 64;
	}
	WRITE_ONCE(branch->key, (u64)pivot);
}

/* The pivot that parts two keys at the highest bit in which they differ. */
static inline u128 pivot_between(u128 a, u128 b)
{
	u64 high = (a ^ b) >> 64, low = a ^ b;
	u128 bit = high ? (u128)(1ULL << ilog2(high)) << 64 : 1ULL << ilog2(low | 1);

	return (a & ~bit) | (bit - 1);
}

/* The low bits in which the keys under a branch may differ. */
static __always_inline u128 branch_bits(u128 pivot)
{
	return pivot ^ (pivot + 1);
}

/* Does @key belong under the branch? */
static __always_inline bool branch_covers(enum karena_tree_form form, u128 pivot, u128 key)
{
	return key_equal(form, (key ^ pivot) & ~branch_bits(pivot), 0);
}

/* Leaves. Each size takes chunks and caches of its own, so there are few. */

#define LEAF_SMALL 128
#define LEAF_MEDIUM 320
#define LEAF_LARGE 512

static __always_inline u32 pairs_in(enum karena_tree_form form, u32 bytes)
{
	u32 words = (bytes - sizeof(struct karena_tree_leaf)) / 8;

	return is_wide(form) ? words / 3 : words / 2;
}

/* The least block that holds @count pairs. */
static __always_inline u32 leaf_bytes(enum karena_tree_form form, u32 count)
{
	if (form == KARENA_TREE_CLASSIC)
		return sizeof(struct karena_tree_node);
	if (count <= pairs_in(form, LEAF_SMALL))
		return LEAF_SMALL;
	return count <= pairs_in(form, LEAF_MEDIUM) ? LEAF_MEDIUM : LEAF_LARGE;
}

/* A leaf as one reading found it. Whatever the junk, its pairs lie within the mapping. */
struct leaf {
	u64 *pairs;
	u32 count;
	u32 live;
};

static __always_inline struct leaf leaf_glance(enum karena_tree_form form,
					       struct karena_tree_node *node)
{
	struct karena_tree_leaf *shared = (struct karena_tree_leaf *)node;
	struct leaf leaf = { &node->key, 1, 1 };

	if (form == KARENA_TREE_CLASSIC)
		return leaf;
	leaf.pairs = shared->pairs;
	leaf.count = READ_ONCE(shared->count) % 32;
	/* Before the links that a second reading compares; pairs with the CAS in swing(). */
	leaf.live = smp_load_acquire(&shared->live);
	return leaf;
}

/* The same for one who will search it, and would otherwise miss the cache once at each step. */
static __always_inline struct leaf leaf_read(enum karena_tree_form form,
					     struct karena_tree_node *node)
{
#pragma GCC unroll 8
	for (u32 offset = 64; form != KARENA_TREE_CLASSIC && offset < LEAF_LARGE; offset += 64)
		prefetch((void *)node + offset);
	return leaf_glance(form, node);
}

static __always_inline bool leaf_is_sound(enum karena_tree_form form, const struct leaf *leaf)
{
	return leaf->live && !(leaf->live >> leaf->count) &&
	       leaf->count <= pairs_in(form, LEAF_LARGE);
}

/* The size of the block that the leaf is in. */
static __always_inline u32 leaf_block(enum karena_tree_form form, struct karena_tree_node *node)
{
	if (form == KARENA_TREE_CLASSIC)
		return sizeof(*node);
	return READ_ONCE(((struct karena_tree_leaf *)node)->bytes);
}

/* Ready a new leaf for @count pairs, and return where they go. */
static __always_inline u64 *leaf_init(enum karena_tree_form form, struct karena_tree_node *node,
				      u32 count, u32 bytes)
{
	struct karena_tree_leaf *shared = (struct karena_tree_leaf *)node;

	if (form == KARENA_TREE_CLASSIC)
		return &node->key;
	WRITE_ONCE(shared->live, (1U << count) - 1);
	WRITE_ONCE(shared->count, count);
	WRITE_ONCE(shared->bytes, bytes);
	return shared->pairs;
}

static __always_inline u64 *leaf_pair(enum karena_tree_form form, const struct leaf *leaf, u32 i)
{
	return leaf->pairs + i * pair_words(form);
}

static __always_inline u128 pair_key(enum karena_tree_form form, u64 *pair)
{
	u128 key = READ_ONCE(pair[0]);

	return is_wide(form) ? key_of_halves(key, READ_ONCE(pair[1])) : key;
}

static __always_inline u128 leaf_key(enum karena_tree_form form, const struct leaf *leaf, u32 i)
{
	return pair_key(form, leaf_pair(form, leaf, i));
}

static __always_inline u64 leaf_value(enum karena_tree_form form, const struct leaf *leaf, u32 i)
{
	return READ_ONCE(leaf_pair(form, leaf, i)[key_words(form)]);
}

/*
 * The last pair that is not above @key, or else the first; live or not. Always in five
 * steps, so that no jump depends on the leaf, and the CPU can go on while it is fetched.
 */
static __always_inline u64 *leaf_seek(enum karena_tree_form form, const struct leaf *leaf, u128 key)
{
	u32 steps = form == KARENA_TREE_CLASSIC ? 0 : 5;
	size_t left = leaf->count;
	u64 *pair = leaf->pairs;

#pragma GCC unroll 5
	for (u32 step = 0; step < steps; step++, left -= left / 2) {
		u64 *probe = pair + left / 2 * pair_words(form);

		pair = key_less(form, key, pair_key(form, probe)) ? pair : probe;
		/* Or the compiler makes a jump of the last choice. */
		__asm__("" : "+r"(pair));
	}
	return pair;
}

static __always_inline u32 pair_bit(enum karena_tree_form form, const struct leaf *leaf, u64 *pair)
{
	return 1U << (u32)(pair - leaf->pairs) / pair_words(form);
}

/* A leaf's live pairs, as they stand to some key. */
struct position {
	u32 below;
	u32 match; /* one bit, or none */
	u32 above;
};

static __always_inline struct position leaf_position(enum karena_tree_form form,
						     const struct leaf *leaf, u128 key)
{
	u64 *pair = leaf_seek(form, leaf, key);
	u32 bit = pair_bit(form, leaf, pair), lesser;
	u128 found = pair_key(form, pair);

	if (key_equal(form, found, key))
		return (struct position){ leaf->live & (bit - 1), leaf->live & bit,
					  leaf->live & -bit & ~bit };
	lesser = key_less(form, found, key) ? bit | (bit - 1) : 0;
	return (struct position){ leaf->live & lesser, 0, leaf->live & ~lesser };
}

/* The lowest @most of the bits in @bits. */
static __always_inline u32 lowest_bits(u32 bits, u32 most)
{
	u32 rest = bits;

	if (most >= 32)
		return bits;
	while (most-- && rest)
		rest &= rest - 1;
	return bits & ~rest;
}

/* Copy the pairs that @bits names to a caller's buffer. Returns the end of the copy. */
static __always_inline u64 *leaf_export(enum karena_tree_form form, const struct leaf *leaf,
					u32 bits, u64 *to)
{
	for (; bits; bits &= bits - 1) {
		u64 *from = leaf_pair(form, leaf, __ffs(bits));

		*to++ = READ_ONCE(from[0]);
		*to++ = READ_ONCE(from[1]);
		if (is_wide(form))
			*to++ = READ_ONCE(from[2]);
	}
	return to;
}

#endif /* KARENA_CORE_TREE_FORM_H */
