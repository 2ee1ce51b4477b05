// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Making a heap in the arena of an object that is already loaded.
 *
 * Its programs may have pages of that arena, so the heap's must come from the
 * arena's allocator, which only a BPF program can call. The set-up program that
 * KARENA_HEAP() adds asks for all of them at once: newer kernels then keep interrupts
 * off throughout, and do not reclaim. So the library loads a program of its own, the
 * "pager", and takes the pages in batches, making room for each. The set-up program
 * serves where that fails: in a process that has dropped its capabilities since the
 * load, or in an arena whose first free range is too short. It is also all that there is
 * with a module of 0.1, or with the part of libbpf that a program of 0.1 has exported.
 */
#include <unistd.h>

#include "heap_create.h"
#include "tools/lib/libbpf.h"

/* Failures in a row, each with half the batch of the last, after which a page is in use. */
#define MAX_FRUITLESS 16

struct pager_call {
	u64 address; /* in: where, or 0 for anywhere; out: where, or 0 for a failure */
	u32 pages;
	u32 free;
};

#define INSN(op, to, from, offset, value) \
	{ .code = (op), .dst_reg = (to), .src_reg = (from), .off = (offset), .imm = (value) }
#define SET(to, value) INSN(BPF_ALU64 | BPF_MOV | BPF_K, to, 0, 0, value)
#define FIELD(name) offsetof(struct pager_call, name)
#define LOAD(width, to, name) INSN(BPF_LDX | BPF_MEM | (width), to, BPF_REG_6, FIELD(name), 0)
#define KFUNC(id) INSN(BPF_JMP | BPF_CALL, 0, BPF_PSEUDO_KFUNC_CALL, 0, id)

static int pager_load(int arena_fd)
{
	struct btf *btf = own_libbpf.btf__load_vmlinux_btf();
	int alloc = btf ? own_libbpf.btf__find_by_name_kind(btf, "bpf_arena_alloc_pages",
							    BTF_KIND_FUNC) :
			  0;
	int release = btf ? own_libbpf.btf__find_by_name_kind(btf, "bpf_arena_free_pages",
							      BTF_KIND_FUNC) :
			    0;
	const struct bpf_insn code[] = {
		INSN(BPF_ALU64 | BPF_MOV | BPF_X, BPF_REG_6, BPF_REG_1, 0, 0),
		INSN(BPF_LD | BPF_DW | BPF_IMM, BPF_REG_1, BPF_PSEUDO_MAP_FD, 0, arena_fd),
		{},
		LOAD(BPF_DW, BPF_REG_2, address),
		LOAD(BPF_W, BPF_REG_3, pages),
		LOAD(BPF_W, BPF_REG_4, free),
		INSN(BPF_JMP | BPF_JEQ | BPF_K, BPF_REG_4, 0, 2, 0),
		/* bpf_arena_free_pages(arena, address, pages) */
		KFUNC(release),
		INSN(BPF_JMP | BPF_JA, 0, 0, 4, 0),
		/* address = bpf_arena_alloc_pages(arena, address, pages, NUMA_NO_NODE, 0) */
		SET(BPF_REG_4, -1),
		SET(BPF_REG_5, 0),
		KFUNC(alloc),
		INSN(BPF_STX | BPF_MEM | BPF_DW, BPF_REG_6, BPF_REG_0, FIELD(address), 0),
		/* return 0 */
		SET(BPF_REG_0, 0),
		INSN(BPF_JMP | BPF_EXIT, 0, 0, 0, 0),
	};
	struct bpf_prog_load_opts opts;

	own_libbpf.btf__free(btf);
	if (alloc <= 0 || release <= 0)
		return -ENOENT;
	memset(&opts, 0, sizeof(opts));
	opts.sz = sizeof(opts);
	opts.prog_flags = BPF_F_SLEEPABLE;
	return own_libbpf.bpf_prog_load(BPF_PROG_TYPE_SYSCALL, "karena_pager", "Dual BSD/GPL", code,
					ARRAY_SIZE(code), &opts);
}

static int run(int program, void *ctx, size_t size)
{
	struct bpf_test_run_opts opts;

	memset(&opts, 0, sizeof(opts));
	opts.sz = sizeof(opts);
	opts.ctx_in = ctx;
	opts.ctx_size_in = size;
	return own_libbpf.bpf_prog_test_run_opts(program, &opts);
}

static void give_back(int pager, u64 address, u64 bytes)
{
	for (u64 done = 0; done < bytes; done += KARENA_ROOM_BYTES) {
		u64 batch = min_t(u64, bytes - done, KARENA_ROOM_BYTES);
		struct pager_call call = { address + done, batch / getpagesize(), true };

		run(pager, &call, sizeof(call));
	}
}

/* Take @bytes in one piece, or nothing. -ENOSPC if pages that are in use are in the way. */
static int take(int pager, int device, u64 bytes, __u64 *address)
{
	u64 page = getpagesize(), first = 0, done = 0;
	int fruitless = 0, err = 0;

	while (done < bytes) {
		u64 batch = min_t(u64, bytes - done, KARENA_ROOM_BYTES >> fruitless);
		struct pager_call call = { first + done, DIV_ROUND_UP(batch, page) };

		err = device_ioctl(device, KARENA_IOC_MAKE_ROOM, NULL);
		if (!err)
			err = run(pager, &call, sizeof(call));
		if (!err && !call.address && ++fruitless == MAX_FRUITLESS)
			err = -ENOSPC;
		if (err)
			break;
		if (!call.address)
			continue;
		first = first ?: call.address;
		done += call.pages * page;
		fruitless = 0;
	}
	if (err)
		give_back(pager, first, done);
	*address = first;
	return err;
}

static int fail_to_get(int err, u64 bytes)
{
	if (err == -ENOMEM)
		return fail(
			err,
			"cannot get %llu bytes of the arena: they are in use, or memory or the cgroup's limit has run out",
			bytes);
	if (err == -EFAULT)
		return fail(
			err,
			"the arena is not mapped here: create the heap in the process that loaded the object");
	return fail(err, "cannot take the arena's pages: %m");
}

/* Have the object's set-up program take the pages, and stage them in @device. */
static int stage(const struct bpf_object *object, int device, u64 bytes)
{
	struct bpf_program *program =
		own_libbpf.bpf_object__find_program_by_name(object, "karena_heap_setup");
	struct karena_heap_setup setup = { bytes / getpagesize(), bytes, device };
	int err;

	if (!program)
		return fail(-ENOENT,
			    "the BPF object has no heap: add KARENA_HEAP(bytes) to its source");
	if (own_libbpf.bpf_program__fd(program) < 0)
		return fail(-EINVAL, "the BPF object's program karena_heap_setup is not loaded");
	err = device_ioctl(device, KARENA_IOC_HEAP_STAGE, NULL);
	if (!err)
		err = run(own_libbpf.bpf_program__fd(program), &setup, sizeof(setup));
	if (!err)
		err = setup.error;
	return err ? fail_to_get(err, bytes) : 0;
}

static struct karena_heap *create_in(const struct bpf_object *object, int pager, int device,
				     struct karena_heap_open *request, u64 bytes)
{
	struct karena_heap *heap;
	__u64 address;
	int err = pager < 0 ? pager : take(pager, device, bytes, &address);

	if (pager >= 0 && err == -ENOMEM) {
		fail_to_get(err, bytes);
		return NULL;
	}
	if (err) {
		request->stage_fd = device;
		return stage(object, device, bytes) ? NULL : heap_open(request);
	}
	request->address = address;
	request->bytes = bytes;
	heap = heap_open(request);
	if (heap)
		return heap;
	err = -errno;
	give_back(pager, address, bytes);
	if (err == -EFAULT)
		fail_to_get(err, bytes);
	errno = -err;
	return NULL;
}

/* The size of the heap, in whole pages of those that globals leave; or 0, with a message. */
static u64 heap_bytes(const struct bpf_object *object, struct bpf_map *arena, u64 bytes)
{
	u64 page = getpagesize(), margin, most;
	size_t globals = 0;

	if (!own_libbpf.bpf_map__initial_value(arena, &globals))
		globals = 0;
	margin = ALIGN(globals, page);
	most = own_libbpf.bpf_map__max_entries(arena) * page - margin;
	if (!bytes && libbpf_has(LIBBPF_FOR_HEAPS))
		bytes = ALIGN(arena_declared_bytes(object, arena), page) - margin;
	else if (!bytes)
		bytes = most;
	if (bytes >= KARENA_HEAP_MIN_SIZE && bytes <= most)
		return ALIGN(bytes, page);
	fail(-EINVAL, "a heap of %llu bytes: the least is %d, and the arena has %llu", bytes,
	     KARENA_HEAP_MIN_SIZE, most);
	return 0;
}

static struct karena_heap *create_with(const struct bpf_object *object, struct bpf_map *arena,
				       int device, struct karena_heap_open *request, u64 bytes)
{
	u64 features = device_features(device);
	struct arena_plan plan = {};
	int pager = -ENOSYS, saved;
	struct karena_heap *heap;

	request->geometry.classic = !!(features & KARENA_FEATURE_CLASSIC_HEAPS);
	if ((features & KARENA_FEATURE_ARENAS) && libbpf_has(LIBBPF_FOR_HEAPS)) {
		arena_globals(object, arena, &plan);
		request->globals = plan.globals_digest;
		pager = pager_load(own_libbpf.bpf_map__fd(arena));
	}
	heap = create_in(object, pager, device, request, bytes);
	/* An older module cannot tell other processes, but this one knows. */
	if (heap)
		heap->core.geometry.classic = 1;
	saved = errno;
	if (pager >= 0)
		close(pager);
	errno = saved;
	return heap;
}

struct karena_heap *karena_heap__create(struct bpf_object *object, const char *name,
					const struct karena_heap_opts *given)
{
	struct karena_heap_open request;
	struct karena_heap_opts opts;
	struct karena_heap *heap;
	struct bpf_map *arena;
	int device, saved;
	u64 bytes;

	if (heap_request(&request, &opts, name, given, 0) || heap_name_check_free(name))
		return NULL;
	if (!object)
		return fail_null(-EINVAL, "there is no BPF object to make the heap in");
	if (libbpf_require(LIBBPF_SETUP))
		return NULL;
	arena = object_arena(object);
	if (!arena)
		return fail_null(
			-ENOENT,
			"the BPF object has no heap: add KARENA_HEAP(bytes) to its source");
	if (libbpf_has(LIBBPF_OBJECT) && own_libbpf.bpf_map__fd(arena) < 0)
		return fail_null(-EINVAL,
				 "load the object first, or call karena_heap__open_for() instead");
	bytes = heap_bytes(object, arena, opts.bytes);
	if (!bytes)
		return NULL;

	device = device_open();
	if (device < 0)
		return NULL;
	heap = create_with(object, arena, device, &request, bytes);
	saved = errno;
	close(device);
	errno = saved;
	return heap;
}
