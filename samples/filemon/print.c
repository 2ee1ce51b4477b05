// SPDX-License-Identifier: GPL-2.0
/* karena-filemon's output: events on standard output, losses and counts on standard error. */
#include <time.h>

#include "filemon.h"
#include "tools/common/text.h"

const char *const channel_names[CHANNELS] = { [EXECS] = "execs", [FILES] = "files" };

static const char *const op_names[FILEMON_OPS] = { "create", "open", "unlink", "exec" };

static __u64 clock_ns(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

void print_event(const struct settings *settings, const struct filemon_event *event,
		 const char *path, size_t len)
{
	size_t comm_len = strnlen(event->comm, sizeof(event->comm)), width;
	struct json_object *line;

	if (!settings->json) {
		printf("%-6s %7u ", op_names[event->op], event->pid);
		width = text_write(stdout, event->comm, comm_len, " ");
		printf("%*s %s", width < 15 ? 15 - (int)width : 0, "",
		       event->flags & FILEMON_CUT ? "..." : "");
		text_write(stdout, path, len, "");
		putchar('\n');
		return;
	}
	line = json_object_new_object();
	json_add_text(line, "op", op_names[event->op]);
	json_add_number(line, "pid", event->pid);
	json_add_bytes(line, "comm", event->comm, comm_len);
	json_add_bytes(line, "path", path, len);
	json_add_bool(line, "truncated", event->flags & FILEMON_CUT);
	json_add_bool(line, "first", event->flags & FILEMON_FIRST);
	json_add_number(line, "ppid", event->ppid);
	json_add_number(line, "uid", event->uid);
	json_add_number(line, "time_ns",
			event->boot_ns + clock_ns(CLOCK_REALTIME) - clock_ns(CLOCK_BOOTTIME));
	json_write_line(stdout, line);
}

void print_sighting(const struct settings *settings, __u32 pid, const char *path, size_t len)
{
	struct json_object *line;

	if (!settings->json) {
		printf("%-6s %7u %-15s ", "first", pid, "-");
		text_write(stdout, path, len, "");
		putchar('\n');
		return;
	}
	line = json_object_new_object();
	json_add_text(line, "op", "first");
	json_add_number(line, "pid", pid);
	json_add_bytes(line, "path", path, len);
	json_write_line(stdout, line);
}

void print_loss(const struct settings *settings, int channel, __u64 lost)
{
	struct json_object *line;

	if (!settings->json) {
		complain("lost %llu events of %s/%s: this reader fell behind", lost, settings->name,
			 channel_names[channel]);
		return;
	}
	line = json_object_new_object();
	json_add_number(line, "gap", lost);
	json_add_text(line, "channel", channel_names[channel]);
	json_write_line(stderr, line);
}

void print_counts(const struct settings *settings, const struct counts *c)
{
	__u64 events = 0, lost = c->lost[EXECS] + c->lost[FILES] + c->dropped;
	struct json_object *line;

	for (int op = 0; op < FILEMON_OPS; op++)
		events += c->events[op];
	if (!settings->json) {
		fprintf(stderr,
			"%llu events (%llu create, %llu open, %llu unlink, %llu exec), %llu lost\n",
			events, c->events[FILEMON_CREATE], c->events[FILEMON_OPEN],
			c->events[FILEMON_UNLINK], c->events[FILEMON_EXEC], lost);
		if (!settings->follow)
			fprintf(stderr,
				"%llu first sightings, %llu lost; %llu resets of the store; %llu live processes\n",
				c->sightings, c->sightings_lost, c->store_resets, c->processes);
		return;
	}
	line = json_object_new_object();
	json_add_number(line, "events", events);
	for (int op = 0; op < FILEMON_OPS; op++)
		json_add_number(line, op_names[op], c->events[op]);
	json_add_number(line, "lost", lost);
	json_add_number(line, "lost_files", c->lost[FILES]);
	json_add_number(line, "lost_execs", c->lost[EXECS]);
	json_add_number(line, "dropped", c->dropped);
	if (!settings->follow) {
		json_add_number(line, "first_sightings", c->sightings);
		json_add_number(line, "first_sightings_lost", c->sightings_lost);
		json_add_number(line, "store_resets", c->store_resets);
		json_add_number(line, "processes", c->processes);
	}
	json_write_line(stderr, line);
}
