// SPDX-License-Identifier: GPL-2.0
/* The first version has an arena that loads by itself. */
#include "vmlinux.h"
#include <karena.bpf.h>

KARENA_HEAP(4 << 20);

#define VERSION 1
#include "upgrade.bpf.h"
