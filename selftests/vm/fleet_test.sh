#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The examples of Documentation/deploy.rst, and sizes as people type them.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

one_binary_uses_a_channel_where_there_is_the_module() {
	karena-fleet >out &
	wait $!
	grep "^channel: $! started [0-9]*$" out
}

and_the_ring_buffer_where_there_is_not() {
	local status=0

	eventually rmmod karena
	karena-fleet >out 2>err &
	wait $! || status=$?
	insmod "$KARENA_MODULE"
	chmod 666 /dev/karena
	[ $status = 0 ]
	grep "^ring buffer: $! started [0-9]*$" out
	grep 'using the ring buffer: the karena module is not loaded' err
}

bpftool_is_loader_enough() {
	local program

	bpftool prog load "$helpers/noloader.bpf.o" /sys/fs/bpf/execs autoattach
	# The second time, the program has the handle of a channel that is gone.
	for program in /bin/true /bin/false; do
		karena create execs --type event --btf "$helpers/noloader.bpf.o"
		$program || true
		karena sub execs --history 10 --count 1 --timeout 60 --where path=$program --json |
			holds ".value.path == \"$program\" and .value.pid > 0"
		karena rm execs
	done
	rm /sys/fs/bpf/execs
}

sizes_are_taken_as_people_type_them() {
	local pair

	for pair in 64KB:65536 '64 kb:65536' 64KiB:65536 1.5M:1572864 0.5k:512 .1K:103 100B:100; do
		karena create sized --capacity 4k --max-size "${pair%:*}" --json |
			holds ".capacity == 4096 and .max_size == ${pair#*:}"
		karena rm sized
	done
	for pair in 1,5M 1.5 1e3 64KK -1K 1.M 17179869184G; do
		ends_with 2 "as in 4096, 64KB or 1.5M, not \"$pair\"" karena create sized --max-size "$pair"
	done
	ends_with 2 'counts messages' karena create sized --capacity 16MB
}

run_cases one_binary_uses_a_channel_where_there_is_the_module \
	and_the_ring_buffer_where_there_is_not bpftool_is_loader_enough \
	sizes_are_taken_as_people_type_them
