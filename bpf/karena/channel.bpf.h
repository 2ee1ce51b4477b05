/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * Publishing on channels from BPF programs. Include vmlinux.h first.
 *
 * Every call works in any context, takes no lock and never waits. A channel is
 * named by its handle: karena_channel__handle() in the loader, or
 * bpf_karena_channel_find(). A message that cannot be published is counted in
 * the channel's statistics, by cause.
 */
#ifndef KARENA_CHANNEL_BPF_H
#define KARENA_CHANNEL_BPF_H

#include <karena/base.bpf.h>
#include <karena/channel_abi.h>

/*
 * Put the struct or typedef @name in the object's BTF, for karena_channel__set_type() and "karena
 * create --type". The compiler leaves out a type that only local variables have. C reads the
 * parameter "int(name)" as a function that takes a @name if that is a typedef, and else as an int.
 */
#define KARENA_MESSAGE_TYPE(name)                                              \
	static void (*karena_typedef_##name)(int(name)) __attribute__((used)); \
	const struct name *karena_type_##name __weak

/* The same for "union @name". C has no way to name a tag without saying which of the two it is. */
#define KARENA_MESSAGE_UNION(name) const union name *karena_type_##name __weak

/* Opaque. libbpf matches a kfunc's types by kind, so a bare declaration would not do. */
struct karena_reservation {};

/**
 * bpf_karena_channel_find() - look a channel up by name
 * @name__str: a constant string, with its namespace prefix if it has one
 *
 * This walks the list of all names, so keep the result.
 *
 * Return: its handle, or -ENOENT.
 */
extern __s64 bpf_karena_channel_find(const char *name__str) __ksym;

/**
 * bpf_karena_channel_publish() - publish a copy of some bytes
 * @channel: handle
 * @data: on the stack or in a map value; the verifier refuses read-only memory
 * @data__sz: how many bytes
 *
 * Return: 0; -ENOENT if the channel is gone; -EINVAL if the handle is not a
 * channel's; or the errno of an enum karena_drop.
 */
extern int bpf_karena_channel_publish(__u64 channel, const void *data, __u32 data__sz) __ksym;

/**
 * bpf_karena_channel_reserve() - reserve room for a message, to fill in place
 * @channel: handle
 * @size: the most bytes that the message will have
 *
 * The verifier makes sure that it is committed or discarded. It holds up no
 * other publisher: a message gets its place in the order when it is committed.
 *
 * Return: the reservation, or NULL.
 */
extern struct karena_reservation *bpf_karena_channel_reserve(__u64 channel, __u32 size) __ksym;

/**
 * bpf_karena_channel_data() - the bytes of a reservation
 * @reservation: from bpf_karena_channel_reserve()
 * @rdwr_buf_size: how many of them the program will touch; a constant
 *
 * They are aligned to 8, hold remains of the channel's earlier messages, and
 * may be passed to helpers such as bpf_d_path() and bpf_probe_read_user().
 *
 * Return: the bytes, or NULL if @rdwr_buf_size is 0 or more than was reserved.
 */
extern __u8 *bpf_karena_channel_data(struct karena_reservation *reservation,
				     const __u64 rdwr_buf_size) __ksym;

/**
 * bpf_karena_channel_commit() - publish a reservation, and end it
 * @reservation: from bpf_karena_channel_reserve()
 * @len: bytes in the message, at most as many as were reserved
 *
 * Return: 0, or the errno of an enum karena_drop. The reservation ends either way.
 */
extern int bpf_karena_channel_commit(struct karena_reservation *reservation, __u32 len) __ksym;

/**
 * bpf_karena_channel_discard() - end a reservation without publishing
 * @reservation: from bpf_karena_channel_reserve()
 */
extern void bpf_karena_channel_discard(struct karena_reservation *reservation) __ksym;

#endif /* KARENA_CHANNEL_BPF_H */
