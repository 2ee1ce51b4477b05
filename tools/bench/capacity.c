// SPDX-License-Identifier: GPL-2.0
/*
 * Memory for each message that a reader can be behind without a loss, beside the kernel's ring
 * buffer. Of the messages, 99% have 64 bytes and 1% have 4 to 128 KiB, evenly spread.
 */
#include <bpf/bpf.h>

#include "capacity.skel.h"
#include "native.h"

#define SHORTEST_LARGE (4 << 10)
#define LONGEST (128 << 10)

struct store {
	struct karena_publisher *publisher;
	struct karena_subscriber *subscriber;
	struct karena_channel_geometry geometry;
	struct capacity_bpf *bpf;
	struct ring_buffer *reader;
	uint64_t sent;
	double bytes;
};

static uint32_t length_of(uint64_t n)
{
	return pick(2 * n, 100) ? 64 :
				  SHORTEST_LARGE + pick(2 * n + 1, LONGEST - SHORTEST_LARGE + 1);
}

/* Overflow it, and count the messages after the last gap. */
static double channel_round(void *arg)
{
	static char buffer[LONGEST];
	struct store *store = arg;
	struct karena_message message;
	uint64_t held = 0;

	for (uint32_t i = 0; i < 2 * store->geometry.config.capacity; i++)
		check(!karena_publisher__publish(store->publisher, buffer,
						 length_of(store->sent++)));
	while (!karena_subscriber__receive(store->subscriber, buffer, LONGEST, &message, 0)) {
		check(message.len == length_of(message.seq));
		held = message.lost ? 1 : held + 1;
	}
	return store->bytes / held;
}

static int ignore(void *unused, void *data, size_t len)
{
	return 0;
}

/* Fill it until it refuses one. */
static double ringbuf_round(void *arg)
{
	struct store *store = arg;
	uint64_t len, first = store->sent;
	struct bpf_test_run_opts run = { sizeof(run), .ctx_in = &len, .ctx_size_in = sizeof(len) };
	int held;

	do {
		len = length_of(store->sent++);
		check(!bpf_prog_test_run_opts(bpf_program__fd(store->bpf->progs.send_message),
					      &run));
	} while (!run.retval);
	held = ring_buffer__consume(store->reader);
	check(held == store->sent - first - 1);
	return (double)bpf_map__max_entries(store->bpf->maps.ring) / held;
}

static void compare_with_total(const char *name, uint64_t bytes, uint32_t flags)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE,
		    .config = { .max_size = LONGEST, .bytes = bytes, .flags = flags });
	KARENA_OPTS(karena_channel_info, info);
	struct karena_channel *channel;
	struct store ours = {}, peer = {};

	if (!wanted(name))
		return;
	libbpf_set_print(NULL);
	peer.bpf = capacity_bpf__open_and_load();
	if (!peer.bpf) {
		fprintf(stderr, "bench: cannot load a BPF program here (%m), so %s is left out\n",
			name);
		return;
	}
	check((peer.reader = ring_buffer__new(bpf_map__fd(peer.bpf->maps.ring), ignore, NULL,
					      NULL)));

	check((channel = karena_channel__open("bench", &opts)));
	check((ours.publisher = karena_publisher__new(channel, NULL)));
	check((ours.subscriber = karena_subscriber__new(channel, NULL)));
	check(!karena_channel__info(channel, NULL, &info));
	ours.geometry = info.geometry;
	ours.bytes = info.geometry.bytes;
	/* The module's buffers for long reservations are not in the region. */
	if (flags & KARENA_CHANNEL_F_LANES)
		ours.bytes += info.geometry.config.max_writers * LONGEST;

	compare(name, "bytes/message", ROUNDS, (struct side){ channel_round, &ours },
		(struct side){ ringbuf_round, &peer });
	ring_buffer__free(peer.reader);
	capacity_bpf__destroy(peer.bpf);
}

void bench_capacity(void)
{
	compare_with_total("native/channel-memory-16M", 16 << 20, 0);
	compare_with_total("native/channel-memory-default", 0, 0);
	compare_with_total("native/lanes-memory-16M", 16 << 20, KARENA_CHANNEL_F_LANES);
}
