// SPDX-License-Identifier: GPL-2.0
/* Choosing cases, measuring two sides in turn, and reporting. */
#include "bench.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

void check_failed(const char *condition, const char *file, int line)
{
	fprintf(stderr, "%s:%d: not so: %s (errno: %m; libkarena: %s)\n", file, line, condition,
		karena_last_error());
	exit(EXIT_FAILURE);
}

bool wanted(const char *name)
{
	return strstr(name, getenv("CASE") ?: "");
}

void emit(const char *name, const char *unit, double ours, double peer)
{
	if (wanted(name))
		printf("%s\t%s\t%.2f\t%.2f\t%.3f\n", name, unit, ours, peer, ours / peer);
	fflush(stdout);
}

static int rising(const void *a, const void *b)
{
	double x = *(const double *)a, y = *(const double *)b;

	return (x > y) - (x < y);
}

double quantile(double *values, size_t count, double q)
{
	qsort(values, count, sizeof(*values), rising);
	return values[(size_t)(q * (count - 1) + 0.5)];
}

void compare(const char *name, const char *unit, int rounds, struct side ours, struct side peer)
{
	double *costs;

	if (!wanted(name))
		return;
	check((costs = calloc(2 * rounds, sizeof(*costs))));
	ours.round(ours.arg);
	peer.round(peer.arg);
	for (int i = 0; i < rounds; i++) {
		costs[i] = ours.round(ours.arg);
		costs[rounds + i] = peer.round(peer.arg);
	}
	emit(name, unit, quantile(costs, rounds, 0.5), quantile(costs + rounds, rounds, 0.5));
	free(costs);
}

double now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1e9 + now.tv_nsec;
}

static cpu_set_t allowed;

__attribute__((constructor)) static void note_cpus(void)
{
	check(!sched_getaffinity(0, sizeof(allowed), &allowed));
}

unsigned int cpu_count(void)
{
	return CPU_COUNT(&allowed);
}

void pin(unsigned int index)
{
	cpu_set_t one;
	int cpu = -1;

	check(index < cpu_count());
	for (unsigned int left = index + 1; left; left -= !!CPU_ISSET(cpu, &allowed))
		cpu++;
	CPU_ZERO(&one);
	CPU_SET(cpu, &one);
	check(!sched_setaffinity(0, sizeof(one), &one));
}

struct worker {
	pthread_t thread;
	void (*work)(void *arg, unsigned int index);
	void *arg;
	unsigned int index, *absent;
	double start, end;
};

static void *run_worker(void *arg)
{
	struct worker *worker = arg;

	pin(worker->index);
	__atomic_fetch_sub(worker->absent, 1, __ATOMIC_SEQ_CST);
	while (__atomic_load_n(worker->absent, __ATOMIC_SEQ_CST))
		sched_yield();
	worker->start = now_ns();
	worker->work(worker->arg, worker->index);
	worker->end = now_ns();
	return NULL;
}

double in_parallel(unsigned int threads, void (*work)(void *arg, unsigned int index), void *arg)
{
	struct worker *workers = calloc(threads, sizeof(*workers));
	unsigned int absent = threads;
	double start = 1e30, end = 0;

	check(workers);
	for (unsigned int i = 0; i < threads; i++) {
		workers[i] =
			(struct worker){ .work = work, .arg = arg, .index = i, .absent = &absent };
		check(!pthread_create(&workers[i].thread, NULL, run_worker, &workers[i]));
	}
	for (struct worker *w = workers; w < workers + threads; w++) {
		pthread_join(w->thread, NULL);
		start = w->start < start ? w->start : start;
		end = w->end > end ? w->end : end;
	}
	free(workers);
	return end - start;
}

char **read_paths(size_t most, size_t *count)
{
	FILE *file = fopen(getenv("KARENA_BENCH_PATHS") ?: "", "r");
	char **paths = calloc(most, sizeof(*paths));
	size_t room = 0;

	check(file && paths);
	for (*count = 0; *count < most && getline(&paths[*count], &room, file) > 0; room = 0)
		*strchrnul(paths[(*count)++], '\n') = '\0';
	fclose(file);
	check(*count >= 1000);
	return paths;
}
