/* SPDX-License-Identifier: GPL-2.0 */
/* What a test asks of progs/consumer.bpf.c. */
#ifndef KARENA_TEST_CONSUMER_CALL_H
#define KARENA_TEST_CONSUMER_CALL_H

/* bpf_karena_consumer_open() gave NULL. */
#define TURNED_AWAY (-1000)

enum take_op {
	/* By the queue's handle: */
	TAKE_ONE_PAIR,
	TAKE_ONE_ITEM,
	/* Through a consumer: */
	TAKE_PAIR,
	TAKE_ITEM,
	TAKE_PEEK,
	TAKE_DISCARD,
};

struct take {
	__u32 op;
	__u32 size;
};

#endif /* KARENA_TEST_CONSUMER_CALL_H */
