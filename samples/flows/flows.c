// SPDX-License-Identifier: GPL-2.0
/* Run the flow table on an interface and print flows as they expire, or send it a command. */
#include <arpa/inet.h>
#include <endian.h>
#include <err.h>
#include <errno.h>
#include <net/if.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "flows.h"
#include "flows.skel.h"
#include "table.h"

#define HEAP "flows"
#define SECOND 1000000000ULL

static const char usage[] = "usage: karena-flows run INTERFACE\n"
			    "       karena-flows block|allow ADDRESS[/BITS]|FIRST-LAST\n"
			    "       karena-flows idle SECONDS";

static volatile sig_atomic_t stopped;

static void stop(int signal)
{
	stopped = 1;
}

static unsigned long parse_number(const char *text, unsigned long most)
{
	char *end;
	unsigned long number = strtoul(text, &end, 10);

	if (*text < '0' || *text > '9' || *end || number > most)
		errx(2, "\"%s\" is not a whole number from 0 to %lu", text, most);
	return number;
}

static unsigned __int128 parse_address(const char *text)
{
	__u64 words[2];

	if (inet_pton(AF_INET6, text, words) != 1)
		errx(2, "\"%s\" is not an IPv6 address", text);
	return (unsigned __int128)be64toh(words[0]) << 64 | be64toh(words[1]);
}

static void parse_range(char *text, struct flows_command *command)
{
	char *rest = text + strcspn(text, "/-"), separator = *rest;
	unsigned __int128 first, last;

	*rest++ = '\0';
	first = parse_address(text);
	last = separator == '-' ? parse_address(rest) : first;
	if (separator == '/') {
		unsigned long bits = parse_number(rest, 128);
		unsigned __int128 host = bits < 128 ? ~(unsigned __int128)0 >> bits : 0;

		first &= ~host;
		last |= host;
	}
	if (first > last)
		errx(2, "the range ends before it begins");
	command->first = (struct karena_key128){ first >> 64, first };
	command->last = (struct karena_key128){ last >> 64, last };
}

static void push_command(struct karena_queue *commands, const struct flows_command *command)
{
	int ret = karena_queue__push_bytes(commands, command, sizeof(*command));

	if (ret)
		errx(1, "cannot send the command: %s", strerror(-ret));
}

static void print_reports(struct flows_table *table)
{
	char text[INET6_ADDRSTRLEN];
	struct flow flow;

	while (karena_consumer__pop_bytes(table->reports, &flow, sizeof(flow)) == sizeof(flow)) {
		__u64 words[2] = { htobe64(flow.source.high), htobe64(flow.source.low) };

		printf("%s %llu packets %llu bytes %.3f s\n",
		       inet_ntop(AF_INET6, words, text, sizeof(text)), flow.packets, flow.bytes,
		       (double)(__s64)(flow.last_ns - flow.first_ns) / SECOND);
	}
	if (fflush(stdout))
		err(1, "cannot write");
}

static int run(const char *interface)
{
	unsigned int index = if_nametoindex(interface);
	const struct flows_counters *counters;
	struct flows_table table;
	struct bpf_link *link;
	const char *fault;
	__u64 left;

	if (!index)
		errx(2, "there is no interface \"%s\"", interface);
	fault = flows_table_open(&table, HEAP, 30 * SECOND);
	if (fault)
		errx(1, "%s", fault);
	link = bpf_program__attach_xdp(table.bpf->progs.count_packet, index);
	if (!link)
		err(1, "cannot attach to %s", interface);
	signal(SIGINT, stop);
	signal(SIGTERM, stop);
	fputs("ready\n", stderr);
	while (!stopped) {
		karena_consumer__wait(table.reports, 200);
		print_reports(&table);
	}

	/* Have what is left expire; not by a command, for which a full heap has no room. */
	bpf_link__destroy(link);
	table.bpf->bss->flush_ns = UINT64_MAX;
	do {
		/* Before the wait, since a flow is reported only after it has left the tree. */
		left = karena_tree128__count(table.by_age);
		print_reports(&table);
	} while (!karena_consumer__wait(table.reports, 100) || left);
	counters = &table.bpf->bss->counters;
	fprintf(stderr,
		"%llu packets blocked, %llu uncounted; %llu commands obeyed, %llu refused\n",
		counters->blocked, counters->uncounted, counters->obeyed, counters->refused);
	return 0;
}

int main(int argc, char **argv)
{
	KARENA_OPTS(karena_structure_opts, existing);
	struct flows_command command = {};
	struct karena_queue *commands;
	struct karena_heap *heap;
	const char *verb = argc == 3 ? argv[1] : "";

	if (argc == 2 && (!strcmp(argv[1], "--help") || !strcmp(argv[1], "-h")))
		return puts(usage) < 0;
	if (!strcmp(verb, "run"))
		return run(argv[2]);
	if (!strcmp(verb, "block") || !strcmp(verb, "allow")) {
		command.verb = strcmp(verb, "block") ? FLOWS_ALLOW : FLOWS_BLOCK;
		parse_range(argv[2], &command);
	} else if (!strcmp(verb, "idle")) {
		command.verb = FLOWS_IDLE;
		command.ns = parse_number(argv[2], UINT32_MAX) * SECOND;
	} else {
		fprintf(stderr, "%s\n", usage);
		return 2;
	}

	heap = karena_heap__open(HEAP);
	if (!heap && errno == ENOENT)
		errx(1, "no flow table is running: start \"karena-flows run INTERFACE\"");
	commands = heap ? karena_queue__open(heap, "commands", &existing) : NULL;
	if (!commands)
		errx(1, "%s", karena_last_error());
	push_command(commands, &command);
	return 0;
}
