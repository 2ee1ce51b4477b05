/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* The intern store; intern.c has the design. */
#ifndef KARENA_CORE_INTERN_H
#define KARENA_CORE_INTERN_H

#include "structure.h"

struct piece {
	const void *bytes;
	size_t len;
};

/* Both return 1 for a first sighting, 0 for a later one, or a negative errno; -EDQUOT if full. */
int intern_add(const struct structure *store, struct heap_ctx *ctx, const void *bytes, size_t len,
	       u64 *id);
int intern_add_pieces(const struct structure *store, struct heap_ctx *ctx,
		      const struct piece *pieces, u32 count, u64 *id);
int intern_find(const struct structure *store, struct heap_ctx *ctx, const void *bytes, size_t len,
		u64 *id);

/* In @reader's section, to whose end the bytes last. Returns their length. */
int intern_resolve(const struct structure *store, struct epoch_reader *reader, u64 id,
		   const void **bytes);
/* The same by copy; -EMSGSIZE if they do not fit. */
int intern_read(const struct structure *store, struct heap_ctx *ctx, u64 id, void *buffer,
		size_t size);

/* Only for the module: a thread that died with the old table in its hands would strand it all. */
void intern_reset(const struct structure *store, struct heap_ctx *ctx);

struct intern_size {
	u64 items;
	u64 payload; /* bytes in the items */
	u64 bytes; /* of the heap */
};

struct intern_size intern_size(const struct structure *store);

int intern_format(const struct structure *store);

typedef int (*intern_visit_fn)(void *arg, u64 id, const void *bytes, size_t len);

/*
 * As structure_verify_step(), and calls @visit, if there is one, for each item. A
 * result of that below 0 ends the walk. So does a reset, without an error.
 */
int intern_walk_step(const struct structure *store, struct heap_ctx *ctx, struct cursor *cursor,
		     intern_visit_fn visit, void *arg);

#endif /* KARENA_CORE_INTERN_H */
