// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Finding libbpf. The shared library does not depend on it: users of channels need none, and
 * a BPF object can only go to the copy that made it, which may be linked into the program.
 * So scripts/link-library makes this file's references weak, and any of them may be NULL.
 * It leaves those of other files strong, so that a direct call there does not link.
 */
#include <dlfcn.h>
#include <pthread.h>

#include "libbpf.h"

#define LIBBPF_SONAME "libbpf.so.1"

#define LINK(group, name) .name = name,
#define LOOK_UP(group, name) system_libbpf.name = dlsym(library, #name);
#define NOTE_MISSING(group, name) missing |= libbpf->name ? 0 : LIBBPF_##group;

const struct libbpf own_libbpf = { LIBBPF_CALLS(LINK) };
static struct libbpf system_libbpf;

static bool has_groups(const struct libbpf *libbpf, unsigned int groups)
{
	unsigned int missing = 0;

	/* The compiler takes the references for strong ones, and would leave out the tests. */
	__asm__("" : "+r"(libbpf));
	LIBBPF_CALLS(NOTE_MISSING)
	return !(missing & groups);
}

bool libbpf_has(unsigned int groups)
{
	return has_groups(&own_libbpf, groups);
}

int libbpf_require(unsigned int groups)
{
	if (libbpf_has(groups))
		return 0;
	return fail(
		-ELIBACC,
		"libkarena.so cannot reach the libbpf that made the BPF object: link the program again, with this libkarena and without hiding libbpf's symbols");
}

static void load_system_libbpf(void)
{
	void *library;

	/* libbpf's calls to itself must not end in another copy, which the program exports. */
	if (libbpf_has(LIBBPF_SETUP))
		library = dlmopen(LM_ID_NEWLM, LIBBPF_SONAME, RTLD_NOW);
	else
		library = dlopen(LIBBPF_SONAME, RTLD_NOW | RTLD_LOCAL);
	if (!library)
		return;
	LIBBPF_CALLS(LOOK_UP)
}

const struct libbpf *libbpf_any(unsigned int groups)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	if (libbpf_has(groups))
		return &own_libbpf;
	pthread_once(&once, load_system_libbpf);
	if (has_groups(&system_libbpf, groups))
		return &system_libbpf;
	return fail_null(-ELIBACC, "message types need " LIBBPF_SONAME ": install libbpf");
}
