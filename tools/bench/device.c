// SPDX-License-Identifier: GPL-2.0
/*
 * A stand-in for /dev/karena, so that the library that ships can be timed on a host
 * without the module. It takes the library's open(), mmap() and ioctl(), and gives it shared
 * memory of ordinary pages. It does set-up only: no data path comes here.
 */
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/channel/form.h"
#include "core/channel/plan.h"
#include "core/heap/alloc.h"
#include "core/heap/epoch.h"
#include "core/heap/structure.h"
#include "native.h"

/* As many as the module would have on a machine of this size. */
#define LEVELS 4
#define SPARE_GUARDS 32

struct object {
	int fd;
	ino_t inode;
	struct heap heap;
	struct heap_ctx janitor;
	bool threads[256];
	u32 structures;
	struct channel_host host;
	u64 slots;
	u32 publishers, subscribers;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct object objects[256];
static size_t nr_objects, next_heap_bytes;

static ino_t inode_of(int fd)
{
	struct stat status;

	check(!fstat(fd, &status));
	return status.st_ino;
}

static struct object *object_of(int fd)
{
	struct object *object = objects;

	while (object->inode != inode_of(fd))
		check(++object < objects + nr_objects);
	return object;
}

/* Make @fd a file of the object, so that mmap() gives its memory. */
static struct object *join(int fd, struct object *object)
{
	check(dup2(object->fd, fd) == fd);
	return object;
}

static struct object *object_new(int fd, size_t bytes, void **base)
{
	struct object *object = &objects[nr_objects++];

	check(nr_objects <= ARRAY_SIZE(objects));
	object->fd = memfd_create("karena", 0);
	check(!ftruncate(object->fd, bytes));
	object->inode = inode_of(object->fd);
	*base = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, object->fd, 0);
	check(*base != MAP_FAILED);
	return join(fd, object);
}

static void open_heap(int fd, struct karena_heap_geometry *geometry)
{
	struct object *object;
	void *base;

	geometry->bytes = next_heap_bytes;
	geometry->kernel_slots = 1 + LEVELS * cpu_count();
	geometry->guards = SPARE_GUARDS + LEVELS * cpu_count();
	check(!heap_geometry_complete(geometry));
	object = object_new(fd, heap_mapping_size(geometry), &base);
	heap_attach(&object->heap, geometry, base);
	heap_format(&object->heap);
	heap_ctx_init(&object->janitor, &object->heap, 0);
}

static void open_structure(struct object *object, struct karena_structure_info *info)
{
	struct structure structure;

	info->index = object->structures++;
	info->seed = scramble(now_ns());
	structure_attach(&structure, &object->heap, info);
	check(!structure_format(&structure, &object->janitor));
}

static void change_threads(struct object *object, bool add, u32 *slot)
{
	u32 first = object->heap.geometry.kernel_slots;

	if (add) {
		for (*slot = first; object->threads[*slot - first];)
			++*slot;
		heap_announce_slot(&object->heap, *slot);
	} else {
		heap_recover(&object->janitor, *slot);
		epoch_drain(&object->janitor);
		alloc_flush(&object->janitor);
	}
	object->threads[*slot - first] = add;
}

static unsigned int planned_cpus;

void lay_out_channels_for(unsigned int cpus)
{
	planned_cpus = cpus;
}

static void open_channel(int fd, const struct karena_channel_config *config)
{
	const struct channel_form *form = channel_form_of(config);
	struct karena_channel_geometry geometry;
	struct object *object;
	void *base;

	check(!channel_plan(&geometry, config, planned_cpus ?: cpu_count(), getpagesize()));
	object = object_new(fd, geometry.bytes, &base);
	form->attach(&object->host.core, &geometry, base, base + geometry.shared_offset);
	form->format(&object->host, calloc(1, form->host_bytes(&geometry)), &object->slots);
}

static void add_publisher(struct object *object, struct karena_channel_publish *how)
{
	const struct channel_form *form = object->host.core.common.form;

	how->slot = object->publishers++;
	how->id = object->publishers;
	/* One that a forked process had has died since. */
	if (!form->has_lanes)
		form->reap(&object->host, how->slot);
	how->resume_end = form->join(&object->host, how->slot);
}

static void add_subscriber(struct object *object, struct karena_channel_subscribe *how)
{
	const struct channel_form *form = object->host.core.common.form;
	struct channel_watch *watch = calloc(1, form->watch_bytes(&object->host.core));

	how->slot = object->subscribers++;
	check(watch && !form->subscribe(&object->host, how, watch));
	free(watch);
}

void make_lanes_idle(const struct karena_channel *channel)
{
	struct channel_host *host = &object_of(karena_channel__fd(channel))->host;
	const struct lanes *lanes = &host->core.lanes;

	lanes_doze(lanes, &host->lanes.truth);
	lanes_doze(lanes, &host->lanes.truth);
	lanes_make_idle(lanes, &host->lanes.truth);
}

static void serve(int fd, unsigned long cmd, void *arg)
{
	struct karena_channel_subscribe *subscribe = arg;
	struct karena_channel_publish *publish = arg;
	struct karena_heap_index *index = arg;
	struct karena_channel_info *info = arg;

	switch (cmd) {
	case KARENA_IOC_VERSION:
		((struct karena_version *)arg)->abi = KARENA_ABI_VERSION;
		((struct karena_version *)arg)->features = U64_MAX;
		break;
	case KARENA_IOC_HEAP_OPEN:
		open_heap(fd, &((struct karena_heap_open *)arg)->geometry);
		break;
	case KARENA_IOC_STRUCTURE_OPEN:
		open_structure(object_of(fd), arg);
		break;
	case KARENA_IOC_THREAD_ADD:
	case KARENA_IOC_THREAD_REMOVE:
		change_threads(object_of(fd), cmd == KARENA_IOC_THREAD_ADD, &index->index);
		break;
	case KARENA_IOC_CHANNEL_OPEN:
		open_channel(fd, &((struct karena_channel_open *)arg)->config);
		break;
	case KARENA_IOC_CHANNEL_INFO:
		info->version = object_of(fd)->host.core.common.form->version;
		info->geometry = object_of(fd)->host.core.common.geometry;
		break;
	case KARENA_IOC_CHANNEL_PUBLISH:
		add_publisher(join(fd, object_of(publish->channel_fd)), publish);
		break;
	case KARENA_IOC_CHANNEL_SUBSCRIBE:
		add_subscriber(join(fd, object_of(subscribe->channel_fd)), subscribe);
		break;
	default:
		check(cmd == KARENA_IOC_INFO || cmd == KARENA_IOC_QUEUE_CONSUME);
	}
}

int __real_open(const char *path, int flags, mode_t mode);

int __wrap_open(const char *path, int flags, mode_t mode)
{
	return __real_open(strcmp(path, KARENA_DEVICE) ? path : "/dev/null", flags, mode);
}

void *__real_mmap(void *at, size_t bytes, int protection, int flags, int fd, off_t offset);

/* The module maps all pages at once, so its users take no faults. */
void *__wrap_mmap(void *at, size_t bytes, int protection, int flags, int fd, off_t offset)
{
	void *mapped = __real_mmap(at, bytes, protection, flags | MAP_POPULATE, fd, offset);

	/* That alone would leave the first write to each shared page to the kernel. */
	if (mapped != MAP_FAILED && fd >= 0 && (protection & PROT_WRITE))
		madvise(mapped, bytes, MADV_POPULATE_WRITE);
	return mapped;
}

int __wrap_ioctl(int fd, unsigned long cmd, void *arg)
{
	if (cmd == KARENA_IOC_HEAP_JOIN)
		return dup(fd);
	pthread_mutex_lock(&lock);
	serve(fd, cmd, arg);
	pthread_mutex_unlock(&lock);
	return 0;
}

struct karena_heap *heap_new(size_t bytes)
{
	struct karena_heap *heap;

	next_heap_bytes = bytes;
	check((heap = karena_heap__open("bench")));
	return heap;
}

double heap_bytes_in_use(struct karena_heap *heap)
{
	KARENA_OPTS(karena_heap_stats, stats);

	check(!karena_epoch__unregister(heap) && !karena_heap__stats(heap, &stats));
	return stats.in_use;
}
