/* SPDX-License-Identifier: GPL-2.0 */
/* What all benchmarks share: choosing cases, measuring two sides in turn, and reporting. */
#ifndef KARENA_BENCH_H
#define KARENA_BENCH_H

#include <karena.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A wrong result, or a case that cannot run, ends the benchmark. */
#define check(condition) ((condition) ? (void)0 : check_failed(#condition, __FILE__, __LINE__))
__attribute__((noreturn)) void check_failed(const char *condition, const char *file, int line);

/* Does the case's name have what the environment's CASE has? */
bool wanted(const char *name);
/* One line of bench.tsv. */
void emit(const char *name, const char *unit, double ours, double peer);

/* One round of one side. Returns its cost per item. */
struct side {
	double (*round)(void *arg);
	void *arg;
};

/* A round of each to warm up, then @rounds of each in turn; emits the medians. */
void compare(const char *name, const char *unit, int rounds, struct side ours, struct side peer);
/* Sorts @values. */
double quantile(double *values, size_t count, double q);

double now_ns(void);
/* To the @index'th of the CPUs that the benchmark was started on. */
void pin(unsigned int index);
unsigned int cpu_count(void);
/* Run @work in pinned threads. Returns the nanoseconds from the first start to the last end. */
double in_parallel(unsigned int threads, void (*work)(void *arg, unsigned int index), void *arg);

/* A one-to-one scramble: distinct numbers give distinct keys. */
static inline uint64_t scramble(uint64_t x)
{
	x = (x ^ x >> 31) * 0x9e3779b97f4a7c15;
	x = (x ^ x >> 29) * 0xbf58476d1ce4e5b9;
	return x ^ x >> 32;
}

/* A number below @bound that depends only on @n. */
static inline uint64_t pick(uint64_t n, uint32_t bound)
{
	return (scramble(n + 1) >> 32) * bound >> 32;
}

/* Up to @most lines of the file that KARENA_BENCH_PATHS names. */
char **read_paths(size_t most, size_t *count);

#ifdef __cplusplus
}
#endif

#endif /* KARENA_BENCH_H */
