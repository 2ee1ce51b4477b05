/* SPDX-License-Identifier: GPL-2.0 */
/* The sender's loop of the timed cases: one source, for a thread and for a BPF program. */
#ifndef KARENA_BENCH_SENDING_H
#define KARENA_BENCH_SENDING_H

#define MESSAGE_WORDS 8
#define RING_BYTES (16 << 20)
/* Messages that a sender may be ahead of the reader. Every side has room for them. */
#define IN_FLIGHT 8192
#define PLAIN_SLOTS (2 * IN_FLIGHT)

/* What begins at a multiple of this shares no cache line with what is before it. */
#define APART 128

struct job {
	_Alignas(APART) __u64 next; /* the number of the next message, which is each of its words */
	__u64 end;
	__u64 allowed; /* it may send up to here without looking at the reader */
	__u64 period_ns; /* 0 for flat out */
	__u64 due_ns;
	__s64 spent_ns; /* in paced sends, net of reading the clock */
};

/* The least that can wake a sleeping reader: one writer, who fences after each message. */
struct plain_ring {
	_Alignas(APART) __u64 head;
	_Alignas(APART) struct {
		__u64 len;
		__u64 words[MESSAGE_WORDS];
	} slots[PLAIN_SLOTS];
};

struct stage {
	struct job jobs[2];

	_Alignas(APART) __u64 taken; /* by the reader, who says so now and then */
	struct plain_ring plain;
};

static __always_inline void fill_message(volatile __u64 *words, __u64 number)
{
#pragma GCC unroll 8
	for (int i = 0; i < MESSAGE_WORDS; i++)
		words[i] = number;
}

static __always_inline void plain_send(struct plain_ring *ring, __u64 number)
{
	ring->slots[number % PLAIN_SLOTS].len = 8 * MESSAGE_WORDS;
	fill_message(ring->slots[number % PLAIN_SLOTS].words, number);
	__atomic_exchange_n(&ring->head, number + 1, __ATOMIC_SEQ_CST);
}

/* Send the next message if it may go now. Returns 1 when the job is done. */
static __always_inline int job_step(struct job *job, const volatile __u64 *taken,
				    __u64 (*clock)(void), void (*send)(void *to, __u64 number),
				    void *to)
{
	__u64 before, start;

	if (job->next >= job->allowed) {
		job->allowed = *taken + IN_FLIGHT;
		return 0;
	}
	if (!job->period_ns) {
		send(to, job->next);
		return ++job->next == job->end;
	}
	if (clock() < job->due_ns)
		return 0;
	before = clock();
	start = clock();
	send(to, job->next);
	job->spent_ns += (clock() - start) - (start - before);
	job->due_ns = start + job->period_ns;
	return ++job->next == job->end;
}

#endif /* KARENA_BENCH_SENDING_H */
