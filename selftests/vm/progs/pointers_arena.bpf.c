// SPDX-License-Identifier: GPL-2.0
#include "vmlinux.h"
#include <karena.bpf.h>

KARENA_ARENA(1 << 20);

#include "pointers.bpf.h"
