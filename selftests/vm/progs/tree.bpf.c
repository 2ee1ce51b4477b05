// SPDX-License-Identifier: GPL-2.0
/* Makes any call on a tree from BPF. */
#include "vmlinux.h"
#include <karena.bpf.h>

#include "../../include/tree_request.h"

char LICENSE[] SEC("license") = "GPL";

static __always_inline __s64 call64(struct tree_request *r)
{
	TREE_DISPATCH(r, bpf_karena_tree_, r->handle, r->key.low, r->last.low, r->pairs,
		      r->no_room ? sizeof(*r->pairs) - 1 : sizeof(r->pairs));
}

static __always_inline __s64 call128(struct tree_request *r)
{
	TREE_DISPATCH(r, bpf_karena_tree128_, r->handle, &r->key, &r->last, r->pairs128,
		      r->no_room ? sizeof(*r->pairs128) - 1 : sizeof(r->pairs128));
}

/* Global, so that the verifier checks it once and not for each turn of the loop. */
__noinline int call_once(struct tree_request *r)
{
	if (r)
		r->ret = r->wide ? call128(r) : call64(r);
	return 0;
}

static long call_again(__u32 index, struct tree_request *request)
{
	call_once(request);
	return request->ret < 0;
}

SEC("syscall")
int run_request(struct tree_request *ctx)
{
	struct tree_request request = *ctx;

	bpf_loop(request.repeat + 1, call_again, &request, 0);
	*ctx = request;
	return 0;
}
