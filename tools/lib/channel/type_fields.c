// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * From BTF to the tree of fields. The BTF may have cycles, or name one struct so often
 * that it unfolds without end, or overlay fields so that a short message decodes to a
 * flood. The limits in karena/type.h stop each of these here, so that decoding takes
 * time in proportion to the message, and needs to check only where that ends.
 */
#include <stdlib.h>

#include "type_internal.h"

#define MAX_ALIASES 32
#define POINTER_SIZE 8

struct builder {
	struct karena_type *type;
	u32 steps; /* fields met, with those that have no name */
	u32 constants;
};

/* Where a field is to go. */
struct site {
	const char *name;
	const char *blame; /* the nearest name, for messages */
	u64 base; /* of its parent, in the message */
	u64 offset;
	u32 flags; /* that its typedefs give it */
	u32 bits; /* 0 unless it is a bit field */
	u32 depth;
	bool last; /* nothing in the message comes after it */
};

/* What its parent needs to know of a field. */
struct extent {
	u64 bits;
	u64 min_bits; /* up to its last array */
	u64 values; /* that it decodes to */
};

static int add_field(struct builder *builder, u32 id, struct site site, struct extent *extent);

static int malformed(const struct site *site, const char *how)
{
	return fail(-EINVAL, "\"%s\" in the type %s", site->blame, how);
}

static int past_limit(const struct site *site, const char *what, u64 limit)
{
	return fail(-E2BIG, "at \"%s\" the type passes the limit of %llu %s", site->blame, limit,
		    what);
}

/* Past typedefs and qualifiers. NULL for void, and for a chain that is too long. */
static const struct btf_type *resolve(const struct karena_type *type, u32 id)
{
	for (int i = 0; id && i <= MAX_ALIASES; i++) {
		const struct btf_type *found = type_btf_at(type, id);

		if (!found || !(btf_is_typedef(found) || btf_is_mod(found)))
			return found;
		id = found->type;
	}
	return NULL;
}

/* What the kernel's typedefs on the way to type @id say of its byte order. */
static u32 byte_order(const struct karena_type *type, u32 id)
{
	static const char *const names[] = { "__be16", "__be32", "__be64",
					     "__le16", "__le32", "__le64" };
	const struct btf_type *alias = type_btf_at(type, id);

	/* The caller has resolved it, so this ends. */
	for (; btf_is_typedef(alias) || btf_is_mod(alias); alias = type_btf_at(type, alias->type))
		for (size_t i = 0; i < ARRAY_SIZE(names); i++)
			if (!strcmp(type_btf_name(type, alias->name_off), names[i]))
				return i < 3 ? KARENA_FIELD_F_BIG_ENDIAN :
					       KARENA_FIELD_F_LITTLE_ENDIAN;
	return 0;
}

const struct field *field_member(const struct field *parent, const char *name, size_t len)
{
	const struct field *member;

	for (member = parent + 1; member < field_after(parent); member = field_after(member))
		if (!strncmp(member->name, name, len) && !member->name[len])
			return member;
	return NULL;
}

static int compare_constants(const void *left, const void *right)
{
	const struct karena_constant *a = left, *b = right;

	if (a->value != b->value)
		return a->value < b->value ? -1 : 1;
	return (a->index > b->index) - (a->index < b->index);
}

static int add_constants(struct builder *builder, struct field *field, const struct btf_type *from,
			 const struct site *site)
{
	u32 count = btf_vlen(from);

	builder->constants += count;
	if (builder->constants > KARENA_TYPE_MAX_CONSTANTS)
		return past_limit(site, "constants of enums", KARENA_TYPE_MAX_CONSTANTS);
	field->constants = calloc(2 * count + 1, sizeof(*field->constants));
	if (!field->constants)
		return fail(-ENOMEM, "out of memory");
	field->nr_constants = count;

	for (u32 i = 0; i < count; i++) {
		struct karena_constant *constant = &field->constants[i];

		if (btf_is_enum64(from)) {
			constant->name = type_btf_name(builder->type, btf_enum64(from)[i].name_off);
			constant->value = btf_enum64_value(&btf_enum64(from)[i]);
		} else {
			s32 value = btf_enum(from)[i].val;

			constant->name = type_btf_name(builder->type, btf_enum(from)[i].name_off);
			constant->value = btf_kflag(from) ? (u64)value : (u32)value;
		}
		if (!*constant->name)
			return malformed(site, "has a constant without a name");
		constant->index = i;
		field->constants[count + i] = *constant;
	}
	qsort(field->constants + count, count, sizeof(*field->constants), compare_constants);
	field->by_value = field->constants + count;
	return 0;
}

/* 0 if we cannot decode it. */
static enum karena_value_kind kind_of_number(const struct btf_type *from)
{
	u32 size = from->size;

	if (btf_is_ptr(from))
		return KARENA_VALUE_UNSIGNED;
	if (btf_is_float(from))
		return size == sizeof(float) || size == sizeof(double) ? KARENA_VALUE_REAL : 0;
	if (!size || size > 16 || (size & (size - 1)))
		return 0;
	if (btf_is_any_enum(from)) {
		if (size == 16)
			return 0;
		return btf_kflag(from) ? KARENA_VALUE_SIGNED : KARENA_VALUE_UNSIGNED;
	}
	if (!btf_is_int(from) || btf_int_offset(from) || btf_int_bits(from) != 8 * size)
		return 0;
	if (size == 16)
		return KARENA_VALUE_WIDE;
	if (btf_int_encoding(from) & BTF_INT_BOOL)
		return KARENA_VALUE_BOOL;
	return btf_int_encoding(from) & BTF_INT_SIGNED ? KARENA_VALUE_SIGNED :
							 KARENA_VALUE_UNSIGNED;
}

static int fill_number(struct builder *builder, struct field *field, const struct btf_type *from,
		       const struct site *site, struct extent *extent)
{
	field->kind = kind_of_number(from);
	if (!field->kind)
		return malformed(site, "is a number of a size or form that cannot be decoded");
	field->size = btf_is_ptr(from) ? POINTER_SIZE : from->size;
	field->bits = site->bits ?: 8 * field->size;
	if (field->bits > 8 * field->size || (site->bits && field->kind == KARENA_VALUE_WIDE))
		return malformed(site, "is a bit field that is too wide");
	if (field->kind == KARENA_VALUE_WIDE && btf_int_encoding(from) & BTF_INT_SIGNED)
		field->flags = KARENA_FIELD_F_SIGNED;
	if (field->kind == KARENA_VALUE_UNSIGNED && field->bits == 8 * field->size && !site->bits)
		field->flags = site->flags;
	*extent = (struct extent){ field->bits, field->bits, 1 };
	return btf_is_any_enum(from) ? add_constants(builder, field, from, site) : 0;
}

static bool is_char(const struct karena_type *type, const struct btf_type *from)
{
	return btf_is_int(from) && from->size == 1 &&
	       !strcmp(type_btf_name(type, from->name_off), "char");
}

static int fill_array(struct builder *builder, struct field *field, const struct btf_type *from,
		      const struct site *site, struct extent *extent)
{
	const struct btf_array *array = btf_array(from);
	struct site inner = { .blame = site->blame, .depth = site->depth + 1 };
	struct extent element;
	int err = add_field(builder, array->type, inner, &element);

	if (err)
		return err;
	if (!element.bits && (array->nelems || site->last))
		return malformed(site, "is an array of elements that have no size");
	if (element.bits / 8 * array->nelems > KARENA_CHANNEL_MAX_SIZE)
		return past_limit(site, "bytes in a message", KARENA_CHANNEL_MAX_SIZE);

	field->kind = KARENA_VALUE_ARRAY;
	if (is_char(builder->type, resolve(builder->type, array->type)))
		field->kind = KARENA_VALUE_STRING;
	field->count = array->nelems;
	field->size = element.bits / 8 * array->nelems;
	if (site->last && !array->nelems && *site->name) {
		field->flags |= KARENA_FIELD_F_OPEN;
		builder->type->max_len = U64_MAX;
		builder->type->open_at = (site->base + site->offset) / 8;
	}
	*extent = (struct extent){ 8ULL * field->size, 0, 1 + element.values * array->nelems };
	return 0;
}

static int check_hole(const struct site *site, u64 from_bit, u64 to_bit)
{
	if (to_bit > from_bit + 8 * KARENA_TYPE_MAX_HOLE)
		return past_limit(site, "bytes of padding", KARENA_TYPE_MAX_HOLE);
	return 0;
}

/* Add the members of @from, which begins at @site's offset in the struct that takes them. */
static int add_members(struct builder *builder, const struct btf_type *from,
		       const struct site *site, struct extent *extent)
{
	u32 count = btf_vlen(from);
	u64 end = 0;

	if (from->size > KARENA_CHANNEL_MAX_SIZE)
		return past_limit(site, "bytes in a message", KARENA_CHANNEL_MAX_SIZE);
	*extent = (struct extent){ .bits = 8ULL * from->size, .values = 1 };

	for (u32 i = 0; i < count; i++) {
		const char *name = type_btf_name(builder->type, btf_members(from)[i].name_off);
		u64 offset = btf_member_bit_offset(from, i);
		struct site inner = {
			.name = name,
			.blame = *name ? name : site->blame,
			.base = site->base,
			.offset = site->offset + offset,
			.bits = btf_member_bitfield_size(from, i),
			.depth = site->depth + 1,
			.last = site->last && i == count - 1,
		};
		struct extent member;
		int err = add_field(builder, btf_members(from)[i].type, inner, &member);

		if (err)
			return err;
		if (offset + member.bits > extent->bits)
			return malformed(&inner, "lies outside its struct");
		if (btf_is_union(from) ? offset : offset < end)
			return malformed(&inner, "is not where C could have put it");
		err = check_hole(&inner, end, offset);
		if (err)
			return err;

		end = max_t(u64, end, offset + member.bits);
		extent->values += member.values;
		/* A message may hold only the shortest member of a union. */
		if (!i || btf_is_struct(from) || member.min_bits < extent->min_bits)
			extent->min_bits = offset + member.min_bits;
	}
	return check_hole(site, end, extent->bits);
}

static int fill_struct(struct builder *builder, struct field *field, const struct btf_type *from,
		       const struct site *site, struct extent *extent)
{
	const char *name = type_btf_name(builder->type, from->name_off);
	struct site own = *site;

	own.base += own.offset;
	own.offset = 0;
	if ((from->size == 4 && !strcmp(name, "in_addr")) ||
	    (from->size == 16 && !strcmp(name, "in6_addr")))
		field->flags |= KARENA_FIELD_F_ADDRESS;
	field->kind = KARENA_VALUE_STRUCT;
	field->size = from->size;
	return add_members(builder, from, &own, extent);
}

static int check_distinct(const struct field *parent)
{
	const struct field *member;

	for (member = parent + 1; member < field_after(parent); member = field_after(member))
		if (field_member(parent, member->name, strlen(member->name)) != member)
			return fail(-EINVAL, "the type has two fields called \"%s\"", member->name);
	return 0;
}

static void drop_fields(struct karena_type *type, const struct field *first)
{
	while (type->fields + type->nr_fields > first)
		free(type->fields[--type->nr_fields].constants);
}

static int add_entry(struct builder *builder, const struct btf_type *from, const struct site *site,
		     struct extent *extent)
{
	struct karena_type *type = builder->type;
	struct field *field = &type->fields[type->nr_fields++];
	int err;

	*field = (struct field){ .name = site->name, .offset = site->offset };
	if (btf_is_composite(from))
		err = fill_struct(builder, field, from, site, extent);
	else if (btf_is_array(from))
		err = fill_array(builder, field, from, site, extent);
	else
		err = fill_number(builder, field, from, site, extent);
	if (err)
		return err;
	field->span = type->fields + type->nr_fields - field;
	if (field->kind == KARENA_VALUE_STRUCT)
		return check_distinct(field);
	/* A member without a name is padding. */
	if (site->name && !*site->name)
		drop_fields(type, field);
	return 0;
}

static int add_field(struct builder *builder, u32 id, struct site site, struct extent *extent)
{
	const struct btf_type *from = resolve(builder->type, id);
	int err;

	if (!from)
		return malformed(&site, "is void, or behind too many typedefs");
	if (builder->steps++ > KARENA_TYPE_MAX_FIELDS)
		return past_limit(&site, "fields", KARENA_TYPE_MAX_FIELDS);
	if ((btf_is_composite(from) || btf_is_array(from)) && site.depth == KARENA_TYPE_MAX_DEPTH)
		return past_limit(&site, "levels of nesting", KARENA_TYPE_MAX_DEPTH);
	if (site.bits ? !btf_is_int(from) && !btf_is_any_enum(from) : site.offset % 8)
		return malformed(&site, "is not an integer bit field, yet has bits of a byte");

	site.flags = byte_order(builder->type, id);
	if (site.name && !*site.name && btf_is_composite(from))
		err = add_members(builder, from, &site, extent);
	else
		err = add_entry(builder, from, &site, extent);
	if (err)
		return err;
	if (extent->values > KARENA_TYPE_MAX_DENSITY * max_t(u64, extent->bits / 8, 1))
		return past_limit(&site, "values for each byte", KARENA_TYPE_MAX_DENSITY);
	return 0;
}

int type_build_fields(struct karena_type *type)
{
	const struct btf_type *root = resolve(type, 1);
	struct builder builder = { .type = type };
	struct extent extent;
	int err;

	if (!root || !btf_is_composite(root))
		return fail(-EINVAL, "a message's type must be a struct or a union");
	type->name = type_btf_name(type, type_btf_at(type, 1)->name_off);
	if (!*type->name)
		return fail(-EINVAL, "a message's type must have a name");
	/* Pages that are never touched cost nothing, and the entries must not move. */
	type->fields = malloc((KARENA_TYPE_MAX_FIELDS + 1) * sizeof(*type->fields));
	if (!type->fields)
		return fail(-ENOMEM, "out of memory");

	type->max_len = root->size;
	type->open_at = U64_MAX;
	err = add_field(&builder, 1, (struct site){ .blame = type->name, .last = true }, &extent);
	if (err)
		return err;
	type->min_len = DIV_ROUND_UP(extent.min_bits, 8);
	return 0;
}

int karena_type__field(const struct karena_type *type, __u32 index, struct karena_field *result)
{
	const struct field *field;
	struct karena_field entry;

	if (index >= type->nr_fields)
		return -ENOENT;
	field = &type->fields[index];
	entry = (struct karena_field){
		.size = sizeof(entry),
		.kind = field->kind,
		.flags = field->flags,
		.span = field->span,
		.name = field->name,
		.offset = field->offset,
		.bytes = field->size,
		.bits = field->bits,
		.count = field->count,
		.nr_constants = field->nr_constants,
		.constants = field->constants,
		.least_bytes = index ? 0 : type->min_len,
	};
	return result_write(result, &entry, sizeof(entry));
}
