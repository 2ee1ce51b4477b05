// SPDX-License-Identifier: GPL-2.0
/*
 * What channels do for released programs, most of all those with a copy of libkarena 0.1.
 * Its ioctls look the same as
 * those of 0.2, so whatever is done here must also suit that. Documentation/upgrading.rst has
 * the rest.
 */
#include <linux/sizes.h>

#include "channel.h"
#include "core/channel/plan.h"

/* What a channel with the default configuration took in 0.1, rounded down. */
#define FIRST_DEFAULT_BYTES(cpus) (18ULL * SZ_1M + (cpus) * 48ULL * SZ_1K)

/* Does it have anything that 0.1 could not ask for? */
bool karena_config_is_new(const struct karena_channel_config *config)
{
	return config->max_writers || config->bytes || (config->flags & KARENA_CHANNEL_F_LANES);
}

void karena_released_note_open(struct karena_channel_file *file,
			       const struct karena_channel_open *request)
{
	file->has_new_options = karena_config_is_new(&request->config);
	/* Only libkarena gives a mode with which it creates nothing. */
	file->may_be_listing = request->attr.mode && !(request->attr.flags & KARENA_F_CREATE);
}

void karena_released_adapt_info(struct karena_channel_file *file, struct karena_channel_info *info)
{
	bool opening = READ_ONCE(file->may_be_listing);

	WRITE_ONCE(file->may_be_listing, false);
	if (info->size >= offsetofend(typeof(*info), reserved))
		return;

	/*
	 * The library asks once as it opens a channel. 0.1 fails there on version 2, which ends
	 * a program that goes through all channels. 0.2 takes either version, and tells the form
	 * by the flags. The layout is of use only to publishers and subscribers, and we refuse
	 * those ourselves.
	 */
	if (opening)
		info->version = KARENA_CHANNEL_VERSION;

	/* To 0.1 this is a reserved word, and it refuses a copy of the configuration that has it. */
	if (!file->has_new_options && !karena_channel_of(&file->role)->has_new_options)
		info->geometry.config.max_writers = 0;
}

/* 0.2 raised a small pool to a quarter of what it is raised to now. */
static u64 pool_growth(const struct karena_channel_geometry *geometry)
{
	u64 least = lanes_least_pool(geometry), stated = geometry->config.bytes;

	return stated ? least - clamp(stated, least / 4, least) : 0;
}

/* Spare blocks have grown since 0.1, most of all on many CPUs. Its limits must go as far. */
u64 karena_released_charge(const struct karena_channel_geometry *geometry, u64 bytes)
{
	u64 then = FIRST_DEFAULT_BYTES(geometry->nr_cpus), now;
	struct karena_channel_geometry usual;

	if (channel_form_of(&geometry->config) == &lanes_form)
		return bytes - pool_growth(geometry);
	if (geometry->config.bytes || bytes <= then)
		return bytes;
	channel_plan(&usual, &(struct karena_channel_config){}, geometry->nr_cpus, PAGE_SIZE);
	now = usual.bytes + (bytes - geometry->bytes);
	return bytes <= now ? then : then + (bytes - now);
}

int karena_released_check_form(u32 flags, u32 knows)
{
	if ((flags & knows) == knows)
		return 0;
	/* A program of 0.1 can only say "Protocol error". */
	pr_info_ratelimited("karena: pid %d is too old for a channel with lanes: rebuild it\n",
			    task_tgid_nr(current));
	return -EPROTO;
}
