// SPDX-License-Identifier: GPL-2.0
/* A channel in plain memory. */
#include <sys/mman.h>

#include "ordered_rig.h"

#define PAGE 4096

struct rig *rig_for_cpus(const struct karena_channel_config *config, u32 nr_cpus)
{
	struct rig *rig = calloc(1, sizeof(*rig));
	struct karena_channel_geometry geometry;
	u8 *base;

	MUST(rig && !channel_plan(&geometry, config, nr_cpus, PAGE));
	/* Between two pages that fault, to catch any access past the region. */
	base = mmap(NULL, geometry.bytes + 2 * PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	MUST(base != MAP_FAILED);
	base += PAGE;
	MUST(!mprotect(base, geometry.bytes, PROT_READ | PROT_WRITE));

	channel_attach(&rig->channel, &geometry, base, base + geometry.shared_offset);
	channel_format(&rig->channel);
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
	munmap((u8 *)rig->channel.header - PAGE, rig->channel.geometry.bytes + 2 * PAGE);
	free(rig);
}

bool rig_is_healthy(struct rig *rig)
{
	struct karena_channel_health health = {};

	channel_diagnose(&rig->channel, &rig->truth, &health);
	return health.healthy;
}

bool rig_is_idle(struct rig *rig)
{
	struct karena_channel_stats stats;

	channel_census(&rig->channel, &rig->truth, &stats);
	return stats.blocks_free == stats.blocks && rig_is_healthy(rig);
}

u64 rig_published(const struct rig *rig)
{
	return channel_head(&rig->channel) - rig->channel.geometry.config.first_seq;
}

void sender_join(struct sender *sender, struct rig *rig, u32 slot)
{
	MUST(slot < rig->channel.geometry.config.max_publishers && !(rig->publishers >> slot & 1));
	rig->publishers |= 1ULL << slot;
	sender->rig = rig;
	sender->slot = slot;
	channel_writer_init(&sender->writer, &rig->channel, slot, slot + 1, rig->resume_ends[slot]);
}

void sender_reap(struct sender *sender)
{
	struct rig *rig = sender->rig;

	channel_reap(&rig->channel, sender->slot, &rig->resume_ends[sender->slot]);
	rig->publishers &= ~(1ULL << sender->slot);
}

int sender_send(struct sender *sender, u32 len)
{
	int err = channel_reserve(&sender->writer, len);

	if (err)
		return err;
	/* Numbered before the commit, so that a successor of a dead sender repeats no number. */
	payload_fill(channel_reserved_data(&sender->writer), sender->slot, sender->sent++, len);
	err = channel_commit(&sender->writer, len);
	return err < 0 ? err : 0;
}

void sender_burst(struct sender *sender, u32 len, u64 count)
{
	while (count--)
		MUST(!sender_send(sender, len));
}

void receiver_join(struct receiver *receiver, struct rig *rig, u32 slot, u32 views)
{
	const struct channel *channel = &rig->channel;
	const struct karena_channel_subscribe start = {
		.seq = channel_head(channel),
		.granted = channel_grant(channel, slot, views),
		.repairs = channel->header->repairs,
	};

	MUST(__builtin_popcountll(start.granted) == (int)views);
	*receiver = (struct receiver){
		.tally.next_seq = start.seq,
		.buffer = malloc(channel->geometry.config.max_size),
		.slot = slot,
	};
	channel_reader_init(&receiver->reader, channel, channel_page(channel, slot), &start);
}

void receiver_leave(struct receiver *receiver)
{
	channel_revoke(receiver->reader.channel, receiver->slot);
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
	u32 room = receiver->reader.channel->geometry.config.max_size;

	return count(receiver,
		     channel_read(&receiver->reader, receiver->buffer, room, &receiver->last));
}

int receiver_view(struct receiver *receiver)
{
	return count(receiver, channel_view(&receiver->reader, &receiver->last));
}

void receiver_release(struct receiver *receiver, const struct channel_message *view, u64 number)
{
	MUST(payload_is_whole(view->data, view->len) && payload_number(view->data) == number);
	MUST(!channel_release(&receiver->reader, view->view));
}

int receiver_take(struct receiver *receiver)
{
	u64 number;
	int err;

	if (!receiver->reader.granted)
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
	const struct channel_reader *reader = &receiver->reader;
	int err;

	do
		err = receiver_take(receiver);
	while (!err);
	MUST(err == -EAGAIN);
	MUST(receiver->tally.next_seq + reader->gap == channel_head(reader->channel));
	MUST(reader->received == receiver->tally.received);
	MUST(reader->lost == receiver->tally.lost + reader->gap);
}
