/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* The library's private side of a heap, of its structures, and of a thread's slots. */
#ifndef KARENA_LIB_HEAP_INTERNAL_H
#define KARENA_LIB_HEAP_INTERNAL_H

#include <karena/heap.h>

#include "core/heap/removal.h"
#include "core/heap/structure.h"
#include "tools/lib/internal.h"

/* What the process has retired of its own memory. */
struct own_objects {
	struct own_object *waiting;
	u64 count;
	u64 backlog; /* how many may wait, beyond retire_threshold, before a poll is due */
	u64 oldest,
		oldest_age; /* of those that the last poll found held; as in struct own_object */
};

struct karena_heap {
	u64 serial; /* unlike its address, never used again */
	struct heap core;
	u64 handle;
	u64 features; /* of the module */
	int fd; /* mapped, and so shared with any child */
	u64 impatient_until; /* in seconds: no thread waits for room before then */

	/* Under heaps_lock: */
	int slots_fd; /* this process's alone, so that its death closes it; or negative */
	struct karena_heap *next;
	struct karena_structure *structures[KARENA_HEAP_MAX_STRUCTURES];

	struct own_objects own; /* last, away from what every call reads */
};

/* struct karena_queue, karena_tree and karena_intern are this under other names. */
struct karena_structure {
	struct structure core;
	struct karena_heap *heap;
	struct lease lease;
	u32 call; /* for thread_call_begin() */
	struct karena_structure_info info;
	u64 deletes_at_repack;
	struct karena_structure *next; /* another that has had this index */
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

void structures_free(struct karena_heap *heap);
/* What names @structure in an ioctl; and such an ioctl, on the heap's file. */
struct karena_heap_index structure_index(const struct karena_structure *structure);
int structure_ioctl(const struct karena_structure *structure, unsigned long cmd);

/* fail() with -ENOENT. */
__attribute__((__cold__)) int fail_removed(const struct karena_structure *structure);

static inline int unless_removed(const struct karena_structure *structure, int result)
{
	return lease_has_held(&structure->lease) ? result : fail_removed(structure);
}

/* retire_own.c */

/* Free what no section holds; not within a call. Returns how many. */
u32 own_objects_poll(struct karena_heap *heap, struct heap_ctx *ctx);
/* Free all, when no thread uses the heap. */
void own_objects_free(struct karena_heap *heap);

/* thread.c */

/* Was this reader in a section when the process was forked? */
static __always_inline bool section_is_inherited(const struct epoch_reader *reader)
{
	return !reader->epoch;
}

/* fail() with -ESTALE. */
int fail_inherited_section(void);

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
/* After a call has found no room for the @tries'th time before this. False if it should give up. */
bool thread_make_room(struct karena_heap *heap, struct heap_ctx *ctx, u32 tries);

/* Evaluate @call as the thread's call of the kind @what; see core/heap/handover.c. */
#define IN_CALL(ctx, what, call)              \
	({                                    \
		int __result;                 \
		thread_call_begin(ctx, what); \
		__result = (call);            \
		thread_call_end(ctx);         \
		__result;                     \
	})

/* Evaluate @call, in which ctx is the calling thread's context for @heap. */
#define WITH_CTX(heap, call)                                                 \
	({                                                                   \
		struct heap_ctx *ctx = thread_ctx(heap);                     \
		likely(ctx) ? IN_CALL(ctx, KARENA_CALL_HEAP, call) : -errno; \
	})

#define IN_STRUCTURE(s, ctx, expression) \
	IN_CALL(ctx, (s)->call, lease_holds(&(s)->lease) ? (expression) : fail_removed(s))

/* WITH_CTX() for a call on a structure, which may have been removed. */
#define WITH_STRUCTURE(s, expression)                                    \
	({                                                               \
		struct heap_ctx *ctx = thread_ctx((s)->heap);            \
		likely(ctx) ? IN_STRUCTURE(s, ctx, expression) : -errno; \
	})

/* After a failure to store: 0 to try again, else the caller's error, which has been counted. */
int store_failed(struct karena_structure *structure, struct heap_ctx *ctx, int err, u32 tries);
/* Count a store by a thread that has no slot. Returns -errno. */
int store_without_slot(struct karena_structure *structure);

#define STORE_AND_RETRY(s, ctx, expression)                       \
	({                                                        \
		u32 tries = 0;                                    \
		int ret;                                          \
		while (unlikely((ret = (expression)) < 0) &&      \
		       !(ret = store_failed(s, ctx, ret, tries))) \
			tries++;                                  \
		ret;                                              \
	})

/* WITH_STRUCTURE() for a call that stores something. */
#define STORE_WITH_CTX(s, expression)                                                     \
	({                                                                                \
		struct heap_ctx *ctx = thread_ctx((s)->heap);                             \
		likely(ctx) ? IN_STRUCTURE(s, ctx, STORE_AND_RETRY(s, ctx, expression)) : \
			      store_without_slot(s);                                      \
	})

#endif /* KARENA_LIB_HEAP_INTERNAL_H */
