// SPDX-License-Identifier: GPL-2.0
/* Run a command under the scheduler, and say how long its tasks waited. Run it as root. */
#include <err.h>
#include <karena.h>
#include <sched.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "sched.skel.h"
#include "turn.h"

#define POLICY_EXT 7

static __u64 turns, lost;
static struct turn longest;

static int on_turn(void *ctx, void *data, size_t size)
{
	const struct turn *turn = data;

	turns++;
	if (turn->waited_ns > longest.waited_ns)
		longest = *turn;
	return 0;
}

static void on_loss(void *ctx, const struct karena_message *loss)
{
	lost += loss->lost + loss->failed;
}

static pid_t start(char **command)
{
	pid_t child = fork();

	if (child < 0)
		err(1, "cannot fork");
	if (child)
		return child;
	if (sched_setscheduler(0, POLICY_EXT, &(struct sched_param){}))
		err(1, "cannot ask for SCHED_EXT");
	execvp(command[0], command);
	err(127, "%s", command[0]);
}

int main(int argc, char **argv)
{
	KARENA_OPTS(karena_heap_opts, size, .bytes = 16 << 20);
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE,
		    .config = { .flags = KARENA_CHANNEL_F_LANES });
	KARENA_OPTS(karena_subscriber_opts, how, .sample_cb = on_turn, .lost_cb = on_loss);
	struct karena_subscriber *reader;
	struct karena_channel *channel;
	struct karena_tree128 *waiting;
	struct karena_heap *heap;
	struct sched_bpf *bpf;
	int status = 0;
	pid_t child;

	if (argc < 2)
		errx(2, "give a command to run");
	if (access("/sys/kernel/sched_ext", F_OK))
		errx(1, "this kernel has no sched_ext");
	heap = karena_heap__open_or_create("sched", &size);
	waiting = heap ? karena_tree128__open(heap, "waiting", NULL) : NULL;
	channel = waiting ? karena_channel__open("sched/turns", &opts) : NULL;
	reader = channel ? karena_subscriber__new(channel, &how) : NULL;
	if (!reader)
		errx(1, "%s", karena_last_error());
	bpf = sched_bpf__open_and_load();
	if (!bpf)
		errx(1, "cannot load the scheduler, which needs Linux 6.13 or later");
	bpf->bss->waiting = karena_tree128__handle(waiting);
	bpf->bss->turns = karena_channel__handle(channel);
	if (!bpf_map__attach_struct_ops(bpf->maps.scheduler))
		err(1, "cannot start the scheduler");

	for (child = start(argv + 1); !waitpid(child, &status, WNOHANG);)
		karena_subscriber__poll(reader, 100);
	karena_subscriber__consume(reader);
	fprintf(stderr, "%llu turns after a wait, %llu more not seen; pid %llu waited %llu us\n",
		turns, lost, longest.pid, longest.waited_ns / 1000);
	if (access("/sys/kernel/sched_ext/root/ops", F_OK))
		errx(1, "the kernel has ended the scheduler: see dmesg");
	return WIFEXITED(status) ? WEXITSTATUS(status) : 1;
}
