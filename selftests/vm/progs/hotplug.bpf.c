// SPDX-License-Identifier: GPL-2.0
/* Programs that ask for deferred work on a CPU that is going down or coming up. */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>

#define ENOMEM 12

char LICENSE[] SEC("license") = "GPL";

__u64 channel, queue, overflow;
__u64 events, refusals, regions_freed;
char filler[1024];

static void emit(void)
{
	__u64 number = __sync_fetch_and_add(&events, 1);

	bpf_karena_channel_publish(channel, &number, sizeof(number));
	bpf_karena_queue_push(queue, number, 0);
}

SEC("syscall")
int on_demand(void *ctx)
{
	emit();
	return 0;
}

SEC("tp_btf/cpuhp_exit")
int BPF_PROG(at_each_step)
{
	if (bpf_get_smp_processor_id() == 1)
		emit();
	return 0;
}

/* The CPU will take no further interrupt. A heap that runs out asks for a sweep. */
SEC("fentry/cpuhp_report_idle_dead")
int BPF_PROG(at_death)
{
	emit();
	bpf_repeat(4096)
		if (bpf_karena_queue_push_bytes(overflow, filler, sizeof(filler)) == -ENOMEM) {
			refusals++;
			break;
		}
	return 0;
}

SEC("fexit/karena_region_free")
int BPF_PROG(on_free)
{
	__sync_fetch_and_add(&regions_freed, 1);
	return 0;
}
