// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* The file and mappings of a publisher or subscriber. */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "internal.h"

/* CPUs fetch cache lines in pairs. */
#define LINES 128

void *place_alloc(size_t bytes)
{
	void *memory = aligned_alloc(LINES, ALIGN(bytes, LINES));

	return memory ? memset(memory, 0, bytes) : NULL;
}

int place_init(struct place *place, const struct karena_channel *channel)
{
	void *page = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	*place = (struct place){ .channel = *channel };
	place->channel.fd = -1;
	if (page == MAP_FAILED)
		return fail(-errno, "cannot map a page: %m");
	place->ours = page;
	return madvise(page, 1, MADV_WIPEONFORK) ? fail(-errno, "cannot prepare for fork(): %m") :
						   0;
}

static void unmap(struct place *place)
{
	if (place->readable)
		munmap(place->readable, place->readable_bytes);
	if (place->writable)
		munmap(place->writable, place->writable_bytes);
	place->readable = NULL;
	place->writable = NULL;
}

static int map(struct place *place, int fd, int protection, u64 offset, size_t bytes, void **at)
{
	void *address = mmap(NULL, bytes, protection, MAP_SHARED, fd, offset);

	if (address == MAP_FAILED)
		return fail(-errno, "cannot map channel \"%s\": %m", place->channel.name);
	*at = address;
	return 0;
}

int place_take(struct place *place, int fd, struct place_extent extent)
{
	int err = 0;

	unmap(place);
	if (place->channel.fd < 0) {
		place->channel.fd = fd;
	} else {
		if (dup3(fd, place->channel.fd, O_CLOEXEC) < 0)
			err = fail(-errno, "cannot replace a file descriptor: %m");
		close(fd);
	}
	fd = place->channel.fd;
	place->readable_bytes = extent.readable_bytes;
	place->writable_bytes = extent.writable_bytes;
	if (!err)
		err = map(place, fd, PROT_READ, 0, extent.readable_bytes, &place->readable);
	if (!err)
		err = map(place, fd, PROT_READ | PROT_WRITE, extent.writable_offset,
			  extent.writable_bytes, &place->writable);
	if (!err)
		*place->ours = true;
	return err;
}

void place_destroy(struct place *place)
{
	int saved = errno;

	unmap(place);
	if (place->channel.fd >= 0)
		close(place->channel.fd);
	if (place->ours)
		munmap(place->ours, 1);
	errno = saved;
}
