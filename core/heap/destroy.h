/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* The end of one structure of a heap. */
#ifndef KARENA_CORE_DESTROY_H
#define KARENA_CORE_DESTROY_H

#include "structure.h"

/* Free all its memory. No call on it may be running, or begin. May yield. */
void structure_destroy(const struct structure *s, struct heap_ctx *ctx);
/* Make its root and counters ready for the next structure at its index. */
void structure_clear(const struct structure *s);

#endif /* KARENA_CORE_DESTROY_H */
