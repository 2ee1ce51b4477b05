// SPDX-License-Identifier: GPL-2.0
/* Each program times a burst of one operation, ours or a peer's. */
#include "vmlinux.h"
#include <bpf/bpf_endian.h>
#include <karena.bpf.h>

#include "cases.h"

char LICENSE[] SEC("license") = "GPL";

KARENA_HEAP(32 << 20);

struct ring {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 19);
} ring0 SEC(".maps"), ring1 SEC(".maps"), ring2 SEC(".maps"), ring3 SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, KEYS);
	__type(key, struct prefix);
	__type(value, __u64);
} trie SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, KEYS);
	__type(key, struct prefix6);
	__type(value, __u64);
} trie6 SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, PATHS);
	__type(key, char[256]);
	__type(value, __u64);
} path_ids SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, KEYS);
	__type(key, __u64);
	__type(value, __u64);
} hash SEC(".maps");

__u64 heap, channel, queue, tree, classic, store;
struct burst bursts[MAX_PRODUCERS];
struct prefix keys[KEYS];
struct prefix6 addresses[KEYS];
struct padded_path paths[PATHS];

/* Not syscall programs, which may sleep and so cannot use a trie. */
#define BURST(name)                                                                 \
	static __always_inline __u64 name##_once(__u64 n, __u64 flags);             \
	SEC("raw_tp")                                                               \
	int name(__u64 *producer)                                                   \
	{                                                                           \
		struct burst *burst = &bursts[*producer % MAX_PRODUCERS];           \
		__u64 first = burst->first, flags = burst->flags, sum = burst->sum; \
		__u64 start = bpf_ktime_get_ns();                                   \
		int i;                                                              \
		bpf_for(i, 0, burst->count)                                         \
			sum += name##_once(first + i, flags);                       \
		burst->ns = bpf_ktime_get_ns() - start;                             \
		burst->sum = sum;                                                   \
		return 0;                                                           \
	}                                                                           \
	static __always_inline __u64 name##_once(__u64 n, __u64 flags)

static __always_inline void fill(__u64 *words, int count, __u64 n)
{
#pragma unroll
	for (int i = 0; i < count; i++)
		words[i] = n;
}

static __always_inline void to_ring(void *ring, int words, __u64 n, __u64 flags)
{
	__u64 *room = bpf_ringbuf_reserve(ring, 8 * words, 0);

	if (room) {
		fill(room, words, n);
		bpf_ringbuf_submit(room, flags);
	}
}

BURST(empty)
{
	return 0;
}

BURST(publish)
{
	__u64 message[8];

	fill(message, 8, n);
	bpf_karena_channel_publish(channel, message, sizeof(message));
	return 0;
}

BURST(reserve)
{
	struct karena_reservation *reservation = bpf_karena_channel_reserve(channel, 64);
	__u64 *room;

	if (!reservation)
		return 0;
	room = (__u64 *)bpf_karena_channel_data(reservation, 64);
	if (room)
		fill(room, 8, n);
	bpf_karena_channel_commit(reservation, 64);
	return 0;
}

BURST(one_ring)
{
	to_ring(&ring0, 8, n, flags);
	return 0;
}

BURST(four_rings)
{
	to_ring(&ring0, 8, n, flags);
	to_ring(&ring1, 8, n, flags);
	to_ring(&ring2, 8, n, flags);
	to_ring(&ring3, 8, n, flags);
	return 0;
}

BURST(push)
{
	bpf_karena_queue_push(queue, n, n);
	return 0;
}

BURST(small_ring)
{
	to_ring(&ring0, 2, n, flags);
	return 0;
}

BURST(tree_lookup)
{
	__u64 value = 0;

	if (n < KEYS)
		bpf_karena_tree_lookup(tree, keys[n].address, &value);
	return value;
}

BURST(classic_lookup)
{
	__u64 value = 0;

	if (n < KEYS)
		bpf_karena_tree_lookup(classic, keys[n].address, &value);
	return value;
}

BURST(trie_lookup)
{
	__u64 *value = n < KEYS ? bpf_map_lookup_elem(&trie, &keys[n]) : NULL;

	return value ? *value : 0;
}

BURST(hash_lookup)
{
	__u64 key = n < KEYS ? keys[n].address : 0, *value = bpf_map_lookup_elem(&hash, &key);

	return value ? *value : 0;
}

BURST(tree_add)
{
	return n < KEYS && !bpf_karena_tree_add(tree, keys[n].address, 1, NULL);
}

BURST(block_add)
{
	struct bpf_karena_guard *guard = bpf_karena_epoch_enter(heap);
	__u64 address;
	bool found;

	if (!guard)
		return 0;
	found = n < KEYS && !bpf_karena_tree_lookup(tree, keys[n].address, &address) &&
		!bpf_karena_epoch_protect(guard);
	if (found)
		__sync_fetch_and_add((__u64 __arena *)karena_pointer(address), 1);
	bpf_karena_epoch_exit(guard);
	return found;
}

BURST(hash_add)
{
	__u64 key = n < KEYS ? keys[n].address : 0, *value = bpf_map_lookup_elem(&hash, &key);

	if (value)
		__sync_fetch_and_add(value, 1);
	return !!value;
}

BURST(tree_update)
{
	return n < KEYS && !bpf_karena_tree_update(tree, keys[n].address, n, KARENA_TREE_EXIST);
}

BURST(hash_update)
{
	__u64 key = n < KEYS ? keys[n].address : 0;

	return !bpf_map_update_elem(&hash, &key, &n, BPF_EXIST);
}

/* The tree has each prefix's value at its first address, and 0 just after its last. */
BURST(tree_floor6)
{
	struct karena_key128 key;
	struct karena_pair128 range;

	if (n >= KEYS)
		return 0;
	__builtin_memcpy(&key, addresses[n].address, sizeof(key));
	key.high = bpf_be64_to_cpu(key.high);
	key.low = bpf_be64_to_cpu(key.low);
	return bpf_karena_tree128_floor(tree, &key, &range) ? 0 : range.value;
}

BURST(trie_lookup6)
{
	__u64 *value = n < KEYS ? bpf_map_lookup_elem(&trie6, &addresses[n]) : NULL;

	return value ? *value : 0;
}

BURST(intern_hit)
{
	__u64 id = 0;

	if (n < PATHS)
		bpf_karena_intern(store, paths[n].bytes, paths[n].len & 255, &id);
	return id;
}

BURST(hash_hit)
{
	__u64 *id = n < PATHS ? bpf_map_lookup_elem(&path_ids, paths[n].bytes) : NULL;

	return id ? *id : 0;
}
