// SPDX-License-Identifier: GPL-2.0
/* The part of a filter that the hooks leave to the reader: wildcards. */
#include <fnmatch.h>

#include "filemon.h"

/* The rule's first len bytes are plain, and have been compared. systemd's names have backslashes. */
bool filter_pattern(const volatile struct filter_text *rule, const char *text, __u32 how)
{
	const char *pattern = (const char *)rule->text + rule->len;
	size_t len = strlen(pattern);

	text += rule->len;
	if (how & FILTER_IS_CUT && !rule->excludes)
		return true;
	/* A name may have those very characters. */
	if (!strncmp(text, pattern, len) &&
	    (!text[len] || (how & FILTER_AS_PATH && text[len] == '/')))
		return true;
	return !fnmatch(pattern, text,
			FNM_NOESCAPE | (how & FILTER_AS_PATH ? FNM_PATHNAME | FNM_LEADING_DIR : 0));
}

bool filter_pattern_is_below(const volatile struct filter_text *rule, const char *path)
{
	char *pattern = strdupa((const char *)rule->text + rule->len), *slash;

	if (filter_compare(path, rule->len, rule))
		return false;
	path += rule->len;
	while ((slash = strrchr(pattern, '/'))) {
		*slash = '\0';
		if (!strcmp(pattern, path) || !fnmatch(pattern, path, FNM_NOESCAPE | FNM_PATHNAME))
			return true;
	}
	return false;
}
