// SPDX-License-Identifier: GPL-2.0
/*
 * Sets the scene for the scripts, where the commands cannot:
 *
 *	stage schema CHANNEL NAME VERSION	claim a schema
 *	stage scribble CHANNEL			write junk over the ring
 *	stage heap				make a lasting heap, and print its name
 *	stage spoil HEAP			write junk over its chunks
 *	stage stall HEAP			be a stalled reader, until killed
 *	stage require				print what a loader would lack
 *	stage opens PATH COUNT			open a file again and again
 *	stage other-abi COMMAND...		run it as if the module had another ABI
 */
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "lib/heap_rig.h"

static void claim_schema(char **args)
{
	struct karena_schema schema = { .identity = { 0xab }, .version = atoi(args[2]) };

	strncpy(schema.name, args[1], sizeof(schema.name) - 1);
	must(!karena_channel__claim_schema(karena_channel__open(args[0], NULL), &schema));
}

static void scribble(char **args)
{
	KARENA_OPTS(karena_channel_info, info);
	struct karena_channel *channel = karena_channel__open(args[0], NULL);
	int fd = karena_publisher__fd(karena_publisher__new(channel, NULL));
	const struct karena_channel_geometry *g = &info.geometry;
	void *shared;

	must(!karena_channel__info(channel, NULL, &info));
	shared = mmap(NULL, g->bytes - g->shared_offset, PROT_WRITE, MAP_SHARED, fd,
		      g->shared_offset);
	must(shared != MAP_FAILED);
	memset(shared + g->ring_offset - g->shared_offset, 0x5a, 64);
}

static void make_heap(char **args)
{
	KARENA_OPTS(karena_heap_opts, opts, .flags = KARENA_F_PERSIST);
	struct heap_rig rig;
	__u64 id;

	heap_rig_open(&rig, 1 << 20, false, &opts);
	CALL(&rig, BY_BPF, DRV_INSERT, .key = -512ULL, .value = 7, .count = 512, .step = 1);
	must(!karena_queue__push(rig.queue, 1, 2) &&
	     !karena_queue__push_bytes(rig.queue, "a\0b", 3));
	must(karena_intern__intern(rig.store, "\033[2J\xff", 5, &id) == 1);
	puts(rig.name);
}

static void spoil(char **args)
{
	struct karena_heap *heap = karena_heap__open(args[0]);
	const struct karena_heap_geometry *g = karena_heap__geometry(heap);

	memset(karena_heap__pointer(heap, g->arena_address, g->bytes), 0x5a, g->bytes);
}

static void stall(char **args)
{
	struct karena_heap *heap = karena_heap__open(args[0]);
	struct karena_guard guard;

	must(!karena_epoch__enter(heap, &guard));
	must(!karena_epoch__retire(heap, karena_heap__alloc(heap, 1)));
	for (int i = 0; i < 200; i++)
		karena_epoch__poll(heap);
	pause();
}

static void require(char **args)
{
	if (karena_machine__require(KARENA_NEED_LSM)) {
		puts(karena_last_error());
		exit(1);
	}
}

static void opens(char **args)
{
	for (int count = atoi(args[1]); count; count--)
		must(!close(open(args[0], O_RDONLY)));
}

/* The ioctl for the version then succeeds without an answer, which reads as version 0. */
static void other_abi(char **args)
{
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_ioctl, 0, 3),
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[1])),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, KARENA_IOC_VERSION, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};
	struct sock_fprog filter = { sizeof(code) / sizeof(code[0]), code };

	must(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) && !execvp(args[0], args));
}

int main(int argc, char **argv)
{
	static const struct scene {
		const char *name;
		void (*set)(char **args);
	} scenes[] = {
		{ "schema", claim_schema }, { "scribble", scribble },	{ "heap", make_heap },
		{ "spoil", spoil },	    { "stall", stall },		{ "require", require },
		{ "opens", opens },	    { "other-abi", other_abi }, {},
	};
	const struct scene *scene = scenes;

	while (scene->name && strcmp(scene->name, argv[1]))
		scene++;
	must(scene->name);
	scene->set(argv + 2);
	return 0;
}
