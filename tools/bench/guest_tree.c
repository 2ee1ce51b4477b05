// SPDX-License-Identifier: GPL-2.0
/* Trees from BPF, beside the kernel's LPM trie and hash map. */
#include <bpf/bpf.h>

#include "guest.h"

#define PROVIDERS 200

/* Each provider has a /32 in one of the registries' blocks, and uses its first sixteenth. */
static __u64 network_of(__u64 provider, __u64 n)
{
	static const __u64 blocks[] = { 0x2001, 0x2400, 0x2600, 0x2800, 0x2a00, 0x2a02, 0x2c0f };

	return blocks[provider % 7] << 48 | scramble(provider + 1) % (1 << 14) << 32 |
	       scramble(~n) % (1 << 28);
}

static struct prefix6 *set_address(__u64 i, __u64 network)
{
	__u64 address[2] = { htobe64(network), scramble(i) };
	struct prefix6 *key = &bpf->bss->addresses[i];

	key->bits = 128;
	memcpy(key->address, address, sizeof(address));
	return key;
}

static void compare_floors(const char *name)
{
	__u64 sum = 0, value;

	for (int i = 0; i < KEYS; i++)
		if (!bpf_map_lookup_elem(bpf_map__fd(bpf->maps.trie6), &bpf->bss->addresses[i],
					 &value))
			sum += value;
	compare_loads(name, LOAD(tree_floor6, .count = KEYS, .sum = sum),
		      LOAD(trie_lookup6, .count = KEYS, .sum = sum));
}

static void bench_ipv6_ranges(struct karena_heap *heap)
{
	struct karena_tree128 *tree = karena_tree128__open(heap, "ranges", NULL);

	check(tree);
	for (__u64 n = 1, i = 0; i < KEYS; n++) {
		__u32 bits = 48 + n % 3 * 8;
		__u64 network = network_of(pick(n, PROVIDERS), n), size = 1ULL << (64 - bits);
		struct karena_key128 first = { network & -size }, after = { first.high + size };
		struct karena_pair128 last;
		struct prefix6 prefix;

		/* No two overlap. */
		if (!karena_tree128__floor(tree, &after, &last) &&
		    (last.value || last.key.high >= first.high))
			continue;
		check(!karena_tree128__insert(tree, &first, n) &&
		      !karena_tree128__insert(tree, &after, 0));
		prefix = *set_address(i++, network);
		prefix.bits = bits;
		check(!bpf_map_update_elem(bpf_map__fd(bpf->maps.trie6), &prefix, &n, BPF_NOEXIST));
	}
	bpf->bss->tree = karena_tree128__handle(tree);
	compare_floors("tree-ipv6-hit");
	for (__u64 i = 0; i < KEYS; i++)
		set_address(i, network_of(PROVIDERS + pick(i, 25 * PROVIDERS), i));
	compare_floors("tree-ipv6-miss");
}

/* The tree has all keys, whose values add up to @sum. */
static void bench_beside_hash(struct karena_heap *heap, __u64 sum)
{
	struct karena_tree *tree = karena_tree__open_v2(heap, "tree", NULL);
	struct karena_tree *blocks = karena_tree__open_v2(heap, "blocks", NULL);

	for (int i = 0; i < KEYS; i++) {
		__u64 key = bpf->bss->keys[i].address, value;
		void *block = karena_heap__alloc(heap, sizeof(value));

		check(block &&
		      !karena_tree__insert(blocks, key, karena_heap__address(heap, block)));
		check(!karena_tree__lookup(tree, key, &value) &&
		      !bpf_map_update_elem(bpf_map__fd(bpf->maps.hash), &key, &value, BPF_NOEXIST));
	}
	compare_loads("tree-hash-lookup", LOAD(tree_lookup, .count = KEYS, .sum = sum),
		      LOAD(hash_lookup, .count = KEYS, .sum = sum));
	compare_loads("tree-hash-add", LOAD(tree_add, .count = KEYS, .sum = KEYS),
		      LOAD(hash_add, .count = KEYS, .sum = KEYS));
	compare_loads("tree-hash-update", LOAD(tree_update, .count = KEYS, .sum = KEYS),
		      LOAD(hash_update, .count = KEYS, .sum = KEYS));
	bpf->bss->heap = karena_heap__handle(heap);
	bpf->bss->tree = karena_tree__handle(blocks);
	compare_loads("tree-hash-block-add", LOAD(block_add, .count = KEYS, .sum = KEYS),
		      LOAD(hash_add, .count = KEYS, .sum = KEYS));
}

void bench_trees(struct karena_heap *heap)
{
	KARENA_OPTS(karena_structure_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_CLASSIC);
	struct karena_tree *classic = karena_tree__open(heap, "classic", &opts);
	struct karena_tree *tree = karena_tree__open_v2(heap, "tree", NULL);
	__u64 sum = 0;

	for (__u64 n = 1, i = 0; i < KEYS; n++) {
		struct prefix *key = &bpf->bss->keys[i];

		*key = (struct prefix){ 32, scramble(n) };
		if (karena_tree__insert(tree, key->address, n))
			continue;
		check(!karena_tree__insert(classic, key->address, n));
		check(!bpf_map_update_elem(bpf_map__fd(bpf->maps.trie), key, &n, BPF_NOEXIST));
		sum += n;
		i++;
	}
	bpf->bss->tree = karena_tree__handle(tree);
	compare_loads("tree-lookup", LOAD(tree_lookup, .count = KEYS, .sum = sum),
		      LOAD(trie_lookup, .count = KEYS, .sum = sum));
	bpf->bss->classic = karena_tree__handle(classic);
	compare_loads("tree-classic-lookup", LOAD(tree_lookup, .count = KEYS, .sum = sum),
		      LOAD(classic_lookup, .count = KEYS, .sum = sum));
	bench_beside_hash(heap, sum);
	bench_ipv6_ranges(heap);
}
