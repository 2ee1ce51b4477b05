// SPDX-License-Identifier: GPL-2.0
/* A file that uses a heap: its mapping, its threads' slots, and the end of both. */
#include <karena/run_abi.h>
#include <linux/cleanup.h>
#include <linux/file.h>
#include <linux/nospec.h>
#include <linux/slab.h>

#include "core/heap/epoch.h"
#include "core/heap/handover.h"
#include "core/heap/queue.h"
#include "heap.h"

static const struct karena_role_ops user_ops;

static struct karena_heap_user *user_of(struct karena_role *role)
{
	return container_of(role, struct karena_heap_user, role);
}

static struct karena_role *role_new(void)
{
	struct karena_heap_user *user = kzalloc(sizeof(*user), GFP_KERNEL_ACCOUNT);

	return user ? &user->role : NULL;
}

struct karena_heap *karena_heap_of_fd(int fd)
{
	struct file *file __free(fput) = fget(fd);
	struct karena_role *role = file ? karena_file_role(file) : NULL;

	if (!role || role->ops != &user_ops)
		return ERR_PTR(-EBADF);
	karena_object_hold(role->object);
	return to_karena_heap(role->object);
}

static int thread_add(struct karena_heap *heap, const struct karena_role *role, u32 *slot)
{
	for (u32 i = 0; i < heap->core.geometry.max_threads; i++) {
		if (heap->threads[i].owner)
			continue;
		heap->threads[i].owner = role;
		karena_who_set(&heap->threads[i].who);
		*slot = heap->core.geometry.kernel_slots + i;
		heap_announce_slot(&heap->core, *slot);
		return 0;
	}
	return -EUSERS;
}

/* The thread that has @slot through @role's file, or NULL. */
static struct karena_thread *thread_of(struct karena_heap *heap, const struct karena_role *role,
				       u32 slot)
{
	u32 i = slot - heap->core.geometry.kernel_slots, most = heap->core.geometry.max_threads;
	struct karena_thread *thread;

	if (i >= most)
		return NULL;
	thread = &heap->threads[array_index_nospec(i, most)];
	return thread->owner == role ? thread : NULL;
}

static int thread_remove(struct karena_heap *heap, const struct karena_role *role, u32 slot)
{
	struct karena_thread *thread = thread_of(heap, role, slot);
	struct karena_structure *structure;
	bool mid_push;

	if (!thread)
		return -EINVAL;
	mid_push = heap_recover(&heap->janitor, slot);
	thread->owner = NULL;

	/* The thread may also have died between a push and the wake-up. */
	list_for_each_entry(structure, &heap->directory, listed) {
		if (structure->core.kind != KARENA_KIND_QUEUE)
			continue;
		if (mid_push)
			queue_note_death(&structure->core);
		karena_queue_wake(structure);
	}
	return 0;
}

static int trim(struct karena_heap *heap, const struct karena_role *role, u32 slot, u32 flags)
{
	struct heap_ctx caller;

	if (!thread_of(heap, role, slot))
		return -EINVAL;
	heap_ctx_init(&caller, &heap->core, slot);
	handover_answer(&caller);
	epoch_adopt(&heap->janitor, caller.slot);
	alloc_flush(&caller);
	karena_sweep(heap, flags & KARENA_TRIM_ALL);
	return 0;
}

static int index_in(struct karena_heap_index *index, u32 known_flags, void __user *arg)
{
	int err = karena_arg_in(index, heap_fd, arg);

	if (err)
		return err;
	return index->flags & ~known_flags || index->heap_fd || index->handle ? -EINVAL : 0;
}

/* Not by way of the device, which a child that has given up its rights cannot open. */
static int ioctl_join(struct karena_heap *heap, void __user *arg)
{
	struct karena_heap_index index;
	int err = index_in(&index, 0, arg);
	struct karena_role *role;

	if (err)
		return err;
	if (index.index)
		return -EINVAL;
	role = role_new();
	if (!role)
		return -ENOMEM;
	karena_object_hold(&heap->object);
	*role = (struct karena_role){ &user_ops, &heap->object };
	return karena_role_install(role);
}

static int ioctl_stall(struct karena_heap *heap, void __user *arg)
{
	struct karena_heap_stall next;
	int ret = karena_arg_in(&next, stall, arg);

	if (!ret)
		ret = karena_stall_next(heap, next.reader, &next.stall);
	if (ret < 0)
		return ret;
	next.reader = ret;
	karena_stall_translate(&next.stall);
	return karena_arg_out(arg, &next);
}

static int ioctl_slot(struct karena_role *role, unsigned int cmd, void __user *arg)
{
	struct karena_heap *heap = to_karena_heap(role->object);
	struct karena_heap_index slot;
	int err = index_in(&slot, cmd == KARENA_IOC_HEAP_TRIM ? KARENA_TRIM_ALL : 0, arg);

	if (!err)
		err = mutex_lock_killable(&heap->lock);
	if (err)
		return err;
	if (cmd == KARENA_IOC_THREAD_ADD) {
		err = thread_add(heap, role, &slot.index);
	} else if (cmd == KARENA_IOC_HEAP_TRIM) {
		err = trim(heap, role, slot.index, slot.flags);
	} else {
		err = thread_remove(heap, role, slot.index);
		if (!err)
			karena_sweep(heap, false);
	}
	mutex_unlock(&heap->lock);
	return err || cmd != KARENA_IOC_THREAD_ADD ? err : karena_arg_out(arg, &slot);
}

static long user_ioctl(struct karena_role *role, unsigned int cmd, void __user *arg)
{
	struct karena_heap *heap = to_karena_heap(role->object);

	switch (cmd) {
	case KARENA_IOC_STRUCTURE_RUN:
		return karena_run_ioctl(heap, arg);
	case KARENA_IOC_QUEUE_WAKE:
	case KARENA_IOC_INTERN_RESET:
	case KARENA_IOC_STRUCTURE_OPEN:
	case KARENA_IOC_STRUCTURE_INFO:
	case KARENA_IOC_STRUCTURE_REMOVE:
		return karena_structure_ioctl(user_of(role), cmd, arg);
	case KARENA_IOC_HEAP_JOIN:
		return ioctl_join(heap, arg);
	case KARENA_IOC_HEAP_ARENA:
		return karena_arena_ioctl(&heap->arena, &heap->object, heap->core.geometry.bytes,
					  arg);
	case KARENA_IOC_HEAP_STALL:
		return ioctl_stall(heap, arg);
	case KARENA_IOC_THREAD_ADD:
	case KARENA_IOC_THREAD_REMOVE:
	case KARENA_IOC_HEAP_TRIM:
		return ioctl_slot(role, cmd, arg);
	default:
		return -ENOTTY;
	}
}

static int user_mmap(struct karena_role *role, struct vm_area_struct *vma)
{
	struct karena_heap *heap = to_karena_heap(role->object);

	if (vma->vm_pgoff)
		return -EINVAL;
	/*
	 * A program that leaves out the annex frees long-lived blocks with the others, so they
	 * must be fetched there.
	 */
	if (vma->vm_end - vma->vm_start <= (void *)heap->core.annex - heap->region.base)
		WRITE_ONCE(heap->core.annex->mixed, 1);
	return karena_region_map(&heap->region, vma, 0, heap_mapping_size(&heap->core.geometry),
				 KARENA_MAP_WRITE);
}

static void user_release(struct karena_role *role)
{
	struct karena_heap *heap = to_karena_heap(role->object);
	bool had_threads = false;

	mutex_lock(&heap->lock);
	for (u32 slot = heap->core.geometry.kernel_slots; slot < heap->core.nr_slots; slot++)
		had_threads |= !thread_remove(heap, role, slot);
	karena_structures_let_go(user_of(role));
	if (had_threads)
		karena_sweep(heap, false);
	mutex_unlock(&heap->lock);
	karena_object_put(role->object);
	kfree(user_of(role));
}

static const struct karena_role_ops user_ops = {
	.ioctl = user_ioctl,
	.mmap = user_mmap,
	.release = user_release,
};

static struct karena_heap *open_by_name(void __user *arg)
{
	struct karena_heap_open open;
	struct karena_heap *heap;
	int err = karena_arg_in(&open, geometry, arg);

	if (err)
		return ERR_PTR(err);
	err = karena_attr_check(&open.attr);
	if (err)
		return ERR_PTR(err);
	/* Find out that we cannot answer before we make a heap that lasts. */
	err = karena_arg_out(arg, &open);
	if (err)
		return ERR_PTR(err);
	if ((open.attr.flags & (KARENA_F_CREATE | KARENA_F_EXCL)) == KARENA_F_CREATE)
		return ERR_PTR(-EINVAL);

	if (open.attr.flags & KARENA_F_CREATE)
		heap = karena_heap_create(&open);
	else
		heap = karena_heap_get(open.attr.name);
	if (IS_ERR(heap))
		return heap;

	open.geometry = heap->core.geometry;
	err = karena_arg_out(arg, &open);
	if (!err)
		return heap;
	karena_object_put(&heap->object);
	return ERR_PTR(err);
}

static struct karena_role *user_open(void __user *arg)
{
	struct karena_role *role = role_new();
	struct karena_heap *heap;

	if (!role)
		return ERR_PTR(-ENOMEM);
	heap = open_by_name(arg);
	if (IS_ERR(heap)) {
		kfree(user_of(role));
		return ERR_CAST(heap);
	}
	*role = (struct karena_role){ &user_ops, &heap->object };
	return role;
}

struct karena_role *karena_heap_open(unsigned int cmd, void __user *arg)
{
	switch (cmd) {
	case KARENA_IOC_HEAP_STAGE:
		return karena_stage_open();
	case KARENA_IOC_HEAP_OPEN:
		return user_open(arg);
	case KARENA_IOC_QUEUE_CONSUME:
		return karena_consumer_open(arg);
	default:
		return ERR_PTR(-ENOTTY);
	}
}
