// SPDX-License-Identifier: GPL-2.0
#include "filemon_rig.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>

void filemon_start(struct filemon *filemon, const char *format, ...)
{
	char *command, line[512] = "";
	va_list args;
	int errors[2];

	va_start(args, format);
	must(vasprintf(&command, format, args) > 0);
	va_end(args);
	*filemon = (struct filemon){ .out = tmpfile() };
	must(filemon->out && !pipe2(errors, O_CLOEXEC));
	filemon->pid = child_fork();
	if (!filemon->pid) {
		dup2(fileno(filemon->out), STDOUT_FILENO);
		dup2(errors[1], STDERR_FILENO);
		must(!execl("/bin/sh", "sh", "-c", command, NULL));
	}
	close(errors[1]);
	filemon->err = fdopen(errors[0], "r");
	if (!fgets(line, sizeof(line), filemon->err) || strcmp(line, "ready\n"))
		fprintf(stderr, "# %s: %s\n", command, line);
	must(!strcmp(line, "ready\n"));
	free(command);
}

void filemon_wait(struct filemon *filemon)
{
	char *line = NULL;
	size_t size;

	while (getline(&line, &size, filemon->err) > 0)
		filemon->counts = json_tokener_parse(line);
	must(!child_wait(filemon->pid));
	filemon->events = json_object_new_array();
	rewind(filemon->out);
	while (getline(&line, &size, filemon->out) > 0) {
		struct json_object *event = json_tokener_parse(line);

		must(event && !json_object_array_add(filemon->events, event));
	}
	fclose(filemon->out);
	fclose(filemon->err);
	free(line);
}

void filemon_stop(struct filemon *filemon)
{
	must(!kill(filemon->pid, SIGINT));
	filemon_wait(filemon);
}

const char *filemon_field(const struct filemon *filemon, int index, const char *key)
{
	struct json_object *event = json_object_array_get_idx(filemon->events, index);

	return json_object_get_string(json_object_object_get(event, key)) ?: "";
}

static void put_path(FILE *out, const char *path)
{
	char *here = get_current_dir_name();
	const char *found = strstr(path, here);

	if (found)
		fprintf(out, " %.*s.%s", (int)(found - path), path, found + strlen(here));
	else if (*path)
		fprintf(out, " %s", path);
	free(here);
}

const char *filemon_told(const struct filemon *filemon, pid_t pid)
{
	static char *text;
	size_t size;
	FILE *out;

	free(text);
	out = open_memstream(&text, &size);
	for (size_t i = 0; i < json_object_array_length(filemon->events); i++) {
		if (pid && atoi(filemon_field(filemon, i, "pid")) != pid)
			continue;
		fprintf(out, "%s%s", ftell(out) ? "; " : "", filemon_field(filemon, i, "op"));
		put_path(out, filemon_field(filemon, i, "path"));
		put_path(out, filemon_field(filemon, i, "new_path"));
	}
	fclose(out);
	return text;
}

static pid_t sharer, shared;

/* A monitor that is killed keeps its name for a moment, and the next test needs that. */
static void end_shared(void)
{
	if (getpid() == sharer)
		child_kill(shared);
}

void filemon_share(struct filemon *monitor)
{
	filemon_start(monitor, "exec karena-filemon --mode 444 >/dev/null");
	/* Its hooks go on, and it takes no time from the cases. */
	must(!kill(monitor->pid, SIGSTOP));
	sharer = getpid();
	shared = monitor->pid;
	atexit(end_shared);
}

void enter_scratch_directory(void)
{
	must(!unshare(CLONE_NEWNS) && !mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL));
	must(!mount("scratch", "/var/tmp", "tmpfs", 0, NULL) && !chdir("/var/tmp"));
}

void shell(const char *command)
{
	must(!system(command));
}

void touch(const char *path, int flags)
{
	must(!close(open(path, flags, 0777)));
}

void move_to_cgroup(const char *directory)
{
	int dir = open(directory, O_PATH), procs = openat(dir, "cgroup.procs", O_WRONLY);

	must(write(procs, "0", 1) == 1 && !close(procs) && !close(dir));
}
