// SPDX-License-Identifier: GPL-2.0
/*
 * Printing typed messages. They are written value by value, since a large one would take
 * many times its size as a tree of JSON objects. The library has checked that names are C's.
 */
#include "fields.h"

#include <arpa/inet.h>
#include <float.h>
#include <math.h>
#include <stdlib.h>

#include "tools/common/text.h"

struct printer {
	FILE *out;
	const unsigned char *data;
	bool json;
	int within_address; /* structs and arrays that have still to end */
	bool first; /* the next value is the first of its struct or array */
	int depth;
	char closers[KARENA_TYPE_MAX_DEPTH];
};

static void write_real(const struct printer *printer, double real)
{
	const char *quote = printer->json && !isfinite(real) ? "\"" : "";
	char text[32];

	/* The shorter form, if it reads back the same. */
	snprintf(text, sizeof(text), "%.*g", DBL_DIG, real);
	if (strtod(text, NULL) != real)
		snprintf(text, sizeof(text), "%.*g", DBL_DECIMAL_DIG, real);
	fprintf(printer->out, "%s%s%s", quote, text, quote);
}

static void write_string(const struct printer *printer, const struct karena_value *value)
{
	if (printer->json) {
		json_write_string(printer->out, value->text, value->len);
		return;
	}
	putc('"', printer->out);
	text_write(printer->out, value->text, value->len, "\"");
	putc('"', printer->out);
}

static void write_leaf(const struct printer *printer, const struct karena_value *value)
{
	const char *quote = printer->json ? "\"" : "";
	FILE *out = printer->out;

	if (value->kind == KARENA_VALUE_STRING)
		write_string(printer, value);
	else if (value->text)
		fprintf(out, "%s%s%s", quote, value->text, quote);
	else if (value->kind == KARENA_VALUE_REAL)
		write_real(printer, value->real);
	else if (value->kind == KARENA_VALUE_WIDE)
		fprintf(out, "%s0x%016llx%016llx%s", quote, value->high, value->number, quote);
	else if (value->kind == KARENA_VALUE_BOOL)
		fputs(value->number ? "true" : "false", out);
	else
		fprintf(out, value->kind == KARENA_VALUE_SIGNED ? "%lld" : "%llu", value->number);
}

/* As text, the message itself has no braces. */
static void write_bracket(const struct printer *printer, char bracket)
{
	if (printer->json || printer->depth)
		putc(bracket, printer->out);
}

static void write_address(const struct printer *printer, const struct karena_value *value)
{
	char text[INET6_ADDRSTRLEN];

	fputs(inet_ntop(value->len == 4 ? AF_INET : AF_INET6, printer->data + value->number, text,
			sizeof(text)),
	      printer->out);
}

static int write_value(void *arg, const struct karena_value *value)
{
	struct printer *printer = arg;
	bool array = value->kind == KARENA_VALUE_ARRAY;
	bool opens = array || value->kind == KARENA_VALUE_STRUCT;

	if (printer->within_address) {
		printer->within_address += opens - (value->kind == KARENA_VALUE_END);
		return 0;
	}
	if (value->kind == KARENA_VALUE_END) {
		printer->depth--;
		write_bracket(printer, printer->closers[printer->depth]);
		printer->first = false;
		return 0;
	}
	if (!printer->first)
		putc(printer->json ? ',' : ' ', printer->out);
	if (value->name)
		fprintf(printer->out, printer->json ? "\"%s\":" : "%s=", value->name);

	printer->within_address = value->kind == KARENA_VALUE_STRUCT && value->len &&
				  !printer->json;
	printer->first = opens && !printer->within_address;
	if (printer->within_address) {
		write_address(printer, value);
	} else if (opens) {
		write_bracket(printer, array ? '[' : '{');
		printer->closers[printer->depth++] = array ? ']' : '}';
	} else {
		write_leaf(printer, value);
	}
	return 0;
}

bool fields_write_text(FILE *out, const struct karena_type *type, const void *data, size_t len)
{
	struct printer printer = { .out = out, .data = data, .first = true };

	return !karena_type__decode(type, data, len, write_value, &printer);
}

bool fields_write_json(FILE *out, const struct karena_type *type, const void *data, size_t len)
{
	struct printer printer = { .out = out, .json = true, .first = true };

	return !karena_type__decode(type, data, len, write_value, &printer);
}
