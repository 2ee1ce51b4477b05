// SPDX-License-Identifier: GPL-2.0
/*
 * Getting an arena's pages.
 *
 * The kernel tells modules neither where an arena lies nor how to fill it, but a
 * fault in a process's mapping does both. So the creator maps the arena, and the
 * module pins the heap's range through that mapping, a batch at a time.
 *
 * Newer kernels serve such a fault under a spinlock and without reclaim, so it
 * fails once the page cache has filled the machine or the cgroup. Older ones call
 * the OOM killer if the heap is too large. Making room before each batch, with an
 * allocation that reclaims and may fail, answers both.
 *
 * The set-up program of KARENA_HEAP() allocates the pages itself, and has the kfunc
 * below "stage" them: pin them, and leave them in a file. The ioctl that makes the
 * heap takes them from there, as a BPF program must not wait for the grace periods
 * that making a heap can wait for.
 */
#include <linux/capability.h>
#include <linux/cleanup.h>
#include <linux/delay.h>
#include <linux/file.h>
#include <linux/mm.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>

#include "arena.h"
#include "kmod/compat.h"
#include "kmod/device.h"
#include "kmod/kfuncs.h"

#define ROOM_GFP (GFP_KERNEL_ACCOUNT | __GFP_RETRY_MAYFAIL | __GFP_NOWARN)
#define BATCH_PAGES (KARENA_ROOM_BYTES >> PAGE_SHIFT)
/* For page tables, the arena's own records, and charges that other CPUs have cached. */
#define SLACK_PAGES (BATCH_PAGES / 4)
/* Batches in a row in which others take all the room before the first fault does. */
#define MAX_FRUITLESS 16

int karena_make_room(unsigned long nr)
{
	unsigned long left = nr + SLACK_PAGES;
	struct page *page, *next;
	LIST_HEAD(pages);

	for (; left && !fatal_signal_pending(current); left--) {
		page = alloc_page(ROOM_GFP);
		if (!page)
			break;
		list_add(&page->lru, &pages);
	}
	list_for_each_entry_safe(page, next, &pages, lru) {
		list_del(&page->lru);
		__free_page(page);
	}
	cond_resched();
	if (fatal_signal_pending(current))
		return -EINTR;
	return left ? -ENOMEM : 0;
}

struct bpf_map *karena_arena_of(const struct vm_area_struct *vma)
{
	struct bpf_map *map = vma->vm_file ? compat_map_of_file(vma->vm_file) : NULL;

	return map && map->map_type == BPF_MAP_TYPE_ARENA ? map : NULL;
}

/*
 * Pin up to @nr more pages, on the way to @total. Returns how many, or an errno.
 * The mmap lock keeps the mapping the same from the check to the last pin.
 */
static long pin_more(struct karena_pins *pins, unsigned long nr, unsigned long total)
{
	struct vm_area_struct *vma = vma_lookup(current->mm, pins->address);
	const struct bpf_map *map = vma ? karena_arena_of(vma) : NULL;
	long pinned;

	if (!map || !(vma->vm_flags & VM_WRITE) ||
	    total > (vma->vm_end - pins->address) >> PAGE_SHIFT)
		return -EFAULT;
	if (!pins->file)
		pins->file = get_file(vma->vm_file);
	if (pins->file != vma->vm_file)
		return -EFAULT;

	pinned = pin_user_pages(pins->address + pins->nr * PAGE_SIZE, nr,
				FOLL_WRITE | FOLL_LONGTERM, pins->pages + pins->nr);
	return compat_arena_had_no_page(map, pinned) ? 0 : pinned;
}

/* With @populate, the pages need not exist yet. */
static int pin_all(struct karena_pins *pins, unsigned long total, bool populate)
{
	unsigned int fruitless = 0;

	while (pins->nr < total) {
		unsigned long nr = min_t(unsigned long, total - pins->nr, BATCH_PAGES);
		int err = populate ? karena_make_room(nr) : 0;
		long pinned;

		if (err)
			return err;
		if (mmap_read_lock_killable(current->mm))
			return -EINTR;
		pinned = pin_more(pins, nr, total);
		mmap_read_unlock(current->mm);
		if (pinned < 0)
			return pinned;
		pins->nr += pinned;
		fruitless = pinned ? 0 : fruitless + 1;
		if (fruitless == MAX_FRUITLESS)
			return -ENOMEM;
		if (fruitless)
			msleep(fruitless);
	}

	/* A page with a second pin is likely another heap's, which we would wreck. */
	for (unsigned long i = 0; i < total; i++)
		if (compat_page_has_two_pins(pins->pages[i]))
			return -EBUSY;
	return 0;
}

void karena_pins_release(struct karena_pins *pins)
{
	unpin_user_pages(pins->pages, pins->nr);
	kvfree(pins->pages);
	if (pins->file)
		fput(pins->file);
}

static int pin_range(struct karena_pins *pins, u64 address, u64 bytes, bool populate)
{
	unsigned long total = bytes >> PAGE_SHIFT;
	int err;

	if (!PAGE_ALIGNED(address | bytes) || bytes < KARENA_HEAP_MIN_SIZE ||
	    bytes > KARENA_HEAP_MAX_SIZE)
		return -EINVAL;
	if (total >= totalram_pages())
		return -ENOMEM;
	*pins = (struct karena_pins){ .address = address };
	pins->pages = kvcalloc(total, sizeof(*pins->pages), ROOM_GFP);
	if (!pins->pages)
		return -ENOMEM;
	err = pin_all(pins, total, populate);
	if (err)
		karena_pins_release(pins);
	return err;
}

struct stage {
	struct karena_role role;
	struct karena_pins *pins;
};

static void staged_free(struct karena_pins *pins)
{
	if (pins)
		karena_pins_release(pins);
	kfree(pins);
}

static void stage_release(struct karena_role *role)
{
	struct stage *stage = container_of(role, struct stage, role);

	staged_free(stage->pins);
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

static int take_staged(struct karena_pins *pins, int stage_fd)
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

int karena_pins_get(struct karena_pins *pins, const struct karena_heap_open *open)
{
	if (!open->address && !open->bytes)
		return take_staged(pins, open->stage_fd);
	/*
	 * Having an arena proves nothing: a heap gives its own to all who may open it. One
	 * of them could later take a name that a loader is about to open or create.
	 */
	if (!bpf_capable())
		return -EPERM;
	return pin_range(pins, open->address, open->bytes, true);
}

static int stage_pages(struct stage *stage, const struct bpf_map *arena, u64 address, u64 bytes)
{
	struct karena_pins *pins = kzalloc(sizeof(*pins), GFP_KERNEL_ACCOUNT);
	int err;

	if (!pins)
		return -ENOMEM;
	err = pin_range(pins, address, bytes, false);
	if (err) {
		kfree(pins);
		return err;
	}
	if (compat_map_of_file(pins->file) != arena)
		err = -EFAULT;
	else if (cmpxchg(&stage->pins, NULL, pins))
		err = -EEXIST;
	if (err)
		staged_free(pins);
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
	file = fget(stage_fd);
	stage = stage_of(file);
	return stage ? stage_pages(stage, map, address, bytes) : -EBADF;
}

__bpf_kfunc_end_defs();
