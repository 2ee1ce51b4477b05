// SPDX-License-Identifier: GPL-2.0
/*
 * The flow table example, fed with packets from two CPUs. KARENA_FLOWS sets how many
 * flows go through it; "make test-flows" asks for a million.
 */
#include <endian.h>
#include <kselftest_harness.h>
#include <linux/if_ether.h>
#include <linux/ipv6.h>
#include <time.h>

#include "lib/heap_rig.h"
#include "samples/flows/flows.h"
#include "samples/flows/flows.skel.h"
#include "samples/flows/table.h"

#define ALIVE 10000
#define BATCH 500
#define NETWORK 0x20010db800000000ULL

struct rig {
	struct flows_table table;
	__u64 first, count; /* the flows that send_batch() feeds */
	__u64 commands;
	__u64 packets, bytes; /* in all reports so far */
	__u8 *reported; /* packets, by flow */
};

FIXTURE(flows)
{
	struct rig rig;
};

FIXTURE_SETUP(flows)
{
	/* Flows expire when the test says so, however slow the machine. */
	const char *fault = flows_table_open(&self->rig.table, "flows-test", UINT64_MAX);

	ASSERT_EQ(NULL, fault) TH_LOG("%s", fault);
}

FIXTURE_TEARDOWN(flows)
{
	free(self->rig.reported);
}

/* The number is in the low word, and a hash of it in the high one. */
static struct karena_key128 source_of(__u64 flow)
{
	__u64 state = flow * flow;

	return (struct karena_key128){ NETWORK | next_random(&state), flow };
}

struct packet {
	struct ethhdr eth;
	struct ipv6hdr ip;
} __attribute__((packed));

/* Returns the program's verdict on the last of them. */
static int feed(struct rig *rig, struct karena_key128 source, int packets)
{
	struct packet packet = { .eth.h_proto = htobe16(ETH_P_IPV6) };
	__u64 address[2] = { htobe64(source.high), htobe64(source.low) };
	struct bpf_test_run_opts run = { .sz = sizeof(run), .data_in = &packet };

	run.data_size_in = sizeof(packet);
	memcpy((void *)&packet + offsetof(struct packet, ip.saddr), address, sizeof(address));
	/* One by one: with a repeat count, each call waits for a grace period. */
	while (packets--)
		must(!bpf_prog_test_run_opts(bpf_program__fd(rig->table.bpf->progs.count_packet),
					     &run));
	return run.retval;
}

static void send_batch(void *arg, unsigned int cpu)
{
	struct rig *rig = arg;

	for (__u64 flow = rig->first; flow < rig->first + rig->count; flow++)
		must(feed(rig, source_of(flow), 1) == XDP_PASS);
}

#define COUNTER(rig, name) __atomic_load_n(&(rig)->table.bpf->bss->counters.name, __ATOMIC_RELAXED)

static void command(struct rig *rig, struct flows_command command)
{
	must(!karena_queue__push_bytes(rig->table.commands, &command, sizeof(command)));
	rig->commands++;
	must(eventually(COUNTER(rig, obeyed) + COUNTER(rig, refused) == rig->commands));
}

/* Returns how many packets are accounted for. */
static __u64 take_reports(struct rig *rig)
{
	struct flow flow;

	while (karena_consumer__pop_bytes(rig->table.reports, &flow, sizeof(flow)) > 0) {
		must(flow.source.high == source_of(flow.source.low).high);
		rig->packets += flow.packets;
		rig->bytes += flow.bytes;
		if (rig->reported)
			rig->reported[flow.source.low] += flow.packets;
	}
	return rig->packets + COUNTER(rig, uncounted);
}

static __u64 now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

TEST_F_TIMEOUT(flows, many_flows_pass_through_a_small_heap_with_exact_counts, 7200)
{
	const char *wanted = getenv("KARENA_FLOWS");
	__u64 total = (wanted ? strtoull(wanted, NULL, 10) : 3 * ALIVE) / BATCH * BATCH;
	__u64 ends[ALIVE / BATCH], baseline, settled = 0;
	struct rig *rig = &self->rig;

	ASSERT_GT(total, 2 * ALIVE);
	rig->reported = calloc(total, 1);
	baseline = heap_in_use(rig->table.heap);
	for (rig->count = BATCH; rig->first < total; rig->first += BATCH) {
		__u64 *end = &ends[rig->first / BATCH % ARRAY_SIZE(ends)];

		/* The oldest batch makes room. */
		if (rig->first >= ALIVE) {
			command(rig, (struct flows_command){ FLOWS_FLUSH, *end });
			ASSERT_TRUE(
				eventually(take_reports(rig) == 2 * (rig->first + BATCH - ALIVE)));
		}
		in_threads(2, send_batch, rig);
		*end = now_ns();
		ASSERT_EQ(0, COUNTER(rig, uncounted));
		if ((rig->first + BATCH) % ALIVE)
			continue;
		ASSERT_EQ(ALIVE, karena_tree128__count(rig->table.flows));
		/* Leaves are fuller until the first flows have gone. */
		if (rig->first < 2 * ALIVE)
			settled = heap_in_use(rig->table.heap);
		ASSERT_LE(heap_in_use(rig->table.heap), settled + settled / 10);
	}
	TH_LOG("%llu flows; %llu bytes in use at first, %llu at last", total, settled,
	       heap_in_use(rig->table.heap));
	ASSERT_EQ(0, karena_structure__verify(karena_tree128__structure(rig->table.flows)));

	for (__u64 left = ALIVE; left; left -= BATCH) {
		__u64 end = ends[(total - left) / BATCH % ARRAY_SIZE(ends)];

		command(rig, (struct flows_command){ FLOWS_FLUSH, end });
		ASSERT_TRUE(eventually(take_reports(rig) == 2 * (total - left + BATCH)));
	}
	for (__u64 flow = 0; flow < total; flow++)
		ASSERT_EQ(2, rig->reported[flow]);
	ASSERT_EQ(2 * total * sizeof(struct packet), rig->bytes);
	/* Each queue keeps its last item's block. */
	ASSERT_TRUE(eventually(heap_in_use(rig->table.heap) <= baseline + 128));
}

static void send_to_few(void *arg, unsigned int cpu)
{
	for (int i = 0; i < 3000; i++)
		feed(arg, source_of(i % 2), 1);
}

TEST_F(flows, no_packet_is_lost_while_its_flow_expires)
{
	struct rig *rig = &self->rig;

	command(rig, (struct flows_command){ FLOWS_IDLE, 0 });
	command(rig, (struct flows_command){ FLOWS_FLUSH, UINT64_MAX });
	in_threads(2, send_to_few, rig);
	ASSERT_TRUE(eventually(take_reports(rig) == 6000 &&
			       rig->bytes == 6000 * sizeof(struct packet)));
	ASSERT_EQ(6000, rig->packets);
	ASSERT_GT(stats_of(karena_tree128__structure(rig->table.flows)).tree.deletes, 2);
}

TEST_F(flows, a_flow_that_goes_on_does_not_expire)
{
	struct karena_key128 busy = source_of(1);
	struct rig *rig = &self->rig;
	__u64 time;

	feed(rig, busy, 1);
	feed(rig, source_of(2), 3);
	time = now_ns();
	feed(rig, busy, 1);
	command(rig, (struct flows_command){ FLOWS_FLUSH, time });
	ASSERT_TRUE(eventually(take_reports(rig) == 3));
	ASSERT_EQ(0, karena_tree128__lookup(rig->table.flows, &busy, NULL));
	command(rig, (struct flows_command){ FLOWS_IDLE, 1000 });
	ASSERT_TRUE(eventually(take_reports(rig) == 5));
}

#define POINTS 12

/* The ends of the address space, and both sides of a carry into the high word. */
static struct karena_key128 point(int i)
{
	if (i < 3)
		return (struct karena_key128){ 0, i };
	if (i < POINTS - 3)
		return (struct karena_key128){ NETWORK + (i >= 6), i - 6 };
	return (struct karena_key128){ UINT64_MAX, i - POINTS };
}

TEST_F(flows, ranges_block_and_allow_to_the_address)
{
	struct rig *rig = &self->rig;
	bool blocked[POINTS] = {};
	__u64 seed = 1, dropped = 0;

	for (int round = 0; round < 40; round++) {
		int first = next_random(&seed) % POINTS;
		int last = first + next_random(&seed) % (POINTS - first);

		command(rig, (struct flows_command){ round % 2 ? FLOWS_ALLOW : FLOWS_BLOCK, 0,
						     point(first), point(last) });
		memset(&blocked[first], !(round % 2), last - first + 1);
		for (int i = 0; i < POINTS; dropped += blocked[i++])
			ASSERT_EQ(blocked[i] ? XDP_DROP : XDP_PASS, feed(rig, point(i), 1));
	}
	ASSERT_EQ(dropped, COUNTER(rig, blocked));
	command(rig, (struct flows_command){ FLOWS_ALLOW, 0, point(0), point(POINTS - 1) });
	ASSERT_EQ(0, karena_tree128__count(rig->table.blocked));
	ASSERT_EQ(0, COUNTER(rig, refused));
}

TEST_F(flows, bad_commands_are_counted_and_hold_up_no_others)
{
	struct rig *rig = &self->rig;
	char junk[100] = {};

	ASSERT_EQ(0, karena_queue__push_bytes(rig->table.commands, junk, sizeof(junk)));
	ASSERT_EQ(0, karena_queue__push_bytes(rig->table.commands, junk, 1));
	rig->commands = 2;
	command(rig, (struct flows_command){ .verb = 99 });
	command(rig, (struct flows_command){ FLOWS_BLOCK, 0, point(2), point(1) });
	command(rig, (struct flows_command){ FLOWS_BLOCK, 0, point(1), point(1) });
	ASSERT_EQ(4, COUNTER(rig, refused));
	ASSERT_EQ(XDP_DROP, feed(rig, point(1), 1));
}

TEST_HARNESS_MAIN
