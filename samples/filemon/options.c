// SPDX-License-Identifier: GPL-2.0
/* karena-filemon's command line. */
#include <limits.h>
#include <pwd.h>
#include <stdlib.h>

#include "filemon.h"
#include "tools/common/args.h"
#include "tools/common/stop.h"
#include "tools/common/text.h"

#define refuse(...) (complain(__VA_ARGS__), exit(EXIT_USAGE))

static const char usage[] =
	"Usage: karena-filemon [OPTION]...\n"
	"Print each file that is created, opened, renamed, linked, unlinked or executed.\n"
	"\n"
	"  --json               one JSON object a line\n"
	"  --long               text with access, user, mount namespace and cgroup\n"
	"  --duration SECONDS   stop after this long, not at Ctrl-C\n"
	"  --follow             read a running monitor; this needs no capability\n"
	"  --history COUNT      with --follow: begin with this many earlier events\n"
	"  --name NAME          of the monitor (default: filemon)\n"
	"  --show-pipeline      also print the events of the commands that read the output\n"
	"\n"
	"Filters. Each can be repeated, and each has an opposite, as --exclude-path:\n"
	"  --path PATH          this file or directory, and all below it\n"
	"  --op OP,...          create, open, read, write, unlink, exec, interp, rename, link\n"
	"  --pid PID,...\n"
	"  --user USER,...      a name or a number\n"
	"  --comm NAME          a command's name\n"
	"  --cgroup PATH        this cgroup, and all below it\n"
	"\n"
	"For the monitor itself:\n"
	"  --group GROUP        let this group follow\n"
	"  --mode OCTAL         who may follow (default: 400, or 440 with --group)\n"
	"  --first-sightings    also print a line when a path is seen for the first time\n"
	"  --store-size BYTES   memory for the paths seen so far (default: 16M)\n"
	"\n"
	"Exit status: 0; 1 if it could not run; 2 for a bad command line.\n";

#define EXCLUDE 0x100
#define FILTER(name, letter) \
	{ name, true, letter, 2 }, { "exclude-" name, true, letter | EXCLUDE, 2 }

static const struct long_option options[] = {
	{ "json", false, 'j', 1 },
	{ "long", false, 'l', 2 },
	{ "duration", true, 'd', 1 },
	{ "follow", false, 'f', 1 },
	{ "history", true, 'y', 2 },
	{ "name", true, 'n', 1 },
	{ "show-pipeline", false, 's', 2 },
	FILTER("path", 'p'),
	FILTER("op", 'o'),
	FILTER("pid", 'i'),
	FILTER("user", 'u'),
	FILTER("comm", 'c'),
	FILTER("cgroup", 'g'),
	{ "group", true, 'G', 1 },
	{ "mode", true, 'M', 1 },
	{ "first-sightings", false, 'F', 1 },
	{ "store-size", true, 'S', 1 },
	{ "help", false, 'h', 1 },
	{ "version", false, 'v', 1 },
	{},
};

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

static struct filter_text *add_text(const struct rule *rule, struct filter_texts *list)
{
	struct filter_text *text = &list->rules[count_rule(rule, &list->count, &list->includes)];

	text->excludes = rule->excludes;
	return text;
}

/* The kernel keeps 15 bytes of a command's name. */
static void add_comm(const struct rule *rule, struct filter_texts *list, const char *name)
{
	struct filter_text *comm = add_text(rule, list);

	memcpy(comm->text, name, strnlen(name, 15));
	comm->len = strlen(comm->text) + 1;
}

/* An absolute path as events have it, with no empty name and no ".". */
static void add_prefix(const struct rule *rule, struct filter_texts *list, const char *path)
{
	struct filter_text prefix = { .excludes = rule->excludes };
	size_t len;

	for (const char *name = path; *name; name += len + (name[len] == '/')) {
		len = strcspn(name, "/");
		if (len == 2 && !memcmp(name, "..", 2))
			refuse("%s: write \"%s\" without \"..\"", rule->option, path);
		if (!len || (len == 1 && *name == '.'))
			continue;
		if (prefix.len + 1 + len > FILTER_TEXT_MAX)
			refuse("%s takes a path of at most %d bytes", rule->option,
			       FILTER_TEXT_MAX);
		prefix.text[prefix.len++] = '/';
		memcpy(prefix.text + prefix.len, name, len);
		prefix.len += len;
	}
	/* A path and its resolved form are mostly the same. */
	if (!list->count || memcmp(&list->rules[list->count - 1], &prefix, sizeof(prefix)))
		*add_text(rule, list) = prefix;
}

/* realpath() of as much of it as exists, and then the rest. */
static void resolve(const struct rule *rule, const char *path, char resolved[2 * PATH_MAX])
{
	char *known = strdupa(path);
	size_t len = strlen(path);

	while (!realpath(len ? known : ".", resolved)) {
		const char *slash = memrchr(known, '/', len);

		if (!len || len >= PATH_MAX)
			refuse("%s: cannot resolve \"%s\": %m", rule->option, path);
		len = slash ? slash - known + (slash == known && len > 1) : 0;
		known[len] = '\0';
	}
	if (path[len])
		sprintf(resolved + strlen(resolved), "/%s", path + len);
}

/* Events have paths without symbolic links. The path as given may be one in a container. */
static void add_path(const struct rule *rule, struct filter_texts *list, const char *path)
{
	char resolved[2 * PATH_MAX];

	if (!*path)
		refuse("%s takes a path, not an empty string", rule->option);
	resolve(rule, path, resolved);
	add_prefix(rule, list, resolved);
	if (*path == '/' && !strstr(path, "/.."))
		add_prefix(rule, list, path);
}

static void add_cgroup(const struct rule *rule, struct filter_texts *list, const char *path)
{
	static const char *const mounts[] = { "/sys/fs/cgroup/unified", "/sys/fs/cgroup" };

	if (*path != '/')
		refuse("%s takes a path as in /proc/PID/cgroup, such as /system.slice, not \"%s\"",
		       rule->option, path);
	for (int i = 0; i < 2; i++) {
		size_t len = strlen(mounts[i]);

		if (!strncmp(path, mounts[i], len) && (!path[len] || path[len] == '/'))
			path += len;
	}
	add_prefix(rule, list, path);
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

static void add_rule(struct settings *s, int option, const char *value)
{
	struct rule rule = { .excludes = option & EXCLUDE };
	const struct long_option *given = options;

	while (given->id != option)
		given++;
	snprintf(rule.option, sizeof(rule.option), "--%s", given->name);
	switch (option & ~EXCLUDE) {
	case 'p':
		add_path(&rule, &s->filter.paths, value);
		break;
	case 'c':
		add_comm(&rule, &s->filter.comms, value);
		break;
	case 'g':
		add_cgroup(&rule, &s->filter.cgroups, value);
		s->new_option = "--cgroup";
		break;
	default:
		for (char *rest = strdupa(value); rest;)
			add_word(&rule, s, option & ~EXCLUDE, strsep(&rest, ","));
	}
}

static void read_option(struct settings *s, int option, const char *value)
{
	switch (option) {
	case 'j':
		s->json = true;
		break;
	case 'l':
		s->long_lines = true;
		s->new_option = "--long";
		break;
	case 'd':
		s->duration_ms = arg_seconds("--duration", value);
		break;
	case 'f':
		s->follow = true;
		break;
	case 'y':
		s->history = arg_number("--history", value, 0, 1 << 20);
		break;
	case 'n':
		s->name = value;
		break;
	case 's':
		s->show_pipeline = true;
		break;
	case 'G':
		s->group = arg_group("--group", value);
		s->has_group = true;
		break;
	case 'M':
		s->mode = arg_mode("--mode", value);
		break;
	case 'F':
		s->sightings = true;
		break;
	case 'S':
		s->store_bytes = arg_size("--store-size", value, 64 << 10, 1 << 30);
		break;
	case 'h':
	case 'v':
		fputs(option == 'h' ? usage : "karena-filemon " KARENA_VERSION "\n", stdout);
		exit(output_status(EXIT_SUCCESS));
	default:
		add_rule(s, option, value);
	}
}

void read_options(struct settings *s, int argc, char **argv)
{
	bool for_monitor = false, has_mode = false;
	int option;

	*s = (struct settings){ .name = "filemon", .store_bytes = 16 << 20, .duration_ms = -1 };
	while ((option = next_option(argc, argv, options)) >= 0) {
		read_option(s, option, optarg);
		for_monitor |= option < EXCLUDE && strchr("GMFS", option);
		has_mode |= option == 'M';
	}
	if (!has_mode)
		s->mode = s->has_group ? 0440 : 0400;
	if (optind < argc)
		refuse("unexpected argument \"%s\"; see --help", argv[optind]);
	if (s->follow && for_monitor)
		refuse("--follow takes no --group, --mode, --first-sightings or --store-size; give those to the monitor");
	if (s->history && !s->follow)
		refuse("--history needs --follow: a monitor that starts has no earlier events");
}
