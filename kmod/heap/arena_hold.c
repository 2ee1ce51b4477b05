// SPDX-License-Identifier: GPL-2.0
/*
 * A heap holds its arena's file, so that later programs can be loaded with the same
 * arena. A program that is loaded with another reads zeros through its __arena
 * pointers, and the kernel does not tell a kfunc which arena its caller has. What can
 * be seen is the loader's mistake: it opens a heap while it has a "stray" arena, one
 * that KARENA_HEAP() declared, that programs use, and that holds no heap.
 */
#include <linux/capability.h>
#include <linux/cleanup.h>
#include <linux/file.h>
#include <linux/mm.h>
#include <linux/mutex.h>
#include <linux/sched.h>

#include "arena.h"
#include "kmod/compat.h"
#include "kmod/device.h"

/* Guards the list, and each member's stray_id. Taken inside the mmap lock. */
static DEFINE_MUTEX(arenas_lock);
static LIST_HEAD(arenas);

static const struct bpf_map *map_of(const struct karena_arena *arena)
{
	return compat_map_of_file(arena->file);
}

void karena_arena_hold(struct karena_arena *arena, struct file *file, u64 globals)
{
	struct karena_arena *other;

	*arena = (struct karena_arena){ .file = get_file(file), .globals = globals };
	guard(mutex)(&arenas_lock);
	list_for_each_entry(other, &arenas, node)
		if (other->stray_id == map_of(arena)->id)
			other->stray_id = 0;
	list_add(&arena->node, &arenas);
}

void karena_arena_release(struct karena_arena *arena)
{
	if (!arena->file)
		return;
	mutex_lock(&arenas_lock);
	list_del(&arena->node);
	mutex_unlock(&arenas_lock);
	fput(arena->file);
}

/* Note @map in @arena if it is a stray. */
static bool note_stray(struct karena_arena *arena, const struct bpf_map *map)
{
	const struct karena_arena *other;

	if (strcmp(map->name, "karena_arena") || !compat_arena_has_programs(map))
		return false;
	guard(mutex)(&arenas_lock);
	list_for_each_entry(other, &arenas, node)
		if (map_of(other) == map)
			return false;
	arena->stray_id = map->id;
	return true;
}

/* This only warns: the caller may yet make a second heap in that arena. */
void karena_arena_check_caller(struct karena_arena *arena, const char *name)
{
	struct mm_struct *mm = current->mm;
	struct vm_area_struct *vma;
	struct vma_iterator vmas;

	vma_iter_init(&vmas, mm, 0);
	if (mmap_read_lock_killable(mm))
		return;
	for_each_vma(vmas, vma)
	{
		const struct bpf_map *map = karena_arena_of(vma);

		if (map && note_stray(arena, map))
			pr_warn_ratelimited(
				"karena: pid %d opened heap \"%*pE\", but its BPF programs have another arena (map %u) and their __arena pointers miss the heap: call karena_heap__open_for() before the load\n",
				current->tgid, (int)strlen(name), name, map->id);
	}
	mmap_read_unlock(mm);
}

long karena_arena_ioctl(struct karena_arena *arena, const struct karena_object *heap,
			u64 heap_bytes, void __user *arg)
{
	const struct bpf_map *map = map_of(arena);
	struct karena_arena_info info;
	int err = karena_arg_in(&info, reserved, arg);

	if (err)
		return err;
	if (info.flags & ~KARENA_ARENA_F_FD || info.reserved)
		return -EINVAL;
	info.id = map->id;
	info.map_flags = map->map_flags;
	info.bytes = (u64)map->max_entries << PAGE_SHIFT;
	info.globals = arena->globals;
	mutex_lock(&arenas_lock);
	info.stray_id = arena->stray_id;
	mutex_unlock(&arenas_lock);
	err = karena_arg_out(arg, &info);
	if (err || !(info.flags & KARENA_ARENA_F_FD))
		return err;

	/* The heap's mode gives no right to the rest of the arena. */
	if (info.bytes > heap_bytes && !karena_object_owned(heap) && !capable(CAP_SYS_ADMIN))
		return -EPERM;
	return receive_fd(arena->file, NULL, O_CLOEXEC);
}
