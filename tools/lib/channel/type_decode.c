// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Decoding a message. The type is sound by now; the message may have any length and bytes. */
#include "type_internal.h"

#define BIG_ENDIAN_HOST (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__)
#define FOREIGN_ORDER (BIG_ENDIAN_HOST ? KARENA_FIELD_F_LITTLE_ENDIAN : KARENA_FIELD_F_BIG_ENDIAN)

struct decoder {
	const u8 *data;
	size_t len;
	size_t open_len; /* the same, as far as an open array goes */
	int (*visit)(void *ctx, const struct karena_value *value);
	void *ctx;
};

/* Up to 64 bits, as the compiler lays out an integer or a bit field. */
static u64 read_bits(const u8 *data, u64 offset, u32 bits)
{
	u64 number = 0;

	for (u32 done = 0, take; done < bits; done += take) {
		u32 skip = (offset + done) % 8;
		u64 byte = data[(offset + done) / 8];

		take = min_t(u32, 8 - skip, bits - done);
		if (BIG_ENDIAN_HOST)
			number = number << take | (byte >> (8 - skip - take) & ((1U << take) - 1));
		else
			number |= (byte >> skip & ((1U << take) - 1)) << done;
	}
	return number;
}

static double read_real(const u8 *at, u32 size)
{
	double wide;
	float narrow;

	if (size == sizeof(wide)) {
		memcpy(&wide, at, sizeof(wide));
		return wide;
	}
	memcpy(&narrow, at, sizeof(narrow));
	return narrow;
}

/* The first declared with @number, or NULL. A scan could cost 65,536 steps for each byte. */
static const char *constant_name(const struct field *field, u64 number)
{
	u32 low = 0, high = field->nr_constants;

	while (low < high) {
		u32 middle = (low + high) / 2;

		if (field->by_value[middle].value < number)
			low = middle + 1;
		else
			high = middle;
	}
	if (low == field->nr_constants || field->by_value[low].value != number)
		return NULL;
	return field->by_value[low].name;
}

static void read_integer(const struct field *field, u64 offset, const u8 *data,
			 struct karena_value *value)
{
	u64 number = read_bits(data, offset, field->bits), sign = 1ULL << (field->bits - 1);

	if (field->flags & FOREIGN_ORDER)
		number = __builtin_bswap64(number) >> (64 - field->bits);
	if (field->kind == KARENA_VALUE_SIGNED)
		number = (number ^ sign) - sign;
	value->number = field->kind == KARENA_VALUE_BOOL ? !!number : number;
	value->text = constant_name(field, number);
	if (value->text)
		value->len = strlen(value->text);
}

bool field_read(const struct field *field, u64 offset, const u8 *data, size_t len,
		struct karena_value *value)
{
	*value = (struct karena_value){ .kind = field->kind, .name = field->name };
	if (DIV_ROUND_UP(offset + field->bits, 8) > len)
		return false;

	if (field->kind == KARENA_VALUE_STRING) {
		size_t room = min_t(u64, len - offset / 8,
				    field_is_open(field) ? U32_MAX : field->count);

		value->text = room ? (const char *)data + offset / 8 : "";
		value->len = strnlen(value->text, room);
	} else if (field->kind == KARENA_VALUE_REAL) {
		value->real = read_real(data + offset / 8, field->size);
	} else if (field->kind == KARENA_VALUE_WIDE) {
		value->number = read_bits(data, offset + 64 * BIG_ENDIAN_HOST, 64);
		value->high = read_bits(data, offset + 64 * !BIG_ENDIAN_HOST, 64);
	} else {
		read_integer(field, offset, data, value);
	}
	return true;
}

size_t type_unpadded(const struct karena_type *type, const u8 *data, size_t len)
{
	if (len != type->fields->size || type->open_at >= len)
		return len;
	for (size_t at = type->open_at; at < len; at++)
		if (data[at])
			return len;
	return type->open_at;
}

static int decode_field(const struct decoder *decoder, const struct field *field, u64 offset);

static int decode_members(const struct decoder *decoder, const struct field *parent, u64 offset)
{
	const struct field *member;

	for (member = parent + 1; member < field_after(parent); member = field_after(member)) {
		int err = decode_field(decoder, member, offset + member->offset);

		if (err)
			return err;
	}
	return 0;
}

static int decode_elements(const struct decoder *decoder, const struct field *array, u64 offset)
{
	size_t end = field_is_open(array) ? decoder->open_len : decoder->len;
	const struct field *element = array + 1;

	for (u64 i = 0; (field_is_open(array) || i < array->count) && offset / 8 < end; i++) {
		int err = decode_field(decoder, element, offset);

		if (err)
			return err;
		offset += 8ULL * element->size;
	}
	return 0;
}

static int decode_field(const struct decoder *decoder, const struct field *field, u64 offset)
{
	struct karena_value value = { .kind = field->kind, .name = field->name };
	int err;

	if (field->kind != KARENA_VALUE_STRUCT && field->kind != KARENA_VALUE_ARRAY) {
		if (!field_read(field, offset, decoder->data, decoder->len, &value))
			return 0;
		return decoder->visit(decoder->ctx, &value);
	}
	if (offset / 8 > decoder->len)
		return 0;
	if (field->flags & KARENA_FIELD_F_ADDRESS && offset / 8 + field->size <= decoder->len) {
		value.len = field->size;
		value.number = offset / 8;
	}

	err = decoder->visit(decoder->ctx, &value);
	if (err)
		return err;
	if (field->kind == KARENA_VALUE_STRUCT)
		err = decode_members(decoder, field, offset);
	else
		err = decode_elements(decoder, field, offset);
	if (err)
		return err;
	return decoder->visit(decoder->ctx, &(struct karena_value){ .kind = KARENA_VALUE_END });
}

int karena_type__decode(const struct karena_type *type, const void *data, size_t len,
			int (*visit)(void *ctx, const struct karena_value *value), void *ctx)
{
	const struct decoder decoder = { data, len, type_unpadded(type, data, len), visit, ctx };
	int err = decode_field(&decoder, type->fields, 0);

	if (err)
		return err;
	return len < type->min_len || len > type->max_len ? -EMSGSIZE : 0;
}
