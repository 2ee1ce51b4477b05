/* SPDX-License-Identifier: GPL-2.0 */
/* Keys that come and go as an agent's do: each new one takes the place of one that is live. */
#ifndef KARENA_TEST_CHURN_H
#define KARENA_TEST_CHURN_H

#include <karena/heap_abi.h>

enum churn_keys {
	CHURN_RISING,
	CHURN_FALLING,
	CHURN_RANDOM,
	CHURN_TIMES, /* rising by uneven steps */
	CHURN_CLUSTERS, /* rising in each of a few places */
	CHURN_PATTERNS
};

enum churn_lives {
	CHURN_EQUAL,
	CHURN_ANY,
	CHURN_FEW_LONG, /* one in a hundred lives a hundred times as long */
	CHURN_PHASES, /* equal and any by turns */
	CHURN_LIFETIMES
};

struct churn {
	enum churn_keys keys;
	enum churn_lives lives;
	__u32 live; /* how many keys at once, each in a place of its own; at least 2 */
	__u64 seed;
	__u64 made;
};

/* One to one. */
static inline __u64 churn_mix(__u64 n)
{
	n = (n ^ n >> 31) * 0x9e3779b97f4a7c15ULL;
	n = (n ^ n >> 29) * 0xd6e8feb86659fd93ULL;
	return n ^ n >> 32;
}

static inline __u64 churn_key(const struct churn *churn)
{
	__u64 n = churn->made, chance = churn_mix(churn->seed << 32 ^ n);

	switch (churn->keys) {
	case CHURN_RISING:
		return n;
	case CHURN_FALLING:
		return ~n;
	case CHURN_RANDOM:
		return chance;
	case CHURN_TIMES:
		return n * 1000 + chance % 1000;
	default:
		return (chance % 37) << 40 | n;
	}
}

/* Where the next key goes. Once all places are taken, the key that was there has to leave. */
static inline __u32 churn_place(const struct churn *churn)
{
	__u64 n = churn->made, chance = churn_mix(~(churn->seed << 32 ^ n));
	__u32 half = churn->live / 2;

	if (n < churn->live || churn->lives == CHURN_EQUAL ||
	    (churn->lives == CHURN_PHASES && n / churn->live / 2 % 2))
		return n % churn->live;
	if (churn->lives != CHURN_FEW_LONG)
		return chance % churn->live;
	return (chance >> 32) % half + (chance % 100 ? half : 0);
}

#endif /* KARENA_TEST_CHURN_H */
