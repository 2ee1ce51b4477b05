/* SPDX-License-Identifier: GPL-2.0 */
/* A typed message as text and as JSON. Both return false if it does not fit its type. */
#ifndef KARENA_TOOLS_FIELDS_H
#define KARENA_TOOLS_FIELDS_H

#include <karena/type.h>
#include <stdio.h>

/* pid=7 comm="sh" peer={port=80} args=[1 2] */
bool fields_write_text(FILE *out, const struct karena_type *type, const void *data, size_t len);
/* {"pid":7,"comm":"sh","peer":{"port":80},"args":[1,2]} */
bool fields_write_json(FILE *out, const struct karena_type *type, const void *data, size_t len);

#endif /* KARENA_TOOLS_FIELDS_H */
