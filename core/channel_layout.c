// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* A channel's geometry, and its header's table of views. */
#include "channel.h"

#define KIB 1024U
#define MIB (1024U * KIB)
#define LINE 64U

/* A path and a kilobyte beside it: what BPF programs reserve for bpf_d_path(). */
#define SMALL_MAX (5 * KIB)
#define SMALL_BLOCK_MIN (4 * KIB)
#define SMALL_BLOCK_MAX (16 * KIB)
#define FIRST_LARGE (16 * KIB)
#define TIER_RATIO 4
/* However small the budget, a reader can be this many large messages behind. */
#define MIN_KEPT 4

static_assert(SMALL_BLOCK_MAX / 8 < 1 << CHANNEL_OFFSET_BITS, "a full block's end is a place");
static_assert(sizeof(struct karena_channel_header) <= 4 * KIB, "the header is one page");
static_assert(__builtin_offsetof(struct karena_channel_header, waiting) % LINE == 0,
	      "arming must not disturb the line that idle readers poll");

static u64 clamped(u64 value, u64 low, u64 high)
{
	return min_t(u64, high, max_t(u64, low, value));
}

static u32 power_of_two_from(u32 n)
{
	return n <= 2 ? 2 : 2U << ilog2(n - 1);
}

static const char *bad_field(const struct karena_channel_config *config)
{
	if (config->capacity > KARENA_CHANNEL_MAX_CAPACITY)
		return "capacity";
	if (config->max_size > KARENA_CHANNEL_MAX_SIZE)
		return "max_size";
	if (config->budget > KARENA_CHANNEL_MAX_BUDGET)
		return "budget";
	if (config->bytes > KARENA_CHANNEL_MAX_BYTES)
		return "bytes";
	if (config->max_writers > KARENA_CHANNEL_MAX_WRITERS)
		return "max_writers";
	if (config->max_publishers > KARENA_CHANNEL_MAX_PUBLISHERS)
		return "max_publishers";
	if (config->max_subscribers >
	    (config->pattern == KARENA_PATTERN_MAILBOX ? 1 : KARENA_CHANNEL_MAX_SUBSCRIBERS))
		return "max_subscribers";
	if (config->max_views > KARENA_CHANNEL_MAX_VIEWS)
		return "max_views";
	if (config->pattern > KARENA_PATTERN_MAILBOX)
		return "pattern";
	if (config->flags & ~KARENA_CHANNEL_F_BPF_ONLY)
		return "flags";
	for (size_t i = 0; i < ARRAY_SIZE(config->reserved); i++)
		if (config->reserved[i])
			return "reserved";
	return NULL;
}

static void fill_defaults(struct karena_channel_config *config)
{
	config->capacity = power_of_two_from(config->capacity ?: KARENA_CHANNEL_DEFAULT_CAPACITY);
	if (!config->max_size)
		config->max_size = KARENA_CHANNEL_DEFAULT_SIZE;
	if (!config->budget)
		config->budget = clamped((u64)config->capacity * KIB, 4 * MIB, 64 * MIB);
	if (!config->max_publishers)
		config->max_publishers = KARENA_CHANNEL_DEFAULT_PUBLISHERS;
	if (!config->pattern)
		config->pattern = KARENA_PATTERN_TOPIC;
	if (config->pattern == KARENA_PATTERN_MAILBOX)
		config->max_subscribers = 1;
	if (!config->max_subscribers)
		config->max_subscribers = KARENA_CHANNEL_DEFAULT_SUBSCRIBERS;
	if (!config->max_views)
		config->max_views = clamped(16 * MIB / config->max_size, 2, 16);
}

static u32 nr_processes(const struct karena_channel_config *config)
{
	return config->flags & KARENA_CHANNEL_F_BPF_ONLY ? 0 : config->max_publishers;
}

static void add_tier(struct karena_channel_geometry *geometry, struct karena_channel_tier tier)
{
	tier.first_block = geometry->nr_blocks;
	geometry->nr_blocks += tier.nr_blocks;
	geometry->tiers[geometry->nr_tiers++] = tier;
}

static void add_small_tier(struct karena_channel_geometry *geometry)
{
	const struct karena_channel_config *config = &geometry->config;
	struct karena_channel_tier tier = { .max_size = min_t(u32, config->max_size, SMALL_MAX) };
	u32 record = channel_record_size(tier.max_size);
	u64 bytes;

	tier.keeps = clamped(config->budget / record, MIN_KEPT, U32_MAX);
	tier.keeps = min_t(u32, tier.keeps, config->capacity);
	bytes = (u64)tier.keeps * record;
	/* Small blocks make spares cheap, but their number has to fit in a place. */
	tier.block_size = bytes > 64 * MIB ? SMALL_BLOCK_MAX : SMALL_BLOCK_MIN;
	tier.block_size = clamped(power_of_two_from(8 * record), tier.block_size, SMALL_BLOCK_MAX);

	/* A block is left when the next message does not fit, so with less than a record unused. */
	tier.nr_blocks = DIV_ROUND_UP(bytes, tier.block_size - record);
	/*
	 * Each writer has a block that it has only begun, and one of which only the
	 * last messages are still in the ring. A CPU has a third, for nested programs.
	 */
	tier.nr_blocks += 2 * nr_processes(config) + 3 * geometry->nr_cpus + config->max_views + 1;
	add_tier(geometry, tier);
}

static void add_large_tier(struct karena_channel_geometry *geometry, u32 max_size)
{
	const struct karena_channel_config *config = &geometry->config;
	u64 affordable = config->budget / max_size;
	u32 keeps = min_t(u64, config->capacity, max_t(u64, affordable, MIN_KEPT));
	u32 writers = min_t(u64, affordable / 4, nr_processes(config) + geometry->nr_cpus);

	add_tier(geometry, (struct karena_channel_tier){
				   .max_size = max_size,
				   .block_size = ALIGN(channel_record_size(max_size), LINE),
				   .nr_blocks = keeps + max_t(u32, writers, 2) + config->max_views,
				   .keeps = keeps,
			   });
}

static u64 take(u64 *offset, u64 bytes, u64 alignment)
{
	u64 start = ALIGN(*offset, alignment);

	*offset = start + bytes;
	return start;
}

static void place_parts(struct karena_channel_geometry *geometry)
{
	const struct karena_channel_config *config = &geometry->config;
	u64 page = geometry->page_size, at = sizeof(struct karena_channel_header);

	geometry->subscribers_offset = take(&at, config->max_subscribers * page, page);
	geometry->shared_offset = take(&at, sizeof(struct karena_channel_control), page);
	geometry->publishers_offset =
		take(&at, config->max_publishers * sizeof(struct karena_publisher_slot), 2 * LINE);
	geometry->blocks_offset =
		take(&at, geometry->nr_blocks * sizeof(struct karena_channel_block), 2 * LINE);
	geometry->ring_offset = take(&at, config->capacity * sizeof(u64), 2 * LINE);
	for (u32 i = 0; i < geometry->nr_tiers; i++) {
		struct karena_channel_tier *tier = &geometry->tiers[i];

		tier->offset = take(&at, (u64)tier->nr_blocks * tier->block_size, page);
	}
	geometry->bytes = ALIGN(at, page);
}

const char *channel_plan(struct karena_channel_geometry *geometry,
			 const struct karena_channel_config *config, u32 nr_cpus, u32 page_size)
{
	const char *field = bad_field(config);
	u32 max_size;

	if (field)
		return field;
	memset(geometry, 0, sizeof(*geometry));
	geometry->config = *config;
	geometry->nr_cpus = nr_cpus;
	geometry->page_size = page_size;
	fill_defaults(&geometry->config);
	max_size = geometry->config.max_size;

	add_small_tier(geometry);
	/* A tier just below the last would cost nearly as much again, for little gain. */
	for (u32 size = FIRST_LARGE; size * 2 < max_size; size *= TIER_RATIO)
		add_large_tier(geometry, size);
	if (max_size > SMALL_MAX)
		add_large_tier(geometry, max_size);
	if (geometry->nr_blocks >= CHANNEL_NOWHERE >> CHANNEL_OFFSET_BITS)
		return "budget";
	place_parts(geometry);
	return NULL;
}

void channel_attach(struct channel *channel, const struct karena_channel_geometry *geometry,
		    void *front, void *shared)
{
	channel->geometry = *geometry;
	channel->header = front;
	channel->control = shared;
	channel->blocks = channel_shared(channel, geometry->blocks_offset);
	channel->ring = channel_shared(channel, geometry->ring_offset);
	channel->mask = geometry->config.capacity - 1;
	channel->shift = ilog2(geometry->config.capacity);
	channel->small_max = geometry->tiers[0].max_size;
}

void channel_format(const struct channel *channel)
{
	const struct karena_channel_geometry *geometry = &channel->geometry;
	u64 head = geometry->config.first_seq;

	channel->header->magic = KARENA_CHANNEL_MAGIC;
	channel->header->version = KARENA_CHANNEL_VERSION;
	channel->header->geometry = *geometry;
	channel->control->hint = head;
	channel->control->anchor = head;
	for (u32 i = 0; i < geometry->nr_tiers; i++)
		channel->control->tiers[i].cutoff = head;
	for (u32 i = 0; i < geometry->nr_blocks; i++)
		channel->blocks[i] = (struct karena_channel_block){ .floor = head, .end = head };
	for (u64 seq = head - geometry->config.capacity; seq != head; seq++) {
		*channel_entry(channel, seq) = channel_make_entry(channel, seq, CHANNEL_NOWHERE);
		env_yield();
	}
}

u64 channel_grant(const struct channel *channel, u32 slot, u32 count)
{
	struct karena_channel_header *header = channel->header;
	u64 granted = 0;

	for (u32 view = 0; count && view < channel->geometry.config.max_views; view++) {
		if (!READ_ONCE(header->grants[view])) {
			granted |= 1ULL << view;
			count--;
		}
	}
	if (count)
		return 0;

	/* The subscriber's fence, after it announces a view, also orders these. */
	for (u32 view = 0; view < KARENA_CHANNEL_MAX_VIEWS; view++) {
		if (!(granted >> view & 1))
			continue;
		WRITE_ONCE(header->grants[view], slot + 1);
		if (view >= READ_ONCE(header->nr_grants))
			WRITE_ONCE(header->nr_grants, view + 1);
	}
	return granted;
}

void channel_revoke(const struct channel *channel, u32 slot)
{
	struct karena_subscriber_page *page = channel_page(channel, slot);
	struct karena_channel_header *header = channel->header;
	u32 nr_grants = 0;

	/* Each release puts the subscriber's reads before the reuse of what it viewed. */
	for (u32 view = 0; view < KARENA_CHANNEL_MAX_VIEWS; view++) {
		u32 grant = READ_ONCE(header->grants[view]);

		if (grant == slot + 1)
			smp_store_release(&header->grants[view], 0); /* to viewed_block() */
		else if (grant)
			nr_grants = view + 1;
		smp_store_release(&page->views[view], 0); /* to viewed_block() */
	}
	smp_store_release(&header->nr_grants, nr_grants); /* to find_unviewed() */

	WRITE_ONCE(page->next_seq, 0);
	WRITE_ONCE(page->received, 0);
	WRITE_ONCE(page->lost, 0);
}
