/* SPDX-License-Identifier: GPL-2.0 */
/*
 * karena's kfuncs. Include this after vmlinux.h.
 *
 * Unless it says otherwise, a kfunc works in any program and any context, never
 * waits, and returns a negative errno on failure, when it has had no effect.
 * Any that takes a handle can return -ENOENT if the handle is stale, -EINVAL if
 * it is of another kind, -EAGAIN if its retries are spent, and -EUCLEAN if
 * someone has scribbled on the shared memory.
 */
#ifndef KARENA_BPF_H
#define KARENA_BPF_H

#include <karena/channel.bpf.h>
#include <karena/epoch.bpf.h>
#include <karena/heap.bpf.h>
#include <karena/intern.bpf.h>
#include <karena/queue.bpf.h>
#include <karena/tree.bpf.h>
#include <karena/tree128.bpf.h>

#endif /* KARENA_BPF_H */
