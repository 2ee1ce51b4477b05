/* SPDX-License-Identifier: GPL-2.0 */
/* Processes, threads and programs, for tests. What cannot be done aborts the test. */
#ifndef KARENA_TEST_TASK_H
#define KARENA_TEST_TASK_H

#include <bpf/libbpf.h>
#include <stdbool.h>
#include <sys/types.h>
#include <unistd.h>

#define NOBODY 65534

/* Where the harness's ASSERT cannot be used: in children, threads and helpers. */
#define must(condition) ((condition) ? (void)0 : must_failed(#condition, __FILE__, __LINE__))
__attribute__((noreturn)) void must_failed(const char *condition, const char *file, int line);

/* For a call that returns NULL: its errno, and some words of karena_last_error(). */
#define ASSERT_FAILS(error, words, pointer)                         \
	do {                                                        \
		ASSERT_EQ(NULL, pointer);                           \
		ASSERT_EQ(error, errno);                            \
		ASSERT_NE(NULL, strstr(karena_last_error(), words)) \
		TH_LOG("%s", karena_last_error());                  \
	} while (0)

/* Wait up to a minute for what must come. Evaluates to whether it did. */
#define eventually(condition)                                           \
	({                                                              \
		double __end = seconds_now() + 60;                      \
		bool __met;                                             \
		while (!(__met = (condition)) && seconds_now() < __end) \
			usleep(2000);                                   \
		__met;                                                  \
	})

double seconds_now(void);

/* fork(), with a child that does not outlive the test. It must end with _exit(). */
pid_t child_fork(void);
/* Its exit status, or 128 plus the signal that killed it. */
int child_wait(pid_t child);
void child_kill(pid_t child);
void child_wait_stopped(pid_t child);

/* Run @work in @count threads, spread over the CPUs, and wait for them. */
void in_threads(unsigned int count, void (*work)(void *arg, unsigned int index), void *arg);

/* To CPU @cpu, modulo their number. */
void move_to_cpu(unsigned int cpu);
void cpu_set_online(unsigned int cpu, bool online);
void become_user(uid_t uid);
/* Zeroed, and shared with children. */
void *memory_shared(size_t size);

/* Run a SEC("syscall") program, and return its result. */
int program_run(struct bpf_program *program, void *ctx, size_t size);

/*
 * Load only the program @name, and close @object. Does the verifier refuse it, in one
 * kernel's words or the other's?
 */
bool is_refused(struct bpf_object *object, const char *name, const char *words,
		const char *other_words);

#endif /* KARENA_TEST_TASK_H */
