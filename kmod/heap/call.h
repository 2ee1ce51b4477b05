/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The way into core/ for a kfunc: check the handle, and take a context of this CPU.
 *
 * Preemption is off meanwhile, so the users of one CPU's contexts nest strictly,
 * and a plain flag is enough to keep them apart.
 */
#ifndef KARENA_CALL_H
#define KARENA_CALL_H

#include <linux/percpu.h>
#include <linux/preempt.h>

#include "heap.h"
#include "kmod/kfuncs.h"

/* The first context from @ctx on that is not busy, set up if this is its first use; or NULL. */
struct karena_ctx *karena_ctx_find(struct karena_ctx *ctx);

static __always_inline struct heap_ctx *karena_ctx_get(struct karena_cpu __percpu *cpus)
{
	struct karena_ctx *ctx;

	preempt_disable_notrace();
	ctx = raw_cpu_ptr(cpus)->level;
	if (unlikely(READ_ONCE(ctx->state) != KARENA_CTX_FREE)) {
		ctx = karena_ctx_find(ctx);
		if (!ctx) {
			preempt_enable_notrace();
			return NULL;
		}
	}
	WRITE_ONCE(ctx->state, KARENA_CTX_BUSY);
	barrier();
	return &ctx->core;
}

static __always_inline void karena_ctx_put(struct heap_ctx *core)
{
	barrier();
	WRITE_ONCE(container_of(core, struct karena_ctx, core)->state, KARENA_CTX_FREE);
	preempt_enable_notrace();
}

static __always_inline struct karena_heap *karena_heap_find(u64 handle)
{
	struct karena_handle *found = karena_handle_find(handle, KARENA_KIND_HEAP);

	return found ? container_of(found, struct karena_heap, object.handle) : NULL;
}

static __always_inline struct karena_structure *karena_structure_find(u64 handle,
								      enum karena_kind kind)
{
	struct karena_handle *found = karena_handle_find(handle, kind);

	return found ? container_of(found, struct karena_structure, handle) : NULL;
}

struct karena_call {
	struct karena_structure *structure;
	struct heap_ctx *ctx;
};

/* If this returns 0, call_end() must follow. */
static __always_inline int call_begin(struct karena_call *call, u64 handle, enum karena_kind kind)
{
	call->structure = karena_structure_find(handle, kind);
	if (!call->structure)
		return karena_handle_error(handle) == -EINVAL ? -EINVAL : -ENOENT;
	call->ctx = karena_ctx_get(call->structure->cpus);
	return call->ctx ? 0 : -EAGAIN;
}

static __always_inline int call_end(struct karena_call *call, int ret)
{
	karena_ctx_put(call->ctx);
	return ret;
}

/* The same for a call that stores something, whose failure is counted. */
static __always_inline int store_begin(struct karena_call *call, u64 handle, enum karena_kind kind)
{
	int err = call_begin(call, handle, kind);

	if (unlikely(err == -EAGAIN))
		structure_event(&call->structure->core, EVENT_NO_CONTEXT);
	return err;
}

/* Count the loss, and return the error that the program gets. */
int karena_store_failed(struct karena_structure *structure, struct heap_ctx *ctx, int err);

static __always_inline int store_end(struct karena_call *call, int ret)
{
	if (unlikely(ret < 0))
		ret = karena_store_failed(call->structure, call->ctx, ret);
	return call_end(call, ret);
}

/* Fill a program's buffer with a structure that begins with its size, which may differ. */
int karena_result(void *buffer, u32 room, const void *result, size_t size);

#endif /* KARENA_CALL_H */
