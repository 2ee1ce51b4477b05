// SPDX-License-Identifier: GPL-2.0
/* The queue's kfuncs; bpf/karena/queue.bpf.h describes them. */
#include "call.h"
#include "core/queue.h"

static __always_inline int push_end(struct karena_call *call, int ret)
{
	if (unlikely(ret > 0)) {
		/* At once, so that later pushes do not ask again. */
		queue_disarm(&call->structure->core);
		karena_defer(&call->structure->wake);
		ret = 0;
	}
	return store_end(call, ret);
}

__bpf_kfunc_start_defs();

__bpf_kfunc int bpf_karena_queue_push(u64 queue, u64 key, u64 value)
{
	struct karena_call call;

	return store_begin(&call, queue, KARENA_KIND_QUEUE) ?:
		       push_end(&call, queue_push(&call.structure->core, call.ctx, key, value));
}

__bpf_kfunc int bpf_karena_queue_push_bytes(u64 queue, const void *bytes, u32 bytes__sz)
{
	struct karena_call call;

	return store_begin(&call, queue, KARENA_KIND_QUEUE) ?:
		       push_end(&call, queue_push_bytes(&call.structure->core, call.ctx, bytes,
							bytes__sz));
}

__bpf_kfunc s64 bpf_karena_queue_length(u64 queue)
{
	const struct karena_structure *found = karena_structure_find(queue, KARENA_KIND_QUEUE);

	return found ? (s64)queue_length(&found->core) : karena_handle_error(queue);
}

__bpf_kfunc_end_defs();
