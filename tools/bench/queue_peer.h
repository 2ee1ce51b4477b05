/* SPDX-License-Identifier: GPL-2.0 */
#ifndef KARENA_BENCH_QUEUE_PEER_H
#define KARENA_BENCH_QUEUE_PEER_H

#ifdef __cplusplus
extern "C" {
#endif

/* Pass as many pairs as the uint64_t at @items says. Returns the nanoseconds for each. */
double moodycamel_round(void *items);

#ifdef __cplusplus
}
#endif

#endif /* KARENA_BENCH_QUEUE_PEER_H */
