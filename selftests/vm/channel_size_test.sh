#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Sizing a channel with the karena command.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

# What the module may add to a region, which large pages can fill to the last byte.
own_state=$((2048 * $(getconf _NPROCESSORS_CONF)))

size_is_the_total_and_nearly_all_of_it_keeps_messages() {
	karena create sized --size 4M --max-size 64 --json 2>err |
		holds ".size == 4194304 and .bytes <= .size + $own_state and .capacity >= 32768"
	[ ! -s err ]
	seq -f %064g 30000 | karena pub sized
	karena sub sized --history 30000 --count 30000 | cmp - <(seq -f %064g 30000)
	karena rm sized
}

size_that_is_too_small_is_refused_with_one_that_will_do() {
	local least

	ends_with 1 'too few' karena create tight --size 1M --max-size 1M
	least=$({ karena create tight --size 1M --max-size 1M 2>&1 || :; } | grep -Eo '[0-9]+ KiB')
	karena create tight --size "${least% *}K" --max-size 1M
	karena rm tight
}

# The library's own check is for one CPU, so here it is the module that refuses.
size_that_suits_only_one_cpu_is_not_exceeded() {
	local kib

	for ((kib = 320; kib <= 704; kib += 128)); do
		if karena create edge --size "${kib}K" --max-size 5K 2>err; then
			karena info edge --json | holds '.tiers[0].blocks * .tiers[0].block_size < .size'
			[ ! -s err ]
			karena rm edge
		else
			grep -Eq 'possible CPUs: it needs [0-9]+ KiB' err
		fi
	done
}

capacity_that_looks_like_bytes_gets_a_word() {
	ends_with 0 'counts messages' karena create huge --capacity 1048576 --max-size 64
	karena rm huge
	[ -z "$(karena create usual --capacity 4096 2>&1)" ]
	karena rm usual
	[ -z "$(karena create pool --lanes --size 4M 2>&1)" ]
	karena rm pool
}

budget_and_writers_reach_the_channel() {
	karena create chosen --budget 128K --max-writers 7 --json |
		holds '.budget == 131072 and .max_writers == 7 and .tiers[-1].keeps == 4'
	karena rm chosen
	ends_with 2 '--max-writers takes' karena create none --max-writers 0
}

run_cases size_is_the_total_and_nearly_all_of_it_keeps_messages \
	size_that_is_too_small_is_refused_with_one_that_will_do \
	size_that_suits_only_one_cpu_is_not_exceeded \
	capacity_that_looks_like_bytes_gets_a_word budget_and_writers_reach_the_channel
