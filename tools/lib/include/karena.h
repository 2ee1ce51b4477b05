/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* All of libkarena. */
#ifndef KARENA_H
#define KARENA_H

#include <karena/channel.h>
#include <karena/common.h>
#include <karena/epoch.h>
#include <karena/heap.h>
#include <karena/intern.h>
#include <karena/machine.h>
#include <karena/queue.h>
#include <karena/tree.h>
#include <karena/type.h>
#include <karena/tree128.h>

#endif /* KARENA_H */
