#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# One release's programs and today's together, on today's module. It runs in the release's
# directory, which the Makefile describes.
# shellcheck disable=SC2317,SC2016 # the cases are called by name; $ is jq's too

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh
# shellcheck source=selftests/lib/released.sh
. ./lib/released.sh

forms=(static dynamic rebuilt)
static=$PWD/static/bin

dynamic_programs_get_todays_library() {
	ldd "$helpers/dynamic/bin/karena" | grep "libkarena.so.0 => $LD_LIBRARY_PATH/"
	if ldd "$static/karena" | grep libkarena; then false; fi
}

examples_run() {
	local form pids=()

	for form in "${forms[@]}" own-libbpf; do
		"$helpers/$form/bin/karena-minimal" >"$form.minimal" &
		pids=($!)
		"$helpers/$form/bin/karena-counting" >"$form.counting"
		wait_for "${pids[@]}"
		grep '^pid [0-9]* created karena-minimal-.* (0 lost before)$' "$form.minimal"
		[ "$(grep -c 'made 1$' "$form.counting")" -ge 2 ]
	done
}

commands_work_on_each_others_channels() {
	commands_agree "$static/karena" karena
	commands_agree karena "$static/karena"
	commands_agree "$helpers/dynamic/bin/karena" "$helpers/rebuilt/bin/karena"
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
	"$helpers/$1/bin/peer" make
	"$helpers/$2/bin/peer" consume &
	pids+=($!)
	for i in "${!forms[@]}"; do
		"$helpers/${forms[i]}/bin/peer" subscribe &
		pids+=($!)
		"$helpers/${forms[i]}/bin/peer" work "$i" >>firsts &
		pids+=($!)
	done
	wait_for "${pids[@]}"
	jq -s add firsts | holds '. == 500'
	for i in karena "$static/karena"; do
		$i heap verify mixed
		$i diagnose mixed
	done
	"$helpers/$2/bin/peer" check
}

all_forms_share_what_a_released_program_made() { share static rebuilt; }
all_forms_share_what_todays_program_made() { share rebuilt static; }

has_form() {
	karena heap show mixed --json | holds ".structures[] | select(.kind == \"tree\").form == \"$1\""
}

# A program that is not rebuilt gets what it always got.
rebuilding_one_program_locks_no_peer_out_of_its_tree() {
	local form usual=fast

	! is_first_release || usual=classic
	for form in static dynamic; do
		"$static/peer" remove
		"$helpers/$form/bin/peer" make
		has_form $usual
	done
	"$static/peer" remove
	"$helpers/rebuilt/bin/peer" make
	has_form classic
	# Now the tree is made by a process that has only opened the heap.
	karena heap drop mixed tree
	"$helpers/rebuilt/bin/peer" open
	has_form classic
	"$static/peer" open
}

a_fast_tree_is_refused_to_the_first_library_alone() {
	"$static/peer" remove
	karena create mixed
	karena heap create mixed --size 1M --tree tree
	has_form fast
	"$helpers/dynamic/bin/karena" heap verify mixed
	"$helpers/dynamic/bin/peer" open
	if is_first_release; then
		ends_with 1 'cannot open tree "tree": Protocol error' "$static/peer" open
		ends_with 1 'Protocol error' "$static/karena" heap verify mixed
		dmesg | grep 'rebuild it, or create the tree with KARENA_F_CLASSIC'
	else
		"$static/peer" open
	fi
}

a_reported_configuration_makes_a_like_channel() {
	local form

	for form in "${forms[@]}"; do
		"$helpers/$form/bin/peer" copy
	done
}

lanes_hide_no_other_channel() {
	local form

	karena create wide --lanes
	karena create plain
	for form in "${forms[@]}"; do
		"$helpers/$form/bin/karena" stats --prometheus | grep -c '"plain"'
		"$helpers/$form/bin/karena" watch --count 1 | grep -c plain
		"$helpers/$form/bin/karena" info wide --json | holds '.version == 2'
	done
	if is_first_release; then
		ends_with 1 'Protocol error' "$static/karena" sub wide --timeout 0
		ends_with 1 'Protocol error' "$static/karena" pub wide </dev/null
		dmesg | grep 'too old for a channel with lanes'
	else
		echo line | "$static/karena" pub wide
		[ "$("$static/karena" sub wide --history 1 --count 1)" = line ]
	fi
	karena rm wide
	karena rm plain
}

# Such a program exports only the calls that its release's library used, and no dumper of types.
libbpf_can_be_linked_into_the_program() {
	local own=$helpers/own-libbpf/bin

	if ldd "$own/peer" | grep libbpf; then false; fi
	"$own/peer" globals
	is_first_release && return
	"$own/karena" create typed --type event --btf "$helpers/static/selftests/noloader.bpf.o"
	"$own/karena" schema typed | grep 'struct event {'
	karena rm typed
}

a_released_monitor_serves_todays_follower() { watch "$static/karena-filemon" karena-filemon; }
todays_monitor_serves_a_released_follower() { watch karena-filemon "$static/karena-filemon"; }

the_monitor_runs_with_todays_library() {
	watch "$helpers/dynamic/bin/karena-filemon" "$helpers/rebuilt/bin/karena-filemon"
}

run_cases dynamic_programs_get_todays_library examples_run commands_work_on_each_others_channels \
	todays_json_has_every_released_field all_forms_share_what_a_released_program_made \
	all_forms_share_what_todays_program_made rebuilding_one_program_locks_no_peer_out_of_its_tree \
	a_fast_tree_is_refused_to_the_first_library_alone a_reported_configuration_makes_a_like_channel \
	lanes_hide_no_other_channel libbpf_can_be_linked_into_the_program \
	a_released_monitor_serves_todays_follower todays_monitor_serves_a_released_follower \
	the_monitor_runs_with_todays_library
