// SPDX-License-Identifier: GPL-2.0
/* What geometry a channel's configuration gives, and how much that holds. */
#include <kselftest_harness.h>

#include "lib/ordered_rig.h"
#include "lib/schedule.h"

/* With one thread TSan has nothing to find, and it is slow. */
#define SCALED(n) (__has_feature(thread_sanitizer) ? (n) / 10 : (n))

#define CONFIG(...) (&(struct karena_channel_config){ __VA_ARGS__ })

static struct karena_channel_geometry planned(const struct karena_channel_config *config, u32 cpus)
{
	struct karena_channel_geometry geometry;

	MUST(!channel_plan(&geometry, config, cpus, 4096));
	return geometry;
}

TEST(memory_stays_modest_for_large_messages_and_many_cpus)
{
	ASSERT_GT(21 * MIB, planned(CONFIG(), 8).bytes);
	ASSERT_GT(96 * MIB, planned(CONFIG(), 256).bytes);
	ASSERT_GT(2 * MIB, planned(CONFIG(.max_size = 64), 8).bytes);
	ASSERT_GT(128 * MIB, planned(CONFIG(.max_size = 8 * MIB), 8).bytes);
	/* What one unprivileged user may have. */
	ASSERT_GT(256 * MIB, planned(CONFIG(.max_size = 8 * MIB), 256).bytes);
	ASSERT_GT(256 * MIB, planned(CONFIG(.max_size = 256 * KIB), 512).bytes);
	ASSERT_GT(256 * MIB, planned(CONFIG(), 1024).bytes);
}

TEST(more_writers_never_leave_room_for_fewer_reservations)
{
	struct karena_channel_geometry last = planned(CONFIG(), 2), next;

	for (u32 writers = last.config.max_writers; writers < 100; writers++, last = next) {
		next = planned(CONFIG(.max_writers = writers), 2);
		for (u32 i = 1; i < next.nr_tiers; i++)
			ASSERT_LE(last.tiers[i].nr_blocks - last.tiers[i].kept_blocks,
				  next.tiers[i].nr_blocks - next.tiers[i].kept_blocks);
	}
}

TEST(defaults_are_those_of_the_manual)
{
	struct karena_channel_config config = planned(CONFIG(), 64).config;

	ASSERT_EQ(4096, config.capacity);
	ASSERT_EQ(4 * MIB, config.budget);
	ASSERT_EQ(64, config.max_writers);
	config = planned(CONFIG(.max_size = 128 * KIB), 2).config;
	ASSERT_EQ(65536, config.capacity);
	ASSERT_EQ(16, config.max_views);
}

/* The manual of version 0.1 promised 4,096 messages, and 4 MiB of them in each tier. */
TEST(defaults_keep_4_mib_in_each_tier_whatever_the_max_size)
{
	for (u32 max_size = 8 * KIB; max_size <= MIB; max_size += KIB) {
		struct karena_channel_geometry plan = planned(CONFIG(.max_size = max_size), 2);

		ASSERT_LE(4096, plan.config.capacity);
		ASSERT_LE(4 * MIB / channel_record_size(5 * KIB), plan.tiers[0].keeps);
		for (u32 i = 1; i < plan.nr_tiers; i++)
			ASSERT_LE(4 * MIB / plan.tiers[i].max_size, plan.tiers[i].keeps);
		ASSERT_EQ(4 * MIB, plan.config.budget);
	}
}

/* Zero, or up to @most with each order of magnitude as likely as any other. */
static u64 any_up_to(struct prng *rng, u64 most)
{
	u64 bound = most >> prng_below(rng, ilog2(most) + 1);

	return prng_below(rng, 4) ? bound - prng_below(rng, 2) * prng_below(rng, bound) : 0;
}

static struct karena_channel_config any_config(struct prng *rng)
{
	return (struct karena_channel_config){
		.capacity = any_up_to(rng, KARENA_CHANNEL_MAX_CAPACITY),
		.max_size = any_up_to(rng, KARENA_CHANNEL_MAX_SIZE),
		.budget = any_up_to(rng, KARENA_CHANNEL_MAX_BUDGET),
		.max_publishers = any_up_to(rng, KARENA_CHANNEL_MAX_PUBLISHERS),
		.max_views = any_up_to(rng, KARENA_CHANNEL_MAX_VIEWS),
		.max_writers = any_up_to(rng, KARENA_CHANNEL_MAX_WRITERS),
		.bytes = prng_below(rng, 4) ? 0 : any_up_to(rng, KARENA_CHANNEL_MAX_BYTES),
	};
}

TEST(any_valid_config_has_tiers_that_cover_it_and_do_not_overlap)
{
	for_each_seed(seed, SCALED(20000)) {
		struct prng rng = { seed };
		struct karena_channel_config config = any_config(&rng);
		struct karena_channel_geometry plan;
		const char *field = channel_plan(&plan, &config, 1 + any_up_to(&rng, 8191),
						 4096 << prng_below(&rng, 5));
		u64 used = plan.ring_offset + plan.config.capacity * 8ULL;

		if (field && !strcmp(field, "bytes")) {
			ASSERT_LT(config.bytes, plan.bytes);
			continue;
		}
		/* Only a huge number of spares can use up the blocks' numbers. */
		if (field && config.max_writers > 16384)
			continue;
		ASSERT_EQ(NULL, field);
		ASSERT_TRUE(!config.bytes || plan.bytes <= config.bytes);
		ASSERT_GE(KARENA_CHANNEL_MAX_TIERS, plan.nr_tiers);
		ASSERT_EQ(plan.config.max_size, plan.tiers[plan.nr_tiers - 1].max_size);
		for (u32 i = 0; i < plan.nr_tiers; i++) {
			const struct karena_channel_tier *tier = &plan.tiers[i];
			u64 affordable = plan.config.budget /
					 (i ? tier->max_size : channel_record_size(tier->max_size));

			ASSERT_LE(used, tier->offset);
			ASSERT_TRUE(!i || tier[-1].max_size < tier->max_size);
			ASSERT_LE(channel_record_size(tier->max_size), tier->block_size);
			ASSERT_LE(min_t(u64, affordable, plan.config.capacity), tier->keeps);
			ASSERT_LT(tier->kept_blocks + plan.config.max_views, tier->nr_blocks);
			used = tier->offset + (u64)tier->nr_blocks * tier->block_size;
		}
		ASSERT_LE(used, plan.bytes);
	}
}

TEST(total_is_nearly_used_and_not_exceeded)
{
	for_each_seed(seed, SCALED(2000)) {
		struct prng rng = { seed };
		u64 bytes = 4 * MIB + any_up_to(&rng, 252 * MIB);
		struct karena_channel_geometry plan =
			planned(CONFIG(.bytes = bytes, .max_size = any_up_to(&rng, bytes / 64),
				       .flags = prng_below(&rng, 2) * KARENA_CHANNEL_F_BPF_ONLY),
				1 + prng_below(&rng, 4));

		ASSERT_GE(bytes, plan.bytes);
		ASSERT_LE(bytes * 3 / 4, plan.bytes);
	}
}

TEST(total_is_kept_or_refused_on_many_cpus)
{
	const struct karena_channel_config *config = CONFIG(.bytes = 16 * MIB,
							    .max_size = 128 * KIB);
	u64 budget = planned(config, 1).config.budget;
	struct karena_channel_geometry plan;

	plan = planned(config, 64);
	ASSERT_GE(config->bytes, plan.bytes);
	ASSERT_LE(budget / 4, plan.config.budget);
	ASSERT_STREQ("bytes", channel_plan(&plan, config, 256, 4096) ?: "accepted");
	ASSERT_LT(config->bytes, plan.bytes);
	ASSERT_GE(16 * MIB, planned(CONFIG(.bytes = 16 * MIB, .max_size = 256), 512).bytes);
}

TEST(short_messages_stay_in_a_small_part_of_their_tier)
{
	struct rig *rig = rig_for_cpus(CONFIG(), 2);
	const struct karena_channel_tier *tier = &rig->ordered.channel.geometry.tiers[0];
	u32 ring_blocks = DIV_ROUND_UP(4096 * channel_record_size(64), tier->block_size);
	struct ordered_writer writer;

	ordered_writer_init_cpu(&writer, &rig->ordered, 0);
	for (u32 sent = 0; sent < 32 * 4096; sent++) {
		MUST(!ordered_reserve(&writer, 64) && !ordered_commit(&writer, 64));
		MUST(writer.block - rig->ordered.blocks < 4 * ring_blocks);
	}
	ASSERT_LT(16 * ring_blocks, tier->nr_blocks);
	rig_free(rig);
}

/* Messages per MiB that a subscriber can be behind, of 99% 64 bytes and 1% 4 to 128 KiB. */
static u64 mixed_load_held(const struct karena_channel_config *config, u64 seed)
{
	struct rig *rig = rig_for_cpus(config, 2);
	const struct ordered *ordered = &rig->ordered;
	struct ordered_writer writer;
	struct prng rng = { seed };
	u64 held, per_mib;

	ordered_writer_init_cpu(&writer, ordered, 0);
	for (held = 0; held < ordered->channel.geometry.config.capacity; held++) {
		u32 len = prng_below(&rng, 100) ? 64 : 4 * KIB + prng_below(&rng, 124 * KIB + 1);
		struct ordered_location at;

		MUST(!ordered_reserve(&writer, len) && !ordered_commit(&writer, len));
		MUST(ordered_locate(ordered, (u32)*ordered_entry(ordered, held), &at));
		if (at.block->floor)
			break;
	}
	per_mib = held * MIB / ordered->channel.geometry.bytes;
	rig_free(rig);
	return per_mib;
}

/* A ring buffer takes 8 bytes more than each message: 747 bytes on average. */
TEST(mixed_load_fits_in_twice_the_memory_of_a_ring_buffer)
{
	u64 by_default = 0, by_total = 0;

	for (u64 seed = 1; seed <= 8; seed++) {
		by_default += mixed_load_held(CONFIG(.max_size = 128 * KIB), seed);
		by_total += mixed_load_held(CONFIG(.max_size = 128 * KIB, .bytes = 16 * MIB), seed);
	}
	ASSERT_LE(MIB / 747 / 2, by_default / 8);
	ASSERT_LE(MIB / 747 / 2, by_total / 8);
}

TEST_HARNESS_MAIN
