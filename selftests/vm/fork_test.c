// SPDX-License-Identifier: GPL-2.0
/* What a forked child inherits from the library, and what is left when that is unloaded. */
#include <dlfcn.h>
#include <kselftest_harness.h>

#include "lib/heap_rig.h"

static void tell(int fd)
{
	must(write(fd, "", 1) == 1);
}

static void hear(int fd)
{
	char byte;

	must(read(fd, &byte, 1) == 1);
}

TEST(parent_and_child_can_pop_in_turn)
{
	struct karena_consumer *consumer;
	struct karena_pair pair;
	struct heap_rig rig;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	consumer = karena_consumer__open(rig.queue);
	CALL(&rig, BY_BPF, DRV_PUSH, .count = 4, .step = 1);
	for (__u64 key = 0; key < 4; key += 2) {
		pid_t child;

		ASSERT_EQ(0, karena_consumer__pop(consumer, &pair));
		ASSERT_EQ(key, pair.key);
		child = child_fork();
		if (!child)
			_exit(karena_consumer__pop(consumer, &pair) || pair.key != key + 1);
		ASSERT_EQ(0, child_wait(child));
	}
}

static void stop_here(int signal)
{
	raise(SIGSTOP);
}

TEST(one_that_is_in_a_pop_keeps_others_out_until_it_dies)
{
	void *forbidden = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	struct karena_consumer *consumer;
	struct karena_pair pair;
	struct heap_rig rig;
	pid_t child;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	consumer = karena_consumer__open(rig.queue);
	CALL(&rig, BY_BPF, DRV_PUSH, .count = 2, .step = 1);
	child = child_fork();
	if (!child) {
		signal(SIGSEGV, stop_here);
		_exit(karena_consumer__pop(consumer, forbidden));
	}
	child_wait_stopped(child);
	ASSERT_EQ(-EBUSY, karena_consumer__pop(consumer, &pair));
	ASSERT_NE(NULL, strstr(karena_last_error(), "fork()"));
	ASSERT_EQ(-EBUSY, karena_consumer__pop_batch(consumer, &pair, 1));
	ASSERT_EQ(-EBUSY, karena_consumer__pop_bytes(consumer, &pair, sizeof(pair)));
	ASSERT_EQ(-EBUSY, karena_consumer__peek(consumer, &pair, sizeof(pair)));
	child_kill(child);
	for (__u64 key = 0; key < 2; key++) {
		ASSERT_EQ(0, karena_consumer__pop(consumer, &pair));
		ASSERT_EQ(key, pair.key);
	}
}

TEST(a_section_protects_only_the_process_that_entered_it)
{
	struct karena_guard guard, own;
	struct heap_rig rig;
	const void *bytes;
	pid_t child;
	void *block;
	__u64 id;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	ASSERT_EQ(1, karena_intern__intern(rig.store, "a", 1, &id));
	block = karena_heap__alloc(rig.heap, 64);
	ASSERT_EQ(0, karena_epoch__enter(rig.heap, &guard));
	child = child_fork();
	if (!child) {
		must(karena_epoch__protect(&guard) == -ESTALE);
		must(karena_intern__resolve(rig.store, &guard, id, &bytes) == -ESTALE);
		must(!karena_epoch__enter(rig.heap, &own) && !karena_epoch__protect(&own));
		must(karena_epoch__protect(&guard) == -ESTALE);
		karena_epoch__exit(&own);
		karena_epoch__exit(&guard);
		_exit(0);
	}
	ASSERT_EQ(0, child_wait(child));
	ASSERT_EQ(0, karena_epoch__retire(rig.heap, block));
	ASSERT_EQ(0, karena_epoch__poll(rig.heap));
	karena_epoch__exit(&guard);
	ASSERT_EQ(1, karena_epoch__poll(rig.heap));
}

static int fork_once(void *child, __u64 id, const void *bytes, size_t len)
{
	if (*(pid_t *)child < 0)
		*(pid_t *)child = child_fork();
	return 0;
}

TEST(a_walk_ends_in_a_child_that_its_visitor_forked)
{
	struct heap_rig rig;
	pid_t child = -1;
	int ret;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	CALL(&rig, BY_BPF, DRV_INTERN_KEY, .count = 100, .step = 1);
	ret = karena_intern__each(rig.store, fork_once, &child);
	if (!child)
		_exit(-ret);
	ASSERT_EQ(0, ret);
	ASSERT_EQ(ESTALE, child_wait(child));
}

#define MESSAGES 200

/* Publish as @who, and receive all that both sides publish, each in its order. */
static void publish_and_receive(struct karena_publisher *publisher,
				struct karena_subscriber *subscriber, __u32 who)
{
	struct karena_message message;
	__u32 next[2] = {}, words[2];

	for (__u32 n = 0; n < MESSAGES; n++)
		must(!karena_publisher__publish(publisher, (__u32[]){ who, n }, sizeof(words)));
	while (next[0] + next[1] < 2 * MESSAGES) {
		must(!karena_subscriber__receive(subscriber, words, sizeof(words), &message,
						 60000));
		must(!message.lost && words[0] < 2 && words[1] == next[words[0]]++);
	}
}

TEST(parent_and_child_both_use_a_publisher_and_a_subscriber)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL);
	KARENA_OPTS(karena_subscriber_opts, viewer, .views = 1);
	struct karena_channel *channel = karena_channel__open("forked", &opts);
	struct karena_subscriber *subscriber = karena_subscriber__new(channel, &viewer);
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	struct karena_message view;
	int refused[2];
	pid_t child;

	ASSERT_EQ(0, karena_publisher__publish(publisher, "seen", 4));
	ASSERT_EQ(0, karena_subscriber__view(subscriber, &view, 0));
	ASSERT_NE(NULL, karena_publisher__reserve(publisher, 8));
	must(!pipe(refused));
	child = child_fork();
	if (!child) {
		must(karena_publisher__commit(publisher, 8) == -EINVAL);
		must(karena_subscriber__release(subscriber, &view) == -EINVAL);
		tell(refused[1]);
		publish_and_receive(publisher, subscriber, 1);
		karena_publisher__free(publisher);
		karena_subscriber__free(subscriber);
		_exit(0);
	}
	close(refused[1]);
	hear(refused[0]);
	karena_publisher__discard(publisher);
	publish_and_receive(publisher, subscriber, 0);
	ASSERT_EQ(0, child_wait(child));
	ASSERT_EQ(0, memcmp(view.data, "seen", 4));
	ASSERT_EQ(0, karena_subscriber__release(subscriber, &view));
}

struct plugin {
	const char *path;
	const char *heap;
};

static void load_use_and_unload(void *arg, unsigned int index)
{
	const struct plugin *plugin = arg;
	void *library = dlopen(plugin->path, RTLD_NOW | RTLD_LOCAL);
	struct karena_heap *heap;

	must(library);
#define IN_LIBRARY(name) ((__typeof__(name) *)dlsym(library, #name))
	must((heap = IN_LIBRARY(karena_heap__open)(plugin->heap)));
	must(!IN_LIBRARY(karena_epoch__register)(heap));
	IN_LIBRARY(karena_heap__close)(heap);
	must(!dlclose(library));
}

TEST(a_thread_ends_and_a_process_forks_after_the_library_is_unloaded)
{
	struct plugin plugin = { "./plugin.so" };
	struct heap_rig rig;
	pid_t child;

	heap_rig_open(&rig, 1 << 20, false, NULL);
	plugin.heap = rig.name;
	for (int i = 0; i < 3; i++) {
		in_threads(1, load_use_and_unload, &plugin);
		ASSERT_EQ(NULL, dlopen(plugin.path, RTLD_NOW | RTLD_NOLOAD));
	}
	child = child_fork();
	if (!child)
		_exit(0);
	ASSERT_EQ(0, child_wait(child));
}

TEST_HARNESS_MAIN
