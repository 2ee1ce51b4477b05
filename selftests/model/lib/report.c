// SPDX-License-Identifier: GPL-2.0
/* What a case prints: the accesses that led to a failure, and the sites for scripts/mutants. */
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "runtime.h"

#define MAX_EVENTS (1 << 16)
#define EVENTS_SHOWN 40
#define MAX_SITES 1024

struct event {
	const char *what;
	struct access access;
	u64 value;
	int thread;
};

struct site {
	const char *file;
	u32 line;
	bool mutated;
	u64 visits;
};

static struct event events[MAX_EVENTS];
static u32 nr_events;
static u64 current_seed;
/* A line of a header has an entry for each file that includes it. */
static struct site sites[MAX_SITES];

static bool is_mutant(const char *file, u32 line)
{
	const char *mutant = getenv("KARENA_MUTANT");
	char name[PATH_MAX];

	snprintf(name, sizeof(name), "%s:%u", strstr(file, "core/") ?: file, line);
	return mutant && !strcmp(mutant, name);
}

bool model_site_holds(const char *file, u32 line)
{
	struct site *site = &sites[line % MAX_SITES];

	if (model_thread < 0)
		return true;
	while (site->file && (site->file != file || site->line != line))
		site = &sites[(site - sites + 1) % MAX_SITES];
	if (!site->file)
		*site = (struct site){ file, line, is_mutant(file, line) };
	site->visits++;
	return !site->mutated;
}

u32 report_event(const char *what, const struct access *access, u64 value)
{
	events[nr_events % MAX_EVENTS] = (struct event){ what, *access, value, model_thread };
	return nr_events++;
}

/* Print the innermost line at @pc that is not a mere wrapper. */
static void print_place(const void *pc)
{
	char line[PATH_MAX];
	FILE *names;

	snprintf(line, sizeof(line), "addr2line -ifpse /proc/%d/exe %p", getpid(), pc - 1);
	names = pc ? popen(line, "r") : NULL;
	strcpy(line, "\n");
	while (names && fgets(line, sizeof(line), names) && strstr(line, " env.h:"))
		;
	fputs(line, stderr);
	if (names)
		pclose(names);
}

static void print_event(u32 number)
{
	static const char *const orders[] = { "plain",	 "",	    "consume", "acquire",
					      "release", "acq_rel", "full" };
	const struct event *event = &events[number % MAX_EVENTS];
	const struct access *access = &event->access;

	fprintf(stderr, "# %5u T%d %-8s %-7s ", number, event->thread, event->what,
		orders[access->order + 1]);
	if (access->address)
		fprintf(stderr, "%p/%u ", access->address, access->size);
	if (access->address && access->order != PLAIN)
		fprintf(stderr, "= %#llx ", event->value);
	print_place(access->pc);
}

/* scripts/mutants sets this, and has no time for addr2line. */
static bool is_brief(void)
{
	return getenv("KARENA_MODEL_BRIEF");
}

static void on_failure(int number)
{
	u32 shown = getenv("KARENA_SEED") ? MAX_EVENTS : EVENTS_SHOWN;

	if (!is_brief())
		for (u32 i = nr_events - min_t(u32, nr_events, shown); i < nr_events; i++)
			print_event(i);
	fprintf(stderr, "# failed with KARENA_SEED=%llu\n", current_seed);
	_exit(1);
}

void report_failure(const char *why)
{
	fprintf(stderr, "# %s\n", why);
	abort();
}

void report_race(u32 earlier_event)
{
	if (!is_brief()) {
		print_event(earlier_event);
		print_event(nr_events - 1);
	}
	report_failure("data race: nothing orders those two");
}

void report_start(void)
{
	signal(SIGABRT, on_failure);
	signal(SIGSEGV, on_failure);
	signal(SIGBUS, on_failure);
	signal(SIGFPE, on_failure);
}

void report_schedule(u64 seed)
{
	current_seed = seed;
	nr_events = 0;
}

void report_end(void)
{
	for (const struct site *site = sites; is_brief() && site < sites + MAX_SITES; site++)
		if (site->file && strstr(site->file, "core/"))
			fprintf(stderr, "# visited %s:%u %llu\n", strstr(site->file, "core/"),
				site->line, site->visits);
}
