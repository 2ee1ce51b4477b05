// SPDX-License-Identifier: GPL-2.0
/*
 * The tree, beside libcds's EllenBinTreeMap. The peer of the targets uses hazard pointers,
 * which like our reclamation bound what a stopped reader holds. Its RCU form does not, and
 * is faster; it has rows of its own.
 */
// clang-format off
#include <cds/init.h>
#include <cds/urcu/general_buffered.h>
#include <cds/container/ellen_bintree_map_hp.h>
#include <cds/container/ellen_bintree_map_rcu.h>
// clang-format on
#include <malloc.h>

#include "native.h"

#define KEYS 100000
#define OPERATIONS 300000

struct Ours {
	karena_heap *heap;
	karena_tree *tree;

	explicit Ours(size_t keys) : heap(heap_new((keys / 512 + 64) * 65536))
	{
		check((tree = karena_tree__open(heap, "tree", nullptr)));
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
	compare_with<Ours, false>("scale/tree-lookup-10x", 10 * KEYS);
	compare_with<Ours, true>("scale/tree-update-10x", 10 * KEYS);
	if (wanted("scale/tree-memory-10x"))
		emit("scale/tree-memory-10x", "bytes/key", bytes_per_key(10 * KEYS),
		     bytes_per_key(KEYS));
}
