# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Bash completion for karena. Commands and options come from its help, names from "karena list".

_karena() {
	local word=${COMP_WORDS[COMP_CWORD]} command=() kind=channel choice

	for choice in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
		[[ $choice = -* || (${#command[@]} -gt 0 && ${command[*]} != heap) ]] ||
			command+=("$choice")
	done
	[ "${command[0]:-}" != heap ] || kind=heap

	# Not compgen, which would expand what a name has in it.
	COMPREPLY=()
	while IFS= read -r choice; do
		[[ $choice != "$word"* ]] || COMPREPLY+=("$(printf %q "$choice")")
	done < <(
		if [ ${#command[@]} = 0 ]; then
			karena --help | sed -n 's/^  \([a-z-]*\) .*/\1/p' | uniq
		elif [ "${command[*]}" = heap ]; then
			karena --help | sed -n 's/^  heap \([a-z]*\) .*/\1/p'
		elif [[ $word = -* ]]; then
			karena "${command[@]}" --help | sed -n 's/^  \(--[a-z0-9-]*\) .*/\1/p'
		else
			karena list | sed -En "s/^$kind +([^ ]+ +){6}//p"
		fi 2>/dev/null
	)
}

complete -F _karena karena
