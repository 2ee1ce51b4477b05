#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What "karena schema" prints compiles to the type that it was printed from. It tries each 8th of
# the kernel's structs; with KARENA_SCHEMA_STEP=1, all.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

top=$(realpath ../..)

# round_trip BTF STEP [COMPILER]
round_trip() {
	local compiler compilers=(gcc 'clang --target='{x86_64,aarch64}-linux-gnu 'clang -target bpf')

	[ $# = 2 ] || compilers=("$3")
	set -- "$1" "$2"
	cc -O2 -o schema -I"$top/include/uapi" -I"$top/tools/lib/include" "$helpers/schema.c" \
		"$top/build/lib/libkarena.a" -lbpf -lxxhash
	./schema "$@" >types.c
	for compiler in "${compilers[@]}"; do
		$compiler -g -w -c types.c
		[[ $compiler = *bpf ]] || pahole --btf_gen_floats --btf_encode types.o
		./schema "$@" types.o
	done
}

the_kernels_structs_compile_on_both_machines() {
	round_trip "$("$top/scripts/kernel-release" --dir stable)/vmlinux" "${KARENA_SCHEMA_STEP:-8}"
}

so_do_those_that_the_two_lay_out_differently() {
	cat >odd.c <<-END
		typedef char letter;
		typedef enum { ONE = 1 } once;
		struct chars { char c; letter l, text[3]; signed char s[2]; char bits: 3; } a;
		struct gaps { char c; long: 0; short s; int: 5; int i: 30; char last; } b;
		struct wide { long l; __int128 big; char c __attribute__((aligned(64))); } c;
		struct __attribute__((packed)) tight { char c; struct wide w; long l: 63; } d;
		union roomy { char c; int: 24; } __attribute__((aligned(32))) e;
		struct enums {
			enum __attribute__((packed)) { SMALL = -1 } small;
			enum { HUGE = 1ULL << 63 } huge;
			enum __attribute__((packed)) { BYTE = 200 } byte;
			enum : unsigned short { ROOMY = 1 } roomy;
			enum { TWICE } first, second;
			once one;
		} f;
		struct calls { __builtin_va_list args; int (*call)(void); _Bool b; float f[]; } g;
	END
	clang -target bpf -g -c odd.c
	round_trip odd.o 1
	# pahole would take this enum's sign from its constants.
	echo 'struct fixed { enum : int { SIGNED = 1 } e; } h;' >>odd.c
	clang -target bpf -g -c odd.c
	round_trip odd.o 1 'clang -target bpf'
}

run_cases the_kernels_structs_compile_on_both_machines so_do_those_that_the_two_lay_out_differently
