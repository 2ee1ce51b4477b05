#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# scripts/test-release, in a repository of its own and with a stand-in for make.
# shellcheck disable=SC2317 # the cases are called by name

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

top=$(cd "$(dirname "$(readlink -f "$0")")/../.." && pwd)

commit() { git -C clone add -A && git -C clone -c user.name=t -c user.email=t@t commit -qm t; }

# The stand-in notes each call in "made", and then does what "behaviour" says.
set_up() {
	mkdir -p clone/scripts bin
	cp "$top/scripts/test-release" clone/scripts
	echo /build >clone/.gitignore
	git init -q clone
	commit
	cat >bin/make <<-END
		#!/bin/sh
		echo "\$*\${T:+ T=\$T}" >>$PWD/made
		echo '3 passed, 0 failed'
		. $PWD/behaviour
	END
	chmod +x bin/make
	: >behaviour
	PATH=$PWD/bin:$PATH
}

it_resumes_with_what_has_not_passed() {
	set_up
	echo '[ "$*" != test-debug ]' >behaviour
	ends_with 1 'debug         FAILED' clone/scripts/test-release
	grep -x 'test-vm KERNEL=arm64-16k' made
	: >behaviour
	rm made
	ends_with 0 '3 passed, 0 failed' clone/scripts/test-release
	[ "$(<made)" = test-debug ]
}

a_new_commit_starts_again() {
	set_up
	clone/scripts/test-release
	: >clone/new
	ends_with 2 'commit or remove your changes' clone/scripts/test-release
	commit
	rm made
	T=queue PARTS=rt ends_with 1 'debug         NOT RUN' clone/scripts/test-release
	[ "$(<made)" = 'test-vm KERNEL=rt' ]
}

a_change_during_a_part_records_nothing() {
	set_up
	echo ': >new' >behaviour
	ends_with 2 'changed while mutants ran' clone/scripts/test-release
	[ -z "$(find clone/build -name '*.passed')" ]
	PARTS=nothing ends_with 2 'no part "nothing"' clone/scripts/test-release
}

run_cases it_resumes_with_what_has_not_passed a_new_commit_starts_again \
	a_change_during_a_part_records_nothing
