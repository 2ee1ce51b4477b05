// SPDX-License-Identifier: GPL-2.0
/* Making a heap, and checking that programs have its arena. */
#include <bpf/bpf.h>
#include <unistd.h>

#include "cli.h"
#include "tools/common/args.h"

#define DEFAULT_MAX_STRUCTURES 16

void want_structure(struct request *request, enum structure_type type, const char *name)
{
	struct heap_plan *plan = &request->heap;

	if (plan->count == ARRAY_SIZE(plan->structures)) {
		complain("a heap has at most %d structures", KARENA_HEAP_MAX_STRUCTURES);
		exit(EXIT_USAGE);
	}
	plan->structures[plan->count++] = (struct structure_plan){ type, name, plan->max_bytes };
}

static bool add_structure(struct karena_heap *heap, const struct structure_plan *plan)
{
	KARENA_OPTS(karena_structure_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL,
		    .max_bytes = plan->max_bytes);

	switch (plan->type) {
	case STRUCTURE_QUEUE:
		return karena_queue__open(heap, plan->name, &opts);
	case STRUCTURE_TREE:
		return karena_tree__open(heap, plan->name, &opts);
	case STRUCTURE_TREE128:
		return karena_tree128__open(heap, plan->name, &opts);
	default:
		return karena_intern__open(heap, plan->name, &opts);
	}
}

int do_heap_create(const struct request *request)
{
	const struct heap_plan *plan = &request->heap;
	const struct karena_heap_opts opts = {
		.size = sizeof(opts),
		.flags = request->create.flags | KARENA_F_EXCL | KARENA_F_PERSIST,
		.bytes = plan->bytes,
		.mode = request->create.mode,
		.gid = request->create.gid,
		.max_structures = plan->count > DEFAULT_MAX_STRUCTURES ? plan->count : 0,
	};
	struct karena_heap *heap;

	if (!plan->bytes) {
		complain("heap create needs --size, as in --size 16M");
		return EXIT_USAGE;
	}
	heap = karena_heap__open_or_create(request->names[0], &opts);
	if (!heap)
		return failed();
	for (unsigned int i = 0; i < plan->count; i++) {
		if (add_structure(heap, &plan->structures[i]))
			continue;
		failed();
		karena_heap__unlink(request->names[0]);
		return EXIT_FAILURE;
	}
	return request->json ? do_heap_show(request) : EXIT_SUCCESS;
}

bool describe_arena(struct json_object *to, const struct karena_heap *heap)
{
	KARENA_OPTS(karena_arena_info, arena);
	int stray;

	if (karena_heap__arena_info(heap, &arena))
		return true;
	json_add_number(to, "arena_id", arena.id);
	/* The module does not learn when that map goes. Only root can ask. */
	stray = arena.stray_id ? bpf_map_get_fd_by_id(arena.stray_id) : -1;
	if (stray < 0)
		return true;
	close(stray);
	json_add_number(to, "stray_arena_id", arena.stray_id);
	complain(
		"a loader opened this heap, but its programs have another arena (map %u), so their __arena pointers miss the heap: have it call karena_heap__open_for() before the load",
		arena.stray_id);
	return false;
}
