#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# sh build.sh [NAME]: build NAME.bpf.c and its loader NAME.c, if it has one, in the current
# directory and against an installed karena.
# shellcheck disable=SC2046,SC2086 # pkg-config's output and CC are lists of words
set -e

bpftool btf dump file /sys/kernel/btf/vmlinux format c >vmlinux.h
name=${1:-minimal}
clang -target bpf -mcpu=v3 -O2 -g -I. $(pkg-config --cflags libkarena) -c "$name.bpf.c"
[ -e "$name.c" ] || exit 0
bpftool gen skeleton "$name.bpf.o" >"$name.skel.h"
${CC:-cc} -o "$name" "$name.c" $(pkg-config --cflags --libs libkarena libbpf)
