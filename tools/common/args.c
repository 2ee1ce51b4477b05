// SPDX-License-Identifier: GPL-2.0
/* Strict reading of options. */
#include "args.h"

#include <assert.h>
#include <ctype.h>
#include <errno.h>
#include <grp.h>
#include <inttypes.h>
#include <limits.h>
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "text.h"

#define refuse(...) (complain(__VA_ARGS__), exit(EXIT_USAGE))

/* getopt_long() on the options up to version *@since. Lowers that to before the latest of them. */
static int option_as_of(int *since, int argc, char **argv, const struct long_option *options)
{
	struct option known[MAX_OPTIONS + 1] = {};
	int count = 0, latest = 0;

	for (const struct long_option *o = options; o->name; o++) {
		if (o->since > *since)
			continue;
		assert(count < MAX_OPTIONS);
		known[count++] = (struct option){ o->name, o->has_value, NULL, o->id };
		if (o->since > latest)
			latest = o->since;
	}
	*since = latest - 1;
	/* getopt_long()'s own messages would send the argument to the terminal as it is. */
	opterr = 0;
	return getopt_long(argc, argv, ":h", known, NULL);
}

int next_option(int argc, char **argv, const struct long_option *options)
{
	int since = INT_MAX, option = option_as_of(&since, argc, argv, options);

	/* A long option that is unknown or ambiguous leaves optopt at 0, and optind past it. */
	while (option == '?' && !optopt && since > 0) {
		optind--;
		option = option_as_of(&since, argc, argv, options);
	}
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

/* A number, and K, M or G for a power of 1024. With those it may have a fraction, rounded up. */
static bool read_scaled(const char *text, uint64_t *value, const char **rest)
{
	static const char digits[] = "0123456789", units[] = "KMG";
	size_t whole = strspn(text, digits);
	size_t places = text[whole] == '.' ? strspn(text + whole + 1, digits) : 0;
	const char *unit, *end = text + whole + (places ? places + 1 : 0);
	double scaled = strtod(text, NULL);

	end += strspn(end, " ");
	unit = *end ? strchr(units, toupper((unsigned char)*end)) : NULL;
	if (unit)
		scaled *= 1 << 10 * (unit - units + 1);
	if (!(whole + places) || (places && !unit) || !(scaled < 0x1p53))
		return false;
	*value = ceil(scaled);
	*rest = unit ? end + 1 : end;
	return true;
}

static bool says_bytes(const char *unit)
{
	return !strcasecmp(unit, "B") || !strcasecmp(unit, "iB");
}

uint64_t arg_size(const char *option, const char *text, uint64_t least, uint64_t most)
{
	const char *rest;
	uint64_t value;

	if (!read_scaled(text, &value, &rest) || (*rest && !says_bytes(rest)) || value < least ||
	    value > most)
		refuse("%s takes %" PRIu64 " to %" PRIu64
		       " bytes, as in 4096, 64KB or 1.5M, not \"%s\"",
		       option, least, most, text);
	return value;
}

uint64_t arg_messages(const char *option, const char *text, uint64_t least, uint64_t most)
{
	const char *rest;
	uint64_t value;
	bool good = read_scaled(text, &value, &rest);

	if (good && says_bytes(rest))
		refuse("%s counts messages, not bytes; for \"%s\" in all, use --size", option,
		       text);
	if (!good || *rest || value < least || value > most)
		refuse("%s takes a whole number from %" PRIu64 " to %" PRIu64
		       ", as in 1000 or 4k, not \"%s\"",
		       option, least, most, text);
	return value;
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
