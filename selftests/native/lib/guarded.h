/* SPDX-License-Identifier: GPL-2.0 */
/* A channel's region in plain memory, between two pages that fault. */
#ifndef KARENA_TEST_GUARDED_H
#define KARENA_TEST_GUARDED_H

#include <sys/mman.h>

#include "core/channel/form.h"
#include "core/channel/plan.h"

#include <channel_payload.h>

static inline u8 *guarded_map(const struct karena_channel_geometry *geometry)
{
	size_t page = geometry->page_size;
	u8 *base = mmap(NULL, geometry->bytes + 2 * page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS,
			-1, 0);

	MUST(base != MAP_FAILED && !mprotect(base + page, geometry->bytes, PROT_READ | PROT_WRITE));
	return base + page;
}

static inline void guarded_unmap(const struct channel *channel)
{
	size_t page = channel->geometry.page_size;

	munmap((u8 *)channel->header - page, channel->geometry.bytes + 2 * page);
}

#endif /* KARENA_TEST_GUARDED_H */
