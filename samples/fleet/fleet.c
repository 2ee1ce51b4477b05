// SPDX-License-Identifier: GPL-2.0
/* Print new processes, until there has been none for two seconds. Run it as root. */
#include <err.h>
#include <karena.h>
#include <karena/type.h>
#include <stdio.h>
#include <unistd.h>

#include "fleet.skel.h"

#define QUIET_MS 2000

struct event {
	__u32 pid;
	__u32 parent;
};

static int print(void *source, void *data, size_t len)
{
	const struct event *event = (const struct event *)data;

	printf("%s: %u started %u\n", (const char *)source, event->parent, event->pid);
	return 0;
}

static void read_channel(struct karena_subscriber *reader)
{
	struct karena_message message;
	struct event event;

	while (!karena_subscriber__receive(reader, &event, sizeof(event), &message, QUIET_MS))
		print((void *)"channel", &event, message.len);
}

static void read_ring(int map)
{
	struct ring_buffer *reader = ring_buffer__new(map, print, (void *)"ring buffer", NULL);

	if (!reader)
		err(1, "cannot read the ring buffer");
	while (ring_buffer__poll(reader, QUIET_MS) > 0)
		;
}

int main(void)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE);
	struct karena_subscriber *reader = NULL;
	struct karena_channel *channel = NULL;
	struct fleet_bpf *bpf = fleet_bpf__open();

	if (!bpf)
		err(1, "cannot open the BPF object");
	if (!karena_machine__require(0))
		channel = karena_channel__open("fleet", &opts);
	if (channel && !karena_channel__set_type(channel, bpf->obj, "event"))
		reader = karena_subscriber__new(channel, NULL);

	if (reader) {
		bpf->bss->channel = karena_channel__handle(channel);
		/* Nothing will use the ring buffer. */
		bpf_map__set_max_entries(bpf->maps.ring, getpagesize());
	} else {
		warnx("using the ring buffer: %s", karena_last_error());
	}
	if (fleet_bpf__load(bpf) || fleet_bpf__attach(bpf))
		err(1, "cannot load and attach the BPF program");

	/* Something to see on a quiet machine. */
	if (system("true"))
		warnx("cannot run a shell");
	if (reader)
		read_channel(reader);
	else
		read_ring(bpf_map__fd(bpf->maps.ring));
	return 0;
}
