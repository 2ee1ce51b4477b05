// SPDX-License-Identifier: GPL-2.0
/*
 * Messages between two processes, through a channel and through iceoryx. Both poll,
 * write each message in place, and are held to the same number in flight, so neither loses any.
 */
#include <iceoryx_binding_c/log.h>
#include <iceoryx_binding_c/publisher.h>
#include <iceoryx_binding_c/runtime.h>
#include <iceoryx_binding_c/subscriber.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "native.h"

#define LARGEST (1 << 20)
/* The longest queue that iceoryx allows. */
#define WINDOW 256
#define TRIPS 100000

struct transport {
	/* In each process: send in direction @me, and receive in the other. */
	void (*open)(int me);
	void *(*reserve)(size_t size);
	void (*commit)(void *data, size_t size);
	/* The next message, or NULL. It lasts until the next call. */
	const void *(*receive)(size_t size);
	void (*close)(void);
};

struct run {
	const struct transport *transport;
	size_t size;
	uint64_t count;
	uint64_t window; /* 0 for round trips */
	double quantile;
};

static struct {
	_Alignas(128) uint64_t taken;
	_Alignas(128) int ready;
	double result;
} *shared;

static struct karena_channel *channels[2];
static struct karena_publisher *publisher;
static struct karena_subscriber *subscriber;

static void ours_open(int me)
{
	check((publisher = karena_publisher__new(channels[me], NULL)));
	check((subscriber = karena_subscriber__new(channels[!me], NULL)));
}

static void *ours_reserve(size_t size)
{
	return karena_publisher__reserve(publisher, size);
}

static void ours_commit(void *data, size_t size)
{
	check(!karena_publisher__commit(publisher, size));
}

static const void *ours_receive(size_t size)
{
	static uint64_t buffer[LARGEST / 8];
	struct karena_message message;

	return karena_subscriber__receive(subscriber, buffer, size, &message, 0) ? NULL : buffer;
}

static void ours_close(void)
{
	karena_publisher__free(publisher);
	karena_subscriber__free(subscriber);
}

static iox_pub_t iox_publisher;
static iox_sub_t iox_subscriber;

static void iox_open(int me)
{
	static const char *const directions[] = { "there", "back" };
	static iox_pub_storage_t publisher_storage;
	static iox_sub_storage_t subscriber_storage;
	iox_pub_options_t publishing;
	iox_sub_options_t subscribing;
	char name[32];

	iox_set_loglevel(Iceoryx_LogLevel_Fatal);
	snprintf(name, sizeof(name), "karena-bench-%d", getpid());
	iox_runtime_init(name);
	iox_pub_options_init(&publishing);
	iox_sub_options_init(&subscribing);
	subscribing.queueCapacity = WINDOW;
	iox_publisher = iox_pub_init(&publisher_storage, "karena", "bench", directions[me],
				     &publishing);
	iox_subscriber = iox_sub_init(&subscriber_storage, "karena", "bench", directions[!me],
				      &subscribing);
	while (!iox_pub_has_subscribers(iox_publisher) ||
	       iox_sub_get_subscription_state(iox_subscriber) != SubscribeState_SUBSCRIBED)
		usleep(1000);
}

static void *iox_reserve(size_t size)
{
	void *data;

	return iox_pub_loan_chunk(iox_publisher, &data, size) == AllocationResult_SUCCESS ? data :
											    NULL;
}

static void iox_commit(void *data, size_t size)
{
	iox_pub_publish_chunk(iox_publisher, data);
}

static const void *iox_receive(size_t size)
{
	static const void *held;

	if (held)
		iox_sub_release_chunk(iox_subscriber, held);
	if (iox_sub_take_chunk(iox_subscriber, &held) != ChunkReceiveResult_SUCCESS)
		held = NULL;
	return held;
}

static void iox_close(void)
{
	iox_sub_deinit(iox_subscriber);
	iox_pub_deinit(iox_publisher);
}

static const struct transport ours = { ours_open, ours_reserve, ours_commit, ours_receive,
				       ours_close };
static const struct transport iceoryx = { iox_open, iox_reserve, iox_commit, iox_receive,
					  iox_close };

static void send_number(const struct run *run, uint64_t number)
{
	uint64_t *data = run->transport->reserve(run->size);

	check(data);
	for (size_t i = 0; i < run->size / 8; i++)
		data[i] = number;
	run->transport->commit(data, run->size);
}

/* Read a word of each cache line, as one who uses the message would. */
static void receive_number(const struct run *run, uint64_t number)
{
	const uint64_t *data;

	do {
		data = run->transport->receive(run->size);
	} while (!data);
	for (size_t i = 7; i < run->size / 8; i += 8)
		check(data[i] == number);
}

/* The first tenth is not timed: it touches the pages. */
static void stream(const struct run *run, int me)
{
	uint64_t allowed = 0, first = run->count / 10;
	double start = 0;

	for (uint64_t n = 0; n < run->count; n++) {
		if (me) {
			receive_number(run, n);
			if (n == first)
				start = now_ns();
			if (!(n & (run->window / 4 - 1)))
				__atomic_store_n(&shared->taken, n, __ATOMIC_RELEASE);
			continue;
		}
		while (n >= allowed)
			allowed = __atomic_load_n(&shared->taken, __ATOMIC_ACQUIRE) + run->window;
		send_number(run, n);
	}
	if (me)
		shared->result = (now_ns() - start) / (run->count - first - 1);
}

static void round_trips(const struct run *run, int me)
{
	static double times[TRIPS];

	for (uint64_t n = 0; n < TRIPS; n++) {
		if (me) {
			receive_number(run, n);
			send_number(run, n);
			continue;
		}
		times[n] = -now_ns();
		send_number(run, n);
		receive_number(run, n);
		times[n] += now_ns();
	}
	if (!me)
		shared->result = quantile(times + TRIPS / 2, TRIPS / 2, run->quantile);
}

static void meet(int count)
{
	__atomic_fetch_add(&shared->ready, 1, __ATOMIC_SEQ_CST);
	while (__atomic_load_n(&shared->ready, __ATOMIC_SEQ_CST) < count)
		usleep(100);
}

static pid_t spawn(int death_signal)
{
	pid_t child = fork();

	check(child >= 0);
	if (!child)
		prctl(PR_SET_PDEATHSIG, death_signal);
	return child;
}

static double run_round(void *arg)
{
	const struct run *run = arg;
	int status;

	memset(shared, 0, sizeof(*shared));
	for (int me = 0; me < 2; me++) {
		if (spawn(SIGKILL))
			continue;
		alarm(120);
		pin(me);
		run->transport->open(me);
		meet(2);
		(run->window ? stream : round_trips)(run, me);
		meet(4);
		run->transport->close();
		exit(EXIT_SUCCESS);
	}
	for (int me = 0; me < 2; me++)
		check(wait(&status) > 0 && !status);
	return shared->result;
}

static void compare_run(const char *name, int rounds, struct run run)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE);
	struct run peer = run;
	pid_t daemon;

	if (!wanted(name))
		return;
	if (run.size > KARENA_CHANNEL_DEFAULT_SIZE)
		opts.config = (struct karena_channel_config){ .max_size = LARGEST,
							      .budget = 16 * LARGEST };
	for (int i = 0; i < 2; i++)
		check((channels[i] = karena_channel__open("bench", &opts)));
	daemon = spawn(SIGTERM);
	if (!daemon)
		check(freopen("/dev/null", "w", stdout) && freopen("/dev/null", "w", stderr) &&
		      !execlp("iox-roudi", "iox-roudi", "-l", "off", NULL));

	run.transport = &ours;
	peer.transport = &iceoryx;
	compare(name, "ns", rounds, (struct side){ run_round, &run },
		(struct side){ run_round, &peer });
	check(!kill(daemon, SIGTERM) && waitpid(daemon, NULL, 0) == daemon);
}

void bench_channel(void)
{
	shared = mmap(NULL, sizeof(*shared), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1,
		      0);
	check(shared != MAP_FAILED);
	compare_run("native/channel-throughput", ROUNDS, (struct run){ NULL, 64, 500000, WINDOW });
	compare_run("native/channel-latency", ROUNDS, (struct run){ NULL, 64, .quantile = 0.5 });
	compare_run("native/channel-p99", 5, (struct run){ NULL, 64, .quantile = 0.99 });
	compare_run("native/channel-4KiB", 5, (struct run){ NULL, 4096, 200000, WINDOW });
	compare_run("native/channel-1MiB", 5, (struct run){ NULL, LARGEST, 2000, 8 });
}
