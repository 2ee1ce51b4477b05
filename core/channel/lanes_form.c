// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* The entries of lanes in the table of form.h. */
#include "form.h"

/* The watch's arrays follow it in memory. */
struct sleepers_watch {
	struct channel_watch common;
	struct lanes_watch lanes;
};

#define lanes_watch_of(watch) (&container_of(watch, struct sleepers_watch, common)->lanes)

static void attach(union any_channel *core, const struct karena_channel_geometry *geometry,
		   void *front, void *shared)
{
	lanes_attach(&core->lanes, geometry, front, shared);
}

static u64 host_bytes(const struct karena_channel_geometry *geometry)
{
	return lanes_asides_bytes(geometry) + KARENA_NR_LANES(geometry) * sizeof(struct lanes_fact);
}

static void format(struct channel_host *host, void *memory, const u64 *publishers)
{
	const struct karena_channel_geometry *geometry = &host->core.common.geometry;

	lanes_format(&host->core.lanes);
	lanes_asides_init(&host->lanes.asides, geometry, memory);
	host->lanes.truth.publishers = publishers;
	host->lanes.truth.facts = (void *)((u8 *)memory + lanes_asides_bytes(geometry));
}

static u32 join_cpu(struct channel_host *host, union any_writer *writer, u32 cpu, u32 depth)
{
	const struct lanes *lanes = &host->core.lanes;
	u32 lane = KARENA_CPU_LANE(&lanes->channel.geometry, cpu, depth);

	lanes_writer_init(&writer->lanes, lanes, lane, 0, 0);
	host->lanes.truth.facts[lane].own_count = &writer->lanes.count;
	return lanes_are_timed(lanes) ? 0 : lanes->max_size;
}

static u64 join(struct channel_host *host, u32 slot)
{
	const struct lanes *lanes = &host->core.lanes;

	return lanes_learn(lanes, &host->lanes.truth, lanes->nr_cpu_lanes + slot);
}

static void reap(struct channel_host *host, u32 slot)
{
	const struct lanes *lanes = &host->core.lanes;

	lanes_reap(lanes, &host->lanes.truth, lanes->nr_cpu_lanes + slot);
}

static bool find_head(struct channel_watch *watch, u64 *head)
{
	*head = lanes_watch_head(lanes_watch_of(watch));
	watch->width = lanes_watch_of(watch)->nr_polled;
	return !lanes_watch_of(watch)->damaged;
}

static int subscribe(struct channel_host *host, struct karena_channel_subscribe *how,
		     struct channel_watch *watch)
{
	const struct lanes *lanes = &host->core.lanes;

	if ((how->flags & KARENA_SUBSCRIBE_F_MERGE) && !lanes_are_timed(lanes))
		return -EOPNOTSUPP;
	if ((how->flags & KARENA_SUBSCRIBE_F_RESUME) && how->seq != lanes->first_seq)
		return -EOPNOTSUPP;
	/* The reader chooses for itself where it begins in each lane. */
	*watch = (struct channel_watch){ .channel = &lanes->channel, .start = lanes->first_seq };
	lanes_watch_init(lanes_watch_of(watch), lanes, lanes_share_of(how),
			 lanes_watch_of(watch) + 1);
	return find_head(watch, &how->seq) ? 0 : -EUCLEAN;
}

static void census(struct channel_host *host, struct karena_channel_stats *stats)
{
	lanes_census(&host->core.lanes, &host->lanes.truth, stats);
}

static void lag(struct channel_host *host, const struct channel_watch *watch,
		struct karena_subscriber_stats *stats)
{
	const struct lanes *lanes = &host->core.lanes;
	struct lanes_share share = lanes_watch_of(watch)->share;
	u64 head = lanes->first_seq + lanes_total(lanes, share);

	if (!seq_before(stats->next_seq, head))
		return;
	stats->lag = head - stats->next_seq;
	/* Only the subscriber knows its place in each lane, so this is the least that it can be. */
	stats->overrun = stats->lag -
			 min_t(u64, stats->lag, lanes_kept(lanes, &host->lanes.truth, share));
}

static void diagnose(struct channel_host *host, struct karena_channel_health *health)
{
	lanes_diagnose(&host->core.lanes, &host->lanes.truth, health);
}

static void repair(struct channel_host *host)
{
	lanes_repair(&host->core.lanes, &host->lanes.truth);
}

static size_t watch_bytes(const union any_channel *core)
{
	return sizeof(struct sleepers_watch) + lanes_watch_bytes(&core->lanes);
}

static u64 ask(struct channel_watch *watch, u64 seq, enum channel_doubt *doubt)
{
	return lanes_watch_ask(lanes_watch_of(watch), seq, doubt);
}

static void init_writer(union any_writer *writer, const union any_channel *core,
			const struct karena_channel_publish *how)
{
	lanes_writer_init(&writer->lanes, &core->lanes, core->lanes.nr_cpu_lanes + how->slot,
			  how->id, how->resume_end);
}

static size_t reader_bytes(const union any_channel *core)
{
	return lanes_reader_bytes(&core->lanes);
}

static void init_reader(struct channel_reader *reader, const union any_channel *core,
			struct karena_subscriber_page *page,
			const struct karena_channel_subscribe *how, channel_clock_fn *clock)
{
	lanes_reader_init(lanes_reader_of(reader), &core->lanes, page, how, clock);
}

/* The cursors in the lanes are private memory, which the child has inherited. */
static u64 resume_seq(const struct channel_reader *reader)
{
	return lanes_reader_of(reader)->watch.lanes->first_seq;
}

static void move_reader(struct channel_reader *reader, struct karena_subscriber_page *page,
			const struct karena_channel_subscribe *how)
{
	channel_reader_join(reader, page, how);
	lanes_reader_of(reader)->merge.clock_offset = how->clock_offset_ns;
}

static u64 reader_head(const struct channel_reader *reader)
{
	const struct lanes_watch *watch = &lanes_reader_of(reader)->watch;

	return watch->lanes->first_seq + lanes_total(watch->lanes, watch->share);
}

const struct channel_form lanes_form = {
	.version = KARENA_LANES_VERSION,
	.publish_flags = KARENA_PUBLISH_F_LANES,
	.subscribe_flags = KARENA_SUBSCRIBE_F_LANES,
	.has_lanes = true,
	.plan = lanes_plan,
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
	.flush = lanes_flush,
	.take_gap = lanes_take_gap,
	/* A message may lie in several blocks, and no reader may hold one back. */
	.view = NULL,
};
