// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/*
 * Threads' slots in heaps. A thread keeps a list of its contexts, and names each
 * one's heap by serial number, since another thread may close the heap.
 */
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "internal.h"

struct thread {
	struct heap_ctx ctx;
	u64 serial;
	struct thread *next;
} __aligned(64);

__thread struct recent_ctx recent_ctx __attribute__((tls_model("initial-exec")));
static __thread struct thread *contexts;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct karena_heap *heaps;
static u64 last_serial;
static pthread_key_t exit_key; /* only for its destructor */
static bool hooked, unhooked;
static __thread int cancel_state;

/* The lock's holders call close(), where a cancelled thread would end. */
void heaps_lock(void)
{
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
	pthread_mutex_lock(&lock);
}

void heaps_unlock(void)
{
	pthread_mutex_unlock(&lock);
	pthread_setcancelstate(cancel_state, NULL);
}

static struct karena_heap *heap_by_serial(u64 serial)
{
	struct karena_heap *heap = heaps;

	while (heap && heap->serial != serial)
		heap = heap->next;
	return heap;
}

static void leave(struct karena_heap *heap)
{
	if (heap->slots_fd >= 0)
		close(heap->slots_fd);
	heap->slots_fd = -1;
}

/* Under the lock: forget a context, and give back its slot if the heap is still open. */
static void drop(struct thread **link)
{
	struct thread *thread = *link;
	struct karena_heap *heap = heap_by_serial(thread->serial);

	if (heap && heap->slots_fd >= 0)
		heap_ioctl(heap->slots_fd, KARENA_IOC_THREAD_REMOVE, thread->ctx.index, 0);
	*link = thread->next;
	free(thread);
	recent_ctx.serial = 0;
}

static void drop_closed(void)
{
	for (struct thread **link = &contexts; *link;) {
		if (heap_by_serial((*link)->serial))
			link = &(*link)->next;
		else
			drop(link);
	}
}

static void at_thread_exit(void *unused)
{
	heaps_lock();
	while (contexts)
		drop(&contexts);
	heaps_unlock();
}

/* The slots stay the parent's. */
static void in_child(void)
{
	static struct karena_reader no_reader;
	static struct karena_slot no_slot;

	for (struct karena_heap *heap = heaps; heap; heap = heap->next)
		leave(heap);
	while (contexts) {
		struct thread *thread = contexts;

		if (!thread->ctx.reader.nesting) {
			drop(&contexts);
			continue;
		}
		/* A guard or a walk still points here, and must not end the parent's section. */
		thread->ctx.reader.shared = &no_reader;
		thread->ctx.reader.epoch = NULL;
		thread->ctx.slot = &no_slot;
		contexts = thread->next;
	}
	recent_ctx.serial = 0;
	heaps_unlock();
}

static int hook(void)
{
	int err = pthread_key_create(&exit_key, at_thread_exit);

	if (err)
		return -err;
	err = pthread_atfork(heaps_lock, heaps_unlock, in_child);
	if (err)
		pthread_key_delete(exit_key);
	hooked = !err;
	return -err;
}

/*
 * The shared library is never unloaded, but a plug-in that is linked with the static one
 * can be. The C library then drops the handlers of fork() by itself, but not this one.
 */
static __attribute__((__destructor__)) void unhook(void)
{
	WRITE_ONCE(unhooked, true);
	if (hooked)
		pthread_key_delete(exit_key);
}

int fail_inherited_section(void)
{
	return fail(-ESTALE, "the section was entered before fork(), and protects only the parent");
}

int threads_attach(struct karena_heap *heap)
{
	int err;

	heaps_lock();
	err = hooked ? 0 : hook();
	if (!err) {
		heap->slots_fd = -1;
		heap->serial = ++last_serial;
		heap->next = heaps;
		heaps = heap;
	}
	heaps_unlock();
	return err;
}

void threads_detach(struct karena_heap *heap)
{
	struct karena_heap **link = &heaps;

	heaps_lock();
	while (*link != heap)
		link = &(*link)->next;
	*link = heap->next;
	leave(heap);
	drop_closed();
	heaps_unlock();
}

static struct thread **link_of(const struct karena_heap *heap)
{
	struct thread **link = &contexts;

	while (*link && (*link)->serial != heap->serial)
		link = &(*link)->next;
	return link;
}

static int take_slot(struct karena_heap *heap, struct karena_heap_index *slot)
{
	if (heap->slots_fd < 0)
		heap->slots_fd = heap_ioctl(heap->fd, KARENA_IOC_HEAP_JOIN, 0, 0);
	if (heap->slots_fd < 0)
		return heap->slots_fd;
	return device_ioctl(heap->slots_fd, KARENA_IOC_THREAD_ADD, slot);
}

static int add(struct karena_heap *heap)
{
	struct karena_heap_index slot = { .size = sizeof(slot) };
	struct thread *thread = aligned_alloc(__alignof__(*thread), sizeof(*thread));
	int err = thread ? 0 : -ENOMEM;

	/* While the process exits, calls may still come, and its end frees their slots. */
	if (!err && !READ_ONCE(unhooked))
		err = -pthread_setspecific(exit_key, &exit_key);
	heaps_lock();
	drop_closed();
	if (!err)
		err = take_slot(heap, &slot);
	heaps_unlock();
	if (err) {
		free(thread);
		return err;
	}
	heap_ctx_init(&thread->ctx, &heap->core, slot.index);
	/* An older module would leave this for the slot's next thread, but never looks at it. */
	thread_call_end(&thread->ctx);
	thread->serial = heap->serial;
	thread->next = contexts;
	contexts = thread;
	return 0;
}

struct heap_ctx *thread_find(struct karena_heap *heap)
{
	int err = *link_of(heap) ? 0 : add(heap);

	if (err == -EUSERS)
		return fail_null(
			err,
			"all %u of the heap's slots for threads are taken: create it with a larger max_threads",
			heap->core.geometry.max_threads);
	if (err)
		return fail_null(err, "cannot take a slot in the heap: %m");
	recent_ctx = (struct recent_ctx){ heap->serial, &(*link_of(heap))->ctx };
	return recent_ctx.ctx;
}

int thread_release(struct karena_heap *heap)
{
	struct thread **link = link_of(heap);

	if (!*link)
		return 0;
	if ((*link)->ctx.reader.nesting)
		return fail(-EBUSY, "the thread is inside a section: exit that first");
	heaps_lock();
	drop(link);
	heaps_unlock();
	return 0;
}

int thread_trim(struct karena_heap *heap, struct heap_ctx *ctx, u32 flags)
{
	ctx->next_poll = heap->core.geometry.retire_threshold;
	return heap_ioctl(heap->slots_fd, KARENA_IOC_HEAP_TRIM, ctx->index, flags);
}
