// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* What queues, trees and intern stores have in common. */
#include <stdlib.h>

#include "core/heap/tree.h"
#include "internal.h"

/* The module of 0.1 refuses every field that came with abilities. */
static bool module_is_old(const struct karena_heap *heap)
{
	return !(heap->features & KARENA_FEATURE_ABILITIES);
}

static struct karena_structure_info request_for(const struct karena_heap *heap)
{
	struct karena_structure_info info = { .size = sizeof(info) };

	if (!module_is_old(heap))
		info.abilities = KARENA_CAN_CHARGE | KARENA_CAN_LET_GO | KARENA_CAN_FAST_TREE;
	return info;
}

static const char *kind_name(u32 kind)
{
	if (kind == KARENA_KIND_QUEUE)
		return "queue";
	return kind == KARENA_KIND_TREE ? "tree" : "intern store";
}

static struct karena_structure *structure_new(struct karena_heap *heap,
					      const struct karena_structure_info *info)
{
	struct karena_structure *structure = calloc(1, sizeof(*structure));

	if (!structure)
		return NULL;
	structure_attach(&structure->core, &heap->core, info);
	structure->heap = heap;
	structure->info = *info;
	structure->call = KARENA_CALL_STRUCTURE + info->index;
	structure->lease = lease_of(&heap->core, info->index, info->handle);
	if (module_is_old(heap))
		structure->lease.published = &structure->lease.handle;
	structure->next = heap->structures[info->index];
	heap->structures[info->index] = structure;
	return structure;
}

/*
 * There is one for each structure of the heap, however often it is opened. It outlasts a
 * removal, since the program may still call on it.
 */
static struct karena_structure *adopt(struct karena_heap *heap,
				      const struct karena_structure_info *info)
{
	struct karena_structure *structure;

	heaps_lock();
	structure = heap->structures[info->index];
	while (structure && structure->info.handle != info->handle)
		structure = structure->next;
	if (!structure)
		structure = structure_new(heap, info);
	heaps_unlock();
	return structure ? structure : fail_null(-ENOMEM, "out of memory");
}

void structures_free(struct karena_heap *heap)
{
	for (size_t i = 0; i < ARRAY_SIZE(heap->structures); i++) {
		while (heap->structures[i]) {
			struct karena_structure *structure = heap->structures[i];

			heap->structures[i] = structure->next;
			free(structure);
		}
	}
}

int fail_removed(const struct karena_structure *structure)
{
	return fail(-ENOENT, "%s \"%s\" has been removed from its heap",
		    kind_name(structure->info.kind), structure->info.name);
}

struct karena_heap_index structure_index(const struct karena_structure *structure)
{
	return (struct karena_heap_index){
		.size = sizeof(struct karena_heap_index),
		.index = structure->core.index,
		.handle = module_is_old(structure->heap) ? 0 : structure->info.handle,
	};
}

int structure_ioctl(const struct karena_structure *structure, unsigned long cmd)
{
	struct karena_heap_index which = structure_index(structure);
	int err = device_ioctl(structure->heap->fd, cmd, &which);

	return err == -ENOENT ? fail_removed(structure) : err;
}

static const char *cause(struct karena_heap *heap, const struct karena_structure_info *wanted,
			 int err)
{
	struct karena_structure_info found = request_for(heap);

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
	return "flags can be KARENA_F_CREATE and with it KARENA_F_EXCL, and for a tree of 64-bit keys KARENA_F_CLASSIC; max_bytes is at least 64 KiB";
}

/* Why a tree of the form @found will not do; NULL if it will. */
static const char *form_conflict(u32 wanted, bool classic_only, u32 found)
{
	if (found == KARENA_TREE_WIDE && wanted != KARENA_TREE_WIDE)
		return "it has 128-bit keys, and takes karena_tree128__open()";
	if (found != KARENA_TREE_WIDE && wanted == KARENA_TREE_WIDE)
		return "it has 64-bit keys, and takes karena_tree__open()";
	if (found != KARENA_TREE_CLASSIC && classic_only)
		return "it was created without KARENA_F_CLASSIC";
	return NULL;
}

static int check_module_can(const struct karena_heap *heap,
			    const struct karena_structure_info *wanted)
{
	if (wanted->form == KARENA_TREE_WIDE)
		return device_require(heap->fd, KARENA_FEATURE_ABILITIES, -E2BIG,
				      "a tree with 128-bit keys");
	if (wanted->max_bytes && wanted->kind != KARENA_KIND_INTERN)
		return device_require(heap->fd, KARENA_FEATURE_ABILITIES, -EINVAL,
				      "a queue or tree with a max_bytes");
	return 0;
}

static struct karena_structure *open_as(struct karena_heap *heap, const char *name,
					enum karena_kind kind, enum karena_tree_form form,
					const struct karena_structure_opts *given)
{
	struct karena_structure_info info = request_for(heap);
	struct karena_structure_opts opts;
	const char *conflict;
	bool classic_only;
	int err;

	if (options_read(&opts, sizeof(opts), given) || name_copy(info.name, name))
		return NULL;
	info.kind = kind;
	info.flags = given ? opts.flags : KARENA_F_CREATE;
	/* The module refuses the flag wherever we leave it set. */
	classic_only = kind == KARENA_KIND_TREE && form != KARENA_TREE_WIDE &&
		       info.flags & KARENA_F_CLASSIC;
	if (classic_only)
		info.flags &= ~KARENA_F_CLASSIC;
	else if (form != KARENA_TREE_FAST || !module_is_old(heap))
		info.form = form;
	info.max_bytes = opts.max_bytes;
	if (check_module_can(heap, &info))
		return NULL;
	err = device_ioctl(heap->fd, KARENA_IOC_STRUCTURE_OPEN, &info);
	if (err)
		return fail_null(err, "cannot open %s \"%s\": %s", kind_name(kind), name,
				 cause(heap, &info, err));
	conflict = form_conflict(form, classic_only, info.form);
	if (conflict)
		return fail_null(-EINVAL, "cannot open tree \"%s\": %s", name, conflict);
	return adopt(heap, &info);
}

struct karena_structure *structure_open(struct karena_heap *heap, const char *name,
					enum karena_kind kind,
					const struct karena_structure_opts *opts)
{
	return open_as(heap, name, kind, 0, opts);
}

struct karena_structure *structure_open_tree(struct karena_heap *heap, const char *name,
					     enum karena_tree_form form,
					     const struct karena_structure_opts *opts)
{
	return open_as(heap, name, KARENA_KIND_TREE, form, opts);
}

struct karena_structure *karena_heap__structure(struct karena_heap *heap, __u32 index)
{
	struct karena_structure_info info = request_for(heap);
	int err;

	info.index = index;
	err = device_ioctl(heap->fd, KARENA_IOC_STRUCTURE_INFO, &info);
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
	if (!lease_has_held(&structure->lease))
		return fail_removed(structure);
	return result_write(stats, &result, sizeof(result));
}

void karena_structure__reset_stats(struct karena_structure *structure)
{
	if (lease_holds(&structure->lease))
		structure_reset_stats(&structure->core);
}

int karena_structure__verify(struct karena_structure *structure)
{
	struct cursor cursor = {};
	int ret;

	if (!thread_ctx(structure->heap))
		return -errno;
	do {
		ret = WITH_STRUCTURE(structure,
				     structure_verify_step(&structure->core, ctx, &cursor));
	} while (ret > 0);
	if (ret == -ENOENT && !lease_holds(&structure->lease))
		return ret;
	if (ret == -EUCLEAN)
		return fail(ret,
			    "%s \"%s\" is corrupt: something has written over it; make a new heap",
			    kind_name(structure->info.kind), structure->info.name);
	return ret ? fail(ret, "cannot verify \"%s\": %m", structure->info.name) : 0;
}

int karena_structure__remove(struct karena_structure *structure)
{
	const char *why;
	int err = device_require(structure->heap->fd, KARENA_FEATURE_ABILITIES, -ENOTTY,
				 "removing a structure");

	if (err)
		return err;
	err = structure_ioctl(structure, KARENA_IOC_STRUCTURE_REMOVE);
	why = strerror(-err);
	if (!err || err == -ENOENT)
		return err;
	if (err == -EBUSY)
		why = "a program that is statically linked with karena 0.1 has it open, and would not notice; end that first";
	return fail(err, "cannot remove %s \"%s\": %s", kind_name(structure->info.kind),
		    structure->info.name, why);
}

int store_without_slot(struct karena_structure *structure)
{
	if (lease_holds(&structure->lease))
		structure_event(&structure->core, EVENT_NO_CONTEXT);
	return -errno;
}

int store_failed(struct karena_structure *structure, struct heap_ctx *ctx, int err, u32 tries)
{
	u64 deletes = READ_ONCE(structure->deletes_at_repack);

	if (err == -ENOMEM && thread_make_room(structure->heap, ctx, tries))
		return 0;
	/* The module repacks a tree that is at its limit. Until it has, each thread waits. */
	if (err == -EDQUOT && !tries && tree_repack_is_due(&structure->core, &deletes) &&
	    !thread_trim(structure->heap, ctx, 0)) {
		WRITE_ONCE(structure->deletes_at_repack, deletes);
		return 0;
	}
	return structure_count_drop(&structure->core, ctx, err);
}
