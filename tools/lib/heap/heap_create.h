/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* What the ways of making a heap have in common. */
#ifndef KARENA_LIB_HEAP_CREATE_H
#define KARENA_LIB_HEAP_CREATE_H

#include "internal.h"

struct bpf_map;

/* The arena that a new heap gets. All may be zero. */
struct arena_plan {
	const char *name;
	u32 map_flags;
	u64 address; /* where it must be mapped */
	u64 default_bytes; /* of the heap, if the options have none */
	u64 least_bytes; /* of the heap and the free pages after it together */
	const void *globals; /* the initial values of __arena globals */
	size_t globals_size;
	u64 globals_digest;
	bool takes_any_size; /* of a heap that exists */
};

/* heap_create.c */

/* Check the caller's options, which may have @more_flags, and make a request to create. */
int heap_request(struct karena_heap_open *request, struct karena_heap_opts *opts, const char *name,
		 const struct karena_heap_opts *given, u32 more_flags);
/* -EEXIST before any memory is spent on a heap that cannot have its name. */
int heap_name_check_free(const char *name);
struct karena_heap *heap_open_or_create(const char *name, const struct karena_heap_opts *given,
					const struct arena_plan *plan);

/* heap_bpf.c. The first needs LIBBPF_SETUP, and the others this: */
#define LIBBPF_FOR_HEAPS (LIBBPF_SETUP | LIBBPF_OBJECT | LIBBPF_BTF)

struct bpf_map *object_arena(const struct bpf_object *object);
/* The size in bytes that the object's source, or its loader, has asked for. */
u64 arena_declared_bytes(const struct bpf_object *object, const struct bpf_map *arena);
/* Of the object's __arena globals: their size; their values; a digest of their layout, or 0. */
void arena_globals(const struct bpf_object *object, struct bpf_map *arena, struct arena_plan *plan);

#endif /* KARENA_LIB_HEAP_CREATE_H */
