/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* The library's only way to call libbpf; libbpf.c says why. */
#ifndef KARENA_LIB_LIBBPF_H
#define KARENA_LIB_LIBBPF_H

#include <bpf/bpf.h>
#include <bpf/btf.h>
#include <bpf/libbpf.h>

#include "internal.h"

/*
 * Groups of calls. A program that has libbpf linked in exports only the calls that the
 * libkarena of its day used. So never add to a group: a new call takes a new one.
 */
enum {
	LIBBPF_SETUP = 1 << 0, /* to run an object's set-up program; all that 0.1 used */
	LIBBPF_OBJECT = 1 << 1, /* the rest of what is done with objects and maps */
	LIBBPF_BTF = 1 << 2, /* reading and copying types */
};

#define LIBBPF_CALLS(CALL)                            \
	CALL(SETUP, bpf_map__initial_value)           \
	CALL(SETUP, bpf_map__max_entries)             \
	CALL(SETUP, bpf_map__type)                    \
	CALL(SETUP, bpf_object__find_program_by_name) \
	CALL(SETUP, bpf_object__next_map)             \
	CALL(SETUP, bpf_prog_test_run_opts)           \
	CALL(SETUP, bpf_program__fd)                  \
	CALL(OBJECT, bpf_map__fd)                     \
	CALL(OBJECT, bpf_map__map_extra)              \
	CALL(OBJECT, bpf_map__map_flags)              \
	CALL(OBJECT, bpf_map__name)                   \
	CALL(OBJECT, bpf_map__pin_path)               \
	CALL(OBJECT, bpf_map__reuse_fd)               \
	CALL(OBJECT, bpf_map_get_info_by_fd)          \
	CALL(OBJECT, bpf_obj_get)                     \
	CALL(OBJECT, bpf_object__btf)                 \
	CALL(OBJECT, bpf_prog_load)                   \
	CALL(OBJECT, btf__load_vmlinux_btf)           \
	CALL(OBJECT, btf__resolve_type)               \
	CALL(OBJECT, libbpf_major_version)            \
	CALL(OBJECT, libbpf_minor_version)            \
	CALL(BTF, btf__add_type)                      \
	CALL(BTF, btf__find_by_name_kind)             \
	CALL(BTF, btf__free)                          \
	CALL(BTF, btf__name_by_offset)                \
	CALL(BTF, btf__new)                           \
	CALL(BTF, btf__new_empty)                     \
	CALL(BTF, btf__parse)                         \
	CALL(BTF, btf__raw_data)                      \
	CALL(BTF, btf__type_by_id)                    \
	CALL(BTF, btf__type_cnt)

#define LIBBPF_MEMBER(group, name) __typeof__(name) *name;

/* One copy of libbpf. What it has made must go to no other. */
struct libbpf {
	LIBBPF_CALLS(LIBBPF_MEMBER)
};

/* The program's own, for its objects. Call a group only after libbpf_has() has said yes. */
extern const struct libbpf own_libbpf __attribute__((__visibility__("hidden")));

bool libbpf_has(unsigned int groups);
/* The same, as 0 or fail() with -ELIBACC. */
int libbpf_require(unsigned int groups);
/* The program's own if that has @groups, else the system's; or NULL, with -ELIBACC. */
const struct libbpf *libbpf_any(unsigned int groups);

#endif /* KARENA_LIB_LIBBPF_H */
