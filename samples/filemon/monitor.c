// SPDX-License-Identifier: GPL-2.0
/* The privileged half of karena-filemon: the BPF programs, their heap and their channels. */
#include <bpf/bpf.h>
#include <karena/type.h>
#include <linux/membarrier.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "filemon.h"
#include "filemon.skel.h"
#include "tools/common/text.h"

/* Beside the store: the tree of processes, and the CPUs' caches. */
#define OTHER_BYTES (8 << 20)

struct monitor {
	const struct settings *settings;
	struct filemon_bpf *bpf;
	struct karena_channel *channels[CHANNELS];
	struct karena_heap *heap;
	struct karena_intern *paths;
	struct karena_queue *sightings;
	struct karena_consumer *consumer;
	struct karena_tree *processes;
	__u64 refusals; /* the store's, at its last reset */
};

static bool note_pid_and_time(struct monitor *monitor)
{
	__u64 now = clock_ns(CLOCK_REALTIME);

	LIBBPF_OPTS(bpf_test_run_opts, run, .ctx_in = &now, .ctx_size_in = sizeof(now));

	return !bpf_prog_test_run_opts(bpf_program__fd(monitor->bpf->progs.note_pid_and_time),
				       &run);
}

/* The hooks use the heap only by handles, so @arena_bytes can be 0. */
static bool load(struct monitor *monitor, __u64 arena_bytes)
{
	struct filemon_bpf *bpf = filemon_bpf__open();

	monitor->bpf = bpf;
	if (bpf) {
		bpf->rodata->filter = monitor->settings->filter;
		bpf_map__set_max_entries(bpf->maps.karena_arena, arena_bytes / getpagesize() + 1);
		bpf_map__set_autocreate(bpf->maps.karena_arena, arena_bytes);
		bpf_program__set_autoload(bpf->progs.karena_heap_setup, arena_bytes);
		if (!filemon_bpf__load(bpf) && note_pid_and_time(monitor))
			return true;
	}
	complain(
		"cannot load the BPF programs: %m; the kernel needs CONFIG_BPF_LSM and CONFIG_SECURITY_PATH");
	return false;
}

/* The heap's name is also the lock that allows one monitor of that name. */
static bool make_heap_and_load(struct monitor *monitor)
{
	const struct settings *settings = monitor->settings;
	/* The queue may come to hold an item for each path in the store. */
	KARENA_OPTS(karena_heap_opts, opts, .flags = KARENA_F_EXCL,
		    .bytes = 2 * settings->store_bytes + OTHER_BYTES);

	monitor->heap = karena_heap__open_or_create(settings->name, &opts);
	if (monitor->heap)
		return load(monitor, 0);
	/* A module of 0.1 takes a heap's pages only from an object that is loaded. */
	if (errno == EPROTO) {
		if (!load(monitor, opts.bytes))
			return false;
		opts.flags = 0;
		monitor->heap = karena_heap__create(monitor->bpf->obj, settings->name, &opts);
		if (monitor->heap)
			return true;
	}
	if (errno == EEXIST)
		complain(
			"a monitor named \"%s\" is running: read it with --follow, or give this one another --name",
			settings->name);
	else
		complain("%s", karena_last_error());
	return false;
}

static bool make_structures(struct monitor *monitor)
{
	KARENA_OPTS(karena_structure_opts, store, .flags = KARENA_F_CREATE,
		    .max_bytes = monitor->settings->store_bytes);
	struct filemon_bpf__bss *handles = monitor->bpf->bss;

	monitor->paths = karena_intern__open(monitor->heap, "paths", &store);
	monitor->processes = karena_tree__open(monitor->heap, "processes", NULL);
	monitor->sightings = karena_queue__open(monitor->heap, "sightings", NULL);
	if (!monitor->paths || !monitor->processes || !monitor->sightings)
		return false;
	handles->paths = karena_intern__handle(monitor->paths);
	handles->processes = karena_tree__handle(monitor->processes);
	handles->sightings = karena_queue__handle(monitor->sightings);
	monitor->consumer = karena_consumer__open(monitor->sightings);
	return monitor->consumer;
}

/* A follower can keep the name of a monitor that was killed. Our heap says that it is ours now. */
static void unlink_channels(const struct settings *settings)
{
	KARENA_OPTS(karena_channel_opts, opts, .prefix = settings->name);

	for (int i = 0; i < CHANNELS; i++)
		karena_channel__unlink(channel_names[i], &opts);
}

static bool make_channels(struct monitor *monitor)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL,
		    .prefix = monitor->settings->name);
	const struct settings *settings = monitor->settings;
	struct karena_channel **channels = monitor->channels;

	opts.mode = settings->mode | KARENA_MODE_EXACT;
	opts.gid = settings->group;
	if (settings->has_group)
		opts.flags |= KARENA_F_GID;
	opts.config.flags = KARENA_CHANNEL_F_BPF_ONLY;
	opts.config.max_size = sizeof(struct filemon_event) + 2 * FILEMON_PATH_MAX;
	unlink_channels(settings);
	/* OTHER first, or a follower could take this for a monitor that has none. */
	for (int i = CHANNELS - 1; i >= 0; i--) {
		opts.config.capacity = i == FILES ? 32768 : 4096;
		opts.config.budget = opts.config.capacity * 536ULL;
		channels[i] = karena_channel__open(channel_names[i], &opts);
		if (!channels[i])
			return false;
		/* Followers need no type, and a module of 0.1 keeps none. */
		if (karena_channel__set_type(channels[i], monitor->bpf->obj, "filemon_event") &&
		    errno != EOPNOTSUPP)
			return false;
	}
	monitor->bpf->bss->files = karena_channel__handle(channels[FILES]);
	monitor->bpf->bss->execs = karena_channel__handle(channels[EXECS]);
	monitor->bpf->bss->other = karena_channel__handle(channels[OTHER]);
	return true;
}

struct monitor *monitor_open(const struct settings *settings)
{
	static struct monitor monitor;

	monitor.settings = settings;
	if (karena_machine__require(KARENA_NEED_LSM)) {
		complain("%s", karena_last_error());
		return NULL;
	}
	if (!make_heap_and_load(&monitor))
		return NULL;
	if (make_structures(&monitor) && make_channels(&monitor))
		return &monitor;
	complain("%s", karena_last_error());
	return NULL;
}

bool monitor_attach(struct monitor *monitor)
{
	if (!filemon_bpf__attach(monitor->bpf))
		return true;
	complain("cannot attach the BPF programs: %m; \"karena doctor\" may say why");
	return false;
}

int monitor_fd(const struct monitor *monitor)
{
	return karena_consumer__fd(monitor->consumer);
}

static __u64 failures(struct karena_structure *structure)
{
	KARENA_OPTS(karena_stats, stats);

	karena_structure__stats(structure, &stats);
	return stats.dropped.no_memory + stats.dropped.contended + stats.dropped.corrupt;
}

/* The hooks know only the beginning of a pattern. */
static bool sighting_is_wanted(const struct settings *settings, const char *bytes, int len)
{
	const char *path = strndupa(bytes, len);

	return *path != '/' || !settings->has_path_pattern ||
	       filter_path(&settings->filter, path, 0);
}

/* Each sighting is a path's id and a pid. Returns how many it took, or a negative errno. */
static int take_sightings(struct monitor *monitor, struct counts *counts)
{
	struct karena_pair sightings[256];
	int count = karena_consumer__pop_batch(monitor->consumer, sightings, 256);
	struct karena_guard guard;

	if (count < 0)
		return count == -EAGAIN || count == -EBUSY ? 0 : count;
	if (karena_epoch__enter(monitor->heap, &guard))
		return -errno;
	for (int i = 0; i < count; i++) {
		const void *path;
		int len = karena_intern__resolve(monitor->paths, &guard, sightings[i].key, &path);

		/* The sighting was on its way when the store was emptied. */
		counts->sightings_lost += len < 0;
		counts->sightings += len >= 0;
		if (len >= 0 && monitor->settings->sightings &&
		    sighting_is_wanted(monitor->settings, path, len))
			print_sighting(monitor->settings, sightings[i].value, path, len);
	}
	karena_epoch__exit(&guard);
	return count;
}

bool monitor_tend(struct monitor *monitor, struct counts *counts)
{
	struct karena_structure *store = karena_intern__structure(monitor->paths);
	bool full = failures(store) != monitor->refusals;
	int ret;

	note_pid_and_time(monitor);
	/* This ends: the store holds only so many paths. */
	do {
		ret = take_sightings(monitor, counts);
	} while (ret > 0);
	if (!ret && full) {
		ret = karena_intern__reset(monitor->paths);
		monitor->refusals = failures(store);
		counts->store_resets++;
	}
	if (ret)
		complain("cannot use the heap: %s", strerror(-ret));
	return !ret;
}

void monitor_leave_out(struct monitor *monitor, const struct filter_pipeline *pipeline)
{
	monitor->bpf->bss->pipeline = *pipeline;
}

void monitor_detach(struct monitor *monitor)
{
	filemon_bpf__detach(monitor->bpf);
	/* An RCU grace period, after which no hook is still on its way to a channel. */
	syscall(SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0);
}

void monitor_count(const struct monitor *monitor, struct counts *counts)
{
	counts->sightings_lost += failures(karena_queue__structure(monitor->sightings));
	counts->processes = karena_tree__count(monitor->processes);
}

void monitor_close(struct monitor *monitor)
{
	unlink_channels(monitor->settings);
	karena_consumer__close(monitor->consumer);
	karena_heap__close(monitor->heap);
	filemon_bpf__destroy(monitor->bpf);
}
