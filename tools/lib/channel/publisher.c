// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Publishing from a process. */
#include <stdlib.h>

#include "internal.h"

struct karena_publisher {
	union any_writer writer;
	bool reserving;
	bool has_lane;
	struct member member;
	struct karena_publisher_slot *slot;
	s64 clock_offset;
	/* For a reservation that does not fit in a lane's block; NULL until there is one. */
	void *aside;
	size_t aside_room;
};

static int explain(int err, const struct karena_channel *channel)
{
	if (err == -EUSERS)
		return fail(
			err,
			"cannot publish on channel \"%s\": it has all its %u publishers; end one, or create it with a greater max_publishers",
			channel->name, channel->geometry.config.max_publishers);
	if (err == -EROFS)
		return fail(err, "cannot publish on channel \"%s\": it is for BPF programs only",
			    channel->name);
	return channel_fail(err, "publish on", channel);
}

/* Take a slot, by the right that @channel_fd has. */
static noinline int join(struct karena_publisher *publisher, int channel_fd)
{
	struct karena_channel_publish arg = { .size = sizeof(arg), .channel_fd = channel_fd };
	struct member *member = &publisher->member;
	const struct karena_channel_geometry *geometry = &member->channel.geometry;
	struct member_extent extent = {
		.readable_bytes = geometry->shared_offset,
		.writable_offset = geometry->shared_offset,
		.writable_bytes = geometry->bytes - geometry->shared_offset,
	};
	const struct channel_form *form = channel_form_of(&geometry->config);
	bool explained;
	int fd, err;

	arg.flags = form->publish_flags;
	fd = channel_file_new(KARENA_IOC_CHANNEL_PUBLISH, &arg, &explained);
	if (fd < 0)
		return explained ? fd : explain(fd, &member->channel);
	err = member_take(member, fd, extent);
	if (err)
		return err;
	form->attach(&member->core, geometry, member->readable, member->writable);
	form->init_writer(&publisher->writer, &member->core, &arg);
	publisher->has_lane = form->has_lanes;
	publisher->slot = channel_slot(&member->core.common, arg.slot);
	publisher->clock_offset = arg.clock_offset_ns;
	publisher->reserving = false;
	return 0;
}

static __always_inline int make_ours(struct karena_publisher *publisher)
{
	return likely(*publisher->member.ours) ? 0 : join(publisher, publisher->member.channel.fd);
}

struct karena_publisher *karena_publisher__new(const struct karena_channel *channel,
					       const struct karena_publisher_opts *opts)
{
	struct karena_publisher_opts options;
	struct karena_publisher *publisher;

	if (options_read(&options, sizeof(options), opts))
		return NULL;
	if (options.flags)
		return fail_null(-EINVAL, "unknown flags %#x for a publisher", options.flags);
	publisher = member_alloc(sizeof(*publisher));
	if (!publisher)
		return fail_null(-ENOMEM, "out of memory");
	if (!member_init(&publisher->member, channel) && !join(publisher, channel->fd))
		return publisher;
	karena_publisher__free(publisher);
	return NULL;
}

void karena_publisher__free(struct karena_publisher *publisher)
{
	if (!publisher)
		return;
	karena_publisher__discard(publisher);
	/* The module frees its block, just as after a crash. */
	member_destroy(&publisher->member);
	free(publisher->aside);
	free(publisher);
}

static noinline int finish_slow(struct karena_publisher *publisher, int result)
{
	if (result < 0) {
		counter_add(&publisher->slot->drops[channel_drop_cause(result)], 1);
		return result;
	}
	/* The message is published whatever becomes of this. */
	device_ioctl(publisher->member.channel.fd, KARENA_IOC_CHANNEL_WAKE, NULL);
	return 0;
}

static __always_inline int finish(struct karena_publisher *publisher, int result)
{
	return likely(!result) ? 0 : finish_slow(publisher, result);
}

static __always_inline u64 time_for(const struct karena_publisher *publisher)
{
	if (!lanes_prepare_time(&publisher->writer.lanes))
		return 0;
	return message_clock(publisher->clock_offset);
}

static noinline int publish_in_lane(struct karena_publisher *publisher, const void *data,
				    size_t len)
{
	return finish(publisher,
		      lanes_publish(&publisher->writer.lanes, data, len, time_for(publisher)));
}

static noinline int reserve_in_lane(struct karena_publisher *publisher, size_t size)
{
	int result = lanes_reserve(&publisher->writer.lanes, size);

	if (result != LANES_ASIDE)
		return result;
	if (!publisher->aside || size > publisher->aside_room) {
		free(publisher->aside);
		publisher->aside = malloc(size ?: 1);
		publisher->aside_room = size;
	}
	if (!publisher->aside)
		return -ENOMEM;
	lanes_reserve_aside(&publisher->writer.lanes, publisher->aside, size);
	return 0;
}

static noinline int commit_in_lane(struct karena_publisher *publisher, size_t len)
{
	return finish(publisher, lanes_commit(&publisher->writer.lanes, len, time_for(publisher)));
}

/* 0 if this process can begin a message. */
static __always_inline int begin(struct karena_publisher *publisher)
{
	int err = make_ours(publisher);

	if (likely(!err) && unlikely(publisher->reserving))
		return finish_slow(publisher, -EBUSY);
	return err;
}

int karena_publisher__publish(struct karena_publisher *publisher, const void *data, size_t len)
{
	int err = begin(publisher);

	if (unlikely(err))
		return err;
	if (publisher->has_lane)
		return publish_in_lane(publisher, data, len);
	return finish(publisher, ordered_publish(&publisher->writer.ordered, data, len));
}

void *karena_publisher__reserve(struct karena_publisher *publisher, size_t size)
{
	int err = begin(publisher);

	if (likely(!err))
		err = finish(publisher, publisher->has_lane ?
						reserve_in_lane(publisher, size) :
						ordered_reserve(&publisher->writer.ordered, size));
	if (unlikely(err)) {
		errno = -err;
		return NULL;
	}
	publisher->reserving = true;
	return publisher->writer.common.data;
}

/* Ends the reservation; false if this process had none. */
static __always_inline bool end_reservation(struct karena_publisher *publisher)
{
	bool open = publisher->reserving && *publisher->member.ours;

	publisher->reserving = false;
	return open;
}

int karena_publisher__commit(struct karena_publisher *publisher, size_t len)
{
	if (unlikely(!end_reservation(publisher)))
		return -EINVAL;
	if (publisher->has_lane)
		return commit_in_lane(publisher, len);
	return finish(publisher, ordered_commit(&publisher->writer.ordered, len));
}

void karena_publisher__discard(struct karena_publisher *publisher)
{
	if (!end_reservation(publisher))
		return;
	if (publisher->has_lane)
		lanes_discard(&publisher->writer.lanes);
	else
		ordered_discard(&publisher->writer.ordered);
}

__u32 karena_publisher__id(struct karena_publisher *publisher)
{
	return make_ours(publisher) ? 0 : publisher->writer.common.id;
}

int karena_publisher__fd(const struct karena_publisher *publisher)
{
	return publisher->member.channel.fd;
}
