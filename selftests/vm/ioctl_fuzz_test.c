// SPDX-License-Identifier: GPL-2.0
/*
 * Seeded random ioctls, mappings, polls and closes of the device, from threads that
 * share their files. Arguments begin as sound ones and are then damaged, so that
 * they get past the first checks. The kernel's log is the main judge.
 */
#include <fcntl.h>
#include <kselftest_harness.h>
#include <poll.h>
#include <sys/ioctl.h>

#include "lib/heap_rig.h"
#include "lib/run_rig.h"
#include "seeds.h"

#define FILES 12
/* Far from any that the library or the harness has, so that junk stays among our own. */
#define FIRST_FD 500
/* With junk in either half, this is no address that the process has. */
#define BUFFER 0x1010000000ULL
#define BUFFER_SIZE (128 << 10)
#define MAX_ROUNDS 20

struct fuzz {
	__u64 seed;
	int successes[256]; /* by the ioctl's number */
};

union argument {
	__u32 words[256];
	struct karena_heap_open heap;
	struct karena_heap_index index;
	struct karena_structure_info structure;
	struct karena_channel_open channel;
	struct karena_channel_subscribe subscribe;
	struct karena_unlink unlink;
	struct karena_channel_type type;
	struct karena_run run;
	struct karena_queue_fetch fetch;
};

/* The Makefile takes these from the headers. */
static const struct command {
	const char *name;
	unsigned int number;
} commands[] = {
#include "ioctl_commands.h"
};

static struct heap_rig rig;

static int any_file(__u64 *seed)
{
	return FIRST_FD + next_random(seed) % FILES;
}

static void make_sound_run(struct karena_run *run, __u64 *seed)
{
	struct karena_structure *structures[] = { karena_queue__structure(rig.queue),
						  karena_tree__structure(rig.tree),
						  karena_intern__structure(rig.store) };
	const struct karena_structure_info *info;

	run->op = next_random(seed) % (KARENA_OP_INTERN_READ + 1);
	info = karena_structure__info(
		structures[(run->op > KARENA_OP_QUEUE_PUSH) + (run->op >= KARENA_OP_INTERN)]);
	run->handle = info->handle;
	run->index = info->index;
	run->key.low = next_random(seed) % 64;
	run->last.low = next_random(seed);
	run->buffer = BUFFER;
	run->buffer_size = next_random(seed) % 256;
}

static void make_sound(union argument *arg, unsigned int cmd, __u64 *seed)
{
	char name[] = { 'f', 'z', 'a' + next_random(seed) % 3, '\0' };

	switch (cmd) {
	case KARENA_IOC_HEAP_OPEN:
		strcpy(arg->heap.attr.name, rig.name);
		break;
	case KARENA_IOC_QUEUE_CONSUME:
		arg->index.heap_fd = any_file(seed);
		break;
	case KARENA_IOC_INTERN_RESET:
		arg->index.index = next_random(seed) % 4;
		break;
	case KARENA_IOC_STRUCTURE_REMOVE:
		/* Seldom one that exists, since each waits for a grace period. */
		arg->index.index = 3 + next_random(seed) % 64;
		break;
	case KARENA_IOC_THREAD_REMOVE:
	case KARENA_IOC_HEAP_TRIM:
		arg->index.index = karena_heap__geometry(rig.heap)->kernel_slots +
				   next_random(seed) % 4;
		break;
	case KARENA_IOC_STRUCTURE_OPEN:
		arg->structure.kind = KARENA_KIND_QUEUE + next_random(seed) % 3;
		arg->structure.flags = KARENA_F_CREATE;
		arg->structure.abilities = next_random(seed) % 64 ? KARENA_CAN_LET_GO : 0;
		strcpy(arg->structure.name, name);
		break;
	case KARENA_IOC_CHANNEL_OPEN:
		arg->channel.attr.flags = KARENA_F_CREATE;
		arg->channel.attr.mode = 0666;
		arg->channel.config = (struct karena_channel_config){ 8, 100, 4096,
								      .max_publishers = 2,
								      .max_subscribers = 2 };
		if (next_random(seed) % 2) {
			arg->channel.config.flags = KARENA_CHANNEL_F_LANES | KARENA_CHANNEL_F_TIME;
			arg->channel.config.bytes = 64 << 10;
		}
		strcpy(arg->channel.attr.name, name);
		break;
	case KARENA_IOC_CHANNEL_PUBLISH:
		arg->subscribe.channel_fd = any_file(seed);
		arg->subscribe.flags = KARENA_PUBLISH_F_LANES;
		break;
	case KARENA_IOC_CHANNEL_SUBSCRIBE:
		arg->subscribe.channel_fd = any_file(seed);
		arg->subscribe.flags = KARENA_SUBSCRIBE_F_LANES;
		if (next_random(seed) % 2)
			arg->subscribe.flags |= KARENA_SUBSCRIBE_F_UNLINKED;
		if (next_random(seed) % 4 == 0) {
			arg->subscribe.flags |= KARENA_SUBSCRIBE_F_MERGE;
			arg->subscribe.merge_delay_us = 100;
		}
		break;
	case KARENA_IOC_STRUCTURE_RUN:
		make_sound_run(&arg->run, seed);
		break;
	case KARENA_IOC_QUEUE_FETCH:
		arg->fetch.buffer = BUFFER;
		arg->fetch.buffer_size = next_random(seed) % 1024;
		arg->fetch.taken = next_random(seed) % 8;
		break;
	case KARENA_IOC_CHANNEL_GET_TYPE:
	case KARENA_IOC_CHANNEL_SET_TYPE:
		arg->type.btf = BUFFER;
		arg->type.btf_size = next_random(seed) % BUFFER_SIZE;
		break;
	case KARENA_IOC_UNLINK:
		arg->unlink.kind = KARENA_KIND_CHANNEL;
		strcpy(arg->unlink.name, name);
	}
}

static void random_ioctl(struct fuzz *fuzz, __u64 *seed)
{
	static const __u32 junk[] = { 0, 1, 2, 3, 8, 64, 255, 4096, 0x80000000, -1 };
	unsigned int cmd = commands[next_random(seed) % ARRAY_SIZE(commands)].number;
	union argument arg = { { sizeof(arg) } };
	int ret;

	make_sound(&arg, cmd, seed);
	while (next_random(seed) % 3 == 0)
		arg.words[next_random(seed) % (next_random(seed) % 2 ? 12 : 64)] =
			junk[next_random(seed) % ARRAY_SIZE(junk)];
	/* Not for ever. */
	if (cmd == KARENA_IOC_CHANNEL_WAIT)
		arg.words[3] = 0;
	ret = ioctl(any_file(seed), cmd, next_random(seed) % 64 ? &arg : NULL);
	if (ret >= 0 && cmd == KARENA_IOC_HEAP_JOIN)
		must(dup2(ret, any_file(seed)) >= 0 && !close(ret));
	if (ret > 0 && cmd == KARENA_IOC_HEAP_ARENA)
		close(ret);
	if (ret >= 0)
		__atomic_fetch_add(&fuzz->successes[_IOC_NR(cmd)], 1, __ATOMIC_RELAXED);
}

static void random_mapping(__u64 *seed)
{
	size_t size = getpagesize() << next_random(seed) % 6;
	__u32 *words = mmap(NULL, size, PROT_READ, next_random(seed) % 8 ? MAP_SHARED : MAP_PRIVATE,
			    any_file(seed), next_random(seed) % 6 * getpagesize());

	if (words == MAP_FAILED)
		return;
	if (!mprotect(words, size, PROT_READ | PROT_WRITE))
		words[next_random(seed) % (size / 4)] = next_random(seed);
	must(mremap(words, size, 2 * size, MREMAP_MAYMOVE) == MAP_FAILED);
	munmap(words, size);
}

static void replace_file(int fd)
{
	int fresh = open(KARENA_DEVICE, O_RDWR);

	must(dup2(fresh, fd) == fd && !close(fresh));
}

static void fuzz_files(void *arg, unsigned int index)
{
	struct fuzz *fuzz = arg;
	__u64 seed = fuzz->seed * 8 + index;

	for (int n = 0; n < scaled(12000); n++) {
		unsigned int choice = next_random(&seed) % 128;

		if (choice == 0)
			replace_file(any_file(&seed));
		else if (choice < 8)
			random_mapping(&seed);
		else if (choice < 12)
			poll(&(struct pollfd){ any_file(&seed), POLLIN }, 1, 0);
		else
			random_ioctl(fuzz, &seed);
	}
}

static const char *one_that_never_succeeded(const struct fuzz *fuzz)
{
	for (int i = 0; i < ARRAY_SIZE(commands); i++)
		if (!fuzz->successes[_IOC_NR(commands[i].number)])
			return commands[i].name;
	return NULL;
}

static void fuzz_as(struct __test_metadata *_metadata, uid_t uid)
{
	KARENA_OPTS(karena_heap_opts, opts, .mode = 0666, .max_threads = 4, .stall_threshold = 1);
	KARENA_OPTS(karena_object_info, info);
	struct fuzz fuzz = { chosen_seed() + uid };
	struct karena_guard stalled;
	const char *missing;
	int rounds = 0;

	heap_rig_open(&rig, 1 << 20, false, &opts);
	ASSERT_NE(MAP_FAILED, mmap((void *)BUFFER, BUFFER_SIZE, PROT_READ | PROT_WRITE,
				   MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0));
	ASSERT_EQ(0, karena_epoch__enter(rig.heap, &stalled));
	become_user(uid);
	do {
		for (int i = 0; i < FILES; i++)
			replace_file(FIRST_FD + i);
		in_threads(4, fuzz_files, &fuzz);
		fuzz.seed += 1000003;
		missing = one_that_never_succeeded(&fuzz);
	} while (missing && ++rounds < MAX_ROUNDS);
	ASSERT_EQ(NULL, missing) TH_LOG("%s never succeeded", missing);
	TH_LOG("%d more rounds", rounds);
	for (int i = 0; i < FILES; i++)
		close(FIRST_FD + i);
	/* Junk may have made some of them persistent. */
	while (!karena_object__next(&info))
		if (info.kind == KARENA_KIND_CHANNEL && info.pid == getpid())
			ASSERT_EQ(0, karena_channel__unlink(info.name, NULL));
}

TEST(random_calls_by_root_harm_nothing)
{
	fuzz_as(_metadata, 0);
}

TEST(random_calls_by_an_unprivileged_user_harm_nothing)
{
	fuzz_as(_metadata, NOBODY);
}

TEST_HARNESS_MAIN
