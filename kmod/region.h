/* SPDX-License-Identifier: GPL-2.0 */
/* Pages that the module maps both for itself and into processes. */
#ifndef KARENA_REGION_H
#define KARENA_REGION_H

#include <linux/mm.h>

struct karena_region {
	void *base;
	struct page **pages;
	unsigned long nr_pages;
	unsigned long first_pinned; /* pages that are someone else's, which we only pin */
	unsigned long nr_pinned;
};

/* Zeroed, and charged to the caller's memory cgroup. @bytes is rounded up to pages. */
int karena_region_alloc(struct karena_region *region, size_t bytes);

/*
 * The same for @before bytes and @after bytes, with @nr pages that the caller has
 * pinned between them. On success the pins are the region's.
 */
int karena_region_alloc_around(struct karena_region *region, size_t before,
			       struct page *const *pinned, unsigned long nr, size_t after);

/* Also safe on a zeroed region. */
void karena_region_free(struct karena_region *region);

/*
 * Back @vma, which must be shared and at most @bytes long, with the pages from
 * @offset on, which is its offset in the file. Unless @writable, neither mmap() nor
 * mprotect() can make it so. If it is, its pages cannot be pinned through it.
 */
int karena_region_map(const struct karena_region *region, struct vm_area_struct *vma, size_t offset,
		      size_t bytes, bool writable);

#endif /* KARENA_REGION_H */
