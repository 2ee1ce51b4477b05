// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* Intern stores. */
#include <karena/intern.h>

#include "core/heap/intern.h"
#include "internal.h"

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
	return WITH_STRUCTURE(&store->base, intern_find(&store->base.core, ctx, bytes, len, id));
}

int karena_intern__resolve(struct karena_intern *store, struct karena_guard *guard, __u64 id,
			   const void **bytes)
{
	struct epoch_reader *reader = guard->reader;
	int len;

	if (reader && section_is_inherited(reader))
		return fail_inherited_section();
	if (!reader || !reader->nesting || reader->epoch != &store->base.heap->core.header->epoch)
		return -EINVAL;
	len = intern_resolve(&store->base.core, reader, id, bytes);
	return unless_removed(&store->base, len);
}

int karena_intern__read(struct karena_intern *store, __u64 id, void *buffer, size_t size)
{
	return WITH_STRUCTURE(&store->base, intern_read(&store->base.core, ctx, id, buffer, size));
}

struct visitor {
	karena_intern_visit_fn visit;
	void *arg;
	struct karena_structure *store;
	struct heap_ctx *ctx;
};

/* The caller's function may fork, or make calls that end ours. */
static int visit_item(void *arg, u64 id, const void *bytes, size_t len)
{
	struct visitor *visitor = arg;
	int ret = visitor->visit(visitor->arg, id, bytes, len);

	if (section_is_inherited(&visitor->ctx->reader))
		return ret < 0 ? ret : fail_inherited_section();
	thread_call_begin(visitor->ctx, visitor->store->call);
	if (ret < 0 || lease_holds(&visitor->store->lease))
		return ret;
	return fail_removed(visitor->store);
}

static int walk_step(struct visitor *visitor, struct heap_ctx *ctx, struct cursor *cursor)
{
	visitor->ctx = ctx;
	return intern_walk_step(&visitor->store->core, ctx, cursor,
				visitor->visit ? visit_item : NULL, visitor);
}

int karena_intern__each(struct karena_intern *store, karena_intern_visit_fn visit, void *arg)
{
	struct visitor visitor = { visit, arg, &store->base };
	struct cursor cursor = {};
	int ret;

	do {
		ret = WITH_STRUCTURE(&store->base, walk_step(&visitor, ctx, &cursor));
	} while (ret > 0);
	return ret;
}

int karena_intern__reset(struct karena_intern *store)
{
	return structure_ioctl(&store->base, KARENA_IOC_INTERN_RESET);
}
