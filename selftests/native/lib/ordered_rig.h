/* SPDX-License-Identifier: GPL-2.0 */
/* An ordered channel in plain memory, with the module's part played by the test. */
#ifndef KARENA_TEST_ORDERED_RIG_H
#define KARENA_TEST_ORDERED_RIG_H

#include "guarded.h"

#define KIB 1024
#define MIB (1024 * KIB)

struct rig {
	struct ordered ordered;
	struct ordered_truth truth;
	u64 publishers;
	u64 resume_ends[64];
};

struct sender {
	struct rig *rig;
	struct ordered_writer writer;
	u32 slot;
	u64 sent;
};

struct receiver {
	struct ordered_reader reader;
	struct tally tally;
	struct channel_message last;
	void *buffer;
	u32 slot;
};

#define rig_new(...) rig_of(&(struct karena_channel_config){ __VA_ARGS__ })
/* With no spare blocks for CPUs, so that a few processes soon come round to each block. */
struct rig *rig_of(const struct karena_channel_config *config);
/* As the module would make it. */
struct rig *rig_for_cpus(const struct karena_channel_config *config, u32 nr_cpus);
void rig_free(struct rig *rig);
bool rig_is_healthy(struct rig *rig);
/* Healthy, and no block is owned. */
bool rig_is_idle(struct rig *rig);
u64 rig_published(const struct rig *rig);

void sender_join(struct sender *sender, struct rig *rig, u32 slot);
/* What the module does when a publisher's file is released, however it ended. */
void sender_reap(struct sender *sender);
/* Publish the sender's next payload. 0 or a negative errno. */
int sender_send(struct sender *sender, u32 len);
/* The same @count times; each must succeed. */
void sender_burst(struct sender *sender, u32 len, u64 count);

/* Begins at the head. */
void receiver_join(struct receiver *receiver, struct rig *rig, u32 slot, u32 views);
void receiver_leave(struct receiver *receiver);
/* These check and count the message, and leave it in ->last. */
int receiver_copy(struct receiver *receiver);
int receiver_view(struct receiver *receiver);
/* The view must still be whole, and the message that it was. */
void receiver_release(struct receiver *receiver, const struct channel_message *view, u64 number);
/* By view, released at once, if it has any; else by copy. */
int receiver_take(struct receiver *receiver);
/* Take all there is. Then every message since it joined must be received or lost. */
void receiver_drain(struct receiver *receiver);

#endif /* KARENA_TEST_ORDERED_RIG_H */
