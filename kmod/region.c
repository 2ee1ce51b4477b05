// SPDX-License-Identifier: GPL-2.0
/* Pages that the module maps both for itself and into processes. */
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <linux/vmalloc.h>

#include "region.h"

/* A request that is too large fails; it does not call the OOM killer. */
#define REGION_GFP (GFP_KERNEL_ACCOUNT | __GFP_ZERO | __GFP_RETRY_MAYFAIL | __GFP_NOWARN)

static bool is_pinned(const struct karena_region *region, unsigned long index)
{
	return index - region->first_pinned < region->nr_pinned;
}

static void free_own_pages(struct karena_region *region)
{
	for (unsigned long i = 0; i < region->nr_pages; i++) {
		if (region->pages[i] && !is_pinned(region, i))
			__free_page(region->pages[i]);
		cond_resched();
	}
	kvfree(region->pages);
	*region = (struct karena_region){};
}

int karena_region_alloc_around(struct karena_region *region, size_t before,
			       struct page *const *pinned, unsigned long nr, size_t after)
{
	unsigned long first = DIV_ROUND_UP(before, PAGE_SIZE);
	unsigned long own = first + DIV_ROUND_UP(after, PAGE_SIZE);
	struct page **pages;
	unsigned long i;

	if (own >= totalram_pages() || own + nr > INT_MAX / sizeof(*pages))
		return -ENOMEM;
	pages = kvcalloc(own + nr, sizeof(*pages), REGION_GFP);
	if (!pages)
		return -ENOMEM;
	*region = (struct karena_region){
		.pages = pages,
		.nr_pages = own + nr,
		.first_pinned = first,
		.nr_pinned = nr,
	};

	for (i = 0; i < region->nr_pages && !fatal_signal_pending(current); i++) {
		pages[i] = is_pinned(region, i) ? pinned[i - first] : alloc_page(REGION_GFP);
		if (!pages[i])
			break;
		cond_resched();
	}
	if (i == region->nr_pages)
		region->base = vmap(pages, region->nr_pages, VM_MAP, PAGE_KERNEL);
	if (region->base)
		return 0;
	free_own_pages(region);
	return -ENOMEM;
}

int karena_region_alloc(struct karena_region *region, size_t bytes)
{
	return karena_region_alloc_around(region, bytes, NULL, 0, 0);
}

void karena_region_free(struct karena_region *region)
{
	if (!region->base)
		return;
	vunmap(region->base);
	unpin_user_pages(region->pages + region->first_pinned, region->nr_pinned);
	free_own_pages(region);
}

/* For debuggers, which cannot reach an unpinnable mapping in the usual way. */
static int access_unpinnable(struct vm_area_struct *vma, unsigned long address, void *buffer,
			     int len, int write)
{
	u8 *bytes = vma->vm_private_data;

	if (write && !(vma->vm_flags & VM_WRITE))
		return -EACCES;
	bytes += (vma->vm_pgoff << PAGE_SHIFT) + (address - vma->vm_start);
	len = min_t(unsigned long, len, vma->vm_end - address);
	if (write)
		memcpy(bytes, buffer, len);
	else
		memcpy(buffer, bytes, len);
	return len;
}

static const struct vm_operations_struct unpinnable_ops = {
	.access = access_unpinnable,
};

/*
 * A lent page passes to another user when the file is released. A pin, as io_uring or
 * direct I/O takes, would outlast both file and mapping and still allow writing. The
 * kernel pins no page that is mapped by its frame number.
 */
static int map_unpinnable(const struct karena_region *region, struct vm_area_struct *vma)
{
	if (vma_pages(vma) != 1)
		return -EINVAL;
	vma->vm_ops = &unpinnable_ops;
	vma->vm_private_data = region->base;
	return remap_pfn_range(vma, vma->vm_start, page_to_pfn(region->pages[vma->vm_pgoff]),
			       PAGE_SIZE, vma->vm_page_prot);
}

int karena_region_map(const struct karena_region *region, struct vm_area_struct *vma, size_t offset,
		      size_t bytes, enum karena_access access)
{
	unsigned long first = offset >> PAGE_SHIFT, nr = vma_pages(vma);
	bool writable = access != KARENA_MAP_READ;

	if (!(vma->vm_flags & VM_MAYSHARE) || nr > DIV_ROUND_UP(bytes, PAGE_SIZE))
		return -EINVAL;
	if (!PAGE_ALIGNED(offset) || first != vma->vm_pgoff)
		return -EINVAL;
	if (first > region->nr_pages || nr > region->nr_pages - first)
		return -EINVAL;
	if (vma->vm_flags & (writable ? VM_EXEC : VM_EXEC | VM_WRITE))
		return -EACCES;

	vm_flags_mod(vma, VM_DONTEXPAND | VM_DONTDUMP,
		     writable ? VM_MAYEXEC : VM_MAYEXEC | VM_MAYWRITE);
	if (access == KARENA_MAP_LEND)
		return map_unpinnable(region, vma);
	return vm_insert_pages(vma, vma->vm_start, region->pages + first, &nr);
}
