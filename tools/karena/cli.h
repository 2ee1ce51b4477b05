/* SPDX-License-Identifier: GPL-2.0 */
/* The karena command. Each subcommand returns its exit status. */
#ifndef KARENA_TOOLS_CLI_H
#define KARENA_TOOLS_CLI_H

#include <errno.h>
#include <karena.h>
#include <stdlib.h>

#include "tools/common/stop.h"
#include "tools/common/text.h"
#include "typed.h"

/* The command ran, and the answer is no: unhealthy, different, or too few messages in time. */
#define EXIT_NO 3

#define ARRAY_SIZE(a) (sizeof(a) / sizeof((a)[0]))

enum structure_type {
	STRUCTURE_QUEUE,
	STRUCTURE_TREE,
	STRUCTURE_TREE128,
	STRUCTURE_INTERN
};

struct heap_plan {
	uint64_t bytes;
	uint64_t max_bytes; /* for the structures that are named from now on */
	unsigned int count;
	struct structure_plan {
		enum structure_type type;
		const char *name;
		uint64_t max_bytes;
	} structures[KARENA_HEAP_MAX_STRUCTURES];
};

struct request {
	const char *names[2];
	bool json;
	bool prometheus;
	bool follow;
	struct karena_channel_opts create; /* its mode and group are a new heap's too */
	struct heap_plan heap;
	struct type_options type;
	uint64_t count; /* UINT64_MAX if not given */
	uint64_t history;
	struct karena_subscriber_opts lanes; /* only its options about lanes */
	int64_t timeout_ms; /* negative if not given */
	int64_t interval_ms;
};

/* channel.c */
int do_create(const struct request *request);
int do_rm(const struct request *request);
int do_info(const struct request *request);
int do_diagnose(const struct request *request);
int do_repair(const struct request *request);
int do_schema(const struct request *request);
int do_schema_diff(const struct request *request);

/* pub.c, sub.c */
int do_pub(const struct request *request);
int do_sub(const struct request *request);

/* stats.c, prometheus.c */
int do_stats(const struct request *request);
int do_watch(const struct request *request);
void prometheus_write(struct json_object *channels);

/* heap.c */
int do_heap_show(const struct request *request);
int do_heap_verify(const struct request *request);
int do_heap_dump(const struct request *request);
int do_heap_rm(const struct request *request);

/* heap_create.c */
void want_structure(struct request *request, enum structure_type type, const char *name);
int do_heap_create(const struct request *request);
/* False, after a complaint, if a loader has given its programs another arena. */
bool describe_arena(struct json_object *to, const struct karena_heap *heap);

/* machine.c */
int do_list(const struct request *request);
int do_doctor(const struct request *request);
void describe_object(struct json_object *to, const struct karena_object_info *info);

/* report.c: a report is built as JSON, and shown as that or as text. This frees it. */
int report(const struct request *request, struct json_object *what, int status);
/* An array of objects as a table of these keys, which end with NULL. */
void report_table(struct json_object *rows, const char *const *keys);

/* Complain of the library's last error. Returns EXIT_FAILURE. */
static inline int failed(void)
{
	complain("%s", karena_last_error());
	return EXIT_FAILURE;
}

#define json_add_field(object, from, field) json_add_number(object, #field, (from)->field)

#endif /* KARENA_TOOLS_CLI_H */
