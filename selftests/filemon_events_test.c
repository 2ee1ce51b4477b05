// SPDX-License-Identifier: GPL-2.0
/* What karena-filemon says of each operation. */
#include <fcntl.h>
#include <karena.h>
#include <kselftest_harness.h>
#include <sched.h>

#include "lib/filemon_rig.h"
#include "samples/filemon/event.h"

static void keep_renaming(const char *one, const char *other, int cpu)
{
	struct sched_param priority = { 1 };

	move_to_cpu(cpu);
	must(cpu || !sched_setscheduler(0, SCHED_FIFO, &priority));
	for (;;) {
		if (rename(one, other))
			rename(other, one);
		if (!cpu)
			usleep(200);
	}
}

TEST(a_path_holds_only_a_name_that_the_file_had)
{
	char paths[2][256] = { "/tmp/s", "/tmp/" }, link[32];
	struct karena_subscriber *subscriber;
	int seen[2] = {}, wrong = 0;
	struct filemon monitor;
	pid_t renamers[2];

	memset(paths[1] + strlen(paths[1]), 'L', 200);
	snprintf(link, sizeof(link), "/proc/self/fd/%d", creat(paths[0], 0644));
	filemon_start(&monitor, "exec karena-filemon --json --name race >/dev/null");
	kill(monitor.pid, SIGSTOP);
	/* One preempts the hook, and one runs beside it. */
	move_to_cpu(0);
	for (int cpu = 0; cpu < 2; cpu++) {
		renamers[cpu] = child_fork();
		if (!renamers[cpu])
			keep_renaming(paths[0], paths[1], cpu);
	}
	subscriber = karena_subscriber__new(karena_channel__open("race/files", NULL), NULL);
	ASSERT_NE(NULL, subscriber);
	while (seen[0] < 2500 || seen[1] < 2500) {
		__u64 buffer[1024];
		const struct filemon_event *event = (void *)buffer;
		struct karena_message message;
		char *path;

		ASSERT_EQ(0, close(open(link, O_RDONLY)));
		do {
			ASSERT_EQ(0, karena_subscriber__receive(subscriber, buffer,
								sizeof(buffer) - 1, &message, 0));
		} while (event->pid != getpid());
		path = (char *)buffer + event->path_offset;
		((char *)buffer)[message.len] = '\0';
		if (!strcmp(path, paths[0]) || !strcmp(path, paths[1])) {
			seen[strlen(path) > 200]++;
		} else if (!(event->flags & FILEMON_CUT) || strlen(path) > 1) {
			/* It is cut if the renamer is held up halfway. */
			TH_LOG("flags %#x, %zu bytes", event->flags, strlen(path));
			wrong++;
		}
	}
	child_kill(renamers[0]);
	child_kill(renamers[1]);
	child_kill(monitor.pid);
	unlink(paths[0]);
	unlink(paths[1]);
	EXPECT_EQ(0, wrong);
}

TEST_HARNESS_MAIN
