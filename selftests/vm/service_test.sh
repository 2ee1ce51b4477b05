#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The commands as they run for long: they start, end and restart without silently missing anything.
# shellcheck disable=SC2317,SC2016 # the cases are called by name; $ is jq's too

# shellcheck source=selftests/lib/cases.sh
. ./lib/cases.sh

has_subscriber() { karena stats --json "$1" | grep -q '"pid"'; }
has_ended() { ! kill -0 "$1" 2>/dev/null; }

a_signal_has_what_is_waiting_printed() {
	local form

	for form in '' --lanes; do
		karena create burst --size 8M --max-size 64 $form
		karena sub burst >out 2>err &
		eventually has_subscriber burst
		kill -STOP $!
		seq 20000 | karena pub burst
		kill -TERM $!
		kill -CONT $!
		wait $!
		seq 20000 | cmp - out
		[ ! -s err ]
		karena rm burst
	done
}

a_signal_ends_it_under_a_faster_publisher() {
	local reader

	karena create flood
	karena sub flood >out 2>err &
	reader=$!
	yes | karena pub flood &
	eventually test -s out
	kill -TERM $reader
	wait $reader
	karena rm flood
}

# is_stopped_while_stuck COMMAND...: that fills the pipe "stuck", which nobody reads
is_stopped_while_stuck() {
	local reader=$! status=0

	"$@"
	kill -TERM $reader
	eventually has_ended $reader
	wait $reader || status=$?
	[ $status = 1 ]
}

flood() {
	eventually has_subscriber flood
	seq 30000 | karena pub flood
}

open_many() {
	eventually grep -qx ready err
	"$helpers/stage" opens /dev/null 3000
}

output_that_is_stuck_is_given_up_with_a_count() {
	mkfifo stuck
	exec 3<>stuck
	karena create flood --size 8M --max-size 64
	karena sub flood >stuck 2>err &
	is_stopped_while_stuck flood
	grep 'gave up on standard output' err
	[ "$(sed -n 's/.*up to \([0-9]*\) messages were left.*/\1/p' err)" -gt 15000 ]
	karena sub flood >stuck 2>&1 &
	is_stopped_while_stuck flood
	karena rm flood
	karena-filemon >stuck 2>err &
	is_stopped_while_stuck open_many
	[ "$(sed -n 's/.*up to \([0-9]*\) events were left.*/\1/p' err)" -ge 3000 ]
}

a_slow_reader_gets_all_after_a_signal() {
	karena create slow --max-size 256K
	mkfifo pipe
	while [ "$(head -c 8K | tee -a out | wc -c)" != 0 ]; do sleep 0.3; done <pipe &
	karena sub slow >pipe &
	eventually has_subscriber slow
	kill -STOP $!
	printf '%0200000d\n' 1 | karena pub slow
	kill -TERM $!
	kill -CONT $!
	wait $!
	wait
	[ "$(wc -c <out)" = 200001 ]
	karena rm slow
}

a_follower_says_what_came_before_it_and_what_it_leaves() {
	karena sub late --follow >out 2>err &
	eventually grep -q waiting err
	kill -STOP $!
	karena create late --max-size 8
	echo 'much too long' | karena pub late || true
	kill -CONT $!
	eventually grep -q '1 publishes failed' err
	kill -STOP $!
	karena rm late
	karena create late
	kill -TERM $!
	kill -CONT $!
	wait $!
	grep 'none of which was read' err
	karena rm late
}

sub_says_that_its_channel_is_replaced_and_can_follow() {
	local plain

	karena create news
	karena sub news --history 1 >plain 2>plain.err &
	plain=$!
	karena sub news --history 1 --follow --count 4 >out 2>err &
	echo old | karena pub news
	eventually grep -q old plain
	eventually grep -q old out
	karena rm news
	eventually grep -q 'has lost its name' plain.err
	kill -STOP $!
	karena create news --lanes
	seq 3 | karena pub news
	kill -CONT $!
	wait $!
	[ "$(xargs <out)" = 'old 1 2 3' ]
	grep 'going on with the new channel' err
	eventually grep -q 'there is a new channel' plain.err
	kill $plain
	karena rm news
}

a_follower_waits_for_each_monitor_and_all_say_when_they_are_ready() {
	local follower round

	python3 -c 'import socket
s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
s.bind("notify")
while True:
    print(s.recv(99).decode(), flush=True)' >notified &
	eventually test -S notify
	export NOTIFY_SOCKET=$PWD/notify
	ends_with 1 'has come' karena-filemon --follow --wait --duration 0.1
	karena-filemon --follow --wait --op create --path "$PWD" >out 2>err &
	follower=$!
	eventually grep -q waiting err
	for round in 1 2; do
		kill -STOP $follower
		karena-filemon --op create >/dev/null 2>&1 &
		eventually holds_lines notified $((2 * round - 1))
		: >"file$round"
		kill -CONT $follower
		eventually grep -q "file$round" out
		kill $!
		wait $!
	done
	karena create last
	SYSTEMD_EXEC_PID=1 karena sub last --timeout 0
	karena sub last --timeout 0
	karena rm last
	eventually holds_lines notified 4
	[ "$(uniq notified)" = READY=1 ]
	kill $follower
	wait $follower
	grep 'following the new monitor' err
}

holds_lines() { [ "$(wc -l <"$1")" = "$2" ]; }

losses_stay_in_the_metrics_when_their_reader_has_left() {
	local form lost

	for form in '--capacity 64' '--lanes --size 64K --max-size 64'; do
		# shellcheck disable=SC2086 # a list of options
		karena create small $form
		karena sub small >/dev/null &
		eventually has_subscriber small
		kill -STOP $!
		seq 30000 | karena pub small
		lost=$(karena stats small --json | jq '.subscribers[0].lost')
		[ "$lost" -gt 1000 ]
		karena stats small --json | holds ".lost_total == $lost"
		kill -KILL $!
		wait $! || true
		karena stats small --json | holds ".lost_total == $lost and .subscribers == []"
		karena stats --prometheus | grep -x "karena_channel_lost_total{channel=\"small\"} $lost"
		ends_with 0 '1 channels are left out' as_nobody karena stats
		karena rm small
	done
}

run_cases a_signal_has_what_is_waiting_printed a_signal_ends_it_under_a_faster_publisher \
	output_that_is_stuck_is_given_up_with_a_count a_slow_reader_gets_all_after_a_signal \
	a_follower_says_what_came_before_it_and_what_it_leaves \
	sub_says_that_its_channel_is_replaced_and_can_follow \
	a_follower_waits_for_each_monitor_and_all_say_when_they_are_ready \
	losses_stay_in_the_metrics_when_their_reader_has_left
