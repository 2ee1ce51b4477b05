#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The module as the kernel sees it.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck disable=SC1091 # the kernel's
. ./ktap_helpers.sh

btf_names_the_kfuncs() {
	grep -qa bpf_karena_queue_push /sys/kernel/btf/karena
}

an_open_device_holds_the_module() {
	! rmmod karena 2>/dev/null 3</dev/karena && [ -c /dev/karena ]
}

cases=(btf_names_the_kfuncs an_open_device_holds_the_module)
ktap_print_header
ktap_set_plan ${#cases[@]}
for name in "${cases[@]}"; do
	ktap_test_result "$name" "$name"
done
ktap_finished
