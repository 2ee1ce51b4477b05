// SPDX-License-Identifier: GPL-2.0
/*
 * A heap's structures. The directory lists the live ones, oldest first, and kfuncs read it
 * without a lock. The table by index also has those that are being removed.
 */
#include <linux/nospec.h>
#include <linux/random.h>
#include <linux/rculist.h>
#include <linux/slab.h>

#include "core/heap/destroy.h"
#include "heap.h"

/* For an intern store: a table, and a chunk or two of items. */
#define LEAST_MAX_BYTES (4 * KARENA_CHUNK_SIZE)

struct karena_structure *karena_structure_at(struct karena_heap *heap, u32 index, u64 handle)
{
	u32 most = heap->core.geometry.max_structures;
	struct karena_structure *found = NULL;

	if (index < most)
		found = rcu_dereference(heap->structures[array_index_nospec(index, most)]);
	if (!found || !karena_structure_is_live(found))
		return ERR_PTR(handle ? -ENOENT : -EINVAL);
	return handle && handle != found->info.handle ? ERR_PTR(-ENOENT) : found;
}

struct karena_structure *karena_structure_get(struct karena_heap *heap,
					      const struct karena_heap_index *which)
{
	struct karena_structure *found;

	/* A removal waits for a grace period before it looks at the users. */
	guard(rcu)();
	found = karena_structure_at(heap, which->index, which->handle);
	if (!IS_ERR(found))
		atomic_inc(&found->users);
	return found;
}

void karena_structure_put(struct karena_structure *structure)
{
	/* After our last use; pairs with the acquire in reap(). */
	atomic_dec_return_release(&structure->users);
}

struct karena_structure *karena_structure_named(const struct karena_heap *heap, const char *name)
{
	struct karena_structure *structure;

	list_for_each_entry_lockless(structure, &heap->directory, listed)
		if (!strncmp(structure->info.name, name, KARENA_NAME_SIZE))
			return structure;
	return NULL;
}

void karena_structure_free(struct karena_structure *structure)
{
	karena_deferred_sync(&structure->wake);
	timer_shutdown_sync(&structure->recheck);
	kfree_rcu(structure, rcu);
}

static int format(struct karena_heap *heap, const struct structure *structure)
{
	int err = structure_format(structure, &heap->janitor);

	if (err == -ENOMEM) {
		karena_sweep(heap, true);
		err = structure_format(structure, &heap->janitor);
	}
	return err;
}

static int free_index(struct karena_heap *heap)
{
	karena_structures_reap(heap);
	for (u32 index = 0; index < heap->core.geometry.max_structures; index++)
		if (!karena_structure_entry(heap, index))
			return index;
	return -ENOSPC;
}

static struct karena_structure *create(struct karena_heap *heap,
				       const struct karena_structure_info *wanted)
{
	struct karena_structure *structure;
	struct karena_structure_info *info;
	int index = free_index(heap), err;

	if (index < 0)
		return ERR_PTR(index);
	structure = kzalloc(sizeof(*structure), GFP_KERNEL_ACCOUNT);
	if (!structure)
		return ERR_PTR(-ENOMEM);

	info = &structure->info;
	info->kind = wanted->kind;
	info->index = index;
	info->form = wanted->form;
	info->max_bytes = wanted->max_bytes;
	info->seed = get_random_u64();
	strscpy(info->name, wanted->name, sizeof(info->name));
	structure->heap = heap;
	structure->cpus = heap->cpus;
	structure_attach(&structure->core, &heap->core, info);
	karena_queue_init(structure);

	structure_clear(&structure->core);
	err = format(heap, &structure->core);
	if (!err) {
		err = karena_handle_add(&structure->handle, info->kind);
		if (err)
			structure_destroy(&structure->core, &heap->janitor);
	}
	alloc_flush(&heap->janitor);
	if (err) {
		karena_structure_free(structure);
		return ERR_PTR(err);
	}
	info->handle = karena_handle_value(&structure->handle);
	WRITE_ONCE(heap->core.handles[index], info->handle);
	rcu_assign_pointer(heap->structures[index], structure);
	list_add_tail_rcu(&structure->listed, &heap->directory);
	return structure;
}

/* 0 if a caller with these KARENA_CAN_* @abilities can read it, else -EPROTO. */
static int check_form(const struct karena_structure_info *info, u32 abilities)
{
	if (info->form == KARENA_TREE_CLASSIC || abilities & KARENA_CAN_FAST_TREE)
		return 0;
	/* A program of 0.1 can only say "Protocol error". */
	pr_info_ratelimited(
		"karena: pid %d is too old for a tree's form: rebuild it, or create the tree with KARENA_F_CLASSIC\n",
		task_tgid_nr(current));
	return -EPROTO;
}

/* A store counts its own chunks. Whoever changes a queue or a tree has to keep the count. */
static bool can_keep_limit(const struct karena_structure_info *info, u32 abilities)
{
	return !info->max_bytes || info->kind == KARENA_KIND_INTERN ||
	       abilities & KARENA_CAN_CHARGE;
}

static int check_limit(const struct karena_structure_info *info, u32 abilities)
{
	if (can_keep_limit(info, abilities))
		return 0;
	pr_info_ratelimited(
		"karena: pid %d is too old for a queue or tree with a max_bytes: rebuild it\n",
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
	    (info->max_bytes < LEAST_MAX_BYTES || !can_keep_limit(info, info->abilities)))
		return -EINVAL;
	if (info->form && (info->kind != KARENA_KIND_TREE || info->form > KARENA_TREE_WIDE ||
			   !(info->abilities & KARENA_CAN_FAST_TREE)))
		return -EINVAL;
	return karena_name_check(info->name);
}

struct karena_structure *karena_structure_open(struct karena_heap *heap,
					       const struct karena_structure_info *info)
{
	struct karena_structure *found;
	int err = check_request(info);

	lockdep_assert_held(&heap->lock);
	if (err)
		return ERR_PTR(err);
	found = karena_structure_named(heap, info->name);
	if (!found)
		return info->flags & KARENA_F_CREATE ? create(heap, info) : ERR_PTR(-ENOENT);
	if (info->flags & KARENA_F_EXCL)
		return ERR_PTR(-EEXIST);
	if ((info->kind && info->kind != found->info.kind) ||
	    (info->max_bytes && info->max_bytes != found->info.max_bytes))
		return ERR_PTR(-EINVAL);
	err = check_form(&found->info, info->abilities);
	if (!err)
		err = check_limit(&found->info, info->abilities);
	return err ? ERR_PTR(err) : found;
}

struct karena_structure *karena_structure_nth(struct karena_heap *heap,
					      const struct karena_structure_info *info)
{
	struct karena_structure *structure;
	u32 older = 0;

	lockdep_assert_held(&heap->lock);
	list_for_each_entry(structure, &heap->directory, listed) {
		if (older++ == info->index) {
			int err = check_form(&structure->info, info->abilities);

			return err ? ERR_PTR(err) : structure;
		}
	}
	return ERR_PTR(-ENOENT);
}
