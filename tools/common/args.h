/* SPDX-License-Identifier: GPL-2.0 */
/* Strict reading of options' values. Each says what is wrong and exits with EXIT_USAGE. */
#ifndef KARENA_TOOLS_ARGS_H
#define KARENA_TOOLS_ARGS_H

#include <getopt.h>
#include <stdbool.h>
#include <stdint.h>

#define EXIT_USAGE 2
#define refuse(...) (complain(__VA_ARGS__), exit(EXIT_USAGE))

#define MAX_OPTIONS 48

struct long_option {
	const char *name; /* NULL ends an array of them */
	bool has_value;
	int id;
	int since; /* the N of the version 0.N that brought it */
};

/*
 * getopt_long() with only long options and -h; it exits on a bad one. An abbreviation keeps the
 * meaning that it had before later options made it ambiguous.
 */
int next_option(int argc, char **argv, const struct long_option *options);

/* Decimal digits. */
uint64_t arg_number(const char *option, const char *text, uint64_t least, uint64_t most);
/* Bytes, as in 4096, 64K, 64KB, 64KiB or 1.5M. K, M and G are always powers of 1024. */
uint64_t arg_size(const char *option, const char *text, uint64_t least, uint64_t most);
/* The same without a B, for a number of messages. */
uint64_t arg_messages(const char *option, const char *text, uint64_t least, uint64_t most);
/* Seconds, with a fraction or without. Returns milliseconds, rounded up. */
int64_t arg_seconds(const char *option, const char *text);
/* Octal, with read and write bits only. */
uint32_t arg_mode(const char *option, const char *text);
/* A group's name or number. */
uint32_t arg_group(const char *option, const char *text);

#endif /* KARENA_TOOLS_ARGS_H */
