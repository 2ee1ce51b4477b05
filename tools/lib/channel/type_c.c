// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * A type as C that has the same layout on x86-64 and on arm64. libbpf's dumper cannot promise that:
 * a plain char has a sign on one, and its padding adds alignment on the other. So a struct here
 * either needs no padding spelled out, or is packed.
 *
 * The BTF has passed type_fields.c, which bounds each recursion, and all of the text but padding.
 */
#include <stdio.h>
#include <stdlib.h>

#include "type_internal.h"

#define MAX_TEXT (16 << 20)

struct note {
	u32 uses;
	u32 align; /* as it is written; 0 until that is known */
	bool is_packed;
	bool is_defined;
};

struct writer {
	const struct karena_type *type;
	struct note *notes; /* by id */
	FILE *out;
};

static const struct btf_type *at(const struct writer *w, u32 id)
{
	return type_btf_at(w->type, id);
}

static const char *name_of(const struct writer *w, u32 id)
{
	return type_btf_name(w->type, at(w, id)->name_off);
}

static u32 past_aliases(const struct writer *w, u32 id)
{
	while (btf_is_typedef(at(w, id)) || btf_is_mod(at(w, id)))
		id = at(w, id)->type;
	return id;
}

static bool is_char(const struct writer *w, u32 id)
{
	id = past_aliases(w, id);
	return btf_is_int(at(w, id)) && at(w, id)->size == 1 && !strcmp(name_of(w, id), "char");
}

/* Past qualifiers, and typedefs that a compiler has itself, or that would hide a char's sign. */
static u32 as_written(const struct writer *w, u32 id)
{
	for (;; id = at(w, id)->type) {
		const char *name = name_of(w, id);

		if (btf_is_mod(at(w, id)))
			continue;
		if (!btf_is_typedef(at(w, id)) ||
		    (*name && !is_char(w, id) && strcmp(name, "bool") &&
		     strncmp(name, "__builtin_", 10)))
			return id;
	}
}

static u64 size_of(const struct writer *w, u32 id)
{
	const struct btf_type *type = at(w, past_aliases(w, id));

	if (btf_is_array(type))
		return btf_array(type)->nelems * size_of(w, btf_array(type)->type);
	return btf_is_ptr(type) ? 8 : type->size;
}

/* A member of a struct or union that is more than padding. */
struct member {
	u32 next; /* index */
	const char *name;
	u32 id;
	u64 offset, bits; /* both in bits */
	bool is_bit_field;
};

static bool next_member(const struct writer *w, const struct btf_type *parent, struct member *m)
{
	while (m->next < btf_vlen(parent)) {
		u32 index = m->next++;

		m->name = type_btf_name(w->type, btf_members(parent)[index].name_off);
		m->id = btf_members(parent)[index].type;
		m->offset = btf_member_bit_offset(parent, index);
		m->is_bit_field = btf_member_bitfield_size(parent, index);
		m->bits = btf_member_bitfield_size(parent, index) ?: 8 * size_of(w, m->id);
		if (*m->name || btf_is_composite(at(w, past_aliases(w, m->id))))
			return true;
	}
	return false;
}

static u32 align_of(const struct writer *w, u32 id);

static void lay_out(const struct writer *w, const struct btf_type *type, struct note *note)
{
	bool is_aligned = true;
	u32 most = 1;
	u64 end = 0;

	for (struct member m = {}; next_member(w, type, &m);) {
		u64 unit = 8 * align_of(w, m.id), natural = btf_is_union(type) ? 0 : end;

		if (!m.is_bit_field || natural % unit + m.bits > unit)
			natural = ALIGN(natural, unit);
		note->is_packed |= m.offset != natural;
		is_aligned &= m.is_bit_field || !(m.offset % unit);
		most = max_t(u32, most, unit / 8);
		end = max_t(u64, end, m.offset + m.bits);
	}
	note->is_packed |= ALIGN(end, 8ULL * most) != 8ULL * type->size;
	note->align = is_aligned && !(type->size % most) ? most : 1;
}

static u32 align_of(const struct writer *w, u32 id)
{
	const struct btf_type *type;

	id = past_aliases(w, id);
	type = at(w, id);
	if (btf_is_array(type))
		return align_of(w, btf_array(type)->type);
	if (!btf_is_composite(type))
		return size_of(w, id);
	if (!w->notes[id].align)
		lay_out(w, type, &w->notes[id]);
	return w->notes[id].align;
}

static void write_integer(const struct writer *w, u32 size, bool is_signed, bool is_long)
{
	static const char *const words[] = { "char", "short", "int", "long long", "__int128" };

	if (!is_signed || size == 1)
		fputs(is_signed ? "signed " : "unsigned ", w->out);
	fputs(size == 8 && is_long ? "long" : words[ilog2(size)], w->out);
}

/* Constants can be declared only once, so an enum that is used twice needs a name. */
static bool has_own_definition(const struct writer *w, u32 id)
{
	const struct btf_type *type = at(w, id);

	if (btf_is_any_enum(type))
		return btf_vlen(type) && (*name_of(w, id) || w->notes[id].uses > 1);
	return *name_of(w, id) && (btf_is_typedef(type) || btf_is_composite(type));
}

static void write_name(const struct writer *w, u32 id)
{
	const char *name = name_of(w, id);
	bool is_taken = !*name;

	for (u32 other = 1; other < id; other++)
		is_taken |= w->notes[other].uses && !strcmp(name, name_of(w, other)) &&
			    btf_is_typedef(at(w, other)) == btf_is_typedef(at(w, id));
	fputs(name, w->out);
	if (is_taken)
		fprintf(w->out, "___%u", id);
}

static void write_line_start(const struct writer *w, int depth)
{
	fprintf(w->out, "\n%.*s", depth, "\t\t\t\t\t\t\t\t\t\t\t\t\t\t\t\t\t");
}

static u64 constant_value(const struct btf_type *type, u32 index)
{
	if (btf_is_enum64(type))
		return btf_enum64_value(&btf_enum64(type)[index]);
	return btf_kflag(type) ? (u64)btf_enum(type)[index].val : (u32)btf_enum(type)[index].val;
}

/* The size that a compiler gives the enum if it is packed; 0 if it would give it another sign. */
static u32 packed_size(const struct btf_type *type)
{
	bool is_signed = btf_kflag(type), has_negative = false;
	u32 size = 1;

	for (u32 i = 0; i < btf_vlen(type); i++) {
		u64 value = constant_value(type, i);
		bool is_negative = is_signed && (s64)value < 0;

		while (size < 8 && (is_negative ? ~value : value) >> (8 * size - is_signed))
			size *= 2;
		has_negative |= is_negative;
	}
	return has_negative == is_signed ? size : 0;
}

/* Not with the attribute "mode", with which clang gives any enum a sign. */
static void write_enum(const struct writer *w, const struct btf_type *type, int depth)
{
	u32 least = packed_size(type);
	bool is_signed = btf_kflag(type), is_plain = least && type->size == max_t(u32, least, 4);

	if (!is_plain && type->size != least) {
		fputs(" : ", w->out);
		write_integer(w, type->size, is_signed, false);
	}
	fputs(" {", w->out);
	for (u32 i = 0; i < btf_vlen(type); i++) {
		u32 name = btf_is_enum64(type) ? btf_enum64(type)[i].name_off :
						 btf_enum(type)[i].name_off;
		u64 value = constant_value(type, i);

		write_line_start(w, depth + 1);
		fprintf(w->out, "%s = ", type_btf_name(w->type, name));
		if (is_signed && value == 1ULL << 63)
			fputs("-0x7fffffffffffffff - 1,", w->out);
		else
			fprintf(w->out,
				is_signed   ? "%lld," :
				value >> 32 ? "%lluULL," :
					      "%llu,",
				value);
	}
	write_line_start(w, depth);
	putc('}', w->out);
	if (!is_plain && type->size == least)
		fputs(" __attribute__((packed))", w->out);
}

static void write_padding(const struct writer *w, u64 bits, int depth)
{
	for (; bits && ftell(w->out) <= MAX_TEXT; bits -= min_t(u64, bits, 64)) {
		write_line_start(w, depth);
		fprintf(w->out, "long long: %llu;", min_t(u64, bits, 64));
	}
}

static void write_declaration(const struct writer *w, u32 id, const char *name, u32 name_id,
			      int depth);

static void write_members(const struct writer *w, u32 id, int depth)
{
	const struct btf_type *type = at(w, id);
	u32 align = align_of(w, id);
	bool is_packed = w->notes[id].is_packed;
	u64 end = 0;

	fputs(" {", w->out);
	for (struct member m = {}; next_member(w, type, &m);) {
		if (is_packed && m.offset > end)
			write_padding(w, m.offset - end, depth + 1);
		write_line_start(w, depth + 1);
		if (*m.name) {
			write_declaration(w, m.id, m.name, 0, depth + 1);
		} else {
			/* In place even if its type has a name, which standard C cannot embed. */
			fputs(btf_is_union(at(w, past_aliases(w, m.id))) ? "union" : "struct",
			      w->out);
			write_members(w, past_aliases(w, m.id), depth + 1);
		}
		fprintf(w->out, m.is_bit_field ? ": %llu;" : ";", m.bits);
		end = max_t(u64, end, m.offset + m.bits);
	}
	if (is_packed && btf_is_struct(type)) {
		write_padding(w, 8ULL * type->size - end, depth + 1);
	} else if (is_packed && ALIGN(end, 8) < 8ULL * type->size) {
		write_line_start(w, depth + 1);
		fputs("struct __attribute__((packed)) {", w->out);
		write_padding(w, 8ULL * type->size, depth + 2);
		write_line_start(w, depth + 1);
		fputs("};", w->out);
	}
	write_line_start(w, depth);
	putc('}', w->out);
	if (is_packed)
		fprintf(w->out, " __attribute__((packed, aligned(%u)))", align);
}

static void write_body(const struct writer *w, u32 id, int depth)
{
	if (btf_is_any_enum(at(w, id)))
		write_enum(w, at(w, id), depth);
	else
		write_members(w, id, depth);
}

static void write_tag(const struct writer *w, u32 id)
{
	if (btf_is_any_enum(at(w, id)))
		fputs("enum", w->out);
	else
		fputs(btf_is_union(at(w, id)) ? "union" : "struct", w->out);
	if (has_own_definition(w, id)) {
		putc(' ', w->out);
		write_name(w, id);
	}
}

static void write_specifier(const struct writer *w, u32 id, bool is_element, int depth)
{
	const struct btf_type *type = at(w, id);
	const char *name = name_of(w, id);

	if (btf_is_typedef(type)) {
		write_name(w, id);
	} else if (btf_is_ptr(type)) {
		fputs("void", w->out);
	} else if (btf_is_float(type)) {
		fputs(type->size == 4 ? "float" : "double", w->out);
	} else if (is_element && is_char(w, id)) {
		fputs("char", w->out);
	} else if (btf_is_int(type) && btf_int_encoding(type) & BTF_INT_BOOL) {
		fputs("_Bool", w->out);
	} else if (btf_is_int(type)) {
		write_integer(w, type->size, btf_int_encoding(type) & BTF_INT_SIGNED,
			      !strstr(name, "long long"));
	} else if (btf_is_any_enum(type) && !btf_vlen(type)) {
		write_integer(w, type->size, btf_kflag(type), false);
	} else {
		write_tag(w, id);
		if (!has_own_definition(w, id))
			write_body(w, id, depth);
	}
}

/* Declare @name as of type @id; or if that is NULL, the typedef @name_id. */
static void write_declaration(const struct writer *w, u32 id, const char *name, u32 name_id,
			      int depth)
{
	u32 element = id = as_written(w, id);

	while (btf_is_array(at(w, element)))
		element = as_written(w, btf_array(at(w, element))->type);
	write_specifier(w, element, element != id, depth);
	fputs(btf_is_ptr(at(w, element)) ? " *" : " ", w->out);
	if (name)
		fputs(name, w->out);
	else
		write_name(w, name_id);
	for (; id != element; id = as_written(w, btf_array(at(w, id))->type))
		fprintf(w->out, "[%u]", btf_array(at(w, id))->nelems);
}

typedef void visit_fn(const struct writer *w, u32 id);

/* Visit each type that the text of @id names, or has in place. */
static void for_each_part(const struct writer *w, u32 id, visit_fn *visit)
{
	const struct btf_type *type = at(w, id);

	if (btf_is_typedef(type))
		visit(w, as_written(w, type->type));
	else if (btf_is_array(type))
		visit(w, as_written(w, btf_array(type)->type));
	for (struct member m = {}; btf_is_composite(type) && next_member(w, type, &m);) {
		if (*m.name)
			visit(w, as_written(w, m.id));
		else
			for_each_part(w, past_aliases(w, m.id), visit);
	}
}

static void count_use(const struct writer *w, u32 id)
{
	if (!w->notes[id].uses++ || !has_own_definition(w, id))
		for_each_part(w, id, count_use);
}

static void define(const struct writer *w, u32 id)
{
	if (w->notes[id].is_defined)
		return;
	w->notes[id].is_defined = true;
	for_each_part(w, id, define);
	if (!has_own_definition(w, id))
		return;
	if (btf_is_typedef(at(w, id))) {
		fputs("typedef ", w->out);
		write_declaration(w, at(w, id)->type, NULL, id, 0);
	} else {
		write_tag(w, id);
		write_body(w, id, 0);
	}
	fputs(";\n\n", w->out);
}

char *karena_type__to_c(const struct karena_type *type)
{
	/* No type of BTF is shorter than its header. */
	struct writer w = { type, calloc(KARENA_TYPE_MAX_BYTES / sizeof(struct btf_type) + 1,
					 sizeof(*w.notes)) };
	char *text = NULL;
	bool failed;
	size_t len = 0;

	w.out = w.notes ? open_memstream(&text, &len) : NULL;
	if (w.out) {
		count_use(&w, 1);
		define(&w, 1);
	}
	failed = !w.out || ferror(w.out);
	failed |= w.out && fclose(w.out);
	free(w.notes);
	if (!failed && len <= MAX_TEXT)
		return text;
	free(text);
	if (!failed)
		return fail_null(-E2BIG, "the type has too much padding to be written as C");
	return fail_null(-ENOMEM, "cannot write the type as C: out of memory");
}
