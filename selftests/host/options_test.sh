#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Each abbreviation of an option that a released command took still means that option.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

top=$(realpath ../..)

# effect_of COMMAND... WORD: what it says to WORD with a bad value, which names the option if it
# reads the value. The last word ends the command before it does anything.
effect_of() {
	"${@:1:$#-1}" "${!#}=," --help 2>&1 | sed "s/${!#}=,/WORD/; s/^Usage.*/help/; q" || true
}

is_taken() { [[ $("$@" --help --help 2>&1) != *'cannot use the option'* ]]; }

# agrees OLD NEW SUBCOMMAND...
agrees() {
	local old=("$1" "${@:3}") new=("$2" "${@:3}") name length word

	for name in $("${old[@]}" --help | grep -oE -- '^  --[a-z0-9-]+') --help; do
		for ((length = 3; length <= ${#name}; length++)); do
			word=${name:0:length}
			is_taken "${old[@]}" "$word" || continue
			echo "${new[*]} $word"
			is_taken "${new[@]}" "$word"
			[ "$(effect_of "${new[@]}" "$word")" = "$(effect_of "${new[@]}" "$name")" ]
			checked=$((checked + 1))
		done
	done
}

abbreviations_keep_their_meaning() {
	local release old command checked=0

	while read -r release; do
		old=$top/build/compat/${release:0:7}/static/bin
		agrees "$old/karena-filemon" "$top/build/bin/karena-filemon"
		while read -ra command; do
			agrees "$old/karena" "$top/build/bin/karena" "${command[@]}"
		done < <("$old/karena" --help | grep -oE '^  (heap )?[a-z-]+')
	done <"$top/RELEASED"
	[ $checked -gt 300 ]
}

what_was_always_ambiguous_is_refused() {
	ends_with 2 'cannot use the option --m here' "$top/build/bin/karena" create name --m 1
	ends_with 2 'cannot use the option --max-x here' "$top/build/bin/karena" create name --max-x 1
	ends_with 2 '--max-size takes' "$top/build/bin/karena" create name --max x
}

run_cases abbreviations_keep_their_meaning what_was_always_ambiguous_is_refused
