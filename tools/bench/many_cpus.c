// SPDX-License-Identifier: GPL-2.0
/*
 * Inserts and deletes on one CPU, which retire nodes and so poll, in a heap that is laid out
 * as the module would for 512 possible CPUs and in one for a single CPU. It runs core/ itself,
 * in a VM whose clock counts instructions, since that VM cannot have so many.
 */
#include <stdlib.h>

#include "bench.h"
#include "core/heap/tree.h"

#define KEYS 10000
#define ROUNDS 20000
/* As in the module. */
#define LEVELS 4
#define SPARE_GUARDS 32

struct machine {
	struct heap heap;
	struct heap_ctx janitor, cpu;
	struct structure tree;
};

static void set_up(struct machine *m, u32 possible_cpus)
{
	struct karena_structure_info info = { .kind = KARENA_KIND_TREE, .form = KARENA_TREE_FAST };
	struct karena_heap_geometry geometry = {
		.bytes = 16 << 20,
		.kernel_slots = 1 + LEVELS * possible_cpus,
		.guards = SPARE_GUARDS + LEVELS * possible_cpus,
	};
	void *base;

	check(!heap_geometry_complete(&geometry));
	check((base = aligned_alloc(64, heap_mapping_size(&geometry))));
	heap_attach(&m->heap, &geometry, memset(base, 0, heap_mapping_size(&geometry)));
	heap_format(&m->heap);
	heap_ctx_init(&m->janitor, &m->heap, 0);
	heap_ctx_init(&m->cpu, &m->heap, 1);
	structure_attach(&m->tree, &m->heap, &info);
	check(!structure_format(&m->tree, &m->janitor));
	for (u64 n = 0; n < KEYS; n++)
		check(!tree_insert(&m->tree, &m->cpu, scramble(n), n));
}

static double churn(void *arg)
{
	struct machine *m = arg;
	double start = now_ns();

	for (u64 n = KEYS; n < KEYS + ROUNDS; n++) {
		check(!tree_insert(&m->tree, &m->cpu, scramble(n), n));
		check(!tree_delete(&m->tree, &m->cpu, scramble(n), NULL));
	}
	return (now_ns() - start) / ROUNDS;
}

int main(void)
{
	static struct machine many, one;

	set_up(&many, 512);
	set_up(&one, 1);
	compare("bpf/churn-512-possible-cpus", "instructions", 3, (struct side){ churn, &many },
		(struct side){ churn, &one });
	return 0;
}
