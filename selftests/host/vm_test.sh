#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# scripts/vm on hosts whose KVM works, fails or is missing, with a stand-in for QEMU.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

top=$(realpath ../..)
qemu=$(command -v "qemu-system-$(uname -m)")
unset "${!KARENA_@}"
export KARENA_BUILDROOT=never

# stand_in UNDER_KVM EMULATED: the commands that QEMU is to run in each case. "boot" emulates.
stand_in() {
	mkdir -p bin
	cat >"bin/${qemu##*/}" <<-END
		#!/bin/bash
		[ "\$1" != --version ] || exec $qemu --version
		given=("\${@/accel=kvm:tcg/accel=tcg}")
		boot() { exec $qemu "\${given[@]/#host*/max}" "\$@"; }
		if [[ \$* = *accel=kvm* ]]; then
			echo kvm >>$PWD/boots
			$1
		else
			echo emulated >>$PWD/boots
			$2
		fi
	END
	chmod +x bin/*
}

fail_as_kvm_does="echo 'KVM internal error. Suberror: 1' >&2; exec sleep 600"

# on_host COMMAND...: with this case's own build/vm, and a /dev that has kvm unless $no_kvm is set
on_host() {
	local user=()

	[ "$(id -u)" = 0 ] || user=(--map-root-user)
	mkdir -p dev/shm vm logs "$top"/build/{vm,logs}
	touch dev/{null,zero,urandom} "${no_kvm:-dev/kvm}"
	ln -sfn /proc/self/fd dev/fd
	# shellcheck disable=SC2016 # the inner shell expands these
	PATH=$PWD/bin:$PATH unshare "${user[@]}" --mount bash -ec '
		for name in null zero urandom; do mount --bind /dev/$name dev/$name; done
		mount --rbind dev /dev
		mount --bind vm "$0/build/vm"
		mount --bind logs "$0/build/logs"
		exec timeout 100 "$@"' "$top" "$@"
}

vm() { on_host "$top/scripts/vm" --no-build --no-module --cpus 1 --memory 512M "$@" </dev/null; }
boots_were() { [ "$(xargs <boots)" = "$*" ]; }

a_kvm_that_fails_is_found_out_once_and_named_in_one_line() {
	stand_in "$fail_as_kvm_does" boot
	[ "$(vm echo ran 2>err)" = ran ]
	[ "$(wc -l <err)" = 1 ]
	grep 'emulating.*KVM internal error.*KARENA_KVM' err
	[ "$(on_host "$top/scripts/use-kvm")" = no ]
	boots_were kvm emulated
}

a_kvm_that_hangs_is_given_up() {
	stand_in 'exec sleep 600' false
	KARENA_BOOT_TIMEOUT=1 ends_with 0 'not come to its command' on_host "$top/scripts/use-kvm"
}

a_kvm_that_works_is_used_without_a_word() {
	stand_in boot false
	[ "$(KARENA_BOOT_TIMEOUT=90 on_host "$top/scripts/use-kvm" 2>&1)" = yes ]
	stand_in 'exit 1' false
	ends_with 125 'the machine ended' vm true
	boots_were kvm kvm
}

without_the_device_nothing_is_tried() {
	local no_kvm=dev/null

	stand_in false false
	ends_with 0 '/dev/kvm cannot be opened' on_host "$top/scripts/use-kvm"
	KARENA_KVM=yes ends_with 125 '/dev/kvm cannot be opened' vm true
	[ ! -e boots ]
}

the_variable_forces_either() {
	stand_in "$fail_as_kvm_does" "echo 'qemu: no such error' >&2"
	KARENA_KVM=yes ends_with 125 'paused the guest: KVM internal error' vm true
	KARENA_KVM=no ends_with 125 'before the command did: qemu: no such error' vm true
	KARENA_KVM=perhaps ends_with 125 'takes yes or no' vm true
	boots_were kvm emulated
}

# The real QEMU, which says nothing of it.
a_guest_that_is_paused_ends_the_run() {
	stand_in false 'boot -S'
	KARENA_KVM=no ends_with 125 'QEMU has paused the guest' vm true
}

a_guest_that_never_comes_to_its_command_ends_the_run() {
	stand_in false "echo 'qemu: waiting' >&2; exec sleep 600"
	KARENA_KVM=no KARENA_BOOT_TIMEOUT=2 ends_with 125 'qemu: waiting' vm true
}

run_cases a_kvm_that_fails_is_found_out_once_and_named_in_one_line a_kvm_that_hangs_is_given_up \
	a_kvm_that_works_is_used_without_a_word without_the_device_nothing_is_tried \
	the_variable_forces_either a_guest_that_is_paused_ends_the_run \
	a_guest_that_never_comes_to_its_command_ends_the_run
