/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Intern stores: one id for each distinct string of bytes. */
#ifndef KARENA_INTERN_BPF_H
#define KARENA_INTERN_BPF_H

#include <karena/epoch.bpf.h>

/**
 * bpf_karena_intern() - get the id of some bytes, storing them if they are new
 * @store: handle
 * @bytes: on the stack, or in a map that the program can write
 * @len: 0 to KARENA_INTERN_MAX
 * @id: out; never 0
 *
 * Return: 1 for the first sighting, 0 for a later one; -ENOMEM or -EMSGSIZE.
 */
extern int bpf_karena_intern(__u64 store, const void *bytes, __u32 len, __u64 *id) __ksym;

/**
 * bpf_karena_internv() - the same for pieces of a buffer, as if joined
 * @store: handle
 * @buffer: on the stack, or in a map that the program can write
 * @size: of the buffer
 * @pieces: where they lie in it
 * @id: out; never 0
 *
 * Return: as bpf_karena_intern(), or -EINVAL if a piece is not in the buffer.
 */
extern int bpf_karena_internv(__u64 store, const void *buffer, __u32 size,
			      const struct karena_pieces *pieces, __u64 *id) __ksym;

/**
 * bpf_karena_intern_find() - get the id of some bytes, without storing them
 * @store: handle
 * @bytes: on the stack, or in a map that the program can write
 * @len: 0 to KARENA_INTERN_MAX
 * @id: out; never 0
 *
 * Return: 0, -ENOENT or -EMSGSIZE.
 */
extern int bpf_karena_intern_find(__u64 store, const void *bytes, __u32 len, __u64 *id) __ksym;

/**
 * bpf_karena_intern_resolve() - get the bytes of an id, without a copy
 * @guard: of a section in the store's heap; the bytes last as long
 * @store: handle
 * @id: from this store
 * @address: out, for karena_pointer()
 *
 * Return: their length, or -ENOENT.
 */
extern int bpf_karena_intern_resolve(struct bpf_karena_guard *guard, __u64 store, __u64 id,
				     __u64 *address) __ksym;

/**
 * bpf_karena_intern_read() - copy the bytes of an id
 * @store: handle
 * @id: from this store
 * @buffer: out
 * @size: of the buffer
 *
 * Return: their length, -ENOENT, or -EMSGSIZE if they do not fit.
 */
extern int bpf_karena_intern_read(__u64 store, __u64 id, void *buffer, __u32 size) __ksym;

/**
 * bpf_karena_intern_reset() - empty the store, while others use it
 * @store: handle
 *
 * Ids from before it give -ENOENT from now on. The memory returns once no
 * section holds it.
 *
 * Return: 0.
 */
extern int bpf_karena_intern_reset(__u64 store) __ksym;

#endif /* KARENA_INTERN_BPF_H */
