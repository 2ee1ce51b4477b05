// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Filters: FIELD=VALUE, tested on a message's bytes. */
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>

#include "type_internal.h"

struct karena_filter {
	const struct field *field;
	u64 offset; /* in bits, from the start of the message */
	struct karena_value wanted;
	char *path; /* the condition, cut in two at its '=' */
	char *text;
};

static int digit_of(char c)
{
	if (c >= '0' && c <= '9')
		return c - '0';
	if ((c | 0x20) >= 'a' && (c | 0x20) <= 'f')
		return (c | 0x20) - 'a' + 10;
	return 16;
}

/* Decimal, or hexadecimal after 0x. Returns where it ends; NULL if it is none, or too large. */
static const char *parse_digits(const char *text, struct karena_value *value)
{
	bool hex = text[0] == '0' && (text[1] | 0x20) == 'x';
	int base = hex ? 16 : 10;
	const char *at = text += 2 * hex;
	u32 limbs[4] = {};

	for (; digit_of(*at) < base; at++) {
		u64 carry = digit_of(*at);

		for (size_t i = 0; i < ARRAY_SIZE(limbs); i++, carry >>= 32) {
			carry += (u64)limbs[i] * base;
			limbs[i] = carry;
		}
		if (carry)
			return NULL;
	}
	value->number = (u64)limbs[1] << 32 | limbs[0];
	value->high = (u64)limbs[3] << 32 | limbs[2];
	return at == text ? NULL : at;
}

static int no_such_member(const struct karena_filter *filter, const char *name, size_t len)
{
	const struct field *member;
	char names[256] = "";
	size_t used = 0;

	for (member = filter->field + 1; member < field_after(filter->field);
	     member = field_after(member))
		if (used < sizeof(names))
			used += snprintf(names + used, sizeof(names) - used, "%s%s",
					 used ? ", " : "", member->name);
	return fail(-ENOENT, "the type has no field \"%.*s\"; there are: %s%s",
		    (int)(name + len - filter->path), filter->path, names,
		    used < sizeof(names) ? "" : "...");
}

/* Each step goes one level down from the filter's field, and moves *@at past its text. */

static int step_to_member(struct karena_filter *filter, const char **at)
{
	size_t len = strcspn(*at, ".[");
	const struct field *member;

	if (filter->field->kind != KARENA_VALUE_STRUCT)
		return fail(-ENOENT, "\"%.*s\" has no fields", (int)(*at - 1 - filter->path),
			    filter->path);
	member = field_member(filter->field, *at, len);
	if (!member)
		return no_such_member(filter, *at, len);
	filter->field = member;
	filter->offset += member->offset;
	*at += len;
	return 0;
}

static int step_to_element(struct karena_filter *filter, const char **at)
{
	const struct field *array = filter->field;
	int named = *at - 1 - filter->path;
	struct karena_value index;
	const char *end = parse_digits(*at, &index);

	if (array->kind != KARENA_VALUE_ARRAY && array->kind != KARENA_VALUE_STRING)
		return fail(-ENOENT, "\"%.*s\" is not an array", named, filter->path);
	if (!end || *end != ']')
		return fail(-EINVAL, "\"%s\" needs a number between [ and ]", filter->path);
	if (index.high || index.number >= (array->open ? KARENA_CHANNEL_MAX_SIZE : array->count))
		return fail(-ENOENT, "\"%s\" is past the end of \"%.*s\"", filter->path, named,
			    filter->path);
	filter->field = array + 1;
	filter->offset += index.number * 8 * filter->field->size;
	*at = end + 1;
	return 0;
}

static int find_field(struct karena_filter *filter)
{
	const char *at = filter->path;
	int err = step_to_member(filter, &at);

	while (!err && *at) {
		char mark = *at++;

		if (mark == '.')
			err = step_to_member(filter, &at);
		else if (mark == '[')
			err = step_to_element(filter, &at);
		else
			err = fail(-EINVAL, "\"%s\" needs . or [ after ]", filter->path);
	}
	return err;
}

static int cannot_be(const struct karena_filter *filter, const char *what)
{
	return fail(-EINVAL, "\"%s\" cannot be \"%s\": it is %s", filter->path, filter->text, what);
}

static int parse_integer(struct karena_filter *filter)
{
	const struct field *field = filter->field;
	bool is_signed = field->kind == KARENA_VALUE_SIGNED, minus = *filter->text == '-';
	struct karena_value *wanted = &filter->wanted;
	const char *end = parse_digits(filter->text + minus, wanted);
	u64 most = U64_MAX >> (64 - min_t(u32, field->bits, 64)) >> is_signed;
	char what[80];

	for (u32 i = 0; i < field->nr_constants; i++) {
		if (!strcmp(field->constants[i].name, filter->text)) {
			*wanted = (struct karena_value){ .number = field->constants[i].value };
			return 0;
		}
	}
	if (end && !*end && (!minus || is_signed) && wanted->number <= most + minus &&
	    (!wanted->high || field->kind == KARENA_VALUE_WIDE)) {
		if (minus)
			wanted->number = -wanted->number;
		return 0;
	}
	snprintf(what, sizeof(what), "%s integer of %u bits%s",
		 is_signed ? "a signed" : "an unsigned", field->bits,
		 field->nr_constants ? ", or a constant of its enum" : "");
	return cannot_be(filter, what);
}

static int parse_bool(struct karena_filter *filter)
{
	const char *text = filter->text;

	filter->wanted.number = !strcmp(text, "true") || !strcmp(text, "1");
	if (filter->wanted.number || !strcmp(text, "false") || !strcmp(text, "0"))
		return 0;
	return cannot_be(filter, "true or false");
}

static int parse_real(struct karena_filter *filter)
{
	locale_t plain = newlocale(LC_ALL_MASK, "C", NULL);
	char *end;

	if (!plain)
		return fail(-ENOMEM, "out of memory");
	if (filter->field->size == sizeof(float))
		filter->wanted.real = strtof_l(filter->text, &end, plain);
	else
		filter->wanted.real = strtod_l(filter->text, &end, plain);
	freelocale(plain);
	return *end || end == filter->text ? cannot_be(filter, "a floating-point number") : 0;
}

static int parse_value(struct karena_filter *filter)
{
	const struct field *field = filter->field;

	switch (field->kind) {
	case KARENA_VALUE_STRUCT:
		return cannot_be(filter, "a struct; name one of its fields after a dot");
	case KARENA_VALUE_ARRAY:
		return cannot_be(filter, "an array; name one of its elements, as with [0]");
	case KARENA_VALUE_STRING:
		filter->wanted.len = strlen(filter->text);
		if (!field->open && filter->wanted.len > field->count)
			return cannot_be(filter, "an array of fewer characters");
		return 0;
	case KARENA_VALUE_BOOL:
		return parse_bool(filter);
	case KARENA_VALUE_REAL:
		return parse_real(filter);
	default:
		return parse_integer(filter);
	}
}

struct karena_filter *karena_filter__new(const struct karena_type *type, const char *condition)
{
	const char *equals = strchr(condition, '=');
	struct karena_filter *filter;

	if (!equals)
		return fail_null(-EINVAL, "\"%s\" is not of the form FIELD=VALUE", condition);
	filter = calloc(1, sizeof(*filter) + strlen(condition) + 1);
	if (!filter)
		return fail_null(-ENOMEM, "out of memory");
	filter->field = type->fields;
	filter->path = memcpy(filter + 1, condition, strlen(condition));
	filter->text = filter->path + (equals - condition);
	*filter->text++ = '\0';
	if (!find_field(filter) && !parse_value(filter))
		return filter;
	karena_filter__free(filter);
	return NULL;
}

bool karena_filter__matches(const struct karena_filter *filter, const void *data, size_t len)
{
	const struct karena_value *wanted = &filter->wanted;
	struct karena_value value;

	if (!field_read(filter->field, filter->offset, data, len, &value))
		return false;
	if (value.kind == KARENA_VALUE_STRING)
		return value.len == wanted->len && !memcmp(value.text, filter->text, value.len);
	return value.number == wanted->number && value.high == wanted->high &&
	       value.real == wanted->real;
}

void karena_filter__free(struct karena_filter *filter)
{
	int saved = errno;

	free(filter);
	errno = saved;
}
