/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Which events are wanted: the same code for the hooks and for a reader. A value passes
 * a list if it matches no excluding rule, and one of the including rules if there is any.
 *
 * The hooks have the filter in read-only memory, so the verifier knows each rule, and
 * removes the code of an empty list.
 */
#ifndef KARENA_FILEMON_FILTER_H
#define KARENA_FILEMON_FILTER_H

#include "event.h"

#define FILTER_RULES 32
#define FILTER_TEXT_MAX 255
#define FILTER_PIPES 16

/* In a mask of operations, an open counts by what it is for, if it is for either. */
#define FILTER_READ (1 << 16)
#define FILTER_WRITE (1 << 17)

struct filter_numbers {
	__u32 count, includes;
	struct {
		__u32 number, excludes;
	} rules[FILTER_RULES];
};

struct filter_texts {
	__u32 count, includes;
	struct filter_text {
		__u32 len, excludes;
		char text[FILTER_TEXT_MAX + 1];
	} rules[FILTER_RULES];
};

struct filter {
	__u32 unwanted_ops; /* 1 << op, FILTER_READ and FILTER_WRITE */
	struct filter_numbers pids, uids;
	struct filter_texts comms; /* each with its NUL */
	struct filter_texts paths, cgroups; /* each without a last '/', so the root is empty */
};

/* The pipes that a reader's output goes through. */
struct filter_pipeline {
	__u64 ids[FILTER_PIPES]; /* up to the first 0 */
};

#ifdef __bpf__
#define filter_compare(text, rule) bpf_strncmp(text, (rule)->len, (const char *)(rule)->text)
#else
#define filter_compare(text, rule) strncmp(text, (const char *)(rule)->text, (rule)->len)
#endif

static __always_inline bool filter_op(const volatile struct filter *filter, __u32 op, __u32 flags)
{
	__u32 bits = 0;

	if (flags & FILEMON_READ)
		bits |= FILTER_READ;
	if (flags & FILEMON_WRITE)
		bits |= FILTER_WRITE;
	return (bits ?: 1 << op) & ~filter->unwanted_ops;
}

static __always_inline bool filter_number(const volatile struct filter_numbers *list, __u32 number)
{
	bool wanted = !list->includes;

	for (__u32 i = 0; i < list->count; i++) {
		if (list->rules[i].number != number)
			continue;
		if (list->rules[i].excludes)
			return false;
		wanted = true;
	}
	return wanted;
}

/* With @as_path, a rule matches whole names only: "/etc" and "/etc/x", but not "/etcetera". */
static __always_inline bool filter_text(const volatile struct filter_texts *list, const char *text,
					bool as_path)
{
	bool wanted = !list->includes;

	for (__u32 i = 0; i < list->count; i++) {
		const volatile struct filter_text *rule = &list->rules[i];

		if (rule->len && filter_compare(text, rule))
			continue;
		if (as_path && text[rule->len] && text[rule->len] != '/')
			continue;
		if (rule->excludes)
			return false;
		wanted = true;
	}
	return wanted;
}

static __always_inline bool filter_path(const volatile struct filter *filter, const char *path,
					__u32 flags)
{
	/* Where a cut path begins is not known, and depth must be no way to hide. */
	if (!filter->paths.count || flags & FILEMON_CUT)
		return true;
	if ((flags & (FILEMON_DELETED | FILEMON_UNREACHABLE)) == FILEMON_DELETED)
		path += sizeof("(deleted)") - 1;
	return filter_text(&filter->paths, path, true);
}

static __always_inline bool filter_pipeline_has(const struct filter_pipeline *pipeline, __u64 id)
{
	for (__u32 i = 0; i < FILTER_PIPES && pipeline->ids[i]; i++)
		if (pipeline->ids[i] == id)
			return true;
	return false;
}

static __always_inline bool filter_pipes(const struct filter_pipeline *pipeline,
					 const struct filemon_pipes *pipes)
{
	for (__u32 i = 0; i < FILEMON_PIPES && pipes->ids[i]; i++)
		if (filter_pipeline_has(pipeline, pipes->ids[i]))
			return false;
	return true;
}

#endif /* KARENA_FILEMON_FILTER_H */
