#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The karena command on typed channels, and what "sub" says of failed publishes.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

types=$(mktemp)
trap 'rm -f "$types"' EXIT
./typed object >"$types"

# last CHANNEL [OPTION]...: print its last message
last() { karena sub "$@" --history 1 --count 1 --timeout 0; }

is() { [ "$1" = "$2" ] || { printf 'got      %s\nexpected %s\n' "$1" "$2"; false; }; }

each_kind_of_field_comes_from_bpf_to_text_and_json() {
	local form text='big=18446744073709551615 small=-128 yes=true verdict=DENY unknown=7'
	text+=' mask=TOP_BIT low=5 negative=-64 packed=DENY across=1099511627777 comm="full"'
	text+=' peer={port=443 address=[10 0 0 255]} word=458759 halves=[7 7] points=[{x=-1} {x=2}]'
	text+=' argv=["ls" "-l"] pointer=4096 huge=0x00000000000000ab00000000000000cd ratio=0.1'
	text+=' path="/a\x22\x1b[2J\xff"'

	for form in '' --lanes; do
		karena create all $form
		"$helpers/typed" publish all
		is "$(last all)" "$text"
		last all --json >line
		karena rm all
		grep -qF '"value":{"big":18446744073709551615,' line
		holds '.data_base64 and .fits and (.value | del(.big)) == {small: -128, yes: true,
			verdict: "DENY", unknown: 7, mask: "TOP_BIT", low: 5, negative: -64, packed: "DENY",
			across: 1099511627777, comm: "full", peer: {port: 443, address: [10, 0, 0, 255]},
			word: 458759, halves: [7, 7], points: [{x: -1}, {x: 2}], argv: ["ls", "-l"],
			pointer: 4096, huge: "0x00000000000000ab00000000000000cd", ratio: 0.1,
			path: "/a\"\u001b[2J\ufffd"}' line
	done
}

# Both halves of each number are alike, so byte order does not matter.
a_last_array_has_what_the_message_holds_and_a_misfit_loses_no_byte() {
	karena create samples --type samples --btf "$types"
	printf '\1\1..\n\1\1..\2\2\2\2\3\3\3\3\4\nx\n' | karena pub samples
	is "$(karena sub samples --history 3 --count 3)" 'count=257 values=[]
count=257 values=[33686018 50529027]
 (does not fit the type: "x")'
	last samples --json | holds '.value == {} and .fits == false and .data == "x"'
	is "$(last samples --raw)" x
	karena rm samples
}

where_selects_and_the_timeout_counts_only_matches() {
	karena create some --type first --btf "$types"
	{
		printf '\1\1\1\1\2\2..\xff\xff\xff\xffsh\n'
		yes $'\1\1\1\1\3\3..\xff\xff\xff\xffsh' | head -n 600 || true
		printf '\1\1\1\1\2\2..\xff\xff\xff\xffbash\n'
	} | karena pub some
	is "$(karena sub some --history 999 --timeout 0 --where comm=bash --where peer.port=0x202)" \
		'pid=16843009 peer={port=514} verdict=DENY comm="bash"'
	is "$(karena sub some --history 999 --count 2 --where verdict=DENY | wc -l)" 2
	yes $'\1\1\1\1\3\3..\xff\xff\xff\xffsh' | karena pub some &
	ends_with 3 'after 0 of 1' timeout 100 karena sub some --where pid=1 --count 1 --timeout 0.2
	kill $!
	wait
	ends_with 1 'there are: pid, peer, verdict, comm' karena sub some --where uid=0
	ends_with 2 FIELD=VALUE karena sub some --where pid
	karena rm some
}

a_reader_that_waits_for_the_channel_gets_its_type() {
	karena sub late --where small=-128 --count 1 --timeout 60 >out 2>err &
	eventually grep -q waiting err
	karena create late
	"$helpers/typed" publish late
	wait $!
	grep -q '^big=' out
	karena rm late
}

schemas_print_as_c_and_differences_name_the_field() {
	karena create a --type first --btf "$types"
	karena create b --type longer --btf "$types"
	karena schema a | tr -d '\n\t' | grep -F \
		'struct first {__u32 pid;struct {__u16 port;} peer;enum verdict verdict;char comm[16];};'
	karena schema a --json | holds '.name == "first" and (.c | contains("DENY = -1,"))'
	ends_with 3 '"longer.comm" is char[16] at byte 12, not char[32]' karena schema-diff a b
	ends_with 1 '"wider.peer.port" is u16' karena sub a --type wider --btf "$types"
	karena rm a
	karena rm b
}

a_type_that_cannot_be_had_makes_no_channel() {
	ends_with 2 'go together' karena create none --type first
	ends_with 1 'no struct "absent"' karena create none --type absent --btf "$types"
	ends_with 1 'No such file' karena create none --type first --btf absent
	ends_with 1 'neither BTF' karena create none --type first --btf /etc/passwd
	ends_with 1 max_size karena create none --type first --btf "$types" --max-size 8
	ends_with 1 'none of that name' karena info none
}

a_forged_type_is_refused_and_the_bytes_can_still_be_read() {
	as_nobody karena create forged
	echo junk | as_nobody "$helpers/typed" forge forged
	echo hello | karena pub forged
	ends_with 1 'not valid BTF; --raw prints the bytes' last forged
	ends_with 1 'not valid BTF' karena schema forged
	is "$(last forged --raw)" hello
	karena rm forged
}

a_reader_may_bring_the_type_of_an_untyped_channel() {
	karena create plain
	printf '\1\1..\n' | karena pub plain
	is "$(last plain --type samples --btf "$types")" 'count=257 values=[]'
	last plain --json | holds 'has("value") | not'
	ends_with 1 'the channel has none' last plain --where count=1
	karena rm plain
}

sub_tells_of_failed_publishes_that_no_message_follows() {
	karena create narrow --max-size 1
	echo a | karena pub narrow
	karena sub narrow --history 1 >out 2>err &
	eventually grep -q a out
	seq 10 19 | ends_with 1 'not published' karena pub narrow
	eventually grep -q '10 in all' err
	karena rm narrow
}

run_cases each_kind_of_field_comes_from_bpf_to_text_and_json \
	a_last_array_has_what_the_message_holds_and_a_misfit_loses_no_byte \
	where_selects_and_the_timeout_counts_only_matches \
	a_reader_that_waits_for_the_channel_gets_its_type \
	schemas_print_as_c_and_differences_name_the_field a_type_that_cannot_be_had_makes_no_channel \
	a_forged_type_is_refused_and_the_bytes_can_still_be_read \
	a_reader_may_bring_the_type_of_an_untyped_channel \
	sub_tells_of_failed_publishes_that_no_message_follows
