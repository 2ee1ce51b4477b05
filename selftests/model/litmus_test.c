// SPDX-License-Identifier: GPL-2.0
/* The model itself: it must show what weak memory allows, and nothing that barriers forbid. */
#include <kselftest_harness.h>

#include "model.h"

#define SCHEDULES 2000

static struct {
	u64 x, y;
	u32 lock;
} shared;
static u64 saw[2];
static u32 surprises;
static bool ordered;

static void setup(void)
{
	memset(&shared, 0, sizeof(shared));
	model_share(&shared, sizeof(shared));
	saw[0] = saw[1] = 1;
}

/* The threads can surprise without their barriers, and only then. */
static bool needs_its_barriers(void (*first)(int), void (*second)(int), void (*finish)(void))
{
	const struct model_case test = { setup, { first, second }, finish, SCHEDULES };

	ordered = true;
	model_run(&test);
	if (surprises)
		return false;
	ordered = false;
	model_run(&test);
	return surprises;
}

static void send(int index)
{
	WRITE_ONCE(shared.x, 1);
	if (ordered)
		smp_wmb(); /* pairs with receive() */
	WRITE_ONCE(shared.y, 1);
}

static void receive(int index)
{
	/* Pairs with send(). */
	surprises += smp_load_acquire(&shared.y) && !READ_ONCE(shared.x);
}

TEST(a_flag_can_overtake_its_data)
{
	ASSERT_TRUE(needs_its_barriers(send, receive, NULL));
}

static void store_then_load(int index)
{
	WRITE_ONCE(*(index ? &shared.x : &shared.y), 1);
	if (ordered)
		smp_mb(); /* pairs with itself */
	saw[index] = READ_ONCE(*(index ? &shared.y : &shared.x));
}

static void count_double_miss(void)
{
	surprises += !saw[0] && !saw[1];
}

TEST(a_load_can_overtake_a_store)
{
	ASSERT_TRUE(needs_its_barriers(store_then_load, store_then_load, count_double_miss));
}

static void without_barrier(int index)
{
	WRITE_ONCE(shared.y, 1);
	saw[0] = READ_ONCE(shared.x);
}

static void with_barrier_for_both(int index)
{
	WRITE_ONCE(shared.x, 1);
	if (ordered)
		model_barrier_everywhere();
	else
		smp_mb(); /* pairs with nothing */
	saw[1] = READ_ONCE(shared.y);
}

TEST(a_barrier_everywhere_stands_in_for_the_other_thread)
{
	ASSERT_TRUE(needs_its_barriers(without_barrier, with_barrier_for_both, count_double_miss));
}

static void write_words(int index)
{
	for (u64 i = 1; i < 6; i++)
		WRITE_ONCE(shared.x, i << 32 | i);
}

static void read_words(int index)
{
	for (u32 last = 0; last < 5; model_yield()) {
		u32 half = READ_ONCE(((u32 *)&shared.x)[model_random(2)]);
		u64 word = READ_ONCE(shared.x);

		assert(word >> 32 == (u32)word && (u32)word >= half && (u32)word >= last);
		last = word;
	}
}

MODEL_TEST(a_word_is_never_torn_and_never_goes_back, setup, { write_words, read_words },
	   .schedules = SCHEDULES)

static void add(int index)
{
	if (ordered)
		model_lock(&shared.lock);
	shared.x++;
	if (ordered)
		model_unlock(&shared.lock);
}

static bool adding_fails(void)
{
	int status;

	if (!fork()) {
		setenv("KARENA_MODEL_BRIEF", "1", 1);
		close(STDERR_FILENO);
		model_run(&(struct model_case){ setup, { add, add }, NULL, SCHEDULES });
		_exit(0);
	}
	return wait(&status) < 0 || status;
}

TEST(plain_accesses_race_unless_they_are_ordered)
{
	ordered = true;
	ASSERT_FALSE(adding_fails());
	ordered = false;
	ASSERT_TRUE(adding_fails());
}

TEST_HARNESS_MAIN
