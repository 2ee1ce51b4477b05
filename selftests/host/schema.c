// SPDX-License-Identifier: GPL-2.0
/*
 * For schema_test.sh. It takes each STEP'th struct and union of a kernel that a channel would.
 *   schema BTF STEP            print each as "karena schema" does, in a function of its own
 *   schema BTF STEP COMPILED   name those that have another layout in that file of BTF
 */
#include <bpf/btf.h>
#include <err.h>
#include <karena.h>
#include <karena/type.h>
#include <stdio.h>
#include <stdlib.h>

static void print(const struct karena_type *type, const char *name, const char *probe)
{
	char *c = karena_type__to_c(type);

	if (!c)
		errx(1, "%s: %s", name, karena_last_error());
	printf("void *f_%s(void)\n{\n%s\ntypedef %s %s;\nstatic %s v;\nreturn &v;\n}\n", probe, c,
	       name, probe, probe);
	free(c);
}

static bool agrees(const struct karena_type *type, const char *name, const char *probe,
		   const char *path)
{
	struct karena_type *compiled = karena_type__from_file(path, probe);
	bool same = compiled && !karena_type__diff(compiled, type);

	if (!same)
		printf("%s: %s\n", name, karena_last_error());
	karena_type__free(compiled);
	return same;
}

int main(int argc, char **argv)
{
	struct btf *btf = argc > 2 ? btf__parse(argv[1], NULL) : NULL;
	unsigned int size, seen = 0, taken = 0, wrong = 0;
	const void *bytes;

	if (!btf)
		errx(2, "usage: schema BTF STEP [COMPILED]");
	bytes = btf__raw_data(btf, &size);
	for (__u32 id = 1; id < btf__type_cnt(btf); id++) {
		const struct btf_type *found = btf__type_by_id(btf, id);
		struct karena_type *type;
		char name[160], probe[32];

		if (!btf_is_composite(found) || !found->name_off || seen++ % atoi(argv[2]))
			continue;
		snprintf(name, sizeof(name), "%s %s", btf_is_union(found) ? "union" : "struct",
			 btf__name_by_offset(btf, found->name_off));
		snprintf(probe, sizeof(probe), "probe_%u", id);
		type = karena_type__from_btf(bytes, size, name);
		if (type && argc > 3)
			wrong += !agrees(type, name, probe, argv[3]);
		else if (type)
			print(type, name, probe);
		taken += !!type;
		karena_type__free(type);
	}
	fprintf(stderr, "%u of %u are wrong\n", wrong, taken);
	return wrong || 2 * taken * atoi(argv[2]) < seen;
}
