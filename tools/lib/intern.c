// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Intern stores. */
#include <karena/intern.h>

#include "core/intern.h"
#include "heap_internal.h"

struct karena_intern {
	struct karena_structure base;
};

struct karena_intern *karena_intern__open(struct karena_heap *heap, const char *name,
					  const struct karena_structure_opts *opts)
{
	return (struct karena_intern *)structure_open(heap, name, KARENA_KIND_INTERN, opts);
}

__u64 karena_intern__handle(const struct karena_intern *store)
{
	return store->base.info.handle;
}

struct karena_structure *karena_intern__structure(struct karena_intern *store)
{
	return &store->base;
}

int karena_intern__intern(struct karena_intern *store, const void *bytes, size_t len, __u64 *id)
{
	return STORE_WITH_CTX(&store->base, intern_add(&store->base.core, ctx, bytes, len, id));
}

int karena_intern__internv(struct karena_intern *store, const struct iovec *vector, size_t count,
			   __u64 *id)
{
	struct piece pieces[KARENA_INTERN_MAX_PIECES];

	if (count > ARRAY_SIZE(pieces))
		return -EINVAL;
	for (size_t i = 0; i < count; i++)
		pieces[i] = (struct piece){ vector[i].iov_base, vector[i].iov_len };
	return STORE_WITH_CTX(&store->base,
			      intern_add_pieces(&store->base.core, ctx, pieces, count, id));
}

int karena_intern__find(struct karena_intern *store, const void *bytes, size_t len, __u64 *id)
{
	return WITH_CTX(store->base.heap, intern_find(&store->base.core, ctx, bytes, len, id));
}

int karena_intern__resolve(struct karena_intern *store, struct karena_guard *guard, __u64 id,
			   const void **bytes)
{
	struct epoch_reader *reader = guard->reader;

	if (!reader || !reader->nesting || reader->epoch != &store->base.heap->core.header->epoch)
		return -EINVAL;
	return intern_resolve(&store->base.core, reader, id, bytes);
}

int karena_intern__read(struct karena_intern *store, __u64 id, void *buffer, size_t size)
{
	return WITH_CTX(store->base.heap, intern_read(&store->base.core, ctx, id, buffer, size));
}

int karena_intern__each(struct karena_intern *store, karena_intern_visit_fn visit, void *arg)
{
	struct cursor cursor = {};
	int ret;

	do {
		ret = WITH_CTX(store->base.heap,
			       intern_walk_step(&store->base.core, ctx, &cursor, visit, arg));
	} while (ret > 0);
	return ret;
}

int karena_intern__reset(struct karena_intern *store)
{
	return heap_ioctl(store->base.heap->fd, KARENA_IOC_INTERN_RESET, store->base.core.index, 0);
}
