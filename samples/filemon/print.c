// SPDX-License-Identifier: GPL-2.0
/* karena-filemon's output: events on standard output, losses and counts on standard error. */
#include <stdarg.h>

#include "filemon.h"
#include "tools/common/text.h"

const char *const channel_names[CHANNELS] = { "execs", "files", "other" };

const char *const op_names[FILEMON_OPS] = { "create", "open", "unlink", "exec",
					    "rename", "link", "interp" };

/* @also is as for text_write(). */
static void print_path(const char *path, __u32 flags, const char *also)
{
	if (flags & FILEMON_CUT)
		fputs(*path == '/' ? "..." : ".../", stdout);
	text_write(stdout, path, strlen(path), also);
}

static void print_text(const struct settings *settings, const struct event *event)
{
	const struct filemon_event *e = &event->fields;
	size_t width;

	printf("%-6s %7u ", op_names[e->op], e->pid);
	width = text_write(stdout, e->comm, strnlen(e->comm, sizeof(e->comm)), " ");
	printf("%*s ", width < 15 ? 15 - (int)width : 0, "");
	if (settings->long_lines) {
		printf("%c%c %5u %10u ", e->flags & FILEMON_READ ? 'r' : '-',
		       e->flags & FILEMON_WRITE ? 'w' : '-', e->uid, e->mntns);
		text_write(stdout, e->cgroup.path, strnlen(e->cgroup.path, sizeof(e->cgroup.path)),
			   " ");
		fputs(e->cgroup_flags & FILEMON_CUT ? "... " : " ", stdout);
	}
	/* No name can pass for the arrow. */
	print_path(e->path, e->flags, event->new_path ? ">" : "");
	if (event->new_path) {
		fputs(e->flags & FILEMON_EXCHANGE ? " <-> " : " -> ", stdout);
		print_path(event->new_path, e->new_path_flags, ">");
	}
	putchar('\n');
}

/* What a monitor of version 0.1 does not know. */
static void add_details(struct json_object *line, const struct event *event)
{
	const struct filemon_event *e = &event->fields;

	json_add_bool(line, "unreachable", e->flags & FILEMON_UNREACHABLE);
	json_add_bool(line, "deleted", e->flags & FILEMON_DELETED);
	json_add_bytes(line, "cgroup", e->cgroup.path,
		       strnlen(e->cgroup.path, sizeof(e->cgroup.path)));
	json_add_bool(line, "cgroup_truncated", e->cgroup_flags & FILEMON_CUT);
	json_add_bytes(line, "process", e->process, strnlen(e->process, sizeof(e->process)));
	json_add_number(line, "cgroup_id", e->cgroup.id);
	json_add_number(line, "mntns", e->mntns);
	if (e->op == FILEMON_OPEN) {
		json_add_bool(line, "read", e->flags & FILEMON_READ);
		json_add_bool(line, "write", e->flags & FILEMON_WRITE);
	}
	if (event->new_path) {
		json_add_text(line, "new_path", event->new_path);
		json_add_bool(line, "new_truncated", e->new_path_flags & FILEMON_CUT);
		json_add_bool(line, "new_unreachable", e->new_path_flags & FILEMON_UNREACHABLE);
	}
	if (e->op == FILEMON_RENAME) {
		json_add_bool(line, "replaces", e->flags & FILEMON_REPLACES);
		json_add_bool(line, "exchange", e->flags & FILEMON_EXCHANGE);
	}
}

void print_event(const struct settings *settings, const struct event *event)
{
	const struct filemon_event *e = &event->fields;
	struct json_object *line;

	if (!settings->json) {
		print_text(settings, event);
		return;
	}
	line = json_object_new_object();
	json_add_text(line, "op", op_names[e->op]);
	json_add_number(line, "pid", e->pid);
	json_add_bytes(line, "comm", e->comm, strnlen(e->comm, sizeof(e->comm)));
	json_add_text(line, "path", e->path);
	json_add_bool(line, "truncated", e->flags & FILEMON_CUT);
	json_add_bool(line, "first", e->flags & FILEMON_FIRST);
	json_add_number(line, "ppid", e->ppid);
	json_add_number(line, "uid", e->uid);
	json_add_number(line, "time_ns", e->time_ns);
	if (!event->is_old)
		add_details(line, event);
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

void print_notice(const struct settings *settings, const char *format, ...)
{
	struct json_object *line;
	char text[1024];
	va_list args;

	va_start(args, format);
	vsnprintf(text, sizeof(text), format, args);
	va_end(args);
	if (!settings->json) {
		complain("%s", text);
		return;
	}
	line = json_object_new_object();
	json_add_text(line, "notice", text);
	json_write_line(stderr, line);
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

void print_failures(const struct settings *settings, int channel, __u64 failed)
{
	struct json_object *line;

	if (!settings->json) {
		complain("lost %llu events of %s/%s: the hooks could not publish them", failed,
			 settings->name, channel_names[channel]);
		return;
	}
	line = json_object_new_object();
	json_add_number(line, "failed", failed);
	json_add_text(line, "channel", channel_names[channel]);
	json_write_line(stderr, line);
}

void print_counts(const struct settings *settings, const struct counts *c)
{
	__u64 events = 0, lost = c->lost[EXECS] + c->lost[FILES] + c->lost[OTHER] + c->dropped;
	struct json_object *line;

	for (int op = 0; op < FILEMON_OPS; op++)
		events += c->events[op];
	if (!settings->json) {
		fprintf(stderr, "%llu events (%llu create, %llu open, %llu unlink, ", events,
			c->events[FILEMON_CREATE], c->events[FILEMON_OPEN],
			c->events[FILEMON_UNLINK]);
		for (int op = FILEMON_EXEC + 1; op < FILEMON_OPS; op++)
			if (c->events[op])
				fprintf(stderr, "%llu %s, ", c->events[op], op_names[op]);
		fprintf(stderr, "%llu exec), %llu lost\n", c->events[FILEMON_EXEC], lost);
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
	json_add_number(line, "lost_other", c->lost[OTHER]);
	json_add_number(line, "dropped", c->dropped);
	if (!settings->follow) {
		json_add_number(line, "first_sightings", c->sightings);
		json_add_number(line, "first_sightings_lost", c->sightings_lost);
		json_add_number(line, "store_resets", c->store_resets);
		json_add_number(line, "processes", c->processes);
	}
	json_write_line(stderr, line);
}
