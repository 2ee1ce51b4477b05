// SPDX-License-Identifier: GPL-2.0
/* The making and the end of a heap. */
#include <linux/random.h>
#include <linux/slab.h>

#include "core/heap/epoch.h"
#include "heap.h"

#define HEAP_GFP (GFP_KERNEL_ACCOUNT | __GFP_NOWARN)

/* Programs can sleep or be preempted with a guard, so there are more than can run. */
#define SPARE_GUARDS 32

/*
 * An intern id begins with a generation. Each heap starts at one of this many, so that it
 * knows another's ids for foreign; no more, so that ids are exact as JSON numbers.
 */
#define FIRST_GENERATIONS (1 << 20)

static void heap_revoke(struct karena_object *object)
{
	struct karena_heap *heap = to_karena_heap(object);
	struct karena_structure *structure;

	/* With no user left, nobody changes the directory. */
	list_for_each_entry(structure, &heap->directory, listed)
		karena_handle_remove(&structure->handle);
}

static void heap_free(struct karena_object *object)
{
	struct karena_heap *heap = to_karena_heap(object);

	karena_sweep_stop(heap);
	/* None, if the heap was never set up. */
	for (u32 i = 0; i < heap->core.geometry.max_structures; i++) {
		struct karena_structure *structure = rcu_dereference_raw(heap->structures[i]);

		if (structure)
			karena_structure_free(structure);
	}
	karena_region_free(&heap->region);
	karena_arena_release(&heap->arena);
	free_percpu(heap->cpus);
	kvfree(heap->guards);
	kvfree(heap->threads);
	kfree(heap->structures);
	kfree(heap);
}

static const struct karena_object_ops heap_ops = {
	.kind = KARENA_KIND_HEAP,
	.revoke = heap_revoke,
	.free = heap_free,
};

/* On success the pins are the heap's. */
static int heap_allocate(struct karena_heap *heap, const struct karena_heap_geometry *geometry,
			 struct karena_pins *pins)
{
	int err;

	heap->cpus = alloc_percpu_gfp(struct karena_cpu, HEAP_GFP);
	heap->guards = kvcalloc(geometry->guards, sizeof(*heap->guards), HEAP_GFP);
	heap->threads = kvcalloc(geometry->max_threads, sizeof(*heap->threads), HEAP_GFP);
	heap->structures = kcalloc(geometry->max_structures, sizeof(*heap->structures), HEAP_GFP);
	if (!heap->cpus || !heap->guards || !heap->threads || !heap->structures)
		return -ENOMEM;

	err = karena_region_alloc_around(&heap->region, heap_control_size(geometry), pins->pages,
					 pins->nr, heap_tail_size(geometry));
	if (!err)
		pins->nr = 0;
	return err;
}

static void heap_set_up(struct karena_heap *heap, const struct karena_heap_geometry *geometry)
{
	unsigned int cpu, slot = 0;

	heap_attach(&heap->core, geometry, heap->region.base);
	heap_format(&heap->core);
	alloc_announce_reserve(&heap->core, &heap->sweeper.trimmer);
	heap->core.header->generation = get_random_u32_below(FIRST_GENERATIONS);
	heap_ctx_init(&heap->janitor, &heap->core, slot++);
	for_each_possible_cpu(cpu)
		for (int level = 0; level < KARENA_LEVELS; level++)
			per_cpu_ptr(heap->cpus, cpu)->level[level] = (struct karena_ctx){
				.core.heap = &heap->core,
				.state = KARENA_CTX_UNUSED,
				.slot = slot++,
			};
}

static struct karena_heap *heap_make(const struct karena_heap_open *open,
				     const struct karena_heap_geometry *geometry,
				     struct karena_pins *pins)
{
	struct karena_heap *heap = kzalloc(sizeof(*heap), HEAP_GFP);
	u64 bytes = heap_size_without_annex(geometry);
	int err;

	if (!heap)
		return ERR_PTR(-ENOMEM);
	mutex_init(&heap->lock);
	INIT_LIST_HEAD(&heap->directory);
	karena_sweep_init(heap);
	err = karena_object_init(&heap->object, &heap_ops, &open->attr, bytes, bytes);
	if (err)
		goto free;
	err = heap_allocate(heap, geometry, pins);
	if (err)
		goto abort;
	karena_arena_hold(&heap->arena, pins->file, open->globals);
	heap_set_up(heap, geometry);
	err = karena_object_publish(&heap->object);
	if (err)
		goto abort;
	karena_sweep_start(heap);
	return heap;

abort:
	karena_object_abort(&heap->object);
free:
	heap_free(&heap->object);
	return ERR_PTR(err);
}

struct karena_heap *karena_heap_create(const struct karena_heap_open *open)
{
	struct karena_heap_geometry geometry = open->geometry;
	struct karena_heap *heap;
	struct karena_pins pins;
	int err = karena_pins_get(&pins, open);

	if (err)
		return ERR_PTR(err);
	geometry.bytes = (u64)pins.nr << PAGE_SHIFT;
	geometry.arena_address = pins.address;
	/* Only karena_heap__create() stages pages, and that of 0.1 cannot say so. */
	if (!open->address)
		geometry.classic = 1;
	geometry.kernel_slots = 1 + num_possible_cpus() * KARENA_LEVELS;
	geometry.guards = SPARE_GUARDS + num_possible_cpus() * KARENA_LEVELS;
	err = heap_geometry_complete(&geometry);
	heap = err ? ERR_PTR(err) : heap_make(open, &geometry, &pins);
	karena_pins_release(&pins);
	return heap;
}

struct karena_heap *karena_heap_get(const char *name)
{
	struct karena_object *object = karena_object_get(KARENA_KIND_HEAP, name);
	int err;

	if (!object)
		return ERR_PTR(-ENOENT);
	err = karena_object_permission(object, MAY_READ | MAY_WRITE);
	if (err) {
		karena_object_put(object);
		return ERR_PTR(err);
	}
	karena_arena_check_caller(&to_karena_heap(object)->arena, object->name);
	return to_karena_heap(object);
}
