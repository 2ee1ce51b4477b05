/* SPDX-License-Identifier: GPL-2.0 */
/* A fixture, "by", whose tests run once through the kfuncs and once through the library. */
#ifndef KARENA_TEST_BOTH_SIDES_H
#define KARENA_TEST_BOTH_SIDES_H

#include <kselftest_harness.h>

#include "lib/heap_rig.h"

FIXTURE(by)
{
	struct heap_rig rig;
};

FIXTURE_VARIANT(by)
{
	enum side side;
};

FIXTURE_VARIANT_ADD(by, bpf){ BY_BPF };
FIXTURE_VARIANT_ADD(by, library){ BY_LIBRARY };

FIXTURE_SETUP(by)
{
	/* So that all calls from BPF share one CPU's cache. */
	move_to_cpu(0);
	heap_rig_open(&self->rig, 1 << 20, false, NULL);
}

FIXTURE_TEARDOWN(by)
{
	heap_rig_close(&self->rig);
}

#define DO(...) CALL(&self->rig, variant->side, __VA_ARGS__)

#endif /* KARENA_TEST_BOTH_SIDES_H */
