// SPDX-License-Identifier: GPL-2.0
/* Reports as text. They come from the JSON, so the two forms cannot drift apart. */
#include <ctype.h>

#include "cli.h"

#define MAX_COLUMNS 16

/* Returns how many characters it wrote. */
static int write_value(FILE *out, struct json_object *value)
{
	if (!value)
		return fprintf(out, "-");
	if (json_object_is_type(value, json_type_boolean))
		return fprintf(out, json_object_get_boolean(value) ? "yes" : "no");
	if (json_object_is_type(value, json_type_string))
		return text_write(out, json_object_get_string(value),
				  json_object_get_string_len(value), "");
	return fprintf(out, "%s", json_object_get_string(value));
}

static int width_of(struct json_object *value)
{
	cookie_io_functions_t discard = {};
	FILE *nowhere = fopencookie(NULL, "w", discard);
	int width = nowhere ? write_value(nowhere, value) : 0;

	if (nowhere)
		fclose(nowhere);
	return width;
}

static void write_table(struct json_object *rows, const char *const *keys, int indent)
{
	size_t count = json_object_array_length(rows);
	int widths[MAX_COLUMNS];

	printf("%*s", indent, "");
	for (int k = 0; keys[k]; k++) {
		widths[k] = strlen(keys[k]);
		for (size_t i = 0; i < count; i++) {
			struct json_object *row = json_object_array_get_idx(rows, i);
			int width = width_of(json_object_object_get(row, keys[k]));

			widths[k] = width > widths[k] ? width : widths[k];
		}
		for (const char *c = keys[k]; *c; c++)
			putchar(toupper(*c));
		printf("%*s", keys[k + 1] ? widths[k] + 2 - (int)strlen(keys[k]) : 0, "");
	}
	putchar('\n');

	for (size_t i = 0; i < count; i++) {
		struct json_object *row = json_object_array_get_idx(rows, i);

		printf("%*s", indent, "");
		for (int k = 0; keys[k]; k++) {
			int width = write_value(stdout, json_object_object_get(row, keys[k]));

			printf("%*s", keys[k + 1] ? widths[k] + 2 - width : 0, "");
		}
		putchar('\n');
	}
}

void report_table(struct json_object *rows, const char *const *keys)
{
	write_table(rows, keys, 0);
}

static bool is_nested(struct json_object *value)
{
	return json_object_is_type(value, json_type_object) ||
	       json_object_is_type(value, json_type_array);
}

/* The keys of @row, if it is flat and narrow enough for a table. */
static bool columns_of(struct json_object *row, const char **keys)
{
	int count = 0;

	json_object_object_foreach(row, key, value) {
		if (is_nested(value) || count == MAX_COLUMNS)
			return false;
		keys[count++] = key;
	}
	keys[count] = NULL;
	return true;
}

static void write_nested(struct json_object *what, int indent)
{
	const char *keys[MAX_COLUMNS + 1];

	if (json_object_is_type(what, json_type_object)) {
		json_object_object_foreach(what, key, value) {
			printf("%*s%s:", indent, "", key);
			if (!is_nested(value)) {
				printf("%*s", 20 - indent - (int)strlen(key), "");
				write_value(stdout, value);
			}
			putchar('\n');
			if (is_nested(value))
				write_nested(value, indent + 2);
		}
	} else if (!json_object_array_length(what)) {
		printf("%*s(none)\n", indent, "");
	} else if (columns_of(json_object_array_get_idx(what, 0), keys)) {
		write_table(what, keys, indent);
	} else {
		for (size_t i = 0; i < json_object_array_length(what); i++) {
			if (i)
				putchar('\n');
			write_nested(json_object_array_get_idx(what, i), indent);
		}
	}
}

int report(const struct request *request, struct json_object *what, int status)
{
	if (request->json) {
		json_write_line(stdout, what);
	} else {
		write_nested(what, 0);
		json_object_put(what);
	}
	return status;
}
