/* SPDX-License-Identifier: GPL-2.0 */
/* One memory cgroup, for tests. What cannot be done aborts the test. */
#ifndef KARENA_TEST_CGROUP_H
#define KARENA_TEST_CGROUP_H

/* @max is as memory.max takes it. */
void cgroup_make(const char *max);
void cgroup_enter(void);
/* Once its processes have ended. */
void cgroup_remove(void);
long cgroup_bytes(void);
/* Of those, the page cache. */
long cgroup_file_bytes(void);

/* The number after @key in the file @path; an empty @key gives the first. */
long number_in_file(const char *path, const char *key);

#endif /* KARENA_TEST_CGROUP_H */
