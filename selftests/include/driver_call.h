/* SPDX-License-Identifier: GPL-2.0 */
/* One call on a heap's structure, which a test can have made by BPF or by the library. */
#ifndef KARENA_TEST_DRIVER_CALL_H
#define KARENA_TEST_DRIVER_CALL_H

#include <karena/heap_abi.h>

/* Tasks that call at once each need a buffer of their own. */
#define DRIVER_LANES 8
#define DRIVER_BUFFER (KARENA_ALLOC_MAX + 16)

enum driver_op {
	DRV_PUSH,
	DRV_PUSH_BYTES,
	DRV_POP, /* only by BPF: up to len bytes, into the buffer */
	DRV_LENGTH,

	DRV_INSERT,
	DRV_UPDATE,
	DRV_DELETE,
	DRV_LOOKUP,
	DRV_FLOOR,
	DRV_CEIL,
	DRV_MIN,
	DRV_MAX,
	DRV_POP_MIN,
	DRV_POP_MAX,
	DRV_RANGE, /* from key to value, into len bytes of the buffer */
	DRV_COUNT,
	DRV_MIX, /* an insert or a delete, at random, of a key below len; value is the seed */

	DRV_INTERN, /* len bytes of the buffer; the id is the key */
	DRV_INTERN_KEY, /* the key's own bytes; the id is the value */
	DRV_INTERNV, /* the same as DRV_INTERN, cut at value */
	DRV_FIND,
	DRV_READ,
	DRV_RESOLVE,
	DRV_RESET,

	DRV_STATS,
	DRV_RESET_STATS,
	DRV_VERIFY,

	DRV_ALLOC,
	DRV_FREE,
	DRV_RETIRE,
	DRV_POLL,
	DRV_EPOCH,
	DRV_PENDING,
	DRV_STALL,
	DRV_HEAP_STATS,

	/* On the channel that handle names, and only by BPF: len bytes that begin with the key. */
	DRV_PUBLISH,
	DRV_RESERVE, /* and commit value bytes; or discard, if value is -1 */
};

struct call {
	__u32 op;
	__u32 lane;
	__u64 key; /* in and out */
	__u64 value; /* in and out */
	__u32 len; /* or flags */
	__u32 count; /* how often, with the key going up by step; 0 is once */
	__u64 step;
	__u64 handle; /* 0 for the rig's own structure of the right kind */
	__s64 ret; /* of the last */
	__s64 sum; /* of 1 for each success; for DRV_MIX, keys added less keys removed */
	__u64 firsts; /* how many returned 1 */
};

static inline __attribute__((always_inline)) __u64 next_random(__u64 *state)
{
	*state = *state * 6364136223846793005ULL + 1442695040888963407ULL;
	return *state >> 33;
}

static inline __attribute__((always_inline)) void tally(struct call *call, __s64 ret)
{
	call->ret = ret;
	call->firsts += ret == 1;
	if (call->op != DRV_MIX)
		call->sum += ret >= 0;
	else if (!ret)
		call->sum += call->key & 1 ? 1 : -1;
	call->key += call->step;
}

#endif /* KARENA_TEST_DRIVER_CALL_H */
