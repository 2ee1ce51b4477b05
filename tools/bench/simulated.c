// SPDX-License-Identifier: GPL-2.0
/*
 * Cases that need more CPUs than the machine has. Each CPU is a coroutine that runs core/, and
 * each access to shared memory is a step, which goes to a CPU at random.
 */
#include <lib/lanes_rig.h>
#include <lib/schedule.h>

#include "bench.h"

#define STEPS 4000000

static void publish_for_ever(void *sender)
{
	for (;;)
		check(lanes_send(sender, 64) >= 0);
}

/* On a channel of the default size for that many CPUs, which the run laps several times. */
static double accesses_per_publish(unsigned int cpus)
{
	struct lanes_rig *rig = lanes_rig_new(cpus, 0);
	struct lanes_sender senders[cpus];
	struct frozen *running[cpus];
	struct prng rng = { cpus };
	double published;

	for (unsigned int cpu = 0; cpu < cpus; cpu++) {
		lanes_sender_join(&senders[cpu], rig, KARENA_CPU_LANE(&rig->geometry, cpu, 0));
		running[cpu] = freeze_at(publish_for_ever, &senders[cpu], 1);
	}
	for (int step = 0; step < STEPS; step++)
		frozen_advance(running[prng_below(&rng, cpus)], 1);
	for (unsigned int cpu = 0; cpu < cpus; cpu++)
		frozen_abandon(running[cpu]);
	published = lanes_rig_published(rig);
	lanes_rig_free(rig);
	return STEPS / published;
}

int main(void)
{
	static const char name[] = "native/lanes-256-cpus";

	if (wanted(name))
		emit(name, "accesses", accesses_per_publish(256), accesses_per_publish(1));
	return 0;
}
