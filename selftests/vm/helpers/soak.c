// SPDX-License-Identifier: GPL-2.0
/*
 * soak SECONDS: files are created without pause, through the LSM hook into all
 * structures, while readers check what they see and are killed at random.
 * Each reader has user, pid and time namespaces of its own. Meanwhile CPUs go
 * off and on, and the page cache takes all free memory.
 */
#include <fcntl.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/sysinfo.h>

#include "lib/contexts_rig.h"

#define READERS 3

static void read_until_killed(struct contexts_rig *rig, int channel)
{
	KARENA_OPTS(karena_subscriber_opts, how, .views = 1);
	struct karena_subscriber *subscriber;
	static __u64 next[KARENA_LANES_MAX];
	struct karena_pair pairs[64];
	struct karena_message view;

	if (channel == CHANNELS - 1) {
		how.flags = KARENA_SUBSCRIBE_F_MERGE;
		how.merge_delay_us = 5000;
	}
	must((subscriber = karena_subscriber__new(rig->channels[channel], &how)));
	for (;;) {
		int count = karena_tree__range(rig->tree, 0, -1ULL, pairs, 64);

		for (int i = 0; i < count; i++)
			must(pairs[i].value == ~pairs[i].key &&
			     (!i || pairs[i].key > pairs[i - 1].key));
		if (karena_subscriber__view(subscriber, &view, 100))
			continue;
		must(!next[view.lane] || view.seq == next[view.lane] + view.lost);
		next[view.lane] = view.seq + 1;
		must(!karena_structure__verify(karena_heap__structure(rig->heap, view.seq % 3)));
		memcpy(pairs, view.data, sizeof(*pairs));
		must(pairs->value == ~pairs->key && !karena_subscriber__release(subscriber, &view));
	}
}

/* Only a child gets new pid and time namespaces. Its parent ends, and leaves it to us. */
static pid_t start_reader(struct contexts_rig *rig)
{
	static unsigned int turn;
	static pid_t *reader;
	pid_t parent;

	reader = reader ?: memory_shared(sizeof(*reader));
	turn++;
	parent = child_fork();
	if (!parent) {
		pid_t child;

		must(!unshare(CLONE_NEWUSER | CLONE_NEWPID | CLONE_NEWTIME));
		must(dprintf(open("/proc/self/timens_offsets", O_WRONLY), "monotonic 999 0\n") > 0);
		child = fork();
		if (!child)
			read_until_killed(rig, turn % CHANNELS);
		*reader = child;
		_exit(child < 0);
	}
	must(!child_wait(parent));
	return *reader;
}

static void toggle_a_cpu(void)
{
	static unsigned int turn;
	char path[64];
	int fd;

	sleep(1);
	if (get_nprocs_conf() < 2)
		return;
	snprintf(path, sizeof(path), "/sys/devices/system/cpu/cpu%d/online",
		 1 + turn++ % (get_nprocs_conf() - 1));
	fd = open(path, O_WRONLY);
	must(write(fd, "0", 1) == 1);
	usleep(200000);
	must(write(fd, "1", 1) == 1 && !close(fd));
}

/* A hole as large as memory, in the one place that is writable and no tmpfs. */
static void fill_the_page_cache(void)
{
	static char buffer[1 << 20];
	static int fd;
	struct sysinfo system;

	if (!fd) {
		fd = open("build/soak-hole", O_RDWR | O_CREAT, 0600);
		must(!unlink("build/soak-hole") && !sysinfo(&system));
		must(!ftruncate(fd, system.totalram * system.mem_unit));
	}
	if (read(fd, buffer, sizeof(buffer)) > 0)
		return;
	must(!lseek(fd, 0, SEEK_SET));
	sleep(30);
}

static void (*const chores[])(void) = { touch_a_file, touch_a_file, toggle_a_cpu,
					fill_the_page_cache };
#define CHORES (int)(sizeof(chores) / sizeof(*chores))

static pid_t repeat(void (*chore)(void))
{
	pid_t child = child_fork();

	while (!child)
		chore();
	return child;
}

/* In KiB; what the kernel cannot give back. */
static long kernel_memory(void)
{
	FILE *info = fopen("/proc/meminfo", "r");
	char line[128];
	long sum = 0;

	while (fgets(line, sizeof(line), info))
		if (strstr(line, "SUnreclaim:") || strstr(line, "VmallocUsed:") ||
		    strstr(line, "Percpu:"))
			sum += atol(strchr(line, ':') + 1);
	fclose(info);
	return sum;
}

int main(int argc, char **argv)
{
	double seconds = argc > 1 ? atof(argv[1]) : 60, began = seconds_now();
	/* The least in each fifth of the run, since the queue comes and goes. */
	long heap[5], kernel[5], kills = 0;
	pid_t children[CHORES + READERS];
	struct contexts_rig rig;
	__u64 seed = 1;

	must(!prctl(PR_SET_CHILD_SUBREAPER, 1));
	contexts_rig_open(&rig, false, -1ULL);
	must(bpf_program__attach(rig.bpf->progs.on_create));
	for (int i = 0; i < CHORES + READERS; i++)
		children[i] = i < CHORES ? repeat(chores[i]) : start_reader(&rig);

	for (int part = 0; part < 5; part++) {
		heap[part] = __LONG_MAX__;
		kernel[part] = __LONG_MAX__;
		do {
			int victim = CHORES + next_random(&seed) % READERS;
			long now;

			usleep(next_random(&seed) % 100000);
			child_kill(children[victim]);
			children[victim] = start_reader(&rig);
			kills++;
			contexts_rig_drain(&rig);
			now = heap_stats_of(rig.heap).in_use / 1024;
			heap[part] = now < heap[part] ? now : heap[part];
			now = kernel_memory();
			kernel[part] = now < kernel[part] ? now : kernel[part];
		} while (seconds_now() < began + seconds * (part + 1) / 5);
		printf("# %4.0f s: %llu events, %ld kills; heap %ld KiB, kernel %ld KiB\n",
		       seconds_now() - began, rig.bpf->bss->serial, kills, heap[part],
		       kernel[part]);
	}

	for (int i = 0; i < CHORES + READERS; i++)
		child_kill(children[i]);
	contexts_rig_audit(&rig);
	must(heap[4] <= heap[1] + 32 && kernel[4] <= kernel[1] + 4096);
	puts("1 passed, 0 failed");
	return 0;
}
