// SPDX-License-Identifier: GPL-2.0
/* What an unprivileged user, or a memory cgroup, can take. */
#include <kselftest_harness.h>
#include <sys/sysinfo.h>

#include "lib/cgroup.h"
#include "lib/heap_rig.h"

static struct karena_channel *create(int number, __u64 budget)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL,
		    .config = { .capacity = budget / 64,
				.max_size = 64,
				.budget = budget,
				.max_publishers = 1,
				.max_subscribers = 1,
				.max_views = 1 });
	char name[32];

	snprintf(name, sizeof(name), "limit-%d-%d", getuid(), number);
	return karena_channel__open(name, &opts);
}

/* A child that makes channels until it is refused for its limit, and stops. Returns how many. */
static int hoard(uid_t uid, __u64 budget, pid_t *child)
{
	int *count = memory_shared(sizeof(*count));

	*child = child_fork();
	if (!*child) {
		become_user(uid);
		while (create(*count, budget))
			++*count;
		must(errno == EDQUOT && strstr(karena_last_error(), "user_max_objects"));
		raise(SIGSTOP);
	}
	child_wait_stopped(*child);
	return *count;
}

TEST(each_user_and_all_users_together_get_only_so_many_objects)
{
	pid_t children[6];

	for (int user = 0; user < 5; user++)
		ASSERT_EQ(user < 4 ? 64 : 0, hoard(2000 + user, 4096, &children[user]));
	ASSERT_NE(NULL, create(0, 4096));
	child_kill(children[0]);
	ASSERT_EQ(64, hoard(2004, 4096, &children[5]));
	for (int user = 1; user < 6; user++)
		child_kill(children[user]);
}

TEST(a_user_gets_only_so_much_memory)
{
	pid_t child;

	ASSERT_EQ(0, hoard(2000, 1 << 30, &child));
	child_kill(child);
	ASSERT_EQ(1, hoard(2000, 128 << 20, &child));
	child_kill(child);
}

TEST(a_user_gets_as_many_default_channels_as_ever)
{
	/* Each took 18.2 MiB in version 0.1, and 50 KiB for each CPU. */
	int ever = (256 << 10) / (18625 + 50 * get_nprocs_conf());
	pid_t child = child_fork();

	if (!child) {
		KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_EXCL);
		char name[32];
		int count = -1;

		become_user(2000);
		do {
			snprintf(name, sizeof(name), "usual-%d", ++count);
		} while (karena_channel__open(name, &opts));
		_exit(errno == EDQUOT ? count : 0);
	}
	ASSERT_GE(1, (unsigned int)(child_wait(child) - ever));
}

TEST(a_request_past_a_limit_is_refused_even_for_root)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE);

	opts.config.max_size = KARENA_CHANNEL_MAX_SIZE + 1;
	ASSERT_EQ(NULL, karena_channel__open("huge", &opts));
	ASSERT_NE(NULL, strstr(karena_last_error(), "max_size"));
	opts.config = (struct karena_channel_config){ .max_subscribers = -1 };
	ASSERT_EQ(NULL, karena_channel__open("huge", &opts));
	ASSERT_NE(NULL, strstr(karena_last_error(), "max_subscribers"));
}

TEST(memory_is_charged_to_the_creators_cgroup_and_its_limit_holds)
{
	pid_t child;

	cgroup_make("96M");
	child = child_fork();
	if (!child) {
		struct heap_rig rig;

		cgroup_enter();
		heap_rig_open(&rig, 16 << 20, false, NULL);
		must(create(0, 16 << 20));
		must(cgroup_bytes() > 32 << 20);
		/* Refused, and not by killing anyone. */
		_exit(create(1, 128 << 20) ? 0 : errno);
	}
	EXPECT_EQ(ENOMEM, child_wait(child));
	EXPECT_TRUE(eventually(cgroup_bytes() < 12 << 20));
	cgroup_remove();
}

TEST_HARNESS_MAIN
