// SPDX-License-Identifier: GPL-2.0
/* Every type of program, in every context, on the same structures at once. */
#include <arpa/inet.h>
#include <fcntl.h>
#include <kselftest_harness.h>
#include <linux/perf_event.h>
#include <net/if.h>
#include <sys/syscall.h>
#include <sys/sysinfo.h>

#include "lib/contexts_rig.h"

#define LEAST 1000

static bool all_have_run(const struct contexts_rig *rig)
{
	for (int source = 0; source < SOURCES; source++)
		if (rig->bpf->bss->runs[source] < LEAST)
			return false;
	return true;
}

static void attach_all(struct contexts_bpf *bpf)
{
	struct perf_event_attr timer = {
		.type = PERF_TYPE_SOFTWARE,
		.size = sizeof(timer),
		.config = PERF_COUNT_SW_CPU_CLOCK,
		.sample_period = 5000000,
	};

	must(!contexts_bpf__attach(bpf));
	must(bpf_program__attach_xdp(bpf->progs.on_packet, if_nametoindex("lo")));
	must(bpf_program__attach_tcx(bpf->progs.on_ingress, if_nametoindex("lo"), NULL));
	for (int cpu = 0; cpu < get_nprocs(); cpu++)
		must(bpf_program__attach_perf_event(
			bpf->progs.on_timer, syscall(SYS_perf_event_open, &timer, -1, cpu, -1, 0)));
}

/* To a socket of our own on the loopback, which never reads them. */
static void send_packet(void)
{
	static int fd;

	if (!fd) {
		struct sockaddr_in own = { AF_INET, 0, { htonl(INADDR_LOOPBACK) } };
		socklen_t len = sizeof(own);

		fd = socket(AF_INET, SOCK_DGRAM, 0);
		must(!bind(fd, (void *)&own, len) && !getsockname(fd, (void *)&own, &len) &&
		     !connect(fd, (void *)&own, len));
	}
	must(write(fd, "", 1) == 1);
}

static void stir(void *arg, unsigned int role)
{
	int nmi = open("/sys/module/karena_test/parameters/raise", O_WRONLY);
	struct contexts_rig *rig = arg;
	double end = seconds_now() + 200;

	for (int n = 0; !all_have_run(rig) && seconds_now() < end; n++) {
		if (role == 0) {
			touch_a_file();
		} else if (role == 1) {
			send_packet();
		} else if (role == 2) {
			program_run(rig->bpf->progs.on_call, NULL, 0);
		} else if (role == 3) {
			must(dprintf(nmi, "%d", n % 3 % get_nprocs()) > 0);
			usleep(100);
		} else {
			/* It sleeps, so that publishers in each context have someone to wake. */
			karena_consumer__wait(rig->consumer, 10);
			contexts_rig_drain(rig);
		}
	}
	close(nmi);
}

TEST(all_contexts_at_once_hang_nothing_and_the_counts_add_up)
{
	int module = open(getenv("KARENA_TEST_MODULE") ?: "", O_RDONLY);
	struct contexts_rig rig;

	ASSERT_EQ(0, syscall(SYS_finit_module, module, "", 0));
	contexts_rig_open(&rig, true, 10 * LEAST);
	attach_all(rig.bpf);
	in_threads(5, stir, &rig);
	for (int source = 0; source < SOURCES; source++)
		printf("# source %d ran %llu times\n", source, rig.bpf->bss->runs[source]);
	ASSERT_TRUE(all_have_run(&rig));
	contexts_rig_audit(&rig);
}

TEST(the_test_module_unloads)
{
	ASSERT_TRUE(eventually(!syscall(SYS_delete_module, "karena_test", O_NONBLOCK)));
}

TEST_HARNESS_MAIN
