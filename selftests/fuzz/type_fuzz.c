// SPDX-License-Identifier: GPL-2.0
/*
 * Any BTF as a channel's type, and any bytes as its message. A type is refused, or else it
 * decodes in bounded time to valid JSON and inert text, and survives being stored.
 */
#include <assert.h>
#include <bpf/libbpf.h>
#include <json.h>
#include <stdlib.h>

#include "input.h"
#include "tools/karena/fields.h"
#include "tools/lib/channel/type_internal.h"

#define MAX_TYPES 24
#define MAX_MEMBERS 7

static const char names[] = "\0a\0b\0c\0d\0e\0f\0char\0long int\0\033[m";

/* Mostly small and round, so that most types get past the first checks. */
static u32 take_number(struct input *input)
{
	u32 how = take(input, 1);

	if (how >= 0xf8)
		return take(input, 4);
	return how & 0x80 ? 1U << how % 8 : how;
}

static u32 take_name(struct input *input)
{
	return take(input, 1) % sizeof(names);
}

static u32 *take_type(struct input *input, u32 *at, u32 count)
{
	u32 choice = take(input, 1), kind = choice % 32 % (BTF_KIND_ENUM64 + 1), length = 0;
	struct btf_type *type = (struct btf_type *)at;

	*type = (struct btf_type){ take_name(input), kind << 24 | (choice >> 7) << 31 };
	at += sizeof(*type) / sizeof(*at);
	if (btf_is_composite(type) || btf_is_any_enum(type))
		type->info |= length = take(input, 1) % (MAX_MEMBERS + 1);
	if (btf_is_mod(type) || btf_is_typedef(type) || btf_is_ptr(type))
		type->type = take(input, 1) % (count + 1);
	else
		type->size = take_number(input);

	if (btf_is_int(type))
		*at++ = (choice >> 5) << 24 | (u8)(8 * type->size);
	if (btf_is_array(type)) {
		*at++ = take(input, 1) % (count + 1);
		*at++ = take(input, 1) % (count + 1);
		*at++ = take_number(input);
	}
	while (length--) {
		*at++ = take_name(input);
		*at++ = btf_is_composite(type) ? take(input, 1) % (count + 1) : take_number(input);
		if (btf_is_composite(type)) {
			*at = take_number(input);
			*at++ |= btf_kflag(type) ? take(input, 1) << 24 : 0;
		} else if (btf_is_enum64(type)) {
			*at++ = take_number(input);
		}
	}
	return at;
}

/* BTF with a sound header and sound lengths, which random bytes would seldom have. */
static struct karena_type *take_btf(struct input *input)
{
	static u32 words[MAX_TYPES * (3 + 3 * MAX_MEMBERS) + 64];
	struct btf_header *header = (struct btf_header *)words;
	u32 count = 1 + take(input, 1) % MAX_TYPES, *first = (u32 *)(header + 1), *at = first;
	u32 len;

	for (u32 i = 0; i < count; i++)
		at = take_type(input, at, count);
	len = (at - first) * sizeof(*at);
	*header = (struct btf_header){ .magic = BTF_MAGIC,
				       .version = BTF_VERSION,
				       .hdr_len = sizeof(*header),
				       .type_len = len,
				       .str_off = len,
				       .str_len = sizeof(names) };
	memcpy(at, names, sizeof(names));
	for (u32 junk = take(input, 1); junk >= 0xfd; junk--)
		take_junk(input, words, at - words);
	return karena_type__from_btf(words, sizeof(*header) + len + sizeof(names), NULL);
}

static void check_inert(const char *text, const char *allowed)
{
	for (; *text; text++)
		assert(((u8)*text >= ' ' && *text != 0x7f) || strchr(allowed, *text));
}

static void check_printing(const struct karena_type *type, const struct input *message)
{
	for (int json = 0; json < 2; json++) {
		char *text;
		size_t len;
		FILE *out = open_memstream(&text, &len);

		(json ? fields_write_json : fields_write_text)(out, type, message->bytes,
							       message->left);
		fclose(out);
		assert(strlen(text) == len);
		check_inert(text, "");
		if (json) {
			struct json_object *parsed = json_tokener_parse(text);

			assert(json_object_is_type(parsed, json_type_object));
			json_object_put(parsed);
		}
		free(text);
	}
}

struct walk {
	const struct karena_type *type;
	const struct input *message;
	size_t values;
	int depth;
};

/* A filter made of an integer that was decoded has to match. */
static int check_value(void *arg, const struct karena_value *value)
{
	struct walk *walk = arg;
	bool is_signed = value->kind == KARENA_VALUE_SIGNED;
	char condition[KARENA_TYPE_MAX_NAME + 32];
	struct karena_filter *filter;

	walk->depth += value->kind == KARENA_VALUE_STRUCT || value->kind == KARENA_VALUE_ARRAY;
	walk->depth -= value->kind == KARENA_VALUE_END;
	assert(walk->depth >= 0 && walk->depth <= KARENA_TYPE_MAX_DEPTH);
	walk->values += value->kind != KARENA_VALUE_END;
	if (walk->depth != 1 || (!is_signed && value->kind != KARENA_VALUE_UNSIGNED))
		return 0;

	snprintf(condition, sizeof(condition), is_signed ? "%s=%lld" : "%s=%llu", value->name,
		 value->number);
	filter = karena_filter__new(walk->type, condition);
	assert(filter && karena_filter__matches(filter, walk->message->bytes, walk->message->left));
	karena_filter__free(filter);
	return 0;
}

static void check_storing(const struct karena_type *type)
{
	struct karena_schema schemas[2];
	u32 size;
	const void *bytes = type_btf_bytes(type, &size);
	struct karena_type *stored = karena_type__from_btf(bytes, size, NULL);
	char *c = karena_type__to_c(type);

	assert(stored && !karena_type__diff(stored, type));
	karena_type__schema(type, &schemas[0]);
	karena_type__schema(stored, &schemas[1]);
	assert(!memcmp(&schemas[0], &schemas[1], sizeof(schemas[0])));
	karena_type__free(stored);
	if (c)
		check_inert(c, "\t\n");
	free(c);
}

/* Any condition is refused or can be tested, and equal types have one layout. */
static void check_against_others(const struct karena_type *type, struct input *input)
{
	struct karena_type *other = take(input, 1) & 1 ? take_btf(input) : NULL;
	struct karena_schema schemas[2];
	struct karena_filter *filter;
	char condition[25] = {};

	for (size_t i = 0, len = take(input, 1) % sizeof(condition); i < len; i++)
		condition[i] = take(input, 1);
	filter = karena_filter__new(type, condition);
	if (filter)
		karena_filter__matches(filter, input->bytes, input->left);
	karena_filter__free(filter);

	if (other && !karena_type__diff(type, other)) {
		karena_type__schema(type, &schemas[0]);
		karena_type__schema(other, &schemas[1]);
		assert(!memcmp(schemas[0].layout, schemas[1].layout, sizeof(schemas[0].layout)));
	}
	karena_type__free(other);
}

int LLVMFuzzerTestOneInput(const u8 *bytes, size_t size)
{
	struct input input = { bytes, size };
	struct walk walk = { .message = &input };
	struct karena_type *type;

	libbpf_set_print(NULL);
	type = take_btf(&input);
	if (!type)
		return 0;
	check_storing(type);
	check_against_others(type, &input);

	/* The rest is the message, so that ASan sees a read past its end. */
	walk.type = type;
	karena_type__decode(type, input.bytes, input.left, check_value, &walk);
	assert(!walk.depth);
	assert(walk.values <=
	       2 * (KARENA_TYPE_MAX_FIELDS + KARENA_TYPE_MAX_DENSITY * (input.left + 1)) *
		       KARENA_TYPE_MAX_DEPTH);
	check_printing(type, &input);
	karena_type__free(type);
	return 0;
}
