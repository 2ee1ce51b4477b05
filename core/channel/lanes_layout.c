// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Setting up the region of a channel with lanes. */
#include "lanes.h"

void lanes_attach(struct lanes *lanes, const struct karena_channel_geometry *geometry, void *front,
		  void *shared)
{
	struct channel *channel = &lanes->channel;

	channel_attach(channel, geometry, front, shared);
	lanes->pool = channel_shared(channel, geometry->tiers[0].offset);
	lanes->blocks = channel_shared(channel, geometry->blocks_offset);
	lanes->ring = channel_shared(channel, geometry->ring_offset);
	lanes->control = shared;
	lanes->table = (void *)(lanes->control + 1);
	lanes->block_size = geometry->tiers[0].block_size;
	lanes->prefix = sizeof(struct karena_channel_record);
	if (geometry->config.flags & KARENA_CHANNEL_F_TIME)
		lanes->prefix = sizeof(struct lanes_prefix);
	lanes->max_size = geometry->config.max_size;
	lanes->nr_blocks = geometry->nr_blocks;
	lanes->nr_lanes = KARENA_NR_LANES(geometry);
	lanes->nr_cpu_lanes = KARENA_PROCESS_LANE(geometry, 0);
	lanes->first_seq = geometry->config.first_seq;
}

void lanes_format(const struct lanes *lanes)
{
	channel_format_header(&lanes->channel);
	for (u32 lane = 0; lane < lanes->nr_lanes; lane++)
		lanes->table[lane].block = KARENA_LANES_NO_BLOCK;
	for (u32 block = 0; block < lanes->nr_blocks; block++) {
		lanes->blocks[block].home = block;
		lanes->ring[block] = lanes_make_entry(-1ULL, KARENA_LANES_MAX, block);
		env_yield();
	}
}
