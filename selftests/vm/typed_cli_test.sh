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

# matching CHANNEL CONDITION...: how many of its messages meet them
matching() { karena sub "$1" --history 9 --timeout 0 "${@:2}" 2>/dev/null | wc -l; }

a_repeated_field_means_either_and_no_match_is_said() {
	karena create some --type first --btf "$types"
	printf '\1\0\0\0\2\2..\1\0\0\0sh\n\2\0\0\0\2\2..\1\0\0\0a,b\n' | karena pub some
	is "$(matching some --where pid=1 --where pid=2)" 2
	is "$(matching some --where pid=1 --where comm=a* --where pid==2)" 1
	is "$(matching some --where 'pid>1' --where 'pid<3')" 1
	is "$(matching some --where pid!=1 --where pid!=2)" 0
	is "$(matching some --where comm=a,b)" 1
	ends_with 0 'matched none of the 2 messages' karena sub some --history 9 --timeout 0 --where pid=3
	ends_with 0 'repeat --where' karena sub some --timeout 0 --where comm=sh,bash
	karena rm some
}

# shellcheck disable=SC2059 # the format has the escapes
ports_and_addresses_read_as_on_the_wire() {
	local condition ones='\xff\xff\xff\xff' zeros='\0\0\0\0'
	local packet="\1\xbb\xbb\1\xc0\0\2\1\x7f\0\0\1 \1\x0d\xb8$zeros$zeros\0\0\0\1$zeros"

	karena create net --type packet --btf "$types"
	# As long as the struct, whose last 15 bytes are padding.
	printf "$packet$ones$ones$ones$ones\6$zeros$zeros$zeros\0\0\0\n" | karena pub net
	is "$(last net)" "port=443 little=443 plain=3221225985 from=127.0.0.1 to=2001:db8::1 $(
	)delta=0x$(printf 'f%.0s' {1..32}) protocol=6 payload=[]"
	last net --json | holds '.value.from == {s_addr: 2130706433} and .value.to.in6_u.u6_addr8[0] == 32'
	for condition in port=443 plain=192.0.2.1 plain=192.0.0.0/22 from=127.0.0.1 from!=10.0.0.0/8 \
		from=0.0.0.0/0 to=2001:db8::/32 to=2001:db8::1 to!=127.0.0.1 delta=-1 'delta<0'; do
		is "$(matching net --where "$condition")" 1
	done
	for condition in port=47873 plain=192.0.0.0/23 to=2001:db8::2 to=2001:db9::/32 'payload[0]=0'; do
		is "$(matching net --where "$condition")" 0
	done
	for condition in from=::1 from=1.2.3 from=1.2.3.4/33 to=::/129 'from>1.2.3.4' plain=1.2.3.4/; do
		ends_with 1 'an address' last net --where "$condition"
	done
	printf "$packet$ones$ones$ones$ones\6$zeros$zeros$zeros\0\0\7\n" | karena pub net
	last net --json | holds '.value.payload | length == 15'
	karena rm net
}

a_name_leads_to_the_type_that_is_meant_or_is_refused() {
	local name

	for name in 'alias_t:} alias_t;' 'either:union either {' 'struct twin:tag;' 'typedef twin:values[0];'; do
		karena create named --size 1M --type "${name%:*}" --btf "$types"
		karena schema named | grep -F "${name#*:}"
		karena rm named
	done
	ends_with 1 'two types are called "twin"' karena create named --type twin --btf "$types"
	ends_with 1 'KARENA_MESSAGE_UNION(first)' karena create named --type 'union first' --btf "$types"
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
	a_repeated_field_means_either_and_no_match_is_said ports_and_addresses_read_as_on_the_wire \
	a_name_leads_to_the_type_that_is_meant_or_is_refused \
	a_reader_that_waits_for_the_channel_gets_its_type \
	schemas_print_as_c_and_differences_name_the_field a_type_that_cannot_be_had_makes_no_channel \
	a_forged_type_is_refused_and_the_bytes_can_still_be_read \
	a_reader_may_bring_the_type_of_an_untyped_channel \
	sub_tells_of_failed_publishes_that_no_message_follows
