// SPDX-License-Identifier: GPL-2.0
/* The other tests are only as good as the scheduler: check that it finds known faults. */
#include <kselftest_harness.h>

#include "lib/schedule.h"

#define ROUNDS 4

static void add_racily(void *counter)
{
	for (int i = 0; i < ROUNDS; i++) {
		u64 seen = READ_ONCE(*(u64 *)counter);

		WRITE_ONCE(*(u64 *)counter, seen + 1);
	}
}

static void add_atomically(void *counter)
{
	for (int i = 0; i < ROUNDS; i++)
		env_fetch_add((u64 *)counter, 1);
}

static u64 total_of_three(u64 seed, void (*add)(void *))
{
	u64 counter = 0;
	struct actor actors[] = { { add, &counter }, { add, &counter }, { add, &counter } };

	schedule_run(seed, actors, ARRAY_SIZE(actors));
	return counter;
}

TEST(schedules_reach_every_outcome_of_a_race)
{
	u64 seen = 0;

	for (u64 seed = 0; seed < 30000; seed++)
		seen |= 1 << total_of_three(seed, add_racily);
	/* Racing increments can leave any total from 2 up. */
	ASSERT_EQ((2 << 3 * ROUNDS) - 4, seen);
}

TEST(a_seed_repeats_its_schedule)
{
	for_each_seed(seed, 1000)
		ASSERT_EQ(total_of_three(seed, add_racily), total_of_three(seed, add_racily));
}

TEST(every_actor_runs_to_its_end)
{
	for_each_seed(seed, 1000)
		ASSERT_EQ(3 * ROUNDS, total_of_three(seed, add_atomically));
}

static void count_far(void *counter)
{
	for (int i = 0; i < 1000; i++)
		env_fetch_add((u64 *)counter, 1);
}

static void measure_gap(void *arg)
{
	u64 *words = arg, first = READ_ONCE(words[0]);

	words[1] = READ_ONCE(words[0]) - first;
}

TEST(some_schedules_pause_an_actor_for_long)
{
	u64 longest = 0;

	for (u64 seed = 0; seed < 300; seed++) {
		u64 words[2] = {};
		struct actor actors[] = { { count_far, words }, { measure_gap, words } };

		schedule_run(seed, actors, 2);
		longest = max_t(u64, longest, words[1]);
	}
	ASSERT_GT(longest, 900);
}

static void await_total(void *counter)
{
	while (*(u64 *)counter < ROUNDS)
		schedule_yield();
	*(u64 *)counter = 100;
}

TEST(a_waiting_actor_lets_others_run)
{
	for_each_seed(seed, 300) {
		u64 counter = 0;
		struct actor actors[] = { { await_total, &counter }, { add_atomically, &counter } };

		schedule_run(seed, actors, 2);
		ASSERT_EQ(100, counter);
	}
}

TEST(an_actor_dies_before_the_step_it_was_given)
{
	for_each_seed(seed, 300) {
		u64 counter = 0, step = 1 + seed % ROUNDS;
		struct actor actors[] = { { add_atomically, &counter, step },
					  { add_atomically, &counter } };

		schedule_run(seed, actors, 2);
		ASSERT_EQ(ROUNDS + step - 1, counter);
	}
}

TEST(freezing_stops_before_each_step_in_turn)
{
	u64 counter = 0, step;
	struct frozen *frozen;

	for (step = 1; (frozen = freeze_at(add_atomically, &counter, step)); step++) {
		ASSERT_EQ(step - 1, counter);
		if (step % 2)
			frozen_abandon(frozen);
		else
			frozen_resume(frozen);
		ASSERT_EQ(step % 2 ? step - 1 : ROUNDS, counter);
		counter = 0;
	}
	ASSERT_EQ(ROUNDS + 1, step);
}

static void copy_text(void *text)
{
	env_copy_racy(text + 4, text, 4);
}

TEST(a_racy_copy_can_tear)
{
	char text[9] = "aaaa";
	struct frozen *frozen = freeze_at(copy_text, text, 2);

	memset(text, 'b', 4);
	frozen_resume(frozen);
	ASSERT_STREQ("aabb", text + 4);
}

static void read_racily(void *counter)
{
	u64 copy, end = 1000;

	do
		env_copy_racy(&copy, counter, sizeof(copy));
	while (!env_equal_racy(counter, &end, sizeof(end)));
}

TEST(threads_may_read_racily_without_a_report)
{
	u64 counter = 0;
	struct actor actors[] = { { read_racily, &counter }, { count_far, &counter } };

	threads_run(actors, 2);
	ASSERT_EQ(1000, counter);
}

TEST(an_abort_that_the_harness_passes_on_is_not_swallowed)
{
	pid_t child = fork();
	int status;

	if (!child)
		_exit(kill(getpid(), SIGABRT));
	ASSERT_EQ(child, waitpid(child, &status, 0));
	ASSERT_TRUE(WIFSIGNALED(status));
}

TEST_HARNESS_MAIN
