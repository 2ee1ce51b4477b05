# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2154 # cases.sh sets helpers
# What the scripts in compat/ share. They run in a release's directory.

export LD_LIBRARY_PATH=$PWD/../../lib

is_first_release() { [ "$(cat "$helpers/source/VERSION")" = 0.1.0 ]; }

# wait_for PID...: each must succeed
wait_for() { for pid; do wait "$pid"; done; }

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
