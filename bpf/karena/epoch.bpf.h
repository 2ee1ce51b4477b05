/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Safe freeing of the nodes of your own arena structures. */
#ifndef KARENA_EPOCH_BPF_H
#define KARENA_EPOCH_BPF_H

#include <karena/heap.bpf.h>

/* Opaque. It has a body because libbpf does not match a forward declaration to a struct. */
struct bpf_karena_guard {};

/**
 * bpf_karena_epoch_enter() - begin a section in which blocks are not freed under you
 * @heap: handle
 *
 * Sections nest, and may sleep. The verifier sees that each is ended.
 *
 * Return: a guard; NULL if the handle is bad or, counted, if all are in use.
 */
extern struct bpf_karena_guard *bpf_karena_epoch_enter(__u64 heap) __ksym;

/**
 * bpf_karena_epoch_exit() - end a section
 * @guard: of the section
 */
extern void bpf_karena_epoch_exit(struct bpf_karena_guard *guard) __ksym;

/**
 * bpf_karena_epoch_protect() - ask whether the links just read may be followed
 * @guard: of the section
 *
 * Also call it before you publish a block of your own that you will go on using.
 *
 * Return: 0 if so. After -EAGAIN, start again from the root of your structure:
 * the blocks that you hold stay valid, but the links in them may not be.
 */
extern int bpf_karena_epoch_protect(struct bpf_karena_guard *guard) __ksym;

/**
 * karena_epoch_read() - read a link and protect its block
 * @guard: of the section
 * @to: the variable that gets the value
 * @link: a __u64 that holds a block's address
 *
 * Return: as bpf_karena_epoch_protect().
 */
#define karena_epoch_read(guard, to, link)                \
	({                                                \
		(to) = *(volatile typeof(link) *)&(link); \
		bpf_karena_epoch_protect(guard);          \
	})

/**
 * bpf_karena_epoch_retire() - free a block once no section can hold it
 * @heap: handle
 * @address: of a block that you have unlinked
 *
 * Return: 0, or -EINVAL if that is not an allocated block.
 */
extern int bpf_karena_epoch_retire(__u64 heap, __u64 address) __ksym;

/**
 * bpf_karena_epoch_poll() - free some of what this CPU has retired
 * @heap: handle
 *
 * Retiring does this when it is due, and the module does it for idle CPUs.
 *
 * Return: how many blocks it freed.
 */
extern int bpf_karena_epoch_poll(__u64 heap) __ksym;

/**
 * bpf_karena_epoch_current() - read the epoch
 * @heap: handle
 *
 * Return: the epoch, which each poll advances.
 */
extern __s64 bpf_karena_epoch_current(__u64 heap) __ksym;

/**
 * bpf_karena_epoch_pending() - count what waits to be freed
 * @heap: handle
 *
 * Return: how many blocks are retired and not yet freed.
 */
extern __s64 bpf_karena_epoch_pending(__u64 heap) __ksym;

/**
 * bpf_karena_epoch_stall() - find a reader that has stayed in its section for long
 * @heap: handle
 * @from: 0, or the result of the last call
 * @stall: out; its pids are those of the initial namespace
 *
 * Return: where to go on from, or -ENOENT if there is no more.
 */
extern int bpf_karena_epoch_stall(__u64 heap, __u32 from, struct karena_stall *stall) __ksym;

#endif /* KARENA_EPOCH_BPF_H */
