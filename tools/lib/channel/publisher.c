// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Publishing from a process. */
#include <stdlib.h>

#include "internal.h"

struct karena_publisher {
	struct channel_writer writer;
	bool reserving;
	bool has_lane;
	struct place place;

	/* With lanes, @writer only has its id and slot. */
	struct lanes_writer lane;
	struct lanes lanes;
	s64 clock_offset;
	size_t reserved;
	bool is_aside; /* the reservation did not fit in the lane's block, and is in @aside */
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

static void take_lane(struct karena_publisher *publisher, const struct karena_channel_publish *arg)
{
	const struct place *place = &publisher->place;
	const struct karena_channel_geometry *geometry = &place->channel.geometry;

	publisher->writer.id = arg->id;
	publisher->writer.slot = channel_slot(&place->core, arg->slot);
	publisher->clock_offset = arg->clock_offset_ns;
	lanes_attach(&publisher->lanes, geometry, place->readable, place->writable);
	lanes_writer_init(&publisher->lane, &publisher->lanes,
			  KARENA_PROCESS_LANE(geometry, arg->slot), arg->id, arg->resume_end);
}

/* Take a place, by the right that @channel_fd has. */
static noinline int join(struct karena_publisher *publisher, int channel_fd)
{
	struct karena_channel_publish arg = { .size = sizeof(arg), .channel_fd = channel_fd };
	struct place *place = &publisher->place;
	const struct karena_channel_geometry *geometry = &place->channel.geometry;
	struct place_extent extent = {
		.readable_bytes = geometry->shared_offset,
		.writable_offset = geometry->shared_offset,
		.writable_bytes = geometry->bytes - geometry->shared_offset,
	};
	bool explained;
	int fd, err;

	publisher->has_lane = channel_has_lanes(geometry);
	if (publisher->has_lane)
		arg.flags = KARENA_PUBLISH_F_LANES;
	fd = channel_file_new(KARENA_IOC_CHANNEL_PUBLISH, &arg, &explained);
	if (fd < 0)
		return explained ? fd : explain(fd, &place->channel);
	err = place_take(place, fd, extent);
	if (err)
		return err;
	channel_attach(&place->core, geometry, place->readable, place->writable);
	if (publisher->has_lane)
		take_lane(publisher, &arg);
	else
		channel_writer_init(&publisher->writer, &place->core, arg.slot, arg.id,
				    arg.resume_end);
	publisher->reserving = false;
	return 0;
}

static __always_inline int make_ours(struct karena_publisher *publisher)
{
	return likely(*publisher->place.ours) ? 0 : join(publisher, publisher->place.channel.fd);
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
	publisher = place_alloc(sizeof(*publisher));
	if (!publisher)
		return fail_null(-ENOMEM, "out of memory");
	if (!place_init(&publisher->place, channel) && !join(publisher, channel->fd))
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
	place_destroy(&publisher->place);
	free(publisher->aside);
	free(publisher);
}

static noinline int finish_slow(struct karena_publisher *publisher, int result)
{
	if (result < 0) {
		counter_add(&publisher->writer.slot->drops[channel_drop_cause(result)], 1);
		return result;
	}
	/* The message is published whatever becomes of this. */
	device_ioctl(publisher->place.channel.fd, KARENA_IOC_CHANNEL_WAKE, NULL);
	return 0;
}

static __always_inline int finish(struct karena_publisher *publisher, int result)
{
	return likely(!result) ? 0 : finish_slow(publisher, result);
}

static __always_inline u64 time_for(const struct karena_publisher *publisher)
{
	if (!lanes_are_timed(&publisher->lanes))
		return 0;
	/*
	 * A merge counts on this thread's last commit being visible by the time that we read here.
	 * It may have been in another lane, and its head may still be in the store buffer.
	 */
	smp_mb();
	return message_clock(publisher->clock_offset);
}

static noinline int publish_in_lane(struct karena_publisher *publisher, const void *data,
				    size_t len)
{
	return finish(publisher, lanes_publish(&publisher->lane, data, len, time_for(publisher)));
}

static int reserve_aside(struct karena_publisher *publisher, size_t size)
{
	if (publisher->aside && size <= publisher->aside_room)
		return 0;
	free(publisher->aside);
	publisher->aside = malloc(size ?: 1);
	publisher->aside_room = size;
	return publisher->aside ? 0 : -ENOMEM;
}

static noinline void *reserve_in_lane(struct karena_publisher *publisher, size_t size)
{
	int result = lanes_reserve(&publisher->lane, size);

	publisher->is_aside = result == LANES_ASIDE;
	if (publisher->is_aside)
		result = reserve_aside(publisher, size);
	if (unlikely(result)) {
		errno = -finish_slow(publisher, result);
		return NULL;
	}
	publisher->reserving = true;
	publisher->reserved = size;
	return publisher->is_aside ? publisher->aside : lanes_reserved_data(&publisher->lane);
}

static noinline int commit_in_lane(struct karena_publisher *publisher, size_t len)
{
	if (unlikely(len > publisher->reserved))
		return finish_slow(publisher, -EMSGSIZE);
	if (publisher->is_aside)
		return publish_in_lane(publisher, publisher->aside, len);
	return finish(publisher, lanes_commit(&publisher->lane, len, time_for(publisher)));
}

int karena_publisher__publish(struct karena_publisher *publisher, const void *data, size_t len)
{
	int err = make_ours(publisher);

	if (unlikely(err))
		return err;
	if (unlikely(publisher->reserving))
		return finish_slow(publisher, -EBUSY);
	if (publisher->has_lane)
		return publish_in_lane(publisher, data, len);
	return finish(publisher, channel_publish(&publisher->writer, data, len));
}

void *karena_publisher__reserve(struct karena_publisher *publisher, size_t size)
{
	int err = make_ours(publisher);

	if (likely(!err)) {
		if (publisher->has_lane && !publisher->reserving)
			return reserve_in_lane(publisher, size);
		err = publisher->reserving ? -EBUSY : channel_reserve(&publisher->writer, size);
		err = finish(publisher, err);
	}
	if (unlikely(err)) {
		errno = -err;
		return NULL;
	}
	publisher->reserving = true;
	return channel_reserved_data(&publisher->writer);
}

/* Ends the reservation; false if this process had none. */
static __always_inline bool end_reservation(struct karena_publisher *publisher)
{
	bool open = publisher->reserving && *publisher->place.ours;

	publisher->reserving = false;
	return open;
}

int karena_publisher__commit(struct karena_publisher *publisher, size_t len)
{
	if (unlikely(!end_reservation(publisher)))
		return -EINVAL;
	if (publisher->has_lane)
		return commit_in_lane(publisher, len);
	return finish(publisher, channel_commit(&publisher->writer, len));
}

void karena_publisher__discard(struct karena_publisher *publisher)
{
	if (end_reservation(publisher) && !publisher->has_lane)
		channel_discard(&publisher->writer);
}

__u32 karena_publisher__id(struct karena_publisher *publisher)
{
	return make_ours(publisher) ? 0 : publisher->writer.id;
}

int karena_publisher__fd(const struct karena_publisher *publisher)
{
	return publisher->place.channel.fd;
}
