/* SPDX-License-Identifier: GPL-2.0 */
/* One call on a tree of either width, which a test can have made by BPF or by the library. */
#ifndef KARENA_TEST_TREE_REQUEST_H
#define KARENA_TEST_TREE_REQUEST_H

#include <karena/heap_abi.h>

enum tree_op {
	TREE_INSERT,
	TREE_UPDATE,
	TREE_ADD,
	TREE_EXCHANGE,
	TREE_DELETE,
	TREE_DELETE_IF,
	TREE_LOOKUP,
	TREE_FLOOR,
	TREE_CEIL,
	TREE_MIN,
	TREE_MAX,
	TREE_POP_MIN,
	TREE_POP_MAX,
	TREE_POP_BELOW,
	TREE_RANGE,
	TREE_COUNT,
	TREE_OPS
};

#define TREE_REQUEST_PAIRS 4

struct tree_request {
	__u64 handle;
	__u32 op;
	__u32 wide; /* use the calls for 128-bit keys; else a key is its low word */
	__u32 repeat; /* this many times more */
	__u32 no_room; /* offer a buffer that is too small for a pair */
	struct karena_key128 key;
	struct karena_key128 last;
	__u64 value;
	__u64 old; /* the value that is expected, or that was found */
	__s64 ret;
	union {
		struct karena_pair pairs[TREE_REQUEST_PAIRS];
		struct karena_pair128 pairs128[TREE_REQUEST_PAIRS];
	};
};

/* A switch that makes the call by the functions that begin with @prefix. */
#define TREE_DISPATCH(r, prefix, tree, key, last, pairs, room)                     \
	switch ((r)->op) {                                                         \
	case TREE_INSERT:                                                          \
		return prefix##insert(tree, key, (r)->value);                      \
	case TREE_UPDATE:                                                          \
		return prefix##update(tree, key, (r)->value, 0);                   \
	case TREE_ADD:                                                             \
		return prefix##add(tree, key, (r)->value, &(r)->old);              \
	case TREE_EXCHANGE:                                                        \
		return prefix##compare_exchange(tree, key, &(r)->old, (r)->value); \
	case TREE_DELETE:                                                          \
		return prefix##delete (tree, key, &(r)->old);                      \
	case TREE_DELETE_IF:                                                       \
		return prefix##delete_if(tree, key, (r)->old);                     \
	case TREE_LOOKUP:                                                          \
		return prefix##lookup(tree, key, &(r)->old);                       \
	case TREE_FLOOR:                                                           \
		return prefix##floor(tree, key, pairs);                            \
	case TREE_CEIL:                                                            \
		return prefix##ceil(tree, key, pairs);                             \
	case TREE_MIN:                                                             \
		return prefix##min(tree, pairs);                                   \
	case TREE_MAX:                                                             \
		return prefix##max(tree, pairs);                                   \
	case TREE_POP_MIN:                                                         \
		return prefix##pop_min(tree, pairs);                               \
	case TREE_POP_MAX:                                                         \
		return prefix##pop_max(tree, pairs);                               \
	case TREE_POP_BELOW:                                                       \
		return prefix##pop_below(tree, key, pairs, room);                  \
	case TREE_RANGE:                                                           \
		return prefix##range(tree, key, last, pairs, room);                \
	default:                                                                   \
		return prefix##count(tree);                                        \
	}

#endif /* KARENA_TEST_TREE_REQUEST_H */
