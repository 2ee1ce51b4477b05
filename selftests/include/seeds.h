/* SPDX-License-Identifier: GPL-2.0 */
/* KARENA_SEED picks another run of a random test, and KARENA_SEED_SCALE makes it longer. */
#ifndef KARENA_TEST_SEEDS_H
#define KARENA_TEST_SEEDS_H

#include <stdio.h>
#include <stdlib.h>

static inline unsigned long chosen_seed(void)
{
	unsigned long seed = strtoul(getenv("KARENA_SEED") ?: "1", NULL, 0);

	printf("# KARENA_SEED=%lu\n", seed);
	return seed;
}

static inline int scaled(int count)
{
	return count * atoi(getenv("KARENA_SEED_SCALE") ?: "1");
}

#endif /* KARENA_TEST_SEEDS_H */
