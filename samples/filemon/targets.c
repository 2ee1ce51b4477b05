// SPDX-License-Identifier: GPL-2.0
/*
 * What each --path leads to. The filters know a path by its text, as it was resolved at the start.
 * So a link that is turned elsewhere hides the files from them, and a mount changes the files with
 * no event. A thread looks for both, as a look can hang on a server that is down.
 */
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "filemon.h"
#include "tools/common/text.h"

#define LOOK_SECONDS 1

struct target {
	const char *given;
	char resolved[2 * PATH_MAX];
	__u64 mount; /* of as much of it as exists */
	__u64 parent; /* the inode of its directory, or 0 */
};

static struct target targets[FILTER_RULES];
static unsigned int count;
static char notices[FILTER_RULES][1024];
static atomic_uint told, printed;

bool path_resolve(const char *path, char resolved[2 * PATH_MAX], size_t *known_len)
{
	char *known = strdupa(path);
	size_t len = strlen(path);

	while (!realpath(len ? known : ".", resolved)) {
		const char *slash = memrchr(known, '/', len);

		if (!len || len >= PATH_MAX)
			return false;
		len = slash ? slash - known + (slash == known && len > 1) : 0;
		known[len] = '\0';
	}
	*known_len = strlen(resolved);
	path += len + (path[len] == '/');
	if (*path)
		sprintf(resolved + *known_len, *known_len > 1 ? "/%s" : "%s", path);
	return true;
}

static struct statx status_of(const char *path, size_t len)
{
	struct statx status = {};

	statx(AT_FDCWD, strndupa(path, len), AT_STATX_DONT_SYNC | AT_NO_AUTOMOUNT,
	      STATX_INO | STATX_MNT_ID, &status);
	return status;
}

/* Returns whether all of it exists. */
static bool look(struct target *target)
{
	const char *path = target->resolved;
	size_t known;

	if (!path_resolve(target->given, target->resolved, &known))
		return false;
	target->mount = status_of(path, known).stx_mnt_id;
	target->parent = status_of(path, strrchr(path, '/') - path + 1).stx_ino;
	return !path[known];
}

/* Leave a notice for the main thread, whose writes a signal can end. */
static __attribute__((format(printf, 1, 2))) void tell(const char *format, ...)
{
	va_list args;

	while (told - printed == FILTER_RULES)
		sleep(LOOK_SECONDS);
	va_start(args, format);
	vsnprintf(notices[told % FILTER_RULES], sizeof(*notices), format, args);
	va_end(args);
	told++;
}

void targets_report(const struct settings *settings)
{
	for (; printed != told; printed++)
		print_notice(settings, "%s", notices[printed % FILTER_RULES]);
}

static void look_again(struct target *old)
{
	struct target now = *old;

	look(&now);
	if (strcmp(now.resolved, old->resolved))
		tell("--path %s now leads to %s, not %s: restart to watch that", now.given,
		     now.resolved, old->resolved);
	else if (now.mount != old->mount)
		tell("--path %s is on another mount now", now.given);
	else if (now.parent != old->parent && old->parent)
		tell("the directory that holds --path %s has been %s", now.given,
		     now.parent ? "replaced" : "removed or renamed");
	*old = now;
}

static void *keep_looking(void *unused)
{
	for (;;) {
		sleep(LOOK_SECONDS);
		for (unsigned int i = 0; i < count; i++)
			look_again(&targets[i]);
	}
	return NULL;
}

void targets_add(const char *path)
{
	if (count == FILTER_RULES)
		return;
	targets[count].given = path;
	look(&targets[count++]);
}

void targets_watch(const struct settings *settings)
{
	sigset_t all, before;
	pthread_t thread;

	if (!count)
		return;
	for (struct target *target = targets; target < targets + count; target++)
		if (!strpbrk(target->given, WILDCARDS) && access(target->given, F_OK) &&
		    errno == ENOENT)
			print_notice(settings, "--path %s does not exist here, or not yet",
				     target->given);
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	errno = pthread_create(&thread, NULL, keep_looking, NULL);
	if (errno)
		print_notice(settings, "cannot watch where --path leads: %m");
	pthread_sigmask(SIG_SETMASK, &before, NULL);
}
