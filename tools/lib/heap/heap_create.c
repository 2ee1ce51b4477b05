// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Making a heap in an arena of its own, without libbpf. The arena is laid out as
 *
 *	| globals | heap | free pages | globals |
 *
 * since libbpf puts a program's __arena globals at the start of an arena or at its
 * end, depending on its version and on the kernel. Most arenas are only the heap.
 */
#include <karena/channel.h>
#include <linux/bpf.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "heap_create.h"

/* Times that a name may come and go between our attempts to open and to create it. */
#define MAX_RACES 16
/* Times in a row that others may take the room that was made for a page of globals. */
#define MAX_FRUITLESS 16

static int check_options(const struct karena_heap_opts *opts, u32 more_flags)
{
	if (opts->flags & ~(KARENA_F_PERSIST | KARENA_F_GID | more_flags) || opts->reserved)
		return fail(-EINVAL,
			    "a heap takes only %sKARENA_F_PERSIST and KARENA_F_GID as flags",
			    more_flags ? "KARENA_F_CREATE, KARENA_F_EXCL, " : "");
	if (opts->mode & ~(0666 | KARENA_MODE_EXACT))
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

int heap_request(struct karena_heap_open *request, struct karena_heap_opts *opts, const char *name,
		 const struct karena_heap_opts *given, u32 more_flags)
{
	*request = (struct karena_heap_open){ .size = sizeof(*request) };
	if (options_read(opts, sizeof(*opts), given) || check_options(opts, more_flags) ||
	    name_copy(request->attr.name, name))
		return -errno;
	request->attr.flags = opts->flags | KARENA_F_CREATE | KARENA_F_EXCL;
	request->attr.mode = (opts->mode ?: 0600) & ~KARENA_MODE_EXACT;
	request->attr.gid = opts->gid;
	request->geometry.max_threads = opts->max_threads;
	request->geometry.max_structures = opts->max_structures;
	request->geometry.retire_threshold = opts->retire_threshold;
	request->geometry.poll_budget = opts->poll_budget;
	request->geometry.stall_threshold = opts->stall_threshold;
	return 0;
}

int heap_name_check_free(const char *name)
{
	struct karena_object_info info = { .size = sizeof(info) };

	while (!karena_object__next(&info))
		if (info.kind == KARENA_KIND_HEAP && !strcmp(info.name, name))
			return object_fail(-EEXIST, "create", KARENA_KIND_HEAP, name);
	return 0;
}

static int make_room(int device, const char *name)
{
	int err = device_ioctl(device, KARENA_IOC_MAKE_ROOM, NULL);

	return err ? object_fail(err, "create", KARENA_KIND_HEAP, name) : 0;
}

/* A new arena of @bytes, mapped. The mapping is its only reference. */
static void *arena_new(const struct arena_plan *plan, u64 bytes)
{
	union bpf_attr attr;
	void *base;
	int fd, err;

	memset(&attr, 0, sizeof(attr));
	attr.map_type = BPF_MAP_TYPE_ARENA;
	attr.map_flags = plan->map_flags | BPF_F_MMAPABLE;
	attr.max_entries = bytes / getpagesize();
	attr.map_extra = plan->address;
	snprintf(attr.map_name, sizeof(attr.map_name), "%s", plan->name ?: "karena_arena");
	fd = syscall(SYS_bpf, BPF_MAP_CREATE, &attr, sizeof(attr));
	if (fd < 0 && errno == EPERM)
		return fail_null(-EPERM, "creating a heap's BPF arena takes CAP_BPF: run as root");
	if (fd < 0)
		return fail_null(-errno, "cannot create a BPF arena of %llu bytes: %m", bytes);

	base = mmap((void *)(uintptr_t)plan->address, bytes, PROT_READ | PROT_WRITE,
		    MAP_SHARED | (plan->address ? MAP_FIXED_NOREPLACE : 0), fd, 0);
	err = -errno;
	close(fd);
	if (base == MAP_FAILED)
		return fail_null(err, "cannot map a BPF arena of %llu bytes: %m", bytes);
	return base;
}

/* A plain store would raise SIGSEGV where the arena gets no page. */
static int write_globals(int device, const char *name, u8 *to, const struct arena_plan *plan)
{
	size_t page = getpagesize();
	int fruitless = 0;

	for (size_t done = 0; done < plan->globals_size;) {
		if ((fruitless || done % KARENA_ROOM_BYTES == 0) && make_room(device, name))
			return -errno;
		if (!madvise(to + done, page, MADV_POPULATE_WRITE)) {
			done += page;
			fruitless = 0;
		} else if (++fruitless == MAX_FRUITLESS) {
			return object_fail(-ENOMEM, "create", KARENA_KIND_HEAP, name);
		}
	}
	if (plan->globals_size)
		memcpy(to, plan->globals, plan->globals_size);
	return 0;
}

static struct karena_heap *create(int device, struct karena_heap_open request, u64 bytes,
				  const struct arena_plan *plan)
{
	const char *name = request.attr.name;
	u64 page = getpagesize(), margin = ALIGN(plan->globals_size, page);
	u64 most = KARENA_HEAP_MAX_SIZE - min_t(u64, 2 * margin, KARENA_HEAP_MAX_SIZE), total;
	struct karena_heap *heap = NULL;
	u8 *base;
	int saved;

	if (!bytes && !plan->default_bytes)
		return fail_null(-EINVAL,
				 "there is no heap \"%s\", and a new one needs a size in bytes",
				 name);
	bytes = bytes ?: min_t(u64, plan->default_bytes, most);
	if (bytes < KARENA_HEAP_MIN_SIZE || bytes > most)
		return fail_null(-EINVAL,
				 "a heap of %llu bytes: the least is %d, and the most %llu", bytes,
				 KARENA_HEAP_MIN_SIZE, most);
	if (plan->map_flags & BPF_F_SEGV_ON_FAULT)
		return fail_null(
			-EINVAL,
			"an arena with BPF_F_SEGV_ON_FAULT can only be filled by karena_heap__create()");
	total = ALIGN(max_t(u64, bytes, min_t(u64, plan->least_bytes, most)), page) + 2 * margin;

	if (device_require(device, KARENA_FEATURE_ARENAS, -EPROTO,
			   "creating a heap other than by karena_heap__create()") ||
	    make_room(device, name))
		return NULL;
	base = arena_new(plan, total);
	if (!base)
		return NULL;
	request.address = (uintptr_t)base + margin;
	request.bytes = ALIGN(bytes, page);
	request.globals = plan->globals_digest;
	if (!write_globals(device, name, base, plan) &&
	    !write_globals(device, name, base + total - margin, plan))
		heap = heap_open(&request);
	saved = errno;
	munmap(base, total);
	errno = saved;
	return heap;
}

/* A heap that exists must be what the options ask for, where they ask. */
static int check_matches(const struct karena_heap *heap, const struct karena_heap_opts *opts)
{
	const struct karena_heap_geometry *has = karena_heap__geometry(heap);
	struct karena_object_info info = { .size = sizeof(info) };
	int err = karena_heap__info(heap, &info);
	const struct {
		const char *name;
		u64 has, wanted;
	} fields[] = {
		{ "bytes", has->bytes, ALIGN(opts->bytes, (u64)getpagesize()) },
		{ "max_threads", has->max_threads, opts->max_threads },
		{ "max_structures", has->max_structures, opts->max_structures },
		{ "retire_threshold", has->retire_threshold, opts->retire_threshold },
		{ "poll_budget", has->poll_budget, opts->poll_budget },
		{ "stall_threshold", has->stall_threshold, opts->stall_threshold },
		{ "KARENA_F_PERSIST", !!(info.flags & KARENA_F_PERSIST),
		  !!(opts->flags & KARENA_F_PERSIST) },
	};

	if (err)
		return err;
	for (size_t i = 0; i < ARRAY_SIZE(fields); i++)
		if (fields[i].wanted && fields[i].wanted != fields[i].has)
			return fail(
				-EINVAL,
				"heap \"%s\" exists with %s %llu, not %llu: leave that option out, or remove the heap",
				info.name, fields[i].name, fields[i].has, fields[i].wanted);
	return 0;
}

static struct karena_heap *reopen(const char *name, struct karena_heap_opts opts, bool any_size)
{
	struct karena_heap *heap = karena_heap__open(name);
	int err;

	if (any_size)
		opts.bytes = 0;
	err = heap ? check_matches(heap, &opts) : 0;
	if (!err)
		return heap;
	karena_heap__close(heap);
	errno = -err;
	return NULL;
}

struct karena_heap *heap_open_or_create(const char *name, const struct karena_heap_opts *given,
					const struct arena_plan *plan)
{
	struct karena_heap_open request;
	struct karena_heap *heap = NULL;
	struct karena_heap_opts opts;
	int device, saved;

	if (heap_request(&request, &opts, name, given, KARENA_F_CREATE | KARENA_F_EXCL))
		return NULL;
	device = device_open();
	if (device < 0)
		return NULL;
	if (opts.flags & KARENA_F_EXCL) {
		if (!heap_name_check_free(name))
			heap = create(device, request, opts.bytes, plan);
	} else {
		for (int race = 0; race < MAX_RACES; race++) {
			heap = reopen(name, opts, plan->takes_any_size);
			if (heap || errno != ENOENT)
				break;
			heap = create(device, request, opts.bytes, plan);
			if (heap || errno != EEXIST)
				break;
		}
	}
	saved = errno;
	close(device);
	errno = saved;
	return heap;
}

struct karena_heap *karena_heap__open_or_create(const char *name,
						const struct karena_heap_opts *opts)
{
	return heap_open_or_create(name, opts, &(struct arena_plan){});
}

static int arena_ioctl(const struct karena_heap *heap, struct karena_arena_info *info, u32 flags)
{
	int ret;

	if (device_require(heap->fd, KARENA_FEATURE_ARENAS, -EPROTO, "getting a heap's arena"))
		return -errno;
	*info = (struct karena_arena_info){ .size = sizeof(*info), .flags = flags };
	ret = device_ioctl(heap->fd, KARENA_IOC_HEAP_ARENA, info);
	if (ret == -EPERM)
		return fail(
			ret,
			"the arena holds more than the heap, so getting it takes the heap's owner or CAP_SYS_ADMIN");
	return ret < 0 ? fail(ret, "cannot get the heap's arena: %m") : ret;
}

int karena_heap__arena_info(const struct karena_heap *heap, struct karena_arena_info *info)
{
	struct karena_arena_info result;
	int err = arena_ioctl(heap, &result, 0);

	return err ? err : result_write(info, &result, sizeof(result));
}

int karena_heap__arena_fd(const struct karena_heap *heap)
{
	struct karena_arena_info info;

	return arena_ioctl(heap, &info, KARENA_ARENA_F_FD);
}
