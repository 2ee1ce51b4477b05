// SPDX-License-Identifier: GPL-2.0
/* Give one handle to a kfunc of each family: two for channels, and five for the rest. */
#include "vmlinux.h"
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

SEC("syscall")
int use(__u64 *handle)
{
	struct karena_reservation *room = bpf_karena_channel_reserve(*handle, 8);
	struct karena_stats stats;
	__u64 word = 0;

	if (room)
		bpf_karena_channel_discard(room);
	bpf_karena_channel_publish(*handle, &word, sizeof(word));

	bpf_karena_queue_push(*handle, 1, 2);
	bpf_karena_tree_count(*handle);
	bpf_karena_intern(*handle, &word, sizeof(word), &word);
	bpf_karena_epoch_current(*handle);
	bpf_karena_structure_stats(*handle, &stats, sizeof(stats));

	/* Asking whether a handle is good loses nothing, and is not counted. */
	bpf_karena_kind(*handle);
	return 0;
}
