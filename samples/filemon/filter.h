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
		/* Then @len covers only what comes before the wildcards, and only a reader tests the rest. */
		__u32 is_pattern;
		char text[FILTER_TEXT_MAX + 1];
	} rules[FILTER_RULES];
};

struct filter {
	__u32 unwanted_ops; /* 1 << op, FILTER_READ and FILTER_WRITE */
	struct filter_numbers pids, uids;
	struct filter_texts comms; /* each with its NUL, unless it is a pattern */
	struct filter_texts paths, cgroups; /* each without a last '/', so the root is empty */
};

/* The pipes that a reader's output goes through. */
struct filter_pipeline {
	__u64 ids[FILTER_PIPES]; /* up to the first 0 */
};

/* How a text is matched. */
#define FILTER_AS_PATH (1 << 0) /* by whole names: "/etc" and "/etc/x", but not "/etcetera" */
#define FILTER_IS_CUT (1 << 1) /* its end is missing, which must be no way to hide */

#ifdef __bpf__
#define filter_compare(with, len, rule) bpf_strncmp(with, len, (const char *)(rule)->text)

static __always_inline bool filter_pattern(const volatile struct filter_text *rule,
					   const char *text, __u32 how)
{
	return !rule->excludes;
}

static __always_inline bool filter_pattern_is_below(const volatile struct filter_text *rule,
						    const char *path)
{
	return false;
}
#else
#define filter_compare(with, len, rule) strncmp(with, (const char *)(rule)->text, len)
/* pattern.c. The second says whether @path is a directory above what @rule matches. */
bool filter_pattern(const volatile struct filter_text *rule, const char *text, __u32 how);
bool filter_pattern_is_below(const volatile struct filter_text *rule, const char *path);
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

static __always_inline bool filter_rule(const volatile struct filter_text *rule, const char *text,
					__u32 how)
{
	if (rule->len && filter_compare(text, rule->len, rule))
		return false;
	if (how & FILTER_AS_PATH && text[rule->len] && text[rule->len] != '/')
		return false;
	return !rule->is_pattern || filter_pattern(rule, text, how);
}

/* A rule matches if it does @text or @other, which may be NULL. */
static __always_inline bool filter_text(const volatile struct filter_texts *list, const char *text,
					const char *other, __u32 how)
{
	bool wanted = !list->includes;

	for (__u32 i = 0; i < list->count; i++) {
		const volatile struct filter_text *rule = &list->rules[i];

		if (!filter_rule(rule, text, how) && !(other && filter_rule(rule, other, how)))
			continue;
		if (rule->excludes)
			return false;
		wanted = true;
	}
	return wanted;
}

static __always_inline bool filter_cgroup(const volatile struct filter *filter, const char *path,
					  bool is_cut)
{
	return filter_text(&filter->cgroups, path, NULL, FILTER_AS_PATH | is_cut * FILTER_IS_CUT);
}

static __always_inline bool filter_path(const volatile struct filter *filter, const char *path,
					__u32 flags)
{
	/* Where a cut path begins is not known, and depth must be no way to hide. */
	if (!filter->paths.count || flags & FILEMON_CUT)
		return true;
	if ((flags & (FILEMON_DELETED | FILEMON_UNREACHABLE)) == FILEMON_DELETED)
		path += sizeof("(deleted)") - 1;
	return filter_text(&filter->paths, path, NULL, FILTER_AS_PATH);
}

/* Is a wanted path below this one, of @len bytes? Then its rename changes what that leads to. */
static __always_inline bool filter_wants_below(const volatile struct filter *filter,
					       const char *path, __u64 len)
{
	for (__u32 i = 0; len && i < filter->paths.count; i++) {
		const volatile struct filter_text *rule = &filter->paths.rules[i];

		if (rule->excludes)
			continue;
		if (len < rule->len && rule->text[len] == '/' && !filter_compare(path, len, rule))
			return true;
		if (rule->is_pattern && filter_pattern_is_below(rule, path))
			return true;
	}
	return false;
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
