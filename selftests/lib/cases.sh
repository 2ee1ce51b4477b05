# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# For scripts whose cases are functions. A case fails at its first command that does.

# shellcheck disable=SC1091 # the kernel's
. ./ktap_helpers.sh

helpers=$PWD
export helpers LC_ALL=C

as_nobody() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }

# eventually COMMAND...: wait for it to succeed, long enough for an emulated debug kernel
eventually() {
	local end=$((SECONDS + 180))

	until "$@"; do
		[ $SECONDS -lt $end ] || return
		sleep 0.05
	done
}

# ends_with STATUS WORDS COMMAND...: it must exit so, with these words in its output
ends_with() {
	local status=0 output

	output=$("${@:3}" 2>&1) || status=$?
	[[ $status = "$1" && $output = *"$2"* ]] || { echo "status $status: $output"; false; }
}

# holds FILTER [FILE]: jq's filter must be true of the JSON
holds() {
	local json

	json=$(cat "${2:--}")
	jq -e "$1" <<<"$json" >/dev/null || { echo "not $1: ${json:0:2000}"; false; }
}

# Each case runs in a directory of its own, and leaves no process behind.
run_cases() {
	local name work status

	ktap_print_header
	ktap_set_plan $#
	for name; do
		work=$(mktemp -d) && chmod 777 "$work"
		(
			set -eE -o pipefail
			trap 'echo "line $LINENO: $BASH_COMMAND"' ERR
			trap 'jobs -p | xargs -r kill -KILL 2>/dev/null || true; wait' EXIT
			cd "$work"
			"$name"
		) >"$work.log" 2>&1
		status=$?
		[ $status = 0 ] || tail -n 20 "$work.log" | cat -v | sed 's/^/# /'
		ktap_test_result "$name" test $status = 0
		rm -rf "$work" "$work.log"
	done
	ktap_finished
}
