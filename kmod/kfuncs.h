/* SPDX-License-Identifier: GPL-2.0 */
/* Each file of kfuncs has one set, which main.c registers. */
#ifndef KARENA_KFUNCS_H
#define KARENA_KFUNCS_H

#include <linux/bpf.h>
#include <linux/btf.h>
#include <linux/btf_ids.h>
#include <linux/module.h>

#include "compat.h"

#define KARENA_KFUNC_SET(name, ids) \
	const struct btf_kfunc_id_set name = { .owner = THIS_MODULE, .set = &(ids) }

extern const struct btf_kfunc_id_set karena_channel_kfuncs;

#endif /* KARENA_KFUNCS_H */
