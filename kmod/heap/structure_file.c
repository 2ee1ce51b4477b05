// SPDX-License-Identifier: GPL-2.0
/*
 * The ioctls of a heap's file that concern one structure. User memory is touched only
 * outside the heap's lock, since a fault can take for ever.
 */
#include "core/heap/intern.h"
#include "heap.h"

/* A file whose program would not notice a removal keeps the structure, until it closes. */
static void give(struct karena_heap_user *user, struct karena_structure *structure,
		 struct karena_structure_info *info)
{
	u32 size = info->size;

	if (!(info->abilities & KARENA_CAN_LET_GO) &&
	    !__test_and_set_bit(structure->core.index, user->kept))
		structure->keepers++;
	*info = structure->info;
	info->size = size;
}

void karena_structures_let_go(struct karena_heap_user *user)
{
	struct karena_heap *heap = to_karena_heap(user->role.object);
	unsigned int index;

	for_each_set_bit(index, user->kept, KARENA_HEAP_MAX_STRUCTURES)
		karena_structure_entry(heap, index)->keepers--;
}

static int ioctl_find(struct karena_heap_user *user, unsigned int cmd, void __user *arg)
{
	struct karena_heap *heap = to_karena_heap(user->role.object);
	struct karena_structure_info info;
	struct karena_structure *found;
	int err = karena_arg_in(&info, name, arg);

	if (!err)
		err = mutex_lock_killable(&heap->lock);
	if (err)
		return err;
	if (cmd == KARENA_IOC_STRUCTURE_OPEN)
		found = karena_structure_open(heap, &info);
	else
		found = karena_structure_nth(heap, &info);
	if (!IS_ERR(found))
		give(user, found, &info);
	mutex_unlock(&heap->lock);
	return IS_ERR(found) ? PTR_ERR(found) : karena_arg_out(arg, &info);
}

static int wake(struct karena_structure *queue)
{
	if (queue->core.kind != KARENA_KIND_QUEUE)
		return -EINVAL;
	karena_queue_wake(queue);
	return 0;
}

static int reset(struct karena_structure *store)
{
	struct karena_heap *heap = store->heap;
	int err;

	if (store->core.kind != KARENA_KIND_INTERN)
		return -EINVAL;
	err = mutex_lock_killable(&heap->lock);
	if (err)
		return err;
	intern_reset(&store->core, &heap->janitor);
	karena_sweep(heap, false);
	mutex_unlock(&heap->lock);
	return 0;
}

static struct karena_structure *structure_in(struct karena_heap *heap, void __user *arg)
{
	struct karena_heap_index which;
	int err = karena_arg_in(&which, heap_fd, arg);

	if (err)
		return ERR_PTR(err);
	if (which.flags || which.heap_fd)
		return ERR_PTR(-EINVAL);
	return karena_structure_get(heap, &which);
}

long karena_structure_ioctl(struct karena_heap_user *user, unsigned int cmd, void __user *arg)
{
	struct karena_heap *heap = to_karena_heap(user->role.object);
	struct karena_structure *structure;
	int err;

	if (cmd == KARENA_IOC_STRUCTURE_OPEN || cmd == KARENA_IOC_STRUCTURE_INFO)
		return ioctl_find(user, cmd, arg);
	structure = structure_in(heap, arg);
	if (IS_ERR(structure))
		return PTR_ERR(structure);
	if (cmd == KARENA_IOC_QUEUE_WAKE)
		err = wake(structure);
	else if (cmd == KARENA_IOC_INTERN_RESET)
		err = reset(structure);
	else
		err = karena_structure_remove(structure);
	karena_structure_put(structure);
	return err;
}
