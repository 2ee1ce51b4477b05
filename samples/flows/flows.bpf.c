// SPDX-License-Identifier: GPL-2.0
/*
 * A table of IPv6 flows. XDP counts packets on every CPU and drops those from blocked
 * ranges; a timer obeys commands and expires idle flows, a bounded number at a time.
 *
 *	flows	  source address -> struct flow
 *	by_age	  (time, struct flow) -> nothing; the time is that of a packet, maybe not the last
 *	blocked	  address -> whether it, and all up to the next key, are blocked
 *
 * Any CPU may count in a flow, but only its owner may end it. That is whoever created it,
 * until it is in by_age, and then whoever pops it from there.
 */
#include "vmlinux.h"
#include <bpf/bpf_endian.h>
#include <karena.bpf.h>

#include "flows.h"

#define ENOENT 2
#define EAGAIN 11
#define EEXIST 17
#define EINVAL 22
#define EMSGSIZE 90
#define ETH_P_IPV6 0x86dd

/* In a flow's counter: it has been reported, and what is added now must go elsewhere. */
#define CLOSED (1ULL << 63)
#define COMMANDS_A_TICK 16
#define FLOWS_A_STEP 8
#define STEPS_A_TICK 16

char LICENSE[] SEC("license") = "GPL";

/* Room for ten thousand flows. */
KARENA_ARENA(2 << 20);

__u64 heap, flows, by_age, blocked, commands, expired; /* the loader sets these */
__u64 idle_ns, flush_ns;
struct flows_counters counters;

/* Report a flow of ours, and free it once no CPU can be counting in it. */
static __always_inline void end_flow(__u64 address)
{
	struct flow __arena *flow = karena_pointer(address);
	struct flow report = { { flow->source.high, flow->source.low } };

	report.packets = __sync_lock_test_and_set(&flow->packets, CLOSED);
	report.bytes = __sync_lock_test_and_set(&flow->bytes, CLOSED);
	report.first_ns = flow->first_ns;
	report.last_ns = flow->last_ns;
	/* A packet may have unlinked it for us, and started a new flow that has to stay. */
	if (bpf_karena_tree128_delete_if(flows, &report.source, address) != -EAGAIN)
		bpf_karena_epoch_retire(heap, address);
	if (bpf_karena_queue_push_bytes(expired, &report, sizeof(report)))
		__sync_fetch_and_add(&counters.uncounted, report.packets);
}

/* Give up a flow of ours, to be looked at again when @time is long enough ago. */
static __always_inline void file_flow(__u64 address, __u64 time)
{
	struct karena_key128 age = { time, address };

	if (bpf_karena_tree128_insert(by_age, &age, 0))
		end_flow(address);
}

/* Returns -EEXIST if another CPU was first. */
static __always_inline int start_flow(struct flow *seen)
{
	__s64 address = bpf_karena_heap_alloc(heap, sizeof(*seen));
	struct flow __arena *flow;
	int err;

	if (address < 0)
		return address;
	flow = karena_pointer(address);
	flow->source.high = seen->source.high;
	flow->source.low = seen->source.low;
	flow->packets = seen->packets;
	flow->bytes = seen->bytes;
	flow->first_ns = seen->last_ns;
	flow->last_ns = seen->last_ns;
	err = bpf_karena_tree128_insert(flows, &seen->source, address);
	if (err)
		bpf_karena_heap_free(heap, address);
	else
		file_flow(address, seen->last_ns);
	return err;
}

/* Move what is in @seen to its flow. -EAGAIN if some is left for another try. */
static __always_inline int try_count(struct bpf_karena_guard *guard, struct flow *seen)
{
	struct flow __arena *flow;
	__u64 address = 0;
	int err = bpf_karena_tree128_lookup(flows, &seen->source, &address);

	if (err == -ENOENT) {
		err = start_flow(seen);
		return err == -EEXIST ? -EAGAIN : err;
	}
	if (!err)
		err = bpf_karena_epoch_protect(guard);
	if (err)
		return err;

	flow = karena_pointer(address);
	flow->last_ns = seen->last_ns;
	if (!(__sync_fetch_and_add(&flow->packets, seen->packets) & CLOSED))
		seen->packets = 0;
	if (!(__sync_fetch_and_add(&flow->bytes, seen->bytes) & CLOSED))
		seen->bytes = 0;
	if (!seen->packets && !seen->bytes)
		return 0;
	/* We may have interrupted the one who is ending it, so we cannot wait for that. */
	bpf_karena_tree128_delete_if(flows, &seen->source, address);
	return -EAGAIN;
}

static __always_inline bool is_blocked(struct karena_key128 *address)
{
	struct karena_pair128 range;

	return !bpf_karena_tree128_floor(blocked, address, &range) && range.value;
}

SEC("xdp")
int count_packet(struct xdp_md *xdp)
{
	struct {
		struct ethhdr eth;
		struct ipv6hdr ip;
	} __attribute__((packed)) *packet = (void *)(long)xdp->data;
	struct flow seen = { .packets = 1 };
	struct bpf_karena_guard *guard;
	int err = -EAGAIN, i;

	if ((void *)(packet + 1) > (void *)(long)xdp->data_end ||
	    packet->eth.h_proto != bpf_htons(ETH_P_IPV6))
		return XDP_PASS;
	__builtin_memcpy(&seen.source, &packet->ip.saddr, sizeof(seen.source));
	seen.source.high = bpf_be64_to_cpu(seen.source.high);
	seen.source.low = bpf_be64_to_cpu(seen.source.low);
	if (is_blocked(&seen.source)) {
		__sync_fetch_and_add(&counters.blocked, 1);
		return XDP_DROP;
	}

	seen.bytes = bpf_xdp_get_buff_len(xdp);
	seen.last_ns = bpf_ktime_get_ns();
	guard = bpf_karena_epoch_enter(heap);
	if (guard) {
		bpf_for(i, 0, 16) {
			err = try_count(guard, &seen);
			if (err != -EAGAIN)
				break;
		}
		bpf_karena_epoch_exit(guard);
	}
	if (err)
		__sync_fetch_and_add(&counters.uncounted, seen.packets);
	return XDP_PASS;
}

/* Look at a few of the flows that may be idle. Returns how many. */
static __always_inline int expire_some(__u64 before)
{
	struct karena_pair128 oldest[FLOWS_A_STEP];
	struct karena_key128 bound = { before, 0 };
	int count = bpf_karena_tree128_pop_below(by_age, &bound, oldest, sizeof(oldest));

	for (int i = 0; i < FLOWS_A_STEP && i < count; i++) {
		__u64 address = oldest[i].key.low;
		__u64 last = ((struct flow __arena *)karena_pointer(address))->last_ns;

		if (last < before)
			end_flow(address);
		else
			file_flow(address, last);
	}
	return count;
}

/* Drop the key at @address if it says no more than the one before it. */
static __always_inline void tidy_boundary(struct karena_key128 *address, bool block)
{
	struct karena_key128 before = { address->high - !address->low, address->low - 1 };

	if (block == ((address->high || address->low) && is_blocked(&before)))
		bpf_karena_tree128_delete(blocked, address, NULL);
}

/* At each step, every address has its old verdict or its new one. */
static __always_inline int set_range(struct flows_command *command, bool block)
{
	struct karena_key128 *first = &command->first, *last = &command->last;
	struct karena_key128 after = { last->high + !~last->low, last->low + 1 };
	bool has_after = after.high || after.low, block_after = is_blocked(&after);
	struct karena_pair128 inner[2] = {};
	int err = 0;

	if (first->high > last->high || (first->high == last->high && first->low > last->low))
		return -EINVAL;
	if (has_after)
		err = bpf_karena_tree128_update(blocked, &after, block_after, 0);
	if (!err)
		err = bpf_karena_tree128_update(blocked, first, block, 0);
	if (err)
		return err;
	bpf_repeat(4096) {
		if (bpf_karena_tree128_range(blocked, first, last, inner, sizeof(inner)) < 2) {
			if (has_after)
				tidy_boundary(&after, block_after);
			tidy_boundary(first, block);
			return 0;
		}
		bpf_karena_tree128_delete(blocked, &inner[1].key, NULL);
	}
	return -EAGAIN;
}

static __always_inline int obey(struct flows_command *command)
{
	switch (command->verb) {
	case FLOWS_BLOCK:
	case FLOWS_ALLOW:
		return set_range(command, command->verb == FLOWS_BLOCK);
	case FLOWS_IDLE:
		idle_ns = command->ns;
		return 0;
	case FLOWS_FLUSH:
		flush_ns = command->ns;
		return 0;
	}
	return -EINVAL;
}

/* Take one command. Returns 0 if there was none. Global, so that it is verified only once. */
__noinline int next_command(void)
{
	struct bpf_karena_consumer *consumer = bpf_karena_consumer_open(commands);
	struct flows_command command = {};
	int len;

	if (!consumer)
		return 0;
	len = bpf_karena_consumer_pop_bytes(consumer, &command, sizeof(command));
	if (len == -EMSGSIZE)
		len = bpf_karena_consumer_discard(consumer);
	if (len == sizeof(command) && !obey(&command))
		counters.obeyed++;
	else if (len >= 0)
		counters.refused++;
	bpf_karena_consumer_close(consumer);
	return len >= 0;
}

/* Global for the same reason. */
__noinline int next_flows(void)
{
	__u64 now = bpf_ktime_get_ns(), before = now > idle_ns ? now - idle_ns : 0;

	return expire_some(before > flush_ns ? before : flush_ns);
}

/* A perf event's clock runs this, since PREEMPT_RT kernels refuse BPF timers. */
SEC("perf_event")
int tick(void *unused)
{
	bool more_commands = true, more_flows = true;
	int i;

	bpf_for(i, 0, COMMANDS_A_TICK)
		if (more_commands)
			more_commands = next_command();
	bpf_for(i, 0, STEPS_A_TICK)
		if (more_flows)
			more_flows = next_flows() > 0;
	return 0;
}
