/* SPDX-License-Identifier: GPL-2.0 */
/* Queues: BPF programs and threads push, one thread pops. */
#ifndef KARENA_QUEUE_BPF_H
#define KARENA_QUEUE_BPF_H

#include <karena/heap.bpf.h>

/**
 * bpf_karena_queue_push() - add a key and a value
 * @queue: handle
 * @key: any value
 * @value: any value
 *
 * Return: 0, or -ENOMEM if the heap is full. Each failure is counted.
 */
extern int bpf_karena_queue_push(__u64 queue, __u64 key, __u64 value) __ksym;

/**
 * bpf_karena_queue_push_bytes() - add a copy of some bytes
 * @queue: handle
 * @bytes: on the stack, or in a map that the program can write
 * @len: 0 to KARENA_ALLOC_MAX
 *
 * Return: 0, -ENOMEM or -EMSGSIZE. Each failure is counted.
 */
extern int bpf_karena_queue_push_bytes(__u64 queue, const void *bytes, __u32 len) __ksym;

/**
 * bpf_karena_queue_length() - count the items
 * @queue: handle
 *
 * Return: how many there are; exact while nobody pushes or pops.
 */
extern __s64 bpf_karena_queue_length(__u64 queue) __ksym;

#endif /* KARENA_QUEUE_BPF_H */
