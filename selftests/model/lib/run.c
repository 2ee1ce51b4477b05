// SPDX-License-Identifier: GPL-2.0
/*
 * Schedules. Switching at random after every step would keep the threads in lockstep, and most
 * faults need one thread to stand still at one place while another does a great deal. So each
 * schedule picks a few places in the code, and a thread that comes to one takes a nap there.
 * A rare place is picked as often as a common one.
 */
#include <malloc.h>
#include <setjmp.h>
#include <stdint.h>
#include <stdlib.h>

#include "runtime.h"
#include "selftests/native/lib/prng.h"

#define MAX_STEPS 200000
#define NAP_MAX_SHIFT 11

struct thread {
	bool begun, ended, kernel;
	bool nap_next; /* just after a picked place */
	u64 wakes_at;
	u32 dies_in;
	bool (*held)(void);
	jmp_buf death;
};

/* Odds are one in so many. */
struct policy {
	u64 salt;
	u32 place_odds;
	u32 switch_odds;
	u32 old_odds; /* 0 if some words are nearly always old, and the others never */
};

int model_thread = -1;

static const struct model_case *current_case;
static struct thread threads[MODEL_THREADS];
static struct policy policy;
static struct prng rng;
static u64 now; /* in steps; it leaps when all threads nap */
static u32 steps;
static bool had_barrier_everywhere;

u32 model_random(u32 bound)
{
	return prng_below(&rng, bound);
}

/* Any thread that is awake, or else the first to wake. */
static int pick(void)
{
	int awake[MODEL_THREADS], count = 0, first = -1;

	for (int i = 0; i < MODEL_THREADS; i++) {
		if (threads[i].ended)
			continue;
		if (threads[i].wakes_at <= now)
			awake[count++] = i;
		if (first < 0 || threads[i].wakes_at < threads[first].wakes_at)
			first = i;
	}
	if (count)
		return awake[model_random(count)];
	now = threads[first].wakes_at;
	return first;
}

static void switch_away(u32 nap)
{
	int self = model_thread;

	threads[self].wakes_at = now + nap;
	relacy_switch();
	model_thread = self;
}

static u32 random_nap(u32 max_shift)
{
	return 1 + model_random(2 << model_random(max_shift));
}

static void count_step(void)
{
	memory_settle();
	now++;
	if (++steps > MAX_STEPS)
		report_failure("the schedule does not end");
}

/* The end of a nap is a reason to switch, or a thread that seldom does would overrun it. */
static bool somebody_wakes(void)
{
	for (int i = 0; i < MODEL_THREADS; i++)
		if (threads[i].wakes_at == now && i != model_thread)
			return true;
	return false;
}

static bool is_held(const struct thread *self)
{
	int index = model_thread;
	bool held;

	/* As in setup, the hooks then let all accesses pass. */
	model_thread = -1;
	held = self->held && self->held();
	model_thread = index;
	return held;
}

void model_hold_while(bool (*held)(void))
{
	threads[model_thread].held = held;
}

void run_step(const void *pc)
{
	struct thread *self = &threads[model_thread];
	struct prng place = { (uintptr_t)pc ^ policy.salt };
	bool nap = self->nap_next;

	count_step();
	if (self->dies_in && !--self->dies_in)
		_longjmp(self->death, 1);
	while (is_held(self))
		model_yield();

	self->nap_next = false;
	if (!prng_below(&place, policy.place_odds)) {
		/* Before the access, after it, or not this time. */
		u32 when = model_random(3);

		nap |= when == 0;
		self->nap_next = when == 1;
	}
	if (nap)
		switch_away(random_nap(NAP_MAX_SHIFT));
	else if (!model_random(policy.switch_odds) || somebody_wakes())
		switch_away(0);
}

u32 run_load_age(const void *address)
{
	struct prng word = { memory_word_number(address) ^ policy.salt };

	/* Otherwise a loop that tries a few times would hide a missing barrier. */
	if (!policy.old_odds)
		return prng_below(&word, 2) && model_random(16) ? RELACY_VERSIONS - 1 : 0;
	return model_random(policy.old_odds) ? 0 : 1 + model_random(RELACY_VERSIONS - 1);
}

void model_yield(void)
{
	count_step();
	switch_away(random_nap(NAP_MAX_SHIFT - 3));
}

void model_set_kernel(bool kernel)
{
	threads[model_thread].kernel = kernel;
}

bool model_is_mortal(void)
{
	return model_thread < 0 || !threads[model_thread].kernel;
}

bool model_kill_within(void (*run)(int index), u32 most)
{
	struct thread *self = &threads[model_thread];

	self->dies_in = 1 + model_random(most);
	if (_setjmp(self->death)) {
		report_event("killed", &(struct access){ .order = PLAIN }, 0);
		return true;
	}
	run(model_thread);
	self->dies_in = 0;
	return false;
}

void model_barrier_everywhere(void)
{
	const void *pc = __builtin_return_address(0);

	if (model_thread < 0)
		return;
	run_step(pc);
	memory_fence(pc, __ATOMIC_SEQ_CST);
	for (int i = 0; i < MODEL_THREADS; i++)
		if (threads[i].begun)
			relacy_fence(i, __ATOMIC_SEQ_CST);
	relacy_fence(model_thread, __ATOMIC_SEQ_CST);
	had_barrier_everywhere = true;
}

void model_lock(u32 *lock)
{
	struct access access = { __builtin_return_address(0), lock, 4, __ATOMIC_ACQUIRE };

	run_step(access.pc);
	while (*lock)
		model_yield();
	memory_store(&access, 1, true);
}

void model_unlock(u32 *lock)
{
	struct access access = { __builtin_return_address(0), lock, 4, __ATOMIC_RELEASE };

	run_step(access.pc);
	memory_store(&access, 0, false);
}

static void thread_main(int index)
{
	model_thread = index;
	if (current_case->threads[index]) {
		threads[index].begun = true;
		if (had_barrier_everywhere)
			relacy_fence(index, __ATOMIC_SEQ_CST);
		current_case->threads[index](index);
		memory_settle();
	}
	threads[index].ended = true;
}

static void run_schedule(u64 seed)
{
	rng.state = seed;
	policy.salt = prng_next(&rng);
	policy.place_odds = 4 << model_random(5);
	policy.switch_odds = 2 << 2 * model_random(5);
	policy.old_odds = model_random(3) ? 2 << model_random(3) : 0;
	now = 0;
	steps = 0;
	had_barrier_everywhere = false;
	for (int i = 0; i < MODEL_THREADS; i++) {
		memset(&threads[i], 0, offsetof(struct thread, death));
		if (current_case->threads[i] && model_random(2))
			threads[i].wakes_at = random_nap(NAP_MAX_SHIFT - 2);
	}

	report_schedule(seed);
	memory_reset();
	current_case->setup();
	relacy_run(thread_main, pick);
	model_thread = -1;
	if (current_case->finish)
		current_case->finish();
}

void model_run(const struct model_case *test)
{
	const char *seed = getenv("KARENA_SEED"), *scale = getenv("KARENA_SEED_SCALE");
	u64 count = test->schedules * (scale ? atof(scale) : 1);

	assert(test->schedules && test->threads[0]);
	/* Or each schedule would get fresh pages from the kernel. */
	mallopt(M_MMAP_THRESHOLD, 32 << 20);
	mallopt(M_TRIM_THRESHOLD, 64 << 20);
	current_case = test;
	report_start();
	if (seed)
		run_schedule(strtoull(seed, NULL, 0));
	for (u64 i = 0; !seed && i < max_t(u64, count, 1); i++)
		run_schedule(i + 1);
	report_end();
}
