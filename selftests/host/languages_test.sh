#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Getting the Go and Python packages from a git URL, and the BPF headers in a Go project.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

top=$(realpath ../..)

# A repository, in ./origin, with those files as they are now.
make_origin() {
	export HOME=$PWD
	git config --global protocol.allow never
	git config --global protocol.file.allow always
	mkdir -p origin/tools
	cp -a "$top"/{COPYING,LICENSES,VERSION} origin
	cp -a "$top"/tools/{go,python} origin/tools
	git -C origin init -qb main
	git -C origin add .
	git -C origin -c user.name=test -c user.email=test@karena.test commit -qm test
}

pip_installs_from_a_git_url_with_the_licence() {
	make_origin
	python3 -m pip install --quiet --no-index --no-build-isolation --target site \
		"git+file://$PWD/origin#subdirectory=tools/python"
	[ "$(PYTHONPATH=site python3 -c 'import karena; print(karena.Channel.__name__)')" = Channel ]
	cd "site/karena-$(cat "$top/VERSION").dist-info/licenses"
	cmp LICENSE.GPL-2.0 "$top/LICENSES/GPL-2.0"
	cmp LICENSE.BSD-2-Clause "$top/LICENSES/BSD-2-Clause"
}

# The libraries come from copies here, without their own needs, so nothing asks the network.
go_gets_the_package_from_a_git_url() {
	local root library

	root=$("$top/scripts/go-root" --dir)
	make_origin
	git config --global "url.file://$PWD/origin.insteadOf" https://karena.test/karena
	export PATH=$root/go/bin:$PATH GOCACHE=$top/build/go/cache GOFLAGS='-trimpath -modcacherw' \
		CGO_ENABLED=0 GOTOOLCHAIN=local GOPROXY=off GOPRIVATE=karena.test
	mkdir agent
	cd agent
	go mod init agent
	for library in github.com/cilium/ebpf golang.org/x/sys; do
		cp -rL "$root/path/src/$library" "../${library##*/}"
		sed -i '/^go /q' "../${library##*/}/go.mod"
		go mod edit -replace "$library=../${library##*/}"
	done
	cat >main.go <<-END
		package main
		import ("fmt"; "karena")
		func main() { _, err := karena.OpenChannel(""); fmt.Println(err) }
	END

	go mod edit -replace karena=karena.test/karena.git/tools/go@main
	go get karena
	go run . | grep 'the name is empty'
}

# Like the common.h of cilium/ebpf's examples: a few types, no enum for arenas, and a copy of
# bpf_helpers.h. No header of the system's is in reach.
the_bpf_headers_compile_beside_a_projects_own() {
	cp /usr/include/bpf/bpf_helper{s,_defs}.h .
	cat >common.h <<-END
		typedef unsigned char __u8;
		typedef unsigned short __u16, __be16;
		typedef int __s32;
		typedef unsigned int __u32, __be32, __wsum;
		typedef long long __s64;
		typedef unsigned long long __u64;
		#include "bpf_helpers.h"
	END
	cat >agent.c <<-END
		#include "common.h"
		#include <karena.bpf.h>
		ARENA(1 << 20);
		int hook(__u64 *ctx) { return karena_is_loaded() && karena_heap_check(*ctx); }
	END
	for flags in -DARENA=KARENA_{ARENA,HEAP}{,' -DKARENA_OPTIONAL'}; do
		# shellcheck disable=SC2086 # a list of flags
		clang -target bpf -O2 -g -Wall -Werror -nostdinc -I"$top/bpf" -I"$top/include/uapi" \
			$flags -c agent.c
	done
}

run_cases pip_installs_from_a_git_url_with_the_licence go_gets_the_package_from_a_git_url \
	the_bpf_headers_compile_beside_a_projects_own
