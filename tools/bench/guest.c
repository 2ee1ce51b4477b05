// SPDX-License-Identifier: GPL-2.0
/*
 * The cases that run in the VM. Without an argument its clock must count instructions;
 * with "timed" it must be real, and producers go up to the number of CPUs.
 */
#include <bpf/bpf.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/wait.h>
#include <unistd.h>

#include "guest.h"

/* A burst fits every ring, and a round goes round each more than once. */
#define BURST 4000
#define BURSTS 10
#define ROUNDS 3

struct cases_bpf *bpf;
static struct ring_buffer *rings;
static struct karena_heap *heap;
static struct karena_consumer *consumer;
static struct karena_subscriber *subscribers[4];
static int sleeper; /* an epoll */
static const char *prefix = "bpf", *unit = "instructions";
static unsigned int producers = 1;
static __u64 received, received_sum;

static struct burst run_burst(struct bpf_program *program, __u64 producer, struct burst burst)
{
	LIBBPF_OPTS(bpf_test_run_opts, run, .ctx_in = &producer, .ctx_size_in = sizeof(producer));

	bpf->bss->bursts[producer] = burst;
	check(!bpf_prog_test_run_opts(bpf_program__fd(program), &run));
	return bpf->bss->bursts[producer];
}

static void produce(void *arg, unsigned int index)
{
	struct load *load = arg;

	load->bursts[index] = run_burst(load->program, index, load->bursts[index]);
}

static int take(void *unused, void *data, size_t len)
{
	received++;
	received_sum += ((__u64 *)data)[len / 8 - 1];
	return 0;
}

static void drain(void)
{
	struct karena_message message;
	struct karena_pair pair;
	__u64 data[8];

	check(ring_buffer__consume(rings) >= 0);
	while (!karena_consumer__pop(consumer, &pair))
		take(NULL, &pair, sizeof(pair));
	for (int i = 0; i < 4 && subscribers[i]; i++)
		while (!karena_subscriber__receive(subscribers[i], data, sizeof(data), &message, 0))
			take(NULL, data, message.len);
}

/* One burst, shared among the producers, net of the same loop with nothing in it. */
static double burst_cost(struct load *load, __u64 count)
{
	struct burst each = { .count = count / producers,
			      .flags = load->asleep ? 0 : BPF_RB_NO_WAKEUP };
	__u64 items = each.count * producers, longest = 0;
	struct epoll_event events[8];

	for (unsigned int i = 0; i < producers; i++, each.first += each.count)
		load->bursts[i] = each;
	if (load->asleep)
		check(!epoll_wait(sleeper, events, 8, 0));
	if (producers > 1)
		in_parallel(producers, produce, load);
	else
		produce(load, 0);
	if (load->asleep)
		check(epoll_wait(sleeper, events, 8, 0) == 1);

	received = 0;
	received_sum = 0;
	drain();
	check(received == load->copies * items && load->bursts[0].sum == load->sum);
	check(received_sum == load->copies * items * (items - 1) / 2);
	for (unsigned int i = 0; i < producers; i++)
		longest = load->bursts[i].ns > longest ? load->bursts[i].ns : longest;
	return ((double)longest - run_burst(bpf->progs.empty, 0, each).ns) / items;
}

static double load_round(void *arg)
{
	struct load *load = arg;
	int bursts = load->asleep ? 200 : load->count ? 1 : BURSTS;
	double sum = 0;

	for (int i = 0; i < bursts; i++)
		sum += burst_cost(load, load->asleep ? 1 : load->count ?: BURST);
	return sum / bursts;
}

void compare_loads(const char *what, struct load ours, struct load peer)
{
	char name[64];

	snprintf(name, sizeof(name), producers > 1 ? "%s/%s-%ucpus" : "%s/%s", prefix, what,
		 producers);
	compare(name, unit, ROUNDS, (struct side){ load_round, &ours },
		(struct side){ load_round, &peer });
}

static void watch(int fd)
{
	struct epoll_event event = { .events = EPOLLIN };

	check(!epoll_ctl(sleeper, EPOLL_CTL_ADD, fd, &event));
}

static void bench_events(void)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL);
	struct karena_channel *channel = karena_channel__open("bench", &opts);

	check(channel && (subscribers[0] = karena_subscriber__new(channel, NULL)));
	bpf->bss->channel = karena_channel__handle(channel);
	compare_loads("publish-1sub", LOAD(publish, 1), LOAD(one_ring, 1));
	compare_loads("publish-in-place", LOAD(reserve, 1), LOAD(one_ring, 1));
	if (producers == 1) {
		sleeper = epoll_create1(0);
		watch(karena_subscriber__fd(subscribers[0]));
		watch(bpf_map__fd(bpf->maps.ring0));
		compare_loads("publish-wake", LOAD(publish, 1, true), LOAD(one_ring, 1, true));
		close(sleeper);
	}
	for (int i = 1; i < 4; i++)
		check((subscribers[i] = karena_subscriber__new(channel, NULL)));
	compare_loads("publish-4sub", LOAD(publish, 4), LOAD(four_rings, 4));
	compare_loads("queue-push", LOAD(push, 1), LOAD(small_ring, 1));

	for (int i = 0; i < 4; i++) {
		karena_subscriber__free(subscribers[i]);
		subscribers[i] = NULL;
	}
	karena_channel__close(channel);
}

/* Threads that each sleep until an item comes: on a channel or, with none, on a ring buffer. */
struct crowd {
	struct karena_channel *channel;
	unsigned int size;
	unsigned int heard;
};

static void *sleep_and_hear(void *arg)
{
	struct crowd *crowd = arg;
	struct karena_subscriber *subscriber = NULL;
	struct karena_message message;
	__u64 data[8];

	check(!crowd->channel || (subscriber = karena_subscriber__new(crowd->channel, NULL)));
	for (;;) {
		__atomic_fetch_add(&crowd->heard, 1, __ATOMIC_RELEASE);
		if (subscriber)
			check(!karena_subscriber__receive(subscriber, data, sizeof(data), &message,
							  -1));
		else
			check(ring_buffer__poll(rings, -1) == 1);
	}
	return NULL;
}

static void await_sleep(struct crowd *crowd)
{
	while (__atomic_load_n(&crowd->heard, __ATOMIC_ACQUIRE) < crowd->size)
		usleep(1000);
	usleep(1000);
	check(__atomic_exchange_n(&crowd->heard, 0, __ATOMIC_ACQUIRE) == crowd->size);
}

static void crowd_gather(struct crowd *crowd, unsigned int size, bool on_channel)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL,
		    .config = { .max_size = 64, .max_subscribers = size });
	pthread_t thread;
	char name[32];

	*crowd = (struct crowd){ .size = size };
	snprintf(name, sizeof(name), "crowd-%u", size);
	check(!on_channel || (crowd->channel = karena_channel__open(name, &opts)));
	while (size--)
		check(!pthread_create(&thread, NULL, sleep_and_hear, crowd));
	await_sleep(crowd);
}

/* What the publishing CPU does before the program goes on, its interrupt included. */
static double crowd_round(void *arg)
{
	const struct burst one = { .count = 1 };
	struct crowd *crowd = arg;
	double cost;

	if (crowd->channel)
		bpf->bss->channel = karena_channel__handle(crowd->channel);
	cost = run_burst(crowd->channel ? bpf->progs.publish : bpf->progs.one_ring, 0, one).ns;
	await_sleep(crowd);
	return cost - run_burst(bpf->progs.empty, 0, one).ns;
}

/* The threads stay, so nothing may use the ring buffers afterwards. */
static void bench_sleepers(void)
{
	static struct crowd ring, crowds[3];
	static const unsigned int sizes[] = { 1, 8, 256 };

	for (int i = 0; i < 3; i++) {
		char name[64];

		snprintf(name, sizeof(name), "bpf/publish-wake-%usleeping", sizes[i]);
		if (!wanted(name))
			continue;
		if (!ring.size) {
			crowd_gather(&ring, 1, false);
			crowd_gather(&crowds[0], 1, true);
		}
		if (i)
			crowd_gather(&crowds[i], sizes[i], true);
		compare(name, unit, 15, (struct side){ crowd_round, &crowds[i] },
			(struct side){ crowd_round, i ? &crowds[0] : &ring });
	}
}

struct round_robin {
	struct karena_publisher *publishers[256];
	struct karena_subscriber *subscriber;
	unsigned int lanes;
};

static void round_robin_init(struct round_robin *robin, const char *name)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL,
		    .config = { .flags = KARENA_CHANNEL_F_LANES, .max_publishers = 256 });
	struct karena_channel *channel = karena_channel__open(name, &opts);

	check(channel && (robin->subscriber = karena_subscriber__new(channel, NULL)));
	for (unsigned int i = 0; i < robin->lanes; i++)
		check((robin->publishers[i] = karena_publisher__new(channel, NULL)));
	karena_channel__close(channel);
}

/* An event from each lane in turn: publish, poll, receive until empty, and poll to sleep again. */
static double round_robin_round(void *arg)
{
	struct round_robin *robin = arg;
	struct pollfd fd = { karena_subscriber__fd(robin->subscriber), POLLIN };
	struct karena_message message;
	double start = now_ns();
	__u64 data[8] = {};

	for (unsigned int n = 0; n < 1024; n++) {
		check(!karena_publisher__publish(robin->publishers[n % robin->lanes], data, 64));
		check(poll(&fd, 1, 0) == 1);
		check(!karena_subscriber__receive(robin->subscriber, data, 64, &message, 0));
		check(karena_subscriber__receive(robin->subscriber, data, 64, &message, 0));
		check(!poll(&fd, 1, 0));
	}
	return (now_ns() - start) / 1024;
}

static void bench_sleep_among_lanes(void)
{
	static const char name[] = "bpf/lanes-sleep-among-256";
	struct round_robin many = { .lanes = 256 }, one = { .lanes = 1 };

	if (!wanted(name))
		return;
	round_robin_init(&many, "bench-many");
	round_robin_init(&one, "bench-one");
	compare(name, unit, ROUNDS, (struct side){ round_robin_round, &many },
		(struct side){ round_robin_round, &one });
	karena_subscriber__free(many.subscriber);
	karena_subscriber__free(one.subscriber);
}

static void bench_lanes(void)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL,
		    .config = { .flags = KARENA_CHANNEL_F_LANES, .bytes = 4 << 20 });
	struct karena_channel *channel = karena_channel__open("bench-lanes", &opts);

	check(channel && (subscribers[0] = karena_subscriber__new(channel, NULL)));
	bpf->bss->channel = karena_channel__handle(channel);
	compare_loads("lanes-publish", LOAD(publish, 1), LOAD(one_ring, 1));
	compare_loads("lanes-in-place", LOAD(reserve, 1), LOAD(one_ring, 1));
	if (producers == 1) {
		sleeper = epoll_create1(0);
		watch(karena_subscriber__fd(subscribers[0]));
		watch(bpf_map__fd(bpf->maps.ring0));
		compare_loads("lanes-wake", LOAD(publish, 1, true), LOAD(one_ring, 1, true));
		close(sleeper);
	}
	karena_subscriber__free(subscribers[0]);
	subscribers[0] = NULL;
	karena_channel__close(channel);
}

/* By the kernel's own account, which leaves out the slack in its size classes. */
static double map_bytes(const struct bpf_map *map)
{
	char line[128];
	double bytes = 0;
	FILE *info;

	snprintf(line, sizeof(line), "/proc/self/fdinfo/%d", bpf_map__fd(map));
	check((info = fopen(line, "r")));
	while (fgets(line, sizeof(line), info))
		if (!strncmp(line, "memlock:", 8))
			bytes = atof(line + 8);
	fclose(info);
	return bytes;
}

static void bench_intern(bool timed)
{
	KARENA_OPTS(karena_stats, stats);
	struct karena_intern *store = karena_intern__open(heap, "store", NULL);
	__u64 sum = 0, id;
	size_t count;
	char **paths = read_paths(PATHS, &count);

	for (size_t i = 0; i < count; i++) {
		struct padded_path *path = &bpf->bss->paths[i];

		path->len = snprintf(path->bytes, sizeof(path->bytes), "%s", paths[i]);
		check(karena_intern__intern(store, path->bytes, path->len, &id) == 1);
		check(!bpf_map_update_elem(bpf_map__fd(bpf->maps.path_ids), path, &id,
					   BPF_NOEXIST));
		sum += id;
	}
	bpf->bss->store = karena_intern__handle(store);
	compare_loads("intern-hit", LOAD(intern_hit, .count = count, .sum = sum),
		      LOAD(hash_hit, .count = count, .sum = sum));
	check(!karena_structure__stats(karena_intern__structure(store), &stats));
	if (!timed)
		emit("bpf/intern-memory", "bytes/path", (double)stats.intern.bytes / count,
		     map_bytes(bpf->maps.path_ids) / count);
}

/* The least of some rounds: the kernel may still be clearing up after the last monitor. */
static double open_cost(void)
{
	static const char path[] = "/tmp/karena-bench-file";
	double least = 1e9;

	close(creat(path, 0600));
	for (int round = 0; round < ROUNDS; round++) {
		double start = now_ns(), cost;

		for (int i = 0; i < BURST; i++)
			check(!close(open(path, O_RDONLY)));
		cost = (now_ns() - start) / BURST;
		least = cost < least ? cost : least;
	}
	return least;
}

/* The monitor is stopped meanwhile, so that only its hooks are counted. */
static void bench_filemon(const char *name, const char *filter)
{
	KARENA_OPTS(karena_channel_stats, stats);
	struct karena_channel *files;
	char said[8] = {};
	int errors[2];
	pid_t monitor;
	static double alone;

	if (!wanted(name))
		return;
	if (!alone)
		alone = open_cost();
	check(!pipe(errors));
	monitor = fork();
	if (!monitor) {
		dup2(errors[1], STDERR_FILENO);
		check(freopen("/dev/null", "w", stdout) &&
		      !execlp("karena-filemon", "karena-filemon", filter, NULL));
	}
	check(read(errors[0], said, 5) == 5 && !strcmp(said, "ready") && !kill(monitor, SIGSTOP));
	emit(name, unit, open_cost() - alone, alone);
	check((files = karena_channel__open("filemon/files", NULL)) &&
	      !karena_channel__stats(files, &stats));
	check(filter ? !stats.published : stats.published >= BURST);
	karena_channel__close(files);
	check(!kill(monitor, SIGCONT) && !kill(monitor, SIGINT) &&
	      waitpid(monitor, NULL, 0) == monitor);
}

int main(int argc, char **argv)
{
	bool timed = argc > 1;
	struct karena_queue *queue;

	if (timed) {
		prefix = "timed";
		unit = "ns";
	}
	pin(0);
	check((bpf = cases_bpf__open_and_load()) &&
	      (heap = karena_heap__create(bpf->obj, "bench", NULL)));
	check((queue = karena_queue__open(heap, "queue", NULL)) &&
	      (consumer = karena_consumer__open(queue)));
	bpf->bss->queue = karena_queue__handle(queue);
	check((rings = ring_buffer__new(bpf_map__fd(bpf->maps.ring0), take, NULL, NULL)));
	check(!ring_buffer__add(rings, bpf_map__fd(bpf->maps.ring1), take, NULL) &&
	      !ring_buffer__add(rings, bpf_map__fd(bpf->maps.ring2), take, NULL) &&
	      !ring_buffer__add(rings, bpf_map__fd(bpf->maps.ring3), take, NULL));

	bench_events();
	bench_lanes();
	bench_trees(heap);
	bench_intern(timed);
	if (!timed) {
		bench_filemon("bpf/filemon-added-to-open", NULL);
		bench_filemon("bpf/filemon-filtered-pid", "--pid=1");
		bench_filemon("bpf/filemon-filtered-user", "--user=1");
		bench_filemon("bpf/filemon-filtered-cgroup", "--cgroup=/elsewhere");
		bench_filemon("bpf/filemon-filtered-path", "--path=/elsewhere");
	}
	if (!timed) {
		bench_sleepers();
		bench_sleep_among_lanes();
	}
	while (timed && producers < cpu_count() && 2 * producers <= MAX_PRODUCERS) {
		producers = 2 * producers < cpu_count() ? 2 * producers : cpu_count();
		bench_events();
		bench_lanes();
	}
	return 0;
}
