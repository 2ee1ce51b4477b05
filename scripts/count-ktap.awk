# SPDX-License-Identifier: GPL-2.0
#
# Count the test cases in the logs of scripts/run-tests. Whatever keeps a case from
# running is a failure: a skip, a crash, a broken plan, a VM that failed.

function fail(what) {
	failures[++failed] = what
}

function end_program(status) {
	if (plan <= 0)
		fail(program ": no plan, or an empty one (exit status " status ")")
	else if (cases != plan)
		fail(program ": " cases " results for " plan " planned (exit status " status ")")
	else if (status != 0 && failed == failed_before)
		fail(program ": exit status " status)
	program = ""
}

/^## begin / { program = $3; plan = cases = 0; failed_before = failed }
/^## end / { end_program($4) }

/^## finished / {
	finished[FILENAME] = 1
	if (program != "")
		end_program("unknown")
	if ($4 != 0)
		fail($3 " the run itself failed with status " $4 "; see " FILENAME)
}

program != "" && /^1\.\.[0-9]+/ { plan = substr($1, 4) + 0 }

program != "" && /^(not )?ok [0-9]+/ {
	cases++
	if (/^not/ || toupper($0) ~ /# *(SKIP|XFAIL|TODO)/)
		fail(program ": " $0)
	else
		passed++
}

END {
	for (i = 1; i < ARGC; i++)
		if (!(ARGV[i] in finished))
			fail(ARGV[i] ": cut short")
	for (i = 1; i <= failed; i++)
		print "FAILED " failures[i]
	printf "%d passed, %d failed\n", passed, failed
	exit failed || !passed
}
