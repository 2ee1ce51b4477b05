// SPDX-License-Identifier: GPL-2.0
/* The karena command: its command line. */
#include "cli.h"
#include "tools/common/args.h"

static const struct flag {
	char id;
	int since; /* as in struct long_option */
	const char *name, *value, *help;
} flags[] = {
	{ 'z', 2, "size", "BYTES", "memory in all, as for a ring buffer; the rest is derived" },
	{ 'c', 1, "capacity", "N", "messages that it keeps, rounded up to a power of two (4096)" },
	{ 's', 1, "max-size", "BYTES", "of one message, as in 200, 64K or 8M (64K)" },
	{ 'u', 2, "budget", "BYTES", "of messages that each tier of sizes keeps, at least (4M)" },
	{ 'k', 2, "max-writers", "N", "messages of over 5K that can be written at once" },
	{ 'S', 2, "size", "BYTES", "from 64K to 4G; it must be given" },
	{ 'Q', 2, "queue", "NAME", "add a queue; this and the next three may be repeated" },
	{ 'R', 2, "tree", "NAME", "add a tree" },
	{ 'W', 2, "tree128", "NAME", "add a tree with 128-bit keys" },
	{ 'I', 2, "intern", "NAME", "add an intern store" },
	{ 'X', 2, "max-bytes", "BYTES", "limit each structure that is named after this (0: none)" },
	{ 'M', 2, "mode", "OCTAL", "using it takes both read and write bits (600)" },
	{ 'm', 1, "mode", "OCTAL", "read bits allow subscribing, write bits publishing (600)" },
	{ 'g', 1, "group", "G", "its group, by name or number (yours)" },
	{ 'b', 1, "bpf-only", NULL, "let only BPF programs publish" },
	{ 'l', 2, "lanes", NULL,
	  "give each CPU and publisher a lane: faster, but in no common order" },
	{ 'e', 2, "time", NULL, "with --lanes: give each message the time of its commit" },
	{ 'G', 2, "merge", "SECONDS",
	  "lanes in order of time, holding a message back at most so long" },
	{ 'K', 2, "reader", "K/N", "only the lanes whose number is K modulo N" },
	{ 'n', 1, "count", "N", "stop after this many" },
	{ 'H', 1, "history", "N", "begin with up to this many earlier messages" },
	{ 't', 1, "timeout", "SECONDS", "stop when none has come for this long" },
	{ 'F', 3, "follow", NULL, "go on with each new channel that gets the name" },
	{ 'w', 2, "where", "FIELD=VALUE",
	  "only such messages; also !=, <, >, and * in a string; may be repeated" },
	{ 'r', 2, "raw", NULL, "print bytes, even if the messages have a type" },
	{ 'T', 2, "type", "STRUCT", "the messages are this struct..." },
	{ 'B', 2, "btf", "FILE", "...of this BPF object or BTF file" },
	{ 'i', 1, "interval", "SECONDS", "between two screens (1)" },
	{ 'p', 1, "prometheus", NULL, "in Prometheus's text format" },
	{ 'j', 1, "json", NULL, "as JSON; a stream has one object a line" },
};

static const struct command {
	const char *name, *operands, *flags, *help;
	int least, most;
	int (*run)(const struct request *request);
} commands[] = {
	{ "create", "NAME", "zcsukmgbleTBj", "make a channel that lasts until it is removed", 1, 1,
	  do_create },
	{ "rm", "NAME", "j", "remove a channel's name; its users keep it", 1, 1, do_rm },
	{ "pub", "NAME", "j", "publish each line of standard input", 1, 1, do_pub },
	{ "sub", "NAME", "nHtFGKwrTBj", "print each message, waiting for the channel if need be", 1,
	  1, do_sub },
	{ "list", "", "j", "list channels and heaps", 0, 0, do_list },
	{ "info", "NAME", "j", "show a channel's owner and geometry", 1, 1, do_info },
	{ "stats", "[NAME]", "pj", "show the counters of a channel, or of all", 0, 1, do_stats },
	{ "watch", "[NAME]", "inj", "show channels' rates, lag and loss, live", 0, 1, do_watch },
	{ "diagnose", "NAME", "j", "check a channel's shared memory", 1, 1, do_diagnose },
	{ "repair", "NAME", "j", "rebuild a channel that a publisher scribbled on", 1, 1,
	  do_repair },
	{ "schema", "NAME", "j", "show a channel's schema, or its type as C", 1, 1, do_schema },
	{ "schema-diff", "A B", "j", "compare two channels' schemas", 2, 2, do_schema_diff },
	{ "heap create", "NAME", "SQRWIXMgj", "make a heap that lasts until it is removed", 1, 1,
	  do_heap_create },
	{ "heap show", "NAME", "j", "show a heap's memory, structures and stalled readers", 1, 1,
	  do_heap_show },
	{ "heap verify", "NAME", "j", "check each structure of a heap", 1, 1, do_heap_verify },
	{ "heap dump", "NAME [STRUCTURE]", "j", "print what a heap's structures hold", 1, 2,
	  do_heap_dump },
	{ "heap drop", "NAME STRUCTURE", "j", "remove one structure and all that it holds", 2, 2,
	  do_heap_rm },
	{ "heap rm", "NAME", "j", "remove a heap's name; its users keep it", 1, 1, do_heap_rm },
	{ "doctor", "", "j", "say what this machine lacks, and how to mend it", 0, 0, do_doctor },
};

static int overview(FILE *out, int status)
{
	fputs("Usage: karena [--json] COMMAND [OPTION]... [NAME]\n\n", out);
	for (const struct command *c = commands; c < commands + ARRAY_SIZE(commands); c++)
		fprintf(out, "  %s %-*s %s\n", c->name, 26 - (int)strlen(c->name), c->operands,
			c->help);
	fputs("\n\"karena COMMAND --help\" lists a command's options.\n"
	      "Exit status: 0; 1 for an error; 2 for a bad command line; 3 if the answer is no.\n",
	      out);
	return status;
}

static int help(const struct command *command)
{
	printf("Usage: karena %s [OPTION]... %s\nTo %s.\n\n", command->name, command->operands,
	       command->help);
	for (const struct flag *f = flags; f < flags + ARRAY_SIZE(flags); f++)
		if (strchr(command->flags, f->id))
			printf("  --%s %-*s %s\n", f->name, 17 - (int)strlen(f->name),
			       f->value ?: "", f->help);
	return EXIT_SUCCESS;
}

static void set_merge(struct karena_subscriber_opts *how, const char *text)
{
	int64_t ms = arg_seconds("--merge", text);

	if (ms > KARENA_CHANNEL_MAX_DELAY_US / 1000) {
		complain("--merge takes at most %d seconds", KARENA_CHANNEL_MAX_DELAY_US / 1000000);
		exit(EXIT_USAGE);
	}
	how->flags |= KARENA_SUBSCRIBE_F_MERGE;
	how->merge_delay_us = ms * 1000;
}

static void set_reader(struct karena_subscriber_opts *how, const char *text)
{
	const char *slash = strchr(text, '/');
	char *reader = slash ? strndup(text, slash - text) : NULL;

	if (!reader) {
		complain("--reader takes K/N, as in 0/2 and 1/2 for two readers");
		exit(EXIT_USAGE);
	}
	how->readers = arg_number("N in --reader K/N", slash + 1, 1, KARENA_LANES_MAX);
	how->reader = arg_number("K in --reader K/N", reader, 0, how->readers - 1);
	free(reader);
}

static void set_flag(struct request *r, int id, const char *value)
{
	struct karena_channel_config *config = &r->create.config;

	switch (id) {
	case 'z':
		config->bytes = arg_size("--size", value, 1, KARENA_CHANNEL_MAX_BYTES);
		break;
	case 'u':
		config->budget = arg_size("--budget", value, 1, KARENA_CHANNEL_MAX_BUDGET);
		break;
	case 'k':
		config->max_writers = arg_number("--max-writers", value, 1,
						 KARENA_CHANNEL_MAX_WRITERS);
		break;
	case 'c':
		config->capacity = arg_messages("--capacity", value, 1,
						KARENA_CHANNEL_MAX_CAPACITY);
		break;
	case 's':
		config->max_size = arg_size("--max-size", value, 1, KARENA_CHANNEL_MAX_SIZE);
		break;
	case 'S':
		r->heap.bytes = arg_size("--size", value, KARENA_HEAP_MIN_SIZE,
					 KARENA_HEAP_MAX_SIZE);
		break;
	case 'Q':
		want_structure(r, STRUCTURE_QUEUE, value);
		break;
	case 'R':
		want_structure(r, STRUCTURE_TREE, value);
		break;
	case 'W':
		want_structure(r, STRUCTURE_TREE128, value);
		break;
	case 'I':
		want_structure(r, STRUCTURE_INTERN, value);
		break;
	case 'X':
		r->heap.max_bytes = arg_size("--max-bytes", value, 0, KARENA_HEAP_MAX_SIZE);
		break;
	case 'M':
	case 'm':
		r->create.mode = arg_mode("--mode", value) | KARENA_MODE_EXACT;
		break;
	case 'g':
		r->create.gid = arg_group("--group", value);
		r->create.flags |= KARENA_F_GID;
		break;
	case 'b':
		config->flags |= KARENA_CHANNEL_F_BPF_ONLY;
		break;
	case 'l':
		config->flags |= KARENA_CHANNEL_F_LANES;
		break;
	case 'e':
		config->flags |= KARENA_CHANNEL_F_TIME;
		break;
	case 'G':
		set_merge(&r->lanes, value);
		break;
	case 'K':
		set_reader(&r->lanes, value);
		break;
	case 'n':
		r->count = arg_number("--count", value, 0, UINT64_MAX - 1);
		break;
	case 'H':
		r->history = arg_number("--history", value, 0, UINT64_MAX);
		break;
	case 't':
		r->timeout_ms = arg_seconds("--timeout", value);
		break;
	case 'w':
		type_options_add_condition(&r->type, value);
		break;
	case 'F':
		r->follow = true;
		break;
	case 'r':
		r->type.raw = true;
		break;
	case 'T':
		r->type.name = value;
		break;
	case 'B':
		r->type.file = value;
		break;
	case 'i':
		r->interval_ms = arg_seconds("--interval", value) ?: 1;
		break;
	case 'p':
		r->prometheus = true;
		break;
	default:
		r->json = true;
	}
}

/* @argv begins with the command's last word. */
static int run(const struct command *command, int argc, char **argv, bool json)
{
	struct long_option options[ARRAY_SIZE(flags) + 2] = { { "help", false, 'h', 1 } };
	struct request request = {
		.json = json, .count = UINT64_MAX, .timeout_ms = -1, .interval_ms = 1000
	};
	int known = 1, id;

	for (const struct flag *f = flags; f < flags + ARRAY_SIZE(flags); f++)
		if (strchr(command->flags, f->id))
			options[known++] = (struct long_option){ f->name, f->value, f->id,
								 f->since };
	while ((id = next_option(argc, argv, options)) >= 0) {
		if (id == 'h')
			return help(command);
		set_flag(&request, id, optarg);
	}
	if (argc - optind < command->least || argc - optind > command->most) {
		complain("%s takes %s; see \"karena %s --help\"", command->name,
			 command->most ? command->operands : "no name", command->name);
		return EXIT_USAGE;
	}
	if (request.json && request.prometheus) {
		complain("give only one of --json and --prometheus");
		return EXIT_USAGE;
	}
	type_options_check(&request.type);
	memcpy(request.names, argv + optind, (argc - optind) * sizeof(*argv));
	return command->run(&request);
}

static bool is_help(const char *word)
{
	return !strcmp(word, "help") || !strcmp(word, "--help") || !strcmp(word, "-h");
}

static int dispatch(int argc, char **argv)
{
	bool json = argc && !strcmp(argv[0], "--json"), heap;

	argc -= json;
	argv += json;
	if (!argc)
		return overview(stderr, EXIT_USAGE);
	if (!strcmp(argv[0], "--version") || !strcmp(argv[0], "version"))
		return puts(json ? "{\"version\":\"" KARENA_VERSION "\"}" :
				   "karena " KARENA_VERSION) < 0;
	heap = argc > 1 && !strcmp(argv[0], "heap");
	if (is_help(argv[heap]))
		return overview(stdout, EXIT_SUCCESS);

	for (const struct command *c = commands; c < commands + ARRAY_SIZE(commands); c++)
		if (heap == !strncmp(c->name, "heap ", 5) &&
		    !strcmp(c->name + 5 * heap, argv[heap]))
			return run(c, argc - heap, argv + heap, json);
	if (!strcmp(argv[0], "heap"))
		complain(
			"heap takes create, show, verify, dump, drop or rm, and then the heap's name");
	else
		complain("unknown command \"%s\"; \"karena --help\" lists them", argv[0]);
	return EXIT_USAGE;
}

int main(int argc, char **argv)
{
	return output_status(dispatch(argc - 1, argv + 1));
}
