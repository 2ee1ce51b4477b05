// SPDX-License-Identifier: GPL-2.0
/* The third version would like a larger heap than it finds. */
#include "vmlinux.h"
#include <karena.bpf.h>

KARENA_ARENA(2ULL << 30);

#define VERSION 3
#include "upgrade.bpf.h"
