#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# scripts/check-interface, on a copy of the headers that is broken in each way it guards against.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

top=$(realpath ../..)

the_guard_names_every_break() {
	local uapi=include/uapi/karena library=tools/lib/include/karena fact

	(cd "$top" && cp -r --parents RELEASED include bpf tools/lib/{include,libkarena.map} "$OLDPWD")
	sed -i 's/^\t__u32 max_size;/\t__s32 max_size;/' $uapi/channel_abi.h
	sed -i '/^struct karena_pair {/a __u64 first;' $uapi/*.h
	sed -i 's/^\(#define KARENA_INTERN_MAX\) .*/\1 4096/' $uapi/*.h
	sed -i '/KARENA_API.*queue__push(/s/__u64/__u32/' $library/queue.h
	sed -i '/^extern.*queue_push(/s/__u64 key/__u32 key/' bpf/karena/queue.bpf.h
	sed -i '/karena_tree__min;/d' tools/lib/libkarena.map
	sed -i '/karena_tree128__min;/d' tools/lib/libkarena.map

	if GIT_DIR=$top/.git "$top/scripts/check-interface" \
		"$("$top/scripts/kernel-release" --dir stable)/vmlinux" \
		"$top/build/module/$("$top/scripts/kernel-release" stable)/karena.ko" \
		"$top/build/lib/libkarena.so" 2>faults; then false; fi
	head -n 12 faults
	for fact in karena_channel_config.max_size karena_pair.key 'sizeof(karena_pair)' \
		KARENA_INTERN_MAX 'karena_queue__push()' 'bpf_karena_queue_push()' \
		'symbol karena_tree__min'; do
		[ "$(grep -cF "$fact: was " faults)" = "$(wc -l <RELEASED)" ]
	done
	# The first release did not have it.
	[ "$(grep -cF 'symbol karena_tree128__min: was ' faults)" = $(($(wc -l <RELEASED) - 1)) ]
}

run_cases the_guard_names_every_break
