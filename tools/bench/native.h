/* SPDX-License-Identifier: GPL-2.0 */
/* The cases that are timed on the host. */
#ifndef KARENA_BENCH_NATIVE_H
#define KARENA_BENCH_NATIVE_H

#include "bench.h"

#ifdef __cplusplus
extern "C" {
#endif

#define ROUNDS 9

/* From device.c. */
struct karena_heap *heap_new(size_t bytes);
double heap_bytes_in_use(struct karena_heap *heap);
/* Have new channels planned as on a machine with @cpus; with 0, as on this one. */
void lay_out_channels_for(unsigned int cpus);
/* As the module does within a few tenths of a second. */
void make_lanes_idle(const struct karena_channel *channel);

void bench_publish(void);
void bench_channel(void);
void bench_capacity(void);
void bench_timed(void);
void bench_lanes(void);
void bench_queue(void);
void bench_epoch(void);
void bench_tree(void);
void bench_intern(void);

#ifdef __cplusplus
}
#endif

#endif /* KARENA_BENCH_NATIVE_H */
