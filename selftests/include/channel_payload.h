/* SPDX-License-Identifier: GPL-2.0 */
/* Messages that say who sent them and prove that they are whole; also for BPF programs. */
#ifndef KARENA_TEST_CHANNEL_PAYLOAD_H
#define KARENA_TEST_CHANNEL_PAYLOAD_H

#define PAYLOAD_MIN 16
#define PAYLOAD_SENDERS 64

/* Word @index of message @number from @sender, which has @len bytes. */
static inline __u64 payload_word(__u32 sender, __u64 number, __u32 len, __u64 index)
{
	if (index == 0)
		return (__u64)len << 32 | sender;
	if (index == 1)
		return number;
	return (number * PAYLOAD_SENDERS + sender + 1) * 0x9e3779b97f4a7c15 + index;
}

#ifndef __bpf__

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* For helpers, threads and child processes, where the harness's macros do not reach. */
#define MUST(condition)                                                                   \
	do {                                                                              \
		if (!(condition)) {                                                       \
			fprintf(stderr, "# %s:%d: %s\n", __FILE__, __LINE__, #condition); \
			abort();                                                          \
		}                                                                         \
	} while (0)

/* @to is aligned to 8, and @len is at least PAYLOAD_MIN. */
static inline void payload_fill(void *to, __u32 sender, __u64 number, __u32 len)
{
	__u64 *words = to, last = payload_word(sender, number, len, len / 8);

	for (__u32 i = 0; i < len / 8; i++)
		words[i] = payload_word(sender, number, len, i);
	memcpy(&words[len / 8], &last, len % 8);
}

static inline __u32 payload_sender(const void *payload)
{
	return *(const __u64 *)payload;
}

static inline __u64 payload_number(const void *payload)
{
	return ((const __u64 *)payload)[1];
}

static inline bool payload_is_whole(const void *payload, __u32 len)
{
	const __u64 *words = payload;
	__u64 number, last;
	__u32 sender;

	if (len < PAYLOAD_MIN)
		return false;
	sender = payload_sender(payload);
	number = payload_number(payload);
	for (__u32 i = 0; i < len / 8; i++)
		if (words[i] != payload_word(sender, number, len, i))
			return false;
	last = payload_word(sender, number, len, len / 8);
	return sender < PAYLOAD_SENDERS && !memcmp(&words[len / 8], &last, len % 8);
}

/* What one subscriber has seen. Set next_seq to where it begins. */
struct tally {
	__u64 next_seq;
	__u64 received;
	__u64 lost;
	__u64 next_number[PAYLOAD_SENDERS];
};

/* The message must be whole, follow on from the last but for @lost, and be its sender's newest. */
static inline void tally_add(struct tally *tally, __u64 seq, __u64 lost, const void *data,
			     __u32 len)
{
	MUST(payload_is_whole(data, len));
	MUST(seq == tally->next_seq + lost);
	MUST(payload_number(data) >= tally->next_number[payload_sender(data)]);
	tally->next_number[payload_sender(data)] = payload_number(data) + 1;
	tally->next_seq = seq + 1;
	tally->received++;
	tally->lost += lost;
}

#endif /* !__bpf__ */

#endif /* KARENA_TEST_CHANNEL_PAYLOAD_H */
