// SPDX-License-Identifier: GPL-2.0
/* What the driver cannot do with a channel, and misuses that must not load. */
#include "vmlinux.h"
#include <bpf/bpf_tracing.h>
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

__s64 channel;
__u32 pid;
__u32 nest_size = 16;

SEC("syscall")
int find(void *ctx)
{
	channel = bpf_karena_channel_find("space/paths");
	return bpf_karena_channel_find("paths");
}

SEC("lsm.s/file_open")
int BPF_PROG(on_open, struct file *file)
{
	struct karena_reservation *room;
	long len = 0;
	char *path;

	if (bpf_get_current_pid_tgid() >> 32 != pid)
		return 0;
	room = bpf_karena_channel_reserve(channel, 4096);
	if (!room)
		return 0;
	path = (char *)bpf_karena_channel_data(room, 4096);
	if (path)
		len = bpf_d_path(&file->f_path, path, 4096);
	if (len > 0)
		bpf_karena_channel_commit(room, len);
	else
		bpf_karena_channel_discard(room);
	return 0;
}

/* Opens one reservation too many, and commits the rest, the innermost first. */
SEC("syscall")
int nest(void *ctx)
{
	struct karena_reservation *rooms[KARENA_CHANNEL_NESTING + 1];
	int open = 0;

#pragma unroll
	for (int i = 0; i <= KARENA_CHANNEL_NESTING; i++)
		rooms[i] = bpf_karena_channel_reserve(channel, nest_size);
#pragma unroll
	for (int i = KARENA_CHANNEL_NESTING; i >= 0; i--)
		if (rooms[i])
			open += !bpf_karena_channel_commit(rooms[i], i);
	return open;
}

SEC("?syscall")
int leaks_reservation(void *ctx)
{
	bpf_karena_channel_reserve(channel, 8);
	return 0;
}

static __always_inline int write_at(int index, bool after_commit)
{
	struct karena_reservation *room = bpf_karena_channel_reserve(channel, 8);
	volatile __u8 *bytes;

	if (!room)
		return 0;
	bytes = bpf_karena_channel_data(room, 8);
	if (bytes && !after_commit)
		bytes[index] = 1;
	bpf_karena_channel_commit(room, 8);
	if (bytes && after_commit)
		bytes[index] = 1;
	return 0;
}

SEC("?syscall")
int writes_after_commit(void *ctx)
{
	return write_at(0, true);
}

SEC("?syscall")
int writes_past_the_end(void *ctx)
{
	return write_at(8, false);
}
