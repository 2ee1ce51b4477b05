// SPDX-License-Identifier: GPL-2.0
/* Channels' counters, once or live: stats and watch. */
#include <poll.h>
#include <time.h>
#include <unistd.h>

#include "cli.h"

static const char *const drop_causes[KARENA_DROP_CAUSES] = { "too_large", "no_block", "nesting",
							     "contention", "damaged" };

/* Returns their losses. */
static __u64 add_subscribers(struct json_object *to, const struct karena_channel *channel)
{
	KARENA_OPTS(karena_subscriber_stats, s);
	struct json_object *rows = json_add_array(to, "subscribers");
	__u64 lost = 0;

	while (!karena_channel__next_subscriber(channel, &s)) {
		struct json_object *row = json_add_object(rows, NULL);

		json_add_field(row, &s, id);
		json_add_field(row, &s, pid);
		json_add_field(row, &s, received);
		/* What it has yet to find gone is lost all the same. */
		json_add_number(row, "lost", s.lost + s.overrun);
		json_add_number(row, "lag", s.lag - s.overrun);
		json_add_field(row, &s, views_held);
		json_add_bytes(row, "comm", s.comm, strnlen(s.comm, sizeof(s.comm)));
		lost += s.lost + s.overrun;
	}
	return lost;
}

static bool add_channel(struct json_object *channels, const char *name)
{
	KARENA_OPTS(karena_channel_stats, stats);
	struct karena_channel *channel = karena_channel__open(name, NULL);
	bool ok = channel && !karena_channel__stats(channel, &stats);
	struct json_object *to, *part;
	__u64 lost;

	if (ok) {
		to = json_add_object(channels, NULL);
		json_add_text(to, "name", name);
		json_add_number(to, "handle", karena_channel__handle(channel));
		json_add_field(to, &stats, published);
		json_add_field(to, &stats, next_seq);
		json_add_field(to, &stats, dropped);
		part = json_add_object(to, "drops");
		for (int cause = 0; cause < KARENA_DROP_CAUSES; cause++)
			json_add_number(part, drop_causes[cause], stats.drops[cause]);
		json_add_field(to, &stats, wakeups);
		json_add_field(to, &stats, repairs);
		json_add_field(to, &stats, blocks);
		json_add_field(to, &stats, blocks_free);
		json_add_field(to, &stats, publishers);
		lost = add_subscribers(to, channel);
		/* An older module keeps no total. */
		json_add_number(to, "lost_total", stats.lost ?: lost);
	}
	karena_channel__close(channel);
	return ok;
}

/* An array: of the channel @name, or of all that the caller may open. NULL on failure. */
static struct json_object *gather(const char *name)
{
	KARENA_OPTS(karena_object_info, info);
	struct json_object *channels = json_object_new_array();
	static unsigned int most_barred;
	unsigned int barred = 0;
	int err;

	if (name)
		return add_channel(channels, name) ? channels : NULL;
	while (!(err = karena_object__next(&info))) {
		if (info.kind != KARENA_KIND_CHANNEL || add_channel(channels, info.name))
			continue;
		barred += errno == EACCES;
		/* A channel of a later release's form must not hide the others. */
		if (errno == EPROTO)
			complain("\"%s\" is left out: %s", info.name, karena_last_error());
		else if (errno != ENOENT && errno != EACCES)
			return NULL;
	}
	if (barred > most_barred) {
		complain("%u channels are left out, as this user may not open them", barred);
		most_barred = barred;
	}
	return err == -ENOENT ? channels : NULL;
}

int do_stats(const struct request *request)
{
	struct json_object *channels = gather(request->names[0]);

	if (!channels)
		return failed();
	if (!request->prometheus)
		return report(request,
			      request->names[0] ? json_object_array_get_idx(channels, 0) : channels,
			      EXIT_SUCCESS);
	prometheus_write(channels);
	return EXIT_SUCCESS;
}

static __u64 number(struct json_object *object, const char *key)
{
	return json_object_get_uint64(json_object_object_get(object, key));
}

/* Add the messages a second since @earlier, and sums over the subscribers. */
static void summarize(struct json_object *channel, struct json_object *earlier, int64_t ms)
{
	struct json_object *subscribers = json_object_object_get(channel, "subscribers");
	size_t count = json_object_array_length(subscribers);
	__u64 rate = 0, lag = 0, lost = 0;

	for (size_t i = 0; earlier && i < json_object_array_length(earlier); i++) {
		struct json_object *old = json_object_array_get_idx(earlier, i);

		if (number(old, "handle") == number(channel, "handle"))
			rate = (number(channel, "published") - number(old, "published")) * 1000 /
			       (ms ?: 1);
	}
	for (size_t i = 0; i < count; i++) {
		struct json_object *subscriber = json_object_array_get_idx(subscribers, i);

		lag = number(subscriber, "lag") > lag ? number(subscriber, "lag") : lag;
		lost += number(subscriber, "lost");
	}
	json_add_number(channel, "rate", rate);
	json_add_number(channel, "readers", count);
	json_add_number(channel, "max_lag", lag);
	json_add_number(channel, "lost", lost);
}

static int busiest_first(const void *a, const void *b)
{
	struct json_object *const *x = a, *const *y = b;
	__u64 rate_x = number(*x, "rate"), rate_y = number(*y, "rate");

	if (rate_x != rate_y)
		return rate_x > rate_y ? -1 : 1;
	return number(*x, "handle") < number(*y, "handle") ? -1 : 1;
}

static void show(const struct request *request, struct json_object *channels)
{
	static const char *const columns[] = { "rate",	  "published", "dropped", "readers",
					       "max_lag", "lost",      "name",	  NULL };
	static const char *const readers[] = { "pid", "received", "lag", "lost", "comm", NULL };
	struct json_object *line;
	time_t now = time(NULL);
	char clock[16];

	if (request->json) {
		line = json_object_new_object();
		json_add_number(line, "time", now);
		json_object_object_add(line, "channels", json_object_get(channels));
		json_write_line(stdout, line);
		return;
	}
	strftime(clock, sizeof(clock), "%T", localtime(&now));
	printf("%skarena at %s; RATE is messages a second\n",
	       isatty(STDOUT_FILENO) ? "\033[H\033[J" : "", clock);
	report_table(channels, columns);
	putchar('\n');
	if (request->names[0])
		report_table(json_object_object_get(json_object_array_get_idx(channels, 0),
						    "subscribers"),
			     readers);
}

int do_watch(const struct request *request)
{
	struct json_object *earlier = NULL;
	int64_t then = 0;

	stop_on_signals();
	for (__u64 shown = 0; shown < request->count && output_flush(); shown++) {
		struct json_object *channels;
		int64_t now;

		while (shown && !stop_signal && ms_until(then + request->interval_ms, 1))
			poll(NULL, 0, ms_until(then + request->interval_ms, 1000));
		if (stop_signal)
			break;
		channels = gather(request->names[0]);
		if (!channels)
			return failed();
		now = now_ms();
		for (size_t i = 0; i < json_object_array_length(channels); i++)
			summarize(json_object_array_get_idx(channels, i), earlier, now - then);
		json_object_array_sort(channels, busiest_first);
		show(request, channels);
		json_object_put(earlier);
		earlier = channels;
		then = now;
	}
	return EXIT_SUCCESS;
}
