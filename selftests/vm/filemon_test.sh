#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# karena-filemon, and the tutorial's examples.
# shellcheck disable=SC2317,SC2016 # the cases are called by name; $ is jq's too

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

# start NAME COMMAND...: its output goes to NAME, and $! is its pid
start() {
	: >"$1.err"
	"${@:2}" >"$1" 2>"$1.err" &
	eventually grep -qx ready "$1.err"
}

stop() { kill -INT "$1" && wait "$1"; }

# paths OP OUTPUT: those under this directory, relative to it
paths() {
	jq -r --arg op "$1" --arg here "$PWD/" \
		'select(.op == $op) | .path | select(startswith($here)) | ltrimstr($here)' "$2"
}

each_operation_has_its_full_path_across_mounts() {
	local monitor shell=$BASHPID

	mkdir outer bound
	mount -t tmpfs none outer
	mkdir outer/dir
	mount --bind outer/dir bound
	start out karena-filemon --json
	monitor=$!
	cp /bin/true outer/dir/program
	mkfifo outer/fifo
	(cd bound && ./program && rm program)
	karena sub filemon/execs --history 99 --count 1 --timeout 60 --json \
		--where "path=$PWD/bound/program" | holds '.value.op == "FILEMON_EXEC"'
	stop $monitor
	umount bound outer

	[ "$(paths create out)" = $'outer/dir/program\nouter/fifo' ]
	[ "$(paths open out | grep program)" = $'outer/dir/program\nbound/program' ]
	[ "$(paths exec out)" = bound/program ]
	[ "$(paths unlink out)" = bound/program ]
	jq -s . out | holds "all(.pid != $monitor) and
		any(.op == \"create\" and .comm == \"cp\" and .ppid == $shell and .first)"
	tail -n 1 out.err | holds ".events == $(wc -l <out) and .lost == 0"
}

odd_names_come_out_whole_and_safe() {
	local names=('a b' $'q"\\' $'new\nline' $'\e[2J\x7f' 'файл名' $'bad\xff\xc0') name json text

	start json karena-filemon --json --group 65534
	json=$!
	start text setpriv --reuid 65534 --regid 65534 --clear-groups karena-filemon --follow
	text=$!
	mkdir d
	for name in "${names[@]}"; do : >"d/$name"; done
	mv 'd/a b' 'a -> b'
	karena-filemon --follow --long --history 1 --op rename --duration 0 >long
	stop $json
	wait $text

	grep -x "rename *[0-9]* mv  *--  *0 *[0-9]* / $PWD/d/a b -> $PWD/a -\\\\x3e b" long
	printf '%s\0' "${names[@]/#/$PWD/d/}" >expected
	jq -j 'select(.op == "create" and (.path | contains("/d/"))) | .path_base64 // .path, "\u0000"' \
		json >got
	{ head -z -n 5 got && tail -z -n 1 got | tr -d '\0' | base64 -d && printf '%s\0' ''; } |
		cmp - expected
	sed -n 's|^create [^/]*\(/.*/d/\)|\1|p' text |
		while IFS= read -r name; do printf '%b\0' "$name"; done | cmp - expected
	iconv -f UTF-8 -t UTF-8 json text >/dev/null
	[ "$(cat json text | tr -d '\n -~\200-\377' | wc -c)" = 0 ]
}

a_long_path_is_whole_and_a_longer_one_says_that_it_was_cut() {
	local part monitor fits

	part=$(printf %0200d 0)
	start out karena-filemon --json
	monitor=$!
	(
		while [ ${#PWD} -lt 3850 ]; do mkdir "$part" && cd "$part"; done
		fits=$(printf %0$((4095 - ${#PWD}))d 1)
		: >"$fits"
		: >"${fits}2"
	)
	stop $monitor
	jq -s 'map(select(.op == "create" and (.path | length > 3000)))' out |
		holds "length == 2 and (.[0] | (.truncated | not) and (.path | length == 4096 and startswith(\"$PWD/\")))
			and (.[1] | .truncated and (.path | endswith(\"012\")))"
}

has_been_reset() {
	karena heap show filemon --json | jq -e '.structures[0].resets > 0' >/dev/null
}

a_full_store_loses_no_path_and_recovers() {
	local monitor long

	long=$(printf %0200d 0)
	start out karena-filemon --json --store-size 64K
	monitor=$!
	kill -STOP $monitor
	touch "$long"{1..500}
	karena heap show filemon --json | holds '.structures[0].drops.no_memory > 200'
	kill -CONT $monitor
	eventually has_been_reset
	: >"${long}after"
	stop $monitor
	[ "$(paths create out | grep -c "^$long")" = 501 ]
	jq -s . out | holds 'any(.first and (.path | endswith("0after")))'
}

a_storm_of_opens_pushes_out_no_exec() {
	local monitor

	cp /bin/true program
	start out karena-filemon
	monitor=$!
	kill -STOP $monitor
	for _ in {1..100}; do ./program; done
	"$helpers/stage" opens /dev/null 34000
	kill -CONT $monitor
	stop $monitor
	[ "$(grep -c "^exec .* $PWD/program$" out)" = 100 ]
	grep -q 'lost [0-9]* events of filemon/files' out.err
	# Each open is printed or counted.
	[ $(($(grep -c '^open .*/dev/null$' out) + $(sed -n 's/.*exec), \(.*\) lost/\1/p' out.err))) -ge 34000 ]
}

is_live() { karena heap dump filemon processes | grep "^processes $1 $2$" >/dev/null; }

live_processes_are_in_the_tree() {
	local parent=$BASHPID

	start out karena-filemon
	sleep 60 &
	eventually is_live $! $parent
	kill $!
	wait $! || true
	if is_live $! $parent; then false; fi
	karena heap verify filemon
}

it_does_not_feed_on_its_own_output() {
	local monitor

	start one karena-filemon
	monitor=$!
	start two karena-filemon --follow --duration 1
	wait $!
	stop $monitor
	[ "$(grep -cE ' karena-filemon +/' one)" -lt 40 ]
	grep -q '^[0-9]* events (.*), 0 lost$' two.err
}

nothing_is_left() { ! karena list | grep -q filemon && ! bpftool link | grep -q .; }

ctrl_c_and_kill_end_followers_and_leave_nothing_behind() {
	local signal monitor

	for signal in INT KILL; do
		start out karena-filemon
		monitor=$!
		# It sees no pid of the monitor's or of another follower's, and must end all the same.
		start one unshare --pid --fork --kill-child karena-filemon --follow
		start two unshare --pid --fork --kill-child karena-filemon --follow
		kill -$signal $monitor
		wait $monitor || [ $signal = KILL ]
		eventually grep -q ' events (' one.err
		eventually grep -q ' events (' two.err
		wait
		eventually nothing_is_left
	done
}

others_are_told_what_to_do() {
	ends_with 1 'no monitor named' karena-filemon --follow
	ends_with 1 'CAP_SYS_ADMIN' as_nobody karena-filemon
	start out karena-filemon
	ends_with 1 'is running: read it with --follow' karena-filemon
	ends_with 1 'start the monitor with --group' as_nobody karena-filemon --follow
	ends_with 2 'takes seconds' karena-filemon --duration soon
	ends_with 2 'needs --follow' karena-filemon --history 5
	ends_with 2 '--exclude-op takes create' karena-filemon --exclude-op open,
	ends_with 2 'no user "nemo"' karena-filemon --user root,nemo
	ends_with 2 'not an empty string' karena-filemon --path ''
	ends_with 2 'at most 255 bytes' karena-filemon --path "/$(printf %0255d 0)"
	ends_with 2 'as in /proc/PID/cgroup' karena-filemon --cgroup 1234
	ends_with 2 '"**" is not supported' karena-filemon --path '/home/**/keys'
	ends_with 2 'whose home' karena-filemon --path '~nemo/keys'
	ends_with 2 '--wait needs --follow' karena-filemon --wait
	ends_with 0 'control character' karena-filemon --follow --duration 0 --path $'/etc\r'
	ends_with 0 'a space at one end' karena-filemon --follow --duration 0 --comm 'cat, head'
	ends_with 0 'the one path' karena-filemon --follow --duration 0 --path '/etc/{a,b}'
	ends_with 0 'the one path' karena-filemon --follow --duration 0 --path '*.conf'
	ends_with 0 'leaves nothing' karena-filemon --follow --duration 0 --path /etc/a --exclude-path /etc
	ends_with 0 'leaves nothing' karena-filemon --follow --duration 0 --op read --exclude-op open
	ends_with 2 'at most 32 values' karena-filemon --pid "$(seq -s, 33)"
}

run_cases each_operation_has_its_full_path_across_mounts odd_names_come_out_whole_and_safe \
	a_long_path_is_whole_and_a_longer_one_says_that_it_was_cut \
	a_full_store_loses_no_path_and_recovers a_storm_of_opens_pushes_out_no_exec \
	live_processes_are_in_the_tree it_does_not_feed_on_its_own_output \
	ctrl_c_and_kill_end_followers_and_leave_nothing_behind others_are_told_what_to_do
