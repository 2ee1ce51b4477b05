/* SPDX-License-Identifier: GPL-2.0 */
/* The one place where bytes that users control are made safe to show. */
#ifndef KARENA_TOOLS_TEXT_H
#define KARENA_TOOLS_TEXT_H

#include <json.h>
#include <stdint.h>
#include <stdio.h>

/*
 * Write @bytes with each backslash, control character and byte that is not UTF-8
 * as a C escape, so that printf '%b' gives them back. ASCII characters in @also
 * are escaped too. Returns how many characters that makes.
 */
size_t text_write(FILE *out, const void *bytes, size_t len, const char *also);

/* Write "PROGRAM: MESSAGE" as one safe line on standard error. */
__attribute__((format(printf, 1, 2))) void complain(const char *format, ...);

/*
 * Add @bytes as the string @key. If they are not UTF-8, each bad byte shows as
 * U+FFFD there, and KEY_base64 has them exactly.
 */
void json_add_bytes(struct json_object *object, const char *key, const void *bytes, size_t len);
void json_add_text(struct json_object *object, const char *key, const char *text);
void json_add_number(struct json_object *object, const char *key, uint64_t number);
void json_add_bool(struct json_object *object, const char *key, int truth);
/* Add a new, empty object: as @key, or if that is NULL, to the array @parent. */
struct json_object *json_add_object(struct json_object *parent, const char *key);
struct json_object *json_add_array(struct json_object *object, const char *key);
/* Write @object as one line without a raw control character, and free it. */
void json_write_line(FILE *out, struct json_object *object);
/* The same without its closing brace and newline, for the caller to add members. */
void json_write_open(FILE *out, struct json_object *object);
/* Write @bytes as a JSON string, in which each byte that is not UTF-8 shows as U+FFFD. */
void json_write_string(FILE *out, const void *bytes, size_t len);

#endif /* KARENA_TOOLS_TEXT_H */
