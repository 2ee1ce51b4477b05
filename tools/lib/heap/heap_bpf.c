// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Giving a heap's arena to a libbpf object. */
#include <unistd.h>

#include "core/env_hash.h"
#include "heap_create.h"
#include "tools/lib/libbpf.h"

/* The maps that KARENA_ARENA() and KARENA_HEAP() declare, and the unit of their max_entries. */
#define PLACEHOLDER_MAP "karena_heap_required"
#define SETUP_MAP "karena_arena"
#define DECLARED_UNIT 4096

struct bpf_map *object_arena(const struct bpf_object *object)
{
	struct bpf_map *map = NULL;

	while ((map = own_libbpf.bpf_object__next_map(object, map)))
		if (own_libbpf.bpf_map__type(map) == BPF_MAP_TYPE_ARENA)
			return map;
	return NULL;
}

/* The max_entries of the map @name as the source has it; 0 if there is no such map. */
static u32 entries_in_source(const struct btf *btf, const char *name)
{
	int id = btf ? own_libbpf.btf__find_by_name_kind(btf, name, BTF_KIND_VAR) : -ENOENT;
	const struct btf_type *map, *type;

	if (id < 0)
		return 0;
	map = own_libbpf.btf__type_by_id(btf, own_libbpf.btf__resolve_type(btf, id));
	for (int i = 0; map && btf_is_struct(map) && i < btf_vlen(map); i++) {
		const struct btf_member *member = btf_members(map) + i;

		if (strcmp(own_libbpf.btf__name_by_offset(btf, member->name_off), "max_entries"))
			continue;
		/* __uint() makes a pointer to an array of that many elements. */
		type = own_libbpf.btf__type_by_id(btf, member->type);
		type = btf_is_ptr(type) ? own_libbpf.btf__type_by_id(btf, type->type) : NULL;
		return type && btf_is_array(type) ? btf_array(type)->nelems : 0;
	}
	return 0;
}

u64 arena_declared_bytes(const struct bpf_object *object, const struct bpf_map *arena)
{
	const char *name = own_libbpf.bpf_map__name(arena);
	u64 entries = own_libbpf.bpf_map__max_entries(arena);
	bool ours = !strcmp(name, PLACEHOLDER_MAP) || !strcmp(name, SETUP_MAP);

	/* The macros cannot know the page size. A loader that sets max_entries does. */
	if (ours && entries == entries_in_source(own_libbpf.bpf_object__btf(object), name))
		return entries * DECLARED_UNIT;
	return entries * getpagesize();
}

static u64 digest_add(u64 digest, u64 value)
{
	return env_hash(&value, sizeof(value), digest);
}

void arena_globals(const struct bpf_object *object, struct bpf_map *arena, struct arena_plan *plan)
{
	const struct btf *btf = own_libbpf.bpf_object__btf(object);
	int id = btf ? own_libbpf.btf__find_by_name_kind(btf, ".addr_space.1", BTF_KIND_DATASEC) :
		       -ENOENT;
	const struct btf_type *section = id < 0 ? NULL : own_libbpf.btf__type_by_id(btf, id);
	size_t size = 0;
	u64 digest;

	plan->globals = own_libbpf.bpf_map__initial_value(arena, &size);
	if (!plan->globals || !size)
		return;
	/* From 1.7 on, libbpf may put them at the arena's other end. */
	digest = digest_add(own_libbpf.libbpf_major_version() > 1 ||
				    own_libbpf.libbpf_minor_version() >= 7,
			    size);
	for (int i = 0; section && i < btf_vlen(section); i++) {
		const struct btf_var_secinfo *global = btf_var_secinfos(section) + i;
		const char *name = own_libbpf.btf__name_by_offset(
			btf, own_libbpf.btf__type_by_id(btf, global->type)->name_off);

		digest = digest_add(digest, (u64)global->offset << 32 | global->size);
		digest = env_hash(name, strlen(name), digest);
	}
	plan->globals_size = size;
	plan->globals_digest = digest | 1;
}

static u32 map_id(int fd)
{
	struct bpf_map_info info = {};
	__u32 size = sizeof(info);

	return fd < 0 || own_libbpf.bpf_map_get_info_by_fd(fd, &info, &size) ? 0 : info.id;
}

/* The ID of the map that @arena is, or that libbpf will find pinned; 0 if it has none yet. */
static u32 existing_id(const struct bpf_map *arena)
{
	const char *path = own_libbpf.bpf_map__pin_path(arena);
	int pinned = path ? own_libbpf.bpf_obj_get(path) : -1;
	u32 id = map_id(pinned < 0 ? own_libbpf.bpf_map__fd(arena) : pinned);

	if (pinned >= 0)
		close(pinned);
	return id;
}

static int fail_other_arena(u32 id)
{
	return fail(
		-EXDEV,
		"the BPF object has another arena (map %u), so its __arena pointers would miss the heap: give it the heap's arena before the load, and pin no other",
		id);
}

int karena_heap__share_arena(const struct karena_heap *heap, struct bpf_object *object)
{
	struct karena_arena_info info = { .size = sizeof(info) };
	struct arena_plan plan = {};
	struct bpf_map *arena;
	int err, fd;
	u32 id;

	if (!object)
		return fail(-EINVAL, "there is no BPF object to give the arena to");
	if (libbpf_require(LIBBPF_FOR_HEAPS))
		return -errno;
	arena = object_arena(object);
	if (!arena)
		return 0;
	err = karena_heap__arena_info(heap, &info);
	if (err)
		return err;
	id = existing_id(arena);
	if (id && id != info.id)
		return fail_other_arena(id);
	arena_globals(object, arena, &plan);
	if (plan.globals_digest && plan.globals_digest != info.globals)
		return fail(
			-EXDEV,
			"the heap was not made for the BPF object's __arena globals: keep their names, sizes and order, move them out of the arena, or remove the heap");
	if ((own_libbpf.bpf_map__map_flags(arena) ^ info.map_flags) & BPF_F_NO_USER_CONV)
		return fail(-EXDEV,
			    "the heap's arena and the BPF object's differ in BPF_F_NO_USER_CONV");
	if (map_id(own_libbpf.bpf_map__fd(arena)))
		return 0;

	fd = karena_heap__arena_fd(heap);
	if (fd < 0)
		return fd;
	err = own_libbpf.bpf_map__reuse_fd(arena, fd);
	close(fd);
	return err ? fail(err, "cannot give the BPF object the heap's arena: %m") : 0;
}

static void plan_for(const struct bpf_object *object, struct bpf_map *arena,
		     struct arena_plan *plan)
{
	plan->default_bytes = arena_declared_bytes(object, arena);
	arena_globals(object, arena, plan);
	if (!strcmp(own_libbpf.bpf_map__name(arena), PLACEHOLDER_MAP))
		return;
	plan->name = own_libbpf.bpf_map__name(arena);
	plan->map_flags = own_libbpf.bpf_map__map_flags(arena);
	plan->address = own_libbpf.bpf_map__map_extra(arena);
	plan->least_bytes = plan->default_bytes;
}

struct karena_heap *karena_heap__open_for(struct bpf_object *object, const char *name,
					  const struct karena_heap_opts *opts)
{
	/* A new version of a program must be able to start, whatever size it would like. */
	struct arena_plan plan = { .takes_any_size = true };
	struct karena_heap *heap;
	struct bpf_map *arena;
	u32 existing;
	int err;

	if (!object)
		return fail_null(-EINVAL, "there is no BPF object to open the heap for");
	if (libbpf_require(LIBBPF_FOR_HEAPS))
		return NULL;
	arena = object_arena(object);
	existing = arena ? existing_id(arena) : 0;
	/* A new heap has a new arena, which this object cannot take any more. */
	if (existing && name && !heap_name_check_free(name)) {
		fail_other_arena(existing);
		return NULL;
	}
	if (arena)
		plan_for(object, arena, &plan);
	heap = heap_open_or_create(name, opts, &plan);
	err = heap ? karena_heap__share_arena(heap, object) : 0;
	if (!err)
		return heap;
	karena_heap__close(heap);
	errno = -err;
	return NULL;
}
