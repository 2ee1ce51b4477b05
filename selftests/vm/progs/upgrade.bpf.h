/* SPDX-License-Identifier: GPL-2.0 */
/* A program that queues each event once, even while two of its versions are attached. */
#include <bpf/bpf_tracing.h>

#include "selftests/include/upgrade.h"

char LICENSE[] SEC("license") = "GPL";

struct upgrade_handles handles;

SEC("lsm/file_ioctl")
int BPF_PROG(on_event, struct file *file, unsigned int cmd, unsigned long event)
{
	struct upgrade_state __arena *state;
	__u64 address;

	if (cmd != UPGRADE_EVENT ||
	    bpf_karena_tree_lookup(handles.tree, UPGRADE_STATE_KEY, &address))
		return 0;
	state = karena_pointer(address);
	if (state->latest != event - 1)
		return 0;
	state->latest = event;
	state->by_version[VERSION]++;
	bpf_karena_queue_push(handles.queue, event, VERSION);
	return 0;
}

SEC("syscall")
int check_arena(void *ctx)
{
	return karena_heap_check(handles.heap);
}
