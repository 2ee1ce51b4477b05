// SPDX-License-Identifier: GPL-2.0
/*
 * Getting hold of an arena's pages.
 *
 * The kernel tells modules neither where an arena lies nor which map an fd is,
 * but the verifier hands a map to a kfunc. So the loader runs a program that has
 * the kfunc below pin the pages through the loader's own mapping, and stage them
 * in a file. The ioctl that makes the heap takes them from there: a BPF program
 * must not wait for the grace periods that making a heap can wait for.
 */
#include <linux/cleanup.h>
#include <linux/file.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>

#include "heap.h"
#include "kfuncs.h"

struct stage {
	struct karena_role role;
	struct karena_pins *pins;
};

void karena_pins_release(struct karena_pins *pins)
{
	unpin_user_pages(pins->pages, pins->nr);
	kvfree(pins->pages);
}

static void pins_free(struct karena_pins *pins)
{
	if (pins)
		karena_pins_release(pins);
	kfree(pins);
}

static void stage_release(struct karena_role *role)
{
	struct stage *stage = container_of(role, struct stage, role);

	pins_free(stage->pins);
	kfree(stage);
}

static const struct karena_role_ops stage_ops = { .release = stage_release };

struct karena_role *karena_stage_open(void)
{
	struct stage *stage = kzalloc(sizeof(*stage), GFP_KERNEL_ACCOUNT);

	if (!stage)
		return ERR_PTR(-ENOMEM);
	stage->role.ops = &stage_ops;
	return &stage->role;
}

static struct stage *stage_of(const struct file *file)
{
	struct karena_role *role = file ? karena_file_role(file) : NULL;

	return role && role->ops == &stage_ops ? container_of(role, struct stage, role) : NULL;
}

int karena_pins_take(int stage_fd, struct karena_pins *pins)
{
	struct file *file __free(fput) = fget(stage_fd);
	struct stage *stage = stage_of(file);
	struct karena_pins *staged;

	if (!stage)
		return -EBADF;
	staged = xchg(&stage->pins, NULL);
	if (!staged)
		return -EINVAL;
	*pins = *staged;
	kfree(staged);
	return 0;
}

/* The lock keeps the mapping the same from the check to the last pin. */
static int pin(struct karena_pins *pins, const struct bpf_map *arena, unsigned long nr)
{
	struct vm_area_struct *vma = vma_lookup(current->mm, pins->address);
	long pinned;

	if (!vma || !vma->vm_file || vma->vm_file->private_data != arena ||
	    nr > (vma->vm_end - pins->address) >> PAGE_SHIFT)
		return -EFAULT;
	pinned = pin_user_pages(pins->address, nr, FOLL_WRITE | FOLL_LONGTERM, pins->pages);
	if (pinned < 0)
		return pinned;
	pins->nr = pinned;
	if (pins->nr < nr)
		return -ENOMEM;

	/* A page with a second pin is likely another heap's, which we would wreck. */
	for (unsigned long i = 0; i < nr; i++)
		if (page_ref_count(pins->pages[i]) >= 2 * GUP_PIN_COUNTING_BIAS)
			return -EBUSY;
	return 0;
}

static int stage_pages(struct stage *stage, const struct bpf_map *arena, u64 address, u64 bytes)
{
	struct karena_pins *pins = kzalloc(sizeof(*pins), GFP_KERNEL_ACCOUNT);
	unsigned long nr = bytes >> PAGE_SHIFT;
	int err = -ENOMEM;

	if (!pins)
		return err;
	pins->address = address;
	pins->pages = kvcalloc(nr, sizeof(*pins->pages), GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
	if (pins->pages)
		err = mmap_read_lock_killable(current->mm);
	if (!err) {
		err = pin(pins, arena, nr);
		mmap_read_unlock(current->mm);
	}
	if (!err && cmpxchg(&stage->pins, NULL, pins))
		err = -EEXIST;
	if (err)
		pins_free(pins);
	return err;
}

__bpf_kfunc_start_defs();

__bpf_kfunc int bpf_karena_heap_stage(void *p__map, int stage_fd, u64 address, u64 bytes)
{
	struct file *file __free(fput) = NULL;
	const struct bpf_map *map = p__map;
	struct stage *stage;

	if (map->map_type != BPF_MAP_TYPE_ARENA || !current->mm || !current->files)
		return -EINVAL;
	if (!PAGE_ALIGNED(address | bytes) || bytes < KARENA_HEAP_MIN_SIZE ||
	    bytes > KARENA_HEAP_MAX_SIZE)
		return -EINVAL;
	file = fget(stage_fd);
	stage = stage_of(file);
	return stage ? stage_pages(stage, map, address, bytes) : -EBADF;
}

__bpf_kfunc_end_defs();
