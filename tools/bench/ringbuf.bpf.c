// SPDX-License-Identifier: GPL-2.0
/* The peer of the timed cases: the kernel's ring buffer. These programs are never attached. */
#include "vmlinux.h"
#include <bpf/bpf_helpers.h>

#include "sending.h"

/* A run cannot be preempted, so it returns after this many steps and is started again. */
#define STEPS (1 << 18)

char LICENSE[] SEC("license") = "GPL";

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, RING_BYTES);
} ring SEC(".maps");

struct stage stage;

static __always_inline __u64 clock(void)
{
	return bpf_ktime_get_ns();
}

static __always_inline void to_ringbuf(void *unused, __u64 number)
{
	__u64 *room = bpf_ringbuf_reserve(&ring, 8 * MESSAGE_WORDS, 0);

	if (room) {
		fill_message(room, number);
		bpf_ringbuf_submit(room, BPF_RB_NO_WAKEUP);
	}
}

static __always_inline void to_plain(void *unused, __u64 number)
{
	plain_send(&stage.plain, number);
}

#define SENDER(name)                                                        \
	static long name##_step(__u64 index, __u64 *sender)                 \
	{                                                                   \
		struct job *job = &stage.jobs[*sender & 1];                 \
		return job_step(job, &stage.taken, clock, to_##name, NULL); \
	}                                                                   \
	SEC("raw_tp")                                                       \
	int send_##name(__u64 *args)                                        \
	{                                                                   \
		__u64 sender = args[0];                                     \
		return bpf_loop(STEPS, name##_step, &sender, 0) < 0;        \
	}

SENDER(ringbuf)
SENDER(plain)
