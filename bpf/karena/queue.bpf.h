/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Queues: BPF programs and threads push; one of them at a time pops. */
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

/**
 * bpf_karena_queue_pop() - take the oldest item, a pair
 * @queue: handle
 * @pair: out
 *
 * The program is the consumer for this call only, so two CPUs may act on their items in either
 * order. Where that matters, use bpf_karena_consumer_open(). Polling an empty queue writes
 * nothing that CPUs share.
 *
 * Return: as bpf_karena_consumer_pop(); also -EBUSY if the queue has another consumer.
 */
extern int bpf_karena_queue_pop(__u64 queue, struct karena_pair *pair) __ksym;

/**
 * bpf_karena_queue_pop_bytes() - take the oldest item
 * @queue: handle
 * @buffer: out
 * @size: of the buffer
 *
 * Return: the item's length, or an error as for bpf_karena_queue_pop().
 */
extern int bpf_karena_queue_pop_bytes(__u64 queue, void *buffer, __u32 size) __ksym;

/* Opaque. It has a body because libbpf does not match a forward declaration to a struct. */
struct bpf_karena_consumer {};

/**
 * bpf_karena_consumer_open() - become the queue's one consumer
 * @queue: handle
 *
 * Until it is closed, which the verifier sees to, no other program pops: not on another CPU,
 * and not one that interrupts this one. The program may sleep meanwhile.
 *
 * Return: the consumer; NULL if the handle is bad, or if a program or a process is the consumer.
 */
extern struct bpf_karena_consumer *bpf_karena_consumer_open(__u64 queue) __ksym;

/**
 * bpf_karena_consumer_close() - stop being the consumer
 * @consumer: from bpf_karena_consumer_open()
 */
extern void bpf_karena_consumer_close(struct bpf_karena_consumer *consumer) __ksym;

/**
 * bpf_karena_consumer_pop() - take the oldest item, a pair
 * @consumer: from bpf_karena_consumer_open()
 * @pair: out
 *
 * Return: 0; -EAGAIN if the queue is empty; -EBUSY if the item cannot be had yet, as when its
 * producer is in the middle of the push; or -EMSGSIZE, leaving the item, if it is no pair.
 */
extern int bpf_karena_consumer_pop(struct bpf_karena_consumer *consumer,
				   struct karena_pair *pair) __ksym;

/**
 * bpf_karena_consumer_pop_bytes() - take the oldest item
 * @consumer: from bpf_karena_consumer_open()
 * @buffer: out
 * @size: of the buffer
 *
 * Return: the item's length; -EAGAIN or -EBUSY; or -EMSGSIZE, leaving it, if it does not fit.
 */
extern int bpf_karena_consumer_pop_bytes(struct bpf_karena_consumer *consumer, void *buffer,
					 __u32 size) __ksym;

/**
 * bpf_karena_consumer_peek() - copy the oldest item, and leave it there
 * @consumer: from bpf_karena_consumer_open()
 * @buffer: out
 * @size: of the buffer
 *
 * Return: as bpf_karena_consumer_pop_bytes().
 */
extern int bpf_karena_consumer_peek(struct bpf_karena_consumer *consumer, void *buffer,
				    __u32 size) __ksym;

/**
 * bpf_karena_consumer_discard() - take the oldest item without reading it
 * @consumer: from bpf_karena_consumer_open()
 *
 * This is the way past an item that gives -EMSGSIZE.
 *
 * Return: the item's length, -EAGAIN or -EBUSY.
 */
extern int bpf_karena_consumer_discard(struct bpf_karena_consumer *consumer) __ksym;

#endif /* KARENA_QUEUE_BPF_H */
