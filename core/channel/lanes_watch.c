// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * How readers and the module learn of messages in lanes, with no fence in a commit and no
 * look at lanes that are idle.
 *
 * Each lane has an alarm: a word that its writer reads in each commit, and that sends it the
 * slow way, through lanes_commit_alarmed(). The alarm of an idle lane always does. There the
 * writer marks the lane awake, and rings two bells, which are counters: its group's and the
 * channel's. A watch polls the channel's bell and the heads of the lanes that are awake.
 *
 * Invariant: the head of an idle lane does not move until its bells have. So a watch may
 * drop a lane once it has seen it idle and then read its head.
 *
 * Subscribers cannot write, so it is the module that makes a lane idle again, when the head
 * has stood still for a while. It takes two steps, since the writer does not fence:
 *
 *	writer				module
 *	lane.begun = 8
 *	reads the alarm: quiet
 *	(is preempted)			lanes_doze(): alarm = dozing
 *					forces a barrier on the writer's CPU
 *					lanes_make_idle(): begun is 8, head 7: not yet
 *	lane.head = 8
 *
 * A writer that read the alarm before its barrier had stored "begun" before it too, and the
 * module sees that. One that reads it afterwards finds the lane dozing, and exchanges the
 * word, so either the module's CAS to idle fails or the writer rings the bells.
 *
 * For a sleeping subscriber the module sets the alarms of the lanes that are awake. A commit
 * that has just read its alarm misses that, and its store of the head may not be visible yet.
 * So while any lane is awake the module looks again: soon, and after each such barrier.
 *
 * Each such sleep costs several looks at every lane that is awake. So if there are many, and the
 * very next message will wake the sleeper, the module says so in the header. The writer of that
 * message then makes its own lane idle, which takes no barrier of another's. Lanes whose messages
 * find the reader asleep thus cost it nothing, and those that find it at work stay awake.
 */
#include "lanes.h"

/* A batch is counted exactly while no more than this many lanes add to it. */
#define EXACT_LANES 4
/* With more lanes awake, a look at them all costs more than answering a bell. */
#define CROWD 8

static u32 nr_groups(const struct lanes *lanes)
{
	return DIV_ROUND_UP(lanes->nr_lanes, KARENA_LANES_GROUP);
}

size_t lanes_watch_bytes(const struct lanes *lanes)
{
	return lanes->nr_lanes * sizeof(struct lanes_track) + nr_groups(lanes) * sizeof(u64) +
	       ALIGN(lanes->nr_lanes * sizeof(u16), sizeof(u64));
}

static void watch_group(struct lanes_watch *watch, u32 group)
{
	u32 end = min_t(u32, (group + 1) * KARENA_LANES_GROUP, watch->lanes->nr_lanes);

	for (u32 lane = group * KARENA_LANES_GROUP; lane < end; lane++) {
		if (watch->tracks[lane].watched || !lanes_share_has(watch->share, lane))
			continue;
		watch->tracks[lane].watched = true;
		watch->watched[watch->nr_watched++] = lane;
	}
}

static noinline void answer_bells(struct lanes_watch *watch, bool all)
{
	const struct karena_lanes_control *control = watch->lanes->control;

	/* Pairs with lanes_ring_bell(): the group's bell has rung before this one. */
	watch->bell = smp_load_acquire(&control->bell);
	for (u32 group = 0; group < nr_groups(watch->lanes); group++) {
		/* The same: the lane was marked awake before, so we do not drop it as idle. */
		u64 bell = smp_load_acquire(&control->bells[group]);

		if (all || bell != watch->bells[group])
			watch_group(watch, group);
		watch->bells[group] = bell;
	}
}

void lanes_watch_init(struct lanes_watch *watch, const struct lanes *lanes,
		      struct lanes_share share, void *memory)
{
	*watch = (struct lanes_watch){ .lanes = lanes, .tracks = memory, .share = share };
	watch->bells = (u64 *)(watch->tracks + lanes->nr_lanes);
	watch->watched = (u16 *)(watch->bells + nr_groups(lanes));
	answer_bells(watch, true);
}

bool lanes_watch_poll(struct lanes_watch *watch)
{
	const struct lanes *lanes = watch->lanes;
	bool ahead = false;

	if (unlikely(READ_ONCE(lanes->control->bell) != watch->bell))
		answer_bells(watch, false);
	watch->damaged = false;
	watch->nr_polled = watch->nr_watched;
	for (u32 i = watch->nr_watched; i--;) {
		const struct karena_lane_state *lane = &lanes->table[watch->watched[i]];
		struct lanes_track *track = &watch->tracks[watch->watched[i]];
		/* Pairs with the CAS that made it idle: its last head is visible. */
		bool idle = smp_load_acquire(&lane->alarm) == KARENA_LANE_IDLE;
		/* Pairs with lanes_commit_quietly() and lanes_commit_alarmed(). */
		u64 head = smp_load_acquire(&lane->head);

		if (unlikely(head > KARENA_CHANNEL_COUNT_MAX || head < track->next)) {
			watch->damaged = true;
			continue;
		}
		watch->total += head - track->head;
		track->head = head;
		if (watch->reads && head != track->next) {
			ahead = true;
		} else if (unlikely(idle)) {
			track->watched = false;
			watch->watched[i] = watch->watched[--watch->nr_watched];
		}
	}
	return ahead;
}

/* Have a writer call when @missing more messages may have come. False if no alarm changed. */
static bool set_alarms(const struct lanes_watch *watch, u64 missing)
{
	bool changed = false;

	for (u32 i = 0; i < watch->nr_watched; i++) {
		/* For all to have brought that many, one must have brought its part. */
		u64 part = DIV_ROUND_UP(missing, min_t(u32, watch->nr_watched, EXACT_LANES));
		u64 wanted = KARENA_LANE_WAKE + watch->tracks[watch->watched[i]].head + part - 1;
		struct karena_lane_state *lane = &watch->lanes->table[watch->watched[i]];
		u64 alarm = READ_ONCE(lane->alarm);

		/* If this fails, the lane is dozing or its writer is on its way to call. */
		if (alarm > wanted)
			changed |= try_cmpxchg(&lane->alarm, &alarm, wanted);
	}
	return changed;
}

u64 lanes_watch_ask(struct lanes_watch *watch, u64 seq, enum channel_doubt *doubt)
{
	u64 head = watch->lanes->first_seq + watch->total;
	/* Lanes of another share would call and fall idle at each message, and not wake it. */
	bool crowd = watch->nr_watched > CROWD && seq == head && watch->share.readers == 1;

	WRITE_ONCE(watch->lanes->channel.header->waiting,
		   crowd ? KARENA_LANES_WAITING_IN_A_CROWD : 1);
	/* Pairs with lanes_commit_alarmed(). */
	smp_mb();
	head = lanes_watch_head(watch);
	*doubt = watch->nr_watched ? CHANNEL_LOOK_LATER : CHANNEL_SURE;
	if (seq_before(seq, head) || !set_alarms(watch, seq - head + 1))
		return head;
	*doubt = CHANNEL_LOOK_SOON;
	return lanes_watch_head(watch);
}

u64 lanes_total(const struct lanes *lanes, struct lanes_share share)
{
	u64 total = 0;

	for (u32 lane = share.reader; lane < lanes->nr_lanes; lane += share.readers) {
		u64 head = READ_ONCE(lanes->table[lane].head);

		if (head <= KARENA_CHANNEL_COUNT_MAX)
			total += head;
	}
	return total;
}

u64 lanes_learn(const struct lanes *lanes, struct lanes_truth *truth, u32 lane)
{
	u64 head = READ_ONCE(lanes->table[lane].head);
	struct lanes_fact *fact = &truth->facts[lane];
	struct lanes_place last;

	if (head <= fact->head || head > KARENA_CHANNEL_COUNT_MAX ||
	    (head > LANES_MOST_LEAPT_TO && head - fact->head >= LANES_CREDIBLE_DISTANCE))
		return fact->head;
	/* A writer that moves on is alive, and has stored its own count over any junk. */
	if (lanes_last_block(lanes, lane, head, &last) != -EUCLEAN)
		fact->head = head;
	return fact->head;
}

bool lanes_doze(const struct lanes *lanes, struct lanes_truth *truth)
{
	bool any = false;

	for (u32 lane = 0; lane < lanes->nr_lanes; lane++) {
		struct lanes_fact *fact = &truth->facts[lane];
		u64 *word = &lanes->table[lane].alarm;
		u64 alarm = READ_ONCE(*word), before = fact->head;

		if (alarm == KARENA_LANE_IDLE) {
			fact->awake = false;
			continue;
		}
		/* The lane's writer has rung already, unless it was junk that woke the lane. */
		if (!fact->awake)
			lanes_ring_bell(lanes, lane);
		fact->awake = true;
		any = true;
		if (lanes_learn(lanes, truth, lane) == before)
			try_cmpxchg(word, &alarm, KARENA_LANE_DOZING);
	}
	return any;
}

void lanes_make_idle(const struct lanes *lanes, const struct lanes_truth *truth)
{
	for (u32 lane = 0; lane < lanes->nr_lanes; lane++) {
		u64 dozing = KARENA_LANE_DOZING;

		if (!truth->facts[lane].unreached && lanes_is_dozing(lanes, lane))
			try_cmpxchg(&lanes->table[lane].alarm, &dozing, KARENA_LANE_IDLE);
	}
}
