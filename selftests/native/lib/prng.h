/* SPDX-License-Identifier: GPL-2.0 */
/* A small seeded generator (SplitMix64). Any seed will do: struct prng rng = { seed }; */
#ifndef KARENA_TEST_PRNG_H
#define KARENA_TEST_PRNG_H

#include "core/env.h"

struct prng {
	u64 state;
};

static inline u64 prng_next(struct prng *rng)
{
	u64 x = rng->state += 0x9e3779b97f4a7c15;

	x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
	x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
	return x ^ (x >> 31);
}

/* A number from 0 to @bound - 1. */
static inline u64 prng_below(struct prng *rng, u64 bound)
{
	return ((__uint128_t)prng_next(rng) * bound) >> 64;
}

#endif /* KARENA_TEST_PRNG_H */
