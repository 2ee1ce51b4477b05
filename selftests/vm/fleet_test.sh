#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The examples of Documentation/deploy.rst and go.rst, and sizes as people type them.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

one_binary_uses_a_channel_where_there_is_the_module() {
	karena-fleet >out &
	wait $!
	grep "^channel: $! started [0-9]*$" out
}

without_the_module() {
	local status=0

	eventually rmmod karena
	"$@" &
	wait $! || status=$?
	insmod "$KARENA_MODULE"
	chmod 666 /dev/karena
	return $status
}

and_the_ring_buffer_where_there_is_not() {
	without_the_module karena-fleet >out 2>err
	grep "^ring buffer: $! started [0-9]*$" out
	grep 'using the ring buffer: the karena module is not loaded' err
}

objects_with_a_heap_load_on_both_hosts() {
	[ "$("$helpers/optional" | xargs)" = '2 1 2 1' ]
	without_the_module "$helpers/optional" >out
	[ "$(xargs <out)" = '-2 -1 -2 -1' ]
	without_the_module env -C "$helpers/go" ./karena.test -test.v -test.run OptionalObjects >out
	grep -e '--- PASS' out
}

the_go_example_prints_execs_and_their_counts() {
	"$helpers/go/execs" >out 2>err &
	eventually grep -q ready err
	as_nobody uname
	karena sub execs --history 99 --count 1 --timeout 0 --where comm=uname | grep 'comm="uname"'
	kill -TERM $!
	wait $!
	grep -x '[0-9]* "uname"' out
	grep -x 'user 65534: 1 execs' out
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
	and_the_ring_buffer_where_there_is_not objects_with_a_heap_load_on_both_hosts \
	the_go_example_prints_execs_and_their_counts bpftool_is_loader_enough \
	sizes_are_taken_as_people_type_them
