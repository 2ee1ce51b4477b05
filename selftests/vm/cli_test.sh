#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The karena command.
# shellcheck disable=SC2317,SC2016 # the cases are called by name; $ is jq's too

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

has_subscriber() { karena stats --json "$1" | grep -q '"pid"'; }

any_bytes_pass_through_unchanged() {
	karena create bytes
	{
		printf '\n\ncr\r\nnul\0nul\n\xff\xfe\n\xef\xbb\xbfbom\n \\n\n'
		head -c 65536 /dev/zero
		printf '\nno last newline'
	} >in
	karena pub bytes <in
	karena sub bytes --history 100 --count 9 >out
	echo | cat in - | cmp - out
	karena sub bytes --history 6 --count 2 --json | jq -s . |
		holds '.[0].data == "nul\u0000nul" and .[1].data_base64 == "//4=" and .[1].seq == .[0].seq + 1'
	karena rm bytes
}

a_terminal_is_sent_no_control_characters() {
	karena create $'tty\e[2J'
	printf '\033]0;x\a\xc2\x9b\xe2\x80\xae\xff é\n' | karena pub $'tty\e[2J'
	script -qc 'karena sub "$(printf "tty\033[2J")" --history 1 --count 1; karena list; karena stats' \
		/dev/null </dev/null >out
	grep -qF '\x1b]0;x\x07\xc2\x9b\xe2\x80\xae\xff é' out
	[ "$(grep -cF 'tty\x1b[2J' out)" = 2 ]
	karena rm $'tty\e[2J'
	ends_with 1 'tty\x1b[2J' karena rm $'tty\e[2J'
}

a_subscriber_may_start_before_the_channel() {
	karena sub early --count 3 --timeout 60 >out 2>err &
	eventually grep -q waiting err
	karena create early
	seq 3 | karena pub early
	wait $!
	seq 3 | cmp - out
	karena rm early
}

lanes_are_made_merged_split_and_their_losses_named() {
	local lane

	karena create lanes --lanes --time --size 64K --json | holds '.lanes and .time and .version == 2'
	mkfifo lines
	karena pub lanes <lines &
	exec 3>lines
	echo a >&3
	eventually karena sub lanes --history 1 --count 1 --timeout 0
	echo b | karena pub lanes
	echo c >&3
	exec 3>&-
	wait $!
	karena sub lanes --history 9 --merge 0.2 --timeout 0 --json | jq -s . >out
	holds '[.[].data] == ["a", "b", "c"] and [.[].seq] == [0, 0, 1] and all(.late | not) and
		.[1].lane == .[0].lane + 1 and .[0].time_ns < .[1].time_ns' <out
	lane=$(jq '.[0].lane' out)
	[ "$(karena sub lanes --history 9 --timeout 0 --reader 1/2)" = b ]

	karena sub lanes --timeout 1 >out 2>err &
	eventually has_subscriber lanes
	kill -STOP $!
	seq 10000 | karena pub lanes
	kill -CONT $!
	wait $!
	grep -q "lost $((10000 - $(wc -l <out))) messages of lane $lane, 2 to " err
	karena diagnose lanes

	karena sub lanes --merge 60 >out &
	eventually has_subscriber lanes
	echo held | karena pub lanes
	kill -TERM $!
	wait $!
	[ "$(cat out)" = held ]
	ends_with 2 'K/N' karena sub lanes --reader 2/2
	ends_with 2 'K/N' karena sub lanes --reader 1
	ends_with 2 'at most 60' karena sub lanes --merge 61
	karena rm lanes
	ends_with 1 'needs lanes' karena create lanes --time
}

losses_are_exact_and_go_to_standard_error() {
	karena create small --capacity 8
	karena sub small --count 8 >out 2>err &
	eventually has_subscriber small
	kill -STOP $!
	seq 100 | karena pub small
	karena stats small --json |
		holds ".published == 100 and (.subscribers[0] | .pid == $! and .lost == 92 and .lag == 8)"
	karena watch small --count 1 | grep -Eq '^0 +100 +0 +1 +8 +92 +small$'
	kill -CONT $!
	wait $!
	seq 93 100 | cmp - out
	grep -q 'lost 92 messages, 0 to 91' err
	karena rm small
}

sub_ends_quietly_when_its_reader_does() {
	karena create piped
	seq 3 | karena pub piped
	[ "$(timeout 60 karena sub piped --history 3 2>err | head -n 1)" = 1 ]
	karena sub piped --timeout 0.1 2>>err
	[ ! -s err ]
	ends_with 3 'after 3 of 4' karena sub piped --history 3 --count 4 --timeout 0
	ends_with 1 'No space left' sh -c 'karena sub piped --history 1 --count 1 >/dev/full'
	karena rm piped
}

a_long_line_is_named_and_the_rest_go_out() {
	karena create short --max-size 4
	printf 'one\nthree\nfour\n' >in
	ends_with 1 'line 2 is not published: it has 5 bytes' karena pub short <in
	[ "$(karena sub short --history 9 --timeout 0)" = $'one\nfour' ]
	karena stats short --json | holds '.drops.too_large == 1'
	karena rm short
}

options_reach_the_channel_and_rights_hold() {
	karena create --capacity 100 --max-size 1M --mode 640 --group nogroup --bpf-only -- -dash
	karena --json info -- -dash | holds '.capacity == 128 and .max_size == 1048576 and
		.mode == "0640" and .gid == 65534 and .bpf_only and .persistent and .creator == "karena"'
	as_nobody karena sub --timeout 0 -- -dash
	ends_with 1 'BPF' karena pub -- -dash </dev/null
	ends_with 1 'its owner or root' as_nobody karena rm -- -dash
	ends_with 1 'the name is taken' karena create -- -dash
	karena rm -- -dash
	karena create private
	ends_with 1 'mode' as_nobody karena sub private --timeout 0
	karena rm private
}

mistakes_are_explained() {
	ends_with 2 'Usage' karena
	ends_with 0 '--bpf-only' karena create --help
	ends_with 2 'unknown command' karena frob
	ends_with 2 'takes NAME' karena info
	ends_with 2 '--capacity takes' karena create x --capacity -1
	ends_with 2 '--max-size takes' karena create x --max-size 1,5K
	ends_with 2 'octal' karena create x --mode 9
	ends_with 2 'no group' karena create x --group no-such-group
	ends_with 2 'takes seconds' karena sub x --timeout nan
	ends_with 2 'needs a value' karena sub x --count
	ends_with 1 'karena list' karena pub missing
	ends_with 1 'the most is 127' karena create "$(printf %0128d 0)"
	karena list --json | holds 'all(.name != "x")'
}

names_stay_data_in_json_and_prometheus() {
	local name

	for name in $'q"\\\n' $'bad\xff' 'bad\xff'; do karena create "$name"; done
	karena list --json | holds 'any(.name == "q\"\\\n") and any(.name_base64 == "YmFk/w==")'
	karena stats --prometheus >out
	grep -qxF 'karena_channel_published_total{channel="q\"\\\n"} 0' out
	iconv -f UTF-8 -t UTF-8 out >/dev/null
	[ -z "$(grep -v '^#' out | sort | uniq -d)" ]
	karena watch --json --count 2 --interval 0.1 | jq -s . |
		holds 'length == 2 and (.[1].channels | any(.name == "q\"\\\n" and .rate == 0))'
	for name in $'q"\\\n' $'bad\xff' 'bad\xff'; do karena rm "$name"; done
}

diagnose_finds_a_scribble_and_repair_mends_it() {
	karena create hurt
	seq 20 | karena pub hurt
	karena diagnose hurt
	"$helpers/stage" scribble hurt
	ends_with 3 'karena repair' karena diagnose hurt
	karena repair hurt --json | holds '.repaired and .healthy'
	echo again | karena pub hurt
	[ "$(karena sub hurt --history 1 --count 1)" = again ]
	karena rm hurt
}

schemas_are_shown_and_compared() {
	karena create a && karena create b
	ends_with 3 'no schema' karena schema a
	"$helpers/stage" schema a event 1
	"$helpers/stage" schema b event 2
	karena schema a --json | holds '.name == "event" and (.identity | startswith("ab00"))'
	karena schema-diff a a
	ends_with 3 '"differences":[{"field":"version","a":1,"b":2}]' karena schema-diff a b --json
	karena rm a && karena rm b
}

heap_create_makes_a_lasting_heap_and_its_structures() {
	karena heap create made --size 1M --mode 660 --group 65534 --queue q --tree t --tree128 w \
		--max-bytes 128K --intern i --queue small --json >out
	holds '.capacity == 1048576 and .arena_id > 0 and .gid == 65534' out
	as_nobody karena heap show made --json | holds '[.structures[] | .kind + " " + .name] ==
		["queue q", "tree t", "tree w", "intern i", "queue small"]'
	bpftool map show id "$(jq .arena_id out)" | grep -q ': arena '
	ends_with 1 'taken' karena heap create made --size 1M
	karena heap rm made
	ends_with 2 'needs --size' karena heap create made
	ends_with 2 '--size' karena heap create made --size 5G
	ends_with 1 'CAP_BPF' as_nobody karena heap create made --size 1M
	ends_with 1 'taken' karena heap create made --size 1M --queue twice --tree twice
	ends_with 1 'none of that name' karena heap show made
	karena heap create made --size 1M --mode 0 --queue={1..20}
	karena heap show made --json | holds '(.structures | length) == 20'
	karena heap rm made
}

is_stalled() { karena heap show "$1" --json | grep -qF "\"stalled\":[{\"pid\":$2,"; }

heaps_are_shown_dumped_verified_and_removed() {
	local heap

	heap=$("$helpers/stage" heap)
	"$helpers/stage" stall "$heap" &
	eventually is_stalled "$heap" $!
	karena heap show "$heap" --json | holds '[.structures[].items] == [2, 512, 1]'
	karena heap dump "$heap" >out
	[ "$(wc -l <out)" = 515 ]
	grep -qx 'tree 18446744073709551615 7' out
	grep -qxF 'queue "a\x00b"' out
	karena heap dump "$heap" store --json | holds '.data_base64 == "G1sySv8="'
	karena heap verify "$heap"
	"$helpers/stage" spoil "$heap"
	ends_with 3 'is corrupt' karena heap verify "$heap"
	karena heap rm "$heap"
	ends_with 1 'none of that name' karena heap show "$heap"
}

run_cases heap_create_makes_a_lasting_heap_and_its_structures \
	any_bytes_pass_through_unchanged a_terminal_is_sent_no_control_characters \
	a_subscriber_may_start_before_the_channel losses_are_exact_and_go_to_standard_error \
	sub_ends_quietly_when_its_reader_does a_long_line_is_named_and_the_rest_go_out \
	options_reach_the_channel_and_rights_hold mistakes_are_explained \
	names_stay_data_in_json_and_prometheus diagnose_finds_a_scribble_and_repair_mends_it \
	lanes_are_made_merged_split_and_their_losses_named \
	schemas_are_shown_and_compared heaps_are_shown_dumped_verified_and_removed
