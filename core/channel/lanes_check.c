// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Statistics, diagnosis and repair of a channel with lanes, while traffic goes on.
 *
 * A word is called wrong only if no order of events explains it. So what a writer may be
 * changing is read twice, and judged only if it has stood still.
 */
#include "lanes.h"

static bool has_writer(const struct lanes *lanes, const struct lanes_truth *truth, u32 lane)
{
	u32 slot = lane - lanes->nr_cpu_lanes;

	if (lane < lanes->nr_cpu_lanes || lane >= lanes->nr_lanes)
		return lane < lanes->nr_cpu_lanes;
	slot = array_index_nospec(slot, lanes->nr_lanes - lanes->nr_cpu_lanes);
	return truth->publishers[slot / 64] >> slot % 64 & 1;
}

void lanes_census(const struct lanes *lanes, struct lanes_truth *truth,
		  struct karena_channel_stats *stats)
{
	stats->published = 0;
	stats->blocks_bpf = 0;
	stats->blocks_publishers = 0;
	for (u32 lane = 0; lane < lanes->nr_lanes; lane++) {
		stats->published += lanes_learn(lanes, truth, lane);
		if (READ_ONCE(lanes->table[lane].block) >= lanes->nr_blocks)
			continue;
		if (lane < lanes->nr_cpu_lanes)
			stats->blocks_bpf++;
		else if (has_writer(lanes, truth, lane))
			stats->blocks_publishers++;
	}
	stats->next_seq = lanes->first_seq + stats->published;
	stats->blocks = lanes->nr_blocks;
	stats->blocks_free = stats->blocks - stats->blocks_bpf - stats->blocks_publishers;
}

/* The lane of @block, if it is one of the channel's. */
static bool lane_of_block(const struct lanes *lanes, u32 block, u32 *lane)
{
	*lane = KARENA_LANES_ID_LANE(READ_ONCE(lanes->blocks[block].id));
	if (*lane >= lanes->nr_lanes)
		return false;
	*lane = array_index_nospec(*lane, lanes->nr_lanes);
	return true;
}

u64 lanes_kept(const struct lanes *lanes, struct lanes_truth *truth, struct lanes_share share)
{
	u64 kept = 0;
	u32 lane;

	for (lane = 0; lane < lanes->nr_lanes; lane++)
		truth->facts[lane].oldest = U64_MAX;
	for (u32 block = 0; block < lanes->nr_blocks; block++) {
		if (lane_of_block(lanes, block, &lane))
			truth->facts[lane].oldest = min_t(u64, truth->facts[lane].oldest,
							  READ_ONCE(lanes->blocks[block].count));
		env_yield();
	}
	for (lane = share.reader; lane < lanes->nr_lanes; lane += share.readers) {
		u64 head = lanes_learn(lanes, truth, lane);

		kept += head - min_t(u64, head, truth->facts[lane].oldest);
	}
	return kept;
}

/* Each message of @lane that begins in the block of @place must have a possible length. */
static bool has_sound_messages(const struct lanes *lanes, u32 lane, struct lanes_place place)
{
	/* Pairs with the commit. */
	u64 head = smp_load_acquire(&lanes->table[lane].head);
	struct lanes_prefix prefix = {};

	if (lanes_walk(lanes, &place, head) || lanes_peek(lanes, &place, &prefix))
		return true;
	/* With too little room for a prefix, nothing was read. */
	if (!prefix.record.len || !lanes_still_there(lanes, &place))
		return true;
	return prefix.record.len == KARENA_LANES_SKIP &&
	       READ_ONCE(lanes->blocks[place.block].home) < KARENA_LANES_HELD;
}

/* What is wrong with @block, which should be at @home, and be @lane's unless it is empty. */
static struct karena_channel_health judge_block(const struct lanes *lanes, u32 lane, u32 block,
						u32 home)
{
	struct karena_channel_health found = {};
	struct lanes_place first;

	if (!lanes_admit(lanes, &block) || READ_ONCE(lanes->blocks[block].home) != home)
		found.bad_entries++;
	else if (!READ_ONCE(lanes->blocks[block].id))
		return found;
	else if (lane == KARENA_LANES_MAX || !lanes_first_place(lanes, lane, block, &first) ||
		 first.count > READ_ONCE(lanes->table[lane].head) + 1)
		found.bad_blocks++;
	else if (!has_sound_messages(lanes, lane, first))
		found.bad_messages++;
	/* If any of that was a later holder's work, the caller's second look sees it gone. */
	smp_rmb();
	return found;
}

static void add_findings(struct karena_channel_health *health, struct karena_channel_health found)
{
	health->bad_entries += found.bad_entries;
	health->bad_blocks += found.bad_blocks;
	health->bad_messages += found.bad_messages;
}

/* Returns the number of holes. */
static u32 check_ring(const struct lanes *lanes, const struct lanes_truth *truth,
		      struct karena_channel_health *health)
{
	u32 holes = 0;

	for (u32 index = 0; index < lanes->nr_blocks; index++) {
		/* Pairs with finish_swap(). */
		u64 entry = smp_load_acquire(&lanes->ring[index]);
		u32 lane = KARENA_LANES_ENTRY_LANE(entry), block = KARENA_LANES_ENTRY_BLOCK(entry);
		struct karena_channel_health found;

		env_yield();
		if (entry & KARENA_LANES_ENTRY_BUSY) {
			health->leaked_blocks += !has_writer(lanes, truth, lane);
		} else if (block == KARENA_LANES_NO_BLOCK) {
			holes++;
		} else if (lane >= lanes->nr_lanes && lane != KARENA_LANES_MAX) {
			health->bad_entries++;
		} else {
			if (lane != KARENA_LANES_MAX)
				lane = array_index_nospec(lane, lanes->nr_lanes);
			found = judge_block(lanes, lane, block, index);
			if (READ_ONCE(lanes->ring[index]) == entry)
				add_findings(health, found);
		}
	}
	return holes;
}

/* Returns whether it holds a block. */
static bool check_lane(const struct lanes *lanes, struct lanes_truth *truth, u32 lane,
		       struct karena_channel_health *health)
{
	const struct karena_lane_state *shared = &lanes->table[lane];
	u64 known = lanes_learn(lanes, truth, lane), floor = READ_ONCE(shared->floor);
	/* Pairs with the commit, so that the lane's block is no older than this. */
	u64 head = smp_load_acquire(&shared->head), alarm = READ_ONCE(shared->alarm);
	struct karena_channel_health found;
	struct lanes_place last;
	int err = lanes_last_block(lanes, lane, head, &last);

	if (head < known || head > KARENA_CHANNEL_COUNT_MAX || floor > head ||
	    (alarm > KARENA_CHANNEL_COUNT_MAX && alarm != KARENA_LANE_QUIET)) {
		health->bad_control++;
	} else if (err == -EUCLEAN) {
		health->bad_blocks++;
	} else if (!err) {
		found = judge_block(lanes, lane, last.block, KARENA_LANES_HELD + lane);
		if (READ_ONCE(shared->block) == last.block && lanes_still_there(lanes, &last))
			add_findings(health, found);
	}
	return READ_ONCE(shared->block) != KARENA_LANES_NO_BLOCK;
}

void lanes_diagnose(const struct lanes *lanes, struct lanes_truth *truth,
		    struct karena_channel_health *health)
{
	u64 hand = READ_ONCE(lanes->control->hand);
	u32 holes, held = 0;

	*health = (struct karena_channel_health){ .size = health->size };
	health->bad_control += hand - truth->hand > KARENA_CHANNEL_COUNT_MAX;
	/* The ring first: a lane has its block before its hole stops being busy. */
	holes = check_ring(lanes, truth, health);
	for (u32 lane = 0; lane < lanes->nr_lanes; lane++) {
		held += check_lane(lanes, truth, lane, health);
		env_yield();
	}
	if (holes > held)
		health->leaked_blocks += holes - held;

	channel_conclude(health);
	if (health->healthy)
		truth->hand = hand;
}

/* Stop all swaps, by leaving nothing but holes. One that is under way keeps what it took. */
static void close_ring(const struct lanes *lanes)
{
	u64 hole = lanes_make_entry(0, KARENA_LANES_MAX, KARENA_LANES_NO_BLOCK);

	for (u32 index = 0; index < lanes->nr_blocks; index++) {
		u64 entry = xchg(&lanes->ring[index], hole);
		u32 lane = KARENA_LANES_ENTRY_LANE(entry), full = KARENA_LANES_ENTRY_BLOCK(entry);

		if ((entry & KARENA_LANES_ENTRY_BUSY) && lane < lanes->nr_lanes) {
			struct karena_lane_state *shared;

			shared = &lanes->table[array_index_nospec(lane, lanes->nr_lanes)];
			try_cmpxchg(&shared->block, &full, READ_ONCE(shared->taking));
		}
		env_yield();
	}
}

/* The head, as well as can be told. A writer that knows better goes on from its own count. */
static u64 believed_head(const struct lanes *lanes, struct lanes_truth *truth, u32 lane)
{
	struct lanes_fact *fact = &truth->facts[lane];
	u64 known, head;

	if (fact->own_count)
		fact->head = max_t(u64, fact->head, READ_ONCE(*fact->own_count));
	known = lanes_learn(lanes, truth, lane);
	head = READ_ONCE(lanes->table[lane].head);
	return head - known < LANES_CREDIBLE_DISTANCE ? head : known;
}

/* A lane keeps its block, in which a reservation may be open, but the block loses its id. */
static void reset_block_of(const struct lanes *lanes, u32 lane)
{
	struct karena_lane_state *shared = &lanes->table[lane];
	u32 number = READ_ONCE(shared->block), home = KARENA_LANES_HELD + lane;
	struct karena_lanes_block *block = NULL;

	if (lanes_admit(lanes, &number))
		block = &lanes->blocks[number];
	if (!block ||
	    (READ_ONCE(block->home) >= KARENA_LANES_HELD && READ_ONCE(block->home) != home)) {
		WRITE_ONCE(shared->block, KARENA_LANES_NO_BLOCK);
		return;
	}
	WRITE_ONCE(block->home, home);
	/* The rest of the block is for its writer to set. */
	WRITE_ONCE(block->id, 0);
}

static void reset_lane(const struct lanes *lanes, struct lanes_truth *truth, u32 lane)
{
	struct karena_lane_state *shared = &lanes->table[lane];
	u64 seen = READ_ONCE(shared->head), head = believed_head(lanes, truth, lane);

	truth->facts[lane].head = head;
	WRITE_ONCE(shared->floor, head);
	if (!has_writer(lanes, truth, lane) || READ_ONCE(shared->begun) - head > 1)
		WRITE_ONCE(shared->begun, head);
	WRITE_ONCE(shared->alarm, KARENA_LANE_WAKE);
	reset_block_of(lanes, lane);
	/*
	 * Last, since a writer's own count may be seen before its message's bytes. If this fails,
	 * the writer has just stored that count.
	 */
	if (seen != head)
		try_cmpxchg(&shared->head, &seen, head);
}

/* Put the blocks that no lane holds back in the ring, each in the entry with its number. */
static void open_ring(const struct lanes *lanes, u64 lap)
{
	for (u32 number = 0; number < lanes->nr_blocks; number++) {
		struct karena_lanes_block *block = &lanes->blocks[number];
		u64 entry = lanes_make_entry(lap, KARENA_LANES_MAX, number);

		env_yield();
		/* Swaps have begun again, so a block that a lane held may be in the ring by now. */
		if (READ_ONCE(block->home) != KARENA_LANES_NO_BLOCK)
			continue;
		WRITE_ONCE(block->id, 0);
		WRITE_ONCE(block->home, number);
		/*
		 * Those stores before the next holder's. No test can catch this, because the
		 * model puts stores to one word in the order in which they ran.
		 */
		smp_store_release(&lanes->ring[number], entry);
	}
}

void lanes_repair(const struct lanes *lanes, struct lanes_truth *truth)
{
	struct karena_channel_header *header = lanes->channel.header;
	u64 hand;

	close_ring(lanes);
	/* Past the tickets of all ids that readers and writers may remember. */
	hand = READ_ONCE(lanes->control->hand);
	if (hand - truth->hand > KARENA_CHANNEL_COUNT_MAX)
		hand = truth->hand + LANES_CREDIBLE_DISTANCE;
	truth->hand = hand + 2 * lanes->nr_blocks;
	WRITE_ONCE(lanes->control->hand, truth->hand);

	/* No block is held until a lane has been found to have it. */
	for (u32 number = 0; number < lanes->nr_blocks; number++) {
		WRITE_ONCE(lanes->blocks[number].home, KARENA_LANES_NO_BLOCK);
		env_yield();
	}
	for (u32 lane = 0; lane < lanes->nr_lanes; lane++) {
		reset_lane(lanes, truth, lane);
		env_yield();
	}
	open_ring(lanes, truth->hand / lanes->nr_blocks - 1);

	for (u32 lane = 0; lane < lanes->nr_lanes; lane += KARENA_LANES_GROUP)
		lanes_ring_bell(lanes, lane);
	/* The bells are full barriers, so start_over() sees all of the above. */
	WRITE_ONCE(header->repairs, READ_ONCE(header->repairs) + 1);
}
