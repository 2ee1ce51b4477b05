// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Filters: a field, an operator and a value, tested on a message's bytes. */
#include <arpa/inet.h>
#include <locale.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "type_internal.h"

#define OPERATOR_MARKS "=!<>"
#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"
#define SIGN_BIT ((u128)1 << 127)

/* How a field stands to the value. An operator is the set of those that it accepts. */
enum {
	IS_LESS = 1,
	IS_EQUAL = 2,
	IS_GREATER = 4,
	IS_UNEQUAL = 8, /* and in no order */
	NOT_EQUAL = IS_LESS | IS_GREATER | IS_UNEQUAL,
};

struct karena_filter {
	const struct karena_type *type;
	const struct field *field;
	u64 offset; /* in bits, from the start of the message */
	bool in_open_array;
	u32 accepts;
	char *path; /* the condition, cut in two at its operator */
	char *text;

	/* The value. Where its text has two readings, either is equal. */
	u128 number, other_number;
	double real;
	struct pattern pattern;
	const char *literal; /* all after the '=' or "!=" */
	bool is_address;
	u8 address[16];
	u32 prefix_bits;
};

static bool asks_for_order(const struct karena_filter *filter)
{
	return filter->accepts != IS_EQUAL && filter->accepts != NOT_EQUAL;
}

static int digit_of(char c)
{
	if (c >= '0' && c <= '9')
		return c - '0';
	if ((c | 0x20) >= 'a' && (c | 0x20) <= 'f')
		return (c | 0x20) - 'a' + 10;
	return 16;
}

/*
 * In @base, or hexadecimal after 0x, or octal after 0o. Returns where it ends; NULL if it is none,
 * or too large.
 */
static const char *parse_digits(const char *text, int base, u128 *number)
{
	const char *at;

	if (text[0] == '0' && ((text[1] | 0x20) == 'x' || (text[1] | 0x20) == 'o')) {
		base = (text[1] | 0x20) == 'x' ? 16 : 8;
		text += 2;
	}
	for (*number = 0, at = text; digit_of(*at) < base; at++) {
		if (*number > (~(u128)0 - digit_of(*at)) / base)
			return NULL;
		*number = *number * base + digit_of(*at);
	}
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
	u128 index;
	const char *end = parse_digits(*at, 10, &index);

	if (array->kind != KARENA_VALUE_ARRAY && array->kind != KARENA_VALUE_STRING)
		return fail(-ENOENT, "\"%.*s\" is not an array", named, filter->path);
	if (!end || *end != ']')
		return fail(-EINVAL, "\"%s\" needs a number between [ and ]", filter->path);
	if (index >= (field_is_open(array) ? KARENA_CHANNEL_MAX_SIZE : array->count))
		return fail(-ENOENT, "\"%s\" is past the end of \"%.*s\"", filter->path, named,
			    filter->path);
	filter->in_open_array |= field_is_open(array);
	filter->field = array + 1;
	filter->offset += index * 8 * filter->field->size;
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

static bool has_sign(const struct field *field)
{
	return field->kind == KARENA_VALUE_SIGNED || field->flags & KARENA_FIELD_F_SIGNED;
}

/* False unless the whole text is a number that the field can hold. */
static bool parse_number(const struct karena_filter *filter, int base, u128 *number)
{
	const struct field *field = filter->field;
	bool minus = *filter->text == '-';
	const char *end = parse_digits(filter->text + minus, base, number);
	u128 all = ~(u128)0 >> (128 - field->bits), most = all >> has_sign(field);

	/* A wide number is printed as its bits, whatever its sign. */
	if (field->kind == KARENA_VALUE_WIDE && !minus)
		most = all;
	if (!end || *end || (minus && !has_sign(field)) || *number > most + minus)
		return false;
	if (minus)
		*number = -*number;
	return true;
}

static u128 widen(const struct field *field, u64 high, u64 low)
{
	return field->kind == KARENA_VALUE_SIGNED ? (u128)(s64)low : (u128)high << 64 | low;
}

static int parse_integer(struct karena_filter *filter)
{
	const struct field *field = filter->field;
	bool is_decimal, is_octal;
	char what[100];

	for (u32 i = 0; i < field->nr_constants; i++) {
		if (!strcmp(field->constants[i].name, filter->text)) {
			filter->number = widen(field, 0, field->constants[i].value);
			filter->other_number = filter->number;
			return 0;
		}
	}
	is_decimal = parse_number(filter, 10, &filter->number);
	is_octal = filter->text[*filter->text == '-'] == '0' &&
		   parse_number(filter, 8, &filter->other_number);
	if (!is_octal)
		filter->other_number = filter->number;
	else if (!is_decimal)
		filter->number = filter->other_number;
	if (filter->number != filter->other_number && asks_for_order(filter))
		return fail(-EINVAL,
			    "\"%s\" can be octal or decimal: begin it with 0o, or with no 0",
			    filter->text);
	if (is_decimal || is_octal)
		return 0;
	snprintf(what, sizeof(what), "%s integer of %u bits%s",
		 has_sign(field) ? "a signed" : "an unsigned", field->bits,
		 field->nr_constants ? ", or a constant of its enum" : "");
	return cannot_be(filter, what);
}

static int parse_address(struct karena_filter *filter)
{
	u32 bits = 8 * filter->field->size, given = bits;
	size_t len = strcspn(filter->text, "/");
	const char *end = filter->text + len;
	char text[INET6_ADDRSTRLEN + 1];
	u128 prefix;

	snprintf(text, sizeof(text), "%.*s", (int)len, filter->text);
	if (inet_pton(AF_INET, text, filter->address + bits / 8 - 4) > 0) {
		/* In an IPv6 address it is ::ffff:A.B.C.D. */
		given = 32;
		if (bits == 128)
			memset(filter->address + 10, 0xff, 2);
	} else if (bits == 32 || inet_pton(AF_INET6, text, filter->address) <= 0) {
		end = NULL;
	}
	prefix = given;
	if (end && *end)
		end = parse_digits(end + 1, 10, &prefix);
	if (!end || *end || prefix > given)
		return cannot_be(filter, bits == 32 ? "an address, as in 192.0.2.1 or 10.0.0.0/8" :
						      "an address, as in ::1 or 2001:db8::/32");
	filter->is_address = true;
	filter->prefix_bits = bits - given + prefix;
	return asks_for_order(filter) ? cannot_be(filter, "an address, which takes = or !=") : 0;
}

/* As "bash,pid=7" does, or "bash && pid > 7". */
static bool holds_a_condition(const struct karena_filter *filter)
{
	for (const char *at = filter->text; (at = strpbrk(at, ",;&| "));) {
		size_t len = strspn(++at, NAME_CHARACTERS);
		const char *after = at + len + strspn(at + len, NAME_CHARACTERS ".[]");

		after += strspn(after, " ");
		if ((strspn(after, "=<>") || !strncmp(after, "!=", 2)) &&
		    field_member(filter->type->fields, at, len))
			return true;
	}
	return false;
}

static int parse_string(struct karena_filter *filter)
{
	const struct field *field = filter->field;

	if (asks_for_order(filter))
		return cannot_be(filter, "a string, which takes = or !=");
	if (!text_is_quoted(filter->text) && holds_a_condition(filter))
		return fail(
			-EINVAL,
			"\"%s\" looks like two conditions: give each by itself, or put the string in quotes",
			filter->text);
	if (pattern_init(&filter->pattern, filter->text))
		return -errno;
	if (!field_is_open(field) && filter->pattern.least_bytes > field->count)
		return cannot_be(filter, "an array of fewer characters");
	return 0;
}

static int parse_bool(struct karena_filter *filter)
{
	const char *text = filter->text;

	filter->number = !strcmp(text, "true") || !strcmp(text, "1");
	filter->other_number = filter->number;
	if (filter->number || !strcmp(text, "false") || !strcmp(text, "0"))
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
		filter->real = strtof_l(filter->text, &end, plain);
	else
		filter->real = strtod_l(filter->text, &end, plain);
	freelocale(plain);
	return *end || end == filter->text ? cannot_be(filter, "a floating-point number") : 0;
}

static int parse_value(struct karena_filter *filter)
{
	const struct field *field = filter->field;

	if (field->flags & KARENA_FIELD_F_ADDRESS ||
	    (field->flags & KARENA_FIELD_F_BIG_ENDIAN && field->size == 4 &&
	     strpbrk(filter->text, ".:/")))
		return parse_address(filter);
	switch (field->kind) {
	case KARENA_VALUE_STRUCT:
		return cannot_be(filter, "a struct; name one of its fields after a dot");
	case KARENA_VALUE_ARRAY:
		return cannot_be(filter, "an array; name one of its elements, as with [0]");
	case KARENA_VALUE_STRING:
		return parse_string(filter);
	case KARENA_VALUE_BOOL:
		return parse_bool(filter);
	case KARENA_VALUE_REAL:
		return parse_real(filter);
	default:
		return parse_integer(filter);
	}
}

/* Is there a value of the field that meets the condition, as none does "pid<0"? */
static bool can_match(const struct karena_filter *filter)
{
	const struct field *field = filter->field;
	u128 bias = has_sign(field) ? SIGN_BIT : 0, number = filter->number ^ bias, most, least;

	if (field->kind == KARENA_VALUE_REAL)
		return !asks_for_order(filter) || !isnan(filter->real);
	if (!field->bits || filter->is_address)
		return true;
	most = field->kind == KARENA_VALUE_BOOL ? 1 : ~(u128)0 >> (128 - field->bits) >> !!bias;
	least = bias ? ~most : 0;
	most ^= bias;
	least ^= bias;
	return (filter->accepts & IS_LESS && least < number) ||
	       (filter->accepts & IS_GREATER && most > number) ||
	       (filter->accepts & IS_EQUAL && least <= number && number <= most);
}

static int parse_condition(struct karena_filter *filter, const char *condition)
{
	if (find_field(filter) || parse_value(filter))
		return -errno;
	if (!can_match(filter))
		return fail(-EINVAL, "no value that \"%s\" can have meets \"%s\"", filter->path,
			    condition);
	return 0;
}

/* Cut the copy of the condition in the filter's path. False if it has no operator. */
static bool cut_condition(struct karena_filter *filter)
{
	static const struct {
		char text[3];
		u32 accepts;
	} operators[] = { { "==", IS_EQUAL },
			  { "!=", NOT_EQUAL },
			  { "<=", IS_LESS | IS_EQUAL },
			  { ">=", IS_GREATER | IS_EQUAL },
			  { "=", IS_EQUAL },
			  { "<", IS_LESS },
			  { ">", IS_GREATER } };
	char *end = filter->path + strcspn(filter->path, OPERATOR_MARKS " ");
	char *mark = end + strspn(end, " ");

	for (size_t i = 0; i < ARRAY_SIZE(operators); i++) {
		if (strncmp(mark, operators[i].text, strlen(operators[i].text)))
			continue;
		filter->accepts = operators[i].accepts;
		filter->text = mark + strlen(operators[i].text);
		filter->literal = *end == '=' ? end + 1 : filter->text;
		/* After a bare '=', a space may be the string's first character. */
		if (mark != end || filter->text != end + 1 || *mark != '=')
			filter->text += strspn(filter->text, " ");
		*end = '\0';
		return true;
	}
	return false;
}

struct karena_filter *karena_filter__new(const struct karena_type *type, const char *condition)
{
	struct karena_filter *filter = calloc(1, sizeof(*filter) + strlen(condition) + 1);

	if (!filter)
		return fail_null(-ENOMEM, "out of memory");
	filter->type = type;
	filter->field = type->fields;
	filter->path = memcpy(filter + 1, condition, strlen(condition));
	if (!cut_condition(filter))
		fail(-EINVAL,
		     "\"%s\" is not of the form FIELD=VALUE, or that with !=, <, <=, > or >=",
		     condition);
	else if (!parse_condition(filter, condition))
		return filter;
	karena_filter__free(filter);
	return NULL;
}

static u32 compare_address(const struct karena_filter *filter, const u8 *address)
{
	u32 whole = filter->prefix_bits / 8, rest = filter->prefix_bits % 8;

	if (memcmp(address, filter->address, whole) ||
	    (rest && (address[whole] ^ filter->address[whole]) >> (8 - rest)))
		return IS_UNEQUAL;
	return IS_EQUAL;
}

static bool is_spelled(const struct karena_value *value, const char *text)
{
	return strlen(text) == value->len && !memcmp(text, value->text, value->len);
}

static u32 compare_string(const struct karena_filter *filter, const struct karena_value *value)
{
	if (is_spelled(value, filter->literal) || is_spelled(value, filter->text))
		return IS_EQUAL;
	return pattern_matches(&filter->pattern, value->text, value->len) ? IS_EQUAL : IS_UNEQUAL;
}

static u32 compare_real(double real, double wanted)
{
	if (isnan(real) || isnan(wanted))
		return isnan(real) && isnan(wanted) ? IS_EQUAL : IS_UNEQUAL;
	if (real == wanted)
		return IS_EQUAL;
	return real < wanted ? IS_LESS : IS_GREATER;
}

static u32 compare_integer(const struct karena_filter *filter, const struct karena_value *value)
{
	u128 number = widen(filter->field, value->high, value->number);
	u128 bias = has_sign(filter->field) ? SIGN_BIT : 0;

	if (number == filter->number || number == filter->other_number)
		return IS_EQUAL;
	return (number ^ bias) < (filter->number ^ bias) ? IS_LESS : IS_GREATER;
}

bool karena_filter__matches(const struct karena_filter *filter, const void *data, size_t len)
{
	struct karena_value value;

	if (filter->in_open_array)
		len = type_unpadded(filter->type, data, len);
	if (filter->is_address)
		return filter->offset / 8 + filter->field->size <= len &&
		       filter->accepts & compare_address(filter, data + filter->offset / 8);
	if (!field_read(filter->field, filter->offset, data, len, &value))
		return false;
	if (value.kind == KARENA_VALUE_STRING)
		return filter->accepts & compare_string(filter, &value);
	if (value.kind == KARENA_VALUE_REAL)
		return filter->accepts & compare_real(value.real, filter->real);
	return filter->accepts & compare_integer(filter, &value);
}

void karena_filter__free(struct karena_filter *filter)
{
	int saved = errno;

	if (filter)
		free(filter->pattern.elements);
	free(filter);
	errno = saved;
}
