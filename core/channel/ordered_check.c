// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Diagnosis and repair of a channel's shared part, while traffic goes on.
 *
 * A word is called wrong only if no order of events explains it. So a sequence
 * number is read first, and then compared with a head that is read after it.
 */
#include "ordered.h"

/* How far past a known head a number may be, for a repair to believe it unaided. */
#define CREDIBLE_DISTANCE (1ULL << 48)
#define NEAR_LAPS 64

enum holder {
	HELD_BY_NONE,
	HELD_BY_CPU,
	HELD_BY_PROCESS,
	HELD_BY_JUNK
};

struct check {
	const struct ordered *ordered;
	struct karena_channel_health *health;
	u64 head;
};

static enum holder holder_of(const struct ordered *ordered, const struct ordered_truth *truth,
			     u64 owner)
{
	const struct karena_channel_geometry *geometry = &ordered->channel.geometry;
	u64 slot = owner - ORDERED_OWNER_PROCESS(0);

	if (!owner)
		return HELD_BY_NONE;
	if (owner - ORDERED_OWNER_CPU(0) < (u64)geometry->nr_cpus * KARENA_CHANNEL_NESTING)
		return HELD_BY_CPU;
	if (slot >= geometry->config.max_publishers)
		return HELD_BY_JUNK;
	slot = array_index_nospec(slot, geometry->config.max_publishers);
	return truth->publishers[slot / 64] >> slot % 64 & 1 ? HELD_BY_PROCESS : HELD_BY_JUNK;
}

void ordered_census(const struct ordered *ordered, const struct ordered_truth *truth,
		    struct karena_channel_stats *stats)
{
	u32 counts[HELD_BY_JUNK + 1] = {};

	for (u32 i = 0; i < ordered->channel.geometry.nr_blocks; i++) {
		counts[holder_of(ordered, truth, READ_ONCE(ordered->blocks[i].owner))]++;
		env_yield();
	}
	stats->next_seq = ordered_head(ordered);
	stats->published = stats->next_seq - ordered->channel.geometry.config.first_seq;
	stats->blocks = ordered->channel.geometry.nr_blocks;
	stats->blocks_free = counts[HELD_BY_NONE];
	stats->blocks_bpf = counts[HELD_BY_CPU];
	stats->blocks_publishers = counts[HELD_BY_PROCESS];
}

/* Has the head ever been at @seq, which the caller has just read? */
static bool was_head(struct check *check, u64 seq)
{
	u64 first = check->ordered->channel.geometry.config.first_seq, head;

	if (seq - first <= check->head - first)
		return true;
	/* Whoever stored @seq had seen the ring get that far; so must we. */
	smp_rmb();
	if (ordered_find_head(check->ordered, &head))
		check->head = head;
	return seq - first <= check->head - first;
}

static void check_control(struct check *check)
{
	const struct karena_channel_geometry *geometry = &check->ordered->channel.geometry;
	const struct karena_channel_control *control = check->ordered->control;
	u32 bad = 0;

	bad += !was_head(check, READ_ONCE(control->hint));
	bad += !was_head(check, READ_ONCE(control->anchor));
	for (u32 i = 0; i < geometry->nr_tiers; i++) {
		bad += READ_ONCE(control->tiers[i].hand) > KARENA_CHANNEL_COUNT_MAX;
		bad += !was_head(check, READ_ONCE(control->tiers[i].cutoff));
	}
	for (u32 slot = 0; slot < geometry->config.max_publishers; slot++)
		for (u32 i = 0; i < KARENA_DROP_SLOTS; i++)
			bad += READ_ONCE(channel_slot(&check->ordered->channel, slot)->drops[i]) >
			       KARENA_CHANNEL_COUNT_MAX;
	check->health->bad_control += bad;
}

static void check_message(struct check *check, u64 seq, const struct ordered_location *at)
{
	struct karena_channel_record record;

	/* Pairs with ordered_block_disown(): a free block's end is past all of its messages. */
	if (!smp_load_acquire(&at->block->owner) && !seq_before(seq, READ_ONCE(at->block->end)))
		check->health->bad_blocks++;

	env_copy_racy(&record, at->record, sizeof(record));
	/* As in copy_out(). */
	smp_rmb();
	if (record.len > at->max_len && !seq_before(seq, READ_ONCE(at->block->floor)))
		check->health->bad_messages++;
}

static void check_ring(struct check *check)
{
	const struct ordered *ordered = check->ordered;
	u64 stop = check->head;

	for (u64 from = stop - ordered->channel.geometry.config.capacity; from != stop; from++) {
		/* Only a message before a head that we have found is looked at, so no acquire. */
		u64 entry = READ_ONCE(*ordered_entry(ordered, from));
		s32 laps = ordered_laps(ordered, entry, from);
		u64 seq = from + ((u64)laps << ordered->shift);
		struct ordered_location at;

		if (laps < 0 || (laps && !was_head(check, seq + 1)))
			check->health->bad_entries++;
		else if (ordered_locate(ordered, (u32)entry, &at))
			check_message(check, seq, &at);
		else if ((u32)entry != ORDERED_NOWHERE)
			check->health->bad_entries++;
		env_yield();
	}
}

static void check_blocks(struct check *check, const struct ordered_truth *truth)
{
	const struct ordered *ordered = check->ordered;

	for (u32 i = 0; i < ordered->channel.geometry.nr_blocks; i++) {
		const struct karena_channel_block *block = &ordered->blocks[i];

		if (holder_of(ordered, truth, READ_ONCE(block->owner)) == HELD_BY_JUNK)
			check->health->leaked_blocks++;
		if (!was_head(check, READ_ONCE(block->floor)) ||
		    !was_head(check, READ_ONCE(block->end)))
			check->health->bad_blocks++;
		env_yield();
	}
}

void ordered_diagnose(const struct ordered *ordered, struct ordered_truth *truth,
		      struct karena_channel_health *health)
{
	struct check check = { .ordered = ordered, .health = health };

	*health = (struct karena_channel_health){ .size = health->size };
	if (!ordered_find_head(ordered, &check.head) ||
	    check.head - truth->past_head > KARENA_CHANNEL_COUNT_MAX)
		health->bad_control++;
	check_control(&check);
	check_ring(&check);
	check_blocks(&check, truth);

	channel_conclude(health);
	if (health->healthy)
		truth->past_head = check.head;
}

/* Raise @head to @seq if that is credible; returns whether it is. */
static bool believe(u64 *head, u64 known, u64 seq)
{
	if (seq - known >= CREDIBLE_DISTANCE)
		return false;
	if (seq_before(*head, seq))
		*head = seq;
	return true;
}

/* Junk seldom looks like two messages in a row, and a constant fill has one place. */
static bool are_successive(const struct ordered *ordered, u64 first, u64 second, u64 seq)
{
	struct ordered_location at;

	return ordered_laps(ordered, first, seq - 1) == ordered_laps(ordered, second, seq) &&
	       (u32)first != (u32)second && ordered_locate(ordered, (u32)first, &at) &&
	       ordered_locate(ordered, (u32)second, &at);
}

/*
 * Stop all commits, by leaving no entry that is one lap behind. Returns the head, as
 * well as can be told: from the hint, the anchor and what is left of the ring.
 * Sets @witnessed if an entry bears that out.
 */
static u64 close_ring(const struct ordered *ordered, u64 known, bool *witnessed)
{
	u64 closed, first = 0, last = 0, head = known, from, count = ordered->mask + 1;
	u64 hint = READ_ONCE(ordered->control->hint);

	believe(&head, known, READ_ONCE(ordered->control->anchor));
	if (!believe(&head, known, hint) &&
	    !ordered_laps(ordered, READ_ONCE(*ordered_entry(ordered, hint - 1)), hint - 1) &&
	    hint - known < KARENA_CHANNEL_COUNT_MAX)
		head = hint;

	from = head - count;
	closed = ordered_make_entry(ordered, from - (count << 30), ORDERED_NOWHERE);
	/* One step further, for the pair of the last entry and the first. */
	for (u64 i = 0; i <= count; i++) {
		u64 seq = from + i;
		u64 entry = i < count ? xchg(ordered_entry(ordered, seq), closed) : first;
		s32 laps = ordered_laps(ordered, entry, seq);
		struct ordered_location at;

		if (!i)
			first = entry;
		/* One entry is witness enough if it is about where the head was thought to be. */
		if (laps >= 0 && ((laps < NEAR_LAPS && ordered_locate(ordered, (u32)entry, &at)) ||
				  (i && are_successive(ordered, last, entry, seq))))
			*witnessed |= believe(&head, head, seq + ((u64)laps << ordered->shift) + 1);
		last = entry;
		env_yield();
	}
	/* Commits went on while we closed it. */
	believe(&head, head, READ_ONCE(ordered->control->hint));
	return head;
}

/* If the shared part told nothing, subscribers may; at other times they have no say. */
static u64 ask_subscribers(const struct ordered *ordered, u64 known)
{
	u64 head = known;

	for (u32 slot = 0; slot < ordered->channel.geometry.config.max_subscribers; slot++) {
		const struct karena_subscriber_page *page = channel_page(&ordered->channel, slot);

		if (READ_ONCE(page->received))
			believe(&head, known, READ_ONCE(page->next_seq));
	}
	return head;
}

static void reset_control(const struct ordered *ordered, u64 head)
{
	struct karena_channel_control *control = ordered->control;

	WRITE_ONCE(control->hint, head);
	WRITE_ONCE(control->anchor, head);
	for (u32 i = 0; i < ordered->channel.geometry.nr_tiers; i++) {
		WRITE_ONCE(control->tiers[i].hand, 0);
		WRITE_ONCE(control->tiers[i].cutoff, head);
	}
	for (u32 i = 0; i < ordered->channel.geometry.config.max_publishers; i++) {
		struct karena_publisher_slot *slot = channel_slot(&ordered->channel, i);

		WRITE_ONCE(slot->next, 0);
		for (u32 cause = 0; cause < KARENA_DROP_SLOTS; cause++)
			if (READ_ONCE(slot->drops[cause]) > KARENA_CHANNEL_COUNT_MAX)
				WRITE_ONCE(slot->drops[cause], 0);
	}
}

/* The ring is closed, so @head is past every message, whoever owns the block. */
static void reset_blocks(const struct ordered *ordered, const struct ordered_truth *truth, u64 head)
{
	for (u32 i = 0; i < ordered->channel.geometry.nr_blocks; i++) {
		struct karena_channel_block *block = &ordered->blocks[i];
		u64 owner = READ_ONCE(block->owner);

		WRITE_ONCE(block->floor, head);
		WRITE_ONCE(block->end, head);
		if (holder_of(ordered, truth, owner) == HELD_BY_JUNK)
			try_cmpxchg(&block->owner, &owner, 0);
		env_yield();
	}
}

static void reopen(const struct ordered *ordered, u64 seq)
{
	u64 entry = ordered_make_entry(ordered, seq, ORDERED_NOWHERE);

	/* Pairs with the acquire in laps_at(), and with a publisher's CAS. */
	smp_store_release(ordered_entry(ordered, seq), entry);
}

void ordered_repair(const struct ordered *ordered, struct ordered_truth *truth)
{
	struct karena_channel_header *header = ordered->channel.header;
	u64 known = truth->past_head, head;
	bool witnessed = ordered_find_head(ordered, &head) && head == known;

	head = close_ring(ordered, known, &witnessed);
	if (head == known && !witnessed)
		head = ask_subscribers(ordered, known);
	reset_control(ordered, head);
	reset_blocks(ordered, truth, head);

	/* Newest first, so that the head's entry opens the ring when all else is ready. */
	for (u64 back = 1; back <= ordered->mask; back++) {
		reopen(ordered, head - back);
		env_yield();
	}
	truth->past_head = head;
	WRITE_ONCE(header->repair_seq, head);
	/* Pairs with the acquire in reader_seek(). */
	smp_store_release(&header->repairs, READ_ONCE(header->repairs) + 1);
	/* So whoever sees a new message sees that there has been a repair. */
	reopen(ordered, head - ordered->mask - 1);
}
