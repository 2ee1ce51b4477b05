// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* The checks of "karena doctor". They only read. */
#include <karena/machine.h>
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

static void check_signing(struct karena_finding *finding)
{
	const char *lockdown = line_of("/sys/kernel/security/lockdown");
	bool locked = *lockdown && !strstr(lockdown, "[none]");

	if (!locked && strcmp(line_of("/sys/module/module/parameters/sig_enforce"), "Y"))
		found(OK, "the kernel takes unsigned modules");
	else if (module_is_loaded())
		found(OK, "the kernel takes only signed modules, and has taken this one");
	else
		found(WARNING,
		      "the kernel takes only signed modules: sign karena.ko, and enrol the key with \"mokutil --import\"");
}

static void check_module(struct karena_finding *finding)
{
	if (module_is_loaded())
		found(OK, "loaded");
	else
		found(FAILED, "the karena module is not loaded: run \"modprobe karena\"");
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

static void check_capabilities(struct karena_finding *finding)
{
	struct __user_cap_header_struct header = { _LINUX_CAPABILITY_VERSION_3, 0 };
	struct __user_cap_data_struct caps[_LINUX_CAPABILITY_U32S_3] = {};

	syscall(SYS_capget, &header, caps);
	if (caps[CAP_TO_INDEX(CAP_SYS_ADMIN)].effective & CAP_TO_MASK(CAP_SYS_ADMIN))
		found(OK, "this process can load programs that call the kfuncs");
	else if (caps[CAP_TO_INDEX(CAP_BPF)].effective & CAP_TO_MASK(CAP_BPF))
		found(FAILED,
		      "CAP_BPF and CAP_PERFMON are not enough to find a module's kfuncs: load with CAP_SYS_ADMIN, and drop it afterwards");
	else
		found(WARNING,
		      "loading BPF programs takes CAP_SYS_ADMIN: run loaders as root; readers need no capability");
}

static const struct {
	const char *name;
	void (*check)(struct karena_finding *finding);
} checks[] = {
	{ "kernel", check_kernel }, { "signing", check_signing },
	{ "module", check_module }, { "btf", check_btf },
	{ "device", check_device }, { "abi", check_abi },
	{ "bpf_lsm", check_lsm },   { "capabilities", check_capabilities },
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
