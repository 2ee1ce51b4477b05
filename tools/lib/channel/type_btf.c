// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Making a type: libbpf parses the BTF, and we copy one struct and what it holds out of it. */
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "tools/lib/libbpf.h"
#include "type_internal.h"

/* Each costs as much as the type itself, and no compiler makes so many of one name. */
#define MAX_RIVALS 64

/* The copy that has made each type's BTF. It is set before there is any type. */
static const struct libbpf *libbpf;

static void choose_libbpf(void)
{
	libbpf = libbpf_any(LIBBPF_BTF);
}

static int need_libbpf(void)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, choose_libbpf);
	/* Asking again leaves the message in this thread. */
	return libbpf || libbpf_any(LIBBPF_BTF) ? 0 : -errno;
}

const struct btf_type *type_btf_at(const struct karena_type *type, u32 id)
{
	return libbpf->btf__type_by_id(type->btf, id);
}

const char *type_btf_name(const struct karena_type *type, u32 offset)
{
	return libbpf->btf__name_by_offset(type->btf, offset) ?: "";
}

const void *type_btf_bytes(const struct karena_type *type, u32 *size)
{
	return libbpf->btf__raw_data(type->btf, size);
}

/* The copy takes types in the order in which it first hears of them. */
struct copy {
	const struct btf *from;
	struct btf *to;
	u32 *new_ids; /* by old id; 0 if it has none yet */
	u32 *old_ids; /* by new id */
	u32 last_id;
	size_t bytes; /* at least so many are copied */
};

static int too_large(void)
{
	return fail(-E2BIG, "the type's BTF has more than %d bytes", KARENA_TYPE_MAX_BYTES);
}

/* Names reach terminals and C compilers as they are, so they have to be C's. */
static int check_name(struct copy *copy, u32 offset, bool spaces)
{
	const char *name = libbpf->btf__name_by_offset(copy->from, offset);

	if (!name)
		return fail(-EINVAL, "the BTF refers to a name that it does not have");
	for (size_t i = 0; name[i]; i++) {
		char c = name[i];
		bool letter = (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || c == '_';

		if (i == KARENA_TYPE_MAX_NAME)
			return fail(-E2BIG, "a name in the type has more than %d bytes",
				    KARENA_TYPE_MAX_NAME);
		if (!letter && !(i && ((c >= '0' && c <= '9') || (spaces && c == ' '))))
			return fail(-EINVAL, "a name in the type has byte %#x, which C's cannot",
				    (u8)c);
	}
	return 0;
}

static int check_names(struct copy *copy, const struct btf_type *type)
{
	bool has_list = btf_is_composite(type) || btf_is_any_enum(type);
	int err = check_name(copy, type->name_off, btf_is_int(type) || btf_is_float(type));

	for (u32 i = 0; !err && has_list && i < btf_vlen(type); i++) {
		u32 offset;

		if (btf_is_composite(type))
			offset = btf_members(type)[i].name_off;
		else if (btf_is_enum(type))
			offset = btf_enum(type)[i].name_off;
		else
			offset = btf_enum64(type)[i].name_off;
		copy->bytes += sizeof(struct btf_enum);
		err = check_name(copy, offset, false);
	}
	return err;
}

/* Change *@id from an old id to its new one. */
static int renumber(struct copy *copy, u32 *id)
{
	if (*id >= libbpf->btf__type_cnt(copy->from))
		return fail(-EINVAL, "the BTF refers to type %u, which it does not have", *id);
	if (*id && !copy->new_ids[*id]) {
		copy->new_ids[*id] = ++copy->last_id;
		copy->old_ids[copy->last_id] = *id;
	}
	*id = copy->new_ids[*id];
	return 0;
}

static int renumber_references(struct copy *copy, struct btf_type *type)
{
	int err = 0;

	switch (btf_kind(type)) {
	case BTF_KIND_INT:
	case BTF_KIND_FLOAT:
	case BTF_KIND_ENUM:
	case BTF_KIND_ENUM64:
		return 0;
	case BTF_KIND_PTR:
		/* What it points at is not in the message, and may lead to half the kernel. */
		type->type = 0;
		return 0;
	case BTF_KIND_TYPEDEF:
	case BTF_KIND_CONST:
	case BTF_KIND_VOLATILE:
	case BTF_KIND_RESTRICT:
		return renumber(copy, &type->type);
	case BTF_KIND_ARRAY:
		err = renumber(copy, &btf_array(type)->type);
		if (err)
			return err;
		return renumber(copy, &btf_array(type)->index_type);
	case BTF_KIND_STRUCT:
	case BTF_KIND_UNION:
		for (u32 i = 0; !err && i < btf_vlen(type); i++)
			err = renumber(copy, &btf_members(type)[i].type);
		return err;
	default:
		return fail(-EINVAL, "the type holds BTF of kind %u, which cannot be in a message",
			    btf_kind(type));
	}
}

static int copy_type(struct copy *copy, u32 new_id)
{
	const struct btf_type *type = libbpf->btf__type_by_id(copy->from, copy->old_ids[new_id]);
	int err = check_names(copy, type);

	if (err)
		return err;
	copy->bytes += sizeof(*type);
	if (copy->bytes > KARENA_TYPE_MAX_BYTES)
		return too_large();
	err = libbpf->btf__add_type(copy->to, copy->from, type);
	if (err < 0)
		return fail(err, "cannot copy the type's BTF: %m");
	/* The copy has the old ids, and libbpf has no call to change them. */
	return renumber_references(copy,
				   (struct btf_type *)libbpf->btf__type_by_id(copy->to, new_id));
}

static int copy_all(struct btf *to, const struct btf *from, u32 root)
{
	u32 count = libbpf->btf__type_cnt(from), size;
	struct copy copy = { from, to, calloc(2 * (size_t)count, sizeof(u32)) };
	int err;

	if (!copy.new_ids)
		return fail(-ENOMEM, "out of memory");
	copy.old_ids = copy.new_ids + count;
	err = renumber(&copy, &root);
	for (u32 id = 1; !err && id <= copy.last_id; id++)
		err = copy_type(&copy, id);
	free(copy.new_ids);
	if (err)
		return err;
	/* This also makes the bytes now, so that later calls change nothing. */
	if (!libbpf->btf__raw_data(to, &size))
		return fail(-ENOMEM, "out of memory");
	return size > KARENA_TYPE_MAX_BYTES ? too_large() : 0;
}

static struct karena_type *type_at(const struct btf *from, u32 root)
{
	struct karena_type *type = calloc(1, sizeof(*type));

	if (type)
		type->btf = libbpf->btf__new_empty();
	if (!type || !type->btf)
		fail(-ENOMEM, "out of memory");
	else if (!copy_all(type->btf, from, root) && !type_build_fields(type))
		return type;
	karena_type__free(type);
	return NULL;
}

/* The kinds of type that *@name can mean, a bit each. It loses its keyword. */
static u32 kinds_named(const char **name)
{
	static const struct {
		const char *word;
		u32 kind;
	} keywords[] = { { "struct ", BTF_KIND_STRUCT },
			 { "union ", BTF_KIND_UNION },
			 { "typedef ", BTF_KIND_TYPEDEF } };
	u32 all = 0;

	for (size_t i = 0; i < ARRAY_SIZE(keywords); i++) {
		size_t len = strlen(keywords[i].word);

		if (!strncmp(*name, keywords[i].word, len)) {
			*name += len;
			return 1U << keywords[i].kind;
		}
		all |= 1U << keywords[i].kind;
	}
	return all;
}

/* The first type after @id that has one of @kinds and is called @name, or 0. */
static u32 next_named(const struct btf *btf, u32 id, u32 kinds, const char *name)
{
	for (u32 count = libbpf->btf__type_cnt(btf); *name && ++id < count;) {
		const struct btf_type *type = libbpf->btf__type_by_id(btf, id);

		if (kinds >> btf_kind(type) & 1 &&
		    !strcmp(libbpf->btf__name_by_offset(btf, type->name_off) ?: "", name))
			return id;
	}
	return 0;
}

static bool has_rival(const struct btf *from, const struct karena_type *type, u32 root, u32 kinds,
		      const char *name)
{
	bool differs = false;
	u32 tries = 0;

	for (u32 id = 0;
	     !differs && tries++ < MAX_RIVALS && (id = next_named(from, id, kinds, name));) {
		struct karena_type *rival = id == root ? NULL : type_at(from, id);

		differs = rival && karena_type__diff(rival, type);
		karena_type__free(rival);
	}
	return differs;
}

static struct karena_type *type_new(const struct btf *from, const char *name)
{
	struct karena_type *type;
	u32 kinds, root;

	if (!name)
		return type_at(from, 1);
	kinds = kinds_named(&name);
	root = next_named(from, 0, kinds & ~(1U << BTF_KIND_TYPEDEF), name) ?:
		       next_named(from, 0, kinds, name);
	/* "struct" has always been allowed before the other two as well. */
	if (!root && kinds == 1U << BTF_KIND_STRUCT) {
		kinds = 1U << BTF_KIND_UNION | 1U << BTF_KIND_TYPEDEF;
		root = next_named(from, 0, kinds, name);
	}
	if (!root)
		return fail_null(
			-ENOENT,
			"the BTF has no struct \"%s\": compile with -g, and add KARENA_MESSAGE_TYPE(%s) to the BPF source, or for a union KARENA_MESSAGE_UNION(%s)",
			name, name, name);
	type = type_at(from, root);
	if (!type || !has_rival(from, type, root, kinds, name))
		return type;
	karena_type__free(type);
	return fail_null(
		-EINVAL,
		"two types are called \"%s\": put \"struct\", \"union\" or \"typedef\" before the name, or rename one",
		name);
}

/* Frees @from. */
static struct karena_type *type_new_consuming(struct btf *from, const char *name)
{
	struct karena_type *type = type_new(from, name);
	int saved = errno;

	libbpf->btf__free(from);
	errno = saved;
	return type;
}

struct karena_type *karena_type__from_object(const struct bpf_object *object, const char *name)
{
	const struct btf *btf;

	if (!object || !name)
		return fail_null(-EINVAL, "a type takes a BPF object and the name of a struct");
	if (libbpf_require(LIBBPF_OBJECT | LIBBPF_BTF) || need_libbpf())
		return NULL;
	btf = libbpf->bpf_object__btf(object);
	if (!btf)
		return fail_null(-ENOENT, "the BPF object has no BTF: compile it with -g");
	return type_new(btf, name);
}

struct karena_type *karena_type__from_file(const char *path, const char *name)
{
	struct btf *btf;

	if (!path || !name)
		return fail_null(-EINVAL, "a type takes a file and the name of a struct");
	if (need_libbpf())
		return NULL;
	if (access(path, R_OK))
		return fail_null(-errno, "cannot read \"%s\": %m", path);
	btf = libbpf->btf__parse(path, NULL);
	if (!btf)
		return fail_null(-EINVAL, "\"%s\" is neither BTF nor an object compiled with -g",
				 path);
	return type_new_consuming(btf, name);
}

struct karena_type *karena_type__from_btf(const void *bytes, size_t size, const char *name)
{
	struct btf *btf;

	if (need_libbpf())
		return NULL;
	btf = bytes && size <= U32_MAX ? libbpf->btf__new(bytes, size) : NULL;
	if (!btf)
		return fail_null(-EINVAL, "the type's bytes are not valid BTF");
	return type_new_consuming(btf, name);
}

void karena_type__free(struct karena_type *type)
{
	int saved = errno;

	if (!type)
		return;
	for (u32 i = 0; i < type->nr_fields; i++)
		free(type->fields[i].constants);
	free(type->fields);
	libbpf->btf__free(type->btf);
	free(type);
	errno = saved;
}
