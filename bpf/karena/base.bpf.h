/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* What the other headers need of libbpf's. */
#ifndef KARENA_BASE_BPF_H
#define KARENA_BASE_BPF_H

/* A project may have included a copy of its own, and have no other. */
#ifndef __BPF_HELPERS__
#include <bpf/bpf_helpers.h>
#endif

#endif /* KARENA_BASE_BPF_H */
