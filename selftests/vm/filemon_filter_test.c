// SPDX-License-Identifier: GPL-2.0
/* Which events karena-filemon prints: filters, history, its own pipeline, and older monitors. */
#include <fcntl.h>
#include <karena.h>
#include <kselftest_harness.h>
#include <sys/prctl.h>
#include <sys/stat.h>

#include "lib/filemon_rig.h"
#include "lib/heap_rig.h"

static struct filemon monitor, reader;

static __attribute__((constructor)) void start_monitor(void)
{
	filemon_share(&monitor);
}

/* Each actor opens the file of its name in ./in, and differs from "a" in one way. */
static const struct actor {
	const char *file, *comm, *cgroup;
	uid_t uid;
} actors[] = {
	{ "in/a", "actor", "/sys/fs/cgroup/pod/box", 7 },
	{ "in/pid", "actor", "/sys/fs/cgroup/pod/box", 7 },
	{ "in/user", "actor", "/sys/fs/cgroup/pod/box", NOBODY },
	{ "in/comm", "actor2", "/sys/fs/cgroup/pod/box", 7 },
	{ "in/cgroup", "actor", "/sys/fs/cgroup/pod2", 7 },
};

FIXTURE(scene)
{
	pid_t pids[ARRAY_SIZE(actors)];
};

static void act(const struct actor *actor)
{
	move_to_cgroup(actor->cgroup);
	prctl(PR_SET_NAME, actor->comm);
	become_user(actor->uid);
	raise(SIGSTOP);
	touch(actor->file, O_RDONLY);
	if (actor == actors) {
		touch("inner", O_RDONLY);
		touch("in/w", O_WRONLY);
		touch("in/rw", O_RDWR);
		must(!rename("inner", "in/moved") && !unlink("in/w"));
	}
	_exit(0);
}

FIXTURE_SETUP(scene)
{
	enter_scratch_directory();
	shell("umask 0; mkdir -p in /sys/fs/cgroup/pod/box /sys/fs/cgroup/pod2; ln -s in link; "
	      "chmod -t .; for f in inner in/a in/pid in/user in/comm in/cgroup in/w in/rw; do : >$f; done");
	for (size_t i = 0; i < ARRAY_SIZE(actors); i++) {
		self->pids[i] = child_fork();
		if (!self->pids[i])
			act(&actors[i]);
		child_wait_stopped(self->pids[i]);
	}
}

FIXTURE_TEARDOWN(scene)
{
	rmdir("/sys/fs/cgroup/pod/box");
	rmdir("/sys/fs/cgroup/pod");
	rmdir("/sys/fs/cgroup/pod2");
}

static void play(const pid_t *pids)
{
	for (size_t i = 0; i < ARRAY_SIZE(actors); i++)
		must(!kill(pids[i], SIGCONT) && !child_wait(pids[i]));
}

/* What a follower with these options finds in the history. */
static const char *recall(const char *options)
{
	filemon_start(&reader, "exec karena-filemon --follow --json --duration 0 %s", options);
	filemon_wait(&reader);
	return filemon_told(&reader, 0);
}

TEST_F(scene, a_follower_applies_its_own_filters)
{
	static const char *const cases[][2] = {
		{ "--user nobody", "open ./in/user" },
		{ "--comm actor2", "open ./in/comm" },
		{ "--cgroup /pod2/", "open ./in/cgroup" },
		{ "--op write,unlink", "open ./in/w; open ./in/rw; unlink ./in/w" },
		{ "--path inner --path /var//tmp/./in/a",
		  "open ./in/a; open ./inner; rename ./inner ./in/moved" },
		{ "--path /var/tmp/link --exclude-op read,unlink",
		  "open ./in/w; open ./in/rw; rename ./inner ./in/moved" },
		{ "--exclude-path in --cgroup /sys/fs/cgroup/pod",
		  "open ./inner; rename ./inner ./in/moved" },
		{ "--path '/var/*/i?/[uc]s*'", "open ./in/user" },
		{ "--path '/var/tmp/*' --exclude-path '/var/tmp/in/[!a]*' --op open",
		  "open ./in/a; open ./inner" },
		{ "--path in/user,/var/tmp/in/comm", "open ./in/user; open ./in/comm" },
		{ "--path=~/in/user", "open ./in/user" },
		{ "--comm none,/usr/bin/actor2", "open ./in/comm" },
		{ "--comm 'a*2'", "open ./in/comm" },
		{ "--cgroup '/p*2'", "open ./in/cgroup" },
		{ "--op read --exclude-comm actor2 --exclude-cgroup /pod2 --history 3",
		  "open ./in/rw; open ./in/pid; open ./in/user" },
	};
	char options[256];

	setenv("HOME", "/var/tmp", 1);
	play(self->pids);
	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		snprintf(options, sizeof(options), "--history 99 --exclude-user 0 %s", cases[i][0]);
		EXPECT_STREQ(cases[i][1], recall(options));
	}
}

/* A follower with no filter shows that nothing else was published. */
TEST_F(scene, the_monitor_includes_in_its_hooks)
{
	struct filemon own;

	filemon_start(
		&own,
		"exec karena-filemon --json --name in --pid %d,%d,%d --pid %d --user 7 --comm actor "
		"--cgroup /pod --path /var/tmp/in --op read,rename",
		self->pids[0], self->pids[2], self->pids[3], self->pids[4]);
	play(self->pids);
	EXPECT_STREQ("open ./in/a; open ./in/rw; rename ./inner ./in/moved",
		     recall("--name in --history 99"));
	filemon_stop(&own);
	EXPECT_STREQ("open ./in/a; open ./in/rw; rename ./inner ./in/moved", filemon_told(&own, 0));
}

TEST_F(scene, the_monitor_excludes_in_its_hooks)
{
	struct filemon own;

	filemon_start(
		&own,
		"exec karena-filemon --json --name ex --exclude-pid %d --exclude-user root,nobody "
		"--exclude-comm actor2 --exclude-cgroup /pod2 --exclude-path inner --exclude-op write,unlink",
		self->pids[1]);
	play(self->pids);
	EXPECT_STREQ("open ./in/a; open ./in/rw; rename ./inner ./in/moved",
		     recall("--name ex --history 99"));
	filemon_stop(&own);
}

/* The hooks pass all that begins as a pattern does, and the monitor's reader tests the rest. */
TEST_F(scene, the_monitor_takes_patterns)
{
	struct filemon own;

	filemon_start(&own, "exec karena-filemon --json --name wild --comm 'act*' --op open "
			    "--path '/var/tmp/in/c*' --exclude-path '/var/*/in/cg*'");
	play(self->pids);
	filemon_stop(&own);
	EXPECT_STREQ("open ./in/comm", filemon_told(&own, 0));
}

static void open_as_a_worker(void *file, unsigned int index)
{
	prctl(PR_SET_NAME, "worker");
	touch(file, O_RDONLY);
}

TEST(a_name_is_that_of_the_process_or_of_its_thread)
{
	struct filemon only, without;

	enter_scratch_directory();
	touch("file", O_CREAT);
	prctl(PR_SET_NAME, "server");
	filemon_start(&only, "exec karena-filemon --json --name only --path file --comm server");
	filemon_start(
		&without,
		"exec karena-filemon --json --name without --path file --exclude-comm server");
	in_threads(1, open_as_a_worker, "file");
	EXPECT_STREQ("open ./file", recall("--history 9 --path file --comm worker"));
	filemon_stop(&only);
	filemon_stop(&without);
	EXPECT_STREQ("worker", filemon_field(&only, 0, "comm"));
	EXPECT_STREQ("server", filemon_field(&only, 0, "process"));
	EXPECT_STREQ("", filemon_told(&without, 0));
}

static bool next_notice_has(struct filemon *filemon, const char *words)
{
	char line[512];

	return fgets(line, sizeof(line), filemon->err) && strstr(line, words);
}

TEST(a_change_of_what_a_path_leads_to_is_reported)
{
	struct filemon own;

	enter_scratch_directory();
	shell("mkdir -p app/conf next/conf ap other/x/keys; ln -s app current");
	filemon_start(&own, "exec karena-filemon --json --name own --op rename --path app/conf "
			    "--path 'other/*/keys'");
	ASSERT_EQ(0, rename("ap", "unrelated") || rename("app", "previous") ||
			     rename("next", "app") || rename("other/x", "moved"));
	filemon_stop(&own);
	EXPECT_STREQ("rename ./app ./previous; rename ./next ./app; rename ./other/x ./moved",
		     filemon_told(&own, 0));

	filemon_start(&reader,
		      "exec karena-filemon --follow --json --path current/conf --path absent");
	EXPECT_TRUE(next_notice_has(&reader, "absent does not exist"));
	shell("mount -t tmpfs none app/conf");
	EXPECT_TRUE(next_notice_has(&reader, "on another mount"));
	shell("ln -s previous new; mv -T new current");
	EXPECT_TRUE(next_notice_has(&reader, "now leads to /var/tmp/previous/conf"));
	filemon_stop(&reader);
}

TEST(a_cgroup_path_that_is_cut_says_so_and_hides_from_no_pattern)
{
	enter_scratch_directory();
	for (int len = 255; len <= 256; len++) {
		char path[300] = "/sys/fs/cgroup/", options[64];

		memset(path + strlen(path), 'c', len - 1);
		ASSERT_EQ(0, mkdir(path, 0700));
		move_to_cgroup(path);
		touch("file", O_CREAT);
		move_to_cgroup("/sys/fs/cgroup");
		ASSERT_EQ(0, rmdir(path));
		snprintf(options, sizeof(options), "--history 1 --path file --cgroup '/c*%c'",
			 len == 255 ? 'c' : 'x');
		EXPECT_STREQ("open ./file", recall(options));
		EXPECT_EQ(255, strlen(filemon_field(&reader, 0, "cgroup")));
		EXPECT_STREQ(len == 255 ? "false" : "true",
			     filemon_field(&reader, 0, "cgroup_truncated"));
	}
}

TEST(a_backslash_and_the_name_of_the_current_directory_are_plain_in_a_pattern)
{
	enter_scratch_directory();
	shell("mkdir -p 'a[1]/qemu\\x2d7'");
	ASSERT_EQ(0, chdir("a[1]"));
	touch("qemu\\x2d7/file", O_CREAT);
	EXPECT_NE(NULL, strstr(recall("--history 1 --op open --path './qemu\\x2d*'"), "7/file"));
}

TEST(neither_depth_nor_deletion_hides_from_a_path_filter)
{
	char name[256] = {}, link[32];

	enter_scratch_directory();
	filemon_start(&reader, "exec karena-filemon --follow --json --op open --path /var/tmp/in");
	ASSERT_EQ(0, mkdir("in", 0700) || chdir("in") || mknod("file", S_IFREG, 0));
	snprintf(link, sizeof(link), "/proc/self/fd/%d", open("file", O_PATH));
	ASSERT_EQ(0, unlink("file"));
	touch(link, O_RDONLY);
	memset(name, 'n', 255);
	for (int i = 0; i < 17; i++)
		ASSERT_EQ(0, mkdir(name, 0700) || chdir(name));
	touch(".", O_RDONLY);
	filemon_stop(&reader);
	EXPECT_STREQ("(deleted)/var/tmp/in/file", filemon_field(&reader, 0, "path"));
	EXPECT_STREQ("true", filemon_field(&reader, 1, "truncated"));
}

TEST(history_goes_on_into_the_present)
{
	enter_scratch_directory();
	ASSERT_EQ(0, mknod("a", S_IFREG, 0) || rename("a", "b") || link("b", "c") || unlink("b"));
	filemon_start(&reader, "exec karena-filemon --follow --json --history 2 --path . --pid %d",
		      getpid());
	ASSERT_EQ(0, unlink("c"));
	filemon_stop(&reader);
	EXPECT_STREQ("link ./b ./c; unlink ./b; unlink ./c", filemon_told(&reader, 0));
	EXPECT_EQ(0, json_object_get_int(json_object_object_get(reader.counts, "lost")));
}

static bool log_has(const char *words)
{
	static char text[1 << 16];
	/* Opened once, or reading it would be an event. */
	static int log;
	ssize_t len;

	if (!log)
		log = open("log", O_RDONLY);
	len = pread(log, text, sizeof(text) - 1, 0);
	text[len > 0 ? len : 0] = '\0';
	return strstr(text, words);
}

/*
 * Does the reader's output cause events that it prints? The log is written by the third
 * stage, and by a grandchild of that which has another standard input.
 */
static bool feeds_itself(const char *command)
{
	enter_scratch_directory();
	touch("log", O_CREAT);
	must(!chmod("log", 0666) && !log_has("x"));
	filemon_start(&reader,
		      "%s --path /var/tmp | cat | while read -r line; do "
		      "(echo \"$line\" | (read -r copy; echo \"$copy\" >>log)); : >>log; done",
		      command);
	/* All stages have started, and the reader has had time to find them. */
	must(!mknod("first", S_IFREG, 0) && eventually(log_has("/first")));
	usleep(500000);
	must(!truncate("log", 0) && !mknod("second", S_IFREG, 0) && eventually(log_has("/second")));
	must(!mknod("third", S_IFREG, 0) && eventually(log_has("/third")));
	return log_has("/log");
}

/* The case is a process group. */
static void end_pipeline(void)
{
	signal(SIGTERM, SIG_IGN);
	must(!kill(0, SIGTERM));
	while (reader.err && getc(reader.err) != EOF)
		;
}

TEST(a_monitor_leaves_out_its_pipeline)
{
	struct filemon piped;

	EXPECT_FALSE(feeds_itself("karena-filemon --name piped"));
	piped = reader;
	/* It does so in its hooks, or it and a follower's pipeline would feed each other. */
	EXPECT_EQ(NULL, strstr(recall("--name piped --history 2"), "log"));
	reader = piped;
	end_pipeline();
}

TEST(a_follower_in_a_container_leaves_out_its_pipeline)
{
	EXPECT_FALSE(feeds_itself("unshare -pf karena-filemon --follow"));
	end_pipeline();
}

TEST(a_pipeline_is_shown_on_request)
{
	EXPECT_TRUE(feeds_itself("karena-filemon --follow --show-pipeline"));
	end_pipeline();
}

TEST(a_parent_that_reads_the_output_is_no_pipeline)
{
	char line[256];
	FILE *output;

	enter_scratch_directory();
	output = popen("exec karena-filemon --follow --path /var/tmp 2>&1", "r");
	ASSERT_STREQ("ready\n", fgets(line, sizeof(line), output));
	touch(".", O_RDONLY);
	ASSERT_NE(NULL, fgets(line, sizeof(line), output));
	EXPECT_NE(NULL, strstr(line, " /var/tmp\n"));
	end_pipeline();
}

/* A stand-in: a heap, and two channels with the events of that version. */
TEST(a_monitor_of_version_0_1_can_be_followed_and_its_failures_are_told)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE, .config.max_size = 64);
	struct {
		__u16 path_offset;
		__u8 op, flags;
		__u32 pid, ppid, uid;
		__u64 boot_ns;
		char comm[16], path[8];
	} event = { 40, 1, 0, 5, 4, 3, 1, "old", "/etc/foo" };
	struct karena_publisher *files;
	struct heap_rig rig;
	char command[256];

	heap_rig_open(&rig, 1 << 20, false, NULL);
	opts.prefix = rig.name;
	ASSERT_NE(NULL, karena_channel__open("execs", &opts));
	files = karena_topic__advertise("files", &opts);
	snprintf(
		command, sizeof(command),
		"karena-filemon --follow --name %s --cgroup /x 2>&1 | grep -q 'version 0.1.*--cgroup'",
		rig.name);
	shell(command);
	filemon_start(&reader, "exec karena-filemon --follow --json --name %s --path /etc",
		      rig.name);
	ASSERT_EQ(0, karena_publisher__publish(files, &event, sizeof(event)));
	ASSERT_EQ(-EMSGSIZE, karena_publisher__publish(files, command, sizeof(command)));
	ASSERT_NE(NULL, fgets(command, sizeof(command), reader.err));
	EXPECT_STREQ("{\"failed\":1,\"channel\":\"files\"}\n", command);
	heap_rig_close(&rig);
	filemon_wait(&reader);
	EXPECT_EQ(1, json_object_get_int(json_object_object_get(reader.counts, "lost")));
	EXPECT_STREQ("open /etc/foo", filemon_told(&reader, 5));
	EXPECT_STREQ("old", filemon_field(&reader, 0, "comm"));
	EXPECT_STREQ("", filemon_field(&reader, 0, "cgroup"));
}

TEST_HARNESS_MAIN
