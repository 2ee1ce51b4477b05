// SPDX-License-Identifier: GPL-2.0
#include "vmlinux.h"

#define KARENA_OPTIONAL
#include <karena.bpf.h>

KARENA_ARENA(1 << 20);

#include "optional.bpf.h"
