// SPDX-License-Identifier: GPL-2.0
/* Lines to messages and back: pub and sub. */
#include <unistd.h>

#include "cli.h"
#include "fields.h"

#define BATCH 256
/* How soon a quiet subscriber notices a signal, or that its output has no reader. */
#define TICK_MS 500

static __u32 max_size_of(const struct karena_channel *channel)
{
	KARENA_OPTS(karena_channel_info, info);

	karena_channel__info(channel, NULL, &info);
	return info.geometry.config.max_size;
}

static void explain_drop(const struct karena_channel *channel, __u64 line, size_t len, int err)
{
	if (err == -EMSGSIZE)
		complain(
			"line %llu is not published: it has %zu bytes, and the channel takes %u; create the channel with a larger --max-size",
			line, len, max_size_of(channel));
	else if (err == -EUCLEAN)
		complain(
			"line %llu is not published: the channel is damaged; run \"karena repair\"",
			line);
	else
		complain(
			"line %llu is not published: %s; \"karena stats\" shows who else uses the channel",
			line, strerror(-err));
}

int do_pub(const struct request *request)
{
	struct karena_channel *channel = karena_channel__open(request->names[0], NULL);
	struct karena_publisher *publisher = channel ? karena_publisher__new(channel, NULL) : NULL;
	__u64 lines = 0, dropped = 0;
	struct json_object *result;
	char *line = NULL;
	size_t room = 0;
	ssize_t len;

	if (!publisher)
		return failed();
	while ((len = getline(&line, &room, stdin)) > 0) {
		int err;

		lines++;
		len -= line[len - 1] == '\n';
		err = karena_publisher__publish(publisher, line, len);
		if (err)
			explain_drop(channel, lines, len, err);
		dropped += !!err;
	}
	if (!feof(stdin)) {
		complain("cannot read line %llu of standard input: %m", lines + 1);
		return EXIT_FAILURE;
	}
	if (request->json) {
		result = json_object_new_object();
		json_add_number(result, "published", lines - dropped);
		json_add_number(result, "dropped", dropped);
		json_write_line(stdout, result);
	}
	return dropped ? EXIT_FAILURE : EXIT_SUCCESS;
}

struct reader {
	const struct request *request;
	struct karena_subscriber *subscriber;
	void *buffer;
	size_t room;
	bool terminal;
	__u32 form; /* the channel's flags */
	struct selection selection;
	bool waited; /* for the channel to be created */
	bool flushing;
	bool started; /* a message has come */
	__u64 printed;
	__u64 lost; /* and reported */
	__u64 lost_since_print;
	__u64 failed; /* and reported */
	int64_t next_failure_report;
	__u64 horizon; /* once the time-out has passed: the messages that had come by then */
};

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
	reader->waited = true;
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
	reader->form = info.geometry.config.flags;
	how.size = sizeof(how);
	how.flags |= KARENA_SUBSCRIBE_F_LOSSES;
	how.history = reader->request->history;
	/* Unlike history, this reports what has gone already. */
	if (reader->waited) {
		how.flags |= KARENA_SUBSCRIBE_F_RESUME;
		how.seq = info.geometry.config.first_seq;
		how.history = 0;
	}
	reader->room = info.geometry.config.max_size + (64 << 10);
	reader->subscriber = karena_subscriber__new(channel, &how);
	karena_channel__close(channel);
	return reader->subscriber;
}

/* The @next message, or a report in its place, says what was lost before it. */
static void print_loss(struct reader *reader, const struct karena_message *next)
{
	__u64 lost = next->lost, first = next->seq - lost, last = next->seq - 1;

	reader->lost += lost;
	reader->lost_since_print += lost;
	if (lost && (reader->form & KARENA_CHANNEL_F_LANES))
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

	karena_subscriber__position(reader->subscriber, &position);
	return position;
}

/* Unless it is the @last time, at most once a tick. */
static void print_failures(struct reader *reader, bool last)
{
	__u64 failed = position_of(reader).failed;

	if (failed == reader->failed || (!last && now_ms() < reader->next_failure_report))
		return;
	complain("%llu publishes failed, %llu in all: \"karena stats\" shows why",
		 failed - reader->failed, failed);
	reader->failed = failed;
	reader->next_failure_report = now_ms() + TICK_MS;
}

static void print_json(const struct reader *reader, const struct karena_type *type,
		       const struct karena_message *message)
{
	struct json_object *line = json_object_new_object();
	bool fits;

	json_add_field(line, message, seq);
	json_add_number(line, "lost", reader->lost_since_print);
	json_add_field(line, message, publisher);
	if (reader->form & KARENA_CHANNEL_F_LANES)
		json_add_field(line, message, lane);
	if (reader->form & KARENA_CHANNEL_F_TIME)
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
	if (!reader->started && !reader->selection.type &&
	    !selection_init(&reader->selection, &request->type, reader->subscriber, true))
		return false;
	reader->started = true;
	type = request->type.raw ? NULL : reader->selection.type;

	for (const struct karena_message *message = messages; message < messages + count;
	     message++) {
		print_loss(reader, message);
		if (!selection_wants(&reader->selection, message))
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

	if (!reader->horizon)
		reader->horizon = position.received + position.lost + position.lag;
	return position.received + position.lost >= reader->horizon;
}

static int time_is_up(const struct reader *reader)
{
	if (reader->request->count == UINT64_MAX)
		return EXIT_SUCCESS;
	complain("the time-out passed after %llu of %llu messages", reader->printed,
		 (__u64)reader->request->count);
	return EXIT_NO;
}

/* After a signal, only a merge goes on, to print the messages that it is holding back. */
static bool goes_on(struct reader *reader)
{
	if (stop_signal && !reader->flushing && reader->request->lanes.merge_delay_us)
		reader->flushing = !karena_subscriber__flush(reader->subscriber);
	return !stop_signal || reader->flushing;
}

static int receive_all(struct reader *reader)
{
	const struct request *request = reader->request;
	int64_t deadline = deadline_of(request);
	/* A message that has come may then be a while in being received. */
	bool holds = request->lanes.merge_delay_us;
	struct karena_message messages[BATCH];

	while (reader->printed < request->count && goes_on(reader) && output_flush()) {
		__u64 before = reader->printed, wanted = request->count - before;
		int wait = ms_until(deadline, TICK_MS);
		int count = karena_subscriber__receive_batch(reader->subscriber, reader->buffer,
							     reader->room, messages,
							     wanted < BATCH ? wanted : BATCH,
							     wait ?: holds);

		if (count > 0) {
			if (!print_messages(reader, messages, count))
				return EXIT_FAILURE;
		} else if (count == -EOVERFLOW) {
			print_loss(reader, messages);
		} else if (count == -ENODATA) {
			break;
		} else if (count != -EAGAIN && count != -EINTR) {
			complain("cannot receive: %s; \"karena diagnose\" may say why",
				 strerror(-count));
			return EXIT_FAILURE;
		}
		print_failures(reader, false);

		if (reader->printed > before) {
			deadline = deadline_of(request);
			reader->horizon = 0;
		} else if (!wait && ((count < 0 && !holds) || has_caught_up(reader))) {
			return time_is_up(reader);
		}
	}
	return EXIT_SUCCESS;
}

int do_sub(const struct request *request)
{
	struct reader reader = { .request = request, .terminal = isatty(STDOUT_FILENO) };
	struct karena_position position;
	int status;

	stop_on_signals();
	if (!subscribe(&reader))
		return stop_signal ? EXIT_SUCCESS : failed();
	if (!selection_init(&reader.selection, &request->type, reader.subscriber, !reader.waited))
		return EXIT_FAILURE;
	reader.buffer = malloc(reader.room);
	if (!reader.buffer) {
		complain("out of memory");
		return EXIT_FAILURE;
	}
	status = receive_all(&reader);

	/* What has come to light since the last report. */
	position = position_of(&reader);
	if (!(reader.form & KARENA_CHANNEL_F_LANES))
		print_loss(&reader,
			   &(struct karena_message){ .seq = position.next_seq,
						     .lost = position.lost - reader.lost });
	else if (position.lost != reader.lost)
		complain("lost %llu more messages", position.lost - reader.lost);
	print_failures(&reader, true);
	return status;
}
