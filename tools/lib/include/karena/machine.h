/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* What a machine needs before karena works on it: the checks of "karena doctor". */
#ifndef KARENA_MACHINE_H
#define KARENA_MACHINE_H

#include <karena/common.h>

#ifdef __cplusplus
extern "C" {
#endif

enum karena_verdict {
	KARENA_OK,
	KARENA_WARNING, /* it could not tell, or only some uses are hindered */
	KARENA_FAILED,
};

/**
 * struct karena_finding - the outcome of one check
 * @size: of this structure
 * @verdict: an enum karena_verdict
 * @check: the check's name
 * @detail: what is so and, unless that is well, how to mend it
 */
struct karena_finding {
	__u32 size;
	__u32 verdict;
	char check[24];
	char detail[480];
};

/**
 * karena_machine__check() - check one thing that karena needs
 * @index: which, from 0
 * @finding: out, with its size set
 *
 * Context: Any thread.
 * Return: 0 if the check ran, whatever it found; -ENOENT after the last.
 */
KARENA_API int karena_machine__check(__u32 index, struct karena_finding *finding);

/* The programs include LSM hooks. */
#define KARENA_NEED_LSM (1U << 0)

/**
 * karena_machine__require() - can this process load programs that call the kfuncs?
 * @flags: KARENA_NEED_LSM or 0
 *
 * Call it before loading: libbpf's own errors do not name these causes, and an LSM
 * program can attach without ever running.
 *
 * Context: Any thread.
 * Return: 0, or -EOPNOTSUPP with the cause and the remedy in karena_last_error().
 */
KARENA_API int karena_machine__require(__u32 flags);

#ifdef __cplusplus
}
#endif

#endif /* KARENA_MACHINE_H */
