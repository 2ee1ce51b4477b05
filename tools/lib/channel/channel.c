// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Opening, inspecting and removing channels. */
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "core/channel/plan.h"
#include "internal.h"

#define DEFAULT_MODE 0600
#define LONGEST_PAUSE_MS 20

int channel_fail(int err, const char *verb, const struct karena_channel *channel)
{
	if (err == -EUCLEAN)
		return fail(err, "cannot %s channel \"%s\": it is damaged; run \"karena repair\"",
			    verb, channel->name);
	return object_fail(err, verb, KARENA_KIND_CHANNEL, channel->name);
}

int channel_file_new(unsigned long cmd, void *arg, bool *explained)
{
	int fd = device_open(), err;

	*explained = fd < 0;
	if (fd < 0)
		return fd;
	err = device_ioctl(fd, cmd, arg);
	if (!err)
		return fd;
	close(fd);
	return err;
}

static int full_name(char *to, const char *prefix, const char *name)
{
	size_t len;

	if (!prefix || !*prefix || !name || !*name)
		return name_copy(to, name);
	memset(to, 0, KARENA_NAME_SIZE);
	len = snprintf(to, KARENA_NAME_SIZE, "%s/%s", prefix, name);
	if (len >= KARENA_NAME_SIZE)
		return fail(-ENAMETOOLONG, "the name has %zu bytes with its prefix; the most is %d",
			    len, KARENA_NAME_SIZE - 1);
	return 0;
}

static unsigned long long limit_of(const char *field, const struct karena_channel_config *config)
{
	const struct {
		const char *field;
		u64 most;
	} limits[] = {
		{ "capacity", KARENA_CHANNEL_MAX_CAPACITY },
		{ "max_size", KARENA_CHANNEL_MAX_SIZE },
		{ "budget", KARENA_CHANNEL_MAX_BUDGET },
		{ "bytes", KARENA_CHANNEL_MAX_BYTES },
		{ "max_writers", KARENA_CHANNEL_MAX_WRITERS },
		{ "max_publishers", KARENA_CHANNEL_MAX_PUBLISHERS },
		{ "max_subscribers",
		  config->pattern == KARENA_PATTERN_MAILBOX ? 1 : KARENA_CHANNEL_MAX_SUBSCRIBERS },
		{ "max_views", KARENA_CHANNEL_MAX_VIEWS },
		{ "pattern", KARENA_PATTERN_MAILBOX },
	};

	for (size_t i = 0; i < ARRAY_SIZE(limits); i++)
		if (!strcmp(limits[i].field, field))
			return limits[i].most;
	return 0;
}

static bool lacks_bytes(const char *field, const struct karena_channel_config *config)
{
	return field && !strcmp(field, "bytes") && config->bytes <= KARENA_CHANNEL_MAX_BYTES;
}

/* After a refusal: fail with the total that this machine needs, or 0 if that was not the cause. */
static int explain_total(struct karena_channel_config config)
{
	u32 cpus = max_t(long, sysconf(_SC_NPROCESSORS_CONF), 1);
	struct karena_channel_geometry plan;
	u64 given = config.bytes;

	/* What is derived from a total grows with it, so one that will do takes a few tries. */
	while (lacks_bytes(channel_plan(&plan, &config, cpus, getpagesize()), &config))
		config.bytes = max_t(u64, plan.bytes, config.bytes) + plan.page_size;
	if (config.bytes == given)
		return 0;
	return fail(
		-EINVAL,
		"%llu bytes are too few for a channel with max_size %u and these options, on %u possible CPUs: it needs %llu KiB, or a lower max_size",
		given, plan.config.max_size, cpus, DIV_ROUND_UP(config.bytes, 1024));
}

/* Check the options, and round the capacity in @opts as the module will. */
static int make_request(struct karena_channel_open *request, const char *name,
			struct karena_channel_opts *opts)
{
	struct karena_channel_geometry plan;
	const char *field = channel_plan(&plan, &opts->config, 1, getpagesize());
	u32 mode = opts->mode & ~KARENA_MODE_EXACT;

	if (lacks_bytes(field, &opts->config) && explain_total(opts->config))
		return -EINVAL;
	if (field && !strcmp(field, "flags"))
		return fail(
			-EINVAL,
			"a channel's flags %#x have unknown bits, or KARENA_CHANNEL_F_TIME (--time), which needs lanes",
			opts->config.flags);
	if (field)
		return fail(-EINVAL, "a channel's %s can be at most %llu", field,
			    limit_of(field, &opts->config));
	if (mode & ~0666)
		return fail(-EINVAL, "mode %#o has bits other than read and write (0666)", mode);
	if (opts->reserved)
		return fail(-EINVAL, "a reserved option is not zero");
	if (opts->config.capacity)
		opts->config.capacity = plan.config.capacity;

	*request = (struct karena_channel_open){
		.size = sizeof(*request),
		.has_schema = !!opts->schema,
		.attr = { .flags = opts->flags,
			  .mode = opts->mode ? mode : DEFAULT_MODE,
			  .gid = opts->gid },
		.config = opts->config,
	};
	if (opts->schema)
		request->schema = *opts->schema;
	return full_name(request->attr.name, opts->prefix, name);
}

/* 0 if the module can make a channel of @config. */
static int check_module_can(const struct karena_channel_config *config)
{
	bool lanes = config->flags & KARENA_CHANNEL_F_LANES;
	int fd, err;

	if (!lanes && !config->bytes && !config->max_writers)
		return 0;
	fd = device_open();
	if (fd < 0)
		return fd;
	if (lanes)
		err = device_require(fd, KARENA_FEATURE_LANES, -EINVAL, "a channel with lanes");
	else
		err = device_require(fd, KARENA_FEATURE_SIZING, -EINVAL,
				     "a channel with a size or a max_writers");
	close(fd);
	return err;
}

static int open_when_there(struct karena_channel_open *request, int wait_ms)
{
	const char *verb = "open";
	int fd, pause_ms = 1;
	bool explained;

	if (request->attr.flags & KARENA_F_CREATE)
		verb = request->attr.flags & KARENA_F_EXCL ? "create" : "open or create";
	while ((fd = channel_file_new(KARENA_IOC_CHANNEL_OPEN, request, &explained)) == -ENOENT &&
	       wait_ms) {
		if (wait_ms > 0) {
			pause_ms = min_t(int, pause_ms, wait_ms);
			wait_ms -= pause_ms;
		}
		if (poll(NULL, 0, pause_ms) < 0) {
			fd = -errno;
			break;
		}
		pause_ms = min_t(int, 2 * pause_ms, LONGEST_PAUSE_MS);
	}
	if (fd >= 0 || explained)
		return fd;
	if (fd == -EINVAL && explain_total(request->config))
		return fd;
	return object_fail(fd, verb, KARENA_KIND_CHANNEL, request->attr.name);
}

/*
 * For some values of max_size the default capacity is above KARENA_CHANNEL_DEFAULT_CAPACITY.
 * A program that was told of no exception may ask for that, and gets no less.
 */
static u32 capacity_meant(const struct karena_channel_geometry *geometry, u32 wanted)
{
	const struct karena_channel_config *have = &geometry->config;
	struct karena_channel_config unsized = *have;
	struct karena_channel_geometry plan;

	unsized.capacity = 0;
	unsized.budget = 0;
	if (wanted != KARENA_CHANNEL_DEFAULT_CAPACITY || have->bytes ||
	    channel_plan(&plan, &unsized, geometry->nr_cpus, geometry->page_size))
		return wanted;
	if (plan.config.capacity != have->capacity || plan.config.budget != have->budget)
		return wanted;
	return have->capacity;
}

static int check_agreement(const struct karena_channel *channel,
			   const struct karena_channel_config *want)
{
	const struct karena_channel_config *have = &channel->geometry.config;
	const struct {
		const char *name;
		unsigned long long want, have;
	} fields[] = {
		{ "pattern", want->pattern, have->pattern },
		{ "capacity", capacity_meant(&channel->geometry, want->capacity), have->capacity },
		{ "max_size", want->max_size, have->max_size },
		{ "budget", want->budget, have->budget },
		{ "bytes", want->bytes, have->bytes },
		{ "max_writers", want->max_writers, have->max_writers },
		{ "first_seq", want->first_seq, have->first_seq },
		{ "max_publishers", want->max_publishers, have->max_publishers },
		{ "max_subscribers", want->max_subscribers, have->max_subscribers },
		{ "max_views", want->max_views, have->max_views },
		{ "flags", want->flags, have->flags },
	};

	for (size_t i = 0; i < ARRAY_SIZE(fields); i++)
		if (fields[i].want && fields[i].want != fields[i].have)
			return fail(
				-EINVAL,
				"channel \"%s\" has %s %llu, not %llu: ask for what it has, or remove it",
				channel->name, fields[i].name, fields[i].have, fields[i].want);
	return 0;
}

static int describe(struct karena_channel *channel)
{
	struct karena_channel_info info = { .size = sizeof(info) };
	struct karena_object_info object = { .size = sizeof(object) };

	if (device_ioctl(channel->fd, KARENA_IOC_CHANNEL_INFO, &info))
		return fail(-EINVAL, "the file descriptor is not a channel's");
	if (info.version != KARENA_CHANNEL_VERSION && info.version != KARENA_LANES_VERSION)
		return fail(
			-EPROTO,
			"the channel's layout has version %u and libkarena's %d: install the module and the library from one release",
			info.version, KARENA_LANES_VERSION);
	if (object_info(channel->fd, &object))
		return -errno;
	channel->geometry = info.geometry;
	channel->handle = object.handle;
	memcpy(channel->name, object.name, sizeof(channel->name));
	return 0;
}

/* Consumes @fd. */
static struct karena_channel *channel_new(int fd, const struct karena_channel_config *want)
{
	struct karena_channel found = { .fd = fd }, *channel;
	int err = describe(&found);

	if (!err)
		err = check_agreement(&found, want);
	if (!err) {
		channel = malloc(sizeof(*channel));
		if (channel) {
			*channel = found;
			return channel;
		}
		err = fail(-ENOMEM, "out of memory");
	}
	close(fd);
	errno = -err;
	return NULL;
}

struct karena_channel *karena_channel__open(const char *name,
					    const struct karena_channel_opts *opts)
{
	struct karena_channel_open request;
	struct karena_channel_opts options;
	int fd;

	if (options_read(&options, sizeof(options), opts) || make_request(&request, name, &options))
		return NULL;
	if ((options.flags & KARENA_F_CREATE) && check_module_can(&options.config))
		return NULL;
	fd = open_when_there(&request, options.wait_ms);
	return fd < 0 ? NULL : channel_new(fd, &options.config);
}

struct karena_channel *karena_channel__from_fd(int fd)
{
	const struct karena_channel_config any = {};
	int copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);

	if (copy < 0)
		return fail_null(-errno, "cannot duplicate file descriptor %d: %m", fd);
	return channel_new(copy, &any);
}

void karena_channel__close(struct karena_channel *channel)
{
	int saved = errno;

	if (channel)
		close(channel->fd);
	free(channel);
	errno = saved;
}

int karena_channel__unlink(const char *name, const struct karena_channel_opts *opts)
{
	struct karena_channel_opts options;
	char full[KARENA_NAME_SIZE];
	int err = options_read(&options, sizeof(options), opts);

	if (!err)
		err = full_name(full, options.prefix, name);
	if (err)
		return err;
	return object_unlink(KARENA_KIND_CHANNEL, full);
}

int karena_channel__fd(const struct karena_channel *channel)
{
	return channel->fd;
}

__u64 karena_channel__handle(const struct karena_channel *channel)
{
	return channel->handle;
}

/* Run @cmd on @arg, our own version of the structure, and fill the caller's @result. */
static int query(const struct karena_channel *channel, const char *verb, unsigned long cmd,
		 void *arg, size_t size, void *result)
{
	int err = device_ioctl(channel->fd, cmd, arg);

	if (err)
		return channel_fail(err, verb, channel);
	return result ? result_write(result, arg, size) : 0;
}

int karena_channel__info(const struct karena_channel *channel, struct karena_object_info *object,
			 struct karena_channel_info *info)
{
	struct karena_channel_info arg = { .size = sizeof(arg) };
	int err = object ? object_info(channel->fd, object) : 0;

	if (err)
		return err;
	return query(channel, "describe", KARENA_IOC_CHANNEL_INFO, &arg, sizeof(arg), info);
}

int karena_channel__stats(const struct karena_channel *channel, struct karena_channel_stats *stats)
{
	struct karena_channel_stats arg = { .size = sizeof(arg) };

	return query(channel, "inspect", KARENA_IOC_CHANNEL_STATS, &arg, sizeof(arg), stats);
}

int karena_channel__next_subscriber(const struct karena_channel *channel,
				    struct karena_subscriber_stats *stats)
{
	struct karena_subscriber_stats arg = { .size = sizeof(arg), .id = stats->id };
	int err = device_ioctl(channel->fd, KARENA_IOC_CHANNEL_NEXT_SUBSCRIBER, &arg);

	return err ? fail(err, "cannot list further subscribers: %m") :
		     result_write(stats, &arg, sizeof(arg));
}

int karena_channel__diagnose(const struct karena_channel *channel,
			     struct karena_channel_health *health)
{
	struct karena_channel_health arg = { .size = sizeof(arg) };

	return query(channel, "diagnose", KARENA_IOC_CHANNEL_DIAGNOSE, &arg, sizeof(arg), health);
}

int karena_channel__repair(struct karena_channel *channel, struct karena_channel_health *found)
{
	struct karena_channel_health arg = { .size = sizeof(arg) };

	return query(channel, "repair", KARENA_IOC_CHANNEL_REPAIR, &arg, sizeof(arg), found);
}
