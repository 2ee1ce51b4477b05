// SPDX-License-Identifier: GPL-2.0
/* A kfunc that finds no object loses its event, but not silently. */
#include <kselftest_harness.h>
#include <fcntl.h>
#include <sys/ioctl.h>

#include "handles.skel.h"
#include "lib/channel_user.h"

static struct karena_bad_handles bad_handles(void)
{
	KARENA_OPTS(karena_bad_handles, report);
	int fd = open(KARENA_DEVICE, O_RDWR);

	must(!ioctl(fd, KARENA_IOC_BAD_HANDLES, &report) && !close(fd));
	return report;
}

TEST(each_call_with_a_bad_handle_is_counted_by_cause_and_the_doctor_says_why)
{
	KARENA_OPTS(karena_finding, finding);
	struct karena_channel *gone = CHANNEL(.max_size = 8);
	struct {
		__u64 handle, calls;
		const char *words;
	} cases[KARENA_BAD_HANDLE_CAUSES] = {
		[KARENA_HANDLE_ZERO] = { 0, 7, "with handle 0" },
		[KARENA_HANDLE_ERRNO] = { -ENOENT, 7, "with an error" },
		[KARENA_HANDLE_STALE] = { karena_channel__handle(gone), 7, "with a stale handle" },
		[KARENA_HANDLE_WRONG_KIND] = { karena_channel__handle(CHANNEL(.max_size = 8)), 5,
					       "with a handle of the wrong kind" },
	};
	struct handles_bpf *bpf = handles_bpf__open_and_load();

	ASSERT_NE(NULL, bpf);
	karena_channel__close(gone);
	for (int cause = 0; cause < KARENA_BAD_HANDLE_CAUSES; cause++) {
		struct karena_bad_handles expected = bad_handles(), found;
		double start = seconds_now();
		char words[64];

		move_to_cpu(cause);
		program_run(bpf->progs.use, &cases[cause].handle, sizeof(__u64));
		expected.calls[cause] += cases[cause].calls;
		found = bad_handles();
		ASSERT_EQ(0, memcmp(expected.calls, found.calls, sizeof(found.calls)));
		ASSERT_LT(found.age_ms, 1000 * (seconds_now() - start + 1));

		for (__u32 i = 0; !karena_machine__check(i, &finding); i++)
			if (!strcmp(finding.check, "handles"))
				break;
		snprintf(words, sizeof(words), "%llu %s", found.calls[cause], cases[cause].words);
		ASSERT_EQ(KARENA_WARNING, finding.verdict);
		ASSERT_NE(NULL, strstr(finding.detail, words)) TH_LOG("%s", finding.detail);
	}
	ASSERT_EQ(0, karena_machine__require(0));
}

TEST_HARNESS_MAIN
