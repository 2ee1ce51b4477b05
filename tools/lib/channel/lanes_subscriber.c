// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Where a subscriber's calls lead on a channel with lanes. */
#include <stdlib.h>

#include "lanes_subscriber.h"

int lanes_check_request(const struct karena_channel *channel,
			const struct karena_channel_subscribe *request)
{
	const struct karena_channel_config *config = &channel->geometry.config;
	bool merges = request->flags & KARENA_SUBSCRIBE_F_MERGE;
	const char *name = channel->name;

	if (request->readers > KARENA_LANES_MAX)
		return fail(-EINVAL, "readers can be at most %d", KARENA_LANES_MAX);
	if (request->reader >= lanes_share_of(request).readers)
		return fail(-EINVAL, "there is no reader %u of %u: they count from 0",
			    request->reader, request->readers);
	if (request->merge_delay_us && !merges)
		return fail(-EINVAL, "merge_delay_us counts only with KARENA_SUBSCRIBE_F_MERGE");
	if (request->merge_delay_us > KARENA_CHANNEL_MAX_DELAY_US)
		return fail(-EINVAL, "merge_delay_us can be at most %d",
			    KARENA_CHANNEL_MAX_DELAY_US);
	if (request->merge_delay_us && request->batch > 1)
		return fail(
			-EINVAL,
			"a subscriber can have a batch or a merge delay, but not both: the delay already wakes it at most twice in that time");

	if (!channel_has_lanes(&channel->geometry)) {
		if (!merges && request->readers <= 1)
			return 0;
		return fail(-EOPNOTSUPP, "cannot %s channel \"%s\": it has one order, and no lanes",
			    merges ? "merge" : "split", name);
	}
	if (merges && !(config->flags & KARENA_CHANNEL_F_TIME))
		return fail(
			-EOPNOTSUPP,
			"cannot merge the lanes of channel \"%s\": its messages carry no time; create it with KARENA_CHANNEL_F_TIME or --time",
			name);
	if ((request->flags & KARENA_SUBSCRIBE_F_RESUME) && request->seq != config->first_seq)
		return fail(
			-EOPNOTSUPP,
			"cannot resume channel \"%s\" at message %llu: each lane numbers its own; ask for history, and skip what you have seen of each lane",
			name, (unsigned long long)request->seq);
	return 0;
}

static u64 merge_clock(const struct lanes_merge *merge)
{
	return message_clock(merge->clock_offset);
}

int lanes_subscriber_join(struct lanes_subscriber **to, const struct place *place,
			  const struct karena_channel_subscribe *request)
{
	const struct karena_channel_geometry *geometry = &place->channel.geometry;
	struct lanes_subscriber *subscriber = *to;
	struct lanes lanes;

	lanes_attach(&lanes, geometry, place->core.header, place->core.control);
	if (subscriber) {
		subscriber->lanes = lanes;
		lanes_reader_move(&subscriber->reader, place->writable);
	} else {
		subscriber = place_alloc(sizeof(*subscriber) + lanes_reader_bytes(&lanes));
		if (!subscriber)
			return fail(-ENOMEM, "out of memory");
		subscriber->lanes = lanes;
		lanes_reader_init(&subscriber->reader, &subscriber->lanes, place->writable, request,
				  subscriber + 1);
		*to = subscriber;
	}
	if (request->flags & KARENA_SUBSCRIBE_F_MERGE)
		subscriber->reader.merge.clock = merge_clock;
	subscriber->reader.merge.clock_offset = request->clock_offset_ns;
	return 0;
}

void lanes_subscriber_free(struct lanes_subscriber *subscriber)
{
	for (int view = 0; subscriber && view < KARENA_CHANNEL_MAX_VIEWS; view++)
		free(subscriber->copies[view].bytes);
	free(subscriber);
}

int lanes_subscriber_receive(struct lanes_subscriber *subscriber, void *buffer, size_t room,
			     struct karena_message *message)
{
	struct lanes_reader *reader = &subscriber->reader;
	struct lanes_message got;
	int err = reader->merge.clock ? lanes_read_merged(reader, buffer, room, &got) :
					lanes_read(reader, buffer, room, &got);

	if (likely(!err))
		*message = (struct karena_message){
			.data = buffer,
			.seq = got.seq,
			.lost = got.lost,
			.len = got.len,
			.publisher = got.publisher,
			.lane = got.lane,
			.flags = got.late ? KARENA_MESSAGE_F_LATE : 0,
			.time_ns = got.time,
		};
	else if (err == -EMSGSIZE)
		*message = (struct karena_message){ .len = got.len };
	return err;
}

/* A message may lie in several blocks, and no reader may hold one back. So a view is a copy. */
int lanes_subscriber_view(struct lanes_subscriber *subscriber, struct channel_reader *views,
			  struct karena_message *message)
{
	u64 unused = views->granted & ~views->held;
	struct lanes_copy *copy;
	u32 view;
	int err;

	if (!unused)
		return -ENOBUFS;
	view = __builtin_ctzll(unused);
	copy = &subscriber->copies[view];
	while ((err = lanes_subscriber_receive(subscriber, copy->bytes, copy->room, message)) ==
	       -EMSGSIZE) {
		void *larger = realloc(copy->bytes, message->len);

		if (!larger)
			return -ENOMEM;
		*copy = (struct lanes_copy){ larger, message->len };
	}
	if (err)
		return err;
	views->held |= 1ULL << view;
	WRITE_ONCE(views->page->views[view], 1);
	/* Even an empty message is somewhere. */
	if (!message->data)
		message->data = copy;
	message->view = view + 1;
	return 0;
}
