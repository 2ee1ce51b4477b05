// SPDX-License-Identifier: GPL-2.0
/*
 * The tree, beside libcds's EllenBinTreeMap. The peer of the targets uses hazard pointers,
 * which like our reclamation bound what a stopped reader holds. Its RCU form does not, and
 * is faster; it has rows of its own. Queries are also set beside Abseil's B-tree, which
 * allows no writer meanwhile, and changes beside our own classic form.
 */
// clang-format off
#include <cds/init.h>
#include <cds/urcu/general_buffered.h>
#include <cds/container/ellen_bintree_map_hp.h>
#include <cds/container/ellen_bintree_map_rcu.h>
// clang-format on
#include <absl/container/btree_map.h>
#include <malloc.h>

#include <vector>

#include "churn.h"
#include "native.h"

#define KEYS 100000
#define OPERATIONS 300000
#define RANGE 100
/* What a key may take, for the rows that have no peer. */
#define BUDGET_BYTES 32
#define CLASSIC_BYTES 64

struct Ours {
	karena_heap *heap;
	karena_tree *tree;

	explicit Ours(size_t keys, __u32 flags = 0) : heap(heap_new((keys / 512 + 64) * 65536))
	{
		KARENA_OPTS(karena_structure_opts, opts, .flags = KARENA_F_CREATE | flags);

		check((tree = karena_tree__open(heap, "tree", &opts)));
	}
	bool insert(uint64_t key)
	{
		return !karena_tree__insert(tree, key, ~key);
	}
	bool erase(uint64_t key)
	{
		return !karena_tree__delete(tree, key, nullptr);
	}
	bool holds(uint64_t key)
	{
		__u64 value;

		return !karena_tree__lookup(tree, key, &value) && value == ~key;
	}
	int range(uint64_t first, karena_pair *pairs)
	{
		return karena_tree__range(tree, first, UINT64_MAX, pairs, RANGE);
	}
};

struct Classic : Ours {
	explicit Classic(size_t keys) : Ours(keys, KARENA_F_CLASSIC)
	{
	}
};

struct BTree {
	absl::btree_map<uint64_t, uint64_t> map;

	explicit BTree(size_t keys)
	{
	}
	bool insert(uint64_t key)
	{
		return map.emplace(key, ~key).second;
	}
	bool erase(uint64_t key)
	{
		return map.erase(key);
	}
	bool holds(uint64_t key)
	{
		auto found = map.find(key);

		return found != map.end() && found->second == ~key;
	}
	int range(uint64_t first, karena_pair *pairs)
	{
		auto at = map.lower_bound(first), end = map.end();
		int count = 0;

		for (; at != end && count < RANGE; ++at)
			pairs[count++] = { at->first, at->second };
		return count;
	}
};

struct Traits : cds::container::ellen_bintree::traits {
	using less = std::less<uint64_t>;
};

template <class Reclaimer> struct Peer {
	using Map = cds::container::EllenBinTreeMap<Reclaimer, uint64_t, uint64_t, Traits>;
	Map map;

	explicit Peer(size_t keys)
	{
	}
	bool insert(uint64_t key)
	{
		return map.emplace(key, ~key);
	}
	bool erase(uint64_t key)
	{
		return map.erase(key);
	}
	bool holds(uint64_t key)
	{
		uint64_t value = 0;
		auto read = [&value](typename Map::value_type &item) { value = item.second; };

		return map.find(key, read) && value == ~key;
	}
};

using Rcu = cds::urcu::gc<cds::urcu::general_buffered<>>;

/* A tree of @keys random keys, and rounds of two threads' work on it. */
template <class Tree> struct Load {
	Tree tree;
	uint32_t keys;
	uint64_t seed;
	long added[2];

	explicit Load(uint32_t count) : tree(count), keys(count), seed(0), added()
	{
		for (uint64_t i = 0; i < keys; i++)
			check(tree.insert(scramble(i)));
	}

	/* Updates choose among twice the keys, so that the size stays as it is. */
	template <bool update> static void work(void *arg, unsigned int index)
	{
		Load *load = (Load *)arg;
		uint64_t n = load->seed + index * OPERATIONS;
		long added = 0;

		cds::threading::Manager::attachThread();
		for (int i = 0; i < OPERATIONS; i++, n++) {
			uint64_t key = scramble(pick(n, load->keys << update));

			if (update)
				added += n & 1 ? load->tree.insert(key) : -load->tree.erase(key);
			else
				check(load->tree.holds(key));
		}
		load->added[index] += added;
		cds::threading::Manager::detachThread();
	}

	template <bool update> static double round(void *arg)
	{
		Load *load = (Load *)arg;
		double spent = in_parallel(2, work<update>, load);
		long present = 0;

		load->seed += 2 * OPERATIONS;
		for (uint64_t i = 0; update && i < 2 * load->keys; i++)
			present += load->tree.holds(scramble(i));
		check(!update || present == load->keys + load->added[0] + load->added[1]);
		return spent / (2 * OPERATIONS);
	}
};

template <class Tree, bool update> static side side_of(const char *name, uint32_t keys)
{
	return { Load<Tree>::template round<update>,
		 wanted(name) ? new Load<Tree>(keys) : nullptr };
}

template <class Other, bool update> static void compare_with(const char *name, uint32_t our_keys)
{
	compare(name, "ns", ROUNDS, side_of<Ours, update>(name, our_keys),
		side_of<Other, update>(name, KEYS));
}

template <class Tree> static void read_ranges(void *arg, unsigned int index)
{
	Load<Tree> *load = (Load<Tree> *)arg;
	uint64_t n = load->seed + index * OPERATIONS;
	karena_pair pairs[RANGE];

	for (int i = 0; i < OPERATIONS / 10; i++, n++) {
		uint64_t first = scramble(pick(n, load->keys));
		int count = load->tree.range(first, pairs);
		const karena_pair *any = &pairs[pick(n, count)];

		check(count > 0 && pairs->key == first && any->key >= first &&
		      any->value == ~any->key);
		check(count == RANGE || first > UINT64_MAX / 100 * 99);
	}
}

template <class Tree> static double range_round(void *arg)
{
	((Load<Tree> *)arg)->seed += 2 * OPERATIONS;
	return in_parallel(2, read_ranges<Tree>, arg) / (2 * OPERATIONS / 10);
}

static void compare_with_btree(const char *lookup, const char *range, uint32_t keys)
{
	if (!wanted(lookup) && !wanted(range))
		return;
	Load<Ours> ours(keys);
	Load<BTree> peer(keys);

	compare(lookup, "ns", ROUNDS, { Load<Ours>::round<false>, &ours },
		{ Load<BTree>::round<false>, &peer });
	compare(range, "ns", ROUNDS, { range_round<Ours>, &ours }, { range_round<BTree>, &peer });
}

template <class Tree> static void look_among_rising(void *tree, unsigned int index)
{
	static uint64_t seeds[2] = { 0, 1ULL << 40 };
	uint64_t n = seeds[index];

	for (int i = 0; i < OPERATIONS; i++, n++)
		check(((Tree *)tree)->holds(pick(n, 10 * KEYS)));
	seeds[index] = n;
}

template <class Tree> static side rising_side(void)
{
	Tree *tree = new Tree(10 * KEYS);

	for (uint64_t i = 0; i < 10 * KEYS; i++)
		check(tree->insert(i));
	return { [](void *arg) {
			return in_parallel(2, look_among_rising<Tree>, arg) / (2 * OPERATIONS);
		},
		 tree };
}

template <bool rising> static double fill_round(void *arg)
{
	Ours *ours = (Ours *)arg;
	double start = now_ns(), spent;

	for (uint64_t i = 0; i < 10 * KEYS; i++)
		check(ours->insert(rising ? i : scramble(i)));
	spent = now_ns() - start;
	for (uint64_t i = 0; i < 10 * KEYS; i++)
		check(ours->erase(rising ? i : scramble(i)));
	return spent / (10 * KEYS);
}

static double bytes_per_key(uint32_t keys)
{
	return heap_bytes_in_use(Load<Ours>(keys).tree.heap) / keys;
}

static double bytes_per_rising_key(void)
{
	Ours ours(KEYS);

	for (uint64_t i = 0; i < KEYS; i++)
		check(ours.insert(i));
	return heap_bytes_in_use(ours.heap) / KEYS;
}

static void report_churn(const char *name, churn_keys pattern, churn_lives lives)
{
	if (!wanted(name))
		return;
	churn state = { pattern, lives, KEYS / 5 };
	std::vector<uint64_t> keys(state.live);
	Ours ours(KEYS);

	for (; state.made < 200 * state.live; state.made++) {
		uint64_t &key = keys[churn_place(&state)];

		check(state.made < state.live || ours.erase(key));
		check(ours.insert(key = churn_key(&state)));
	}
	emit(name, "bytes/key", heap_bytes_in_use(ours.heap) / state.live, CLASSIC_BYTES);
}

static double peer_bytes_per_key(void)
{
	size_t before = mallinfo2().uordblks;
	Load<Peer<cds::gc::HP>> load(KEYS);

	return (double)(mallinfo2().uordblks - before) / KEYS;
}

void bench_tree(void)
{
	cds::Initialize();
	new cds::gc::HP(Peer<cds::gc::HP>::Map::c_nHazardPtrCount + 1);
	new Rcu();
	cds::threading::Manager::attachThread();

	compare_with<Peer<cds::gc::HP>, false>("native/tree-lookup", KEYS);
	compare_with<Peer<cds::gc::HP>, true>("native/tree-update", KEYS);
	compare_with<Peer<Rcu>, false>("native/tree-rcu-lookup", KEYS);
	compare_with<Peer<Rcu>, true>("native/tree-rcu-update", KEYS);
	if (wanted("native/tree-ascending"))
		compare("native/tree-ascending", "ns", 3, { fill_round<true>, new Ours(10 * KEYS) },
			{ fill_round<false>, new Ours(10 * KEYS) });
	if (wanted("native/tree-memory"))
		emit("native/tree-memory", "bytes/key", bytes_per_key(KEYS), peer_bytes_per_key());
	compare_with_btree("native/tree-btree-lookup", "native/tree-btree-range", KEYS);
	compare_with_btree("native/tree-btree-lookup-1m", "native/tree-btree-range-1m", 10 * KEYS);
	if (wanted("native/tree-btree-rising-1m"))
		compare("native/tree-btree-rising-1m", "ns", ROUNDS, rising_side<Ours>(),
			rising_side<BTree>());
	compare_with<Classic, true>("native/tree-classic-update", KEYS);
	if (wanted("native/tree-classic-ascending"))
		compare("native/tree-classic-ascending", "ns", 3,
			{ fill_round<true>, new Ours(10 * KEYS) },
			{ fill_round<true>, new Classic(10 * KEYS) });
	if (wanted("native/tree-bytes-random"))
		emit("native/tree-bytes-random", "bytes/key", bytes_per_key(KEYS), BUDGET_BYTES);
	if (wanted("native/tree-bytes-rising"))
		emit("native/tree-bytes-rising", "bytes/key", bytes_per_rising_key(), BUDGET_BYTES);
	report_churn("native/tree-bytes-churn", CHURN_RISING, CHURN_ANY);
	report_churn("native/tree-bytes-few-long", CHURN_RISING, CHURN_FEW_LONG);
	compare_with<Ours, false>("scale/tree-lookup-10x", 10 * KEYS);
	compare_with<Ours, true>("scale/tree-update-10x", 10 * KEYS);
	if (wanted("scale/tree-memory-10x"))
		emit("scale/tree-memory-10x", "bytes/key", bytes_per_key(10 * KEYS),
		     bytes_per_key(KEYS));
}
