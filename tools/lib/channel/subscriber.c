// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Subscribing: a subscriber's options, its slot and its counts. */
#include <stdlib.h>

#include "core/channel/failed.h"
#include "subscriber.h"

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
		return channel_failed(&subscriber->member.core.common);
	device_ioctl(subscriber->member.channel.fd, KARENA_IOC_CHANNEL_STATS, &stats);
	return stats.dropped;
}

u64 subscriber_failures(struct karena_subscriber *subscriber)
{
	subscriber->failed_seen = max_t(u64, subscriber->failed_seen, count_failures(subscriber));
	return subscriber->failed_seen;
}

/* The member has just been taken. After fork() there is a reader already. */
static int set_up_reader(struct karena_subscriber *subscriber)
{
	const struct channel_form *form = subscriber_form(subscriber);
	struct member *member = &subscriber->member;
	const struct karena_channel_geometry *geometry = &member->channel.geometry;

	form->attach(&member->core, geometry, member->readable,
		     (u8 *)member->readable + geometry->shared_offset);
	if (subscriber->reader) {
		form->move_reader(subscriber->reader, member->writable, &subscriber->request);
		return 0;
	}
	subscriber->reader = member_alloc(form->reader_bytes(&member->core));
	if (!subscriber->reader)
		return fail(-ENOMEM, "out of memory");
	form->init_reader(subscriber->reader, &member->core, member->writable, &subscriber->request,
			  message_clock);
	return 0;
}

/* Take a slot, by the right that @channel_fd has. */
static int join(struct karena_subscriber *subscriber, int channel_fd)
{
	struct karena_channel_subscribe *arg = &subscriber->request;
	struct member *member = &subscriber->member;
	const struct karena_channel_geometry *geometry = &member->channel.geometry;
	struct member_extent extent = {
		.readable_bytes = geometry->bytes,
		.writable_bytes = geometry->page_size,
	};
	bool explained;
	int fd, err;

	arg->channel_fd = channel_fd;
	fd = channel_file_new(KARENA_IOC_CHANNEL_SUBSCRIBE, arg, &explained);
	if (fd < 0)
		return explained ? fd : explain(fd, &member->channel, arg);
	extent.writable_offset = channel_page_offset(geometry, arg->slot);
	err = member_take(member, fd, extent) ?: set_up_reader(subscriber);
	if (err)
		return err;
	subscriber->failed_at_join = READ_ONCE(subscriber->reader->page->failed);
	if (subscriber->asks_for_failures)
		subscriber->failed_at_join = count_failures(subscriber);
	subscriber->failed_at_flush = subscriber->failed_at_join;
	subscriber->failed_seen = subscriber->failed_at_join;
	subscriber->failed_reported = subscriber->failed_at_join;
	return 0;
}

int subscriber_rejoin(struct karena_subscriber *subscriber)
{
	subscriber->request.flags |= KARENA_SUBSCRIBE_F_RESUME;
	subscriber->request.history = 0;
	subscriber->request.seq = subscriber_form(subscriber)->resume_seq(subscriber->reader);
	return join(subscriber, subscriber->member.channel.fd);
}

static int check_options(const struct karena_subscriber_opts *options)
{
	const u32 known = KARENA_SUBSCRIBE_F_RESUME | KARENA_SUBSCRIBE_F_LOSSES |
			  KARENA_SUBSCRIBE_F_MERGE | KARENA_SUBSCRIBE_F_UNLINKED;
	bool resume = options->flags & KARENA_SUBSCRIBE_F_RESUME;

	if ((options->flags & ~known) || options->reserved || options->reserved2)
		return fail(-EINVAL, "a subscriber's flags or reserved option have unknown bits");
	if (options->lost_cb && !options->sample_cb)
		return fail(-EINVAL, "a subscriber's lost_cb counts only with a sample_cb");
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

/* Refuse options about lanes that @channel cannot have. */
static int check_lane_options(const struct karena_channel *channel,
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

	if (!(config->flags & KARENA_CHANNEL_F_LANES)) {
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

struct karena_subscriber *karena_subscriber__new(const struct karena_channel *channel,
						 const struct karena_subscriber_opts *opts)
{
	struct karena_subscriber_opts options;
	struct karena_subscriber *subscriber;

	if (options_read(&options, sizeof(options), opts) || check_options(&options))
		return NULL;
	if ((options.flags & KARENA_SUBSCRIBE_F_UNLINKED) &&
	    device_require(channel->fd, KARENA_FEATURE_UNLINKED, -EINVAL,
			   "KARENA_SUBSCRIBE_F_UNLINKED"))
		return NULL;
	if (options.lost_cb)
		options.flags |= KARENA_SUBSCRIBE_F_LOSSES;
	subscriber = member_alloc(sizeof(*subscriber));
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
	subscriber->callback = (struct channel_callback){ options.sample_cb, options.ctx };
	subscriber->lost_cb = options.lost_cb;
	subscriber->wants_losses = options.flags & KARENA_SUBSCRIBE_F_LOSSES;
	subscriber->asks_for_failures = !(device_features(channel->fd) & KARENA_FEATURE_LOSSES);
	if (subscriber->asks_for_failures)
		subscriber->request.flags &= ~KARENA_SUBSCRIBE_F_LOSSES;
	subscriber->request.flags |= channel_form_of(&channel->geometry.config)->subscribe_flags;
	if (!member_init(&subscriber->member, channel) &&
	    !check_lane_options(channel, &subscriber->request) && !join(subscriber, channel->fd))
		return subscriber;
	karena_subscriber__free(subscriber);
	return NULL;
}

void karena_subscriber__free(struct karena_subscriber *subscriber)
{
	if (!subscriber)
		return;
	member_destroy(&subscriber->member);
	for (int view = 0; view < KARENA_CHANNEL_MAX_VIEWS; view++)
		free(subscriber->views[view].copy);
	free(subscriber->staging);
	free(subscriber->reader);
	free(subscriber);
}

int karena_subscriber__position(struct karena_subscriber *subscriber,
				struct karena_position *position)
{
	const struct channel_reader *reader = subscriber->reader;
	struct karena_position result = { .size = sizeof(result) };
	int err = subscriber_make_ours(subscriber);
	u64 head;

	if (err)
		return err;
	head = subscriber_form(subscriber)->reader_head(reader);
	result.next_seq = reader->next_seq;
	result.received = reader->received;
	result.lost = reader->lost;
	result.lag = seq_before(result.next_seq, head) ? head - result.next_seq : 0;
	result.failed = subscriber_failures(subscriber) - subscriber->failed_at_join;
	return result_write(position, &result, sizeof(result));
}

int karena_subscriber__fd(struct karena_subscriber *subscriber)
{
	int err = subscriber_make_ours(subscriber);

	if (err)
		return err;
	return subscriber->member.channel.fd;
}
