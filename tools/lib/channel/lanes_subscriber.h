/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* A subscriber's state on a channel with lanes. */
#ifndef KARENA_LIB_LANES_SUBSCRIBER_H
#define KARENA_LIB_LANES_SUBSCRIBER_H

#include "internal.h"

struct lanes_copy {
	void *bytes;
	size_t room;
};

struct lanes_subscriber {
	struct lanes_reader reader;
	struct lanes lanes;
	struct lanes_copy copies[KARENA_CHANNEL_MAX_VIEWS]; /* by view */
};

/* Refuse, with the reason, options about lanes that @channel cannot have. For any channel. */
int lanes_check_request(const struct karena_channel *channel,
			const struct karena_channel_subscribe *request);
/* Make *@to read through @place, which has just been taken. After fork() it exists already. */
int lanes_subscriber_join(struct lanes_subscriber **to, const struct place *place,
			  const struct karena_channel_subscribe *request);
void lanes_subscriber_free(struct lanes_subscriber *subscriber);

/* These two never wait. @views keeps the books of which are held. */
int lanes_subscriber_receive(struct lanes_subscriber *subscriber, void *buffer, size_t room,
			     struct karena_message *message);
int lanes_subscriber_view(struct lanes_subscriber *subscriber, struct channel_reader *views,
			  struct karena_message *message);

#endif /* KARENA_LIB_LANES_SUBSCRIBER_H */
