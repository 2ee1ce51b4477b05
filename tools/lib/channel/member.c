// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* The file and mappings of a publisher or subscriber. */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "internal.h"

/* CPUs fetch cache lines in pairs. */
#define LINES 128

void *member_alloc(size_t bytes)
{
	void *memory = aligned_alloc(LINES, ALIGN(bytes, LINES));

	return memory ? memset(memory, 0, bytes) : NULL;
}

int member_init(struct member *member, const struct karena_channel *channel)
{
	void *page = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	*member = (struct member){ .channel = *channel };
	member->channel.fd = -1;
	if (page == MAP_FAILED)
		return fail(-errno, "cannot map a page: %m");
	member->ours = page;
	return madvise(page, 1, MADV_WIPEONFORK) ? fail(-errno, "cannot prepare for fork(): %m") :
						   0;
}

static void unmap(struct member *member)
{
	if (member->readable)
		munmap(member->readable, member->readable_bytes);
	if (member->writable)
		munmap(member->writable, member->writable_bytes);
	member->readable = NULL;
	member->writable = NULL;
}

static int map(struct member *member, int fd, int protection, u64 offset, size_t bytes, void **at)
{
	void *address = mmap(NULL, bytes, protection, MAP_SHARED, fd, offset);

	if (address == MAP_FAILED)
		return fail(-errno, "cannot map channel \"%s\": %m", member->channel.name);
	*at = address;
	return 0;
}

int member_take(struct member *member, int fd, struct member_extent extent)
{
	int err = 0;

	unmap(member);
	if (member->channel.fd < 0) {
		member->channel.fd = fd;
	} else {
		if (dup3(fd, member->channel.fd, O_CLOEXEC) < 0)
			err = fail(-errno, "cannot replace a file descriptor: %m");
		close(fd);
	}
	fd = member->channel.fd;
	member->readable_bytes = extent.readable_bytes;
	member->writable_bytes = extent.writable_bytes;
	if (!err)
		err = map(member, fd, PROT_READ, 0, extent.readable_bytes, &member->readable);
	if (!err)
		err = map(member, fd, PROT_READ | PROT_WRITE, extent.writable_offset,
			  extent.writable_bytes, &member->writable);
	if (!err)
		*member->ours = true;
	return err;
}

void member_destroy(struct member *member)
{
	int saved = errno;

	unmap(member);
	if (member->channel.fd >= 0)
		close(member->channel.fd);
	if (member->ours)
		munmap(member->ours, 1);
	errno = saved;
}
