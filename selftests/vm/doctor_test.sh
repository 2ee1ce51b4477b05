#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# karena doctor and the library name each thing that a machine can lack, and its remedy.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

# both_say WORDS [WRAPPER...]
both_say() {
	ends_with 3 "$1" "${@:2}" karena doctor
	ends_with 1 "$1" "${@:2}" "$helpers/stage" require
}

# with_file FILE AT COMMAND...: for that command alone, FILE stands in for AT
with_file() {
	# shellcheck disable=SC2016 # the inner shell's
	unshare --mount sh -c 'mount --bind "$1" "$2" && shift 2 && exec "$@"' sh "$@"
}

a_sound_machine_passes() {
	# Earlier tests have used bad handles.
	karena doctor --json | holds '.ok and (.checks | length == 9 and (.[:8] | all(.status == "ok")))'
	"$helpers/stage" require
	as_nobody karena doctor
}

no_module() {
	eventually rmmod karena
	both_say 'modprobe karena'
	ends_with 1 'modprobe karena' karena list
	ends_with 1 'modprobe karena' karena-filemon
}

no_module_where_it_must_be_signed() {
	local enforced=(with_file yes /sys/module/module/parameters/sig_enforce)

	echo Y >yes
	both_say 'takes only signed modules: sign karena.ko' "${enforced[@]}"
	ends_with 1 'sign karena.ko' "${enforced[@]}" karena list
	ends_with 1 'sign karena.ko' "${enforced[@]}" karena-filemon
}

a_module_without_btf() {
	local level

	objcopy --remove-section .BTF --remove-section .BTF.base "$KARENA_MODULE" karena.ko
	[ ! -e /sys/module/karena ] || eventually rmmod karena
	# The runner takes this line on the console for a fault; here it is the point.
	read -r level _ </proc/sys/kernel/printk
	echo 4 >/proc/sys/kernel/printk
	insmod karena.ko
	echo "$level" >/proc/sys/kernel/printk
	dmesg | grep 'missing module BTF' >/dev/null
	both_say 'has no BTF, so it has no kfuncs: install pahole'
}

the_module_loads_again() {
	[ ! -e /sys/module/karena ] || eventually rmmod karena
	insmod "$KARENA_MODULE"
	chmod 666 /dev/karena
	karena doctor --json | holds '.checks | all(.status == "ok")'
}

bpf_lsm_off() {
	printf lockdown,capability >lsm
	both_say 'boot with lsm=lockdown,capability,bpf' with_file lsm /sys/kernel/security/lsm
}

another_abi() {
	both_say 'install both from one release' "$helpers/stage" other-abi
}

no_right_to_the_device() {
	cp -a /dev/karena device
	chmod 660 device
	both_say 'join the group "karena"' with_file device /dev/karena setpriv --reuid 65534 \
		--regid 65534 --clear-groups
}

only_cap_bpf_and_cap_perfmon() {
	local limited=(setpriv --bounding-set '-all,+bpf,+perfmon')

	both_say 'load with CAP_SYS_ADMIN' "${limited[@]}"
	# It is so: without the check, the load fails.
	ends_with 134 'driver_bpf__load' "${limited[@]}" "$helpers/stage" heap
}

root_of_a_user_namespace() {
	local words='cannot load programs that call the kfuncs, since it is in a user namespace'

	# It can still read, so the machine is not at fault.
	ends_with 0 "$words" unshare -Ur karena doctor
	ends_with 1 "$words" unshare -Ur "$helpers/stage" require
}

run_cases a_sound_machine_passes no_module no_module_where_it_must_be_signed \
	a_module_without_btf the_module_loads_again \
	bpf_lsm_off another_abi no_right_to_the_device only_cap_bpf_and_cap_perfmon \
	root_of_a_user_namespace
