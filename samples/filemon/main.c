// SPDX-License-Identifier: GPL-2.0
/* karena-filemon: the reading and printing that a monitor and a follower both do. */
#include <poll.h>
#include <stdlib.h>

#include "filemon.h"
#include "tools/common/service.h"
#include "tools/common/stop.h"
#include "tools/common/text.h"

/* Events between two looks at all else. */
#define BATCH 256
/* How soon it notices a signal, a full store, or that its monitor has gone. */
#define TICK_MS 250

struct reader {
	struct settings settings;
	struct counts counts;
	struct filter_pipeline pipeline;
	struct monitor *monitor; /* NULL in a follower */
	struct stream *stream; /* NULL while a follower waits for a monitor */
	int64_t end; /* of its duration */
	__u64 unflushed; /* events that may be only in a buffer */
};

static bool name_is_wanted(const struct filter *filter, __u32 op, const char *path, __u32 flags)
{
	return filter_path(filter, path, flags) ||
	       (op == FILEMON_RENAME && filter_wants_below(filter, path, strlen(path)));
}

static bool is_wanted(const struct reader *reader, const struct event *event)
{
	const struct filter *filter = &reader->settings.filter;
	const struct filemon_event *e = &event->fields;

	if (!filter_op(filter, e->op, e->flags) || !filter_number(&filter->pids, e->pid) ||
	    !filter_number(&filter->uids, e->uid) ||
	    !filter_text(&filter->comms, e->comm, e->process, 0) ||
	    !filter_cgroup(filter, e->cgroup.path, e->cgroup_flags & FILEMON_CUT) ||
	    !filter_pipes(&reader->pipeline, &e->pipes))
		return false;
	return name_is_wanted(filter, e->op, e->path, e->flags) ||
	       (event->new_path &&
		name_is_wanted(filter, e->op, event->new_path, e->new_path_flags));
}

static void show(struct reader *reader, const struct event *event)
{
	reader->counts.events[event->fields.op]++;
	reader->unflushed++;
	print_event(&reader->settings, event);
}

static bool flush(struct reader *reader)
{
	if (!output_flush())
		return false;
	reader->unflushed = 0;
	return true;
}

static bool goes_on(struct reader *reader)
{
	targets_report(&reader->settings);
	return flush(reader) && !stop_signal && ms_until(reader->end, 1);
}

static void find_pipeline(struct reader *reader)
{
	if (!reader->settings.show_pipeline && pipeline_update(&reader->pipeline) &&
	    reader->monitor)
		monitor_leave_out(reader->monitor, &reader->pipeline);
}

/* Returns 1 if more events may be waiting, 0 if none is, or -1. */
static int print_batch(struct reader *reader)
{
	const struct event *event;
	int ret = 1;

	find_pipeline(reader);
	for (int i = 0; i < BATCH && (ret = stream_next(reader->stream, &event)) > 0; i++)
		if (is_wanted(reader, event))
			show(reader, event);
	stream_report_failures(reader->stream);
	if (reader->monitor && !monitor_tend(reader->monitor, &reader->counts))
		return -1;
	return ret;
}

static struct event *copy_event(const struct event *event)
{
	const char *last = event->new_path ?: event->fields.path;
	size_t size = last + strlen(last) + 1 - (const char *)event;
	struct event *copy = malloc(size);

	if (!copy)
		return NULL;
	memcpy(copy, event, size);
	if (event->new_path)
		copy->new_path = copy->fields.path + (event->new_path - event->fields.path);
	return copy;
}

/* Of the events that the channels still hold, print the last few that are wanted. */
static bool print_history(struct reader *reader)
{
	__u64 room = reader->settings.history, count = 0;
	struct event **last = calloc(room, sizeof(*last));
	const struct event *event;
	bool kept = last;
	int ret = -1;

	while (kept && (ret = stream_next(reader->stream, &event)) > 0) {
		if (is_wanted(reader, event)) {
			struct event **place = &last[count++ % room];

			free(*place);
			*place = copy_event(event);
			kept = *place;
		}
	}
	if (!kept)
		complain("out of memory for --history");
	for (__u64 i = count < room ? 0 : count - room; i < count; i++) {
		if (last[i % room])
			show(reader, last[i % room]);
		free(last[i % room]);
	}
	free(last);
	stream_resume(reader->stream);
	return !ret;
}

static bool run(struct reader *reader)
{
	int sightings = reader->monitor ? monitor_fd(reader->monitor) : -1;

	while (goes_on(reader)) {
		int ret = print_batch(reader);

		if (ret < 0)
			return false;
		if (ret || !flush(reader))
			continue;
		if (!stream_wait(reader->stream, sightings, ms_until(reader->end, TICK_MS)) &&
		    !reader->monitor && stream_has_ended(reader->stream))
			break;
	}
	return true;
}

/* Print what has been published until now; a follower's monitor may be adding more. */
static bool drain(struct reader *reader)
{
	int ret = 1;

	stream_pause(reader->stream);
	while (ret > 0 && flush(reader))
		ret = print_batch(reader);
	return ret >= 0;
}

static void begin_duration(struct reader *reader)
{
	__s64 duration_ms = reader->settings.duration_ms;

	reader->end = duration_ms < 0 ? NEVER : now_ms() + duration_ms;
}

/* All that a monitor has is new to someone who waited for it. False after a complaint. */
static bool await_monitor(struct reader *reader)
{
	print_notice(&reader->settings, "waiting for a monitor named \"%s\"",
		     reader->settings.name);
	while (goes_on(reader)) {
		poll(NULL, 0, ms_until(reader->end, TICK_MS));
		reader->stream = stream_open(&reader->settings, &reader->counts, false, true);
		if (reader->stream || errno != ENOENT)
			return reader->stream;
	}
	return true;
}

static bool read_stream(struct reader *reader)
{
	bool ok = run(reader);

	if (reader->monitor)
		monitor_detach(reader->monitor);
	ok = ok && drain(reader);
	if (stop_signal && !flush(reader) && reader->unflushed + stream_backlog(reader->stream))
		print_notice(&reader->settings, "up to %llu events were left unprinted",
			     reader->unflushed + stream_backlog(reader->stream));
	return ok;
}

static bool watch(struct reader *reader, bool has_history)
{
	bool ok;

	/* All that happens after "ready" is news. */
	if (has_history)
		stream_pause(reader->stream);
	fputs("ready\n", stderr);
	notify_ready();
	targets_watch(&reader->settings);
	ok = !has_history || print_history(reader);
	if (!reader->settings.wait)
		begin_duration(reader);
	while (ok && reader->stream) {
		ok = read_stream(reader);
		stream_close(reader->stream);
		reader->stream = NULL;
		if (ok && reader->settings.wait && goes_on(reader))
			ok = await_monitor(reader);
		if (reader->stream)
			print_notice(
				&reader->settings,
				"following the new monitor; what happened between the two was not seen");
	}

	if (reader->monitor)
		monitor_count(reader->monitor, &reader->counts);
	output_flush();
	targets_report(&reader->settings);
	print_counts(&reader->settings, &reader->counts);
	return ok;
}

static bool start(struct reader *reader)
{
	const struct settings *settings = &reader->settings;

	find_pipeline(reader);
	begin_duration(reader);
	reader->stream = stream_open(settings, &reader->counts, !settings->wait, false);
	if (reader->stream)
		return (!reader->monitor || monitor_attach(reader->monitor)) &&
		       watch(reader, settings->history);
	if (!settings->wait || errno != ENOENT || !await_monitor(reader))
		return false;
	if (!reader->stream)
		complain("no monitor named \"%s\" has come", settings->name);
	return reader->stream ? watch(reader, false) : stop_signal;
}

int main(int argc, char **argv)
{
	static struct reader reader;
	bool ok;

	read_options(&reader.settings, argc, argv);
	stop_on_signals();
	if (!reader.settings.follow) {
		reader.monitor = monitor_open(&reader.settings);
		if (!reader.monitor)
			return EXIT_FAILURE;
	}
	ok = start(&reader);
	if (reader.monitor)
		monitor_close(reader.monitor);
	return output_status(ok ? EXIT_SUCCESS : EXIT_FAILURE);
}
