// SPDX-License-Identifier: GPL-2.0
/* karena-filemon's command line. */
#include <stdlib.h>

#include "filemon.h"
#include "tools/common/args.h"
#include "tools/common/stop.h"
#include "tools/common/text.h"

static const char usage[] =
	"Usage: karena-filemon [OPTION]...\n"
	"Print each file that is created, opened, renamed, linked, unlinked or executed.\n"
	"\n"
	"  --json               one JSON object a line\n"
	"  --long               text with access, user, mount namespace and cgroup\n"
	"  --duration SECONDS   stop after this long, not at Ctrl-C\n"
	"  --follow             read a running monitor; this needs no capability\n"
	"  --wait               with --follow: wait for the monitor, and for each next one\n"
	"  --history COUNT      with --follow: begin with this many earlier events\n"
	"  --name NAME          of the monitor (default: filemon)\n"
	"  --show-pipeline      also print the events of the commands that read the output\n"
	"\n"
	"Filters. Each can be repeated, and each has an opposite, as --exclude-path:\n"
	"  --path PATH          this file or directory, and all below it; * ? [ are wildcards\n"
	"  --op OP,...          create, open, read, write, unlink, exec, interp, rename, link\n"
	"  --pid PID,...\n"
	"  --user USER,...      a name or a number\n"
	"  --comm NAME          the name of a process or of its thread\n"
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
	{ "wait", false, 'w', 3 },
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

static void add_rule(struct settings *s, int option, const char *value)
{
	const struct long_option *given = options;

	while (given->id != option)
		given++;
	rules_add(s, given->name, option & ~EXCLUDE, option & EXCLUDE, value);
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
	case 'w':
		s->wait = true;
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
	if (s->wait && !s->follow)
		refuse("--wait needs --follow");
	rules_check(s);
}
