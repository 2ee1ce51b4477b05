// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Subscribing. */
#include <limits.h>
#include <stdint.h>
#include <stdlib.h>
#include <time.h>

#include "internal.h"
#include "core/channel/failed.h"
#include "lanes_subscriber.h"

#define NS_PER_MS 1000000LL
/* How often a sleeper looks for failed publishes, if the module does not wake it for them. */
#define FAILURE_LOOK_NS (250 * NS_PER_MS)

struct karena_subscriber {
	struct channel_reader reader; /* with lanes, only its page and views count */
	struct lanes_subscriber *lanes; /* NULL if the channel is ordered */
	struct place place;
	struct karena_channel_subscribe request;
	bool wants_losses;
	bool asks_for_failures; /* the module has no count of them in the header */
	/* Values of the channel's count of failed publishes. */
	u64 failed_at_join;
	u64 failed_seen;
	u64 failed_reported;
	/* By view: which message it has, so that a stale copy cannot release a later one. */
	struct {
		u64 seq;
		u32 lane;
	} viewed[KARENA_CHANNEL_MAX_VIEWS];
};

static int explain(int err, const struct karena_channel *channel,
		   const struct karena_channel_subscribe *request)
{
	const struct karena_channel_config *config = &channel->geometry.config;
	const char *name = channel->name;

	if (err == -EUSERS && config->pattern == KARENA_PATTERN_MAILBOX)
		return fail(err, "cannot receive from mailbox \"%s\": its owner already does",
			    name);
	if (err == -EUSERS)
		return fail(
			err,
			"cannot subscribe to channel \"%s\": it has all its %u subscribers; end one, or create it with a greater max_subscribers",
			name, config->max_subscribers);
	if (err == -ENOBUFS)
		return fail(
			err,
			"cannot subscribe to channel \"%s\": fewer than %u of its %u views are left; ask for fewer, or create it with a greater max_views",
			name, request->views, config->max_views);
	if (err == -ERANGE)
		return fail(
			err,
			"cannot resume channel \"%s\" at message %llu: it has not come that far, or began later",
			name, (unsigned long long)request->seq);
	return channel_fail(err, "subscribe to", channel);
}

static u64 count_failures(const struct karena_subscriber *subscriber)
{
	struct karena_channel_stats stats = { .size = sizeof(stats) };

	if (likely(!subscriber->asks_for_failures))
		return channel_failed(subscriber->reader.channel);
	device_ioctl(subscriber->place.channel.fd, KARENA_IOC_CHANNEL_STATS, &stats);
	return stats.dropped;
}

/* Take a place, by the right that @channel_fd has. */
static int join(struct karena_subscriber *subscriber, int channel_fd)
{
	struct karena_channel_subscribe *arg = &subscriber->request;
	struct place *place = &subscriber->place;
	const struct karena_channel_geometry *geometry = &place->channel.geometry;
	struct place_extent extent = {
		.readable_bytes = geometry->bytes,
		.writable_bytes = geometry->page_size,
	};
	bool explained;
	int fd, err;

	arg->channel_fd = channel_fd;
	fd = channel_file_new(KARENA_IOC_CHANNEL_SUBSCRIBE, arg, &explained);
	if (fd < 0)
		return explained ? fd : explain(fd, &place->channel, arg);
	extent.writable_offset = channel_page_offset(geometry, arg->slot);
	err = place_take(place, fd, extent);
	if (err)
		return err;
	channel_attach(&place->core, geometry, place->readable,
		       (u8 *)place->readable + geometry->shared_offset);
	channel_reader_init(&subscriber->reader, &place->core, place->writable, arg);
	subscriber->failed_at_join = READ_ONCE(subscriber->reader.page->failed);
	if (subscriber->asks_for_failures)
		subscriber->failed_at_join = count_failures(subscriber);
	subscriber->failed_seen = subscriber->failed_at_join;
	subscriber->failed_reported = subscriber->failed_at_join;
	if (channel_has_lanes(geometry))
		return lanes_subscriber_join(&subscriber->lanes, place, arg);
	return 0;
}

static noinline int rejoin_after_fork(struct karena_subscriber *subscriber)
{
	u64 gap = subscriber->reader.gap;

	subscriber->request.flags |= KARENA_SUBSCRIBE_F_RESUME;
	subscriber->request.history = 0;
	/* Going back over a loss that is not yet reported has it found, and reported, again. */
	subscriber->request.seq = subscriber->reader.next - gap;
	/* Its cursors in the lanes are private memory, which the child has inherited. */
	if (subscriber->lanes)
		subscriber->request.seq = subscriber->lanes->lanes.first_seq;
	return join(subscriber, subscriber->place.channel.fd);
}

static __always_inline int make_ours(struct karena_subscriber *subscriber)
{
	return likely(*subscriber->place.ours) ? 0 : rejoin_after_fork(subscriber);
}

static int check_options(const struct karena_subscriber_opts *options)
{
	const u32 known = KARENA_SUBSCRIBE_F_RESUME | KARENA_SUBSCRIBE_F_LOSSES |
			  KARENA_SUBSCRIBE_F_MERGE;
	bool resume = options->flags & KARENA_SUBSCRIBE_F_RESUME;

	if ((options->flags & ~known) || options->reserved || options->reserved2)
		return fail(-EINVAL, "a subscriber's flags or reserved option have unknown bits");
	if (resume && options->history)
		return fail(-EINVAL, "a subscriber can ask for history or resume, but not both");
	if (!resume && options->seq)
		return fail(-EINVAL,
			    "a subscriber's seq counts only with KARENA_SUBSCRIBE_F_RESUME");
	if (options->max_delay_us > KARENA_CHANNEL_MAX_DELAY_US)
		return fail(-EINVAL, "max_delay_us can be at most %d", KARENA_CHANNEL_MAX_DELAY_US);
	if (options->batch > 1 && !options->max_delay_us)
		return fail(-EINVAL,
			    "a batch needs max_delay_us, or a lone message would never arrive");
	return 0;
}

struct karena_subscriber *karena_subscriber__new(const struct karena_channel *channel,
						 const struct karena_subscriber_opts *opts)
{
	struct karena_subscriber_opts options;
	struct karena_subscriber *subscriber;

	if (options_read(&options, sizeof(options), opts) || check_options(&options))
		return NULL;
	subscriber = place_alloc(sizeof(*subscriber));
	if (!subscriber)
		return fail_null(-ENOMEM, "out of memory");
	subscriber->request = (struct karena_channel_subscribe){
		.size = sizeof(subscriber->request),
		.flags = options.flags,
		.views = options.views,
		.history = options.history,
		.seq = options.seq,
		.batch = options.batch,
		.max_delay_us = options.max_delay_us,
		.reader = options.reader,
		.readers = options.readers,
		.merge_delay_us = options.merge_delay_us,
	};
	subscriber->wants_losses = options.flags & KARENA_SUBSCRIBE_F_LOSSES;
	subscriber->asks_for_failures = !(device_features(channel->fd) & KARENA_FEATURE_LOSSES);
	if (subscriber->asks_for_failures)
		subscriber->request.flags &= ~KARENA_SUBSCRIBE_F_LOSSES;
	if (channel_has_lanes(&channel->geometry))
		subscriber->request.flags |= KARENA_SUBSCRIBE_F_LANES;
	if (!place_init(&subscriber->place, channel) &&
	    !lanes_check_request(channel, &subscriber->request) && !join(subscriber, channel->fd))
		return subscriber;
	karena_subscriber__free(subscriber);
	return NULL;
}

void karena_subscriber__free(struct karena_subscriber *subscriber)
{
	if (!subscriber)
		return;
	place_destroy(&subscriber->place);
	lanes_subscriber_free(subscriber->lanes);
	free(subscriber);
}

/* A copy into @buffer, or a view if @room is VIEW. */
#define VIEW SIZE_MAX

static __always_inline int take(struct karena_subscriber *subscriber, void *buffer, size_t room,
				struct karena_message *message)
{
	struct channel_message got;
	int err;

	if (subscriber->lanes && room == VIEW)
		return lanes_subscriber_view(subscriber->lanes, &subscriber->reader, message);
	if (subscriber->lanes)
		return lanes_subscriber_receive(subscriber->lanes, buffer, room, message);
	err = room == VIEW ? channel_view(&subscriber->reader, &got) :
			     channel_read(&subscriber->reader, buffer, room, &got);
	if (likely(!err))
		*message = (struct karena_message){
			.data = got.data,
			.seq = got.seq,
			.lost = got.lost,
			.len = got.len,
			.publisher = got.publisher,
			.view = room == VIEW ? got.view + 1 : 0,
		};
	else if (err == -EMSGSIZE)
		*message = (struct karena_message){ .len = got.len };
	return err;
}

/* The channel's count may dip for a moment; ours never goes back. */
static u64 look_at_failures(struct karena_subscriber *subscriber)
{
	subscriber->failed_seen = max_t(u64, subscriber->failed_seen, count_failures(subscriber));
	return subscriber->failed_seen;
}

/* There is no message. -EOVERFLOW if there is a loss to report in its place, else -EAGAIN. */
static int report_losses(struct karena_subscriber *subscriber, struct karena_message *message)
{
	struct channel_reader *reader = &subscriber->reader;
	struct lanes_message gap = { .seq = reader->next, .lost = reader->gap };
	u64 failed;

	if (!subscriber->wants_losses)
		return -EAGAIN;
	failed = look_at_failures(subscriber) - subscriber->failed_reported;
	if (subscriber->lanes && !lanes_take_gap(&subscriber->lanes->reader, &gap))
		gap.seq = 0;
	if (!failed && !gap.lost)
		return -EAGAIN;

	*message = (struct karena_message){
		.seq = gap.seq,
		.lost = gap.lost,
		.lane = gap.lane,
		.failed = failed,
	};
	reader->gap = 0;
	subscriber->failed_reported += failed;
	WRITE_ONCE(reader->page->failed, subscriber->failed_reported);
	return -EOVERFLOW;
}

/* 0 if there may be something to receive; -ETIME at @deadline, unless that is negative. */
static int sleep_until(struct karena_subscriber *subscriber, s64 deadline)
{
	struct karena_channel_wait wait = { .size = sizeof(wait), .deadline_ns = deadline };
	int err;

	if (subscriber->wants_losses && subscriber->asks_for_failures)
		wait.deadline_ns = min_t(u64, deadline, message_clock(0) + FAILURE_LOOK_NS);
	err = device_ioctl(subscriber->place.channel.fd, KARENA_IOC_CHANNEL_WAIT, &wait);
	return err == -ETIME && wait.deadline_ns != deadline ? 0 : err;
}

/* take() has found nothing. */
static noinline int wait_and_take(struct karena_subscriber *subscriber, void *buffer, size_t room,
				  struct karena_message *message, int timeout_ms)
{
	int woken, err = report_losses(subscriber, message);
	s64 deadline = -1;

	if (err != -EAGAIN || !timeout_ms)
		return err;
	if (timeout_ms > 0)
		deadline = message_clock(0) + timeout_ms * NS_PER_MS;
	do {
		woken = sleep_until(subscriber, deadline);
		if (woken && woken != -ETIME)
			return woken;
		/* Even if the time is up: part of a batch may be there. */
		err = take(subscriber, buffer, room, message);
		if (err == -EAGAIN)
			err = report_losses(subscriber, message);
	} while (err == -EAGAIN && !woken);
	return err;
}

static __always_inline int next(struct karena_subscriber *subscriber, void *buffer, size_t room,
				struct karena_message *message, int timeout_ms)
{
	int err = make_ours(subscriber);

	if (unlikely(err))
		return err;
	err = take(subscriber, buffer, room, message);
	if (err == -EAGAIN)
		return wait_and_take(subscriber, buffer, room, message, timeout_ms);
	return err;
}

int karena_subscriber__receive(struct karena_subscriber *subscriber, void *buffer, size_t room,
			       struct karena_message *message, int timeout_ms)
{
	return next(subscriber, buffer, min_t(size_t, room, U32_MAX), message, timeout_ms);
}

int karena_subscriber__receive_batch(struct karena_subscriber *subscriber, void *buffer,
				     size_t room, struct karena_message *messages,
				     unsigned int count, int timeout_ms)
{
	size_t used = 0;
	unsigned int n;
	int err;

	if (!count || count > INT_MAX)
		return -EINVAL;
	err = karena_subscriber__receive(subscriber, buffer, room, messages, timeout_ms);
	if (err)
		return err;
	for (n = 1; n < count; n++) {
		used += ALIGN((size_t)messages[n - 1].len, 8);
		/* Whatever stops a batch will stop the next call too, and be reported there. */
		if (used > room || take(subscriber, (u8 *)buffer + used,
					min_t(size_t, room - used, U32_MAX), &messages[n]))
			break;
	}
	return n;
}

int karena_subscriber__view(struct karena_subscriber *subscriber, struct karena_message *message,
			    int timeout_ms)
{
	int err = next(subscriber, NULL, VIEW, message, timeout_ms);

	if (err)
		return err;
	subscriber->viewed[message->view - 1].seq = message->seq;
	subscriber->viewed[message->view - 1].lane = message->lane;
	return 0;
}

int karena_subscriber__release(struct karena_subscriber *subscriber, struct karena_message *message)
{
	u32 view = message->view - 1;

	if (!*subscriber->place.ours || view >= KARENA_CHANNEL_MAX_VIEWS ||
	    subscriber->viewed[view].seq != message->seq ||
	    (subscriber->lanes && subscriber->viewed[view].lane != message->lane) ||
	    channel_release(&subscriber->reader, view))
		return -EINVAL;
	*message = (struct karena_message){};
	return 0;
}

int karena_subscriber__position(struct karena_subscriber *subscriber,
				struct karena_position *position)
{
	const struct channel_reader *reader = &subscriber->reader;
	struct karena_position result = { .size = sizeof(result) };
	int err = make_ours(subscriber);
	u64 head;

	if (err)
		return err;
	if (subscriber->lanes) {
		const struct lanes_reader *lanes = &subscriber->lanes->reader;

		head = lanes->watch.lanes->first_seq +
		       lanes_total(lanes->watch.lanes, lanes->watch.share);
		result.next_seq = lanes->next_seq;
		result.received = lanes->received;
		result.lost = lanes->lost;
	} else {
		head = channel_head(reader->channel);
		result.next_seq = reader->next;
		result.received = reader->received;
		result.lost = reader->lost;
	}
	result.lag = seq_before(result.next_seq, head) ? head - result.next_seq : 0;
	result.failed = look_at_failures(subscriber) - subscriber->failed_at_join;
	return result_write(position, &result, sizeof(result));
}

int karena_subscriber__fd(struct karena_subscriber *subscriber)
{
	int err = make_ours(subscriber);

	if (err)
		return err;
	return subscriber->place.channel.fd;
}
