#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The tests of tools/go, in one process, as KTAP. An argument chooses among them.

# shellcheck disable=SC1091 # the kernel's
. ./ktap_helpers.sh

cd go || exit
mapfile -t names < <(./karena.test -test.list "${1:-.}")
log=$(./karena.test -test.v -test.run "${1:-.}" 2>&1) || grep -v '^=== \|--- PASS' <<<"$log" | sed 's/^/# /'

ktap_print_header
ktap_set_plan ${#names[@]}
for name in "${names[@]}"; do
	if seconds=$(grep -oP "^--- PASS: $name \K.*" <<<"$log"); then
		ktap_test_pass "$name $seconds"
	else
		ktap_test_fail "$name"
	fi
done
ktap_finished
