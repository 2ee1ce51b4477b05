// SPDX-License-Identifier: GPL-2.0
/* Strict reading of options. */
#include "args.h"

#include <errno.h>
#include <grp.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "text.h"

#define refuse(...) (complain(__VA_ARGS__), exit(EXIT_USAGE))

int next_option(int argc, char **argv, const struct option *options)
{
	int option;

	/* Its own messages would send the argument to the terminal as it is. */
	opterr = 0;
	option = getopt_long(argc, argv, ":h", options, NULL);
	if (option == ':')
		refuse("%s needs a value; see --help", argv[optind - 1]);
	if (option == '?' && optopt && strncmp(argv[optind - 1], "--", 2))
		refuse("unknown option -%c; see --help, or put -- before a name that begins with a dash",
		       optopt);
	if (option == '?')
		refuse("cannot use the option %s here; see --help", argv[optind - 1]);
	return option;
}

/* Unlike strtoull() alone, this takes no sign and no space. */
static bool read_digits(const char *text, int base, uint64_t *value, char **rest)
{
	errno = 0;
	*value = strtoull(text, rest, base);
	return *text >= '0' && *text <= '9' && !errno;
}

uint64_t arg_number(const char *option, const char *text, uint64_t least, uint64_t most)
{
	uint64_t value;
	char *rest;

	if (!read_digits(text, 10, &value, &rest) || *rest || value < least || value > most)
		refuse("%s takes a whole number from %" PRIu64 " to %" PRIu64 ", not \"%s\"",
		       option, least, most, text);
	return value;
}

uint64_t arg_size(const char *option, const char *text, uint64_t least, uint64_t most)
{
	static const char units[] = "kKmMgG";
	uint64_t value;
	char *rest;
	bool good = read_digits(text, 10, &value, &rest);
	const char *unit = *rest ? strchr(units, *rest) : NULL;
	int shift = unit ? 10 * ((unit - units) / 2 + 1) : 0;

	if (unit)
		rest += strcmp(rest + 1, "iB") ? 1 : 3;
	if (!good || *rest || value > most >> shift || value << shift < least)
		refuse("%s takes %" PRIu64 " to %" PRIu64
		       " bytes, as in 4096, 64K or 8M, not \"%s\"",
		       option, least, most, text);
	return value << shift;
}

int64_t arg_seconds(const char *option, const char *text)
{
	char *rest;
	double seconds = strtod(text, &rest);

	if (rest == text || *rest || text[strspn(text, "0123456789.")] || seconds > 1e9)
		refuse("%s takes seconds, as in 5 or 0.25, not \"%s\"", option, text);
	return seconds * 1000 + 0.999;
}

uint32_t arg_mode(const char *option, const char *text)
{
	uint64_t mode;
	char *rest;

	if (!read_digits(text, 8, &mode, &rest) || *rest || mode & ~0666ULL)
		refuse("%s takes read and write bits in octal, as in 640, not \"%s\"", option,
		       text);
	return mode;
}

uint32_t arg_group(const char *option, const char *text)
{
	const struct group *group = getgrnam(text);
	uint64_t gid;
	char *rest;

	if (group)
		return group->gr_gid;
	if (!read_digits(text, 10, &gid, &rest) || *rest || gid >= UINT32_MAX)
		refuse("%s: there is no group \"%s\"; \"getent group\" lists them", option, text);
	return gid;
}
