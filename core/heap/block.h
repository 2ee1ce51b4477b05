/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* Blocks for programs' own structures, named by their address in the creator's arena. */
#ifndef KARENA_CORE_BLOCK_H
#define KARENA_CORE_BLOCK_H

#include "heap.h"

int block_alloc(struct heap_ctx *ctx, u64 size, u64 *address);
/* -EINVAL unless @address is that of an allocated block. */
int block_free(struct heap_ctx *ctx, u64 address);
int block_retire(struct heap_ctx *ctx, u64 address);

/* The arena's address of a byte in the chunks, and back; NULL unless all @len bytes are there. */
u64 block_address(const struct heap *heap, const void *byte);
void *block_pointer(const struct heap *heap, u64 address, u64 len);

#endif /* KARENA_CORE_BLOCK_H */
