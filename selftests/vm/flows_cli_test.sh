#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# karena-flows, on the loopback interface of a network namespace of its own.

[ -n "${IN_NAMESPACE:-}" ] || IN_NAMESPACE=1 exec unshare --net "$0"
# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

# The command has been taken; with one more behind it, the one before has been obeyed.
commands_taken() {
	karena heap show flows --json | holds '.structures[] | select(.name == "commands").items == 0'
}

steer() {
	karena-flows "$@"
	karena-flows idle 1000
	eventually commands_taken >/dev/null
}

it_counts_blocks_and_reports_real_packets() {
	ip link set lo up
	karena-flows run lo >out 2>err &
	eventually grep -q ready err
	ends_with 1 flows karena-flows run lo

	# Each datagram that gets through is answered by "port unreachable".
	echo >/dev/udp/::1/9
	steer block ::/120
	echo >/dev/udp/::1/9
	karena heap dump flows blocked >ranges
	grep -qx 'blocked 0x0\{32\} 1' ranges
	grep -qx 'blocked 0x0\{29\}100 0' ranges
	karena heap dump flows flows --json | holds '.key == "0x" + "0" * 31 + "1"'
	karena heap show flows --json | holds '.structures[0].form == "wide"'
	karena heap verify flows
	steer allow ::1-::2
	echo >/dev/udp/::1/9

	kill -TERM $!
	wait $!
	grep -q '^::1 4 packets' out
	grep -qx '1 packets blocked, 0 uncounted; 4 commands obeyed, 0 refused' err
}

bad_arguments_are_named() {
	ends_with 2 usage karena-flows
	ends_with 2 'no interface' karena-flows run nothing0
	ends_with 2 'not an IPv6 address' karena-flows block 10.0.0.0/8
	ends_with 2 'from 0 to 128' karena-flows block ::/129
	ends_with 2 'ends before' karena-flows allow ::2-::1
	ends_with 2 'whole number' karena-flows idle -1
	ends_with 1 'no flow table is running' karena-flows block ::1
}

run_cases it_counts_blocks_and_reports_real_packets bad_arguments_are_named
