// SPDX-License-Identifier: GPL-2.0
/* The second version has only a place for an arena. */
#include "vmlinux.h"
#include <karena.bpf.h>

KARENA_ARENA(4 << 20);

#define VERSION 2
#include "upgrade.bpf.h"
