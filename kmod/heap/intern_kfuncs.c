// SPDX-License-Identifier: GPL-2.0
/* The intern store's kfuncs; bpf/karena/intern.bpf.h describes them. */
#include "call.h"
#include "core/heap/block.h"
#include "core/heap/intern.h"

/* The list may be in a map that others write, so each field is read once. Returns the count. */
static int cut_pieces(struct piece *pieces, const void *buffer, u32 size,
		      const struct karena_pieces *list)
{
	u32 count = READ_ONCE(list->count);

	if (count > KARENA_INTERN_MAX_PIECES)
		return -EINVAL;
	for (u32 i = 0; i < count; i++) {
		u32 offset = READ_ONCE(list->offset[i]), len = READ_ONCE(list->len[i]);

		if (offset > size || len > size - offset)
			return -EINVAL;
		pieces[i] = (struct piece){ buffer + offset, len };
	}
	return count;
}

__bpf_kfunc_start_defs();

__bpf_kfunc int bpf_karena_intern(u64 store, const void *bytes, u32 bytes__sz, u64 *id)
{
	struct karena_call call;
	int err = store_begin(&call, store, KARENA_KIND_INTERN);

	if (err)
		return err;
	return store_end(&call, intern_add(&call.structure->core, call.ctx, bytes, bytes__sz, id));
}

__bpf_kfunc int bpf_karena_internv(u64 store, const void *buffer, u32 buffer__sz,
				   const struct karena_pieces *list, u64 *id)
{
	struct piece pieces[KARENA_INTERN_MAX_PIECES] __uninitialized;
	int count = cut_pieces(pieces, buffer, buffer__sz, list);
	struct karena_call call;
	int err;

	if (count < 0)
		return count;
	err = store_begin(&call, store, KARENA_KIND_INTERN);
	if (err)
		return err;
	return store_end(&call,
			 intern_add_pieces(&call.structure->core, call.ctx, pieces, count, id));
}

__bpf_kfunc int bpf_karena_intern_find(u64 store, const void *bytes, u32 bytes__sz, u64 *id)
{
	struct karena_call call;
	int err = call_begin(&call, store, KARENA_KIND_INTERN);

	if (err)
		return err;
	return call_end(&call, intern_find(&call.structure->core, call.ctx, bytes, bytes__sz, id));
}

__bpf_kfunc int bpf_karena_intern_resolve(struct bpf_karena_guard *guard, u64 store, u64 id,
					  u64 *address)
{
	const struct karena_structure *found = karena_structure_find(store, KARENA_KIND_INTERN);
	const void *bytes = NULL;
	int len;

	if (!found)
		return karena_handle_error(store);
	if (found->heap != guard->heap)
		return -EINVAL;
	len = intern_resolve(&found->core, &guard->reader, id, &bytes);
	if (len >= 0)
		*address = block_address(&found->heap->core, bytes);
	return len;
}

__bpf_kfunc int bpf_karena_intern_read(u64 store, u64 id, void *buffer, u32 buffer__sz)
{
	struct karena_call call;
	int err = call_begin(&call, store, KARENA_KIND_INTERN);

	if (err)
		return err;
	return call_end(&call,
			intern_read(&call.structure->core, call.ctx, id, buffer, buffer__sz));
}

__bpf_kfunc int bpf_karena_intern_reset(u64 store)
{
	struct karena_call call;
	int err = call_begin(&call, store, KARENA_KIND_INTERN);

	if (err)
		return err;
	intern_reset(&call.structure->core, call.ctx);
	karena_sweep_hurry(call.structure->heap);
	return call_end(&call, 0);
}

__bpf_kfunc_end_defs();
