// SPDX-License-Identifier: GPL-2.0
#include "filemon_rig.h"

#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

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
