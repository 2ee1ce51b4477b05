// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* The geometry of a channel with lanes. */
#include "lanes.h"
#include "plan.h"

#define KIB 1024ULL
#define MIB (1024 * KIB)
/* CPUs fetch cache lines in pairs. */
#define LINES 128U

#define BLOCK_MIN 256
/* A pool is raised for blocks of this size. With smaller ones, writers do little but swap. */
#define BLOCK_SWIFT KIB
#define BLOCK_MAX (64 * KIB)
/* Unless the creator states the pool's size, it is large enough for blocks of this size. */
#define BLOCK_DEFAULT (2 * KIB)
/* Blocks in the pool for each lane that there could be, so that holes are few... */
#define BLOCKS_PER_LANE 4
/* ...and for each CPU and publisher, so that the blocks of idle lanes are a small part. */
#define BLOCKS_PER_WRITER 16
/* The pool holds at least this many of the longest messages. */
#define MIN_KEPT 4
/* For each message of a capacity that the creator states. */
#define BYTES_PER_MESSAGE 128

static_assert(sizeof(struct karena_lane_state) == LINES, "no two lanes share a cache line");
static_assert(KARENA_CHANNEL_MAX_BYTES / BLOCK_MAX * 3 < KARENA_LANES_NO_BLOCK,
	      "a block's number fits in an entry");

static u32 block_size_for(const struct karena_channel_config *config, u32 nr_cpus, u64 bytes)
{
	u32 blocks = max_t(u32, plan_writers(config, nr_cpus) * BLOCKS_PER_LANE,
			   (nr_cpus + plan_processes(config)) * BLOCKS_PER_WRITER);

	return min_t(u64, max_t(u64, bytes / blocks / LINES * LINES, BLOCK_MIN), BLOCK_MAX);
}

/* What a pool is sure to keep: at worst each lane has a hole, a busy entry and a new block. */
static u64 sure_bytes(const struct karena_channel_config *config, u32 nr_cpus, u64 bytes)
{
	u32 size = block_size_for(config, nr_cpus, bytes);

	return (DIV_ROUND_UP(bytes, size) - 3 * plan_writers(config, nr_cpus)) * (size / 8 * 7);
}

/* @bytes, or more if the lanes, the longest message or the budget need it. */
static u64 enough_bytes(const struct karena_channel_config *config, u32 nr_cpus, u64 bytes)
{
	bytes = max_t(u64, bytes, plan_writers(config, nr_cpus) * BLOCKS_PER_LANE * BLOCK_MIN);
	bytes = max_t(u64, bytes, (u64)MIN_KEPT * config->max_size);
	while (sure_bytes(config, nr_cpus, bytes) < config->budget)
		bytes += bytes / 16;
	return bytes;
}

static u64 default_bytes(const struct karena_channel_config *config, u32 nr_cpus)
{
	u64 bytes = plan_writers(config, nr_cpus) * BLOCKS_PER_LANE * BLOCK_DEFAULT;

	bytes = max_t(u64, bytes, (u64)config->capacity * BYTES_PER_MESSAGE);
	return max_t(u64, bytes, 4 * MIB);
}

static void add_pool(struct karena_channel_geometry *geometry, u64 bytes)
{
	struct karena_channel_config *config = &geometry->config;
	struct karena_channel_tier *pool = &geometry->tiers[0];
	u64 sure = sure_bytes(config, geometry->nr_cpus, bytes);

	pool->block_size = block_size_for(config, geometry->nr_cpus, bytes);
	pool->nr_blocks = DIV_ROUND_UP(bytes, pool->block_size);
	pool->max_size = config->max_size;
	pool->keeps = sure / (ALIGN(config->max_size, 8U) + sizeof(struct lanes_prefix));
	geometry->nr_blocks = pool->nr_blocks;
	geometry->nr_tiers = 1;

	if (!config->budget)
		config->budget = sure;
	if (!config->capacity)
		config->capacity = 1U << ilog2(min_t(u64, bytes / BYTES_PER_MESSAGE,
						     KARENA_CHANNEL_MAX_CAPACITY));
	if (!config->max_writers)
		config->max_writers =
			min_t(u64, max_t(u64, bytes / 16 / config->max_size, 2),
			      max_t(u32, geometry->nr_cpus, 1) * KARENA_CHANNEL_NESTING);
}

static void set_offsets(struct karena_channel_geometry *geometry)
{
	const struct karena_channel_config *config = &geometry->config;
	u64 page = geometry->page_size, blocks = geometry->nr_blocks;

	geometry->subscribers_offset = ALIGN(sizeof(struct karena_channel_header), page);
	geometry->shared_offset = geometry->subscribers_offset + config->max_subscribers * page;
	geometry->publishers_offset = geometry->shared_offset +
				      sizeof(struct karena_lanes_control) +
				      KARENA_NR_LANES(geometry) * sizeof(struct karena_lane_state);
	geometry->blocks_offset = geometry->publishers_offset +
				  config->max_publishers * sizeof(struct karena_publisher_slot);
	geometry->ring_offset =
		ALIGN(geometry->blocks_offset + blocks * sizeof(struct karena_lanes_block), LINES);
	geometry->tiers[0].offset = ALIGN(geometry->ring_offset + blocks * sizeof(u64), page);
	geometry->bytes = ALIGN(geometry->tiers[0].offset + blocks * geometry->tiers[0].block_size,
				page);
}

u64 lanes_least_pool(const struct karena_channel_geometry *geometry)
{
	return KARENA_NR_LANES(geometry) * BLOCKS_PER_LANE * BLOCK_SWIFT;
}

const char *lanes_plan(struct karena_channel_geometry *geometry)
{
	struct karena_channel_config *config = &geometry->config;
	u32 nr_cpus = geometry->nr_cpus;
	u64 bytes = config->bytes;

	if (!bytes) {
		plan_default_room(config);
		bytes = default_bytes(config, nr_cpus);
	}
	if (KARENA_NR_LANES(geometry) > KARENA_LANES_MAX)
		return "flags";
	/* A size that suits a small machine must work on any, so many CPUs may add to it. */
	geometry->bytes = enough_bytes(config, 1, bytes);
	if (config->bytes && config->bytes < geometry->bytes)
		return "bytes";
	bytes = max_t(u64, bytes, lanes_least_pool(geometry));
	add_pool(geometry, enough_bytes(config, nr_cpus, bytes));
	set_offsets(geometry);
	return NULL;
}
