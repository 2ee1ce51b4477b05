// SPDX-License-Identifier: GPL-2.0
#include "task.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <grp.h>
#include <karena.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/sysinfo.h>
#include <sys/wait.h>
#include <time.h>

void must_failed(const char *condition, const char *file, int line)
{
	printf("# %s:%d: not so: %s (errno: %m; libkarena: %s)\n", file, line, condition,
	       karena_last_error());
	fflush(stdout);
	abort();
}

double seconds_now(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec + now.tv_nsec / 1e9;
}

pid_t child_fork(void)
{
	pid_t child;

	fflush(NULL);
	child = fork();
	must(child >= 0);
	if (!child)
		prctl(PR_SET_PDEATHSIG, SIGKILL);
	return child;
}

int child_wait(pid_t child)
{
	int status;

	must(waitpid(child, &status, 0) == child);
	return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

void child_kill(pid_t child)
{
	kill(child, SIGKILL);
	must(child_wait(child) == 128 + SIGKILL);
}

void child_wait_stopped(pid_t child)
{
	int status;

	must(waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
}

struct worker {
	pthread_t thread;
	pthread_barrier_t *start;
	void (*work)(void *arg, unsigned int index);
	void *arg;
	unsigned int index;
};

static void *work_on_cpu(void *arg)
{
	struct worker *worker = arg;

	move_to_cpu(worker->index);
	pthread_barrier_wait(worker->start);
	worker->work(worker->arg, worker->index);
	return NULL;
}

void in_threads(unsigned int count, void (*work)(void *arg, unsigned int index), void *arg)
{
	struct worker *workers = calloc(count, sizeof(*workers));
	pthread_barrier_t start;

	must(workers && !pthread_barrier_init(&start, NULL, count));
	for (unsigned int i = 0; i < count; i++) {
		workers[i] =
			(struct worker){ .start = &start, .work = work, .arg = arg, .index = i };
		must(!pthread_create(&workers[i].thread, NULL, work_on_cpu, &workers[i]));
	}
	for (unsigned int i = 0; i < count; i++)
		pthread_join(workers[i].thread, NULL);
	free(workers);
}

void move_to_cpu(unsigned int cpu)
{
	cpu_set_t set;

	CPU_ZERO(&set);
	CPU_SET(cpu % get_nprocs(), &set);
	must(!sched_setaffinity(0, sizeof(set), &set));
}

void cpu_set_online(unsigned int cpu, bool online)
{
	char path[64];
	FILE *file;

	snprintf(path, sizeof(path), "/sys/devices/system/cpu/cpu%u/online", cpu);
	must((file = fopen(path, "w")) && fprintf(file, "%d", online) == 1 && !fclose(file));
}

void become_user(uid_t uid)
{
	must(!setgroups(0, NULL) && !setresgid(uid, uid, uid) && !setresuid(uid, uid, uid));
	/* A change of user clears it. */
	prctl(PR_SET_PDEATHSIG, SIGKILL);
}

void *memory_shared(size_t size)
{
	void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

	must(memory != MAP_FAILED);
	return memory;
}

int program_run(struct bpf_program *program, void *ctx, size_t size)
{
	LIBBPF_OPTS(bpf_test_run_opts, run, .ctx_in = ctx, .ctx_size_in = size);

	must(!bpf_prog_test_run_opts(bpf_program__fd(program), &run));
	return run.retval;
}

bool is_refused(struct bpf_object *object, const char *name, const char *words,
		const char *other_words)
{
	static char log[1 << 16];
	struct bpf_program *program;
	bool refused;

	libbpf_set_print(NULL);
	bpf_object__for_each_program(program, object) {
		bpf_program__set_autoload(program, !strcmp(bpf_program__name(program), name));
		bpf_program__set_log_buf(program, log, sizeof(log));
	}
	refused = bpf_object__load(object) && (strstr(log, words) || strstr(log, other_words));
	if (!refused)
		printf("# %s: %s\n", name, log);
	bpf_object__close(object);
	return refused;
}
