// SPDX-License-Identifier: GPL-2.0
/*
 * A monitor's channels, read as one stream.
 *
 * Invariant: if one operation ended before another began, its event comes first. Each
 * channel is in that order by itself. Of their next events the earliest is given out, but
 * only once every channel without one has been found empty after they were all received.
 * Else a thread's exec could be passed over just before it arrives, for its next open.
 */
#include <errno.h>
#include <poll.h>
#include <stdlib.h>

#include "filemon.h"
#include "tools/common/service.h"
#include "tools/common/text.h"

#define OLD_EVENT_SIZE offsetof(struct filemon_event, time_ns)
#define SECOND_EVENT_SIZE offsetof(struct filemon_event, process)
/* With room for fields that a later monitor adds. */
#define MESSAGE_MAX (16 << 10)

struct source {
	struct karena_channel *channel;
	struct karena_subscriber *subscriber;
	struct event *event;
	bool has_event;
	bool in_history; /* what is gone from before we came is no loss */
	__u64 next_seq, end_seq; /* the end counts while the stream is paused */
	__u64 failed; /* publishes that have been reported */
	__u64 failed_before; /* it joined, if it reads from the start */
};

struct stream {
	const struct settings *settings;
	struct counts *counts;
	struct source sources[CHANNELS];
	int channels;
	bool paused;
	bool from_start;
	__u64 heap; /* the monitor's, by its handle */
	__u64 boot_time_ns; /* for a monitor that sends no time_ns */
};

/*
 * A monitor has a heap of its name for as long as it lives, and makes its channels after
 * that. Handles rise, so a channel with a lower one is that of a monitor which was killed.
 */
static bool find_monitor(struct stream *stream)
{
	KARENA_OPTS(karena_object_info, object);
	int err;

	while (!(err = karena_object__next(&object))) {
		if (object.kind == KARENA_KIND_HEAP &&
		    !strcmp(object.name, stream->settings->name)) {
			stream->heap = object.handle;
			return true;
		}
	}
	errno = -err;
	return false;
}

bool stream_has_ended(const struct stream *stream)
{
	return handle_named(karena_channel__fd(stream->sources[FILES].channel), KARENA_KIND_HEAP,
			    stream->settings->name) != stream->heap;
}

static bool subscribe(struct stream *stream, int channel)
{
	KARENA_OPTS(karena_channel_opts, where, .prefix = stream->settings->name);
	/* One wake-up for many events, where there are many. */
	KARENA_OPTS(karena_subscriber_opts, how, .flags = KARENA_SUBSCRIBE_F_LOSSES, .batch = 256,
		    .max_delay_us = 20000);
	KARENA_OPTS(karena_position, position);
	struct source *source = &stream->sources[channel];

	source->channel = karena_channel__open(channel_names[channel], &where);
	if (!source->channel)
		return false;
	if (karena_channel__handle(source->channel) < stream->heap) {
		errno = ENOENT;
		return false;
	}
	/* All that there is, since the filter decides which events are the last few. */
	source->in_history = stream->settings->history && !stream->from_start;
	how.history = source->in_history ? UINT32_MAX : 0;
	/* Unlike history, this reports what has gone already. */
	if (stream->from_start)
		how.flags |= KARENA_SUBSCRIBE_F_RESUME;
	source->subscriber = karena_subscriber__new(source->channel, &how);
	if (!source->subscriber || karena_subscriber__position(source->subscriber, &position))
		return false;
	source->next_seq = position.next_seq;
	if (stream->from_start)
		source->failed_before = failed_before_joining(source->channel, source->subscriber);
	return true;
}

static void explain_refusal(const char *name)
{
	if (errno == ENOENT && !strstr(karena_last_error(), KARENA_DEVICE))
		complain("no monitor named \"%s\" is running: start karena-filemon as root first",
			 name);
	else if (errno == EACCES && !strstr(karena_last_error(), KARENA_DEVICE))
		complain(
			"this user may not follow \"%s\": start the monitor with --group or --mode",
			name);
	else
		complain("%s", karena_last_error());
}

void stream_close(struct stream *stream)
{
	int saved = errno;

	for (int i = 0; i < CHANNELS; i++) {
		karena_subscriber__free(stream->sources[i].subscriber);
		karena_channel__close(stream->sources[i].channel);
	}
	errno = saved;
}

struct stream *stream_open(const struct settings *settings, struct counts *counts, bool must,
			   bool from_start)
{
	static __u64 events[CHANNELS][(sizeof(struct event) + MESSAGE_MAX) / 8 + 1];
	static struct stream stream;

	stream = (struct stream){ settings, counts, .from_start = from_start };
	stream.boot_time_ns = clock_ns(CLOCK_REALTIME) - clock_ns(CLOCK_BOOTTIME);
	if (find_monitor(&stream))
		while (stream.channels < CHANNELS && subscribe(&stream, stream.channels))
			stream.channels++;
	if (stream.channels < OTHER || (stream.channels == OTHER && errno != ENOENT)) {
		int cause = errno;

		if (must || cause != ENOENT)
			explain_refusal(settings->name);
		stream_close(&stream);
		errno = cause;
		return NULL;
	}
	if (stream.channels == OTHER && settings->new_option) {
		complain(
			"\"%s\" is a monitor of version 0.1, which does not report what %s needs: restart it",
			settings->name, settings->new_option);
		errno = EPROTO;
		return NULL;
	}
	for (int i = 0; i < CHANNELS; i++)
		stream.sources[i].event = (struct event *)events[i];
	return &stream;
}

/* The message is in @event's fields. Returns 1, 0 to skip it, or -EBADMSG. */
static int decode(const struct stream *stream, struct event *event, size_t size)
{
	struct filemon_event *fields = &event->fields;
	size_t offset = fields->path_offset, len = size - offset, first_len;

	event->is_old = offset == OLD_EVENT_SIZE;
	if (size < OLD_EVENT_SIZE || offset > size ||
	    (offset < sizeof(*fields) && !event->is_old && offset != SECOND_EVENT_SIZE))
		return -EBADMSG;
	memmove(fields->path, (char *)fields + offset, len);
	fields->path[len] = '\0';
	first_len = strlen(fields->path);
	event->new_path = first_len < len ? fields->path + first_len + 1 : NULL;
	if (offset < sizeof(*fields)) {
		memset((char *)fields + offset, 0, sizeof(*fields) - offset);
		memcpy(fields->process, fields->comm, sizeof(fields->process));
		if (strnlen(fields->cgroup.path, sizeof(fields->cgroup.path)) == FILTER_TEXT_MAX)
			fields->cgroup_flags = FILEMON_CUT;
	}
	if (event->is_old)
		fields->time_ns = fields->boot_ns + stream->boot_time_ns;
	return fields->op < FILEMON_OPS;
}

/* Returns 1 if it took something, 0 if there is nothing, or a negative errno. */
static int receive(struct stream *stream, int channel)
{
	struct source *source = &stream->sources[channel];
	struct karena_message message;
	int ret;

	if (source->has_event || (stream->paused && source->next_seq >= source->end_seq))
		return 0;
	ret = karena_subscriber__receive(source->subscriber, &source->event->fields, MESSAGE_MAX,
					 &message, 0);
	if (ret && ret != -EOVERFLOW)
		return ret == -EAGAIN ? 0 : ret;
	if (message.lost && !source->in_history) {
		stream->counts->lost[channel] += message.lost;
		print_loss(stream->settings, channel, message.lost);
	}
	/* A loss that no message follows, or failed publishes, which are reported apart. */
	if (ret)
		return 1;
	source->next_seq = message.seq + 1;
	source->in_history = false;
	ret = decode(stream, source->event, message.len);
	source->has_event = ret > 0;
	return ret < 0 ? ret : 1;
}

int stream_next(struct stream *stream, const struct event **event)
{
	struct source *earliest = NULL;
	bool received;

	do {
		received = false;
		for (int i = 0; i < stream->channels; i++) {
			int ret = receive(stream, i);

			if (ret < 0) {
				complain("cannot read %s/%s: %s", stream->settings->name,
					 channel_names[i], strerror(-ret));
				return -1;
			}
			received |= ret;
		}
	} while (received);

	for (struct source *source = stream->sources; source < stream->sources + CHANNELS; source++)
		if (source->has_event &&
		    (!earliest || source->event->fields.boot_ns < earliest->event->fields.boot_ns))
			earliest = source;
	if (!earliest)
		return 0;
	earliest->has_event = false;
	*event = earliest->event;
	return 1;
}

void stream_pause(struct stream *stream)
{
	KARENA_OPTS(karena_position, position);

	stream->paused = true;
	for (int i = 0; i < stream->channels; i++)
		if (!karena_subscriber__position(stream->sources[i].subscriber, &position))
			stream->sources[i].end_seq = position.next_seq + position.lag;
}

__u64 stream_backlog(const struct stream *stream)
{
	KARENA_OPTS(karena_position, position);
	__u64 count = 0;

	for (int i = 0; i < stream->channels; i++)
		if (!karena_subscriber__position(stream->sources[i].subscriber, &position))
			count += position.lag + stream->sources[i].has_event;
	return count;
}

void stream_resume(struct stream *stream)
{
	stream->paused = false;
	for (int i = 0; i < stream->channels; i++)
		stream->sources[i].in_history = false;
}

bool stream_wait(struct stream *stream, int other_fd, int timeout_ms)
{
	struct pollfd fds[CHANNELS + 1] = { { other_fd, POLLIN } };

	for (int i = 0; i < stream->channels; i++)
		fds[i + 1] = (struct pollfd){ karena_subscriber__fd(stream->sources[i].subscriber),
					      POLLIN };
	return poll(fds, stream->channels + 1, timeout_ms);
}

void stream_report_failures(struct stream *stream)
{
	KARENA_OPTS(karena_position, position);

	for (int i = 0; i < stream->channels; i++) {
		struct source *source = &stream->sources[i];

		if (karena_subscriber__position(source->subscriber, &position))
			continue;
		position.failed += source->failed_before;
		if (position.failed == source->failed)
			continue;
		print_failures(stream->settings, i, position.failed - source->failed);
		stream->counts->dropped += position.failed - source->failed;
		source->failed = position.failed;
	}
}
