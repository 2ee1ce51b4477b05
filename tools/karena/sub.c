// SPDX-License-Identifier: GPL-2.0
/* Messages to lines: sub. */
#include <unistd.h>

#include "cli.h"
#include "fields.h"
#include "tools/common/service.h"

#define BATCH 256
/* How soon a quiet subscriber notices a signal, or that its output has no reader. */
#define TICK_MS 500

struct reader {
	const struct request *request;
	bool terminal;
	bool is_stopping;
	__u64 seen; /* messages, wanted or not */
	__u64 printed;
	__u64 written; /* of those, and not only to a buffer */
	__u64 lost_since_print;

	struct source {
		struct karena_subscriber *subscriber;
		__u64 handle;
		__u64 name_leads_to; /* a handle, or 0; as of the last look */
		void *buffer;
		size_t room;
		__u32 form; /* the channel's flags */
		struct selection selection;
		bool waited; /* for the channel to be created */
		bool started; /* a message has come */
		bool is_flushing;
		__u64 lost; /* and reported */
		__u64 failed; /* and reported */
		__u64 failed_before; /* it joined, if it reads from the first message */
		int64_t next_failure_report, next_look;
		__u64 horizon; /* once the time-out has passed: the messages that had come by then */
	} source;
};

/* What receive_all() returns, in place of a status, when it is time for the name's new channel. */
#define NEXT_CHANNEL (-1)

static int64_t deadline_of(const struct request *request)
{
	return request->timeout_ms < 0 ? NEVER : now_ms() + request->timeout_ms;
}

/* All that a channel has is new to someone who waited for it. */
static struct karena_channel *await_channel(struct reader *reader)
{
	KARENA_OPTS(karena_channel_opts, opts);
	const struct request *request = reader->request;
	struct karena_channel *channel = karena_channel__open(request->names[0], NULL);
	int64_t deadline = deadline_of(request);

	if (channel || errno != ENOENT)
		return channel;
	complain("there is no channel \"%s\" yet: waiting for \"karena create\"",
		 request->names[0]);
	reader->source.waited = true;
	do {
		opts.wait_ms = ms_until(deadline, TICK_MS);
		channel = karena_channel__open(request->names[0], &opts);
	} while (!channel && errno == ENOENT && opts.wait_ms && !stop_signal);
	return channel;
}

static bool subscribe(struct reader *reader)
{
	KARENA_OPTS(karena_channel_info, info);
	struct karena_subscriber_opts how = reader->request->lanes;
	struct karena_channel *channel = await_channel(reader);

	if (!channel || karena_channel__info(channel, NULL, &info))
		return false;
	reader->source.handle = karena_channel__handle(channel);
	reader->source.name_leads_to = reader->source.handle;
	reader->source.form = info.geometry.config.flags;
	how.size = sizeof(how);
	how.flags |= KARENA_SUBSCRIBE_F_LOSSES;
	how.history = reader->request->history;
	/* Unlike history, this reports what has gone already. */
	if (reader->source.waited) {
		how.flags |= KARENA_SUBSCRIBE_F_RESUME;
		how.seq = info.geometry.config.first_seq;
		how.history = 0;
	}
	reader->source.room = info.geometry.config.max_size + (64 << 10);
	reader->source.subscriber = karena_subscriber__new(channel, &how);
	if (reader->source.subscriber && reader->source.waited)
		reader->source.failed_before = failed_before_joining(channel,
								     reader->source.subscriber);
	karena_channel__close(channel);
	return reader->source.subscriber;
}

/* The @next message, or a report in its place, says what was lost before it. */
static void print_loss(struct reader *reader, const struct karena_message *next)
{
	__u64 lost = next->lost, first = next->seq - lost, last = next->seq - 1;

	reader->source.lost += lost;
	reader->lost_since_print += lost;
	if (lost && (reader->source.form & KARENA_CHANNEL_F_LANES))
		complain(
			"lost %llu messages of lane %u, %llu to %llu: read faster, or create the channel with a larger --size",
			lost, next->lane, first, last);
	else if (lost)
		complain(
			"lost %llu messages, %llu to %llu: read faster, or create the channel with a larger --capacity",
			lost, first, last);
}

static struct karena_position position_of(const struct reader *reader)
{
	KARENA_OPTS(karena_position, position);

	karena_subscriber__position(reader->source.subscriber, &position);
	return position;
}

/* Unless it is the @last time, at most once a tick. */
static void print_failures(struct reader *reader, bool last)
{
	__u64 failed = position_of(reader).failed + reader->source.failed_before;

	if (failed == reader->source.failed ||
	    (!last && now_ms() < reader->source.next_failure_report))
		return;
	complain("%llu publishes failed, %llu in all: \"karena stats\" shows why",
		 failed - reader->source.failed, failed);
	reader->source.failed = failed;
	reader->source.next_failure_report = now_ms() + TICK_MS;
}

static void print_json(const struct reader *reader, const struct karena_type *type,
		       const struct karena_message *message)
{
	struct json_object *line = json_object_new_object();
	bool fits;

	json_add_field(line, message, seq);
	json_add_number(line, "lost", reader->lost_since_print);
	json_add_field(line, message, publisher);
	if (reader->source.form & KARENA_CHANNEL_F_LANES)
		json_add_field(line, message, lane);
	if (reader->source.form & KARENA_CHANNEL_F_TIME)
		json_add_field(line, message, time_ns);
	if (reader->request->lanes.flags & KARENA_SUBSCRIBE_F_MERGE)
		json_add_bool(line, "late", message->flags & KARENA_MESSAGE_F_LATE);
	json_add_field(line, message, len);
	json_add_bytes(line, "data", message->data, message->len);
	if (!type) {
		json_write_line(stdout, line);
		return;
	}
	json_write_open(stdout, line);
	fputs(",\"value\":", stdout);
	fits = fields_write_json(stdout, type, message->data, message->len);
	printf(",\"fits\":%s}\n", fits ? "true" : "false");
}

static void print_text(const struct reader *reader, const struct karena_type *type,
		       const struct karena_message *message)
{
	if (!type && !reader->terminal) {
		fwrite(message->data, 1, message->len, stdout);
	} else if (!type) {
		text_write(stdout, message->data, message->len, "");
	} else if (!fields_write_text(stdout, type, message->data, message->len)) {
		fputs(" (does not fit the type: \"", stdout);
		text_write(stdout, message->data, message->len, "\"");
		fputs("\")", stdout);
	}
	putchar('\n');
}

/* Print those that are wanted. False after a complaint. */
static bool print_messages(struct reader *reader, const struct karena_message *messages, int count)
{
	const struct request *request = reader->request;
	const struct karena_type *type;

	/* A creator sets the type before it publishes, but perhaps after we have joined. */
	if (!reader->source.started && !reader->source.selection.type &&
	    !selection_init(&reader->source.selection, &request->type, reader->source.subscriber,
			    true))
		return false;
	reader->source.started = true;
	type = request->type.raw ? NULL : reader->source.selection.type;

	for (const struct karena_message *message = messages; message < messages + count;
	     message++) {
		print_loss(reader, message);
		reader->seen++;
		if (!selection_wants(&reader->source.selection, message))
			continue;
		if (request->json)
			print_json(reader, type, message);
		else
			print_text(reader, type, message);
		reader->printed++;
		reader->lost_since_print = 0;
	}
	return true;
}

/* The time-out has passed. Have we looked at all that had come by then? */
static bool has_caught_up(struct reader *reader)
{
	struct karena_position position = position_of(reader);

	if (!reader->source.horizon)
		reader->source.horizon = position.received + position.lost + position.lag;
	return position.received + position.lost >= reader->source.horizon;
}

static int time_is_up(const struct reader *reader)
{
	if (reader->request->count == UINT64_MAX)
		return EXIT_SUCCESS;
	complain("the time-out passed after %llu of %llu messages", reader->printed,
		 (__u64)reader->request->count);
	return EXIT_NO;
}

/* Say so if the name no longer leads to the channel. Returns whether another has just got it. */
static bool has_successor(struct reader *reader)
{
	const struct request *request = reader->request;
	struct source *source = &reader->source;
	__u64 handle;

	if (now_ms() < source->next_look)
		return false;
	source->next_look = now_ms() + TICK_MS;
	handle = handle_named(karena_subscriber__fd(source->subscriber), KARENA_KIND_CHANNEL,
			      request->names[0]);
	if (handle == source->name_leads_to)
		return false;
	source->name_leads_to = handle;
	if (!handle)
		complain("channel \"%s\" has lost its name: %s", request->names[0],
			 request->follow ? "waiting for a new one" :
					   "only its present publishers reach this reader");
	else if (!request->follow)
		complain(
			"there is a new channel \"%s\", which this reader does not see: restart it, or give it --follow",
			request->names[0]);
	return handle;
}

/* At a signal, and before going on to a new channel, what is waiting is still printed. */
static bool goes_on(struct reader *reader)
{
	struct source *source = &reader->source;

	if (!output_flush())
		return false;
	reader->written = reader->printed;
	if ((stop_signal && !reader->is_stopping) ||
	    (!source->is_flushing && has_successor(reader) && reader->request->follow)) {
		reader->is_stopping = stop_signal;
		source->is_flushing = true;
		if (karena_subscriber__flush(source->subscriber))
			return false;
	}
	return reader->printed < reader->request->count;
}

static int receive_all(struct reader *reader)
{
	const struct request *request = reader->request;
	int64_t deadline = deadline_of(request);
	/* A message that has come may then be a while in being received. */
	bool holds = request->lanes.merge_delay_us;
	struct karena_message messages[BATCH];

	while (goes_on(reader)) {
		__u64 before = reader->printed, wanted = request->count - before;
		int wait = ms_until(deadline, TICK_MS);
		int count = karena_subscriber__receive_batch(
			reader->source.subscriber, reader->source.buffer, reader->source.room,
			messages, wanted < BATCH ? wanted : BATCH, wait ?: holds);

		if (count > 0) {
			if (!print_messages(reader, messages, count))
				return EXIT_FAILURE;
		} else if (count == -EOVERFLOW) {
			print_loss(reader, messages);
		} else if (count == -ENODATA) {
			return reader->is_stopping ? EXIT_SUCCESS : NEXT_CHANNEL;
		} else if (count != -EAGAIN && count != -EINTR) {
			complain("cannot receive: %s; \"karena diagnose\" may say why",
				 strerror(-count));
			return EXIT_FAILURE;
		}
		print_failures(reader, false);

		if (reader->printed > before) {
			deadline = deadline_of(request);
			reader->source.horizon = 0;
		} else if (!wait && !reader->source.is_flushing &&
			   ((count < 0 && !holds) || has_caught_up(reader))) {
			return time_is_up(reader);
		}
	}
	return EXIT_SUCCESS;
}

/* What has come to light since the last report, and what a signal has left unprinted. */
static void print_rest(struct reader *reader)
{
	struct karena_position position = position_of(reader);
	__u64 lost = position.lost - reader->source.lost;
	__u64 left = position.lag + reader->printed - reader->written;

	if (!(reader->source.form & KARENA_CHANNEL_F_LANES))
		print_loss(reader,
			   &(struct karena_message){ .seq = position.next_seq, .lost = lost });
	else if (lost)
		complain("lost %llu more messages", lost);
	print_failures(reader, true);
	if (stop_signal && !output_flush() && left)
		complain("up to %llu messages were left unprinted", left);
}

/* Before it ends for a signal or a time-out. */
static void look_for_unread_channel(struct reader *reader)
{
	struct source *source = &reader->source;

	source->next_look = 0;
	has_successor(reader);
	if (reader->request->follow && source->name_leads_to &&
	    source->name_leads_to != source->handle)
		complain("there is a new channel \"%s\", none of which was read",
			 reader->request->names[0]);
}

static int read_channel(struct reader *reader)
{
	struct source *source = &reader->source;
	int status;

	if (!subscribe(reader))
		return stop_signal ? EXIT_SUCCESS : failed();
	if (!selection_init(&source->selection, &reader->request->type, source->subscriber,
			    !source->waited))
		return EXIT_FAILURE;
	source->buffer = malloc(source->room);
	if (!source->buffer) {
		complain("out of memory");
		return EXIT_FAILURE;
	}
	notify_ready();
	status = receive_all(reader);
	print_rest(reader);
	if (status != NEXT_CHANNEL && reader->printed < reader->request->count)
		look_for_unread_channel(reader);
	free(source->buffer);
	selection_clear(&source->selection);
	karena_subscriber__free(source->subscriber);
	return status;
}

int do_sub(const struct request *request)
{
	struct reader reader = { .request = request, .terminal = isatty(STDOUT_FILENO) };
	int status;

	stop_on_signals();
	while ((status = read_channel(&reader)) == NEXT_CHANNEL) {
		complain(
			"going on with the new channel \"%s\", from its first message, and leaving the old",
			request->names[0]);
		reader.source = (struct source){ .waited = true };
	}
	if (reader.seen && !reader.printed)
		complain("--where matched none of the %llu messages that came", reader.seen);
	return status;
}
