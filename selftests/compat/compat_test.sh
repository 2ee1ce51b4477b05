#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Released programs on today's module and library. The Makefile says what each form is.
# shellcheck disable=SC2317,SC2016 # the cases are called by name; $ is jq's too

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

forms=(static dynamic rebuilt)
static=$PWD/static
export LD_LIBRARY_PATH=$PWD/../lib

# wait_for PID...: each must succeed
wait_for() { for pid; do wait "$pid"; done; }

dynamic_programs_get_todays_library() {
	ldd "$helpers/dynamic/karena" | grep "libkarena.so.0 => $LD_LIBRARY_PATH/"
	if ldd "$static/karena" | grep libkarena; then false; fi
}

examples_run() {
	local form pids=()

	for form in "${forms[@]}"; do
		"$helpers/$form/karena-minimal" >"$form.minimal" &
		pids=($!)
		"$helpers/$form/karena-counting" >"$form.counting"
		wait_for "${pids[@]}"
		grep '^pid [0-9]* created karena-minimal-.* (0 lost before)$' "$form.minimal"
		[ "$(grep -c 'made 1$' "$form.counting")" -ge 2 ]
	done
}

# With $1 creating, and $2 using.
commands_agree() {
	$1 create lines --capacity 64 --max-size 1K --mode 640
	seq 10 | $1 pub lines
	seq 11 20 | $2 pub lines
	[ "$($2 sub lines --history 20 --count 20 --timeout 60)" = "$(seq 20)" ]
	$2 stats lines --json | holds '.published == 20'
	$2 list | grep lines
	$2 diagnose lines
	$2 repair lines
	$2 rm lines
}

commands_work_on_each_others_channels() {
	commands_agree "$static/karena" karena
	commands_agree karena "$static/karena"
	commands_agree "$helpers/dynamic/karena" "$helpers/rebuilt/karena"
}

# fields COMMAND...: the path and type of each value in its JSON
fields() {
	"$@" --json | jq -r 'paths as $p | "\($p | map(strings) | join(".")) \(getpath($p) | type)"' |
		sort -u
}

todays_json_has_every_released_field() {
	local report

	"$static/peer" remove
	"$static/peer" make
	echo line | karena pub mixed
	for report in list {info,stats,diagnose,'heap show','heap verify'}' mixed' doctor; do
		# shellcheck disable=SC2086 # a command and its argument
		fields "$static/karena" $report >released
		# shellcheck disable=SC2086
		fields karena $report >today
		[ -s released ]
		if comm -23 released today | grep .; then false; fi
	done
}

# share MAKER CONSUMER: all three forms work and subscribe at once
share() {
	local i pids=()

	"$static/peer" remove
	"$helpers/$1/peer" make
	"$helpers/$2/peer" consume &
	pids+=($!)
	for i in "${!forms[@]}"; do
		"$helpers/${forms[i]}/peer" subscribe &
		pids+=($!)
		"$helpers/${forms[i]}/peer" work "$i" >>firsts &
		pids+=($!)
	done
	wait_for "${pids[@]}"
	jq -s add firsts | holds '. == 500'
	for i in karena "$static/karena"; do
		$i heap verify mixed
		$i diagnose mixed
	done
	"$helpers/$2/peer" check
}

all_forms_share_what_a_released_program_made() { share static rebuilt; }
all_forms_share_what_todays_program_made() { share rebuilt static; }

a_fast_tree_is_refused_to_static_programs_alone() {
	local form

	for form in static dynamic; do
		"$static/peer" remove
		"$helpers/$form/peer" make fast
		karena heap show mixed --json | holds '.structures[1].form == "classic"'
	done
	"$static/peer" remove
	"$helpers/rebuilt/peer" make fast
	karena heap show mixed --json | holds '.structures[1].form == "fast"'
	ends_with 1 'cannot open tree "tree": Protocol error' "$static/peer" check
	ends_with 1 'Protocol error' "$static/karena" heap verify mixed
	dmesg | grep 'rebuild it, or create the tree with KARENA_F_CLASSIC'
	"$helpers/dynamic/karena" heap verify mixed
	"$helpers/dynamic/karena" heap dump mixed tree
}

# watch MONITOR FOLLOWER: each must report a new file
watch() {
	local monitor follower

	"$1" --json >monitor 2>monitor.err &
	monitor=$!
	eventually grep -qx ready monitor.err
	"$2" --follow --json >follower 2>follower.err &
	follower=$!
	eventually grep -qx ready follower.err
	touch made
	kill -INT $monitor
	wait_for $monitor $follower
	for output in monitor follower; do
		jq -s . $output | holds "any(.op == \"create\" and .path == \"$PWD/made\")"
	done
}

a_released_monitor_serves_todays_follower() { watch "$static/karena-filemon" karena-filemon; }
todays_monitor_serves_a_released_follower() { watch karena-filemon "$static/karena-filemon"; }

the_monitor_runs_with_todays_library() {
	watch "$helpers/dynamic/karena-filemon" "$helpers/rebuilt/karena-filemon"
}

run_cases dynamic_programs_get_todays_library examples_run commands_work_on_each_others_channels \
	todays_json_has_every_released_field all_forms_share_what_a_released_program_made \
	all_forms_share_what_todays_program_made a_fast_tree_is_refused_to_static_programs_alone \
	a_released_monitor_serves_todays_follower \
	todays_monitor_serves_a_released_follower the_monitor_runs_with_todays_library
