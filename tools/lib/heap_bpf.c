// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Making a heap in a BPF object's arena: the library's only use of libbpf. */
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <unistd.h>

#include "heap_internal.h"

static struct bpf_map *find_arena(struct bpf_object *object)
{
	struct bpf_map *map;

	bpf_object__for_each_map(map, object)
		if (bpf_map__type(map) == BPF_MAP_TYPE_ARENA)
			return map;
	return NULL;
}

/* What libbpf has not given to the program's __arena globals. */
static u64 free_pages(struct bpf_map *arena, size_t page)
{
	size_t globals = 0;

	if (!bpf_map__initial_value(arena, &globals))
		globals = 0;
	return bpf_map__max_entries(arena) - DIV_ROUND_UP(globals, page);
}

static int check_options(const struct karena_heap_opts *opts)
{
	if (opts->flags & ~(KARENA_F_PERSIST | KARENA_F_GID) || opts->reserved)
		return fail(-EINVAL,
			    "a heap takes only KARENA_F_PERSIST and KARENA_F_GID as flags");
	if (opts->mode & ~0666)
		return fail(-EINVAL, "mode %#o has more than read and write bits", opts->mode);
	if (opts->max_threads > KARENA_HEAP_MAX_THREADS)
		return fail(-EINVAL, "max_threads is over %d", KARENA_HEAP_MAX_THREADS);
	if (opts->max_structures > KARENA_HEAP_MAX_STRUCTURES)
		return fail(-EINVAL, "max_structures is over %d", KARENA_HEAP_MAX_STRUCTURES);
	if (opts->retire_threshold > KARENA_HEAP_MAX_RETIRE_THRESHOLD)
		return fail(-EINVAL, "retire_threshold is over %d",
			    KARENA_HEAP_MAX_RETIRE_THRESHOLD);
	if (opts->poll_budget > KARENA_HEAP_MAX_POLL_BUDGET)
		return fail(-EINVAL, "poll_budget is over %d", KARENA_HEAP_MAX_POLL_BUDGET);
	return 0;
}

/* Have the object's own program take pages of its arena, and stage them in @stage_fd. */
static int stage(struct bpf_object *object, u64 bytes, int stage_fd)
{
	struct bpf_program *program = bpf_object__find_program_by_name(object, "karena_heap_setup");
	struct karena_heap_setup setup = { .stage_fd = stage_fd };
	struct bpf_test_run_opts run = { sizeof(run), .ctx_in = &setup,
					 .ctx_size_in = sizeof(setup) };
	struct bpf_map *arena = find_arena(object);
	size_t page = getpagesize();
	u64 most;
	int err;

	if (!program || !arena)
		return fail(-ENOENT,
			    "the BPF object has no heap: add KARENA_HEAP(bytes) to its source");
	if (bpf_program__fd(program) < 0)
		return fail(
			-EINVAL,
			"the BPF object's program karena_heap_setup is not loaded: load the object first");
	most = free_pages(arena, page) * page;
	bytes = bytes ?: most;
	if (bytes < KARENA_HEAP_MIN_SIZE || bytes > most)
		return fail(-EINVAL,
			    "a heap of %llu bytes: the least is %d, and the arena has %llu", bytes,
			    KARENA_HEAP_MIN_SIZE, most);
	setup.pages = DIV_ROUND_UP(bytes, page);
	setup.bytes = setup.pages * page;

	err = device_ioctl(stage_fd, KARENA_IOC_HEAP_STAGE, NULL)	     ?:
		      bpf_prog_test_run_opts(bpf_program__fd(program), &run) ?:
									       setup.error;
	if (err == -ENOMEM)
		return fail(
			err,
			"cannot get %llu bytes of the arena: they are in use, or memory or the cgroup's limit has run out",
			bytes);
	if (err == -EFAULT)
		return fail(
			err,
			"the arena is not mapped here: create the heap in the process that loaded the object");
	return err ? fail(err, "cannot take the arena's pages: %m") : 0;
}

/* Before the arena's pages are spent, so that the caller can try another name. */
static int check_name_is_free(const char *name)
{
	struct karena_object_info info = { .size = sizeof(info) };

	while (!karena_object__next(&info))
		if (info.kind == KARENA_KIND_HEAP && !strcmp(info.name, name))
			return object_fail(-EEXIST, "create", KARENA_KIND_HEAP, name);
	return 0;
}

struct karena_heap *karena_heap__create(struct bpf_object *object, const char *name,
					const struct karena_heap_opts *given)
{
	struct karena_heap_open request = { .size = sizeof(request) };
	struct karena_heap *heap = NULL;
	struct karena_heap_opts opts;
	int saved;

	if (options_read(&opts, sizeof(opts), given) || check_options(&opts) ||
	    name_copy(request.attr.name, name) || check_name_is_free(name))
		return NULL;
	if (!object)
		return fail_null(-EINVAL, "there is no BPF object to make the heap in");
	request.attr.flags = opts.flags | KARENA_F_CREATE | KARENA_F_EXCL;
	request.attr.mode = opts.mode ?: 0600;
	request.attr.gid = opts.gid;
	request.geometry.max_threads = opts.max_threads;
	request.geometry.max_structures = opts.max_structures;
	request.geometry.retire_threshold = opts.retire_threshold;
	request.geometry.poll_budget = opts.poll_budget;
	request.geometry.stall_threshold = opts.stall_threshold;

	request.stage_fd = device_open();
	if (request.stage_fd < 0)
		return NULL;
	if (!stage(object, opts.bytes, request.stage_fd))
		heap = heap_open(&request);
	saved = errno;
	close(request.stage_fd);
	errno = saved;
	return heap;
}
