// SPDX-License-Identifier: GPL-2.0
/*
 * Everything is built on one move: let a coroutine take so many steps. A schedule
 * is a seeded series of such moves.
 */
#include "schedule.h"

#include <err.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#include "fiber.h"

#define MAX_STEPS 200000000 /* of one schedule; more is taken for a livelock */

struct frozen {
	struct fiber *fiber;
	u64 allowed; /* steps that it may yet take */
	u64 taken;
	bool scheduled;
	bool yielded;
};

enum policy {
	POLICY_FINE, /* short turns, in random order */
	POLICY_PAUSES, /* the same, but now and then one sits out for long */
	POLICY_PRIORITY, /* long turns, then to the back: as PCT (Burckhardt et al., 2010) */
	NR_POLICIES,
};

struct player {
	struct frozen *frozen;
	u64 dies_at;
	u64 paused_until;
};

struct schedule {
	struct prng rng;
	enum policy policy;
	unsigned int scale; /* log2 of the longest turn */
	u64 now;
	unsigned int count;
	struct player players[MAX_ACTORS];
};

static __thread struct frozen *running;

/* What to repeat, should the process abort. */
static struct {
	bool seeded;
	u64 seed, step;
} latest;

static void print_latest(int number)
{
	if (latest.seeded)
		dprintf(2, "# latest schedule: KARENA_SEED=%llu\n", latest.seed);
	if (latest.step)
		dprintf(2, "# latest freeze: before step %llu\n", latest.step);
	/* The harness passes on a fixture's abort with kill(), which would go on after us. */
	signal(number, SIG_DFL);
	raise(number);
}

__attribute__((constructor)) static void catch_abort(void)
{
	signal(SIGABRT, print_latest);
}

__attribute__((no_sanitize("thread", "address"))) void env_step(void)
{
	struct frozen *self = running;

	if (!self)
		return;
	while (!self->allowed)
		fiber_leave(self->fiber);
	self->allowed--;
	self->taken++;
}

static struct frozen *frozen_new(void (*run)(void *arg), void *arg)
{
	struct frozen *frozen = calloc(1, sizeof(*frozen));

	if (!frozen)
		err(1, "calloc");
	frozen->fiber = fiber_new(run, arg);
	return frozen;
}

static bool take_steps(struct frozen *frozen, u64 steps)
{
	struct frozen *outer = running;
	bool alive;

	frozen->allowed = steps;
	frozen->yielded = false;
	running = frozen;
	alive = fiber_enter(frozen->fiber);
	running = outer;
	return alive;
}

void frozen_abandon(struct frozen *frozen)
{
	fiber_free(frozen->fiber);
	free(frozen);
}

bool frozen_advance(struct frozen *frozen, u64 steps)
{
	if (take_steps(frozen, steps))
		return true;
	frozen_abandon(frozen);
	return false;
}

void frozen_resume(struct frozen *frozen)
{
	frozen_advance(frozen, U64_MAX);
}

struct frozen *freeze_at(void (*run)(void *arg), void *arg, u64 step)
{
	struct frozen *frozen = frozen_new(run, arg);

	if (!step)
		errx(1, "%s: steps are counted from 1", __func__);
	latest.step = step;
	return frozen_advance(frozen, step - 1) ? frozen : NULL;
}

/* From 1 to 2^@scale, each order of magnitude as likely as any other. */
static u64 random_length(struct schedule *s, unsigned int scale)
{
	return 1 + prng_below(&s->rng, 1ULL << prng_below(&s->rng, scale + 1));
}

/* The first one that is not paused, from a random place; else the next one due. */
static struct player *pick(struct schedule *s)
{
	unsigned int first = prng_below(&s->rng, s->count);
	struct player *due = NULL;

	for (unsigned int i = 0; i < s->count; i++) {
		struct player *player = &s->players[(first + i) % s->count];

		if (player->paused_until <= s->now)
			return player;
		if (!due || player->paused_until < due->paused_until)
			due = player;
	}
	return due;
}

static void play_turn(struct schedule *s, struct player *player)
{
	struct frozen *frozen = player->frozen;
	u64 steps = random_length(s, s->scale), before = frozen->taken;
	bool alive;

	if (player->dies_at)
		steps = min_t(u64, steps, player->dies_at - 1 - before);
	alive = take_steps(frozen, steps);
	s->now += frozen->taken - before + 1;

	if (!alive || (frozen->taken + 1 == player->dies_at && !frozen->yielded)) {
		frozen_abandon(frozen);
		*player = s->players[--s->count];
	} else if (s->policy == POLICY_PRIORITY) {
		/* Behind all others; but with three or more, one may stay there for long. */
		player->paused_until = s->now + MAX_STEPS + random_length(s, 12);
	} else if (s->policy == POLICY_PAUSES && !prng_below(&s->rng, 8)) {
		player->paused_until = s->now + random_length(s, 13);
	} else {
		player->paused_until = 0;
	}
}

static void check_count(unsigned int count)
{
	if (count > MAX_ACTORS)
		errx(1, "%u actors, but at most %d are possible", count, MAX_ACTORS);
}

void schedule_run(u64 seed, const struct actor *actors, unsigned int count)
{
	/* Not @seed itself: the test may draw its operations from that. */
	struct schedule s = { .rng = { ~seed }, .policy = seed % NR_POLICIES, .count = count };

	check_count(count);
	latest.seeded = true;
	latest.seed = seed;
	s.scale = s.policy == POLICY_PRIORITY ? 5 + prng_below(&s.rng, 7) : prng_below(&s.rng, 5);
	for (unsigned int i = 0; i < count; i++) {
		s.players[i].frozen = frozen_new(actors[i].run, actors[i].arg);
		s.players[i].frozen->scheduled = true;
		s.players[i].dies_at = actors[i].dies_at;
	}
	while (s.count) {
		play_turn(&s, pick(&s));
		if (s.now > MAX_STEPS) {
			dprintf(2, "# the schedule has not ended after %d steps\n", MAX_STEPS);
			abort();
		}
	}
}

void schedule_yield(void)
{
	struct frozen *self = running;

	if (!self) {
		sched_yield();
	} else if (self->scheduled) {
		self->yielded = true;
		fiber_leave(self->fiber);
	}
}

u64 schedule_clock(void)
{
	static u64 clock;

	/* Relaxed, or TSan would take the stamps for the synchronization under test. */
	return __atomic_add_fetch(&clock, 1, __ATOMIC_RELAXED);
}

static u64 from_environment(const char *name, u64 otherwise)
{
	const char *value = getenv(name);

	return value ? strtoull(value, NULL, 0) : otherwise;
}

u64 seed_first(void)
{
	return from_environment("KARENA_SEED", 1);
}

u64 seed_count(u64 count)
{
	return getenv("KARENA_SEED") ? 1 : count * from_environment("KARENA_SEED_SCALE", 1);
}

struct thread {
	pthread_t id;
	const struct actor *actor;
	pthread_barrier_t *start;
};

static void *thread_main(void *arg)
{
	struct thread *thread = arg;

	pthread_barrier_wait(thread->start);
	thread->actor->run(thread->actor->arg);
	return NULL;
}

void threads_run(const struct actor *actors, unsigned int count)
{
	struct thread threads[MAX_ACTORS];
	pthread_barrier_t start;

	check_count(count);
	pthread_barrier_init(&start, NULL, count);
	for (unsigned int i = 0; i < count; i++) {
		threads[i] = (struct thread){ .actor = &actors[i], .start = &start };
		errno = pthread_create(&threads[i].id, NULL, thread_main, &threads[i]);
		if (errno)
			err(1, "pthread_create");
	}
	for (unsigned int i = 0; i < count; i++)
		pthread_join(threads[i].id, NULL);
	pthread_barrier_destroy(&start);
}
