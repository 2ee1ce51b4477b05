// SPDX-License-Identifier: GPL-2.0
#define KARENA_CAST_POINTERS
#include "vmlinux.h"
#include <karena.bpf.h>

KARENA_HEAP(1 << 20);

#include "pointers.bpf.h"
