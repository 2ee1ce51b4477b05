// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* What queues, trees and intern stores have in common. */
#include <stdlib.h>

#include "heap_internal.h"

static const char *kind_name(u32 kind)
{
	if (kind == KARENA_KIND_QUEUE)
		return "queue";
	return kind == KARENA_KIND_TREE ? "tree" : "intern store";
}

/* There is one for each structure of the heap, however often it is opened. */
static struct karena_structure *adopt(struct karena_heap *heap,
				      const struct karena_structure_info *info)
{
	struct karena_structure *structure;

	heaps_lock();
	structure = heap->structures[info->index];
	if (!structure) {
		structure = malloc(sizeof(*structure));
		if (structure) {
			structure_attach(&structure->core, &heap->core, info);
			structure->heap = heap;
			structure->info = *info;
		}
		heap->structures[info->index] = structure;
	}
	heaps_unlock();
	return structure ?: fail_null(-ENOMEM, "out of memory");
}

static const char *cause(struct karena_heap *heap, const struct karena_structure_info *wanted,
			 int err)
{
	struct karena_structure_info found = { .size = sizeof(found) };

	if (err == -ENOENT)
		return "the heap has none of that name";
	if (err == -EEXIST)
		return "the name is taken";
	if (err == -ENOSPC)
		return "no place is left; create the heap with a larger max_structures";
	if (err == -ENOMEM)
		return "the heap is full, or memory has run out";
	if (err != -EINVAL)
		return strerror(-err);

	memcpy(found.name, wanted->name, sizeof(found.name));
	if (!device_ioctl(heap->fd, KARENA_IOC_STRUCTURE_OPEN, &found)) {
		if (found.kind != wanted->kind)
			return "the name belongs to a structure of another kind";
		if (wanted->max_bytes && found.max_bytes != wanted->max_bytes)
			return "it exists with another max_bytes";
	}
	return "flags can be KARENA_F_CREATE and with it KARENA_F_EXCL; max_bytes is for intern stores, and at least 64 KiB";
}

struct karena_structure *structure_open(struct karena_heap *heap, const char *name,
					enum karena_kind kind,
					const struct karena_structure_opts *given)
{
	struct karena_structure_info info = { .size = sizeof(info), .kind = kind };
	struct karena_structure_opts opts;
	int err;

	if (options_read(&opts, sizeof(opts), given) || name_copy(info.name, name))
		return NULL;
	info.flags = given ? opts.flags : KARENA_F_CREATE;
	info.max_bytes = opts.max_bytes;
	err = device_ioctl(heap->fd, KARENA_IOC_STRUCTURE_OPEN, &info);
	if (err)
		return fail_null(err, "cannot open %s \"%s\": %s", kind_name(kind), name,
				 cause(heap, &info, err));
	return adopt(heap, &info);
}

struct karena_structure *karena_heap__structure(struct karena_heap *heap, __u32 index)
{
	struct karena_structure_info info = { .size = sizeof(info), .index = index };
	int err = device_ioctl(heap->fd, KARENA_IOC_STRUCTURE_INFO, &info);

	return err ? fail_null(err, "cannot get structure %u: %m", index) : adopt(heap, &info);
}

const struct karena_structure_info *karena_structure__info(const struct karena_structure *structure)
{
	return &structure->info;
}

int karena_structure__stats(const struct karena_structure *structure, struct karena_stats *stats)
{
	struct karena_stats result;

	structure_stats(&structure->core, &result);
	return result_write(stats, &result, sizeof(result));
}

void karena_structure__reset_stats(struct karena_structure *structure)
{
	structure_reset_stats(&structure->core);
}

int karena_structure__verify(struct karena_structure *structure)
{
	struct heap_ctx *ctx = thread_ctx(structure->heap);
	struct cursor cursor = {};
	int ret;

	if (!ctx)
		return -errno;
	do {
		ret = structure_verify_step(&structure->core, ctx, &cursor);
	} while (ret > 0);
	if (ret == -EUCLEAN)
		return fail(ret,
			    "%s \"%s\" is corrupt: something has written over it; make a new heap",
			    kind_name(structure->info.kind), structure->info.name);
	return ret ? fail(ret, "cannot verify \"%s\": %m", structure->info.name) : 0;
}

int store_failed(struct karena_structure *structure, struct heap_ctx *ctx, int err, bool first)
{
	if (!ctx) {
		structure_event(&structure->core, EVENT_NO_CONTEXT);
		return err;
	}
	if (err == -ENOMEM && first && !thread_trim(structure->heap, ctx, 0))
		return 0;
	return structure_count_drop(&structure->core, ctx, err);
}
