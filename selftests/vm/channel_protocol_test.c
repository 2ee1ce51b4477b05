// SPDX-License-Identifier: GPL-2.0
/*
 * A subscriber made from Documentation/abi.rst alone, with its numbers spelled out, must get
 * just what libkarena's gets.
 */
#include <fcntl.h>
#include <kselftest_harness.h>
#include <poll.h>
#include <sys/ioctl.h>

#include "lib/channel_user.h"

#define MAX_SIZE 20000
#define load(p) __atomic_load_n(p, __ATOMIC_ACQUIRE)

struct reader {
	struct karena_channel_geometry geometry;
	int fd;
	const char *region;
	__u64 *page;
	__u64 next, repairs, lost;
	char copy[MAX_SIZE];
};

static void subscribe(struct reader *reader, const char *name)
{
	struct karena_channel_open request = { .size = sizeof(request) };
	struct karena_channel_info info = { .size = sizeof(info) };
	struct karena_channel_subscribe start = { .size = sizeof(start) };
	const struct karena_channel_geometry *geometry = &info.geometry;

	strcpy(request.attr.name, name);
	start.channel_fd = open("/dev/karena", O_RDWR);
	reader->fd = open("/dev/karena", O_RDWR);
	must(!ioctl(start.channel_fd, 0xba40, &request));
	must(!ioctl(start.channel_fd, 0xba43, &info) && info.version == 1);
	must(!ioctl(reader->fd, 0xba42, &start));
	close(start.channel_fd);

	reader->geometry = *geometry;
	reader->next = start.seq;
	reader->repairs = start.repairs;
	reader->region = mmap(NULL, geometry->bytes, PROT_READ, MAP_SHARED, reader->fd, 0);
	reader->page = mmap(NULL, geometry->page_size, PROT_READ | PROT_WRITE, MAP_SHARED,
			    reader->fd,
			    geometry->subscribers_offset + start.slot * geometry->page_size);
	must(reader->region != MAP_FAILED && reader->page != MAP_FAILED);
}

static __u64 word(const struct reader *reader, __u64 offset)
{
	return load((const __u64 *)(reader->region + offset));
}

static void lose(struct reader *reader, __u64 count)
{
	reader->next += count;
	reader->lost += count;
}

/* The length of the message at @place, or -1 if it cannot be had. */
static long copy_message(struct reader *reader, __u32 place)
{
	const struct karena_channel_geometry *geometry = &reader->geometry;
	__u64 block = place >> 12, offset = place % 4096 * 8;

	for (__u32 i = 0; i < geometry->nr_tiers; i++) {
		const struct karena_channel_tier *tier = &geometry->tiers[i];
		__u64 index = block - tier->first_block, len;
		const char *record;

		if (index >= tier->nr_blocks || offset >= tier->block_size)
			continue;
		record = reader->region + tier->offset + index * tier->block_size + offset;
		len = load((const __u32 *)record);
		if (len > tier->max_size || offset + 8 + len > tier->block_size)
			return -1;
		memcpy(reader->copy, record + 8, len);
		__atomic_thread_fence(__ATOMIC_ACQUIRE);
		if ((__s64)(reader->next - word(reader, geometry->blocks_offset + block * 32 + 8)) <
		    0)
			return -1;
		return len;
	}
	return -1;
}

/* The next message's length, -EAGAIN or -EUCLEAN. */
static long receive(struct reader *reader)
{
	__u64 capacity = reader->geometry.config.capacity;

	for (;;) {
		__u64 entry = word(reader,
				   reader->geometry.ring_offset + reader->next % capacity * 8);
		__s32 laps = (entry >> 32) - (reader->next / capacity + 0x3c6ef372);
		long len;

		if (word(reader, 1152) != reader->repairs) {
			__u64 first;

			reader->repairs = word(reader, 1152);
			first = word(reader, 1160);
			if (first - reader->next <= 1ULL << 56)
				lose(reader, first - reader->next);
			reader->next = first;
			continue;
		}
		if (laps < 0)
			return laps == -1 ? -EAGAIN : -EUCLEAN;
		if (laps > 0) {
			lose(reader, (laps - 1) * capacity + 1);
			continue;
		}
		len = copy_message(reader, entry);
		if (word(reader, 1152) != reader->repairs)
			continue;
		if (len >= 0) {
			reader->next++;
			return len;
		}
		lose(reader, 1);
	}
}

static bool is_readable(struct reader *reader)
{
	__atomic_store_n(&reader->page[0], reader->next, __ATOMIC_RELAXED);
	return poll(&(struct pollfd){ reader->fd, POLLIN }, 1, 0);
}

static void damage_and_repair(struct karena_channel *channel, struct karena_publisher *publisher,
			      const struct karena_channel_geometry *geometry)
{
	struct karena_channel_control *control;

	control = mmap(NULL, sizeof(*control), PROT_READ | PROT_WRITE, MAP_SHARED,
		       karena_publisher__fd(publisher), geometry->shared_offset);
	must(control != MAP_FAILED);
	control->anchor += 1ULL << 60;
	must(!karena_channel__repair(channel, NULL));
}

static __u64 failed_publishes(const struct reader *reader)
{
	__u64 sum = word(reader, 48);

	for (__u32 slot = 0; slot < load((const __u32 *)(reader->region + 44)); slot++)
		for (int i = 0; i < 8; i++)
			sum += word(reader,
				    reader->geometry.publishers_offset + slot * 128 + i * 8);
	return sum;
}

TEST(reader_from_the_manual_agrees_with_the_library)
{
	struct karena_channel *channel = CHANNEL(.capacity = 32, .max_size = MAX_SIZE, .budget = 1,
						 .max_views = 1, .max_writers = 1,
						 .first_seq = -500ULL);
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	struct karena_subscriber *subscriber = SUBSCRIBER(channel);
	struct karena_object_info object = { .size = sizeof(object) };
	static char buffer[MAX_SIZE];
	static struct reader reader;
	struct karena_message message;
	__u64 sent = 0;

	ASSERT_EQ(0, karena_channel__info(channel, &object, NULL));
	subscribe(&reader, object.name);
	/* Bursts that overflow nothing, then the large tier, then the ring several times. */
	for (int burst = 1; burst < 140; burst += 3) {
		ASSERT_FALSE(is_readable(&reader));
		for (int i = 0; i < burst; i++, sent++) {
			if (burst % 5 == 0 && i == burst - 2)
				damage_and_repair(channel, publisher, &reader.geometry);
			ASSERT_EQ(0,
				  send_payload(publisher, 0, sent, i % 3 ? 16 + i : MAX_SIZE - i));
		}
		ASSERT_TRUE(is_readable(&reader));
		while (!karena_subscriber__receive(subscriber, buffer, MAX_SIZE, &message, 0)) {
			ASSERT_EQ(message.len, receive(&reader));
			ASSERT_EQ(message.seq + 1, reader.next);
			ASSERT_EQ(0, memcmp(buffer, reader.copy, message.len));
		}
		ASSERT_EQ(-EAGAIN, receive(&reader));
		ASSERT_EQ(position_of(subscriber).lost, reader.lost);
	}
	ASSERT_LT(1000, reader.lost);

	ASSERT_EQ(NULL, karena_publisher__reserve(publisher, MAX_SIZE + 1));
	ASSERT_EQ(1, failed_publishes(&reader));
	karena_publisher__free(publisher);
	ASSERT_EQ(1, failed_publishes(&reader));
}

TEST_HARNESS_MAIN
