/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * karena's kfuncs. Include this after vmlinux.h, or whatever else defines __u64 and the like.
 *
 * Unless it says otherwise, a kfunc works in any program and any context, never
 * waits, and returns a negative errno on failure, when it has had no effect.
 * Any that takes a handle can return -ENOENT if the handle is stale, -EINVAL if
 * it is of another kind, -EAGAIN if its retries are spent, and -EUCLEAN if
 * someone has scribbled on the shared memory.
 *
 * With KARENA_OPTIONAL defined first, the kfuncs are weak, so the object also
 * loads where the module is not. Each call must then be behind karena_is_loaded().
 * Documentation/deploy.rst has what a loader does about an arena there.
 */
#ifndef KARENA_BPF_H
#define KARENA_BPF_H

#include <karena/base.bpf.h>

#pragma push_macro("__ksym")
#ifdef KARENA_OPTIONAL
#undef __ksym
#define __ksym __weak __attribute__((section(".ksyms")))
/* Constant once the object is loaded, so the verifier drops the branch that is not taken. */
#define karena_is_loaded() (!!bpf_karena_channel_publish)
#else
#define karena_is_loaded() 1
#endif

#include <karena/channel.bpf.h>
#include <karena/epoch.bpf.h>
#include <karena/heap.bpf.h>
#include <karena/intern.bpf.h>
#include <karena/queue.bpf.h>
#include <karena/tree.bpf.h>
#include <karena/tree128.bpf.h>

#pragma pop_macro("__ksym")

#endif /* KARENA_BPF_H */
