// SPDX-License-Identifier: GPL-2.0
/*
 * Both forms of channel beside the kernel's ring buffer, in time, with 64-byte messages.
 *
 * A thread publishes on ours; a BPF program, test-run on the host, on the ring buffer. Both
 * run the loop of sending.h. To show that they are timed alike, both also run it on one plain
 * ring. Nobody sleeps, and every message is checked.
 */
#include <bpf/bpf.h>
#include <stdlib.h>
#include <time.h>

#include "native.h"
#include "sending.h"
/* After sending.h, for its types. */
#include "ringbuf.skel.h"

#define PERIOD_NS 3000
#define PACED 2000
#define STREAMED 100000
/* From each of two senders, with no reader: every side has room for both. */
#define BURST 60000
/* Many short rounds, since the distance between two cores may change at any moment. */
#define TURNS 31
#define BATCH 64
/* Far less than it takes to send IN_FLIGHT messages and read them. */
#define REST_NS 20000

/* A way for messages to go. */
struct route {
	void (*send)(struct route *route, unsigned int sender);
	/* Pass what has come to arrive(). */
	void (*poll)(struct route *route);
	struct bpf_program *programs[2];
	struct ring_buffer *rings;
	struct karena_publisher *publishers[2];
	struct karena_subscriber *subscribers[2];
	__u64 sent; /* before this round */

	_Alignas(APART) __u64 received;
	__u64 sum;
};

static struct stage *stage;
static struct ringbuf_bpf *bpf;

static __always_inline void arrive(struct route *route, const __u64 *words, size_t len)
{
	check(len == 8 * MESSAGE_WORDS && words[0] == words[MESSAGE_WORDS - 1]);
	route->sum += words[0];
	if (!(++route->received % (IN_FLIGHT / 8)))
		__atomic_store_n(&stage->taken, route->received, __ATOMIC_RELEASE);
}

static __always_inline __u64 clock_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

static __always_inline void send_from_thread(unsigned int sender, void (*send)(void *, __u64),
					     void *to)
{
	while (!job_step(&stage->jobs[sender], &stage->taken, clock_ns, send, to))
		continue;
}

static __always_inline void to_channel(void *publisher, __u64 number)
{
	__u64 words[MESSAGE_WORDS];

	fill_message(words, number);
	check(!karena_publisher__publish(publisher, words, sizeof(words)));
}

static void channel_send(struct route *route, unsigned int sender)
{
	send_from_thread(sender, to_channel, route->publishers[sender]);
}

/* As if the hook went on to take a lock, which waits for the stores before it. */
static __always_inline void to_channel_fenced(void *publisher, __u64 number)
{
	to_channel(publisher, number);
	__atomic_thread_fence(__ATOMIC_SEQ_CST);
}

static void fenced_send(struct route *route, unsigned int sender)
{
	send_from_thread(sender, to_channel_fenced, route->publishers[sender]);
}

static void channel_poll(struct route *route)
{
	struct karena_message messages[BATCH];
	__u64 buffer[BATCH * MESSAGE_WORDS];

	for (int s = 0; s < 2 && route->subscribers[s]; s++) {
		int count = karena_subscriber__receive_batch(route->subscribers[s], buffer,
							     sizeof(buffer), messages, BATCH, 0);

		for (int i = 0; i < count; i++) {
			check(!messages[i].lost);
			arrive(route, messages[i].data, messages[i].len);
		}
	}
}

/* Both libbpf and libkarena call this. */
static int arrive_by_callback(void *route, void *data, size_t len)
{
	arrive(route, data, len);
	return 0;
}

static void channel_consume(struct route *route)
{
	check(karena_subscriber__consume(route->subscribers[0]) >= 0);
}

static __always_inline void to_plain(void *ring, __u64 number)
{
	plain_send(ring, number);
}

static void plain_thread_send(struct route *route, unsigned int sender)
{
	send_from_thread(sender, to_plain, &stage->plain);
}

static void plain_poll(struct route *route)
{
	const struct plain_ring *ring = &stage->plain;

	for (__u64 head = __atomic_load_n(&ring->head, __ATOMIC_ACQUIRE); route->received < head;)
		arrive(route, ring->slots[route->received % PLAIN_SLOTS].words,
		       ring->slots[route->received % PLAIN_SLOTS].len);
}

static void program_send(struct route *route, unsigned int sender)
{
	__u64 arg = sender;
	struct bpf_test_run_opts run = { sizeof(run), .ctx_in = &arg, .ctx_size_in = sizeof(arg) };

	while (stage->jobs[sender].next != stage->jobs[sender].end)
		check(!bpf_prog_test_run_opts(bpf_program__fd(route->programs[sender]), &run) &&
		      !run.retval);
}

static void ringbuf_poll(struct route *route)
{
	check(ring_buffer__consume(route->rings) >= 0);
}

/* Give each of @senders the next @count numbers. */
static void assign(struct route *route, int senders, __u64 count, __u64 period_ns)
{
	for (int i = 0; i < senders; i++)
		stage->jobs[i] = (struct job){
			.next = route->sent + i * count,
			.end = route->sent + (i + 1) * count,
			.allowed = senders > 1 ? -1ULL : 0,
			.period_ns = period_ns,
		};
	stage->taken = route->sent;
	stage->plain.head = route->sent;
	route->sent += senders * count;
}

static void read_all(struct route *route)
{
	while (route->received < route->sent)
		route->poll(route);
	check(route->sum == route->sent * (route->sent - 1) / 2);
}

static void send_or_read(void *arg, unsigned int index)
{
	struct route *route = arg;

	if (index)
		read_all(route);
	else
		route->send(route, 0);
}

/* A reader at the sender's heels takes each cache line from it. This one rests at the end. */
static void send_or_read_and_rest(void *arg, unsigned int index)
{
	struct route *route = arg;

	if (!index) {
		route->send(route, 0);
		return;
	}
	while (route->received < route->sent) {
		__u64 before = route->received, until;

		route->poll(route);
		if (route->received - before == BATCH)
			continue;
		until = clock_ns() + REST_NS;
		while (clock_ns() < until)
			continue;
	}
	read_all(route);
}

static void just_send(void *arg, unsigned int index)
{
	struct route *route = arg;

	route->send(route, index);
}

static double paced(void *route)
{
	assign(route, 1, PACED, PERIOD_NS);
	in_parallel(2, send_or_read, route);
	return (double)stage->jobs[0].spent_ns / PACED;
}

static double stream(void *route)
{
	assign(route, 1, STREAMED, 0);
	return in_parallel(2, send_or_read, route) / STREAMED;
}

static double rested(void *route)
{
	assign(route, 1, STREAMED, 0);
	return in_parallel(2, send_or_read_and_rest, route) / STREAMED;
}

/* The reader's cost alone. */
static double backlog(void *route)
{
	double start;

	assign(route, 1, IN_FLIGHT, 0);
	just_send(route, 0);
	start = now_ns();
	read_all(route);
	return (now_ns() - start) / IN_FLIGHT;
}

static double two_publishers(void *route)
{
	double spent;

	assign(route, 2, BURST, 0);
	spent = in_parallel(2, just_send, route);
	read_all(route);
	return spent / BURST;
}

/* What a message costs in all, on the two senders' CPUs and then on the reader's. */
static double together(void *route)
{
	double sending, start;

	assign(route, 2, BURST, 0);
	sending = 2 * in_parallel(2, just_send, route);
	start = now_ns();
	read_all(route);
	return (sending + now_ns() - start) / (2 * BURST);
}

/* Two publishers, on one channel or on one each, with as much memory in all. */
static void route_through(struct route *route, __u32 flags, int channels)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE,
		    .config = { .flags = flags, .max_size = 4096, .capacity = 2 * BURST });
	KARENA_OPTS(karena_subscriber_opts, how, .sample_cb = arrive_by_callback, .ctx = route);
	struct karena_channel *channel = NULL;

	if (flags & KARENA_CHANNEL_F_LANES)
		opts.config.bytes = RING_BYTES / channels;
	else
		opts.config.budget = RING_BYTES * 3 / 4;
	for (int i = 0; i < 2; i++) {
		if (i < channels) {
			check((channel = karena_channel__open("bench", &opts)));
			check((route->subscribers[i] = karena_subscriber__new(channel, &how)));
		}
		check((route->publishers[i] = karena_publisher__new(channel, NULL)));
	}
}

static struct route lanes = { channel_send, channel_poll };
static struct route lanes_called = { channel_send, channel_consume };
static struct route lanes_apart = { channel_send, channel_poll };
static struct route lanes_of_256 = { channel_send, channel_poll };
static struct route lanes_timed = { channel_send, channel_poll };
static struct route lanes_fenced = { fenced_send, channel_poll };
static struct route ordered = { channel_send, channel_poll };
static struct route plain = { plain_thread_send, plain_poll };
static struct route plain_program = { program_send, plain_poll };
static struct route ringbuf = { program_send, ringbuf_poll };
static struct route own_rings = { program_send, ringbuf_poll };

static const struct race {
	const char *name;
	double (*round)(void *route);
	struct route *ours, *peer;
} races[] = {
	{ "native/harness-check", paced, &plain, &plain_program },
	{ "native/lanes-paced", paced, &lanes, &ringbuf },
	{ "native/lanes-paced-with-time", paced, &lanes_timed, &ringbuf },
	{ "native/lanes-paced-then-fence", paced, &lanes_fenced, &ringbuf },
	{ "native/lanes-stream", stream, &lanes, &ringbuf },
	{ "native/lanes-stream-rested", rested, &lanes, &ringbuf },
	{ "native/lanes-stream-callback", stream, &lanes_called, &ringbuf },
	{ "native/lanes-read-backlog", backlog, &lanes, &ringbuf },
	{ "native/lanes-read-callback", backlog, &lanes_called, &ringbuf },
	{ "native/lanes-together", together, &lanes_called, &own_rings },
	{ "native/lanes-two-publishers", two_publishers, &lanes, &lanes_apart },
	{ "native/lanes-two-of-256-cpus", two_publishers, &lanes_of_256, &lanes_apart },
	{ "native/lanes-two-vs-ringbuf", two_publishers, &lanes, &ringbuf },
	{ "native/lanes-two-vs-own-rings", two_publishers, &lanes, &own_rings },
	{ "native/ordered-read-backlog", backlog, &ordered, &ringbuf },
	{ "native/ordered-paced", paced, &ordered, &plain },
	{ "native/ordered-paced-vs-ringbuf", paced, &ordered, &ringbuf },
	{ "native/ordered-stream", stream, &ordered, &ringbuf },
	{ "native/ordered-stream-rested", rested, &ordered, &ringbuf },
	{ "native/ordered-two-publishers", two_publishers, &ordered, &ringbuf },
};

static void read_ring(struct route *route, const struct bpf_map *ring)
{
	int fd = bpf_map__fd(ring);

	if (route->rings)
		check(!ring_buffer__add(route->rings, fd, arrive_by_callback, route));
	else
		check((route->rings = ring_buffer__new(fd, arrive_by_callback, route, NULL)));
}

static void set_up(void)
{
	static struct stage own_stage;

	route_through(&lanes, KARENA_CHANNEL_F_LANES, 1);
	route_through(&lanes_called, KARENA_CHANNEL_F_LANES, 1);
	route_through(&lanes_apart, KARENA_CHANNEL_F_LANES, 2);
	route_through(&lanes_timed, KARENA_CHANNEL_F_LANES | KARENA_CHANNEL_F_TIME, 1);
	route_through(&lanes_fenced, KARENA_CHANNEL_F_LANES, 1);
	route_through(&ordered, 0, 1);
	lay_out_channels_for(256);
	route_through(&lanes_of_256, KARENA_CHANNEL_F_LANES, 1);
	lay_out_channels_for(0);

	libbpf_set_print(NULL);
	bpf = ringbuf_bpf__open_and_load();
	if (!bpf) {
		fprintf(stderr,
			"bench: cannot load a BPF program here (%m), so the cases beside the ring buffer are left out; they need root and Linux 5.17\n");
		stage = &own_stage;
		return;
	}
	stage = &bpf->bss->stage;
	ringbuf.programs[0] = bpf->progs.send_ringbuf;
	ringbuf.programs[1] = bpf->progs.send_ringbuf;
	own_rings.programs[0] = bpf->progs.send_own_ring0;
	own_rings.programs[1] = bpf->progs.send_own_ring1;
	plain_program.programs[0] = bpf->progs.send_plain;
	read_ring(&ringbuf, bpf->maps.ring);
	read_ring(&own_rings, bpf->maps.own_ring0);
	read_ring(&own_rings, bpf->maps.own_ring1);
}

/* Until each side has gone round its memory. */
static void warm_up(struct route *route)
{
	while (route->sent < 2 * RING_BYTES / (8 * MESSAGE_WORDS))
		stream(route);
}

void bench_timed(void)
{
	for (const struct race *race = races; race < races + sizeof(races) / sizeof(*races);
	     race++) {
		if (!wanted(race->name))
			continue;
		if (!stage)
			set_up();
		if (!bpf && race->peer->send == program_send)
			continue;
		warm_up(race->ours);
		warm_up(race->peer);
		compare(race->name, "ns", TURNS, (struct side){ race->round, race->ours },
			(struct side){ race->round, race->peer });
	}
	ring_buffer__free(ringbuf.rings);
	ring_buffer__free(own_rings.rings);
	ringbuf_bpf__destroy(bpf);
}
