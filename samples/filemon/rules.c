// SPDX-License-Identifier: GPL-2.0
/*
 * From a filter's option to its rules. A value matches what it plainly means, or is refused. Where
 * it could also be the very name of something, it matches that too, or draws a warning.
 */
#include <ctype.h>
#include <pwd.h>
#include <stdlib.h>
#include <unistd.h>

#include "filemon.h"
#include "tools/common/args.h"
#include "tools/common/text.h"

/* A filter's option, as it was given. */
struct rule {
	char option[24];
	bool excludes;
};

/* The place of a list's next rule. */
static __u32 count_rule(const struct rule *rule, __u32 *count, __u32 *includes)
{
	if (*count == FILTER_RULES)
		refuse("%s: a filter and its opposite take at most %d values", rule->option,
		       FILTER_RULES);
	*includes += !rule->excludes;
	return (*count)++;
}

static void add_number(const struct rule *rule, struct filter_numbers *list, __u32 number)
{
	__u32 place = count_rule(rule, &list->count, &list->includes);

	list->rules[place].number = number;
	list->rules[place].excludes = rule->excludes;
}

/* Two forms of one value are mostly the same. */
static void add_text(const struct rule *rule, struct filter_texts *list,
		     const struct filter_text *text)
{
	if (!list->count || memcmp(&list->rules[list->count - 1], text, sizeof(*text)))
		list->rules[count_rule(rule, &list->count, &list->includes)] = *text;
}

/* As from a file with DOS line ends, or a list with a space after each comma. */
static void check_characters(const struct rule *rule, const char *value)
{
	size_t len = strlen(value);
	bool is_odd = len &&
		      (isspace((unsigned char)*value) || isspace((unsigned char)value[len - 1]));

	for (size_t i = 0; i < len; i++)
		is_odd |= iscntrl((unsigned char)value[i]);
	if (is_odd)
		complain(
			"%s: \"%s\" has a control character, or a space at one end, and is taken so",
			rule->option, value);
}

/* The kernel keeps 15 bytes of a command's name. */
static void add_one_comm(const struct rule *rule, struct filter_texts *list, const char *name)
{
	struct filter_text comm = { .excludes = rule->excludes };
	size_t plain = strcspn(name, WILDCARDS);

	comm.is_pattern = name[plain] && plain < 15;
	memcpy(comm.text, name, strnlen(name, comm.is_pattern ? FILTER_TEXT_MAX : 15));
	comm.len = comm.is_pattern ? plain : strlen(comm.text) + 1;
	add_text(rule, list, &comm);
}

static void add_comm(const struct rule *rule, struct filter_texts *list, const char *value)
{
	add_one_comm(rule, list, value);
	for (char *rest = strdupa(value); rest;) {
		const char *name = strsep(&rest, ",");

		check_characters(rule, name);
		/* Not "kworker/0:1", which is a name. */
		if (*name && strchr("/.~", *name))
			name = basename(name);
		if (*name)
			add_one_comm(rule, list, name);
	}
}

/*
 * An absolute path as events have it, with no empty name and no ".". Wildcards count only after
 * its first @plain bytes.
 */
static void add_prefix(const struct rule *rule, struct filter_texts *list, const char *path,
		       size_t plain)
{
	struct filter_text prefix = { .excludes = rule->excludes };
	size_t len, used = 0;

	for (const char *name = path; *name; name += len + (name[len] == '/')) {
		len = strcspn(name, "/");
		if (len == 2 && !memcmp(name, "..", 2))
			refuse("%s: write \"%s\" without \"..\"", rule->option, path);
		if (len == 2 && !memcmp(name, "**", 2))
			refuse("%s: \"**\" is not supported; * stands for one name, and all below a match is included",
			       rule->option);
		if (!len || (len == 1 && *name == '.'))
			continue;
		if (used + 1 + len > FILTER_TEXT_MAX)
			refuse("%s takes a path of at most %d bytes", rule->option,
			       FILTER_TEXT_MAX);
		prefix.text[used++] = '/';
		memcpy(prefix.text + used, name, len);
		prefix.is_pattern |= name - path >= plain && strpbrk(prefix.text + used, WILDCARDS);
		used += len;
		if (!prefix.is_pattern)
			prefix.len = used;
	}
	add_text(rule, list, &prefix);
}

/* "~" or "~USER", which a shell leaves alone in --path=~/x. The result is never freed. */
static const char *with_home(const struct rule *rule, const char *path)
{
	size_t len = strcspn(path, "/");
	const struct passwd *user = len > 1 ? getpwnam(strndupa(path + 1, len - 1)) :
					      getpwuid(getuid());
	const char *home = len == 1 ? getenv("HOME") : NULL;
	char *whole;

	if (!home && user)
		home = user->pw_dir;
	if (!home || *home != '/')
		refuse("%s: cannot tell whose home \"%s\" is in; for a file of that name, put ./ before it",
		       rule->option, path);
	if (asprintf(&whole, "%s%s", home, path + len) < 0)
		refuse("out of memory");
	return whole;
}

/* Events have paths without symbolic links. The path as given may be one in a container. */
static void add_path(const struct rule *rule, struct settings *s, const char *path)
{
	bool exists = !access(path, F_OK), is_pattern = !exists && strpbrk(path, WILDCARDS);
	char resolved[2 * PATH_MAX];
	size_t known;

	if (!*path)
		refuse("%s takes a path, not an empty string", rule->option);
	if (*path == '~' && access(strndupa(path, strcspn(path, "/")), F_OK)) {
		add_path(rule, s, with_home(rule, path));
		return;
	}
	if (!path_resolve(path, resolved, &known))
		refuse("%s: cannot resolve \"%s\": %m", rule->option, path);
	if (!exists) {
		check_characters(rule, path);
		if (strpbrk(path, ",{$\"'") || (is_pattern && !strchr(path, '/')))
			complain("%s: \"%s\" is taken as the one path \"%s\"", rule->option, path,
				 resolved);
	}
	add_prefix(rule, &s->filter.paths, resolved, is_pattern ? known : SIZE_MAX);
	if (*path == '/' && !strstr(path, "/.."))
		add_prefix(rule, &s->filter.paths, path, is_pattern ? 0 : SIZE_MAX);
	s->has_path_pattern |= is_pattern;
	if (!rule->excludes)
		targets_add(path);
}

static void add_cgroup(const struct rule *rule, struct settings *s, const char *path)
{
	static const char *const mounts[] = { "/sys/fs/cgroup/unified", "/sys/fs/cgroup" };

	if (*path != '/')
		refuse("%s takes a path as in /proc/PID/cgroup, such as /system.slice, not \"%s\"",
		       rule->option, path);
	check_characters(rule, path);
	if (strchr(path, ','))
		complain("%s: \"%s\" is taken as one path", rule->option, path);
	for (int i = 0; i < 2; i++) {
		size_t len = strlen(mounts[i]);

		if (!strncmp(path, mounts[i], len) && (!path[len] || path[len] == '/'))
			path += len;
	}
	add_prefix(rule, &s->filter.cgroups, path, 0);
	s->new_option = "--cgroup";
}

/* A comma before a '/' or a '~' parts two paths, unless the whole is one that exists. */
static void add_each(const struct rule *rule, struct settings *s, const char *value,
		     void (*add)(const struct rule *, struct settings *, const char *))
{
	const char *comma = access(value, F_OK) ? value : NULL;

	for (; comma && (comma = strchr(comma, ',')); comma++) {
		if (comma[1] == '/' || comma[1] == '~') {
			add(rule, s, strndup(value, comma - value) ?: "");
			value = comma + 1;
		}
	}
	add(rule, s, value);
}

static __u32 user_number(const struct rule *rule, const char *name)
{
	const struct passwd *user = getpwnam(name);

	if (user)
		return user->pw_uid;
	if (*name < '0' || *name > '9')
		refuse("%s: there is no user \"%s\"; \"getent passwd\" lists them", rule->option,
		       name);
	return arg_number(rule->option, name, 0, UINT32_MAX - 1);
}

static __u32 op_bits(const struct rule *rule, const char *name)
{
	if (!strcmp(name, "read"))
		return FILTER_READ;
	if (!strcmp(name, "write"))
		return FILTER_WRITE;
	for (int op = 0; op < FILEMON_OPS; op++)
		if (!strcmp(name, op_names[op]))
			return 1 << op | (op == FILEMON_OPEN ? FILTER_READ | FILTER_WRITE : 0);
	refuse("%s takes create, open, read, write, unlink, exec, interp, rename or link, not \"%s\"",
	       rule->option, name);
	return 0;
}

static void add_ops(const struct rule *rule, struct settings *s, const char *name)
{
	static __u32 included, excluded;
	__u32 bits = op_bits(rule, name);

	if (rule->excludes)
		excluded |= bits;
	else
		included |= bits;
	s->filter.unwanted_ops = excluded | (included ? ~included : 0);
	if (bits == FILTER_READ || bits == FILTER_WRITE ||
	    (!rule->excludes && !(bits & ((1 << FILEMON_RENAME) - 1))))
		s->new_option = "this --op";
}

/* One of a list with commas. */
static void add_word(const struct rule *rule, struct settings *s, int letter, const char *word)
{
	if (letter == 'o')
		add_ops(rule, s, word);
	else if (letter == 'i')
		add_number(rule, &s->filter.pids, arg_number(rule->option, word, 1, INT32_MAX));
	else
		add_number(rule, &s->filter.uids, user_number(rule, word));
}

void rules_add(struct settings *s, const char *name, int letter, bool excludes, const char *value)
{
	struct rule rule = { .excludes = excludes };

	snprintf(rule.option, sizeof(rule.option), "--%s", name);
	switch (letter) {
	case 'p':
		add_each(&rule, s, value, add_path);
		break;
	case 'c':
		add_comm(&rule, &s->filter.comms, value);
		break;
	case 'g':
		add_each(&rule, s, value, add_cgroup);
		break;
	default:
		for (char *rest = strdupa(value); rest;)
			add_word(&rule, s, letter, strsep(&rest, ","));
	}
}

static bool lets_a_number_pass(const struct filter_numbers *list)
{
	for (__u32 i = 0; i < list->count; i++)
		if (filter_number(list, list->rules[i].number))
			return true;
	return !list->includes;
}

static bool lets_a_text_pass(const struct filter_texts *list, __u32 how)
{
	for (__u32 i = 0; i < list->count; i++)
		if (filter_text(list, list->rules[i].text, NULL, how))
			return true;
	return !list->includes && filter_text(list, "/\1", NULL, how);
}

void rules_check(const struct settings *s)
{
	const struct filter *filter = &s->filter;
	const struct {
		const char *name;
		bool passes;
	} filters[] = {
		{ "op",
		  ~filter->unwanted_ops & (((1 << FILEMON_OPS) - 1) | FILTER_READ | FILTER_WRITE) },
		{ "pid", lets_a_number_pass(&filter->pids) },
		{ "user", lets_a_number_pass(&filter->uids) },
		{ "comm", lets_a_text_pass(&filter->comms, 0) },
		{ "path", lets_a_text_pass(&filter->paths, FILTER_AS_PATH) },
		{ "cgroup", lets_a_text_pass(&filter->cgroups, FILTER_AS_PATH) },
	};

	for (size_t i = 0; i < sizeof(filters) / sizeof(*filters); i++)
		if (!filters[i].passes)
			complain("--exclude-%s leaves nothing to print: an exclusion always wins",
				 filters[i].name);
}
