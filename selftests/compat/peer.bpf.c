// SPDX-License-Identifier: GPL-2.0
/* The BPF half of peer.c. Like it, this uses only what the first release has. */
#include "vmlinux.h"
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

KARENA_HEAP(8 << 20);

__u64 queue, tree, store, channel;

SEC("syscall")
int step(__u64 *arguments)
{
	__u64 key = arguments[0], old_key = arguments[1], word = arguments[2], id, value;
	struct karena_pair pair = { key, ~key };

	if (bpf_karena_queue_push(queue, key, ~key) || bpf_karena_tree_insert(tree, key, ~key) ||
	    bpf_karena_channel_publish(channel, &pair, sizeof(pair)))
		return -1;
	if (old_key && (bpf_karena_tree_delete(tree, old_key, &value) || value != ~old_key))
		return -1;
	return bpf_karena_intern(store, &word, sizeof(word), &id);
}
