/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* The library's private side of a heap, of its structures, and of a thread's slots. */
#ifndef KARENA_LIB_HEAP_INTERNAL_H
#define KARENA_LIB_HEAP_INTERNAL_H

#include <karena/heap.h>

#include "core/structure.h"
#include "internal.h"

struct karena_heap {
	u64 serial; /* unlike its address, never used again */
	struct heap core;
	u64 handle;
	int fd; /* mapped, and so shared with any child */

	/* Under heaps_lock: */
	int slots_fd; /* this process's alone, so that its death closes it; or negative */
	struct karena_heap *next;
	struct karena_structure *structures[KARENA_HEAP_MAX_STRUCTURES];
};

/* struct karena_queue, karena_tree and karena_intern are this under other names. */
struct karena_structure {
	struct structure core;
	struct karena_heap *heap;
	struct karena_structure_info info;
};

/* What karena_heap__create() and karena_heap__open() have in common. */
struct karena_heap *heap_open(struct karena_heap_open *request);
int heap_ioctl(int fd, unsigned long cmd, u32 index, u32 flags);

struct karena_structure *structure_open(struct karena_heap *heap, const char *name,
					enum karena_kind kind,
					const struct karena_structure_opts *opts);
/* The same for a tree. One that is new gets @form, unless the options ask for the classic. */
struct karena_structure *structure_open_tree(struct karena_heap *heap, const char *name,
					     enum karena_tree_form form,
					     const struct karena_structure_opts *opts);

/* thread.c */

void heaps_lock(void);
void heaps_unlock(void);
/* Let threads take slots in @heap; and, at its end, give them all back. */
int threads_attach(struct karena_heap *heap);
void threads_detach(struct karena_heap *heap);

struct recent_ctx {
	u64 serial;
	struct heap_ctx *ctx;
};

extern __thread struct recent_ctx recent_ctx __attribute__((tls_model("initial-exec")));

struct heap_ctx *thread_find(struct karena_heap *heap);

/* The calling thread's context for @heap; NULL, with errno set, if it can get none. */
static __always_inline struct heap_ctx *thread_ctx(struct karena_heap *heap)
{
	return likely(recent_ctx.serial == heap->serial) ? recent_ctx.ctx : thread_find(heap);
}

int thread_release(struct karena_heap *heap);
/* Have the module gather free memory, that of the calling thread's @ctx included. */
int thread_trim(struct karena_heap *heap, struct heap_ctx *ctx, u32 flags);

/* Evaluate @call, in which ctx is the calling thread's context for @heap. */
#define WITH_CTX(heap, call)                             \
	({                                               \
		struct heap_ctx *ctx = thread_ctx(heap); \
		likely(ctx) ? (call) : -errno;           \
	})

/* WITH_CTX() for a call on @structure. */
#define WITH_STRUCTURE(structure, call) WITH_CTX((structure)->heap, call)

/* After a failure to store: 0 to try again, else the caller's error, which has been counted. */
int store_failed(struct karena_structure *structure, struct heap_ctx *ctx, int err, bool first);

/* WITH_STRUCTURE() for a call that stores something. */
#define STORE_WITH_CTX(structure, call)                                       \
	({                                                                    \
		struct heap_ctx *ctx = thread_ctx((structure)->heap);         \
		bool first = true;                                            \
		int ret;                                                      \
		while (unlikely((ret = likely(ctx) ? (call) : -errno) < 0) && \
		       !(ret = store_failed(structure, ctx, ret, first)))     \
			first = false;                                        \
		ret;                                                          \
	})

#endif /* KARENA_LIB_HEAP_INTERNAL_H */
