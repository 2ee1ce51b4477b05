// SPDX-License-Identifier: GPL-2.0
/* An ordered channel in plain memory. */
#include "ordered_rig.h"

#define PAGE 4096

struct rig *rig_for_cpus(const struct karena_channel_config *config, u32 nr_cpus)
{
	struct rig *rig = calloc(1, sizeof(*rig));
	struct karena_channel_geometry geometry;
	u8 *base;

	MUST(rig && !channel_plan(&geometry, config, nr_cpus, PAGE));
	base = guarded_map(&geometry);
	ordered_attach(&rig->ordered, &geometry, base, base + geometry.shared_offset);
	ordered_format(&rig->ordered);
	rig->truth.publishers = &rig->publishers;
	rig->truth.past_head = geometry.config.first_seq;
	return rig;
}

struct rig *rig_of(const struct karena_channel_config *config)
{
	return rig_for_cpus(config, 0);
}

void rig_free(struct rig *rig)
{
	guarded_unmap(&rig->ordered.channel);
	free(rig);
}

bool rig_is_healthy(struct rig *rig)
{
	struct karena_channel_health health = {};

	ordered_diagnose(&rig->ordered, &rig->truth, &health);
	return health.healthy;
}

bool rig_is_idle(struct rig *rig)
{
	struct karena_channel_stats stats;

	ordered_census(&rig->ordered, &rig->truth, &stats);
	return stats.blocks_free == stats.blocks && rig_is_healthy(rig);
}

u64 rig_published(const struct rig *rig)
{
	return ordered_head(&rig->ordered) - rig->ordered.channel.geometry.config.first_seq;
}

void sender_join(struct sender *sender, struct rig *rig, u32 slot)
{
	MUST(slot < rig->ordered.channel.geometry.config.max_publishers &&
	     !(rig->publishers >> slot & 1));
	rig->publishers |= 1ULL << slot;
	sender->rig = rig;
	sender->slot = slot;
	ordered_writer_init(&sender->writer, &rig->ordered, slot, slot + 1, rig->resume_ends[slot]);
}

void sender_reap(struct sender *sender)
{
	struct rig *rig = sender->rig;

	ordered_reap(&rig->ordered, sender->slot, &rig->resume_ends[sender->slot]);
	rig->publishers &= ~(1ULL << sender->slot);
}

int sender_send(struct sender *sender, u32 len)
{
	int err = ordered_reserve(&sender->writer, len);

	if (err)
		return err;
	/* Numbered before the commit, so that a successor of a dead sender repeats no number. */
	payload_fill(sender->writer.common.data, sender->slot, sender->sent++, len);
	err = ordered_commit(&sender->writer, len);
	return err < 0 ? err : 0;
}

void sender_burst(struct sender *sender, u32 len, u64 count)
{
	while (count--)
		MUST(!sender_send(sender, len));
}

void receiver_join(struct receiver *receiver, struct rig *rig, u32 slot, u32 views)
{
	const struct ordered *ordered = &rig->ordered;
	const struct karena_channel_subscribe start = {
		.seq = ordered_head(ordered),
		.granted = channel_grant(&ordered->channel, slot, views),
		.repairs = ordered->channel.header->repairs,
	};

	MUST(__builtin_popcountll(start.granted) == (int)views);
	*receiver = (struct receiver){
		.tally.next_seq = start.seq,
		.buffer = malloc(ordered->channel.geometry.config.max_size),
		.slot = slot,
	};
	ordered_reader_init(&receiver->reader, ordered, channel_page(&ordered->channel, slot),
			    &start);
}

void receiver_leave(struct receiver *receiver)
{
	channel_revoke(&receiver->reader.ordered->channel, receiver->slot);
	free(receiver->buffer);
}

static int count(struct receiver *receiver, int err)
{
	const struct channel_message *got = &receiver->last;

	if (err)
		return err;
	tally_add(&receiver->tally, got->seq, got->lost, got->data, got->len);
	MUST(got->publisher == payload_sender(got->data) + 1);
	return 0;
}

int receiver_copy(struct receiver *receiver)
{
	u32 room = receiver->reader.ordered->channel.geometry.config.max_size;

	return count(receiver, channel_read(&receiver->reader.common, receiver->buffer, room,
					    &receiver->last));
}

int receiver_view(struct receiver *receiver)
{
	return count(receiver, ordered_view(&receiver->reader.common, &receiver->last));
}

void receiver_release(struct receiver *receiver, const struct channel_message *view, u64 number)
{
	MUST(payload_is_whole(view->data, view->len) && payload_number(view->data) == number);
	MUST(!channel_release(&receiver->reader.common, view->view));
}

int receiver_take(struct receiver *receiver)
{
	u64 number;
	int err;

	if (!receiver->reader.common.granted)
		return receiver_copy(receiver);
	err = receiver_view(receiver);
	if (err)
		return err;
	number = payload_number(receiver->last.data);
	/* Steps at which a schedule can run writers while the view is held. */
	for (int i = 0; i < 3; i++)
		env_step();
	receiver_release(receiver, &receiver->last, number);
	return 0;
}

void receiver_drain(struct receiver *receiver)
{
	const struct ordered_reader *reader = &receiver->reader;
	int err;

	do
		err = receiver_take(receiver);
	while (!err);
	MUST(err == -EAGAIN);
	MUST(receiver->tally.next_seq + reader->gap == ordered_head(reader->ordered));
	MUST(reader->common.received == receiver->tally.received);
	MUST(reader->common.lost == receiver->tally.lost + reader->gap);
}
