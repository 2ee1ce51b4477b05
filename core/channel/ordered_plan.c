// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * An ordered channel's geometry, from its configuration.
 *
 * Say that a tier's promise fits in K filled blocks, and that it has W writers and V views.
 * When a message is committed, each other writer may have a block with older messages that
 * it has yet to count as filled. So ordered_claim.c keeps the promise if
 *
 *   kept_blocks = K + W - 1
 *
 * and, since each writer and each view holds one more block at most, a claim finds one if
 *
 *   nr_blocks = kept_blocks + W + V
 *
 * In the small tier W counts every context that could publish. In a large tier it is an
 * option. Further reservations there get what blocks are left, and cannot hurt the promise,
 * since a large block has no older message until its commit. So a tier whose W is the
 * default gets more blocks for them, which add nothing to kept_blocks.
 */
#include "ordered.h"
#include "plan.h"

#define KIB 1024U
#define LINE 64U

/* A path and a kilobyte beside it: what BPF programs reserve for bpf_d_path(). */
#define SMALL_MAX (5 * KIB)
#define SMALL_BLOCK_MAX (16 * KIB)
#define FIRST_LARGE (16 * KIB)
#define TIER_RATIO 4
/* However small the budget, a reader can be this many large messages behind. */
#define MIN_KEPT 4

/* A total is divided in shares. The last of the large tiers gets this many. */
#define TOP_SHARES 16
/* On any machine, a total gives at least this fraction of the room that it gives on one CPU. */
#define LEAST_ROOM_DIVISOR 4
/* A ring that is derived from a total has entries for small messages of this length. */
#define USUAL_SIZE 64
/*
 * With a max_size in this range, equal budgets would leave most memory idle by default, so
 * the last tiers get more. None gets less than the default budget, which programs rely on.
 */
#define SHARED_ABOVE KARENA_CHANNEL_DEFAULT_SIZE
#define SHARED_UP_TO (256 * KIB)
#define DEFAULT_SHARE (1280 * KIB)
/* Spare blocks for more would soon take all the memory that one user may have. */
#define DEFAULT_WRITING_CPUS 256

static_assert(SMALL_BLOCK_MAX / 8 < 1 << ORDERED_OFFSET_BITS, "a full block's end is a place");

struct plan {
	struct karena_channel_geometry *geometry;
	struct karena_channel_config config; /* zero where a value depends on the share */
	u32 nr_cpus;
	u32 page_size;
	u64 writers_bytes; /* what a large tier's writers may hold, by default */
	u64 share; /* in bytes; 0 if each tier has just the budget */
};

static u32 nr_contexts(const struct plan *plan)
{
	return max_t(u32, plan_writers(&plan->config, plan->nr_cpus), 1);
}

/*
 * Shares of the large tier for lengths from @below to @size, in a channel for up to @top. Say
 * that the lengths of large messages are spread evenly up to @top. Then (size - below) / top
 * of them come to this tier, and each takes @size bytes. The last tier begins at top / 2, so
 * for it that is top / 2 bytes a message, and is called TOP_SHARES. Others get in proportion.
 */
static u64 large_shares(u64 below, u64 size, u64 top)
{
	return plan_clamp(2 * TOP_SHARES * (size - below) * size / (top * top), 1, TOP_SHARES);
}

/*
 * Shares of the small tier. Say that 99 messages of USUAL_SIZE come with each large one. That
 * is 7 KiB beside top / 2 bytes in the last tier, or 2 shares if @top is 128 KiB. The load would
 * have the shares double as @top halves. They quadruple instead, by choice: large blocks are
 * then cheap, and more of a real load's middling messages are small. The small tier never gets
 * more than twice the last one's shares, which it reaches at 32 KiB.
 */
static u64 small_shares(u64 top)
{
	u64 shortness = 4 * 128 * KIB / top; /* 4 at 128 KiB, so that division loses little */

	return plan_clamp(2 * shortness * shortness / (4 * 4), 2, 2 * TOP_SHARES);
}

/* Bytes of recent messages for a tier that has @shares. */
static u64 tier_budget(const struct plan *plan, u64 shares)
{
	return plan_clamp(plan->share * shares, plan->config.budget ?: 1,
			  KARENA_CHANNEL_MAX_BUDGET);
}

/* Count the blocks of @tier, whose promise fits in @blocks. Returns the bytes of them all. */
static u64 count_blocks(const struct plan *plan, struct karena_channel_tier *tier, u32 blocks,
			u32 writers)
{
	tier->kept_blocks = blocks + writers - 1;
	/* The last term keeps searches short in a huge tier. */
	tier->nr_blocks = tier->kept_blocks + writers + plan->config.max_views + blocks / 128;
	return (u64)tier->nr_blocks * (tier->block_size + sizeof(struct karena_channel_block));
}

static void add_tier(struct karena_channel_geometry *geometry, struct karena_channel_tier tier,
		     u64 budget)
{
	if (!geometry->nr_tiers || budget < geometry->config.budget)
		geometry->config.budget = budget;
	tier.first_block = geometry->nr_blocks;
	geometry->nr_blocks += tier.nr_blocks;
	geometry->tiers[geometry->nr_tiers++] = tier;
}

static void add_small_tier(const struct plan *plan)
{
	struct karena_channel_config *config = &plan->geometry->config;
	struct karena_channel_tier tier = { .max_size = min_t(u32, config->max_size, SMALL_MAX) };
	u32 record = channel_record_size(tier.max_size), step = config->bytes ? KIB : 4 * KIB;
	u32 usual = channel_record_size(min_t(u32, tier.max_size, USUAL_SIZE));
	u64 budget = tier_budget(plan, small_shares(config->max_size));
	u64 bytes, least = U64_MAX;
	struct karena_channel_tier best = tier;

	if (!config->capacity)
		config->capacity = plan_round_capacity(
			plan_clamp(budget / usual, 64, KARENA_CHANNEL_MAX_CAPACITY));
	bytes = plan_clamp(budget, MIN_KEPT * record, (u64)config->capacity * record);
	tier.keeps = bytes / record;

	/*
	 * A block is filled with less than a record unused, so large ones waste less; but small
	 * ones make spares cheap. Prefer large ones, which are claimed less often.
	 */
	for (tier.block_size = SMALL_BLOCK_MAX; tier.block_size >= record + record / 2;
	     tier.block_size -= step) {
		u64 blocks = DIV_ROUND_UP(bytes, tier.block_size - record);
		u64 cost = count_blocks(plan, &tier, blocks, nr_contexts(plan));

		if (cost < least - least / 16) {
			least = cost;
			best = tier;
		}
	}
	add_tier(plan->geometry, best, budget);
}

static u32 default_writers(const struct plan *plan, u32 max_size)
{
	u32 most = plan_processes(&plan->config) + plan->nr_cpus;

	return max_t(u32, min_t(u64, plan->writers_bytes / max_size, most), 2);
}

/* Has the creator left it to us what to spend on writers, or asked for at least as many? */
static bool writers_are_default(const struct plan *plan)
{
	const struct karena_channel_config *config = &plan->config;

	return !config->bytes && (!config->max_writers ||
				  config->max_writers >= default_writers(plan, config->max_size));
}

/* Reservations that such a channel's tier of @max_size has blocks for, while it has no views. */
static u32 default_reservations(const struct plan *plan, u32 max_size)
{
	u64 affordable = plan->config.budget / max_size;

	return max_t(u32, default_writers(plan, max_size) + plan->config.max_views,
		     min_t(u64, affordable + affordable / 4, plan_processes(&plan->config)));
}

static void add_large_tier(const struct plan *plan, u32 max_size)
{
	struct karena_channel_geometry *geometry = plan->geometry;
	struct karena_channel_config *config = &geometry->config;
	u64 below = geometry->tiers[geometry->nr_tiers - 1].max_size;
	u64 budget = tier_budget(plan, large_shares(below, max_size, config->max_size));
	bool by_default = writers_are_default(plan);
	u32 spares;
	struct karena_channel_tier tier = {
		.max_size = max_size,
		.block_size = ALIGN(channel_record_size(max_size), LINE),
		.keeps = plan_clamp(budget / max_size, MIN_KEPT, config->capacity),
	};

	config->max_writers = plan->config.max_writers ?:
							 default_writers(plan,
							 by_default ? config->max_size : max_size);
	count_blocks(plan, &tier, tier.keeps, config->max_writers);
	spares = config->max_writers + config->max_views;
	if (by_default)
		tier.nr_blocks += max_t(u32, default_reservations(plan, max_size), spares) - spares;
	add_tier(geometry, tier, budget);
}

static void add_large_tiers(const struct plan *plan)
{
	const struct karena_channel_geometry *geometry = plan->geometry;
	u32 max_size = plan->config.max_size;

	/* A tier just below the last would cost nearly as much again, for little gain. */
	for (u32 size = FIRST_LARGE; size * 2 < max_size; size *= TIER_RATIO)
		add_large_tier(plan, size);
	/* But a total is used better if the longest blocks are at least half full. */
	if (plan->share && geometry->nr_tiers + 2 <= KARENA_CHANNEL_MAX_TIERS &&
	    max_size / 3 > geometry->tiers[geometry->nr_tiers - 1].max_size)
		add_large_tier(plan, max_size / 2);
	if (max_size > SMALL_MAX)
		add_large_tier(plan, max_size);
}

static u64 take(u64 *offset, u64 bytes, u64 alignment)
{
	u64 start = ALIGN(*offset, alignment);

	*offset = start + bytes;
	return start;
}

static void set_offsets(struct karena_channel_geometry *geometry)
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

/* Lay the channel out with shares of @share bytes. Returns its size. */
static u64 lay_out(struct plan *plan, u64 share)
{
	struct karena_channel_geometry *geometry = plan->geometry;

	plan->share = share;
	memset(geometry, 0, sizeof(*geometry));
	geometry->config = plan->config;
	geometry->nr_cpus = plan->nr_cpus;
	geometry->page_size = plan->page_size;
	add_small_tier(plan);
	add_large_tiers(plan);
	if (plan->config.budget)
		geometry->config.budget = plan->config.budget;
	set_offsets(geometry);
	return geometry->bytes;
}

/* The greatest share with which the channel fits its total, or 0. */
static u64 fit_share(struct plan *plan)
{
	u64 share = 0;

	for (u64 bit = 1ULL << ilog2(plan->config.bytes / TOP_SHARES + 1); bit; bit /= 2)
		if (lay_out(plan, share + bit) <= plan->config.bytes)
			share += bit;
	return share;
}

/*
 * False if the total is too small: if it fits no channel, or if the CPUs' spare blocks would
 * leave little of the room that it has on one CPU. The geometry is then the least there is.
 */
static bool choose_share(struct plan *plan)
{
	struct plan one_cpu = *plan;
	u64 least;

	one_cpu.nr_cpus = 1;
	least = fit_share(&one_cpu) / LEAST_ROOM_DIVISOR + 1;
	return lay_out(plan, max_t(u64, fit_share(plan), least)) <= plan->config.bytes;
}

/* The defaults of the room, and of what a large tier's writers may hold. */
static void fill_defaults(struct plan *plan)
{
	struct karena_channel_config *config = &plan->config;
	u64 writing_cpus = min_t(u64, plan->nr_cpus, DEFAULT_WRITING_CPUS);
	bool shares = !config->capacity && !config->budget && config->max_size > SHARED_ABOVE &&
		      config->max_size <= SHARED_UP_TO;

	if (config->bytes) {
		plan->writers_bytes = config->bytes / 32;
		return;
	}
	plan_default_room(config);
	if (shares) {
		plan->share = DEFAULT_SHARE;
		config->capacity = 0;
	}
	plan->writers_bytes = max_t(u64, config->budget / 8, 512 * KIB);
	plan->writers_bytes = max_t(u64, plan->writers_bytes,
				    writing_cpus * KARENA_CHANNEL_DEFAULT_SIZE);
}

const char *ordered_plan(struct karena_channel_geometry *geometry)
{
	struct plan plan = { geometry, geometry->config, geometry->nr_cpus, geometry->page_size };

	fill_defaults(&plan);
	if (plan.config.bytes && !choose_share(&plan))
		return "bytes";
	lay_out(&plan, plan.share);
	if (geometry->nr_blocks >= ORDERED_NOWHERE >> ORDERED_OFFSET_BITS)
		return "budget";
	return NULL;
}
