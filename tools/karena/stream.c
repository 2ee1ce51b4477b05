// SPDX-License-Identifier: GPL-2.0
/* Lines to messages and back: pub and sub. */
#include <unistd.h>

#include "cli.h"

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
	__u64 received;
	__u64 lost; /* and reported */
};

static int64_t deadline_of(const struct request *request)
{
	return request->timeout_ms < 0 ? NEVER : now_ms() + request->timeout_ms;
}

/* All that a channel has is new to someone who waited for it. */
static struct karena_channel *await_channel(const struct request *request, __u64 *history)
{
	KARENA_OPTS(karena_channel_opts, opts);
	struct karena_channel *channel = karena_channel__open(request->names[0], NULL);
	int64_t deadline = deadline_of(request);

	if (channel || errno != ENOENT)
		return channel;
	complain("there is no channel \"%s\" yet: waiting for \"karena create\"",
		 request->names[0]);
	*history = UINT64_MAX;
	do {
		opts.wait_ms = ms_until(deadline, TICK_MS);
		channel = karena_channel__open(request->names[0], &opts);
	} while (!channel && errno == ENOENT && opts.wait_ms && !stop_signal);
	return channel;
}

static bool subscribe(struct reader *reader)
{
	KARENA_OPTS(karena_subscriber_opts, how, .history = reader->request->history);
	KARENA_OPTS(karena_channel_info, info);
	struct karena_channel *channel = await_channel(reader->request, &how.history);

	if (!channel || karena_channel__info(channel, NULL, &info))
		return false;
	/* Unlike history, this reports what has gone already. */
	if (how.history != reader->request->history) {
		how.flags = KARENA_SUBSCRIBE_F_RESUME;
		how.seq = info.geometry.config.first_seq;
		how.history = 0;
	}
	reader->room = info.geometry.config.max_size + (64 << 10);
	reader->subscriber = karena_subscriber__new(channel, &how);
	karena_channel__close(channel);
	return reader->subscriber;
}

static void print_loss(struct reader *reader, __u64 lost, __u64 next_seq)
{
	reader->lost += lost;
	if (lost)
		complain(
			"lost %llu messages, %llu to %llu: read faster, or create the channel with a larger --capacity",
			lost, next_seq - lost, next_seq - 1);
}

static void print_message(struct reader *reader, const struct karena_message *message)
{
	print_loss(reader, message->lost, message->seq);
	reader->received++;
	if (reader->request->json) {
		struct json_object *line = json_object_new_object();

		json_add_field(line, message, seq);
		json_add_field(line, message, lost);
		json_add_field(line, message, publisher);
		json_add_field(line, message, len);
		json_add_bytes(line, "data", message->data, message->len);
		json_write_line(stdout, line);
		return;
	}
	if (reader->terminal)
		text_write(stdout, message->data, message->len, "");
	else
		fwrite(message->data, 1, message->len, stdout);
	putchar('\n');
}

static int receive_all(struct reader *reader)
{
	const struct request *request = reader->request;
	int64_t deadline = deadline_of(request);
	struct karena_message messages[BATCH];

	while (reader->received < request->count && !stop_signal && output_flush()) {
		__u64 wanted = request->count - reader->received;
		int wait = ms_until(deadline, TICK_MS);
		int count = karena_subscriber__receive_batch(reader->subscriber, reader->buffer,
							     reader->room, messages,
							     wanted < BATCH ? wanted : BATCH, wait);

		for (int i = 0; i < count; i++)
			print_message(reader, &messages[i]);
		if (count > 0) {
			deadline = deadline_of(request);
		} else if (count != -EAGAIN && count != -EINTR) {
			complain("cannot receive: %s; \"karena diagnose\" may say why",
				 strerror(-count));
			return EXIT_FAILURE;
		} else if (!wait && request->count == UINT64_MAX) {
			break;
		} else if (!wait) {
			complain("the time-out passed after %llu of %llu messages",
				 reader->received, (__u64)request->count);
			return EXIT_NO;
		}
	}
	return EXIT_SUCCESS;
}

int do_sub(const struct request *request)
{
	KARENA_OPTS(karena_position, position);
	struct reader reader = { .request = request, .terminal = isatty(STDOUT_FILENO) };
	int status;

	stop_on_signals();
	if (!subscribe(&reader))
		return stop_signal ? EXIT_SUCCESS : failed();
	reader.buffer = malloc(reader.room);
	if (!reader.buffer) {
		complain("out of memory");
		return EXIT_FAILURE;
	}
	status = receive_all(&reader);
	/* A loss that no message has followed. */
	if (!karena_subscriber__position(reader.subscriber, &position))
		print_loss(&reader, position.lost - reader.lost, position.next_seq);
	return status;
}
