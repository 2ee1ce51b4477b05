// SPDX-License-Identifier: GPL-2.0
/* Print the files that are created, until none has been for two seconds. Run it as root. */
#include <ctype.h>
#include <karena.h>
#include <stdio.h>

#include "minimal.skel.h"

struct event {
	__u32 pid;
	char name[256];
};

static void need(bool success, const char *otherwise)
{
	if (!success) {
		fprintf(stderr, "%s\n", otherwise ?: karena_last_error());
		exit(1);
	}
}

int main(void)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE,
		    .config = { .flags = KARENA_CHANNEL_F_LANES });
	char own[] = "/tmp/karena-minimal-XXXXXX";
	struct karena_subscriber *reader;
	struct karena_channel *channel;
	struct karena_message message;
	struct minimal_bpf *bpf;
	struct event event;

	need(!karena_machine__require(KARENA_NEED_LSM), NULL);
	need((channel = karena_channel__open("minimal", &opts)), NULL);
	need((reader = karena_subscriber__new(channel, NULL)), NULL);
	need((bpf = minimal_bpf__open_and_load()), "cannot load the BPF program");
	/* So that "karena sub minimal" prints fields. */
	need(!karena_channel__set_type(channel, bpf->obj, "event"), NULL);
	bpf->bss->channel = karena_channel__handle(channel);
	need(!minimal_bpf__attach(bpf), "cannot attach the BPF program");

	/* Something to see on a quiet machine. */
	if (mkstemp(own) >= 0)
		remove(own);

	while (!karena_subscriber__receive(reader, &event, sizeof(event), &message, 2000)) {
		/* A name can hold a terminal's control codes. */
		for (char *c = event.name; *c; c++)
			*c = isprint((unsigned char)*c) ? *c : '?';
		printf("pid %u created %s (%llu lost before)\n", event.pid, event.name,
		       message.lost);
	}
	return 0;
}
