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

/* One for each sender, with as much memory in all. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, RING_BYTES / 2);
} own_ring0 SEC(".maps"), own_ring1 SEC(".maps");

struct stage stage;

static __always_inline __u64 clock(void)
{
	return bpf_ktime_get_ns();
}

static __always_inline void to_ringbuf(void *ring, __u64 number)
{
	__u64 *room = bpf_ringbuf_reserve(ring, 8 * MESSAGE_WORDS, 0);

	if (room) {
		fill_message(room, number);
		bpf_ringbuf_submit(room, BPF_RB_NO_WAKEUP);
	}
}

static __always_inline void to_plain(void *unused, __u64 number)
{
	plain_send(&stage.plain, number);
}

#define SENDER(name, send, to)                                       \
	static long name##_step(__u64 index, __u64 *sender)          \
	{                                                            \
		struct job *job = &stage.jobs[*sender & 1];          \
		return job_step(job, &stage.taken, clock, send, to); \
	}                                                            \
	SEC("raw_tp")                                                \
	int send_##name(__u64 *args)                                 \
	{                                                            \
		__u64 sender = args[0];                              \
		return bpf_loop(STEPS, name##_step, &sender, 0) < 0; \
	}

SENDER(ringbuf, to_ringbuf, &ring)
SENDER(own_ring0, to_ringbuf, &own_ring0)
SENDER(own_ring1, to_ringbuf, &own_ring1)
SENDER(plain, to_plain, NULL)
