// SPDX-License-Identifier: GPL-2.0
/* Safe output of arbitrary bytes, as text and as JSON. It does not depend on the locale. */
#include "text.h"

#include <errno.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#define NOT_UTF8 UINT32_MAX

/* The first character of @len bytes, and its @size; a bad byte is NOT_UTF8, of size 1. */
static uint32_t decode(const uint8_t *bytes, size_t len, size_t *size)
{
	static const uint32_t least[] = { 0, 0, 0x80, 0x800, 0x10000 };
	size_t need = bytes[0] >= 0xf0 ? 4 : bytes[0] >= 0xe0 ? 3 : 2;
	uint32_t code = bytes[0] & (0x7f >> need);

	*size = 1;
	if (bytes[0] < 0x80)
		return bytes[0];
	if (bytes[0] < 0xc0 || bytes[0] > 0xf4 || need > len)
		return NOT_UTF8;
	for (size_t i = 1; i < need; i++) {
		if (bytes[i] >> 6 != 2)
			return NOT_UTF8;
		code = code << 6 | (bytes[i] & 0x3f);
	}
	if (code < least[need] || code > 0x10ffff || (code >= 0xd800 && code <= 0xdfff))
		return NOT_UTF8;
	*size = need;
	return code;
}

/* What moves a terminal's cursor, ends a line, reorders it, or hides in it. */
static bool is_control(uint32_t code)
{
	return code < 0x20 || (code >= 0x7f && code <= 0x9f) || code == 0x61c || code == 0x200b ||
	       code == 0x200e || code == 0x200f || (code >= 0x2028 && code <= 0x202e) ||
	       (code >= 0x2060 && code <= 0x206f) || code == 0xfeff;
}

size_t text_write(FILE *out, const void *bytes, size_t len, const char *also)
{
	static const char plain[] = "\\\n\r\t", letters[] = "\\nrt";
	size_t width = 0, size;

	for (const uint8_t *at = bytes; len; at += size, len -= size) {
		uint32_t code = decode(at, len, &size);
		const char *named = memchr(plain, *at, sizeof(plain) - 1);

		if (named) {
			width += fprintf(out, "\\%c", letters[named - plain]);
		} else if (code == NOT_UTF8 || is_control(code) || strchr(also, *at)) {
			for (size_t i = 0; i < size; i++)
				width += fprintf(out, "\\x%02x", at[i]);
		} else {
			for (size_t i = 0; i < size; i++)
				putc_unlocked(at[i], out);
			width++;
		}
	}
	return width;
}

void complain(const char *format, ...)
{
	char message[1024];
	va_list args;

	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	fprintf(stderr, "%s: ", program_invocation_short_name);
	text_write(stderr, message, strlen(message), "");
	fputc('\n', stderr);
}

/* A report with a part missing would be taken for the whole. */
static void *needed(void *allocated)
{
	if (!allocated) {
		complain("out of memory");
		exit(EXIT_FAILURE);
	}
	return allocated;
}

static struct json_object *add(struct json_object *parent, const char *key,
			       struct json_object *value)
{
	needed(parent);
	needed(value);
	if (key ? json_object_object_add(parent, key, value) : json_object_array_add(parent, value))
		needed(NULL);
	return value;
}

static size_t base64(char *to, const uint8_t *bytes, size_t len)
{
	static const char digits[] =
		"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
	size_t used = 0;

	for (size_t i = 0; i < len; i += 3) {
		uint32_t group = 0;

		for (size_t j = 0; j < 3; j++)
			group = group << 8 | (i + j < len ? bytes[i + j] : 0);
		for (size_t j = 0; j < 4; j++)
			to[used++] = i + j <= len ? digits[group >> (18 - 6 * j) & 63] : '=';
	}
	return used;
}

void json_add_bytes(struct json_object *object, const char *key, const void *bytes, size_t len)
{
	char *text = needed(calloc(3, len + 2)), exact_key[64];
	size_t used = 0, size;

	for (size_t at = 0; at < len; at += size) {
		bool bad = decode(bytes + at, len - at, &size) == NOT_UTF8;

		memcpy(text + used, bad ? "\xef\xbf\xbd" : bytes + at, bad ? 3 : size);
		used += bad ? 3 : size;
	}
	add(object, key, json_object_new_string_len(text, used));
	if (used != len) {
		snprintf(exact_key, sizeof(exact_key), "%s_base64", key);
		add(object, exact_key, json_object_new_string_len(text, base64(text, bytes, len)));
	}
	free(text);
}

void json_add_text(struct json_object *object, const char *key, const char *text)
{
	json_add_bytes(object, key, text, strlen(text));
}

void json_add_number(struct json_object *object, const char *key, uint64_t number)
{
	add(object, key, json_object_new_uint64(number));
}

void json_add_bool(struct json_object *object, const char *key, int truth)
{
	add(object, key, json_object_new_boolean(!!truth));
}

struct json_object *json_add_object(struct json_object *parent, const char *key)
{
	return add(parent, key, json_object_new_object());
}

struct json_object *json_add_array(struct json_object *object, const char *key)
{
	return add(object, key, json_object_new_array());
}

/* @also is as for text_write(). */
static void write_json_text(FILE *out, const uint8_t *at, size_t len, const char *also)
{
	size_t size;

	for (; len; at += size, len -= size) {
		uint32_t code = decode(at, len, &size);

		if (code == NOT_UTF8)
			fputs("\\ufffd", out);
		else if (is_control(code) || strchr(also, *at))
			fprintf(out, "\\u%04x", code);
		else
			fwrite_unlocked(at, 1, size, out);
	}
}

void json_write_string(FILE *out, const void *bytes, size_t len)
{
	putc_unlocked('"', out);
	write_json_text(out, bytes, len, "\"\\");
	putc_unlocked('"', out);
}

/* Write all but the last @omit bytes of @object, and free it. */
static void write_object(FILE *out, struct json_object *object, size_t omit)
{
	size_t len;
	const uint8_t *text = needed((void *)json_object_to_json_string_length(
		object, JSON_C_TO_STRING_PLAIN | JSON_C_TO_STRING_NOSLASHESCAPE, &len));

	/* json-c escapes only the characters that JSON itself forbids. */
	write_json_text(out, text, len - omit, "");
	json_object_put(object);
}

void json_write_open(FILE *out, struct json_object *object)
{
	write_object(out, object, 1);
}

void json_write_line(FILE *out, struct json_object *object)
{
	write_object(out, object, 0);
	putc_unlocked('\n', out);
}
