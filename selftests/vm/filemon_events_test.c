// SPDX-License-Identifier: GPL-2.0
/* What karena-filemon says of each operation. */
#include <dirent.h>
#include <fcntl.h>
#include <karena.h>
#include <kselftest_harness.h>
#include <limits.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <time.h>

#include "lib/filemon_rig.h"
#include "samples/filemon/event.h"

static struct filemon monitor, reader;

static __attribute__((constructor)) void start_monitor(void)
{
	filemon_share(&monitor);
}

static void follow(void)
{
	filemon_start(&reader, "exec karena-filemon --follow --json --pid %d", getpid());
}

static const char *told(void)
{
	filemon_stop(&reader);
	return filemon_told(&reader, 0);
}

#define EXPECT_FIELD(index, key, text) EXPECT_STREQ(text, filemon_field(&reader, index, key))

static const char *link_of(int fd)
{
	static char link[32];

	must(fd >= 0);
	snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
	return link;
}

static __u64 number_in(int index, const char *key)
{
	return strtoull(filemon_field(&reader, index, key), NULL, 10);
}

static __u64 inode_of(const char *path)
{
	struct stat file;

	must(!stat(path, &file));
	return file.st_ino;
}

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
	pid_t renamers[2];

	memset(paths[1] + strlen(paths[1]), 'L', 200);
	snprintf(link, sizeof(link), "/proc/self/fd/%d", creat(paths[0], 0644));
	/* One preempts the hook, and one runs beside it. */
	move_to_cpu(0);
	for (int cpu = 0; cpu < 2; cpu++) {
		renamers[cpu] = child_fork();
		if (!renamers[cpu])
			keep_renaming(paths[0], paths[1], cpu);
	}
	subscriber = karena_subscriber__new(karena_channel__open("filemon/files", NULL), NULL);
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
	unlink(paths[0]);
	unlink(paths[1]);
	EXPECT_EQ(0, wrong);
}

TEST(an_operation_on_stacked_file_systems_is_one_event)
{
	char bytes[256];
	int early, dir;

	enter_scratch_directory();
	shell("mkdir -p low/etc up work mid up2 work2 top && echo x | tee low/etc/a low/etc/b >low/etc/c");
	shell("modprobe overlay");
	ASSERT_EQ(0, mount("o", "mid", "overlay", 0, "lowerdir=low,upperdir=up,workdir=work"));
	ASSERT_EQ(0, mount("o", "top", "overlay", 0, "lowerdir=mid,upperdir=up2,workdir=work2"));
	follow();
	early = open("top/etc/a", O_RDONLY);
	/* A copy-up; then a read that opens the copy, and one that lists each layer. */
	touch("top/etc/a", O_WRONLY);
	ASSERT_EQ(2, read(early, bytes, sizeof(bytes)));
	dir = open("top/etc", O_RDONLY);
	ASSERT_LT(0, getdents64(dir, bytes, sizeof(bytes)));
	ASSERT_EQ(0, chmod("top/etc/b", 0600));
	ASSERT_EQ(0, rename("top/etc/c", "top/etc/d"));
	touch("mid/new", O_WRONLY | O_CREAT);
	ASSERT_EQ(0, unlink("mid/new"));
	EXPECT_STREQ(
		"open ./top/etc/a; open ./top/etc/a; open ./top/etc; "
		"rename ./top/etc/c ./top/etc/d; create ./mid/new; open ./mid/new; unlink ./mid/new",
		told());

	follow();
	touch("top", O_WRONLY | O_TMPFILE);
	EXPECT_EQ(NULL, strchr(told(), ';'));
	EXPECT_NE(NULL, strstr(filemon_told(&reader, 0), "open (deleted)./top/#"));
}

TEST(a_path_that_does_not_lead_from_the_root_says_so)
{
	int elsewhere, lazy, detached, escaped;

	enter_scratch_directory();
	elsewhere = open("/etc", O_PATH);
	enter_scratch_directory();
	shell("mkdir -p tree/etc tree/out lazy bound && : >tree/etc/passwd && : >tree/out/x");
	ASSERT_EQ(0, mount("tree", "lazy", NULL, MS_BIND, NULL));
	ASSERT_EQ(0, mount("tree", "bound", NULL, MS_BIND, NULL));
	lazy = open("lazy", O_PATH);
	escaped = open("bound/out/x", O_PATH);
	detached = open_tree(AT_FDCWD, "tree", OPEN_TREE_CLONE);
	ASSERT_EQ(0, umount2("lazy", MNT_DETACH));
	ASSERT_EQ(0, rename("tree/out", "out"));
	follow();
	touch("/etc/passwd", O_RDONLY);
	ASSERT_LE(0, openat(lazy, "etc/passwd", O_RDONLY));
	ASSERT_LE(0, openat(elsewhere, "passwd", O_RDONLY));
	ASSERT_LE(0, openat(detached, ".", O_RDONLY));
	touch(link_of(escaped), O_RDONLY);
	ASSERT_EQ(0, renameat(detached, "etc/passwd", detached, "etc/shadow"));
	ASSERT_EQ(0, unlinkat(detached, "etc/shadow", 0));
	EXPECT_STREQ(
		"open /etc/passwd; open (unreachable)/etc/passwd; open (unreachable)/etc/passwd; "
		"open (unreachable)/; open (unreachable)/out/x; "
		"rename (unreachable)/etc/passwd (unreachable)/etc/shadow; "
		"unlink (unreachable)/etc/shadow",
		told());
	for (int i = 0; i < 7; i++)
		EXPECT_FIELD(i, "unreachable", i ? "true" : "false");
	EXPECT_FIELD(5, "new_unreachable", "true");
}

TEST(a_chroot_changes_no_path)
{
	int root;

	enter_scratch_directory();
	root = open("/", O_PATH);
	shell("mkdir etc && : >etc/passwd");
	follow();
	ASSERT_EQ(0, chroot("."));
	touch("/etc/passwd", O_RDONLY);
	touch("/", O_RDONLY);
	ASSERT_EQ(0, fchdir(root) || chroot(".") || chdir("/var/tmp"));
	touch("/", O_RDONLY);
	EXPECT_STREQ("open ./etc/passwd; open .; open /", told());
}

TEST(deleted_files_and_those_in_no_directory_say_so)
{
	int pipe_ends[2], deleted, memory = memfd_create("../etc/passwd", 0);
	char expected[256];

	enter_scratch_directory();
	ASSERT_EQ(0, pipe(pipe_ends));
	deleted = creat("gone", 0600);
	ASSERT_EQ(0, unlink("gone"));
	touch("gone (deleted)", O_CREAT);
	touch("net", O_CREAT);
	ASSERT_EQ(0, mount("/proc/self/ns/net", "net", NULL, MS_BIND, NULL));
	follow();
	touch(link_of(deleted), O_RDONLY);
	touch("gone (deleted)", O_RDONLY);
	touch(link_of(memory), O_RDONLY);
	touch(link_of(pipe_ends[0]), O_RDONLY);
	touch("/proc/self/ns/net", O_RDONLY);
	touch("net", O_RDONLY);
	snprintf(expected, sizeof(expected),
		 "open (deleted)./gone; open ./gone (deleted); open memfd:../etc/passwd (deleted); "
		 "open pipe:[%llu]; open net:[%llu]; open ./net",
		 inode_of(link_of(pipe_ends[0])), inode_of("net"));
	EXPECT_STREQ(expected, told());
	for (int i = 0; i < 6; i++) {
		EXPECT_FIELD(i, "deleted", i ? "false" : "true");
		EXPECT_FIELD(i, "unreachable", i >= 2 && i <= 4 ? "true" : "false");
	}
}

/* Of the file systems here, only cgroups take a name of over 255 bytes. */
TEST(a_long_name_is_whole_or_cut)
{
	char path[PATH_MAX] = "/sys/fs/cgroup/", name[4001] = {};
	int dir;

	memset(path + strlen(path), 'a', 259);
	memset(name, 'b', sizeof(name) - 1);
	ASSERT_EQ(0, mkdir(path, 0700));
	dir = open(path, O_PATH);
	ASSERT_EQ(0, mkdirat(dir, name, 0700));
	follow();
	move_to_cgroup(path);
	EXPECT_LE(0, openat(dir, name, O_RDONLY));
	touch(path, O_RDONLY);
	move_to_cgroup("/sys/fs/cgroup");
	told();
	EXPECT_EQ(0, unlinkat(dir, name, AT_REMOVEDIR) || rmdir(path));
	EXPECT_FIELD(1, "path", name);
	EXPECT_FIELD(1, "truncated", "true");
	EXPECT_FIELD(2, "path", path);
	EXPECT_FIELD(2, "truncated", "false");
	path[strlen("/sys/fs/cgroup") + 255] = '\0';
	EXPECT_FIELD(2, "cgroup", path + strlen("/sys/fs/cgroup"));
}

TEST(each_way_of_naming_a_file_is_reported)
{
	int nameless;

	enter_scratch_directory();
	nameless = open(".", O_TMPFILE | O_WRONLY, 0600);
	ASSERT_EQ(0, mkdir("dir", 0700) || mknod("old", S_IFREG, 0));
	follow();
	ASSERT_EQ(0, linkat(nameless, "", AT_FDCWD, "a", AT_EMPTY_PATH));
	ASSERT_EQ(0, link("a", "dir/b"));
	ASSERT_EQ(0, rename("a", "c"));
	ASSERT_EQ(0, rename("c", "old"));
	ASSERT_EQ(0, renameat2(AT_FDCWD, "old", AT_FDCWD, "dir", RENAME_EXCHANGE));
	EXPECT_STREQ(
		"create ./a; link ./a ./dir/b; rename ./a ./c; rename ./c ./old; rename ./old ./dir",
		told());
	for (int i = 2; i <= 4; i++) {
		EXPECT_FIELD(i, "replaces", i == 3 ? "true" : "false");
		EXPECT_FIELD(i, "exchange", i == 4 ? "true" : "false");
	}
}

TEST(two_paths_of_the_greatest_length_are_both_whole)
{
	char name[256] = {}, other[256] = {}, here[PATH_MAX];

	enter_scratch_directory();
	memset(name, 'n', 255);
	while (strlen(getcwd(here, sizeof(here))) < 3840)
		ASSERT_EQ(0, mkdir(name, 0700) || chdir(name));
	name[4095 - strlen(here)] = '\0';
	memset(other, 'o', strlen(name));
	touch(name, O_CREAT);
	follow();
	ASSERT_EQ(0, rename(name, other));
	told();
	EXPECT_EQ(4096, strlen(filemon_field(&reader, 0, "path")));
	EXPECT_EQ(4096, strlen(filemon_field(&reader, 0, "new_path")));
	EXPECT_STREQ(other, strrchr(filemon_field(&reader, 0, "new_path"), '/') + 1);
	EXPECT_FIELD(0, "new_truncated", "false");
}

TEST(an_open_says_what_it_is_for)
{
	static const struct {
		int flags;
		const char *read, *write;
	} opens[] = {
		{ O_RDONLY, "true", "false" },	 { O_WRONLY, "false", "true" },
		{ O_RDWR, "true", "true" },	 { O_RDONLY | O_TRUNC, "true", "true" },
		{ O_ACCMODE, "false", "false" },
	};

	enter_scratch_directory();
	touch("file", O_CREAT);
	follow();
	for (size_t i = 0; i < ARRAY_SIZE(opens); i++)
		touch("file", opens[i].flags);
	told();
	for (size_t i = 0; i < ARRAY_SIZE(opens); i++) {
		EXPECT_FIELD(i, "read", opens[i].read);
		EXPECT_FIELD(i, "write", opens[i].write);
	}
}

TEST(a_script_is_followed_by_each_interpreter)
{
	pid_t child;

	enter_scratch_directory();
	shell("cp /bin/true real && ln -s real link && echo '#!link' >inner && "
	      "echo '#!inner' >outer && chmod +x inner outer");
	filemon_start(&reader, "exec karena-filemon --follow --json --op exec,interp");
	child = child_fork();
	if (!child)
		must(!execl("outer", "outer", NULL));
	ASSERT_EQ(0, child_wait(child));
	told();
	EXPECT_STREQ("exec ./outer; interp ./inner; interp ./real", filemon_told(&reader, child));
}

TEST(an_event_names_its_cgroup_and_mount_namespace)
{
	const char *inner = "/sys/fs/cgroup/pod/box";
	__u64 id, outside = inode_of("/proc/self/ns/mnt");

	ASSERT_EQ(0, mkdir("/sys/fs/cgroup/pod", 0700) || mkdir(inner, 0700));
	id = inode_of(inner);
	follow();
	move_to_cgroup(inner);
	ASSERT_EQ(0, unshare(CLONE_NEWNS | CLONE_NEWCGROUP));
	/* The second has the cgroup from the hook's note of it. */
	touch("/dev/null", O_RDONLY);
	touch("/dev/null", O_RDONLY);
	told();
	ASSERT_EQ(0, setns(open("/proc/1/ns/cgroup", O_RDONLY), 0));
	move_to_cgroup("/sys/fs/cgroup");
	EXPECT_EQ(0, rmdir(inner) || rmdir("/sys/fs/cgroup/pod"));
	for (int i = 0; i < 3; i++) {
		EXPECT_FIELD(i, "cgroup", i ? "/pod/box" : "/");
		EXPECT_EQ(i ? id : inode_of("/sys/fs/cgroup"), number_in(i, "cgroup_id"));
		EXPECT_EQ(i ? inode_of("/proc/self/ns/mnt") : outside, number_in(i, "mntns"));
	}
}

static __u64 step_clock(int seconds)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	now.tv_sec += seconds;
	must(!seconds || !clock_settime(CLOCK_REALTIME, &now));
	return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

/* The monitor looks at the clock after each batch of events that it prints. */
static void let_monitor_catch_up(void)
{
	struct karena_channel *files = karena_channel__open("filemon/files", NULL);

	must(!kill(monitor.pid, SIGCONT));
	for (int round = 0; round < 2; round++) {
		KARENA_OPTS(karena_subscriber_stats, first);

		touch("/dev/null", O_RDONLY);
		must(eventually(!(first.id = 0) &&
				!karena_channel__next_subscriber(files, &first) && !first.lag));
		usleep(20000);
	}
	must(!kill(monitor.pid, SIGSTOP));
}

TEST(time_rises_and_is_the_same_for_every_reader)
{
	__u64 began = step_clock(0), ahead;
	struct filemon shifted;
	int count;

	enter_scratch_directory();
	filemon_start(&shifted,
		      "exec unshare -T --boottime 9000 karena-filemon --follow --json --pid %d",
		      getpid());
	follow();
	/* Neither sees the channels fill in step. */
	kill(shifted.pid, SIGSTOP);
	for (int i = 0; i < 100; i++) {
		touch("a", O_CREAT);
		ASSERT_EQ(0, rename("a", "b"));
	}
	step_clock(-1000);
	let_monitor_catch_up();
	ahead = step_clock(2000);
	let_monitor_catch_up();
	touch("b", O_RDONLY);
	step_clock(-1000);
	kill(shifted.pid, SIGCONT);
	filemon_stop(&shifted);
	told();

	count = json_object_array_length(reader.events);
	ASSERT_LT(300, count);
	EXPECT_LT(began - 1000000000, number_in(0, "time_ns"));
	EXPECT_GT(began + 300000000000, number_in(0, "time_ns"));
	EXPECT_LT(ahead - 1000000000, number_in(count - 1, "time_ns"));
	for (int i = 1; i < count; i++) {
		ASSERT_LT(number_in(i - 1, "time_ns"), number_in(i, "time_ns"));
		/* It has also seen the other follower's output being made. */
		ASSERT_STREQ(filemon_field(&reader, i, "time_ns"),
			     filemon_field(&shifted, i + 1, "time_ns"));
	}
}

/* Such a follower stops at an unknown operation, and takes all after the offset for the path. */
TEST(followers_of_version_0_1_get_only_what_they_know)
{
	static const char *const names[] = { "filemon/files", "filemon/execs" };
	struct karena_subscriber *subscribers[2];
	struct karena_message message;
	__u8 bytes[16 << 10];
	int found = 0;

	enter_scratch_directory();
	for (int i = 0; i < 2; i++)
		subscribers[i] = karena_subscriber__new(karena_channel__open(names[i], NULL), NULL);
	shell("echo '#!/bin/true' >a && chmod +x a && ln a b && mv b c && /var/tmp/c && : </var/tmp/c");
	for (int i = 0; i < 2; i++) {
		while (!karena_subscriber__receive(subscribers[i], bytes, sizeof(bytes) - 1,
						   &message, 0)) {
			const char *path = (char *)bytes + *(__u16 *)bytes;

			bytes[message.len] = '\0';
			ASSERT_GE(3, bytes[2]);
			ASSERT_EQ((char *)bytes + message.len, path + strlen(path));
			if (!strcmp(path, "/var/tmp/c") && !strcmp((char *)bytes + 24, "sh"))
				found |= 1 << bytes[2];
		}
	}
	EXPECT_EQ(1 << 1 | 1 << 3, found);
}

TEST_HARNESS_MAIN
