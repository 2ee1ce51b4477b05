// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* The checks of "karena doctor". They only read. */
#include <karena/machine.h>
#include <linux/bpf.h>
#include <linux/capability.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "internal.h"

#define found(how, ...)                          \
	((void)(finding->verdict = KARENA_##how, \
		snprintf(finding->detail, sizeof(finding->detail), __VA_ARGS__)))

/* The first line of a file; empty if it cannot be read. */
static const char *line_of(const char *path)
{
	static __thread char line[128];
	FILE *file = fopen(path, "re");

	if (!file || !fgets(line, sizeof(line), file))
		line[0] = '\0';
	if (file)
		fclose(file);
	line[strcspn(line, "\n")] = '\0';
	return line;
}

static bool module_is_loaded(void)
{
	return !access("/sys/module/karena", F_OK);
}

static void check_kernel(struct karena_finding *finding)
{
	struct utsname system;

	uname(&system);
	if (strverscmp(system.release, "6.12") < 0)
		found(FAILED, "Linux %s is too old: boot 6.12 or later", system.release);
	else if (access("/sys/kernel/btf/vmlinux", F_OK))
		found(FAILED, "the kernel has no BTF: boot one built with CONFIG_DEBUG_INFO_BTF");
	else
		found(OK, "Linux %s, with BTF", system.release);
}

static bool takes_only_signed_modules(void)
{
	const char *lockdown = line_of("/sys/kernel/security/lockdown");

	if (*lockdown && !strstr(lockdown, "[none]"))
		return true;
	return !strcmp(line_of("/sys/module/module/parameters/sig_enforce"), "Y");
}

#define HOW_TO_SIGN "sign karena.ko, and enrol the key with \"mokutil --import\""

const char *machine_module_missing(void)
{
	if (takes_only_signed_modules())
		return "the karena module is not loaded, and the kernel takes only signed modules: " HOW_TO_SIGN
		       "; then run \"modprobe karena\"";
	return "the karena module is not loaded: run \"modprobe karena\"";
}

static void check_signing(struct karena_finding *finding)
{
	if (!takes_only_signed_modules())
		found(OK, "the kernel takes unsigned modules");
	else if (module_is_loaded())
		found(OK, "the kernel takes only signed modules, and has taken this one");
	else
		found(WARNING, "the kernel takes only signed modules: " HOW_TO_SIGN);
}

static void check_module(struct karena_finding *finding)
{
	if (module_is_loaded())
		found(OK, "loaded");
	else
		found(FAILED, "%s", machine_module_missing());
}

static void check_btf(struct karena_finding *finding)
{
	if (!module_is_loaded())
		found(WARNING, "cannot tell until the module is loaded");
	else if (access("/sys/kernel/btf/karena", F_OK))
		found(FAILED,
		      "the module has no BTF, so it has no kfuncs: install pahole, rebuild it against headers that have the kernel's vmlinux, and do not strip it");
	else
		found(OK, "the module has BTF");
}

/* The library's own words for why the device will not do, and its errno. */
static int try_device(void)
{
	KARENA_OPTS(karena_object_info, info);
	int err = karena_object__next(&info);

	return err == -ENOENT ? 0 : err;
}

static void check_device(struct karena_finding *finding)
{
	int err = try_device();
	struct stat device;

	if (!module_is_loaded())
		found(WARNING, "cannot tell until the module is loaded");
	else if ((err && err != -EPROTO) || stat(KARENA_DEVICE, &device))
		found(FAILED, "%s", karena_last_error());
	else
		found(OK, KARENA_DEVICE " has mode %04o, and this user can open it",
		      device.st_mode & 0777);
}

static void check_abi(struct karena_finding *finding)
{
	int err = try_device();

	if (err == -EPROTO)
		found(FAILED, "%s", karena_last_error());
	else if (err)
		found(WARNING, "cannot tell until the device can be opened");
	else
		found(OK, "the module and this command both have version %d", KARENA_ABI_VERSION);
}

static void check_lsm(struct karena_finding *finding)
{
	const char *active = line_of("/sys/kernel/security/lsm");
	char list[132];

	snprintf(list, sizeof(list), ",%s,", active);
	if (!*active)
		found(WARNING,
		      "cannot tell: run \"mount -t securityfs none /sys/kernel/security\"");
	else if (!strstr(list, ",bpf,"))
		found(FAILED, "BPF LSM is off, so LSM programs never run: boot with lsm=%s,bpf",
		      active);
	else
		found(OK, "BPF LSM is on");
}

static bool has_capability(int capability)
{
	struct __user_cap_header_struct header = { _LINUX_CAPABILITY_VERSION_3, 0 };
	struct __user_cap_data_struct caps[_LINUX_CAPABILITY_U32S_3] = {};

	syscall(SYS_capget, &header, caps);
	return caps[CAP_TO_INDEX(capability)].effective & CAP_TO_MASK(capability);
}

/* A loader's first step towards a module's kfuncs, and the one that takes most privilege. */
static int try_listing_btf(void)
{
	union bpf_attr attr;

	memset(&attr, 0, sizeof(attr));
	if (!syscall(SYS_bpf, BPF_BTF_GET_NEXT_ID, &attr, sizeof(attr)) || errno == ENOENT)
		return 0;
	return -errno;
}

/* The kernel gives the initial one a fixed inode number. */
static bool in_user_namespace(void)
{
	struct stat ns;

	return !stat("/proc/self/ns/user", &ns) && ns.st_ino != 0xeffffffd;
}

/* Capabilities only explain the kernel's answer: they may be those of a user namespace. */
static void check_capabilities(struct karena_finding *finding)
{
	int err = try_listing_btf();

	if (!err)
		found(OK, "this process can load programs that call the kfuncs");
	else if (in_user_namespace())
		found(WARNING,
		      "this process cannot load programs that call the kfuncs, since it is in a user namespace: run loaders on the host; readers need no capability");
	else if (has_capability(CAP_SYS_ADMIN))
		found(FAILED,
		      "the kernel refuses bpf() in spite of CAP_SYS_ADMIN (%s): allow it in the seccomp filter or security policy",
		      strerror(-err));
	else if (has_capability(CAP_BPF))
		found(FAILED,
		      "CAP_BPF and CAP_PERFMON are not enough to find a module's kfuncs: load with CAP_SYS_ADMIN, and drop it afterwards");
	else
		found(WARNING,
		      "loading BPF programs takes CAP_SYS_ADMIN: run loaders as root; readers need no capability");
}

static void describe_bad_handles(struct karena_finding *finding,
				 const struct karena_bad_handles *report)
{
	static const char *const causes[KARENA_BAD_HANDLE_CAUSES] = {
		[KARENA_HANDLE_ZERO] = "handle 0 (set the handle before attaching)",
		[KARENA_HANDLE_ERRNO] = "an error as the handle (check what a find kfunc returns)",
		[KARENA_HANDLE_STALE] =
			"a stale handle (its object has gone: detach first, or create it with KARENA_F_PERSIST)",
		[KARENA_HANDLE_WRONG_KIND] = "a handle of the wrong kind (two are mixed up)",
	};
	const char *mark = ":";

	found(WARNING, "kfunc calls have failed and lost their events, the last %llu s ago",
	      report->age_ms / 1000);
	for (int cause = 0; cause < KARENA_BAD_HANDLE_CAUSES; cause++) {
		size_t used = strlen(finding->detail);

		if (!report->calls[cause])
			continue;
		snprintf(finding->detail + used, sizeof(finding->detail) - used, "%s %llu with %s",
			 mark, report->calls[cause], causes[cause]);
		mark = ";";
	}
}

static void check_handles(struct karena_finding *finding)
{
	KARENA_OPTS(karena_bad_handles, report);
	int fd = device_open(), err = -EOPNOTSUPP;
	u64 calls = 0;

	if (fd < 0) {
		found(WARNING, "cannot tell until the device can be opened");
		return;
	}
	if (device_features(fd) & KARENA_FEATURE_BAD_HANDLES)
		err = device_ioctl(fd, KARENA_IOC_BAD_HANDLES, &report);
	close(fd);
	for (int cause = 0; cause < KARENA_BAD_HANDLE_CAUSES; cause++)
		calls += report.calls[cause];

	if (err)
		found(WARNING, "cannot tell: the loaded module is older than this command");
	else if (calls)
		describe_bad_handles(finding, &report);
	else
		found(OK, "no kfunc was called with a bad handle since the module was loaded");
}

static const struct {
	const char *name;
	void (*check)(struct karena_finding *finding);
} checks[] = {
	{ "kernel", check_kernel },   { "signing", check_signing },
	{ "module", check_module },   { "btf", check_btf },
	{ "device", check_device },   { "abi", check_abi },
	{ "bpf_lsm", check_lsm },     { "capabilities", check_capabilities },
	{ "handles", check_handles },
};

int karena_machine__check(__u32 index, struct karena_finding *result)
{
	struct karena_finding finding = { .size = sizeof(finding) };

	if (index >= ARRAY_SIZE(checks))
		return -ENOENT;
	snprintf(finding.check, sizeof(finding.check), "%s", checks[index].name);
	checks[index].check(&finding);
	return result_write(result, &finding, sizeof(finding));
}

int karena_machine__require(__u32 flags)
{
	if (flags & ~KARENA_NEED_LSM)
		return fail(-EINVAL, "the only flag is KARENA_NEED_LSM");
	for (size_t i = 0; i < ARRAY_SIZE(checks); i++) {
		/* What is only a warning to a reader stops a loader. */
		u32 fatal = checks[i].check == check_capabilities ? KARENA_WARNING : KARENA_FAILED;
		struct karena_finding finding;

		if (checks[i].check == check_lsm && !(flags & KARENA_NEED_LSM))
			continue;
		checks[i].check(&finding);
		if (finding.verdict >= fatal)
			return fail(-EOPNOTSUPP, "%s", finding.detail);
	}
	return 0;
}
