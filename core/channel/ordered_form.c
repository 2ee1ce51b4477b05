// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* The ordered form's entries in the table of form.h. */
#include "form.h"

static void attach(union any_channel *core, const struct karena_channel_geometry *geometry,
		   void *front, void *shared)
{
	ordered_attach(&core->ordered, geometry, front, shared);
}

static u64 host_bytes(const struct karena_channel_geometry *geometry)
{
	return geometry->config.max_publishers * sizeof(u64);
}

static void format(struct channel_host *host, void *memory, const u64 *publishers)
{
	ordered_format(&host->core.ordered);
	host->ordered.truth.publishers = publishers;
	host->ordered.truth.past_head = host->core.common.geometry.config.first_seq;
	host->ordered.resume_ends = memory;
}

static u32 join_cpu(struct channel_host *host, union any_writer *writer, u32 cpu, u32 depth)
{
	ordered_writer_init_cpu(&writer->ordered, &host->core.ordered,
				cpu * KARENA_CHANNEL_NESTING + depth);
	return host->core.ordered.small_max;
}

static u64 join(struct channel_host *host, u32 slot)
{
	return host->ordered.resume_ends[slot];
}

static void reap(struct channel_host *host, u32 slot)
{
	ordered_reap(&host->core.ordered, slot, &host->ordered.resume_ends[slot]);
}

static int subscribe(struct channel_host *host, struct karena_channel_subscribe *how,
		     struct channel_watch *watch)
{
	const struct ordered *ordered = &host->core.ordered;
	u64 head, first = ordered->channel.geometry.config.first_seq;

	if ((how->flags & KARENA_SUBSCRIBE_F_MERGE) || how->readers > 1)
		return -EOPNOTSUPP;
	if (!ordered_find_head(ordered, &head))
		return -EUCLEAN;
	if (!(how->flags & KARENA_SUBSCRIBE_F_RESUME))
		how->seq = ordered_history(ordered, head, how->history);
	else if (how->seq - first > head - first)
		return -ERANGE;
	*watch = (struct channel_watch){ .channel = &ordered->channel, .start = how->seq };
	return 0;
}

static void census(struct channel_host *host, struct karena_channel_stats *stats)
{
	ordered_census(&host->core.ordered, &host->ordered.truth, stats);
}

static void lag(struct channel_host *host, const struct channel_watch *watch,
		struct karena_subscriber_stats *stats)
{
	u64 capacity = host->core.common.geometry.config.capacity;
	u64 head = ordered_head(&host->core.ordered);

	if (!seq_before(stats->next_seq, head))
		return;
	stats->lag = head - stats->next_seq;
	stats->overrun = stats->lag - min_t(u64, stats->lag, capacity);
}

static void diagnose(struct channel_host *host, struct karena_channel_health *health)
{
	ordered_diagnose(&host->core.ordered, &host->ordered.truth, health);
}

static void repair(struct channel_host *host)
{
	ordered_repair(&host->core.ordered, &host->ordered.truth);
}

static size_t watch_bytes(const union any_channel *core)
{
	return sizeof(struct channel_watch);
}

static const struct ordered *watched(const struct channel_watch *watch)
{
	return container_of(watch->channel, const struct ordered, channel);
}

static bool find_head(struct channel_watch *watch, u64 *head)
{
	return ordered_find_head(watched(watch), head);
}

static u64 ask(struct channel_watch *watch, u64 seq, enum channel_doubt *doubt)
{
	*doubt = CHANNEL_SURE;
	return ordered_ask(watched(watch), seq);
}

static void init_writer(union any_writer *writer, const union any_channel *core,
			const struct karena_channel_publish *how)
{
	ordered_writer_init(&writer->ordered, &core->ordered, how->slot, how->id, how->resume_end);
}

static size_t reader_bytes(const union any_channel *core)
{
	return sizeof(struct ordered_reader);
}

static void init_reader(struct channel_reader *reader, const union any_channel *core,
			struct karena_subscriber_page *page,
			const struct karena_channel_subscribe *how, channel_clock_fn *clock)
{
	ordered_reader_init(ordered_reader_of(reader), &core->ordered, page, how);
}

/* Going back over a loss that is not yet reported has it found, and reported, again. */
static u64 resume_seq(const struct channel_reader *reader)
{
	return reader->next_seq - ordered_reader_of(reader)->gap;
}

static void move_reader(struct channel_reader *reader, struct karena_subscriber_page *page,
			const struct karena_channel_subscribe *how)
{
	struct ordered_reader *ordered = ordered_reader_of(reader), old = *ordered;

	ordered_reader_init(ordered, old.ordered, page, how);
	reader->flushing = old.common.flushing;
	ordered->flush_end = old.flush_end;
}

static u64 reader_head(const struct channel_reader *reader)
{
	return ordered_head(ordered_reader_of(reader)->ordered);
}

static int flush(struct channel_reader *common)
{
	struct ordered_reader *reader = ordered_reader_of(common);

	common->flushing = true;
	return ordered_find_head(reader->ordered, &reader->flush_end) ? 0 : -EUCLEAN;
}

static void take_gap(struct channel_reader *reader, struct channel_message *message)
{
	message->seq = reader->next_seq;
	message->lost = ordered_reader_of(reader)->gap;
	ordered_reader_of(reader)->gap = 0;
}

const struct channel_form ordered_form = {
	.version = KARENA_CHANNEL_VERSION,
	.plan = ordered_plan,
	.attach = attach,

	.host_bytes = host_bytes,
	.format = format,
	.join_cpu = join_cpu,
	.join = join,
	.reap = reap,
	.subscribe = subscribe,
	.census = census,
	.lag = lag,
	.diagnose = diagnose,
	.repair = repair,

	.watch_bytes = watch_bytes,
	.find_head = find_head,
	.ask = ask,

	.init_writer = init_writer,
	.reader_bytes = reader_bytes,
	.init_reader = init_reader,
	.resume_seq = resume_seq,
	.move_reader = move_reader,
	.reader_head = reader_head,
	.flush = flush,
	.take_gap = take_gap,
	.view = ordered_view,
};
