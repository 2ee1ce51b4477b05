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

enum karena_access {
	KARENA_MAP_READ, /* neither mmap() nor mprotect() can make it writable */
	KARENA_MAP_WRITE,
	KARENA_MAP_LEND, /* one page, writable until the file is released and no longer */
};

/*
 * Back @vma, which must be shared and at most @bytes long, with the pages from
 * @offset on, which is its offset in the file.
 */
int karena_region_map(const struct karena_region *region, struct vm_area_struct *vma, size_t offset,
		      size_t bytes, enum karena_access access);

#endif /* KARENA_REGION_H */
