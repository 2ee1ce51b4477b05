// SPDX-License-Identifier: GPL-2.0
/* A heap's directory of structures. It only grows, so kfuncs read it without a lock. */
#include <linux/random.h>
#include <linux/slab.h>

#include "heap.h"

/* A table, and a chunk or two of items. */
#define INTERN_MIN_BYTES (4 * KARENA_CHUNK_SIZE)

struct karena_structure *karena_structure_at(const struct karena_heap *heap, u32 index)
{
	/* Pairs with the release in create(). */
	return index < smp_load_acquire(&heap->nr_structures) ? heap->structures[index] : NULL;
}

struct karena_structure *karena_structure_named(const struct karena_heap *heap, const char *name)
{
	struct karena_structure *structure;

	for (u32 i = 0; (structure = karena_structure_at(heap, i)); i++)
		if (!strncmp(structure->info.name, name, KARENA_NAME_SIZE))
			break;
	return structure;
}

void karena_structure_free(struct karena_structure *structure)
{
	karena_deferred_sync(&structure->wake);
	timer_shutdown_sync(&structure->recheck);
	kfree(structure);
}

static int format(struct karena_heap *heap, const struct structure *structure)
{
	int err = structure_format(structure, &heap->janitor);

	if (err == -ENOMEM) {
		karena_sweep(heap, true);
		err = structure_format(structure, &heap->janitor);
	}
	alloc_flush(&heap->janitor);
	return err;
}

static struct karena_structure *create(struct karena_heap *heap,
				       const struct karena_structure_info *wanted)
{
	struct karena_structure *structure;
	struct karena_structure_info *info;
	int err;

	if (heap->nr_structures == heap->core.geometry.max_structures)
		return ERR_PTR(-ENOSPC);
	structure = kzalloc(sizeof(*structure), GFP_KERNEL_ACCOUNT);
	if (!structure)
		return ERR_PTR(-ENOMEM);

	info = &structure->info;
	info->kind = wanted->kind;
	info->index = heap->nr_structures;
	info->form = wanted->form;
	info->max_bytes = wanted->max_bytes;
	info->seed = get_random_u64();
	strscpy(info->name, wanted->name, sizeof(info->name));
	structure->heap = heap;
	structure->cpus = heap->cpus;
	structure_attach(&structure->core, &heap->core, info);
	karena_queue_init(structure);

	err = format(heap, &structure->core) ?: karena_handle_add(&structure->handle, info->kind);
	if (err) {
		karena_structure_free(structure);
		return ERR_PTR(err);
	}
	info->handle = karena_handle_value(&structure->handle);
	heap->structures[info->index] = structure;
	/* Pairs with the acquire in karena_structure_at(). */
	smp_store_release(&heap->nr_structures, info->index + 1);
	return structure;
}

int karena_structure_usable(const struct karena_structure_info *info, u32 abilities)
{
	if (info->form == KARENA_TREE_CLASSIC || abilities & KARENA_CAN_FAST_TREE)
		return 0;
	/* Such a program can only say "Protocol error". */
	pr_info_ratelimited(
		"karena: pid %d is too old for a tree's form: rebuild it, or create the tree with KARENA_F_CLASSIC\n",
		task_tgid_nr(current));
	return -EPROTO;
}

static int check_request(const struct karena_structure_info *info)
{
	bool creating = info->flags & KARENA_F_CREATE;

	if (info->flags & ~(creating ? KARENA_F_CREATE | KARENA_F_EXCL : 0))
		return -EINVAL;
	if ((info->kind || creating) &&
	    (info->kind < KARENA_KIND_QUEUE || info->kind > KARENA_KIND_INTERN))
		return -EINVAL;
	if (info->max_bytes &&
	    (info->kind != KARENA_KIND_INTERN || info->max_bytes < INTERN_MIN_BYTES))
		return -EINVAL;
	if (info->form && (info->kind != KARENA_KIND_TREE || info->form > KARENA_TREE_WIDE ||
			   !(info->abilities & KARENA_CAN_FAST_TREE)))
		return -EINVAL;
	return karena_name_check(info->name);
}

int karena_structure_open(struct karena_heap *heap, struct karena_structure_info *info)
{
	struct karena_structure *structure;
	int err = check_request(info);
	u32 size = info->size;

	lockdep_assert_held(&heap->lock);
	if (err)
		return err;
	structure = karena_structure_named(heap, info->name);
	if (!structure)
		structure = info->flags & KARENA_F_CREATE ? create(heap, info) : ERR_PTR(-ENOENT);
	else if (info->flags & KARENA_F_EXCL)
		return -EEXIST;
	if (IS_ERR(structure))
		return PTR_ERR(structure);
	if ((info->kind && info->kind != structure->info.kind) ||
	    (info->max_bytes && info->max_bytes != structure->info.max_bytes))
		return -EINVAL;
	err = karena_structure_usable(&structure->info, info->abilities);
	if (err)
		return err;
	*info = structure->info;
	info->size = size;
	return 0;
}
