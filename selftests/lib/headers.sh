# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash

# headers_without_vmlinux KDIR COPY: the same headers, as Ubuntu and Fedora ship theirs
headers_without_vmlinux() {
	local kdir copy

	kdir=$(realpath "$1") copy=$(realpath "$2")
	mkdir "$copy"
	find "$kdir" -mindepth 1 -maxdepth 1 ! -name vmlinux ! -name Makefile -exec ln -st "$copy" {} +
	sed "s|$kdir|$copy|" "$kdir/Makefile" >"$copy/Makefile"
}
