// SPDX-License-Identifier: GPL-2.0
/* karena-filemon: its options, and the reading that a monitor and a follower both do. */
#include <errno.h>
#include <poll.h>
#include <stdlib.h>

#include "filemon.h"
#include "tools/common/args.h"
#include "tools/common/stop.h"
#include "tools/common/text.h"

#define BATCH 256
/* How soon it notices a signal, a full store, or that its monitor has gone. */
#define TICK_MS 250

static const char usage[] =
	"Usage: karena-filemon [OPTION]...\n"
	"Print each file that is created, opened, unlinked or executed.\n"
	"\n"
	"  --json               one JSON object a line\n"
	"  --duration SECONDS   stop after this long, not at Ctrl-C\n"
	"  --follow             read a running monitor; this needs no capability\n"
	"  --name NAME          of the monitor (default: filemon)\n"
	"\n"
	"For the monitor itself:\n"
	"  --group GROUP        let this group follow\n"
	"  --mode OCTAL         who may follow (default: 400, or 440 with --group)\n"
	"  --first-sightings    also print a line when a path is seen for the first time\n"
	"  --store-size BYTES   memory for the paths seen so far (default: 16M)\n"
	"\n"
	"Exit status: 0; 1 if it could not run; 2 for a bad command line.\n";

struct reader {
	struct settings settings;
	struct counts counts;
	struct monitor *monitor; /* NULL in a follower */
	struct karena_channel *channels[CHANNELS];
	struct karena_subscriber *subscribers[CHANNELS];
};

static void read_options(struct settings *s, int argc, char **argv)
{
	static const struct option options[] = {
		{ "json", no_argument, NULL, 'j' },
		{ "duration", required_argument, NULL, 'd' },
		{ "follow", no_argument, NULL, 'f' },
		{ "name", required_argument, NULL, 'n' },
		{ "group", required_argument, NULL, 'G' },
		{ "mode", required_argument, NULL, 'M' },
		{ "first-sightings", no_argument, NULL, 'F' },
		{ "store-size", required_argument, NULL, 'S' },
		{ "help", no_argument, NULL, 'h' },
		{ "version", no_argument, NULL, 'v' },
		{},
	};
	bool for_monitor = false, has_mode = false;
	int option;

	*s = (struct settings){ .name = "filemon", .store_bytes = 16 << 20, .duration_ms = -1 };
	while ((option = next_option(argc, argv, options)) >= 0) {
		for_monitor |= !!strchr("GMFS", option);
		s->json |= option == 'j';
		s->follow |= option == 'f';
		s->sightings |= option == 'F';
		s->has_group |= option == 'G';
		has_mode |= option == 'M';
		if (option == 'd')
			s->duration_ms = arg_seconds("--duration", optarg);
		else if (option == 'n')
			s->name = optarg;
		else if (option == 'G')
			s->group = arg_group("--group", optarg);
		else if (option == 'M')
			s->mode = arg_mode("--mode", optarg);
		else if (option == 'S')
			s->store_bytes = arg_size("--store-size", optarg, 64 << 10, 1 << 30);
		if (option == 'h' || option == 'v') {
			fputs(option == 'h' ? usage : "karena-filemon " KARENA_VERSION "\n",
			      stdout);
			exit(output_status(EXIT_SUCCESS));
		}
	}
	if (!has_mode)
		s->mode = s->has_group ? 0440 : 0400;
	if (optind < argc)
		complain("unexpected argument \"%s\"; see --help", argv[optind]);
	else if (s->follow && for_monitor)
		complain(
			"--follow takes only --name, --json and --duration; give the rest to the monitor");
	else
		return;
	exit(EXIT_USAGE);
}

static bool subscribe(struct reader *reader)
{
	KARENA_OPTS(karena_channel_opts, where, .prefix = reader->settings.name);
	/* One wake-up for many events, where there are many. */
	KARENA_OPTS(karena_subscriber_opts, how, .batch = BATCH, .max_delay_us = 20000);

	for (int i = 0; i < CHANNELS; i++) {
		if (!reader->monitor)
			reader->channels[i] = karena_channel__open(channel_names[i], &where);
		if (reader->channels[i])
			reader->subscribers[i] = karena_subscriber__new(reader->channels[i], &how);
		if (reader->subscribers[i])
			continue;
		if (errno == ENOENT)
			complain(
				"no monitor named \"%s\" is running: start karena-filemon as root first",
				where.prefix);
		else if (errno == EACCES && !strstr(karena_last_error(), KARENA_DEVICE))
			complain(
				"this user may not follow \"%s\": start the monitor with --group or --mode",
				where.prefix);
		else
			complain("%s", karena_last_error());
		return false;
	}
	return true;
}

/* Print one batch. Returns its size, or a negative errno. */
static int read_channel(struct reader *reader, int channel)
{
	static __u64 buffer[8192];
	struct karena_message messages[BATCH];
	int count = karena_subscriber__receive_batch(reader->subscribers[channel], buffer,
						     sizeof(buffer), messages, BATCH, 0);

	for (int i = 0; i < count; i++) {
		const struct filemon_event *event = messages[i].data;

		if (messages[i].len < sizeof(*event) || event->path_offset < sizeof(*event) ||
		    event->path_offset > messages[i].len || event->op >= FILEMON_OPS)
			return -EBADMSG;
		if (messages[i].lost)
			print_loss(&reader->settings, channel, messages[i].lost);
		reader->counts.events[event->op]++;
		print_event(&reader->settings, event, messages[i].data + event->path_offset,
			    messages[i].len - event->path_offset);
	}
	return count == -EAGAIN ? 0 : count;
}

/* A turn at each source. Returns how many events it printed, or -1. */
static int read_all(struct reader *reader)
{
	int total = 0;

	for (int i = 0; i < CHANNELS; i++) {
		int count = read_channel(reader, i);

		if (count < 0) {
			complain("cannot read %s/%s: %s", reader->settings.name, channel_names[i],
				 strerror(-count));
			return -1;
		}
		total += count;
	}
	return reader->monitor && !monitor_tend(reader->monitor, &reader->counts) ? -1 : total;
}

/* A monitor reads its own channels. This opens no file, which would be an event to print. */
static bool monitor_is_running(const struct reader *reader)
{
	KARENA_OPTS(karena_subscriber_stats, subscriber);
	KARENA_OPTS(karena_object_info, channel);

	karena_channel__info(reader->channels[FILES], &channel, NULL);
	while (!karena_channel__next_subscriber(reader->channels[FILES], &subscriber))
		if (subscriber.pid == channel.pid)
			return true;
	return false;
}

static bool run(struct reader *reader)
{
	int64_t end = reader->settings.duration_ms < 0 ? NEVER :
							 now_ms() + reader->settings.duration_ms;
	struct pollfd sources[] = {
		{ karena_subscriber__fd(reader->subscribers[EXECS]), POLLIN },
		{ karena_subscriber__fd(reader->subscribers[FILES]), POLLIN },
		{ reader->monitor ? monitor_fd(reader->monitor) : -1, POLLIN },
	};

	while (!stop_signal && ms_until(end, 1) && output_flush()) {
		int count = read_all(reader);

		if (count < 0)
			return false;
		if (!count && output_flush() && !poll(sources, 3, ms_until(end, TICK_MS)) &&
		    !reader->monitor && !monitor_is_running(reader))
			break;
	}
	return true;
}

/* Print what has been published until now; a follower's monitor may be adding more. */
static bool drain(struct reader *reader)
{
	KARENA_OPTS(karena_position, position);
	__s64 left = 0;
	int count;

	for (int i = 0; i < CHANNELS; i++)
		if (!karena_subscriber__position(reader->subscribers[i], &position))
			left += position.lag;
	do {
		count = output_flush() ? read_all(reader) : 0;
		left -= count;
	} while (count > 0 && left > 0);
	return count >= 0;
}

static __u64 dropped(const struct reader *reader)
{
	KARENA_OPTS(karena_channel_stats, stats);
	__u64 sum = 0;

	for (int i = 0; i < CHANNELS; i++)
		if (!karena_channel__stats(reader->channels[i], &stats))
			sum += stats.dropped;
	return sum;
}

static bool watch(struct reader *reader)
{
	KARENA_OPTS(karena_position, position);
	__u64 dropped_before = dropped(reader);
	bool ok;

	fputs("ready\n", stderr);
	ok = run(reader);
	if (reader->monitor)
		monitor_detach(reader->monitor);
	ok = ok && drain(reader);

	for (int i = 0; i < CHANNELS; i++)
		if (!karena_subscriber__position(reader->subscribers[i], &position))
			reader->counts.lost[i] = position.lost;
	reader->counts.dropped = dropped(reader) - dropped_before;
	if (reader->monitor)
		monitor_count(reader->monitor, &reader->counts);
	output_flush();
	print_counts(&reader->settings, &reader->counts);
	return ok;
}

int main(int argc, char **argv)
{
	static struct reader reader;
	bool ok;

	read_options(&reader.settings, argc, argv);
	stop_on_signals();
	if (!reader.settings.follow) {
		reader.monitor = monitor_open(&reader.settings, reader.channels);
		if (!reader.monitor)
			return EXIT_FAILURE;
	}
	ok = subscribe(&reader) && (!reader.monitor || monitor_attach(reader.monitor)) &&
	     watch(&reader);
	if (reader.monitor)
		monitor_close(reader.monitor);
	return output_status(ok ? EXIT_SUCCESS : EXIT_FAILURE);
}
