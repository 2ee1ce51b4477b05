/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* XXH64, from the kernel or from libxxhash. Both sides of a heap must get the same value. */
#ifndef KARENA_CORE_ENV_HASH_H
#define KARENA_CORE_ENV_HASH_H

#ifdef __KERNEL__

#include <linux/xxhash.h>

struct env_hash {
	struct xxh64_state xxh;
};

#define env_hash(bytes, len, seed) xxh64(bytes, len, seed)
#define env_hash_begin(state, seed) xxh64_reset(&(state)->xxh, seed)
#define env_hash_add(state, bytes, len) xxh64_update(&(state)->xxh, bytes, len)
#define env_hash_end(state) xxh64_digest(&(state)->xxh)

#else

#define XXH_INLINE_ALL
#define XXH_NO_XXH3
#include <xxhash.h>

struct env_hash {
	XXH64_state_t xxh;
};

#define env_hash(bytes, len, seed) XXH64(bytes, len, seed)
#define env_hash_begin(state, seed) XXH64_reset(&(state)->xxh, seed)
#define env_hash_add(state, bytes, len) XXH64_update(&(state)->xxh, bytes, len)
#define env_hash_end(state) XXH64_digest(&(state)->xxh)

#endif

#endif /* KARENA_CORE_ENV_HASH_H */
