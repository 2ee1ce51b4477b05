// SPDX-License-Identifier: GPL-2.0
/* A channel with lanes in plain memory. */
#include <unistd.h>

#include "lanes_rig.h"

static struct karena_channel_geometry plan_for(u32 cpus, struct karena_channel_config config)
{
	struct karena_channel_geometry geometry;

	config.flags |= KARENA_CHANNEL_F_LANES;
	MUST(!channel_plan(&geometry, &config, cpus, getpagesize()));
	return geometry;
}

static struct lanes_rig *build(struct karena_channel_geometry geometry)
{
	struct lanes_rig *rig = calloc(1, sizeof(*rig));
	u8 *base = guarded_map(&geometry);

	MUST(rig);
	rig->geometry = geometry;
	lanes_attach(&rig->lanes, &geometry, base, base + geometry.shared_offset);
	lanes_format(&rig->lanes);
	rig->publishers = U64_MAX;
	rig->truth.publishers = &rig->publishers;
	rig->truth.facts = calloc(rig->lanes.nr_lanes, sizeof(*rig->truth.facts));
	return rig;
}

struct lanes_rig *lanes_rig_of(u32 cpus, struct karena_channel_config config)
{
	return build(plan_for(cpus, config));
}

struct lanes_rig *lanes_rig_tiny(u32 lanes, u32 blocks, u32 block_size, u32 flags)
{
	struct karena_channel_geometry geometry =
		plan_for(0, (struct karena_channel_config){ .max_size = 3 * block_size,
							    .first_seq = -5ULL,
							    .max_publishers = lanes,
							    .max_subscribers = 1,
							    .flags = flags,
							    .bytes = 16384 });

	MUST(blocks <= geometry.nr_blocks && block_size <= geometry.tiers[0].block_size);
	geometry.nr_blocks = blocks;
	geometry.tiers[0].block_size = block_size;
	return build(geometry);
}

void lanes_rig_free(struct lanes_rig *rig)
{
	guarded_unmap(&rig->lanes.channel);
	free(rig->truth.facts);
	free(rig);
}

bool lanes_rig_is_healthy(struct lanes_rig *rig)
{
	struct karena_channel_health health = {};

	lanes_diagnose(&rig->lanes, &rig->truth, &health);
	return health.healthy;
}

u64 lanes_rig_published(const struct lanes_rig *rig)
{
	return lanes_total(&rig->lanes, (struct lanes_share){ 0, 1 });
}

void lanes_rig_quieten(struct lanes_rig *rig)
{
	lanes_doze(&rig->lanes, &rig->truth);
	lanes_doze(&rig->lanes, &rig->truth);
	lanes_make_idle(&rig->lanes, &rig->truth);
}

/* Real threads tick it too, and must not be ordered by it. */
__attribute__((no_sanitize("thread"))) static u64 tick(struct lanes_rig *rig)
{
	return ++rig->now;
}

/* A receiver's clock_offset_ns is its rig. */
static u64 clock_of(s64 offset)
{
	return tick((struct lanes_rig *)offset);
}

void lanes_sender_join(struct lanes_sender *sender, struct lanes_rig *rig, u32 lane)
{
	sender->rig = rig;
	sender->lane = lane;
	lanes_writer_init(&sender->writer, &rig->lanes, lane, lane + 1,
			  lanes_learn(&rig->lanes, &rig->truth, lane));
}

void lanes_sender_replace(struct lanes_sender *sender)
{
	lanes_reap(&sender->rig->lanes, &sender->rig->truth, sender->lane);
	lanes_sender_join(sender, sender->rig, sender->lane);
}

int lanes_send(struct lanes_sender *sender, u32 len)
{
	struct lanes_writer *writer = &sender->writer;
	int result = len % 2 ? lanes_reserve(writer, len) : LANES_ASIDE;
	u64 words[len / 8 + 1], time;

	if (result < 0)
		return result;
	payload_fill(result ? (u8 *)words : writer->common.data, sender->lane % PAYLOAD_SENDERS,
		     writer->count, len);
	time = lanes_prepare_time(writer) ? tick(sender->rig) : 0;
	return result ? lanes_publish(writer, words, len, time) : lanes_commit(writer, len, time);
}

void lanes_burst(struct lanes_sender *sender, u32 len, u64 count)
{
	while (count--)
		MUST(lanes_send(sender, len) >= 0);
}

void lanes_receiver_join_as(struct lanes_receiver *receiver, struct lanes_rig *rig,
			    struct karena_channel_subscribe how)
{
	const struct lanes *lanes = &rig->lanes;

	*receiver = (struct lanes_receiver){
		.rig = rig,
		.expected = calloc(lanes->nr_lanes, sizeof(u64)),
		.buffer = malloc(lanes->max_size),
		.reader = calloc(1, lanes_reader_bytes(lanes)),
	};
	how.clock_offset_ns = (s64)rig;
	lanes_reader_init(receiver->reader, lanes, calloc(1, sizeof(struct karena_subscriber_page)),
			  &how, clock_of);
	for (u32 lane = 0; lane < lanes->nr_lanes; lane++)
		receiver->expected[lane] = receiver->reader->watch.tracks[lane].next;
}

void lanes_receiver_leave(struct lanes_receiver *receiver)
{
	free(receiver->reader->common.page);
	free(receiver->expected);
	free(receiver->buffer);
	free(receiver->reader);
}

static void count_message(struct lanes_receiver *receiver, const struct channel_message *got)
{
	u64 count = got->seq - receiver->rig->lanes.first_seq;

	MUST(payload_is_whole(got->data, got->len));
	MUST(payload_sender(got->data) == got->lane % PAYLOAD_SENDERS);
	MUST(payload_number(got->data) == count);
	MUST(count == receiver->expected[got->lane] + got->lost);
	MUST(lanes_share_has(receiver->reader->watch.share, got->lane));
	receiver->expected[got->lane] = count + 1;
	receiver->received++;
	receiver->lost += got->lost;
	receiver->last = *got;
}

int lanes_receive(struct lanes_receiver *receiver)
{
	struct channel_message got;
	int err = channel_read(&receiver->reader->common, receiver->buffer,
			       receiver->rig->lanes.max_size, &got);

	if (!err)
		count_message(receiver, &got);
	return err;
}

/* The message must be the next of its lane. */
static int count_called(void *arg, void *data, size_t len)
{
	struct lanes_receiver *receiver = arg;
	struct channel_message got = { .data = data, .len = len };
	u32 size = receiver->rig->lanes.prefix;
	struct lanes_prefix prefix;

	/* The callback is not told these, but the copy has them. */
	prefix = lanes_load_prefix((u8 *)data - size, size);
	got.publisher = prefix.record.publisher;
	got.time = prefix.time;
	got.lane = receiver->reader->round->lane;
	got.seq = receiver->rig->lanes.first_seq + receiver->expected[got.lane];
	count_message(receiver, &got);
	return 0;
}

int lanes_receive_runs(struct lanes_receiver *receiver)
{
	struct channel_reader *reader = &receiver->reader->common;
	u32 room = receiver->rig->lanes.max_size;
	struct channel_message got[7];
	int count = channel_read_batch(reader, receiver->buffer, room, got,
				       1 + receiver->received % ARRAY_SIZE(got));

	for (int i = 0; i < count; i++)
		count_message(receiver, &got[i]);
	if (count == 1 && reader->call_runs)
		reader->call_runs(reader, &(struct channel_callback){ count_called, receiver },
				  receiver->buffer, room);
	return min_t(int, count, 0);
}

void lanes_drain(struct lanes_receiver *receiver)
{
	const struct lanes_reader *reader = receiver->reader;
	const struct lanes *lanes = &receiver->rig->lanes;
	struct lanes_share share = reader->watch.share;
	u64 unreported = 0;
	int err;

	do
		err = lanes_receive_runs(receiver);
	while (!err);
	MUST(err == -EAGAIN);
	for (u32 lane = share.reader; lane < lanes->nr_lanes; lane += share.readers) {
		MUST(receiver->expected[lane] + reader->cursors[lane].gap ==
		     lanes->table[lane].head);
		unreported += reader->cursors[lane].gap;
	}
	MUST(reader->common.page->received == receiver->received);
	MUST(reader->common.page->lost == receiver->lost + unreported);
	MUST(reader->common.page->next_seq == lanes->first_seq + lanes_total(lanes, share));
}
