// SPDX-License-Identifier: GPL-2.0
#include "heap_rig.h"

#include <karena/heap_layout.h>

#include "heap.skel.h"

void heap_rig_open(struct heap_rig *rig, size_t bytes, bool hooks,
		   const struct karena_heap_opts *opts)
{
	struct karena_heap_opts sized = opts ? *opts : (struct karena_heap_opts){ sizeof(sized) };
	static int serial;

	sized.bytes = sized.bytes ?: bytes;
	sized.flags |= KARENA_F_EXCL;
	snprintf(rig->name, sizeof(rig->name), "rig-%d-%d", getpid(), serial++);
	must((rig->bpf = driver_bpf__open()));
	must((rig->heap = karena_heap__open_for(rig->bpf->obj, rig->name, &sized)));
	bpf_program__set_autoload(rig->bpf->progs.on_create, hooks);
	bpf_program__set_autoload(rig->bpf->progs.on_ioctl, hooks);
	must(!driver_bpf__load(rig->bpf));

	must((rig->queue = karena_queue__open(rig->heap, "queue", NULL)));
	must((rig->tree = karena_tree__open(rig->heap, "tree", NULL)));
	must((rig->store = karena_intern__open(rig->heap, "store", NULL)));
	rig->bpf->bss->heap = karena_heap__handle(rig->heap);
	rig->bpf->bss->queue = karena_queue__handle(rig->queue);
	rig->bpf->bss->tree = karena_tree__handle(rig->tree);
}

void heap_rig_close(struct heap_rig *rig)
{
	karena_heap__close(rig->heap);
	driver_bpf__destroy(rig->bpf);
}

struct bpf_object *loaded_arena(size_t bytes)
{
	struct heap_bpf *bpf = heap_bpf__open();

	must(bpf && !bpf_map__set_max_entries(bpf->maps.own_arena, bytes / getpagesize()));
	must(!heap_bpf__load(bpf));
	return bpf->obj;
}

static __u64 default_handle(const struct heap_rig *rig, enum driver_op op)
{
	if (op <= DRV_LENGTH)
		return karena_queue__handle(rig->queue);
	if (op <= DRV_MIX)
		return karena_tree__handle(rig->tree);
	return op <= DRV_RESET ? karena_intern__handle(rig->store) : karena_heap__handle(rig->heap);
}

static struct karena_structure *structure_of(struct heap_rig *rig, __u64 handle)
{
	struct karena_structure *structure;
	__u32 index = 0;

	do {
		must((structure = karena_heap__structure(rig->heap, index++)));
	} while (karena_structure__info(structure)->handle != handle);
	return structure;
}

static int resolve(struct heap_rig *rig, __u64 id, void *buffer)
{
	struct karena_guard guard;
	const void *bytes;
	int len;

	must(!karena_epoch__enter(rig->heap, &guard));
	len = karena_intern__resolve(rig->store, &guard, id, &bytes);
	if (len > 0)
		memcpy(buffer, bytes, len);
	karena_epoch__exit(&guard);
	return len;
}

static __s64 call_library(struct heap_rig *rig, struct call *c)
{
	struct karena_pair *pair = (struct karena_pair *)&c->key;
	void *buffer = heap_rig_buffer(rig, c->lane), *block;
	struct iovec pieces[] = { { buffer, c->value },
				  {},
				  { buffer + c->value, c->len - c->value } };

	switch (c->op) {
	case DRV_PUSH:
		return karena_queue__push(rig->queue, c->key, c->value);
	case DRV_PUSH_BYTES:
		return karena_queue__push_bytes(rig->queue, buffer, c->len);
	case DRV_LENGTH:
		return karena_queue__length(rig->queue);
	case DRV_INSERT:
		return karena_tree__insert(rig->tree, c->key, c->value);
	case DRV_UPDATE:
		return karena_tree__update(rig->tree, c->key, c->value, c->len);
	case DRV_DELETE:
		return karena_tree__delete(rig->tree, c->key, &c->value);
	case DRV_LOOKUP:
		return karena_tree__lookup(rig->tree, c->key, &c->value);
	case DRV_FLOOR:
		return karena_tree__floor(rig->tree, c->key, pair);
	case DRV_CEIL:
		return karena_tree__ceil(rig->tree, c->key, pair);
	case DRV_MIN:
		return karena_tree__min(rig->tree, pair);
	case DRV_MAX:
		return karena_tree__max(rig->tree, pair);
	case DRV_POP_MIN:
		return karena_tree__pop_min(rig->tree, pair);
	case DRV_POP_MAX:
		return karena_tree__pop_max(rig->tree, pair);
	case DRV_RANGE:
		return karena_tree__range(rig->tree, c->key, c->value, buffer,
					  c->len / sizeof(*pair));
	case DRV_COUNT:
		return karena_tree__count(rig->tree);
	case DRV_MIX:
		c->key = next_random(&c->value);
		return c->key & 1 ? karena_tree__insert(rig->tree, c->key / 2 % c->len, 1) :
				    karena_tree__delete(rig->tree, c->key / 2 % c->len, NULL);
	case DRV_INTERN:
		return karena_intern__intern(rig->store, buffer, c->len, &c->key);
	case DRV_INTERN_KEY:
		return karena_intern__intern(rig->store, &c->key, sizeof(c->key), &c->value);
	case DRV_INTERNV:
		return karena_intern__internv(rig->store, pieces, 3, &c->key);
	case DRV_FIND:
		return karena_intern__find(rig->store, buffer, c->len, &c->key);
	case DRV_READ:
		return karena_intern__read(rig->store, c->key, buffer, c->len);
	case DRV_RESOLVE:
		return resolve(rig, c->key, buffer);
	case DRV_RESET:
		return karena_intern__reset(rig->store);
	case DRV_STATS:
		memcpy(buffer, &c->len, sizeof(c->len));
		return karena_structure__stats(structure_of(rig, c->handle), buffer);
	case DRV_RESET_STATS:
		karena_structure__reset_stats(structure_of(rig, c->handle));
		return 0;
	case DRV_VERIFY:
		return karena_structure__verify(structure_of(rig, c->handle));
	case DRV_ALLOC:
		block = karena_heap__alloc(rig->heap, c->len);
		return block ? (__s64)karena_heap__address(rig->heap, block) : -errno;
	case DRV_FREE:
		return karena_heap__free(rig->heap, karena_heap__pointer(rig->heap, c->key, 1));
	case DRV_RETIRE:
		return karena_epoch__retire(rig->heap, karena_heap__pointer(rig->heap, c->key, 1));
	case DRV_POLL:
		return karena_epoch__poll(rig->heap);
	case DRV_EPOCH:
		return karena_epoch__current(rig->heap);
	case DRV_PENDING:
		return karena_epoch__pending(rig->heap);
	case DRV_STALL:
		return karena_epoch__stall(rig->heap, c->key, buffer);
	default:
		memcpy(buffer, &c->len, sizeof(c->len));
		return karena_heap__stats(rig->heap, buffer);
	}
}

struct call heap_rig_call(struct heap_rig *rig, enum side side, struct call call)
{
	__u32 left = call.count ?: 1;

	call.handle = call.handle ?: default_handle(rig, call.op);
	while (side == BY_LIBRARY && left--)
		tally(&call, call_library(rig, &call));
	/* In parts, so that no program holds up a grace period for long. */
	for (; side == BY_BPF && left; left -= call.count) {
		call.count = left < 20000 ? left : 20000;
		program_run(rig->bpf->progs.run_call, &call, sizeof(call));
	}
	return call;
}

bool heap_rig_round_trip(struct heap_rig *rig, __u64 handle, struct karena_subscriber *subscriber,
			 __u32 len)
{
	__u8 *in = heap_rig_buffer(rig, 0), *out = heap_rig_buffer(rig, 1);
	struct karena_message message;

	for (__u32 i = 0; i < len; i++)
		in[i] = i + len;
	return !CALL(rig, BY_BPF, DRV_PUBLISH, .key = ~len, .len = len, .handle = handle).ret &&
	       !karena_subscriber__receive(subscriber, out, len, &message, 0) &&
	       message.len == len && !memcmp(in, out, len);
}

struct karena_stats stats_of(struct karena_structure *structure)
{
	KARENA_OPTS(karena_stats, stats);

	must(!karena_structure__stats(structure, &stats));
	return stats;
}

struct karena_heap_stats heap_stats_of(struct karena_heap *heap)
{
	KARENA_OPTS(karena_heap_stats, stats);

	must(!karena_heap__stats(heap, &stats));
	return stats;
}

__u64 heap_in_use(struct karena_heap *heap)
{
	must(!karena_heap__trim(heap));
	return heap_stats_of(heap).in_use;
}

struct karena_heap_header *heap_header_of(struct karena_heap *heap, size_t *size)
{
	KARENA_OPTS(karena_object_info, info);
	const struct karena_heap_geometry *geometry = karena_heap__geometry(heap);

	must(!karena_heap__info(heap, &info));
	*size = info.bytes;
	return karena_heap__pointer(heap, geometry->arena_address, 0) -
	       (info.bytes - geometry->bytes - KARENA_CHUNK_SIZE);
}
