// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Telling types apart: by fingerprints, and field by field. */
#include <endian.h>
#include <stdio.h>
#include <xxhash.h>

#include "type_internal.h"

/* A chain of hashes, the same on any machine. */
static void mix(XXH128_canonical_t *sum, const void *bytes, size_t len)
{
	XXH128_canonical_t both[2] = { *sum };

	XXH128_canonicalFromHash(&both[1], XXH3_128bits(bytes, len));
	XXH128_canonicalFromHash(sum, XXH3_128bits(both, sizeof(both)));
}

static void mix_name(XXH128_canonical_t *sum, const char *name)
{
	mix(sum, name, name ? strlen(name) : 0);
}

static void mix_number(XXH128_canonical_t *sum, u64 number)
{
	number = htole64(number);
	mix(sum, &number, sizeof(number));
}

void karena_type__schema(const struct karena_type *type, struct karena_schema *schema)
{
	XXH128_canonical_t identity = {}, layout = {};

	mix_name(&identity, type->name);
	for (const struct field *field = type->fields; field < type->fields + type->nr_fields;
	     field++) {
		const u64 facts[] = { field->kind, field->span,	 field->offset,	     field->size,
				      field->bits, field->count, field->nr_constants };

		mix_name(&identity, field->name);
		for (size_t i = 0; i < ARRAY_SIZE(facts); i++)
			mix_number(&layout, facts[i]);
		for (u32 i = 0; i < field->nr_constants; i++) {
			mix_name(&identity, field->constants[i].name);
			mix_number(&layout, field->constants[i].value);
		}
		/* Whether a char has a sign depends on the machine, and not for a string. */
		field += field->kind == KARENA_VALUE_STRING;
	}

	*schema = (struct karena_schema){
		.identity_algo = KARENA_SCHEMA_ALGO_BTF,
		.layout_algo = KARENA_SCHEMA_ALGO_BTF,
	};
	memcpy(schema->identity, &identity, sizeof(identity));
	memcpy(schema->layout, &layout, sizeof(layout));
	memcpy(schema->name, type->name, strlen(type->name));
}

/* Enough for a message about it to stay whole; a longer one is cut. */
struct path {
	char text[200];
};

static struct path path_join(const struct path *parent, const char *mark, const char *name)
{
	struct path path = *parent;
	size_t used = strlen(path.text);

	snprintf(path.text + used, sizeof(path.text) - used, "%s%s", mark, name);
	return path;
}

/* For example "s32 at byte 8", "u8:3 at bit 66" or "char[16] at byte 24". */
static struct path describe(const struct field *field)
{
	static const char *const words[] = {
		[KARENA_VALUE_UNSIGNED] = "u",	  [KARENA_VALUE_SIGNED] = "s",
		[KARENA_VALUE_BOOL] = "bool",	  [KARENA_VALUE_WIDE] = "u",
		[KARENA_VALUE_REAL] = "float",	  [KARENA_VALUE_STRING] = "char",
		[KARENA_VALUE_STRUCT] = "struct", [KARENA_VALUE_ARRAY] = "array",
	};
	bool bit_field = field->bits && (field->bits != 8 * field->size || field->offset % 8);
	char size[32] = "";
	struct path text;

	if (bit_field)
		snprintf(size, sizeof(size), "%u:%u", 8 * field->size, field->bits);
	else if (field->bits)
		snprintf(size, sizeof(size), "%u", field->bits);
	else if (field->kind != KARENA_VALUE_STRUCT)
		snprintf(size, sizeof(size), "[%u]", field->count);
	snprintf(text.text, sizeof(text.text), "%s%s at %s %llu", words[field->kind], size,
		 bit_field ? "bit" : "byte", bit_field ? field->offset : field->offset / 8);
	return text;
}

static int diff_field(const struct path *path, const struct field *found,
		      const struct field *expected);

static int diff_constants(const struct path *path, const struct field *found,
			  const struct field *expected)
{
	for (u32 i = 0; i < max_t(u32, found->nr_constants, expected->nr_constants); i++) {
		const struct karena_constant *have = i < found->nr_constants ?
							     &found->constants[i] :
							     NULL;
		const struct karena_constant *want = i < expected->nr_constants ?
							     &expected->constants[i] :
							     NULL;

		if (!have || !want || have->value != want->value || strcmp(have->name, want->name))
			return fail(-EPROTO, "field \"%s\" differs in its enum, at constant %s",
				    path->text, want ? want->name : have->name);
	}
	return 0;
}

static int diff_members(const struct path *path, const struct field *found,
			const struct field *expected)
{
	const struct field *have = found + 1, *want;

	for (want = expected + 1; want < field_after(expected); want = field_after(want)) {
		const struct field *twin = field_member(found, want->name, strlen(want->name));
		struct path inner = path_join(path, ".", want->name);
		int err;

		if (!twin)
			return fail(-EPROTO, "field \"%s\" is missing", inner.text);
		/* Another has come between; the loop below names it if it is new. */
		if (twin != have && !field_member(expected, have->name, strlen(have->name)))
			break;
		err = diff_field(&inner, twin, want);
		if (err)
			return err;
		if (twin != have)
			return fail(-EPROTO, "field \"%s\" is out of order", inner.text);
		have = field_after(have);
	}
	if (have < field_after(found))
		return fail(-EPROTO, "field \"%s\" is not expected",
			    path_join(path, ".", have->name).text);
	if (found->size != expected->size)
		return fail(-EPROTO, "\"%s\" has %u bytes, not %u", path->text, found->size,
			    expected->size);
	return 0;
}

static int diff_field(const struct path *path, const struct field *found,
		      const struct field *expected)
{
	struct path have = describe(found), want = describe(expected), inner;

	if (strcmp(have.text, want.text))
		return fail(-EPROTO, "field \"%s\" is %s, not %s", path->text, have.text,
			    want.text);
	if (found->kind == KARENA_VALUE_STRUCT)
		return diff_members(path, found, expected);
	if (found->kind != KARENA_VALUE_ARRAY)
		return diff_constants(path, found, expected);
	inner = path_join(path, "[]", "");
	return diff_field(&inner, found + 1, expected + 1);
}

int karena_type__diff(const struct karena_type *found, const struct karena_type *expected)
{
	struct path root = path_join(&(struct path){}, "", expected->name);

	return diff_field(&root, found->fields, expected->fields);
}
