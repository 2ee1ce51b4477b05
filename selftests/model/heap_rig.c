// SPDX-License-Identifier: GPL-2.0
#include "heap_rig.h"

struct test_heap *model_heap(struct test_heap *h)
{
	const struct heap_map *map = &h->heap.map;

	/* What the last schedule left there might pass for this one's data. */
	memset(heap_at(map, map->first), 0xa5, map->span * sizeof(u64));
	model_share(h->heap.header, heap_mapping_size(&h->heap.geometry));
	return h;
}
