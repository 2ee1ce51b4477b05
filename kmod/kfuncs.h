/* SPDX-License-Identifier: GPL-2.0 */
/* For the files that define kfuncs; kfuncs.c lists them all. */
#ifndef KARENA_KFUNCS_H
#define KARENA_KFUNCS_H

#include <linux/bpf.h>
#include <linux/btf.h>

#include "compat.h"

int karena_kfuncs_register(void);

#endif /* KARENA_KFUNCS_H */
