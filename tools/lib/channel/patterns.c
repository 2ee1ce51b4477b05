// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Topics, broadcast groups and mailboxes: the usual ways to use a channel, in one call. */
#include "internal.h"

static struct karena_channel *open_as(enum karena_channel_pattern pattern, u32 flags,
				      const char *name, const struct karena_channel_opts *opts)
{
	struct karena_channel_opts options;

	if (options_read(&options, sizeof(options), opts))
		return NULL;
	if (options.config.pattern && options.config.pattern != pattern)
		return fail_null(-EINVAL, "the options name pattern %u, but this call is for %u",
				 options.config.pattern, pattern);
	options.size = sizeof(options);
	options.flags |= flags;
	options.config.pattern = pattern;
	return karena_channel__open(name, &options);
}

/* These two consume @channel, which may be NULL. */
static struct karena_publisher *into_publisher(struct karena_channel *channel)
{
	struct karena_publisher *publisher = channel ? karena_publisher__new(channel, NULL) : NULL;

	karena_channel__close(channel);
	return publisher;
}

static struct karena_subscriber *into_subscriber(struct karena_channel *channel,
						 const struct karena_subscriber_opts *how)
{
	struct karena_subscriber *subscriber = channel ? karena_subscriber__new(channel, how) :
							 NULL;

	karena_channel__close(channel);
	return subscriber;
}

struct karena_publisher *karena_topic__advertise(const char *name,
						 const struct karena_channel_opts *opts)
{
	return into_publisher(open_as(KARENA_PATTERN_TOPIC, KARENA_F_CREATE, name, opts));
}

struct karena_subscriber *karena_topic__subscribe(const char *name,
						  const struct karena_channel_opts *opts,
						  const struct karena_subscriber_opts *how)
{
	return into_subscriber(open_as(KARENA_PATTERN_TOPIC, KARENA_F_CREATE, name, opts), how);
}

int karena_broadcast__join(const char *name, const struct karena_channel_opts *opts,
			   const struct karena_subscriber_opts *how,
			   struct karena_publisher **publisher,
			   struct karena_subscriber **subscriber)
{
	struct karena_channel *channel;

	channel = open_as(KARENA_PATTERN_BROADCAST, KARENA_F_CREATE, name, opts);
	*subscriber = channel ? karena_subscriber__new(channel, how) : NULL;
	*publisher = *subscriber ? karena_publisher__new(channel, NULL) : NULL;
	karena_channel__close(channel);
	if (*publisher)
		return 0;
	karena_subscriber__free(*subscriber);
	*subscriber = NULL;
	return -errno;
}

struct karena_subscriber *karena_mailbox__own(const char *name,
					      const struct karena_channel_opts *opts,
					      const struct karena_subscriber_opts *how)
{
	return into_subscriber(open_as(KARENA_PATTERN_MAILBOX, KARENA_F_CREATE, name, opts), how);
}

struct karena_publisher *karena_mailbox__connect(const char *name,
						 const struct karena_channel_opts *opts)
{
	return into_publisher(open_as(KARENA_PATTERN_MAILBOX, 0, name, opts));
}
