// SPDX-License-Identifier: GPL-2.0
/*
 * A channel of any geometry, with operations on it and junk in it. The junk goes in
 * the header too, which only the module can write, so that the library's reading of
 * that is covered as well.
 */
#include <assert.h>
#include <stdlib.h>

#include "core/channel/ordered.h"
#include "input.h"

#define MAX_SIZE 20000

struct users {
	struct channel channel;
	struct channel_writer writers[2];
	struct channel_reader reader;
	struct channel_truth truth;
	u64 publishers, resume_end;
};

static int operate(struct users *u, u32 choice, size_t len)
{
	static u8 buffer[2 * MAX_SIZE];
	struct channel_writer *writer = &u->writers[choice / 8 % 2];
	struct karena_channel_health health = {};
	struct karena_channel_stats stats;
	struct channel_message message;
	int err = 0;

	switch (choice % 8) {
	case 0:
		return channel_publish(writer, buffer, len);
	case 1:
		err = channel_reserve(writer, len);
		if (err)
			return err;
		memset(channel_reserved_data(writer), 1, len);
		return channel_commit(writer, len / 3);
	case 2:
		return channel_read(&u->reader, buffer, len, &message);
	case 3:
		err = channel_view(&u->reader, &message);
		if (!err)
			memcpy(buffer, message.data, message.len);
		return err;
	case 4:
		return channel_release(&u->reader, len % 2);
	case 5:
		channel_reserve(u->writers, len);
		channel_reap(&u->channel, 0, &u->resume_end);
		channel_writer_init(u->writers, &u->channel, 0, 1, u->resume_end);
		return 0;
	case 6:
		channel_census(&u->channel, &u->truth, &stats);
		channel_diagnose(&u->channel, &u->truth, &health);
		return health.healthy ? 0 : -EUCLEAN;
	default:
		channel_repair(&u->channel, &u->truth);
		return 0;
	}
}

int LLVMFuzzerTestOneInput(const u8 *bytes, size_t size)
{
	struct karena_channel_config config = { .max_publishers = 1,
						.max_subscribers = 1,
						.max_views = 2 };
	struct input input = { bytes, size };
	struct karena_channel_geometry g;
	struct users u = { .publishers = 1 };
	bool spoiled = false;
	u8 *base;

	config.capacity = 1 + take(&input, 1);
	config.max_size = 1 + take(&input, 2) % MAX_SIZE;
	config.budget = 1 + take(&input, 2);
	config.first_seq = take(&input, 8);
	if (channel_plan(&g, &config, 1, 4096))
		return 0;
	base = calloc(1, g.bytes);
	channel_attach(&u.channel, &g, base, base + g.shared_offset);
	channel_format(&u.channel);
	u.truth = (struct channel_truth){ &u.publishers, config.first_seq };
	channel_writer_init(&u.writers[0], &u.channel, 0, 1, 0);
	channel_writer_init_cpu(&u.writers[1], &u.channel, 0);
	channel_reader_init(&u.reader, &u.channel, channel_page(&u.channel, 0),
			    &(struct karena_channel_subscribe){
				    .seq = config.first_seq,
				    .granted = channel_grant(&u.channel, 0, 2) });

	while (input.left) {
		u32 choice = take(&input, 1);

		if (choice >= 224) {
			take_junk(&input, (u32 *)base,
				  (choice & 1 ? g.tiers[0].offset : g.bytes) / 4);
			spoiled = true;
		} else {
			assert(operate(&u, choice, take(&input, 1) << choice / 32) != -EUCLEAN ||
			       spoiled);
		}
	}
	free(base);
	return 0;
}
