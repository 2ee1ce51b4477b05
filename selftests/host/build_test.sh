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
		"$top"/selftests/vm/module/* "$top/include"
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

# timer_call_with SED-SCRIPT: how the module sets up a timer, if that has changed hrtimer.h
timer_call_with() {
	local kdir header object

	kdir=$("$top/scripts/kernel-release" --dir stable)
	header=$kdir/include/linux/hrtimer.h
	[ -e "$header" ] || header=${kdir%/build}/source/include/linux/hrtimer.h
	mkdir -p vendor/linux module
	sed "$1" "$header" >vendor/linux/hrtimer.h
	cp -rsf "$top"/{Kbuild,kmod,core,include} module
	object=$(cd "$top" && grep -rl --include='*.c' compat_hrtimer_setup kmod)
	object=${object%.c}.o
	make -s -C "$kdir" M="$PWD/module" NOSTDINC_FLAGS="-nostdinc -I$PWD/vendor" KCFLAGS=-Werror \
		"$object" >&2
	nm -u "module/$object" | grep -oE 'hrtimer_(init|setup)$'
}

the_headers_say_what_a_kernel_has_whatever_its_version() {
	local setup='void hrtimer_setup(struct hrtimer *, enum hrtimer_restart (*)(struct hrtimer *),'
	local add_setup="/^extern void hrtimer_init(/i $setup clockid_t, enum hrtimer_mode);"

	[ "$(timer_call_with "$add_setup")" = hrtimer_init ]
	[ "$(timer_call_with "$add_setup"$'\n''s/hrtimer_init(/gone(/')" = hrtimer_setup ]
}

# With libbpf linked in and none of it exported, libkarena.so has nothing to call.
a_hidden_libbpf_gives_an_error_and_no_crash() {
	cat >hidden.c <<-'END'
		#include <bpf/libbpf.h>
		#include <errno.h>
		#include <karena.h>
		#define REFUSED(call) (errno = 0, (call), errno == ELIBACC)
		int main(int argc, char **argv)
		{
			struct bpf_object *object = bpf_object__open(argv[1]);
			struct karena_type *type = karena_type__from_file(argv[1], "event");

			return !(object && type && karena_type__to_c(type) &&
				 REFUSED(karena_heap__create(object, "heap", NULL)) &&
				 REFUSED(karena_heap__open_for(object, "heap", NULL)) &&
				 REFUSED(karena_heap__share_arena(NULL, object)) &&
				 REFUSED(karena_type__from_object(object, "event")));
		}
	END
	cc hidden.c -o hidden -I"$top"/{include/uapi,tools/lib/include} -L"$top/build/lib" -lkarena \
		-l:libbpf.a -lelf -lz -Wl,--exclude-libs,ALL
	LD_LIBRARY_PATH=$top/build/lib ./hidden "$top/build/obj/samples/noloader/noloader.bpf.o"
}

an_installation_can_be_moved_and_has_only_public_headers() {
	make -s -C "$top" -f scripts/goals.mk install-tools DESTDIR="$PWD/stage" PREFIX=/opt/karena
	mv stage/opt/karena moved
	[ "$(PKG_CONFIG_PATH=$PWD/moved/lib/pkgconfig pkg-config --define-prefix --cflags --libs \
		libkarena | xargs)" = "-I$PWD/moved/include -L$PWD/moved/lib -lkarena" ]
	[ "$(cd moved/include && echo *)" = 'karena karena.bpf.h karena.h' ]
}

run_cases the_btf_is_taken_from_the_kernels_image a_kernel_whose_btf_is_nowhere_is_refused \
	the_headers_say_what_a_kernel_has_whatever_its_version \
	a_hidden_libbpf_gives_an_error_and_no_crash an_installation_can_be_moved_and_has_only_public_headers
