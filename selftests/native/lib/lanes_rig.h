/* SPDX-License-Identifier: GPL-2.0 */
/* A channel with lanes in plain memory, with the module's part played by the test. */
#ifndef KARENA_TEST_LANES_RIG_H
#define KARENA_TEST_LANES_RIG_H

#include "guarded.h"

struct lanes_rig {
	struct lanes lanes;
	struct karena_channel_geometry geometry;
	struct lanes_truth truth;
	u64 publishers; /* all slots count as taken */
	u64 now; /* the clock: it ticks at each reading */
};

/* Its messages' numbers are their counts in the lane, so each says where it belongs. */
struct lanes_sender {
	struct lanes_rig *rig;
	struct lanes_writer writer;
	u32 lane;
};

struct lanes_receiver {
	struct lanes_reader *reader;
	struct lanes_rig *rig;
	struct channel_message last;
	u64 *expected; /* by lane: the count that follows the last message */
	u64 received;
	u64 lost; /* as messages have said */
	void *buffer;
};

/* With KARENA_CHANNEL_F_LANES added. */
#define lanes_rig_new(cpus, ...) lanes_rig_of(cpus, (struct karena_channel_config){ __VA_ARGS__ })
struct lanes_rig *lanes_rig_of(u32 cpus, struct karena_channel_config config);
/* Smaller than any plan, so that few messages bring a block round again. It has no CPUs. */
struct lanes_rig *lanes_rig_tiny(u32 lanes, u32 blocks, u32 block_size, u32 flags);
void lanes_rig_free(struct lanes_rig *rig);
bool lanes_rig_is_healthy(struct lanes_rig *rig);
u64 lanes_rig_published(const struct lanes_rig *rig);
/* Make all lanes idle that have no commit under way. Nothing else may be running. */
void lanes_rig_quieten(struct lanes_rig *rig);

void lanes_sender_join(struct lanes_sender *sender, struct lanes_rig *rig, u32 lane);
/* What the module does when a publisher's file is released, and then another joins. */
void lanes_sender_replace(struct lanes_sender *sender);
/* By reservation if @len is odd, else by copy. Results are as for lanes_publish(). */
int lanes_send(struct lanes_sender *sender, u32 len);
/* The same @count times; each must succeed. */
void lanes_burst(struct lanes_sender *sender, u32 len, u64 count);

/* The rest are fields of a struct karena_channel_subscribe. */
#define lanes_receiver_join(receiver, rig, ...) \
	lanes_receiver_join_as(receiver, rig, (struct karena_channel_subscribe){ __VA_ARGS__ })
void lanes_receiver_join_as(struct lanes_receiver *receiver, struct lanes_rig *rig,
			    struct karena_channel_subscribe how);
void lanes_receiver_leave(struct lanes_receiver *receiver);
/* Checks and counts the message, and leaves it in ->last. */
int lanes_receive(struct lanes_receiver *receiver);
/* The same for one or more: in a batch, or by callback. */
int lanes_receive_runs(struct lanes_receiver *receiver);
/* Take all there is. Then each message of its lanes since it joined must be received or lost. */
void lanes_drain(struct lanes_receiver *receiver);

#endif /* KARENA_TEST_LANES_RIG_H */
