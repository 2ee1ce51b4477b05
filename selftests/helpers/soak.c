// SPDX-License-Identifier: GPL-2.0
/*
 * soak SECONDS: files are created without pause, through the LSM hook into all
 * structures, while readers check what they see and are killed at random.
 */
#include "lib/contexts_rig.h"

#define MAKERS 2
#define READERS 3

static void read_until_killed(struct contexts_rig *rig)
{
	KARENA_OPTS(karena_subscriber_opts, how, .views = 1);
	struct karena_subscriber *subscriber = karena_subscriber__new(rig->channel, &how);
	struct karena_pair pairs[64];
	struct karena_message view;
	__u64 next = 0;

	must(subscriber);
	for (;;) {
		int count = karena_tree__range(rig->tree, 0, -1ULL, pairs, 64);

		for (int i = 0; i < count; i++)
			must(pairs[i].value == ~pairs[i].key &&
			     (!i || pairs[i].key > pairs[i - 1].key));
		if (karena_subscriber__view(subscriber, &view, 100))
			continue;
		must(!next || view.seq == next + view.lost);
		next = view.seq + 1;
		must(!karena_structure__verify(karena_heap__structure(rig->heap, next % 3)));
		memcpy(pairs, view.data, sizeof(*pairs));
		must(pairs->value == ~pairs->key && !karena_subscriber__release(subscriber, &view));
	}
}

static pid_t start(struct contexts_rig *rig, bool reader)
{
	pid_t child = child_fork();

	if (!child && reader)
		read_until_killed(rig);
	while (!child)
		touch_a_file();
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
	pid_t children[MAKERS + READERS];
	struct contexts_rig rig;
	__u64 seed = 1;

	contexts_rig_open(&rig, false, -1ULL);
	must(bpf_program__attach(rig.bpf->progs.on_create));
	for (int i = 0; i < MAKERS + READERS; i++)
		children[i] = start(&rig, i >= MAKERS);

	for (int part = 0; part < 5; part++) {
		heap[part] = __LONG_MAX__;
		kernel[part] = __LONG_MAX__;
		do {
			int victim = MAKERS + next_random(&seed) % READERS;
			long now;

			usleep(next_random(&seed) % 100000);
			child_kill(children[victim]);
			children[victim] = start(&rig, true);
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

	for (int i = 0; i < MAKERS + READERS; i++)
		child_kill(children[i]);
	contexts_rig_audit(&rig);
	must(heap[4] <= heap[1] + 32 && kernel[4] <= kernel[1] + 4096);
	puts("1 passed, 0 failed");
	return 0;
}
