// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* The value of a filter on a string: quotes, escapes as "karena sub" prints them, and wildcards. */
#include <ctype.h>
#include <stdlib.h>

#include "type_internal.h"

/* A pattern's other elements are bytes. */
#define ANY_CHARACTER 256
#define ANY_RUN 257

/* Read the byte at *@at, which may be escaped. */
static u16 next_byte(const char **at, const char *end)
{
	static const char letters[] = "nrt\\\"'*?", bytes[] = "\n\r\t\\\"'*?";
	const char *from = *at, *named;

	*at += 1;
	if (*from != '\\' || *at == end)
		return (u8)*from;
	named = strchr(letters, from[1]);
	if (named) {
		*at += 1;
		return bytes[named - letters];
	}
	if (from[1] != 'x' || end - from < 4 || !isxdigit((u8)from[2]) || !isxdigit((u8)from[3]))
		return '\\';
	*at += 3;
	return strtoul((char[]){ from[2], from[3], '\0' }, NULL, 16);
}

bool text_is_quoted(const char *text)
{
	size_t len = strlen(text);

	return len >= 2 && (*text == '"' || *text == '\'') && text[len - 1] == *text;
}

int pattern_init(struct pattern *pattern, const char *text)
{
	bool quoted = text_is_quoted(text);
	const char *at = text + quoted, *end = text + strlen(text) - quoted;

	*pattern = (struct pattern){ calloc(end - at + 1, sizeof(u16)) };
	if (!pattern->elements)
		return fail(-ENOMEM, "out of memory");
	while (at < end) {
		u16 element;

		if (!quoted && (*at == '*' || *at == '?'))
			element = *at++ == '*' ? ANY_RUN : ANY_CHARACTER;
		else
			element = next_byte(&at, end);
		if (!element)
			return fail(-EINVAL, "a string ends at its first NUL, so none has \\x00");
		pattern->elements[pattern->count++] = element;
		pattern->least_bytes += element != ANY_RUN;
	}
	return 0;
}

/* It goes back only to the latest run, so it takes at most the product of the two lengths. */
bool pattern_matches(const struct pattern *pattern, const char *text, size_t len)
{
	const u16 *element = pattern->elements, *after_run = NULL;
	size_t at = 0, run_end = 0;

	while (at < len) {
		if (*element == ANY_RUN) {
			after_run = ++element;
			run_end = at;
		} else if (*element == ANY_CHARACTER) {
			element++;
			/* With the rest of its UTF-8. */
			while (++at < len && (u8)text[at] >> 6 == 2)
				;
		} else if (*element == (u8)text[at]) {
			element++;
			at++;
		} else if (after_run) {
			element = after_run;
			at = ++run_end;
		} else {
			return false;
		}
	}
	while (*element == ANY_RUN)
		element++;
	return !*element;
}
