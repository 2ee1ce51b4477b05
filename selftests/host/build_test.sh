#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Building and installing on machines that are not like Debian's.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh
# shellcheck source=selftests/lib/headers.sh
. ./lib/headers.sh

top=$(realpath ../..)
unset MAKEFLAGS MAKELEVEL

copy_headers() { headers_without_vmlinux "$("$top/scripts/kernel-release" --dir "$1")" "$1"; }

build_small_module() {
	"$top/scripts/build-module" "$PWD/$1" "$PWD/$1-out/karena_test.ko" \
		"$top"/selftests/module/* "$top/include"
}

btf_of() { objcopy --dump-section .BTF=section "$1" copy && cat section; }

# Neither kernel is the running one.
the_btf_is_taken_from_the_kernels_image() {
	local kernel

	for kernel in stable newest; do
		copy_headers $kernel
		build_small_module $kernel
		btf_of "$("$top/scripts/kernel-release" --dir $kernel)/vmlinux" |
			cmp - $kernel-out/vmlinux.btf
		btf_of $kernel-out/karena_test.ko | grep -ac karena_test_nmi
	done
}

a_kernel_whose_btf_is_nowhere_is_refused() {
	copy_headers stable
	rm stable/include
	mkdir -p stable/include/generated
	echo '#define UTS_RELEASE "6.99.0-absent"' >stable/include/generated/utsrelease.h
	ends_with 1 'cannot find the BTF of Linux 6.99.0-absent' build_small_module stable
}

an_installation_can_be_moved_and_has_only_public_headers() {
	make -s -C "$top" -f scripts/goals.mk install-tools DESTDIR="$PWD/stage" PREFIX=/opt/karena
	mv stage/opt/karena moved
	[ "$(PKG_CONFIG_PATH=$PWD/moved/lib/pkgconfig pkg-config --define-prefix --cflags --libs \
		libkarena | xargs)" = "-I$PWD/moved/include -L$PWD/moved/lib -lkarena" ]
	[ "$(cd moved/include && echo *)" = 'karena karena.bpf.h karena.h' ]
}

run_cases the_btf_is_taken_from_the_kernels_image a_kernel_whose_btf_is_nowhere_is_refused \
	an_installation_can_be_moved_and_has_only_public_headers
