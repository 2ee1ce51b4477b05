// SPDX-License-Identifier: GPL-2.0
/* Lines to messages: pub. */
#include "cli.h"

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
