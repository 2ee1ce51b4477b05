/* SPDX-License-Identifier: GPL-2.0 */
/* What the flow table's BPF half and its users share. */
#ifndef KARENA_FLOWS_H
#define KARENA_FLOWS_H

#include <karena/heap_abi.h>

/* The traffic from one IPv6 address. It is also the item of the queue "expired". */
struct flow {
	struct karena_key128 source;
	__u64 packets;
	__u64 bytes;
	__u64 first_ns; /* CLOCK_MONOTONIC */
	__u64 last_ns;
};

enum flows_verb {
	FLOWS_BLOCK, /* drop packets from the addresses .first to .last */
	FLOWS_ALLOW, /* stop doing so */
	FLOWS_IDLE, /* from now on, a flow expires after .ns without a packet */
	FLOWS_FLUSH, /* the flows whose last packet came before the time .ns expire now */
};

/* The item of the queue "commands". */
struct flows_command {
	__u64 verb;
	__u64 ns;
	struct karena_key128 first;
	struct karena_key128 last;
};

struct flows_counters {
	__u64 blocked; /* packets */
	__u64 uncounted; /* packets that are in no report, as a rule for want of memory */
	__u64 obeyed; /* commands */
	__u64 refused; /* commands that were unknown, or failed */
};

#endif /* KARENA_FLOWS_H */
