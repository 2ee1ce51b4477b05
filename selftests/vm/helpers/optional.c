// SPDX-License-Identifier: GPL-2.0
/* Load objects that have a heap as Documentation/deploy.rst says, and print what they count. */
#include <karena.h>
#include <stdio.h>

#include "lib/task.h"
#include "optional_arena.skel.h"
#include "optional_heap.skel.h"

static void count_twice(struct bpf_program *count, struct bpf_program *write_block,
			struct karena_heap *heap)
{
	__u64 handles[2] = {};

	if (heap) {
		handles[0] = karena_heap__handle(heap);
		handles[1] = karena_tree__handle(karena_tree__open(heap, "counts", NULL));
	}
	program_run(count, handles, sizeof(handles));
	printf("%d ", program_run(count, handles, sizeof(handles)));
	printf("%d\n", program_run(write_block, handles, sizeof(handles)));
}

int main(void)
{
	struct optional_arena_bpf *first = optional_arena_bpf__open();
	struct optional_heap_bpf *second = optional_heap_bpf__open_and_load();
	struct karena_heap *heap;

	must(first && second);
	heap = karena_heap__open_for(first->obj, "first", NULL);
	if (!heap)
		bpf_map__set_autocreate(first->maps.karena_heap_required, false);
	must(!optional_arena_bpf__load(first));
	count_twice(first->progs.count, first->progs.write_block, heap);
	count_twice(second->progs.count, second->progs.write_block,
		    karena_heap__create(second->obj, "second", NULL));
	return 0;
}
