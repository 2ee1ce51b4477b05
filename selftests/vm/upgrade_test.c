// SPDX-License-Identifier: GPL-2.0
/* Versions of a program take turns on one heap; and a version with the wrong arena is told. */
#include <bpf/bpf.h>
#include <fcntl.h>
#include <karena.h>
#include <kselftest_harness.h>
#include <sys/ioctl.h>

#include "lib/heap_rig.h"
#include "upgrade.h"
#include "upgrade1.skel.h"
#include "upgrade2.skel.h"
#include "upgrade3.skel.h"

#define NAME "upgrade"
#define LINK_PATH "/sys/fs/bpf/karena_upgrade_%d"
#define ARENA_PATH "/sys/fs/bpf/karena_upgrade_arena"
#define EVENTS_A_VERSION 100

static const struct karena_heap_opts lasting = { sizeof(lasting), KARENA_F_PERSIST };

struct version {
	struct bpf_object *object;
	struct upgrade_handles *handles;
};

#define VERSION_OF(skeleton)                                      \
	({                                                        \
		__auto_type bpf = (skeleton);                     \
		must(bpf);                                        \
		(struct version){ bpf->obj, &bpf->bss->handles }; \
	})

static struct version version_open(int number)
{
	if (number == 1)
		return VERSION_OF(upgrade1_bpf__open());
	return number == 2 ? VERSION_OF(upgrade2_bpf__open()) : VERSION_OF(upgrade3_bpf__open());
}

static struct bpf_program *program_of(struct version version, const char *name)
{
	return bpf_object__find_program_by_name(version.object, name);
}

static struct upgrade_state *state_of(struct karena_heap *heap)
{
	struct karena_tree *tree = karena_tree__open(heap, "tree", NULL);
	struct upgrade_state *state;
	__u64 address;

	must(tree);
	if (!karena_tree__lookup(tree, UPGRADE_STATE_KEY, &address))
		return karena_heap__pointer(heap, address, sizeof(*state));
	must((state = karena_heap__alloc(heap, sizeof(*state))));
	*state = (struct upgrade_state){};
	must(!karena_tree__insert(tree, UPGRADE_STATE_KEY, karena_heap__address(heap, state)));
	return state;
}

static void unpin(int number)
{
	char path[64];

	snprintf(path, sizeof(path), LINK_PATH, number);
	unlink(path);
}

enum origin {
	BY_OPEN_FOR,
	BY_CREATE,
	BY_COMMAND
};

/* A loader: it pins its version, unpins the one before, and exits. */
static int install(int number, enum origin origin)
{
	pid_t loader = child_fork();
	struct karena_queue *queue;
	struct karena_heap *heap;
	struct version version;
	struct bpf_link *link;
	char path[64];

	if (loader)
		return child_wait(loader);
	version = version_open(number);
	if (number == 1 && origin == BY_CREATE) {
		must(!bpf_object__load(version.object));
		must((heap = karena_heap__create(version.object, NAME, &lasting)));
	} else {
		must((heap = karena_heap__open_for(version.object, NAME, &lasting)));
		must(!bpf_object__load(version.object));
	}
	state_of(heap);
	must((queue = karena_queue__open(heap, "queue", NULL)));
	version.handles->heap = karena_heap__handle(heap);
	version.handles->queue = karena_queue__handle(queue);
	version.handles->tree = karena_tree__handle(karena_tree__open(heap, "tree", NULL));
	must(!program_run(program_of(version, "check_arena"), NULL, 0));

	snprintf(path, sizeof(path), LINK_PATH, number);
	must((link = bpf_program__attach(program_of(version, "on_event"))));
	must(!bpf_link__pin(link, path));
	unpin(number - 1);
	_exit(0);
}

struct traffic {
	__u64 sent;
	bool stop;
};

static pid_t traffic_start(volatile struct traffic *traffic)
{
	pid_t child = child_fork();
	int fd;

	if (child)
		return child;
	must((fd = open("/dev/null", O_RDONLY)) >= 0);
	while (!traffic->stop) {
		ioctl(fd, UPGRADE_EVENT, traffic->sent + 1);
		traffic->sent++;
		usleep(2000);
	}
	_exit(0);
}

static void clean_up(void)
{
	for (int number = 1; number <= 3; number++)
		unpin(number);
	unlink(ARENA_PATH);
	karena_heap__unlink(NAME);
}

FIXTURE(made){};

FIXTURE_VARIANT(made)
{
	enum origin origin;
};

FIXTURE_VARIANT_ADD(made, for_the_first_version){ BY_OPEN_FOR };
FIXTURE_VARIANT_ADD(made, after_its_load){ BY_CREATE };
FIXTURE_VARIANT_ADD(made, by_the_command){ BY_COMMAND };

FIXTURE_SETUP(made)
{
	if (variant->origin == BY_COMMAND)
		ASSERT_EQ(0, system("karena heap create " NAME
				    " --size 4M --queue queue --tree tree"));
}

FIXTURE_TEARDOWN(made)
{
	clean_up();
}

TEST_F(made, three_pinned_versions_lose_nothing)
{
	volatile struct traffic *traffic = memory_shared(sizeof(*traffic));
	__u64 next = 1, by_version[4] = {};
	struct karena_consumer *consumer;
	struct karena_heap *heap;
	struct karena_pair pair;
	pid_t sender = 0;

	/* Between the loaders, no process has the heap or its arena open. */
	for (int number = 1; number <= 3; number++) {
		__u64 until;

		ASSERT_EQ(0, install(number, variant->origin));
		sender = sender ?: traffic_start(traffic);
		until = traffic->sent + EVENTS_A_VERSION;
		ASSERT_TRUE(eventually(traffic->sent > until));
	}
	traffic->stop = true;
	ASSERT_EQ(0, child_wait(sender));

	ASSERT_NE(NULL, heap = karena_heap__open(NAME));
	ASSERT_EQ(4 << 20, karena_heap__geometry(heap)->bytes);
	ASSERT_NE(NULL, consumer = karena_consumer__open(karena_queue__open(heap, "queue", NULL)));
	while (!karena_consumer__pop(consumer, &pair)) {
		ASSERT_EQ(next, pair.key);
		by_version[pair.value % 4]++;
		next++;
	}
	ASSERT_EQ(traffic->sent, next - 1);
	ASSERT_EQ(traffic->sent, state_of(heap)->latest);
	for (int number = 1; number <= 3; number++) {
		ASSERT_GT(by_version[number], 0);
		ASSERT_EQ(by_version[number], state_of(heap)->by_version[number]);
	}
	ASSERT_EQ(0, system("karena heap verify " NAME " >/dev/null"));
}

FIXTURE(wrong)
{
	struct karena_heap *heap;
};

FIXTURE_SETUP(wrong)
{
	KARENA_OPTS(karena_heap_opts, opts, .bytes = 1 << 20);

	libbpf_set_print(NULL);
	ASSERT_NE(NULL, self->heap = karena_heap__open_or_create(NAME, &opts));
}

FIXTURE_TEARDOWN(wrong)
{
	clean_up();
}

TEST_F(wrong, a_version_that_asks_for_another_size_gets_the_heap_as_it_is)
{
	KARENA_OPTS(karena_heap_opts, larger, .bytes = 2 << 20);
	struct version version = version_open(2);
	struct karena_heap *heap = karena_heap__open_for(version.object, NAME, &larger);

	ASSERT_NE(NULL, heap);
	ASSERT_EQ(heap_stats_of(self->heap).capacity, heap_stats_of(heap).capacity);
	ASSERT_EQ(0, bpf_object__load(version.object));
	ASSERT_FAILS(EINVAL, "bytes", karena_heap__open_or_create(NAME, &larger));
}

TEST_F(wrong, an_object_that_was_given_no_arena_does_not_load)
{
	ASSERT_EQ(-EINVAL, bpf_object__load(version_open(2).object));
}

TEST_F(wrong, an_object_that_is_loaded_with_its_own_arena_is_refused)
{
	struct version version = version_open(1);

	ASSERT_EQ(0, bpf_object__load(version.object));
	ASSERT_EQ(-EXDEV, karena_heap__share_arena(self->heap, version.object));
	ASSERT_FAILS(EXDEV, "another arena", karena_heap__open_for(version.object, NAME, NULL));
	ASSERT_FAILS(EXDEV, "another arena",
		     karena_heap__open_for(version.object, "new", &lasting));
	ASSERT_EQ(NULL, karena_heap__open("new"));
	version.handles->heap = karena_heap__handle(self->heap);
	ASSERT_EQ(-EXDEV, program_run(program_of(version, "check_arena"), NULL, 0));
}

TEST_F(wrong, an_object_takes_the_arena_of_only_one_heap)
{
	KARENA_OPTS(karena_heap_opts, opts, .bytes = 1 << 20);
	struct karena_heap *other = karena_heap__open_or_create("other", &opts);
	struct bpf_object *object = version_open(2).object;

	ASSERT_NE(NULL, other);
	ASSERT_EQ(0, karena_heap__share_arena(self->heap, object));
	ASSERT_EQ(-EXDEV, karena_heap__share_arena(other, object));
	ASSERT_EQ(0, bpf_object__load(object));
	ASSERT_EQ(0, karena_heap__share_arena(self->heap, object));
}

TEST_F(wrong, a_pinned_arena_that_would_replace_the_heaps_is_refused)
{
	struct bpf_object *earlier = version_open(1).object, *later = version_open(1).object;

	ASSERT_EQ(0, bpf_map__set_pin_path(bpf_object__find_map_by_name(earlier, "karena_arena"),
					   ARENA_PATH));
	ASSERT_EQ(0, bpf_map__set_pin_path(bpf_object__find_map_by_name(later, "karena_arena"),
					   ARENA_PATH));
	ASSERT_EQ(0, bpf_object__load(earlier));
	ASSERT_FAILS(EXDEV, "pin no other", karena_heap__open_for(later, NAME, NULL));
}

static int verify_status(void)
{
	return WEXITSTATUS(system("karena heap verify " NAME " >/dev/null 2>&1"));
}

/* Loaders that know no karena_heap__open_for() load first and open afterwards. */
TEST_F(wrong, opening_after_the_load_is_reported_while_the_stray_arena_lasts)
{
	struct bpf_object *object = version_open(1).object;

	ASSERT_EQ(0, bpf_object__load(object));
	ASSERT_EQ(0, verify_status());
	ASSERT_NE(NULL, karena_heap__open(NAME));
	ASSERT_EQ(3, verify_status());
	ASSERT_EQ(0, system("karena heap verify " NAME " 2>&1 | grep -q karena_heap__open_for"));
	bpf_object__close(object);
	ASSERT_TRUE(eventually(!verify_status()));
}

TEST_F(wrong, an_arena_that_no_program_uses_or_that_gets_a_heap_is_no_stray)
{
	struct version idle = version_open(1), second = version_open(1);

	bpf_program__set_autoload(program_of(idle, "on_event"), false);
	bpf_program__set_autoload(program_of(idle, "check_arena"), false);
	ASSERT_EQ(0, bpf_object__load(idle.object));
	ASSERT_NE(NULL, karena_heap__open(NAME));
	ASSERT_EQ(0, verify_status());

	ASSERT_EQ(0, bpf_object__load(second.object));
	ASSERT_NE(NULL, karena_heap__open(NAME));
	ASSERT_NE(NULL, karena_heap__create(second.object, "second", NULL));
	ASSERT_NE(NULL, karena_heap__open(NAME));
	ASSERT_EQ(0, verify_status());
}

TEST_HARNESS_MAIN
