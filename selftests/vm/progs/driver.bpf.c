// SPDX-License-Identifier: GPL-2.0
/* Makes any call on a heap from BPF, and has the hooks that the heap's tests attach. */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>

#include "../../include/driver_call.h"

char LICENSE[] SEC("license") = "GPL";

KARENA_HEAP(1 << 20);

__u64 heap, queue, tree;
__u8 buffers[DRIVER_LANES][DRIVER_BUFFER] __attribute__((aligned(8)));

static __always_inline __s64 resolve(const struct call *c, __u8 *buffer)
{
	struct bpf_karena_guard *guard = bpf_karena_epoch_enter(heap);
	__u64 address = 0;
	int len, i;

	if (!guard)
		return -1000;
	len = bpf_karena_intern_resolve(guard, c->handle, c->key, &address);
	bpf_for(i, 0, len)
		if ((__u32)i < DRIVER_BUFFER)
			buffer[i] = ((__u8 __arena *)karena_pointer(address))[i];
	bpf_karena_epoch_exit(guard);
	return len;
}

static __always_inline __s64 intern_pieces(struct call *c, __u8 *buffer, __u32 len)
{
	struct karena_pieces pieces = { 3, { 0, 0, c->value }, { c->value, 0, len - c->value } };

	return bpf_karena_internv(c->handle, buffer, len, &pieces, &c->key);
}

static __always_inline __s64 mix(struct call *c)
{
	c->key = next_random(&c->value);
	return c->key & 1 ? bpf_karena_tree_insert(c->handle, c->key / 2 % c->len, 1) :
			    bpf_karena_tree_delete(c->handle, c->key / 2 % c->len, NULL);
}

static __always_inline __s64 reserve(const struct call *c)
{
	struct karena_reservation *room = bpf_karena_channel_reserve(c->handle, c->len);
	__u64 *first;

	if (!room)
		return -1000;
	first = (__u64 *)bpf_karena_channel_data(room, sizeof(*first));
	if (first)
		*first = c->key;
	if (c->value != -1ULL)
		return bpf_karena_channel_commit(room, c->value);
	bpf_karena_channel_discard(room);
	return 0;
}

/* Global, so that the verifier checks it once and not for each turn of the loop. */
__noinline __s64 call_once(struct call *c)
{
	struct karena_pair *pair;
	__u64 h, len;
	__u8 *buffer;

	if (!c)
		return -1000;
	pair = (struct karena_pair *)&c->key;
	buffer = buffers[c->lane % DRIVER_LANES];
	h = c->handle;
	len = c->len;
	if (c->op == DRV_MIX)
		return mix(c);
	if (c->op == DRV_ALLOC)
		return bpf_karena_heap_alloc(h, len);
	if (c->op == DRV_RESERVE)
		return reserve(c);
	if (len > DRIVER_BUFFER)
		return -1000;

	switch (c->op) {
	case DRV_PUSH:
		return bpf_karena_queue_push(h, c->key, c->value);
	case DRV_PUSH_BYTES:
		return bpf_karena_queue_push_bytes(h, buffer, len);
	case DRV_POP:
		return bpf_karena_queue_pop_bytes(h, buffer, len);
	case DRV_LENGTH:
		return bpf_karena_queue_length(h);
	case DRV_INSERT:
		return bpf_karena_tree_insert(h, c->key, c->value);
	case DRV_UPDATE:
		return bpf_karena_tree_update(h, c->key, c->value, len);
	case DRV_DELETE:
		return bpf_karena_tree_delete(h, c->key, &c->value);
	case DRV_LOOKUP:
		return bpf_karena_tree_lookup(h, c->key, &c->value);
	case DRV_FLOOR:
		return bpf_karena_tree_floor(h, c->key, pair);
	case DRV_CEIL:
		return bpf_karena_tree_ceil(h, c->key, pair);
	case DRV_MIN:
		return bpf_karena_tree_min(h, pair);
	case DRV_MAX:
		return bpf_karena_tree_max(h, pair);
	case DRV_POP_MIN:
		return bpf_karena_tree_pop_min(h, pair);
	case DRV_POP_MAX:
		return bpf_karena_tree_pop_max(h, pair);
	case DRV_RANGE:
		return bpf_karena_tree_range(h, c->key, c->value, buffer, len);
	case DRV_COUNT:
		return bpf_karena_tree_count(h);
	case DRV_INTERN:
		return bpf_karena_intern(h, buffer, len, &c->key);
	case DRV_INTERN_KEY:
		return bpf_karena_intern(h, &c->key, sizeof(c->key), &c->value);
	case DRV_INTERNV:
		return intern_pieces(c, buffer, len);
	case DRV_FIND:
		return bpf_karena_intern_find(h, buffer, len, &c->key);
	case DRV_READ:
		return bpf_karena_intern_read(h, c->key, buffer, len);
	case DRV_RESOLVE:
		return resolve(c, buffer);
	case DRV_RESET:
		return bpf_karena_intern_reset(h);
	case DRV_STATS:
		return bpf_karena_structure_stats(h, buffer, len);
	case DRV_RESET_STATS:
		return bpf_karena_structure_reset_stats(h);
	case DRV_VERIFY:
		return bpf_karena_structure_verify(h);
	case DRV_FREE:
		return bpf_karena_heap_free(h, c->key);
	case DRV_RETIRE:
		return bpf_karena_epoch_retire(h, c->key);
	case DRV_POLL:
		return bpf_karena_epoch_poll(h);
	case DRV_EPOCH:
		return bpf_karena_epoch_current(h);
	case DRV_PENDING:
		return bpf_karena_epoch_pending(h);
	case DRV_STALL:
		return bpf_karena_epoch_stall(h, c->key, (struct karena_stall *)buffer);
	case DRV_HEAP_STATS:
		return bpf_karena_heap_stats(h, buffer, len);
	case DRV_PUBLISH:
		*(__u64 *)buffer = c->key;
		return bpf_karena_channel_publish(h, buffer, len);
	}
	return -1000;
}

static long call_again(__u32 index, struct call *call)
{
	tally(call, call_once(call));
	return 0;
}

SEC("syscall")
int run_call(struct call *ctx)
{
	struct call call = *ctx;

	bpf_loop(call.count ?: 1, call_again, &call, 0);
	*ctx = call;
	return 0;
}

/* Pushes (pid, time) for each regular file that is made. */
SEC("lsm/inode_create")
int BPF_PROG(on_create)
{
	bpf_karena_queue_push(queue, bpf_get_current_pid_tgid() >> 32, bpf_ktime_get_ns());
	return 0;
}

/* Refuses ioctl 0x4b4b if its argument is in one of the tree's ranges. */
SEC("lsm/file_ioctl")
int BPF_PROG(on_ioctl, struct file *file, unsigned int cmd, unsigned long arg)
{
	struct karena_pair range;

	if (cmd == 0x4b4b && !bpf_karena_tree_floor(tree, arg, &range) && arg <= range.value)
		return -1;
	return 0;
}
