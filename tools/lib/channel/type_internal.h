/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * What the library's files about types share. A type is made in two steps, and each
 * distrusts its input: type_btf.c copies one struct out of any BTF, and type_fields.c
 * turns that copy into a tree of fields. All else reads only the tree.
 */
#ifndef KARENA_LIB_TYPE_INTERNAL_H
#define KARENA_LIB_TYPE_INTERNAL_H

#include <bpf/btf.h>
#include <karena/type.h>

#include "tools/lib/internal.h"

/*
 * The tree is an array in which each field is followed by its members, or by its one
 * element. Except for an open array, a field lies within its parent.
 */
struct field {
	const char *name; /* NULL for the message and for an element */
	enum karena_value_kind kind;
	u32 span; /* entries of the array that it and all within it take */
	u64 offset; /* in bits, from the start of its parent */
	u32 size; /* in bytes; for a bit field, of its declared type */
	u32 bits; /* of a number */
	u32 count; /* of an array's elements or a string's bytes */
	u32 flags; /* KARENA_FIELD_F_* */
	u32 nr_constants;
	struct karena_constant *constants; /* as declared */
	const struct karena_constant *by_value; /* the same, sorted by value and then by index */
};

struct karena_type {
	struct btf *btf; /* type 1 is the message; it holds all the names */
	const char *name;
	struct field *fields;
	u32 nr_fields;
	u64 min_len, max_len; /* of a message that fits */
	u64 open_at; /* where in a message its open array begins, or else U64_MAX */
};

/* The next member of its parent, or else the end of the parent's entries. */
static inline const struct field *field_after(const struct field *field)
{
	return field + field->span;
}

static inline bool field_is_open(const struct field *field)
{
	return field->flags & KARENA_FIELD_F_OPEN;
}

/* type_btf.c */

/* Type @id of @type's BTF, or NULL; and a name in it, which is checked, or "". */
const struct btf_type *type_btf_at(const struct karena_type *type, u32 id);
const char *type_btf_name(const struct karena_type *type, u32 offset);
/* What a channel stores. */
const void *type_btf_bytes(const struct karena_type *type, u32 *size);

/* type_fields.c */

/* Fill in all of @type but its BTF. */
int type_build_fields(struct karena_type *type);
/* The member of @parent whose name is the @len bytes at @name, or NULL. */
const struct field *field_member(const struct field *parent, const char *name, size_t len);

/* type_decode.c */

/* The length of a message without the padding that its open array would take for elements. */
size_t type_unpadded(const struct karena_type *type, const u8 *data, size_t len);
/*
 * Read a number or string that begins @offset bits into a message. False if the message
 * ends before the string, or before the end of the number.
 */
bool field_read(const struct field *field, u64 offset, const u8 *data, size_t len,
		struct karena_value *value);

/* type_text.c */

struct pattern {
	u16 *elements; /* they end with 0; for the owner to free(), also after a failure */
	size_t count;
	size_t least_bytes; /* of a string that matches */
};

bool text_is_quoted(const char *text);
int pattern_init(struct pattern *pattern, const char *text);
/* @text has no NUL. */
bool pattern_matches(const struct pattern *pattern, const char *text, size_t len);

#endif /* KARENA_LIB_TYPE_INTERNAL_H */
