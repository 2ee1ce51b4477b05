// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Opening and closing heaps, and blocks for programs' own structures. */
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "core/heap/block.h"
#include "core/heap/epoch.h"
#include "internal.h"

int heap_ioctl(int fd, unsigned long cmd, u32 index, u32 flags)
{
	struct karena_heap_index arg = { .size = sizeof(arg), .flags = flags, .index = index };

	return device_ioctl(fd, cmd, &arg);
}

/* A module of karena 0.1 has no annex to map. Private memory stands in, and stays unused. */
static void *map_all(int fd, const struct karena_heap_geometry *geometry)
{
	size_t size = heap_mapping_size(geometry);
	int protection = PROT_READ | PROT_WRITE, saved;
	void *base;

	if (geometry->annex)
		return mmap(NULL, size, protection, MAP_SHARED, fd, 0);
	base = mmap(NULL, size, protection, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	if (base == MAP_FAILED || mmap(base, heap_size_without_annex(geometry), protection,
				       MAP_SHARED | MAP_FIXED, fd, 0) == base)
		return base;
	saved = errno;
	munmap(base, size);
	errno = saved;
	return MAP_FAILED;
}

static int map_heap(struct karena_heap *heap, const struct karena_heap_geometry *geometry)
{
	struct karena_object_info info = { .size = sizeof(info) };
	int err = object_info(heap->fd, &info);
	void *base;

	if (err)
		return err;
	if (geometry->layout != KARENA_HEAP_LAYOUT)
		return fail(-EPROTO,
			    "the heap has layout %u and libkarena knows %d: update libkarena",
			    geometry->layout, KARENA_HEAP_LAYOUT);
	base = map_all(heap->fd, geometry);
	if (base == MAP_FAILED)
		return fail(-errno, "cannot map heap \"%s\": %m", info.name);
	heap->handle = info.handle;
	heap->features = device_features(heap->fd);
	heap_attach(&heap->core, geometry, base);

	err = threads_attach(heap);
	if (!err)
		return 0;
	munmap(base, heap_mapping_size(geometry));
	return fail(err, "cannot prepare for threads: %m");
}

struct karena_heap *heap_open(struct karena_heap_open *request)
{
	const char *verb = request->attr.flags & KARENA_F_CREATE ? "create" : "open";
	struct karena_heap *heap = calloc(1, sizeof(*heap));
	int err;

	if (!heap)
		return fail_null(-ENOMEM, "out of memory");
	heap->fd = device_open();
	err = heap->fd;
	if (err >= 0) {
		err = device_ioctl(heap->fd, KARENA_IOC_HEAP_OPEN, request);
		err = err ? object_fail(err, verb, KARENA_KIND_HEAP, request->attr.name) :
			    map_heap(heap, &request->geometry);
		if (!err)
			return heap;
		close(heap->fd);
	}
	free(heap);
	errno = -err;
	return NULL;
}

struct karena_heap *karena_heap__open(const char *name)
{
	struct karena_heap_open request = { .size = sizeof(request) };

	return name_copy(request.attr.name, name) ? NULL : heap_open(&request);
}

void karena_heap__close(struct karena_heap *heap)
{
	if (!heap)
		return;
	own_objects_free(heap);
	threads_detach(heap);
	munmap(heap->core.header, heap_mapping_size(&heap->core.geometry));
	close(heap->fd);
	structures_free(heap);
	free(heap);
}

int karena_heap__unlink(const char *name)
{
	return object_unlink(KARENA_KIND_HEAP, name);
}

__u64 karena_heap__handle(const struct karena_heap *heap)
{
	return heap->handle;
}

int karena_heap__info(const struct karena_heap *heap, struct karena_object_info *info)
{
	return object_info(heap->fd, info);
}

const struct karena_heap_geometry *karena_heap__geometry(const struct karena_heap *heap)
{
	return &heap->core.geometry;
}

int karena_heap__stats(const struct karena_heap *heap, struct karena_heap_stats *stats)
{
	struct karena_heap_stats result;

	heap_stats(&heap->core, &result);
	return result_write(stats, &result, sizeof(result));
}

int karena_heap__trim(struct karena_heap *heap)
{
	int err;

	/* The module knows nothing of these, and evicts only threads that linger in a past epoch. */
	if (READ_ONCE(heap->own.waiting))
		epoch_advance(&heap->core);
	err = WITH_CTX(heap, thread_trim(heap, ctx, KARENA_TRIM_ALL));
	if (!err)
		own_objects_poll(heap, thread_ctx(heap));
	return err;
}

static int allocate(struct karena_heap *heap, struct heap_ctx *ctx, size_t size, u64 *address)
{
	int err = block_alloc(ctx, size, address);

	for (u32 tries = 0; err == -ENOMEM && thread_make_room(heap, ctx, tries); tries++)
		err = block_alloc(ctx, size, address);
	if (err)
		counter_add(&ctx->slot->alloc_failures, 1);
	return err;
}

void *karena_heap__alloc(struct karena_heap *heap, size_t size)
{
	u64 address = 0;
	int err = WITH_CTX(heap, allocate(heap, ctx, size, &address));

	if (!err)
		return block_pointer(&heap->core, address, 0);
	errno = -err;
	return NULL;
}

int karena_heap__free(struct karena_heap *heap, void *block)
{
	return WITH_CTX(heap, block_free(ctx, karena_heap__address(heap, block)));
}

__u64 karena_heap__address(const struct karena_heap *heap, const void *pointer)
{
	const struct heap_map *map = &heap->core.map;
	size_t offset = (size_t)pointer - (size_t)heap_at(map, map->first);

	return offset < map->span * 8ULL ? block_address(&heap->core, pointer) : 0;
}

void *karena_heap__pointer(const struct karena_heap *heap, __u64 address, size_t len)
{
	return block_pointer(&heap->core, address, len);
}
