#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Today's library and commands on a released module, as after an upgrade of the packages.
# It runs in the release's directory, which the Makefile describes.
# shellcheck disable=SC2317,SC2016 # the cases are called by name; $ is jq's too

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh
# shellcheck source=selftests/lib/released.sh
. ./lib/released.sh

the_module_is_the_releases() {
	[ "$(readlink -f "$KARENA_MODULE")" = "$(readlink -f "$helpers/module/karena.ko")" ]
	karena doctor
}

channels_work() { commands_agree karena karena; }

sub_tells_of_losses_and_failed_publishes() {
	local reader

	karena create told --capacity 4 --max-size 8
	karena sub told --count 4 >out 2>err &
	reader=$!
	eventually sh -c "karena stats told --json | grep -q '\"pid\":$reader'"
	ends_with 1 'not published' karena pub told <<<'far too long'
	eventually grep -q '1 publishes failed' err
	kill -STOP $reader
	seq 10 | karena pub told
	kill -CONT $reader
	wait $reader
	[ "$(xargs <out)" = '7 8 9 10' ]
	grep 'lost 6 messages' err
	karena rm told
}

a_heap_is_made_beside_globals() {
	local form

	for form in dynamic own-libbpf rebuilt; do
		"$helpers/$form/bin/peer" globals
	done
}

heaps_work() {
	"$helpers/rebuilt/bin/peer" remove
	"$helpers/rebuilt/bin/peer" make
	karena heap show mixed --json | holds '.structures[1].form == "classic"'
	karena heap verify mixed
	karena heap dump mixed
	karena heap rm mixed
	karena rm mixed
}

the_monitor_works() { watch karena-filemon karena-filemon; }

what_is_newer_works_or_asks_for_a_reload() {
	local command

	"$helpers/rebuilt/bin/peer" make
	for command in 'create a --lanes' 'create b --size 4M' 'create c --max-writers 3' \
		'heap create d --size 1M' 'heap drop mixed queue'; do
		if is_first_release; then
			# shellcheck disable=SC2086 # a command and its arguments
			ends_with 1 'needs a newer module than the one that is loaded' karena $command
		else
			# shellcheck disable=SC2086
			karena $command
		fi
	done
}

run_cases the_module_is_the_releases channels_work sub_tells_of_losses_and_failed_publishes \
	a_heap_is_made_beside_globals heaps_work the_monitor_works \
	what_is_newer_works_or_asks_for_a_reload
