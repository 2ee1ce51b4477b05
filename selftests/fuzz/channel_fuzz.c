// SPDX-License-Identifier: GPL-2.0
/*
 * A channel of either form and any geometry, with operations on it and junk in it. An ordered
 * one gets junk in its header too, which only the module can write, so that the library's
 * reading of that is covered as well.
 */
#include <assert.h>
#include <stdlib.h>

#include "core/channel/form.h"
#include "core/channel/plan.h"
#include "input.h"

struct users {
	struct channel_host host;
	const struct channel_form *form;
	union any_writer writers[2]; /* a process's and a CPU's */
	struct channel_reader *reader;
	struct channel_watch *watch;
	u64 publishers;
};

static u8 buffer[256 << 8];

static u64 read_clock(s64 offset)
{
	return 1000;
}

static void join(struct users *u)
{
	struct karena_channel_publish how = { .id = 1, .resume_end = u->form->join(&u->host, 0) };

	u->form->init_writer(&u->writers[0], &u->host.core, &how);
}

static int publish(struct users *u, union any_writer *writer, size_t len)
{
	if (u->form->has_lanes)
		return lanes_publish(&writer->lanes, buffer, len, len);
	return ordered_publish(&writer->ordered, buffer, len);
}

static int reserve(struct users *u, union any_writer *writer, size_t len)
{
	int result;

	if (!u->form->has_lanes)
		return ordered_reserve(&writer->ordered, len);
	result = lanes_reserve(&writer->lanes, len);
	if (result != LANES_ASIDE)
		return result;
	lanes_reserve_aside(&writer->lanes, buffer, len);
	return 0;
}

static int publish_in_place(struct users *u, union any_writer *writer, size_t len)
{
	int err = reserve(u, writer, len);

	if (err)
		return err;
	memset(writer->common.data, 1, len);
	if (u->form->has_lanes)
		return lanes_commit(&writer->lanes, len / 3, len);
	return ordered_commit(&writer->ordered, len / 3);
}

/* What only one of the forms has. */
static int view_or_doze(struct users *u, size_t len)
{
	struct channel_message message;
	int err;

	if (u->form->has_lanes) {
		lanes_make_idle(&u->host.core.lanes, &u->host.lanes.truth);
		return lanes_doze(&u->host.core.lanes, &u->host.lanes.truth);
	}
	if (len % 2)
		return channel_release(u->reader, 1 + len / 2 % 2);
	err = u->form->view(u->reader, &message);
	if (!err)
		memcpy(buffer, message.data, message.len);
	return err;
}

static int touch(void *arg, void *data, size_t len)
{
	memset(data, 0, len);
	return len == 7 ? -1 : 0;
}

static int receive(struct users *u, size_t room)
{
	struct channel_reader *reader = u->reader;
	struct channel_message messages[4];
	u8 *exact = malloc(room);
	int count;

	if (room % 16 == 3)
		u->form->flush(reader);
	count = channel_read_batch(reader, exact, room, messages, 1 + room % 4);
	if (count == 1 && reader->call_runs)
		reader->call_runs(reader, &(struct channel_callback){ touch }, exact, room);
	if (count == -EAGAIN)
		reader->flushing = false;
	free(exact);
	return count;
}

static int ask(struct users *u, size_t ahead)
{
	enum channel_doubt doubt;
	u64 cursor, head;
	bool sound = channel_wake_look(u->watch, u->reader->page, &cursor, &head);

	u->form->ask(u->watch, head + ahead, &doubt);
	return sound ? 0 : -EUCLEAN;
}

static int inspect(struct users *u)
{
	struct karena_subscriber_stats subscriber = { .next_seq = u->reader->next_seq };
	struct karena_channel_health health = {};
	struct karena_channel_stats stats = {};

	u->form->census(&u->host, &stats);
	u->form->lag(&u->host, u->watch, &subscriber);
	u->form->diagnose(&u->host, &health);
	return health.healthy ? 0 : -EUCLEAN;
}

static int operate(struct users *u, u32 choice, size_t len)
{
	union any_writer *writer = &u->writers[choice / 8 % 2];

	switch (choice % 8) {
	case 0:
		return publish(u, writer, len);
	case 1:
		return publish_in_place(u, writer, len);
	case 2:
		return receive(u, len);
	case 3:
		return ask(u, len);
	case 4:
		return view_or_doze(u, len);
	case 5:
		reserve(u, &u->writers[0], len);
		u->form->reap(&u->host, 0);
		join(u);
		return 0;
	case 6:
		return inspect(u);
	default:
		u->form->repair(&u->host);
		assert(!u->form->has_lanes || !inspect(u));
		return 0;
	}
}

static struct karena_channel_config take_config(struct input *input)
{
	struct karena_channel_config config = { .max_publishers = 1, .max_subscribers = 1 };

	config.flags = take(input, 1) & (KARENA_CHANNEL_F_LANES | KARENA_CHANNEL_F_TIME);
	config.max_views = 2;
	config.first_seq = take(input, 8);
	if (config.flags & KARENA_CHANNEL_F_LANES) {
		config.max_size = 1 + take(input, 2) % 3000;
		config.bytes = 10240 + take(input, 2);
	} else {
		config.capacity = 1 + take(input, 1);
		config.max_size = 1 + take(input, 2) % 20000;
		config.budget = 1 + take(input, 2);
	}
	return config;
}

static void subscribe(struct users *u)
{
	const struct channel *channel = &u->host.core.common;
	struct karena_channel_subscribe how = { .granted = channel_grant(channel, 0, 2) };

	if (channel->geometry.config.flags & KARENA_CHANNEL_F_TIME)
		how.flags = KARENA_SUBSCRIBE_F_MERGE;
	u->watch = calloc(1, u->form->watch_bytes(&u->host.core));
	u->reader = calloc(1, u->form->reader_bytes(&u->host.core));
	assert(!u->form->subscribe(&u->host, &how, u->watch));
	u->form->init_reader(u->reader, &u->host.core, channel_page(channel, 0), &how, read_clock);
}

static void spoil(struct users *u, struct input *input, u32 choice)
{
	const struct karena_channel_geometry *geometry = &u->host.core.common.geometry;
	const struct lanes *lanes = &u->host.core.lanes;
	u8 *base = (u8 *)u->host.core.common.header;
	u32 *from = (u32 *)base;
	u32 *to = (u32 *)(base + (choice & 1 ? geometry->tiers[0].offset : geometry->bytes));

	/* Most of the control part is bells that no lane has, so it is seldom the target. */
	if (u->form->has_lanes)
		from = choice & 2 ? (u32 *)lanes->table : (u32 *)lanes->control;
	take_junk(input, from, to - from);
}

int LLVMFuzzerTestOneInput(const u8 *bytes, size_t size)
{
	struct input input = { bytes, size };
	struct karena_channel_config config = take_config(&input);
	struct users u = { .form = channel_form_of(&config), .publishers = 1 };
	struct karena_channel_geometry geometry;
	bool spoiled = false;
	u8 *base, *memory;

	if (channel_plan(&geometry, &config, 1, 4096))
		return 0;
	base = calloc(1, geometry.bytes);
	memory = calloc(1, u.form->host_bytes(&geometry));
	u.form->attach(&u.host.core, &geometry, base, base + geometry.shared_offset);
	u.form->format(&u.host, memory, &u.publishers);
	join(&u);
	u.form->join_cpu(&u.host, &u.writers[1], 0, 0);
	subscribe(&u);

	while (input.left) {
		u32 choice = take(&input, 1);

		if (choice >= 224) {
			spoil(&u, &input, choice);
			spoiled = true;
		} else {
			int result = operate(&u, choice, take(&input, 1) << choice / 32);

			assert(result != -EUCLEAN || spoiled);
		}
	}
	free(u.reader);
	free(u.watch);
	free(memory);
	free(base);
	return 0;
}
