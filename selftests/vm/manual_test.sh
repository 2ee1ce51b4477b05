#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The programs and commands that the manual shows, taken from its pages, and the small samples.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

examples=$helpers/manual

# prints PATTERN COMMAND...: run the command until the file "out" has such a line
prints() { "${@:2}" >/dev/null 2>&1 || true; grep -q "$1" out; }

stop() { kill "$1"; wait "$1" || true; }

# shown PAGE N: the page's Nth command, to run here. shown_output PAGE N: what follows it.
shown() { sed -n 's/^[$#] //p' "$examples/$1.console" | sed -n "$2p"; }
shown_output() { awk -v n="$2" '/^[$#] / { n--; next } n == 0 && NF' "$examples/$1.console"; }

# is_as_shown PAGE N COMMAND...: after the command, "out" has each line that is shown but for pids
is_as_shown() {
	"${@:3}" >/dev/null
	shown_output "$1" "$2" | sed -E 's/ *[0-9]+/N/' >wanted
	sed -E 's/ *[0-9]+/N/' out >got
	[ -s wanted ] && ! grep -vxFf got wanted
}

the_heaps_program_sends_execs() {
	"$examples/manual" heap >out &
	eventually prints '^pid [0-9]* at [0-9]*$' /bin/true
	stop $!
	karena heap rm agent
}

the_intern_stores_program_reports_a_path_once() {
	"$examples/manual" intern >out &
	eventually prints '^/bin/true, first run by [0-9]*$' /bin/true
	/bin/true
	eventually prints '^/bin/false, ' /bin/false
	stop $!
	[ "$(grep -c '^/bin/true, ' out)" = 1 ]
}

open_a_file() { : </dev/null; }

the_program_for_lanes_prints_opens() {
	"$examples/manual" lanes >out &
	eventually prints "^pid $BASHPID$" open_a_file
	stop $!
}

is_denied() { [[ $( (: <>/dev/udp/192.0.2.7/9) 2>&1) = *'not permitted'* ]]; }

the_trees_program_denies_and_counts() {
	"$examples/manual" tree >out &
	eventually is_denied
	: <>/dev/udp/127.0.0.1/9
	eventually prints '^pid [0-9]* tried 1 times$' kill -USR1 $!
	wait $!
}

the_shorter_examples_work() {
	"$examples/manual" epoch
	"$examples/manual" parts
	"$examples/manual" options
	ends_with 0 '0 lost, 1 not published' "$examples/manual" channel
}

each_type_of_program_that_is_listed_loads() {
	bpftool prog loadall "$examples/kinds.bpf.o" /sys/fs/bpf/kinds
	rm -r /sys/fs/bpf/kinds
}

the_python_loops_print_execs() {
	local loop monitor

	karena-filemon --op exec >/dev/null &
	monitor=$!
	eventually karena info filemon/execs
	for loop in python-loop.py python-follow.py; do
		python3 -uc "import errno, karena; $(printf '\n%s' "$(<"$examples/$loop")")" >out &
		eventually prints '^[0-9]* /usr/bin/uname$' uname
		stop $!
	done
	stop $monitor
}

run_id_and_uname() { id && uname; }

the_readmes_commands() {
	cp "$examples/noloader.bpf.o" .
	eval "$(shown README 1 && shown README 2)"
	eval "exec $(shown README 3)" >out &
	eventually is_as_shown README 3 run_id_and_uname
	stop $!
	rm /sys/fs/bpf/execs
	karena rm execs
}

the_commands_in_the_man_page() {
	eval "$(shown karena 1,2)"
	eval "$(shown karena 3,4)" >out
	is_as_shown karena 3 true
}

publish_notes() { printf '\x4c\x10\0\0notes.txt\0' | karena pub minimal; }

the_commands_for_types() {
	local n

	cp "$examples/minimal.bpf.o" .
	eval "$(shown types 1)"
	for n in 2 3; do
		# A terminal would have had jq write each line at once.
		eval "$(shown types $n | sed 's/jq/jq --unbuffered/')" >out &
		eventually is_as_shown types $n publish_notes
		pkill -x karena
		wait $! || true
	done
	eval "$(shown types 4)" | grep -F 'name[256];'
	karena rm minimal
}

rename_a_file() { bash -c ': >hosts.new; mv hosts.new hosts' && sed "s|$PWD|/etc|g" raw >out; }

the_monitors_commands() {
	local monitor

	eval "exec $(shown karena-filemon 1)" >raw 2>&1 &
	monitor=$!
	eventually grep -q ready raw
	eventually is_as_shown karena-filemon 1 rename_a_file
	mkdir -p /sys/fs/cgroup/system.slice
	eval "exec $(shown karena-filemon 2)" >out &
	eventually prints '/written"' \
		sh -c 'echo $$ >/sys/fs/cgroup/system.slice/cgroup.procs; echo x >written'
	stop $!
	stop $monitor
	eventually rmdir /sys/fs/cgroup/system.slice
}

the_minimal_sample_prints_a_new_file() {
	karena-minimal | grep '^pid [0-9]* created karena-minimal-.* (0 lost before)$'
}

the_counting_sample_counts() {
	karena-counting >out
	[ "$(grep -c 'made its first file$' out) $(grep -c 'made 1$' out)" = '2 2' ]
}

the_scheduler_runs_a_command_or_says_that_the_kernel_cannot() {
	# More busy tasks than CPUs, of which some are tied to one.
	local work='for i in {1..8}; do timeout 4 sh -c "while :; do :; done" & done
		for i in 1 2; do taskset 1 timeout 4 sh -c "while :; do :; done" & done; wait; exit 7'

	if [ ! -d /sys/kernel/sched_ext ]; then
		ends_with 1 'no sched_ext' karena-sched true
		return
	fi
	karena-sched bash -c "$work" 2>err || echo "status $?" >>err
	cat err
	grep -x 'status 7' err
	[ "$(sed -n 's/ turns after.*//p' err)" -gt 500 ]
}

run_cases the_heaps_program_sends_execs the_intern_stores_program_reports_a_path_once \
	the_program_for_lanes_prints_opens the_trees_program_denies_and_counts \
	the_shorter_examples_work each_type_of_program_that_is_listed_loads \
	the_python_loops_print_execs the_readmes_commands the_commands_in_the_man_page \
	the_commands_for_types the_monitors_commands the_minimal_sample_prints_a_new_file \
	the_counting_sample_counts the_scheduler_runs_a_command_or_says_that_the_kernel_cannot
